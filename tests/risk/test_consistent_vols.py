"""Moving vols under the consistent smile: a few laws for the run, against `price` on each scenario's market."""

import pickle

import numpy as np
import pytest

import pannier as pn
from pannier.problem.smiles.process import ConsistentPrice
from pannier.risk.revaluation.ageing import moved_laws
from pannier.risk.revaluation.ageing.law_series import DriverStates
from pannier.risk.revaluation.ageing.states import MarketMoves
from pannier.risk.revaluation.pricers import formula_polynomial
from pannier.risk.revaluation.pricers.formula_polynomial import FormulaPolynomial
from pannier.risk.tail import by_laws

MONEYNESS, SKEW = np.array([0.6, 0.8, 1.0, 1.2, 1.5]), np.array([[0.46, 0.38, 0.33, 0.31, 0.32]])
A, B = (pn.Average(name, [0.4, 0.45, 0.5]) for name in "AB")
OPTIONS = [pn.Put(A, 60, quantity=-2), pn.Call(B, 80, quantity=-1), pn.DigitalCall(A, 72)]
SPREAD = pn.Call(B - A, 4, quantity=-1)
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
    [(OPTIONS, "strikes"), ([SPREAD], "moneyness"), ([SPREAD], "strikes")],
    ids=["strikes", "spread", "spread on strikes"],
)
def test_a_smile_by_strike_and_a_spread_match_repricing(trades, key):
    expected = repriced(trades, key)
    allowed = 3e-4 if trades is OPTIONS else 2e-3  # a spread's formula is that far out on the moved market itself
    assert instant(trades, key, check=False).pnl == pytest.approx(expected, abs=allowed * np.ptp(expected))
    assert_covered(instant(trades, key), expected)


@pytest.mark.parametrize("key", ["moneyness", "strikes"])
def test_a_custom_payoff_matches_the_repricing_of_its_spread(key, backend_name):
    custom = pn.CustomPayoff([A, B], lambda a, b: (b - a - 4) * (b - a > 4), quantity=-1)
    found, expected = (
        instant([custom], key, method=pn.Method(backend=backend_name), inner_paths=4_096),
        repriced([SPREAD], key),
    )
    assert found.pnl == pytest.approx(expected, abs=3e-3 * np.ptp(expected))
    assert_covered(found, expected)


def test_long_averages_match_repricing():
    a, b = (pn.Average(name, np.linspace(0.3, 0.5, 18)) for name in "AB")  # too many terms for the stacked engines
    trades = [pn.Call(b - a, 4, quantity=-1)]
    assert_covered(instant(trades), repriced(trades))


def test_the_self_check_corrects_an_error_in_the_polynomial(monkeypatch, profits):
    right = FormulaPolynomial.values
    monkeypatch.setattr(FormulaPolynomial, "values", lambda *given: right(*given) + abs(given[2][-1]))
    found = instant(OPTIONS, tolerance=2e-3)
    assert_covered(found, profits)
    assert found.check.corrected


def test_the_self_check_does_not_trust_laws_that_the_moved_market_contradicts(monkeypatch, profits):
    right = moved_laws._price_moves
    monkeypatch.setattr(moved_laws, "_price_moves", lambda trade, moves: right(trade, 0.9 * moves))
    found = instant(OPTIONS, tolerance=2e-3)
    assert_covered(found, profits)
    assert found.check.corrected


def test_the_self_check_does_not_trust_paths_that_the_laws_contradict(monkeypatch):
    def wrong(*given):
        needed, loadings = right(*given)
        return needed, 0.9 * loadings

    right, custom = DriverStates.loadings, pn.CustomPayoff([A], lambda mean: np.clip(mean - 70, 0, None), quantity=-1)
    monkeypatch.setattr(DriverStates, "loadings", wrong)
    assert_covered(instant([custom], tolerance=2e-3), repriced([pn.Call(A, 70, quantity=-1)]))


@pytest.mark.parametrize("key", ["moneyness", "strikes"])
def test_the_markets_that_are_built_do_not_grow_with_the_trades_or_the_scenarios(monkeypatch, key):
    fits, original = [], ConsistentPrice.refitted
    monkeypatch.setattr(ConsistentPrice, "refitted", lambda *given: fits.extend(given[1]) or original(*given[1:]))
    trades = [pn.Put(A, strike, quantity=-1) for strike in range(60, 80, 2)]
    found = pn.value_at_risk(trades, market(key), scenarios=16_384, vol_of_vol=0.5)
    assert 0 < len(fits) <= 3 < found.check.scenarios


def test_the_series_in_the_returns_keep_the_profits(monkeypatch):
    options, fitted, original = (
        {"scenarios": 8_192, "vol_of_vol": 0.9, "check": False},
        [],
        FormulaPolynomial.with_series,
    )
    monkeypatch.setattr(FormulaPolynomial, "with_series", lambda *given: fitted.append(original(*given)) or fitted[-1])
    found = pn.value_at_risk([SPREAD], market(), **options).pnl
    monkeypatch.setattr(formula_polynomial, "_LEAST_SAVED", np.inf)
    assert found == pytest.approx(pn.value_at_risk([SPREAD], market(), **options).pnl, abs=2e-3 * found.std())
    assert [bool(each.series) for each in fitted] == [True, False]


def test_neither_threads_nor_pickling_change_the_profits(monkeypatch):
    trades, original = (
        [*OPTIONS, SPREAD, pn.CustomPayoff([A], lambda mean: np.clip(mean - 70, 0, 15))],
        by_laws.between_laws,
    )
    options = {"scenarios": 8_192, "vol_of_vol": 0.9, "tolerance": 1e-2}
    expected = pn.value_at_risk(trades, market(), pn.Method(threads=1), **options).pnl
    pickler = pytest.importorskip("cloudpickle")
    monkeypatch.setattr(by_laws, "between_laws", lambda *given: pickle.loads(pickler.dumps(original(*given))))
    assert pn.value_at_risk(trades, market(), pn.Method(threads=2), **options).pnl == pytest.approx(expected, abs=1e-9)


def test_no_digit_changes_if_another_thread_takes_a_prepared_law_first(monkeypatch):
    monkeypatch.setattr(by_laws, "between_laws", lambda *_: None)  # which leaves the trade to the lattice
    expected, trade_at = instant([SPREAD], check=False).pnl, MarketMoves.trade_at
    monkeypatch.setattr(MarketMoves, "trade_at", lambda *given: trade_at(*given) and trade_at(*given))
    assert np.array_equal(instant([SPREAD], check=False).pnl, expected)


def test_the_vega_of_an_asset_whose_vols_stay_is_still_reported():
    found = pn.value_at_risk(OPTIONS, market(), scenarios=1_024, vol_of_vol={"A": 0.5}, check=False)
    up, today = (pn.price(OPTIONS[1], market(b_shift=each)).value for each in (0.01, 0.0))
    assert {each.risk: each.size for each in found.not_modelled} == pytest.approx({"vol": today - up}, rel=0.01)


def test_a_few_wild_scenarios_are_right_and_do_not_spoil_the_others():
    moves = np.random.default_rng(1).standard_t(4, (2_000, 2)) * [0.03, 0.02]
    moves = np.vstack([[[0.0, 0.8], [0.1, 0.4], [-0.1, -0.2]], moves.clip(-0.2, 0.3)])
    scenarios = [pn.Scenario({"A": a, "B": 0.0}, vol_shifts={"A": x}) for a, x in moves]
    found = pn.value_at_risk(OPTIONS[:1], market(), horizon=0, scenarios=scenarios, check=False).pnl
    markets = [market(a=a, a_shift=x) for a, x in [(0.0, 0.0), *moves[:15]]]
    today, *values = (pn.price(OPTIONS[0], each, pn.Method(rtol=2e-5)).value for each in markets)
    assert found[:15] == pytest.approx(np.array(values) - today, rel=2e-3, abs=1e-3 * found.std())
