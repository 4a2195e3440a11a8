"""Trades whose value lies in many rare places, or in the difference of legs that all but cancel."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import pannier as pn


def independent_tail(count, deviation, strike):
    """P(the mean of independent unit lognormals > strike), by conditioning on the largest (Asmussen and Kroese)."""
    others = np.exp(deviation * np.random.default_rng(0).standard_normal((20_000, count - 1)) - deviation**2 / 2)
    needed = np.maximum(others.max(axis=1), count * strike - others.sum(axis=1))
    samples = count * norm.sf(np.log(needed) / deviation + deviation / 2)
    return samples.mean(), samples.std() / math.sqrt(len(samples))


def assert_covers(price, value, stderr):
    assert abs(price.value - value) < 4 * math.hypot(price.stderr, stderr)


def basket(count, vol, strike):
    market = pn.Market({f"A{index}": pn.Black(1, vol) for index in range(count)}, 0.0)
    return pn.DigitalCall([pn.Average(name, [1], 1 / count) for name in market.assets], strike), market


def test_any_of_a_hundred_assets_can_reach_the_strike():
    price = pn.price(*basket(100, 1.0, 3), pn.Method(paths=2**14))
    assert_covers(price, *independent_tail(100, 1.0, 3))
    assert price.stderr < price.value / 10


def test_too_many_ways_widen_the_interval():
    price = pn.price(*basket(400, 1.2, 2.5), pn.Method(paths=2**12))
    assert price.low < independent_tail(400, 1.2, 2.5)[0] < price.high
    assert not price.converged
    with pytest.raises(pn.InputError, match="too many separate ways"):
        pn.greeks(*basket(400, 1.2, 2.5), only="delta")


@pytest.mark.parametrize(("dates", "strike"), [(12, 15), (200, 2.2)])
def test_any_date_of_a_spiky_asset_can_reach_the_strike(dates, strike):
    """Reversion this fast makes the fixings independent, each with a log-variance of 1 and a forward of 1."""
    market = pn.Market({"power": pn.Schwartz(1, math.sqrt(80), mean_reversion=40, log_mean=0.5)})
    trade = pn.DigitalCall(pn.Average("power", np.arange(1, dates + 1) / 2), strike)
    price = pn.price(trade, market, pn.Method(paths=2**14))
    assert_covers(price, *independent_tail(dates, 1.0, strike))
    assert price.stderr < price.value / 8


def test_vols_that_all_but_cancel(backend_name):
    """To first order in the gap the spread is the gap times Σ F (W − σt), and a plain simulation prices that."""
    dates = np.arange(1, 13) / 12
    market = pn.Market({"A": pn.Black(100, 0.3 + 1e-9), "B": pn.Black(100, 0.3)}, 1.0)
    trade = pn.DigitalCall(pn.Average("A", dates) - pn.Average("B", dates), 0)
    price = pn.price(trade, market, pn.Method(paths=512, backend=backend_name))
    walks = np.cumsum(np.random.default_rng(0).standard_normal((200_000, 12)), axis=1) / math.sqrt(12)
    pays = (np.exp(0.3 * walks - 0.045 * dates) * (walks - 0.3 * dates)).sum(axis=1) > 0
    assert_covers(price, pays.mean(), 0.5 / math.sqrt(len(pays)))
    assert price.stderr < 0.01


@pytest.mark.parametrize("vol", [1e-5, 1e-7])
def test_a_large_quiet_leg_beside_a_small_wild_one(vol):
    market = pn.Market({"cash": pn.Black(100, vol), "B": pn.Black(100, 0.5)}, 0.0)
    legs = pn.Average("cash", [0.5, 1]) + pn.Average("B", [0.5, 1], vol / 10)
    price = pn.price(pn.DigitalCall(legs, 100 + 10 * vol), market)
    assert price.converged
    assert price.high - price.value <= 1e-5 * price.value
    assert price.value == pytest.approx(0.5, abs=1e-3)
