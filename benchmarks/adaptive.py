"""Dahl's findings on adaptive integration (2002, chapter 6): his functions (6.14) and (6.15), and Asian calls.

His measure (6.10) is DE = log10(variance × time) of the adaptive run less that of the plain one with the same
sequence, so −1 is ten times better. Times include the subdivision. A variance is the mean squared standard error
over seeds, each with its own subdivision, and the last column checks those errors against the true values.
"""

import functools
import math
import time

import numpy as np

import pannier as pn
from benchmarks.timing import print_table

SEEDS, SEQUENCES = 2, ("random", "halton", "sobol")
DIMENSIONS, DATES = 32, 16
HEADER = [
    "case",
    "sequence",
    "variance ratio",
    "DE",
    "variance ratio, controls",
    "DE, controls",
    "worst error / stderr",
]


def additive(weights):
    """(6.14), and its integral."""
    return lambda x: (1 + np.exp(np.pi * x)) @ weights, weights.sum() * (1 + math.expm1(np.pi) / np.pi)


def exponential(weights):
    """(6.15), and its integral."""
    rates = 6 * weights / len(weights)
    return lambda x: len(rates) * np.exp(x @ rates), len(rates) * np.prod(np.expm1(rates) / rates)


def compared(run, exact, sequence, paths, variants):
    """Each variant's variance ratio and DE against plain sampling, and then the worst error of all."""
    costs, worst = [], 0.0
    for techniques in ([], *variants):
        options = {"paths": paths, "sequence": sequence, "variance_reduction": techniques, "threads": 1}
        started = time.process_time()
        results = [run(pn.Method(seed=seed, **options)) for seed in range(SEEDS)]
        costs.append((np.mean([result.stderr**2 for result in results]), time.process_time() - started))
        worst = max(worst, *(abs(result.value - exact) / result.stderr for result in results))
    ratios = np.array(costs[1:]) / costs[0]
    cells = [(f"{variance:.2g}", f"{math.log10(variance * seconds):+.1f}") for variance, seconds in ratios]
    return *(cell for pair in cells for cell in pair), f"{worst:.1f}"


def function_rows():
    for name, make in (("(6.14)", additive), ("(6.15)", exponential)):
        for decay in (-1.0, -4.0):
            function, exact = make(np.arange(1, DIMENSIONS + 1) ** decay)
            run = functools.partial(pn.qmc.integrate, function, DIMENSIONS)
            for sequence in SEQUENCES:
                cells = compared(run, exact, sequence, 2**17, [["adaptive"], ["adaptive", "control"]])
                yield f"{name}, b = {decay:g}", sequence, *cells


def option_rows():
    market = pn.Market({"S": pn.GBM(100, 0.5331)}, rate=0.05)
    for strike in (100, 150, 250):
        call = pn.Call(pn.Average("S", np.arange(1, DATES + 1) / DATES), strike)
        run, exact = functools.partial(pn.price, call, market), pn.price(call, market, pn.Method(rtol=1e-6)).value
        for sequence in SEQUENCES:
            yield f"strike {strike}", sequence, *compared(run, exact, sequence, 2**19, [["adaptive"]])


if __name__ == "__main__":
    print_table(HEADER, function_rows())
    print()
    print_table([*HEADER[:4], HEADER[-1]], option_rows())
