"""The processor time of VaR with moving vols, against the same run with its vols held. The data is made up.

python -m benchmarks.risk vols                                  every row
python -m benchmarks.risk vols moneyness spread,custom          the rows that have each word, or one of each list
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal

import pannier as pn
from benchmarks.desk_book import desk_book
from benchmarks.timing import print_table

TIMES, MONEYNESS = np.array([0.25, 0.5, 1.0]), np.exp(0.1 * np.sinh(np.linspace(-3, 3, 13)))
SCENARIOS, DESK_TRADES, DESK_SCENARIOS = 8_192, 440, 500
RUNS, ENOUGH_SECONDS = 3, 0.7  # a pair of runs is repeated until it reaches either
_NUDGES = itertools.count()


class Row(NamedTuple):
    """`run` takes the options of `value_at_risk`, and `options` gives those with the vols held and with them moving."""

    names: tuple[str, str, str]
    run: Callable[..., object]
    options: Callable[[], tuple[dict, dict]]


def ssvi(vol: float, skew: float) -> np.ndarray:
    """Returns vols that hold no arbitrage, by Gatheral and Jacquier's (2014) surface. They fall with the expiry."""
    variances = ((vol - 0.03 * np.log(TIMES) / np.log(4)) ** 2 * TIMES)[:, None]
    k = 0.4 / np.sqrt(variances) * np.log(MONEYNESS)
    return np.sqrt(variances / 2 * (1 + skew * k + np.sqrt((k + skew) ** 2 + 1 - skew**2)) / TIMES[:, None])


def market(vols: str) -> pn.Market:
    """Each call nudges the vols, so that no run inherits a fit of the smile from the last."""
    assets, nudge = {}, 1e-12 * next(_NUDGES)
    for name, forward, table in (("A", 70, ssvi(0.34 + nudge, -0.25)), ("B", 74, ssvi(0.31 + nudge, -0.15))):
        levels = {"strikes": forward * MONEYNESS} if "strikes" in vols else {"moneyness": MONEYNESS}
        plain = {"flat": table[1, 6], "term structure": pn.ImpliedVols(TIMES, table[:, 6])}
        assets[name] = pn.Black(forward, plain.get(vols) or pn.VolSurface(TIMES, table, **levels))
    return pn.Market(assets, 0.8, 0.03, smile=vols.partition(",")[0] if "," in vols else "auto")


def desk_trades(smile: str, count: int) -> tuple[Sequence, pn.Market]:
    """Unless they are `flat`, each price's vols get a smile around its own."""
    job, shape = desk_book(), ssvi(0.34 + 1e-12 * next(_NUDGES), -0.2)
    for asset in job["market"]["assets"].values() if smile != "flat" else ():
        for price in asset.get("contracts", {"": asset}).values():
            vols = [(price["vol"] * shape[2] / shape[2, 6]).tolist()]
            price["vol"] = {"times": [price.get("expiry", 2.0)], "vols": vols, "moneyness": MONEYNESS.tolist()}
    job["market"]["smile"] = "auto" if smile == "flat" else smile
    loaded = pn.load(job | {"trades": job["trades"][:count]})
    return loaded.trades, loaded.market


@functools.cache
def books() -> dict[str, list]:
    a, b = (pn.Average(name, 0.4 + np.arange(21) / 252) for name in "AB")
    rng, many = np.random.default_rng(0), []
    for kind, name, _ in zip(itertools.cycle([pn.Put, pn.Call, pn.DigitalCall]), itertools.cycle("AB"), range(100)):
        month = pn.Average(name, rng.integers(2, 11) / 12 + np.arange(21) / 252)
        many.append(kind(month, rng.uniform(60, 85), quantity=rng.uniform(-2, 1)))
    three = [pn.Put(a, 60, quantity=-2), pn.Call(b, 80, quantity=-1), pn.DigitalCall(a, 72)]
    return {
        "3 options": three,
        "100 options": many,
        "3 options and a spread": [*three, pn.Call(b - a, 4)],
        "custom payoff": [pn.CustomPayoff([a], lambda mean: np.clip(mean - 70, 0, 15))],
        "best-of": [pn.Call(pn.Max(a, b), 75)],
        "knock-out": [pn.Call(a, 70, barrier=pn.Barrier("up_and_out", 95))],
    }


def simulated(**others: object) -> tuple[dict, dict]:
    held = {"scenarios": SCENARIOS} | others
    return held, held | {"vol_of_vol": 0.9}


@functools.cache
def historical() -> tuple[dict, dict]:
    rng, days = np.random.default_rng(0), np.busday_offset("1990-01-01", np.arange(SCENARIOS + 10)).tolist()

    def paths(vol: float) -> dict[str, dict]:
        logs = np.cumsum(rng.normal(0, vol / 252**0.5, (2, len(days))), axis=1)
        logs -= scipy.signal.lfilter([0.01], [1, -0.99], logs)  # so that they stay near their start
        prices = (0.3 * np.exp(logs)).tolist()
        return {name: dict(zip(days, row, strict=True)) for name, row in zip("AB", prices, strict=True)}

    held = {"history": paths(0.3), "horizon": "10d"}
    return held, held | {"vol_history": paths(0.9)}


@functools.cache
def shifted(assets: Sequence[str] = "AB", count: int = SCENARIOS) -> tuple[dict, dict]:
    rng = np.random.default_rng(0)
    returns, shifts = rng.normal(0, 0.06, (count, len(assets))).tolist(), rng.normal(0, 0.04, count).tolist()
    moves = [(dict(zip(assets, own, strict=True)), shift) for own, shift in zip(returns, shifts, strict=True)]
    held, moving = ([pn.Scenario(own, vol_shifts=shift * on) for own, shift in moves] for on in (0, 1))
    return {"scenarios": held}, {"scenarios": moving}


def rows() -> Iterator[Row]:
    def row(vols: str, book: str, source: str) -> Row:
        def run(**options: object) -> object:
            return pn.value_at_risk(books()[book], market(vols), pn.Method(threads=1), **options)

        return Row((vols, book, source), run, (sources | harder)[source])

    sources = {"vol_of_vol": simulated, "vol_history": historical, "vol_shifts": shifted}
    harder = {
        "vol_of_vol, 65,536 scenarios": functools.partial(simulated, scenarios=None),
        "vol_of_vol, student_t": functools.partial(simulated, student_t=5),
        "vol_of_vol, tight tolerance": functools.partial(simulated, tolerance=2e-4),
    }
    names = list(books())
    for vols, own, moves in (
        (["flat", "term structure"], names[3:], sources),
        (["by_strike, on strikes", "auto, on moneyness"], names[:2], sources),
        (["by_strike, on moneyness"], names[2:5], sources),
        (["consistent, on moneyness"], names, sources),
        (["consistent, on moneyness"], names[:4], harder),
        (["consistent, on strikes"], names, sources),
    ):
        yield from itertools.starmap(row, itertools.product(vols, own, moves))

    def desk(smile: str, count: int, **options: object) -> object:
        return pn.value_at_risk(*desk_trades(smile, count), pn.Method(threads=1), **options)

    own = functools.partial(shifted, tuple(desk_book()["market"]["assets"]), DESK_SCENARIOS)
    for smile, count in (("flat", DESK_TRADES), ("by_strike", DESK_TRADES), ("consistent", DESK_TRADES // 10)):
        for source, options in (
            (f"vol_shifts, {DESK_SCENARIOS} scenarios", own),
            ("vol_of_vol, 65,536 scenarios", harder["vol_of_vol, 65,536 scenarios"]),
        ):
            yield Row((smile, f"{count} desk trades", source), functools.partial(desk, smile, count), options)


def measured(row: Row) -> list[object]:
    """The two runs alternate, so that a slow spell of the machine affects both, and each takes its least time."""
    seconds: list[list[float]] = []
    while len(seconds) < RUNS and np.sum(seconds) < ENOUGH_SECONDS:
        seconds.append([])
        for options in row.options():
            start = time.process_time()
            row.run(**options)
            seconds[-1].append(time.process_time() - start)
    held, moving = np.min(seconds, axis=0).tolist()
    return [*row.names, held, moving, moving / held]


def moving_vols(words: Sequence[str]) -> None:
    chosen = [
        row for row in rows() if all(any(each in " ".join(row.names) for each in word.split(",")) for word in words)
    ]
    pn.value_at_risk(books()["3 options"], market("auto, on moneyness"), **simulated()[1])  # loads the modules
    header = ["vols", "book", f"moved by, in {SCENARIOS:,} scenarios", "held, s", "moving, s", "ratio"]
    print_table(header, map(measured, chosen))
