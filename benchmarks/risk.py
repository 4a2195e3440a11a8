"""VaR of 200 Asian baskets on 20 assets, against a vectorised NumPy Levy revaluation of the same book.

With `scaling`, the time and the memory of ten times the trades and of ten times the scenarios. With `vols`, what moving
vols cost: see `moving_vols.py`. The data is made up.
"""

import functools
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.special import ndtr

import pannier as pn
from benchmarks.moving_vols import moving_vols
from benchmarks.timing import best_seconds, print_table

ASSETS, HORIZON, SCENARIOS, RATE = 20, 10 / 252, 65_536, 0.03
PIECE = 8_192
VOLS = np.linspace(0.2, 0.5, ASSETS)
CORRELATION = 0.3 + 0.7 * 0.8 ** np.abs(np.arange(ASSETS)[:, None] - np.arange(ASSETS))
MARKET = pn.Market({f"F{i}": pn.Black(100, vol) for i, vol in enumerate(VOLS)}, CORRELATION, RATE)


def book(size: int) -> list[pn.Call | pn.Put]:
    """Calls and puts, long and short, on 5 assets and 12 dates over 6 to 24 months."""
    rng, trades = np.random.default_rng(0), []
    for _ in range(size):
        schedule = np.arange(1, 13) / 12 * rng.uniform(0.5, 2)
        weights = zip(rng.choice(ASSETS, 5, replace=False), rng.dirichlet(np.full(5, 4.0)), strict=True)
        legs = [pn.Average(f"F{asset}", schedule, weight) for asset, weight in weights]
        kind, quantity = pn.Call if rng.random() < 0.7 else pn.Put, rng.uniform(-1_500, 1_000)
        trades.append(kind(legs, rng.uniform(85, 120), quantity=quantity))
    return trades


def levy_losses(trades: list[pn.Call | pn.Put], growth: np.ndarray) -> np.ndarray:
    """Returns the book's loss in each scenario by Levy's approximation, in NumPy that is written for speed.

    A basket's two moments are a linear and a quadratic form in its 5 assets' `growth`, the ratio of the price at the
    horizon to today's. The scenarios go through in pieces that fit the cache.
    """

    def values(trade: pn.Call | pn.Put, elapsed: float, growth: np.ndarray) -> Iterator[np.ndarray]:
        assets, times = [int(leg.asset[1:]) for leg in trade.legs], np.array(trade.legs[0].schedule) - elapsed
        means, side = 100 * np.array([leg.weight for leg in trade.legs]), 1 if isinstance(trade, pn.Call) else -1
        rates = CORRELATION[np.ix_(assets, assets)] * np.outer(VOLS[assets], VOLS[assets])
        form = np.exp(rates[:, :, None] * np.minimum.outer(times, times).ravel()).mean(axis=2) * np.outer(means, means)
        scale = side * trade.quantity * np.exp(-RATE * times[-1])
        for first in range(0, growth.shape[1], PIECE):
            own = growth[assets, first : first + PIECE]
            mean = means @ own
            deviation = side * np.sqrt(np.log(np.einsum("as,as->s", form @ own, own) / mean**2))
            d1 = np.log(mean / trade.strike) / deviation + deviation / 2
            yield scale * (mean * ndtr(d1) - trade.strike * ndtr(d1 - deviation))

    today = sum(next(values(trade, 0.0, np.ones((ASSETS, 1)))) for trade in trades)
    return today - sum(np.concatenate(list(values(trade, HORIZON, growth))) for trade in trades)


def draw_growth() -> np.ndarray:
    deviations = VOLS[:, None] * np.sqrt(HORIZON)
    normals = np.linalg.cholesky(CORRELATION) @ np.random.default_rng(1).standard_normal((ASSETS, SCENARIOS))
    return np.exp(deviations * normals - deviations**2 / 2)


def compare() -> None:
    trades, growth = book(200), draw_growth()
    run = functools.partial(pn.value_at_risk, trades, MARKET, horizon=HORIZON)
    works = {
        "NumPy Levy, revaluation only": lambda: levy_losses(trades, growth),
        "Pannier, with scenarios, self-check and contributions": run,
        "the same on one thread": lambda: run(pn.Method(threads=1)),
    }
    # The runs are interleaved, so that a slow spell of the machine affects all of them.
    seconds = np.min([[best_seconds(work, 1) for work in works.values()] for _ in range(2)], axis=0).tolist()
    print_table(["", "seconds", "ratio"], ([k, v, v / seconds[0]] for k, v in zip(works, seconds, strict=True)))
    print(f"\nPeak memory: {peak_megabytes():.0f} MB\n")

    # Both errors are on the same scenarios, against the self-check's re-pricing at a tight tolerance.
    table = {f"F{i}": row - 1 for i, row in enumerate(growth)}
    checked = pn.value_at_risk(trades, MARKET, horizon=HORIZON, scenarios=table, tolerance=2e-4)
    error, exact = checked.check.errors[0], np.array([checked.var.value, checked.es.value])
    own = np.array([error.var.value, error.es.value])
    exact -= 0.0 if checked.check.corrected else own
    worst = np.sort(levy_losses(trades, growth))[::-1]
    var = worst[SCENARIOS // 100]
    levy = np.array([var, var + np.maximum(worst - var, 0).mean() / 0.01]) - exact
    half_width = np.array([error.var.high, error.es.high]) - own
    errors = {"NumPy Levy": levy, "Pannier, before its correction": own, "uncertainty of the reference": half_width}
    print_table(["relative error at 99%", "VaR", "shortfall"], ([k, *(v / exact).tolist()] for k, v in errors.items()))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def timed(size: int, scenarios: int) -> list[object]:
    trades = book(size)
    pn.value_at_risk(trades[:1], MARKET, scenarios=1_024)  # loads the modules
    start = time.perf_counter()
    pn.value_at_risk(trades, MARKET, horizon=HORIZON, scenarios=scenarios)
    return [f"{size:,}", f"{scenarios:,}", time.perf_counter() - start, round(peak_megabytes())]


def scaling() -> None:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # a new process each, for its own peak memory
        rows = pool.map(timed, (100, 1_000, 100), (SCENARIOS, SCENARIOS, 10 * SCENARIOS))
        print_table(["trades", "scenarios", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    if "vols" in sys.argv:
        moving_vols(sys.argv[sys.argv.index("vols") + 1 :])
    else:
        scaling() if "scaling" in sys.argv else compare()
