"""Barriers, best-of and custom payoffs in VaR: moving vols, and touches on the way to the horizon."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import norm

import pannier as pn
from pannier.risk.revaluation.ageing import moving_trade
from tests.risk.books import HORIZON, black_call

FIXINGS = 0.3 + np.arange(6) / 50
A, B = pn.Average("A", FIXINGS), pn.Average("B", FIXINGS)
SPAN = pn.Schedule(0, 0.4, "continuous")
# The returns of A and B, and the shifts of their vols.
MOVES = [
    (0.06, 0.02, 0.1, -0.05),
    (-0.08, -0.1, -0.15, 0.02),
    (0.01, 0.0, 0.3, 0.0),
    (0.0, 0.05, 0.0, 0.04),
    (0, 0, 0, 0),
]


def market(model, a=0.0, b=0.0, a_vol=0.0, b_vol=0.0):
    price, vol = 70 * (1 + a), 0.35 + a_vol
    asset = {
        "black": lambda: pn.Black(price, vol),
        "wild": lambda: pn.Black(price, 4 * vol - 0.1),
        "sloped": lambda: pn.Black(price, pn.ImpliedVols([0.2, 0.35, 1], np.array([0.06, 0.02, 0]) + vol)),
        "normal": lambda: pn.Bachelier(price, 70 * vol),
        "schwartz": lambda: pn.Schwartz(price, vol, 1.2, 4.3, implied=False),
        "two factors": lambda: pn.ForwardCurve(
            price, vol, [1], [price * 1.1], mean_reversion=1.5, long_vol=0.15, implied=False
        ),
        "foreign": lambda: pn.Black(price, vol, currency="EUR"),
    }[model]()
    other = pn.FX("EUR", 1 + b, 0.3 + b_vol) if model == "foreign" else pn.Black(74 * (1 + b), 0.3 + b_vol)
    return pn.Market({"A": asset, "B": other}, 0.6, 0.03, currency="USD")


def scenarios(model):
    unit = {"normal": 70, "wild": 4}.get(model, 1)
    return [pn.Scenario({"A": a, "B": b}, vol_shifts={"A": unit * x, "B": y}, absolute=False) for a, b, x, y in MOVES]


def instant(trade, model, **options):
    return pn.value_at_risk(
        [trade], market(model), horizon=0, scenarios=scenarios(model) * 2, confidence=0.5, **options
    )


@pytest.mark.parametrize(
    ("model", "legs"),
    [
        *((model, A) for model in ("black", "wild", "normal", "schwartz", "two factors")),
        ("foreign", dataclasses.replace(A, fx="quanto")),
        ("foreign", dataclasses.replace(A, fx="composite")),
        ("black", dataclasses.replace(A, mean="geometric")),
    ],
)
def test_a_custom_put_follows_its_vols_as_the_put_does(model, legs):
    own = pn.CustomPayoff([legs], lambda mean: np.maximum(72 - mean, 0))
    values = np.array([pn.price(pn.Put(legs, 72), market(model, *each)).value for each in MOVES])
    found = instant(own, model, check=False, inner_paths=1 << 14)
    assert found.pnl[: len(MOVES)] == pytest.approx(values - values[-1], abs=5e-4 * values.max())


TRADES = {
    "knock-out": pn.Call(A, 68, barrier=pn.Barrier("up_and_out", 95, rebate=0.5)),
    "knock-in on a basket": pn.Put(0.5 * A + 0.5 * B, 72, barrier=pn.Barrier("down_and_in", 62)),
    "running average": pn.Call(A, 68, barrier=pn.Barrier("up_and_out", 90, watch="running_average")),
    "best-of": pn.Call(pn.Max(A, B), 75),
    "worst-of with a barrier": pn.Put(pn.Min(A, B), 70, barrier=pn.Barrier("up_and_out", 75)),
    "continuous": pn.Call(pn.Average("A", [0.4]), 68, barrier=pn.Barrier("up_and_out", 100, schedule=SPAN)),
}


@pytest.mark.parametrize(("name", "model"), [*((name, "black") for name in TRADES), ("best-of", "sloped")])
def test_each_scenario_is_worth_its_price_on_the_moved_market(name, model):
    prices = [pn.price(TRADES[name], market(model, *each), pn.Method(paths=1 << 17)) for each in MOVES]
    expected = np.array([each.value - prices[-1].value for each in prices])
    found = instant(TRADES[name], model, inner_paths=1 << 16, check=False, stresses=scenarios(model))
    assert found.pnl[: len(MOVES)] == pytest.approx(expected, abs=0.01 * np.abs(expected).max())
    for stress, profit, price in zip(found.stresses, expected, prices, strict=True):
        assert abs(stress.loss.value + profit) <= 4 * np.linalg.norm(
            [stress.loss.stderr, price.stderr, prices[-1].stderr]
        )


@pytest.mark.parametrize("name", ["knock-out", "best-of"])
def test_var_and_shortfall_cover_those_of_repricing_each_scenario(name):
    rng, method = np.random.default_rng(1), pn.Method(paths=1 << 13)
    moves = rng.normal(0, [0.07, 0.06, 0.04, 0.04], (30, 4))
    own = [pn.Scenario({"A": a, "B": b}, vol_shifts={"A": x, "B": y}) for a, b, x, y in moves]
    found = pn.value_at_risk([TRADES[name]], market("black"), horizon=0, scenarios=own, confidence=0.8)
    values = np.array([pn.price(TRADES[name], market("black", *each), method).value for each in (*moves, ())])
    worst = np.sort(values[-1] - values[:-1])[::-1]
    error = found.check.errors[0]
    for estimate, measured, expected in ((found.var, error.var, worst[6]), (found.es, error.es, worst[:6].mean())):
        left = 0.0 if found.check.corrected else measured.value
        assert abs(estimate.value - left - expected) < 4 * measured.stderr + 1e-3 * expected


@pytest.mark.filterwarnings("ignore:.*the consistent smile misses")
def test_a_custom_payoff_follows_the_consistent_smile():
    def moved(change=0.0, shift=0.0):
        surface = pn.VolSurface(
            [0.5], np.array([[0.44, 0.37, 0.33, 0.31, 0.32]]) + shift, strikes=[42, 56, 70, 84, 105]
        )
        return pn.Market({"A": pn.Black(70 * (1 + change), surface)}, smile="consistent")

    own, moves = pn.CustomPayoff([A], lambda mean: np.maximum(66 - mean, 0)), [(-0.1, 0.05), (0.07, -0.04), (0.0, 0.0)]
    values = np.array([pn.price(pn.Put(A, 66), moved(*each)).value for each in moves])
    given = [pn.Scenario(change, vol_shifts=shift) for change, shift in moves] * 4
    found = pn.value_at_risk([own], moved(), horizon=0, scenarios=given, confidence=0.5, check=False, inner_paths=4_096)
    assert found.pnl[:3] == pytest.approx(values - values[-1], abs=0.01)


def test_moving_vols_take_a_few_reductions_however_many_scenarios(monkeypatch):
    calls, original = [], moving_trade.reduce_with_jacobian
    monkeypatch.setattr(moving_trade, "reduce_with_jacobian", lambda *a, **k: calls.append(1) or original(*a, **k))
    found = pn.value_at_risk([TRADES["best-of"]], market("black"), scenarios=2_048, vol_of_vol=0.9)
    assert 0 < len(calls) < found.check.scenarios / 4


def test_the_self_check_sees_wrong_vol_multipliers(monkeypatch):
    right = instant(TRADES["best-of"], "black")
    held = "pannier.risk.revaluation.ageing.vol_response.VolResponse.multipliers"
    monkeypatch.setattr(held, lambda _, moves: np.ones((2, moves.shape[1])))
    found = instant(TRADES["best-of"], "black")
    assert found.check.corrected
    assert found.pnl == pytest.approx(right.pnl, abs=0.01)


def test_the_self_check_sees_a_shift_bend_a_steep_term_structure():
    """A forward-starting option sees only the forward vol, which the multiplier of the whole variance misses."""

    def moved(shift):
        return pn.Market({"X": pn.Black(100, pn.ImpliedVols([0.5, 0.6], np.array([0.4, 0.375]) + shift))})

    trade = pn.CustomPayoff([pn.Average("X", [0.5]), pn.Average("X", [0.6])], lambda a, b: np.maximum(b - a, 0))
    shifts = np.linspace(-0.08, 0.1, 10)
    values = [black_call(100, 100, 0.6 * (0.375 + y) ** 2 - 0.5 * (0.4 + y) ** 2) for y in (*shifts, 0.0)]
    own = [pn.Scenario(vol_shifts=each) for each in shifts]
    found = pn.value_at_risk([trade], moved(0.0), horizon=0, scenarios=own, confidence=0.5)
    assert found.pnl == pytest.approx(np.subtract(values[:-1], values[-1]), abs=3e-3)


def no_touch(level, start=0.0, fixings=(1.0,)):
    barrier = pn.Barrier(
        "up_and_out" if level > 100 else "down_and_out", level, schedule=pn.Schedule(start, 1, "continuous")
    )
    return pn.DigitalCall(pn.Average("X", fixings), 1e-6, barrier=barrier)


def touch_probability(level, years, spot=100.0):
    """By reflection, for a driftless price with a vol of 30%."""
    distance, deviation, side = np.log(level / spot), 0.3 * years**0.5, np.sign(level - 100)
    direct, reflected = (norm.cdf(side * (-distance + sign * deviation**2 / 2) / deviation) for sign in (-1, 1))
    return np.where(side * distance > 0, direct + np.exp(-distance) * reflected, 1.0)


ONE = pn.Market({"X": pn.Black(100, 0.3)})


@pytest.mark.parametrize(("level", "fixings"), [(110, [1.0]), (92, [1.0]), (110, [0.01, 0.03, 1.0])])
def test_a_continuous_barrier_is_touched_before_the_horizon_as_often_as_it_should_be(level, fixings):
    found = pn.value_at_risk([no_touch(level, fixings=fixings)], ONE, scenarios=16_384, inner_paths=64, check=False)
    assert np.mean(found.pnl < found.pnl.min() + 1e-12) == pytest.approx(touch_probability(level, HORIZON), rel=0.04)
    assert found.pnl.mean() == pytest.approx(0, abs=0.004)  # the value is a martingale


def test_a_barrier_that_starts_inside_the_horizon_is_watched_from_then():
    found = pn.value_at_risk([no_touch(108, start=0.02)], ONE, scenarios=16_384, inner_paths=64, check=False)
    spots = 100 * np.exp(0.3 * 0.02**0.5 * norm.ppf((np.arange(9_999) + 0.5) / 9_999) - 0.3**2 * 0.01)
    expected = touch_probability(108, HORIZON - 0.02, spots).mean()
    assert np.mean(found.pnl < found.pnl.min() + 1e-12) == pytest.approx(expected, rel=0.04)


def test_touches_put_the_whole_value_at_risk():
    """The price ends beyond this barrier in 0.7% of the scenarios, and touches it in 1.4%."""
    found = pn.value_at_risk([no_touch(115.7)], ONE, scenarios=16_384)
    assert found.var.value == pytest.approx(1 - touch_probability(115.7, 1.0), rel=2e-3)


def test_a_knock_out_that_is_touched_loses_exactly_its_value():
    trade = pn.Call(pn.Average("X", np.arange(1, 43) / 252), 100, barrier=pn.Barrier("up_and_out", 112))
    found = pn.value_at_risk([trade], ONE, scenarios=1_024, check=False)
    assert found.var.value == pytest.approx(found.value, rel=1e-12)


def test_every_backend_follows_the_vols_and_draws_the_same_touches(backend_name):
    book = [
        TRADES["worst-of with a barrier"],
        dataclasses.replace(TRADES["continuous"], barrier=pn.Barrier("up_and_out", 80, schedule=SPAN)),
    ]
    options = {"scenarios": 128, "confidence": 0.9, "vol_of_vol": 0.9, "inner_paths": 64, "check": False}
    found, expected = (
        pn.value_at_risk(book, market("black"), pn.Method(backend=each), **options).pnl
        for each in (backend_name, "auto")
    )
    assert found == pytest.approx(expected, abs=1e-8)


def test_scenarios_of_your_own_say_that_they_leave_touches_out():
    returns = {"X": np.random.default_rng(0).normal(0, 0.06, 1_000)}
    ends = np.log(1.1 / (1 + returns["X"]))
    missed = np.mean((ends > 0) * np.exp(-2 * np.log(1.1) * ends / (0.3**2 * HORIZON)))
    with pytest.warns(pn.InputWarning, match=f"leave out touches in between, .* about {100 * missed:.2g}%"):
        pn.value_at_risk([no_touch(110)], ONE, scenarios=returns, check=False)
    assert pn.value_at_risk([no_touch(140)], ONE, scenarios=returns, check=False).warnings == ()


def test_stresses_of_a_barrier_that_shift_a_term_structure_match_its_repricing():
    trade, moves = TRADES["knock-out"], np.random.default_rng(2).normal(0, [0.06, 0.0, 0.06, 0.0], (10, 4))
    prices = [pn.price(trade, market("sloped", *each), pn.Method(paths=1 << 16)) for each in (*moves, ())]
    own = [pn.Scenario({"A": a}, vol_shifts={"A": x}) for a, _, x, _ in moves]
    found = instant(trade, "sloped", check=False, stresses=own)
    for stress, price in zip(found.stresses, prices, strict=False):
        noise = np.linalg.norm([stress.loss.stderr, price.stderr, prices[-1].stderr])
        assert abs(stress.loss.value + price.value - prices[-1].value) <= 4 * noise < 0.05
