"""The Greeks of a knock-out by each method, at equal time: `python -m benchmarks.barriers [seconds] [CASE ...]`.

Time × error is as in `efficiency.py`: the median seconds, set-up included, times the root mean square relative error
over seeds. The peer is the same trade as a `CustomPayoff`, under whichever of `CUSTOM_SETTINGS` serves it best.
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import pannier as pn
from benchmarks.compare import error_and_time
from benchmarks.timing import best_seconds, print_table
from pannier.contracts.trades import Trade

METHODS = ("auto", "localized_malliavin", "malliavin", "likelihood_ratio", "finite_difference")
CUSTOM_SETTINGS = ({}, {"variance_reduction": []}, {"construction": "bridge"}, {"construction": "cholesky"})
MARKET = pn.Market({"WTI": pn.Black(100, 0.35), "Brent": pn.Black(90, 0.3)}, 0.8, rate=0.03)
# The first of 21 daily fixings, the strike, the barrier's side and level, and whether the call is on WTI less Brent.
CASES = {
    "up-and-out": (0.25, 100.0, 1, 120.0, False),
    "down-and-out": (0.25, 100.0, -1, 90.0, False),
    "tomorrow": (1 / 365, 95.0, 1, 101.0, False),
    "spread": (0.25, 10.0, 1, 25.0, True),
}
SEEDS, REFERENCE_MULTIPLE = 8, 32  # the reference has that many times the paths of the default method's run


def trades(first: float, strike: float, side: int, level: float, is_spread: bool) -> tuple[Trade, Trade]:
    """A knock-out call on an average, and the same as a custom payoff."""

    def leg(times: Any) -> Any:
        return pn.Average("WTI", times) - pn.Average("Brent", times) if is_spread else pn.Average("WTI", times)

    def payoff(*fixings: np.ndarray) -> np.ndarray:
        prices = np.array(fixings)
        prices = prices[:21] - prices[21:] if is_spread else prices
        survives = prices.max(axis=0) < level if side > 0 else prices.min(axis=0) > level
        return np.maximum(prices.mean(axis=0) - strike, 0) * survives

    times, barrier = first + np.arange(21) / 252, pn.Barrier("up_and_out" if side > 0 else "down_and_out", level)
    each = [pn.Average(name, [time]) for name in ("WTI", "Brent")[: 1 + is_spread] for time in times]
    return pn.Call(leg(times), strike, barrier=barrier), pn.CustomPayoff(each, payoff)


def greek_of(trade: Trade, greek: str, settings: dict[str, Any], paths: int, seed: int = 0) -> float:
    found = pn.greeks(trade, MARKET, pn.Method(paths=paths, seed=seed, threads=1, **settings), only=greek)
    return (found.delta["WTI"] if greek == "delta" else found.gamma["WTI"]["WTI"]).value


def paths_within(run: Any, budget: float) -> int:
    """The paths that take about `budget` seconds, in whole scrambles of a power of two."""
    paths = 1 << 12
    while (seconds := best_seconds(functools.partial(run, paths), 2)) < budget / 2:
        paths *= 2
    return paths // 16 * max(8, round(16 * budget / seconds))


def rows(case: str, greek: str, budget: float) -> Iterator[tuple[object, ...]]:
    built_in, custom = trades(*CASES[case])
    default = functools.partial(greek_of, built_in, greek, {})
    truth = default(REFERENCE_MULTIPLE * paths_within(default, budget), SEEDS)

    def measured(trade: Trade, settings: dict[str, Any]) -> tuple[int, float, float]:
        run = functools.partial(greek_of, trade, greek, settings)
        paths = paths_within(run, budget)
        return paths, *error_and_time(functools.partial(run, paths), truth, SEEDS)

    peer = min((measured(custom, each) for each in CUSTOM_SETTINGS), key=lambda each: each[1] * each[2])
    found = {"custom payoff": peer} | {name: measured(built_in, {"greeks": name}) for name in METHODS}
    for name, (paths, seconds, error) in found.items():
        yield case, greek, name, f"{paths:,}", seconds, f"{error:.1e}", peer[1] * peer[2] / (seconds * error)


def main(budget: str = "0.2", *chosen: str) -> None:
    each = (row for case in chosen or CASES for greek in ("delta", "gamma") for row in rows(case, greek, float(budget)))
    print_table(("case", "Greek", "method", "paths", "seconds", "error", "times better"), each)


if __name__ == "__main__":
    main(*sys.argv[1:])
