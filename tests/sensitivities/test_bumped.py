"""Vanna, volga and rho by currency, against Black's and Garman and Kohlhagen's formulas, and against repricing."""

import numpy as np
import pytest
from scipy.stats import norm

import pannier as pn

ONLY = ["vanna", "volga", "rho_by_currency"]


def holds(estimate, value, precision=1e-3):
    return bool(
        np.all(np.abs(estimate.value - value) <= 3 * estimate.stderr + 1e-12)
        and np.all(estimate.stderr < precision * np.abs(value))
    )


def test_garman_and_kohlhagen_on_a_ladder():
    market = pn.Market({"XAU": pn.FX("XAU", 100, 0.3, rate=0.02)}, rate=0.05, currency="USD")
    strikes = np.array([80.0, 130.0])
    found = pn.greeks(pn.Call(pn.Average("XAU", [2]), strikes), market, only=ONLY)
    deviation = 0.3 * 2**0.5
    d1 = (np.log(100 / strikes) + 0.06) / deviation + deviation / 2
    d2, density = d1 - deviation, np.exp(-0.04) * norm.pdf(d1)
    assert holds(found.vanna["XAU"], -density * d2 / 0.3)
    assert holds(found.volga["XAU"], 100 * density * 2**0.5 * d1 * d2 / 0.3)
    assert holds(found.rho_by_currency["USD"], 2 * strikes * np.exp(-0.1) * norm.cdf(d2))
    assert holds(found.rho_by_currency["XAU"], -200 * np.exp(-0.04) * norm.cdf(d1))
    assert (found.delta, found.converged) == (None, True)


def foreign_market(vol=0.4, forward=100.0, rate=0.03):
    vols = pn.ImpliedVols([0.5, 1], [vol, vol - 0.03])
    assets = {
        "A": pn.GBM(forward, vols, currency="EUR"),
        "B": pn.Black(80, 0.3),
        "X": pn.FX("EUR", 1.1, 0.1, rate=rate),
    }
    return pn.Market(assets, correlation=0.4, rate=0.05)


@pytest.mark.parametrize("kind", [pn.Call, pn.DigitalCall])
def test_a_foreign_basket_against_repricing(kind):
    trade = kind(pn.Average("A", [0.5, 1], fx="quanto") + pn.Average("B", [1]), 230)
    found = pn.greeks(trade, foreign_market(), only=["rho", *ONLY])

    def price(**moved):
        return pn.price(trade, foreign_market(**moved), pn.Method(rtol=1e-9)).value

    vols = [price(vol=0.4 + step) for step in (-0.002, 0, 0.002)]
    crossed = sum(i * j * price(vol=0.4 + 0.0005 * i, forward=100 + 0.05 * j) for i in (1, -1) for j in (1, -1))
    assert found.volga["A"].value == pytest.approx(np.diff(vols, 2)[0] / 4e-6, rel=2e-3)
    assert found.vanna["A"].value == pytest.approx(crossed / 1e-4, rel=2e-3)
    assert found.rho_by_currency["EUR"].value == pytest.approx(
        (price(rate=0.031) - price(rate=0.029)) / 0.002, rel=1e-3
    )
    assert found.rho_by_currency["domestic"].value == pytest.approx(found.rho.value, rel=1e-3)


def test_a_custom_payoff_and_a_book():
    market = pn.Market({"A": pn.Black(100, 0.3)})
    custom = pn.CustomPayoff([pn.Average("A", [1])], lambda a: np.maximum(a - 130, 0))
    fixed = pn.Call(pn.Average("A", [0]), 90)
    book = pn.greeks([custom, fixed, pn.Position("A", 5)], market, pn.Method(paths=2**18), only=ONLY)
    d1 = np.log(100 / 130) / 0.3 + 0.15
    assert holds(book.vanna["A"], -norm.pdf(d1) * (d1 - 0.3) / 0.3, 0.05)
    assert book.results[2].volga["A"].value == 0
    assert "vanna" not in pn.greeks(fixed, market).to_dict()


def test_a_normal_price():
    found = pn.greeks(pn.Call(pn.Average("A", [1]), 60), pn.Market({"A": pn.Bachelier(50, 10)}), only=ONLY)
    assert (found.vanna["A"].value, found.volga["A"].value) == pytest.approx([norm.pdf(1) / 10] * 2, rel=1e-3)


@pytest.mark.parametrize("barrier", [None, pn.Barrier("down_and_out", 85, schedule=[0.5, 1])])
def test_the_consistent_smile_against_repricing(barrier):
    trade = pn.DigitalCall(pn.Average("X", [1]), 110, barrier=barrier)

    def market(spot=100.0, shift=0.0, rate=0.02):
        surface = pn.VolSurface([1], [np.add([0.32, 0.3, 0.29], shift)], strikes=[80, 100, 120])
        return pn.Market({"X": pn.FX("XAU", spot, surface, rate=rate)}, rate=0.05, currency="USD")

    def price(**moved):
        return pn.price(trade, market(**moved)).value

    found = pn.greeks(trade, market(), only=["rho", *ONLY])
    crossed = sum(i * j * price(shift=0.002 * i, spot=100 + 0.2 * j) for i in (1, -1) for j in (1, -1))
    assert found.smile_fit
    assert found.vanna["X"].value == pytest.approx(crossed / 16e-4, rel=0.01)
    assert found.volga["X"].value == pytest.approx(
        (price(shift=0.004) + price(shift=-0.004) - 2 * price()) / 16e-6, rel=0.01
    )
    assert found.rho_by_currency["XAU"].value == pytest.approx(
        (price(rate=0.021) - price(rate=0.019)) / 0.002, rel=1e-3
    )
    assert found.rho_by_currency["USD"].value == pytest.approx(found.rho.value, rel=1e-3)


def test_a_continuous_no_touch_against_the_reflection_principle():
    def value(forward=100.0, vol=0.3):
        distance = np.log(170 / forward) / vol
        return norm.cdf(distance + vol / 2) - forward / 170 * norm.cdf(vol / 2 - distance)

    barrier = pn.Barrier("up_and_out", 170, schedule=pn.Schedule(0, 1, "continuous"))
    trade = pn.DigitalPut(pn.Average("A", [1]), 200, barrier=barrier)
    found = pn.greeks(trade, pn.Market({"A": pn.Black(100, 0.3)}), only=ONLY)
    assert holds(found.volga["A"], (value(vol=0.3001) + value(vol=0.2999) - 2 * value()) / 1e-8)
    assert holds(
        found.vanna["A"], sum(i * j * value(100 + i / 100, 0.3 + j / 1e4) for i in (1, -1) for j in (1, -1)) / 4e-6
    )
