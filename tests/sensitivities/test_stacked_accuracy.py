"""The stacked Greeks against values from outside them: a payoff that is already known, and differences of prices."""

import dataclasses

import numpy as np
import pytest

import pannier as pn
from pannier.sensitivities import batch

MONEYNESS, MONTHS = np.array([0.6, 0.85, 1.0, 1.2, 1.5]), np.arange(1, 7) / 12
VOLS = np.array([[0.52, 0.42, 0.36, 0.35, 0.4], [0.47, 0.40, 0.35, 0.34, 0.37]])
ASSETS = {
    "HO": pn.Black(100, pn.VolSurface([0.25, 0.5], VOLS, moneyness=MONEYNESS)),
    "WTI": pn.Black(75, pn.VolSurface([0.25, 0.5], VOLS + 0.04, strikes=75 * MONEYNESS)),
}
MARKET = pn.Market(ASSETS, 0.85, 0.04, smile="by_strike")


def test_an_option_on_a_smile_that_fixes_today_is_its_payoff():
    """Two legs that offset each other keep it from the route for plain sums."""
    legs = [pn.Average("HO", [0.0], 1.5), pn.Average("HO", [0.0], -0.5), pn.Average("WTI", [0.0], -1.0)]
    found = pn.greeks(pn.Call(legs, 20), MARKET)
    assert (found.value, found.delta["HO"].value, found.delta["WTI"].value) == pytest.approx((5, 1, -1))
    assert (found.gamma["HO"]["HO"].value, found.vega["HO"].value) == pytest.approx((0, 0), abs=1e-12)


@pytest.mark.parametrize("kind", [pn.Call, pn.DigitalPut])
def test_a_cracks_intervals_cover_the_differences_of_its_price(kind, monkeypatch):
    monkeypatch.setattr(batch, "_table", None)  # the general estimator
    trade, step = kind(pn.Average("HO", MONTHS) - pn.Average("WTI", MONTHS), 28), 0.02

    def price(forward):
        assets = ASSETS | {"HO": dataclasses.replace(ASSETS["HO"], forward=forward)}
        return pn.price(trade, dataclasses.replace(MARKET, assets=assets), pn.Method(paths=1 << 17, seed=1_000)).value

    down, middle, up = price(100 - step), price(100), price(100 + step)
    expected = np.array([(up - down) / (2 * step), (up - 2 * middle + down) / step**2])
    runs = [pn.greeks(trade, MARKET, pn.Method(rtol=1e-3, seed=seed), only=["delta", "gamma"]) for seed in range(40)]
    figures = [(run.delta["HO"], run.gamma["HO"]["HO"]) for run in runs]
    values, lows, highs = np.transpose([[(e.value, e.low, e.high) for e in each] for each in figures], (2, 0, 1))
    assert ((lows <= expected) & (expected <= highs)).mean(axis=0).min() >= 0.9
    assert (np.abs(values.mean(axis=0) - expected) < 4 * values.std(axis=0) / len(runs) ** 0.5).all()
