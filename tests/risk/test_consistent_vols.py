"""Moving vols under the consistent smile: a few fits for the run, against `price` on each scenario's market."""

import numpy as np
import pytest

import pannier as pn
from pannier.problem.smiles.process import ConsistentPrice
from pannier.risk.revaluation.vol_polynomial import VolPolynomial
from pannier.risk.tail import probes

MONEYNESS, SKEW = np.array([0.6, 0.8, 1.0, 1.2, 1.5]), np.array([[0.46, 0.38, 0.33, 0.31, 0.32]])
A, B = (pn.Average(name, [0.4, 0.45, 0.5]) for name in "AB")
OPTIONS = [pn.Put(A, 60, quantity=-2), pn.Call(B, 80, quantity=-1), pn.DigitalCall(A, 72)]
MOVES = np.random.default_rng(0).normal(0, [0.06, 0.06, 0.05, 0.04], (25, 4))  # returns, and then shifts of the vols
SCENARIOS = [pn.Scenario({"A": a, "B": b}, vol_shifts={"A": x, "B": y}) for a, b, x, y in MOVES]

pytestmark = pytest.mark.filterwarnings("ignore:.*the consistent smile misses")


def market(key="moneyness", a=0.0, b=0.0, a_shift=0.0, b_shift=0.0):
    levels = {key: MONEYNESS * (72 if key == "strikes" else 1)}
    first, second = (pn.VolSurface([0.5], SKEW + each, **levels) for each in (a_shift, b_shift))
    assets = {"A": pn.Black(70 * (1 + a), first), "B": pn.Black(74 * (1 + b), second)}
    return pn.Market(assets, 0.8, 0.03, smile="consistent")


def repriced(trades, key="moneyness"):
    markets = (market(key, *each) for each in (*MOVES, ()))
    values = np.array([sum(pn.price(each, own, pn.Method(rtol=2e-5)).value for each in trades) for own in markets])
    return values[:-1] - values[-1]


def instant(trades, key="moneyness", **options):
    return pn.value_at_risk(trades, market(key), horizon=0, scenarios=SCENARIOS, confidence=0.8, **options)


@pytest.fixture(scope="module")
def profits():
    return repriced(OPTIONS)


def assert_covered(found, profits):
    """The self-check's own interval must hold the error. That of sampling the scenarios is far wider."""
    worst, error = np.sort(-profits)[::-1], found.check.errors[0]
    for estimate, measured, expected in ((found.var, error.var, worst[5]), (found.es, error.es, worst[:5].mean())):
        left = 0.0 if found.check.corrected else measured.value
        assert abs(estimate.value - left - expected) <= measured.high - measured.low + 1e-4 * expected


def test_options_on_one_asset_match_repricing(profits, backend_name):
    found = instant(OPTIONS, method=pn.Method(backend=backend_name))
    assert found.pnl == pytest.approx(profits, abs=3e-4 * np.ptp(profits))
    assert_covered(found, profits)


@pytest.mark.parametrize(
    ("trades", "key"),
    [(OPTIONS, "strikes"), ([pn.Call(B - A, 4, quantity=-1)], "moneyness")],
    ids=["strikes", "spread"],
)
def test_a_smile_by_strike_and_a_spread_match_repricing(trades, key):
    expected = repriced(trades, key)
    assert instant(trades, key, check=False).pnl == pytest.approx(expected, abs=5e-3 * np.ptp(expected))


def test_a_custom_payoff_matches_the_repricing_of_its_put():
    found = instant([pn.CustomPayoff([A], lambda mean: np.maximum(66 - mean, 0), quantity=-1)])
    assert_covered(found, repriced([pn.Put(A, 66, quantity=-1)]))


@pytest.mark.parametrize("share", [1e-3, 0.1])
def test_the_probes_put_a_small_error_in_the_interval_and_have_a_large_one_corrected(monkeypatch, profits, share):
    right = VolPolynomial.values
    monkeypatch.setattr(VolPolynomial, "values", lambda *given: right(*given) + 10 * share * abs(given[2][-1]))
    found = instant(OPTIONS, tolerance=2e-3)
    assert_covered(found, profits)
    assert found.check.corrected == (share == 0.1)
    assert share == 0.1 or found.check.errors[0].es.high > 10 * share * 0.04


def test_the_fits_do_not_grow_with_the_trades_or_the_scenarios(monkeypatch):
    fits, original = [], ConsistentPrice.refitted
    monkeypatch.setattr(ConsistentPrice, "refitted", lambda *given: fits.extend(given[1]) or original(*given))
    trades = [pn.Put(A, strike, quantity=-1) for strike in range(60, 80, 2)]
    found = pn.value_at_risk(trades, market(), scenarios=16_384, vol_of_vol=0.5)
    assert 0 < len(fits) <= 8 < found.check.scenarios
    monkeypatch.setattr(probes, "_FEWEST_SCENARIOS", np.inf)  # which re-prices each sampled scenario on its own market
    exact = pn.value_at_risk(trades[:1], market(), scenarios=16_384, vol_of_vol=0.5).check.errors[0].es
    assert len(fits) > 24
    assert abs(exact.value) < 2e-3


def test_the_vega_of_an_asset_whose_vols_stay_is_still_reported():
    found = pn.value_at_risk(OPTIONS, market(), scenarios=1_024, vol_of_vol={"A": 0.5}, check=False)
    up, today = (pn.price(OPTIONS[1], market(b_shift=each)).value for each in (0.01, 0.0))
    assert {each.risk: each.size for each in found.not_modelled} == pytest.approx({"vol": today - up}, rel=0.01)


def test_the_vols_of_a_t_are_not_extrapolated_from_a_few_fits(monkeypatch):
    options = {"scenarios": 2_048, "vol_of_vol": 0.9, "student_t": 4, "check": False}
    found = pn.value_at_risk(OPTIONS[:1], market(), **options)
    monkeypatch.setattr("pannier.risk.sources.candidates", lambda _: {})
    assert found.pnl == pytest.approx(pn.value_at_risk(OPTIONS[:1], market(), **options).pnl, rel=1e-3, abs=1e-3)
