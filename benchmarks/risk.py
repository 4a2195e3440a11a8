"""VaR of 200 Asian baskets on 20 assets, against a vectorised NumPy Levy revaluation of the same book.

With `scaling`, the time and the memory of ten times the trades and of ten times the scenarios. With `vols`, what moving
vols cost a simulated payoff, and books under the consistent smile. The data is made up.
"""

import dataclasses
import functools
import itertools
import resource
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.signal
from scipy.special import ndtr

import pannier as pn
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


def processor_seconds(trades: list, market: pn.Market, runs: int, **options: object) -> float:
    """Returns the least of several runs on one thread. Each has a market of its own, so that none inherits a fit."""
    seconds = []
    for _ in range(runs):
        own, start = dataclasses.replace(market), time.process_time()
        pn.value_at_risk(trades, own, pn.Method(threads=1), **options)
        seconds.append(time.process_time() - start)
    return min(seconds)


def vol_sources(count: int) -> dict[str, tuple[dict, dict]]:
    """Returns the options of each source of `count` scenarios, with the vols held and with them moving."""
    rng, days = np.random.default_rng(0), np.busday_offset("1990-01-01", np.arange(count + 10)).tolist()

    def paths(vol: float) -> dict[str, dict]:
        logs = np.cumsum(rng.normal(0, vol / 252**0.5, (2, len(days))), axis=1)
        logs -= scipy.signal.lfilter([0.01], [1, -0.99], logs)  # so that they stay near their start
        return {
            name: dict(zip(days, (0.3 * np.exp(row)).tolist(), strict=True))
            for name, row in zip("AB", logs, strict=True)
        }

    past, moves = {"history": paths(0.3), "horizon": "10d"}, rng.normal(0, [0.06, 0.06, 0.04], (count, 3)).tolist()
    held, shifted = ([pn.Scenario({"A": a, "B": b}, vol_shifts=y * on) for a, b, y in moves] for on in (0, 1))
    return {
        "vol_of_vol": ({"scenarios": count}, {"scenarios": count, "vol_of_vol": 0.9}),
        "vol_history": (past, past | {"vol_history": paths(0.9)}),
        "vol_shifts": ({"scenarios": held}, {"scenarios": shifted}),
    }


def moving_vols() -> None:
    a, b = (pn.Average(name, 0.4 + np.arange(21) / 252) for name in "AB")
    trades = {
        "knock-out": pn.Call(a, 70, barrier=pn.Barrier("up_and_out", 95)),
        "best-of": pn.Call(pn.Max(a, b), 75),
        "custom payoff": pn.CustomPayoff([a], lambda mean: np.clip(mean - 70, 0, 15)),
    }

    def market(vol: object, smile: str = "auto") -> pn.Market:
        return pn.Market({"A": pn.Black(70, vol), "B": pn.Black(74, vol)}, 0.8, RATE, smile=smile)

    times, moneyness = [0.25, 0.5, 1.0], np.array([0.6, 0.8, 1.0, 1.2, 1.5])
    skew, rows = np.array([0.46, 0.38, 0.33, 0.31, 0.32]) + np.array([[0.03], [0.01], [0.0]]), []
    for vols, vol in {"flat": 0.35, "term structure": pn.ImpliedVols(times, skew[:, 2])}.items():
        for (source, both), (name, trade) in itertools.product(vol_sources(8_192).items(), trades.items()):
            held, moving = (processor_seconds([trade], market(vol), 3, **options) for options in both)
            rows.append([vols, source, name, held, moving, moving / held])
    print_table(["vols", "moved by", "one trade, 8,192 scenarios", "held, s", "moving, s", "ratio"], rows)

    rng, many, rows = np.random.default_rng(0), [], []
    for kind, name in itertools.islice(
        zip(itertools.cycle([pn.Put, pn.Call, pn.DigitalCall]), itertools.cycle("AB")), 100
    ):
        month = pn.Average(name, rng.integers(2, 11) / 12 + np.arange(21) / 252)
        many.append(kind(month, rng.uniform(60, 85), quantity=rng.uniform(-2, 1)))
    three = [pn.Put(a, 60, quantity=-2), pn.Call(b, 80, quantity=-1), pn.DigitalCall(a, 72)]
    books = {"3 options": three, "100 options": many, "3 options and a spread": [*three, pn.Call(b - a, 4)]}
    books |= {name: [trade] for name, trade in trades.items()}
    for key, levels in {"moneyness": moneyness, "strikes": 72 * moneyness}.items():
        fitted = market(pn.VolSurface(times, skew, **{key: levels}), "consistent")
        for (source, both), (name, own) in itertools.product(vol_sources(8_192).items(), books.items()):
            held, moving = (processor_seconds(own, fitted, 1, **options) for options in both)
            rows.append([key, source, name, held, moving, moving / held])
    print()
    print_table(["consistent smile by", "moved by", "8,192 scenarios", "held, s", "moving, s", "ratio"], rows)


if __name__ == "__main__":
    scaling() if "scaling" in sys.argv else moving_vols() if "vols" in sys.argv else compare()
