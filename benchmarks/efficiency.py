"""Time × error at rtol 1e-6, beside textbook NumPy with 16,384 paths: python -m benchmarks.efficiency [WORKLOAD ...]"""

import functools
import statistics
import sys

import pannier as pn
from benchmarks.compare import error_and_time
from benchmarks.peers import Terms, textbook
from benchmarks.timing import print_table
from benchmarks.workloads import CONVERGED, workload

PATHS, SEEDS = 16_384, 16


def row(name: str) -> list:
    trade, market = workload(name)
    terms, truth = Terms.of((trade, market)), CONVERGED[name][0]

    def ours(seed: int) -> float:
        return pn.price(trade, market, pn.Method(rtol=1e-6, seed=seed)).value

    pn.price(trade, market)
    seconds, error = error_and_time(ours, truth, SEEDS)
    their_seconds, their_error = error_and_time(functools.partial(textbook, terms, PATHS), truth, SEEDS)
    ratio = round(their_seconds * their_error / (seconds * error))
    return [name, f"{1e3 * seconds:,.1f}", f"{error:.1e}", f"{1e3 * their_seconds:,.0f}", f"{their_error:.1e}", ratio]


def main(*chosen: str) -> None:
    rows = [row(name) for name in chosen or CONVERGED]
    print_table(("workload", "Pannier, ms", "error", "textbook, ms", "error", "times better"), rows)
    print(f"\nGeometric mean: {statistics.geometric_mean(row[-1] for row in rows):,.0f} times better")


if __name__ == "__main__":
    main(*sys.argv[1:])
