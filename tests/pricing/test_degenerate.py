"""Trades with little or nothing left to simulate get the right answer, not an error."""

import math

import numpy as np
import pytest

import pannier as pn
from tests.pricing.exact import one_factor_price
from tests.pricing.random_trades import brute_force
from tests.references import black

KINDS = [pn.Call, pn.Put, pn.DigitalCall, pn.DigitalPut]
DATES = [0.25, 0.5, 1]


def paid(trade, average):
    excess = average - trade.strike
    payoffs = {"call": max(excess, 0), "put": max(-excess, 0), "digital_call": excess > 0, "digital_put": excess <= 0}
    return float(payoffs[trade.type])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("strike", [90, 100, 110])
def test_zero_vol(kind, strike):
    trade = kind(pn.Average("A", DATES), strike)
    price = pn.price(trade, pn.Market({"A": pn.Black(100, 0)}, rate=0.1))
    assert price.value == pytest.approx(math.exp(-0.1) * paid(trade, 100), abs=1e-12)
    assert (price.paths, price.converged) == (0, True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [3, 7, 10, 21, 252])
def test_a_tie_with_no_vol_is_not_above(kind, count):
    trade = kind(pn.Average("A", np.arange(1, count + 1) / count), 71.3)
    assert pn.price(trade, pn.Market({"A": pn.Black(71.3, 0)})).value == paid(trade, 71.3)


@pytest.mark.parametrize("kind", KINDS)
def test_everything_fixed(kind):
    fixings = {"A": {"2026-03-12": -37.0, "2026-03-13": 21.0}}
    market = pn.Market({"A": pn.Black(100, 0.3)}, date="2026-03-16", fixings=fixings)
    trade = kind(pn.Average("A", list(fixings["A"])), -10, expiry="2026-04-01")
    assert pn.price(trade, market).value == pytest.approx(paid(trade, -8))


@pytest.mark.parametrize("kind", KINDS)
def test_a_fixing_today_and_one_to_come(kind):
    trade = kind(pn.Average("A", [0, 1]), 105)
    expected = black(trade.type, 50, 55, 0.09)
    assert pn.price(trade, pn.Market({"A": pn.Black(100, 0.3)})).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("weight", "strike"), [(1, 0), (1, -20), (-1, 0), (-1, 5)])
def test_a_strike_that_cannot_be_reached(kind, weight, strike):
    trade = kind(pn.Average("A", DATES, weight), strike)
    price = pn.price(trade, pn.Market({"A": pn.Black(100, 0.3)}))
    assert price.value == pytest.approx(paid(trade, 100 * weight), abs=1e-12)
    assert price.paths == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("second", "vol", "correlation", "strike"),
    [
        (80, 0.5, 1, 170),
        (80, 0.5, -1, 175),  # crosses twice, and the sum's gradient has no variance
        (80, 0.3, -1, 190),
        (80, 0.5, -1, 100),  # never crosses
        (80, 0.5, -1, 163.5),  # only just
        (-80, 0.5, 1, 15),
        (-80, 0.5, 1, 40),
        (-80, 0.4, 1, 15),
    ],
)
def test_perfect_correlation(kind, second, vol, correlation, strike, backend_name):
    market = pn.Market({"A": pn.Black(100, 0.4), "B": pn.Black(abs(second), vol)}, correlation)
    trade = kind(pn.Average("A", [1]) + pn.Average("B", [1], np.sign(second)), strike)
    exact = one_factor_price(trade.type, [100, second], [0.4, correlation * vol], strike)
    assert pn.price(trade, market, pn.Method(backend=backend_name)).value == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_three_crossings_close_together(kind):
    vols, places = np.array([0.2, 0.5, 0.9]), np.array([0.323, 0.424, 0.555])  # off the reference's grid
    forwards = np.linalg.solve(np.exp((places[:, None] - vols / 2) * vols), np.full(3, 10.0))
    market = pn.Market({name: pn.Black(1, vol) for name, vol in zip("ABC", vols, strict=True)}, 1.0)
    trade = kind([pn.Average(name, [1], weight) for name, weight in zip("ABC", forwards, strict=True)], 10)
    assert pn.price(trade, market).value == pytest.approx(one_factor_price(trade.type, forwards, vols, 10), abs=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("strike", [-1, 0, 1])
def test_legs_that_cancel(kind, strike):
    market = pn.Market({"A": pn.Black(100, 0.4), "B": pn.Black(50, 0.4)}, 1.0)
    for other in (pn.Average("A", DATES), 2 * pn.Average("B", DATES)):
        trade = kind(pn.Average("A", DATES) - other, strike)
        assert pn.price(trade, market).value == pytest.approx(paid(trade, 0), abs=1e-12)


@pytest.mark.parametrize("kind", [pn.Call, pn.DigitalPut])
@pytest.mark.parametrize(("weight", "correlation", "strike"), [(1, -1, 178), (1, -1, 200), (-1, 1, 18)])
def test_asians_under_perfect_correlation(kind, weight, correlation, strike):
    market = pn.Market({"A": pn.Black(100, 0.4), "B": pn.Black(80, 0.5)}, correlation)
    trade = kind(pn.Average("A", DATES) + pn.Average("B", DATES, weight), strike)
    value, stderr = brute_force(trade, market)
    price = pn.price(trade, market, pn.Method(rtol=1e-4))
    assert abs(price.value - value) <= 4.5 * math.hypot(price.stderr, stderr)


def test_an_arithmetic_mean_is_never_below_the_geometric():
    spread = pn.Average("A", DATES) - pn.Average("A", DATES, mean="geometric")
    price = pn.price(pn.Put(spread, -0.01), pn.Market({"A": pn.Black(100, 0.4)}))
    assert (price.value, price.converged) == (0, True)


@pytest.mark.parametrize("strike", [1e4, 1e9, 1e30])
def test_a_worthless_option(strike):
    price = pn.price(pn.Call(pn.Average("A", DATES), strike), pn.Market({"A": pn.Black(100, 0.2)}))
    assert price.converged
    assert 0 <= price.value < 1e-100


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_money_does_not_matter(unit):
    def value(scale):
        market = pn.Market({"A": pn.Black(100 * scale, 0.4), "B": pn.Black(80 * scale, 0.3)}, 0.5)
        return pn.price(pn.Call(pn.Average("A", DATES) - pn.Average("B", DATES), 20 * scale), market).value / scale

    assert value(unit) == pytest.approx(value(1), rel=1e-9)


@pytest.mark.parametrize("vol", [1e-12, 1e-6])
def test_a_tiny_vol_gives_the_normal_models_price(vol):
    price = pn.price(pn.Call(pn.Average("A", [1, 2]), 100), pn.Market({"A": pn.Black(100, vol)}))
    assert price.converged
    assert abs(price.value - 100 * vol * math.sqrt(1.25 / (2 * math.pi))) <= price.high - price.low + 1e-5 * vol


def test_nothing_bought_is_worth_nothing():
    market = pn.Market({"A": pn.Black(100, 0.4)})
    assert pn.price(pn.Call(pn.Average("A", DATES), 100, quantity=0), market).value == 0
    assert pn.price(pn.Put(pn.Average("A", DATES, 0), 7), market).value == 7
