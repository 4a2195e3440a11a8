"""The chain rule of many plain sums at once, against the one that `reduce` gives each sum alone."""

import dataclasses

import numpy as np
import pytest

import pannier as pn
from pannier.problem.batch import plain_legs
from pannier.sensitivities import batch
from pannier.sensitivities.greeks import book_greeks
from pannier.sensitivities.stacked import tables
from tests.problem.test_batch import CONTRACTS, MARKET, SCHEDULES, SLOPED

BY_STRIKE = pn.VolSurface(
    [0.2, 0.4, 1], [[0.33, 0.26, 0.28], [0.31, 0.25, 0.26], [0.3, 0.24, 0.25]], strikes=[30, 52, 80]
)
MORE = {
    "Metal": pn.Futures(
        CONTRACTS, SLOPED, correlation_decay=0.3, delta_pillars=["2026-05", "2026-09"], vega_pillars=["2026-07"]
    ),
    "Share": pn.GBM(50, BY_STRIKE, 0.01),
}
PRICES = {"Oil": 76, "Coal": 90, "Stock": 50, "Still": 10, "Skewed": 80, "Flat": 40, "Metal": 77, "Share": 50}
MARKET = dataclasses.replace(MARKET, assets={**MARKET.assets, **MORE}, smile="by_strike")
METHOD = pn.Method(paths=256)


def random_trade(random):
    names = random.choice(list(PRICES), random.choice([1, 2, 2, 3]), replace=False).tolist()
    weights = [1.0, *random.choice([0.5, -0.5], len(names) - 1).tolist()]
    schedules = [SCHEDULES[random.integers(5 if name == "Oil" else 4)] for name in names]
    forward = sum(weight * PRICES[name] for name, weight in zip(names, weights, strict=True))
    kind = [pn.Call, pn.Put, pn.Swap, pn.DigitalCall][random.integers(4)]
    return kind(list(map(pn.Average, names, schedules, weights)), forward + float(random.normal(0, 4)))


TRADES = list(map(random_trade, np.random.default_rng(0).spawn(60)))


@pytest.fixture
def stacked(monkeypatch):
    """Gives each trade's table, or None if it went to the general estimator."""

    def refuse(*_):
        raise pn.InputError("not stacked")

    monkeypatch.setattr(batch, "_table", refuse)
    return lambda trades, only=None: [
        getattr(each, "table", None) for each in book_greeks(trades, MARKET, METHOD, only=only)
    ]


@pytest.mark.filterwarnings("ignore::pannier.InputWarning")
@pytest.mark.parametrize("only", [None, "delta", "gamma", ["rho", "theta"]])
def test_they_are_the_reduced_problems(only, stacked, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tables, "reduced_laws", lambda *_: None)
        found = stacked(TRADES, only)
    monkeypatch.setattr(plain_legs, "_is_plain", lambda _: False)
    pairs = [pair for pair in zip(found, stacked(TRADES, only), strict=True) if all(pair)]
    assert len(pairs) >= 50
    for one, other in pairs:
        assert one.labels == other.labels
        # Both take the same paths, so they agree far more closely than their errors, unless those are rounding.
        sizes = np.abs(other.figures[0])
        allowed = 1e-3 * other.figures[2] + 1e-8 * sizes + 1e-11 * sizes.max()
        np.testing.assert_array_less(np.abs(one.figures[0] - other.figures[0]), allowed + 1e-300)


@pytest.mark.filterwarnings("ignore::pannier.InputWarning")
def test_no_bit_depends_on_the_rest_of_the_book(stacked):
    twins = [dataclasses.replace(trade, strike=trade.strike + 1) for trade in TRADES]
    for trade, in_book in zip(TRADES, stacked([*twins, *TRADES])[len(twins) :], strict=True):
        (alone,) = stacked([trade])
        np.testing.assert_array_equal(getattr(alone, "figures", 0), getattr(in_book, "figures", 0))
