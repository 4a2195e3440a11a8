"""The default VaR of barrier options, against `price` on moved and aged markets."""

import warnings

import numpy as np
import pytest
from scipy.stats import norm

import pannier as pn
from pannier.risk.revaluation.pricers import barrier_pricer, barrier_surface
from pannier.risk.revaluation.pricers.barrier_values import BarrierValues

DAY, PATHS = 1 / 250, pn.Method(paths=1 << 16)
SMILE = np.array([[0.41, 0.375, 0.35, 0.335, 0.328]])


def market(a=0.0, b=0.0, shift=0.0, *, elapsed=0.0, has_smile=False, fixings=None):
    vol = pn.VolSurface([1 - elapsed], SMILE + shift, strikes=[50, 60, 70, 80, 90]) if has_smile else 0.35 + shift
    assets = {"A": pn.Black(70 * (1 + a), vol), "B": pn.Black(74 * (1 + b), 0.32)}
    return pn.Market(assets, 0.9, fixings=fixings or {})


def trade(name, elapsed=0.0, quantity=1):
    a, b = (pn.Average(each, 0.25 + np.arange(8) / 100 - elapsed) for each in "AB")
    span = pn.Schedule(0, 0.32 - elapsed, "continuous")
    legs, strike, barrier = {
        "knock-out": (a, 70, pn.Barrier("up_and_out", 85)),
        "knock-in": (a, 70, pn.Barrier("up_and_in", 85, rebate=1)),
        "running average": (a, 70, pn.Barrier("up_and_out", 85, watch="running_average")),
        "spread": (b - a, 4, pn.Barrier("up_and_out", 10)),
        "best-of": (pn.Max(a, b), 74, pn.Barrier("up_and_out", 90)),
        "continuous": (a, 70, pn.Barrier("up_and_out", 85, schedule=span, touched=False)),
    }[name]
    return pn.Call(legs, strike, barrier=barrier, quantity=quantity)


@pytest.mark.parametrize(
    ("name", "vol_of_vol"),
    [
        *((name, 0.0) for name in ("knock-out", "knock-in", "running average", "spread", "best-of", "continuous")),
        *((name, 0.04) for name in ("knock-out", "knock-in", "spread", "continuous")),
    ],
)
def test_the_losses_are_those_of_pricing_the_aged_trade(name, vol_of_vol):
    moves = np.random.default_rng(1).normal(0, [0.022, 0.01, vol_of_vol], (200, 3))
    moves[:, 1] += 0.8 * moves[:, 0]
    given = [pn.Scenario({"A": a, "B": b}, vol_shifts={"A": x} if x else {}) for a, b, x in moves]
    found = pn.value_at_risk([trade(name)], market(), horizon=DAY, scenarios=given, confidence=0.95)
    today = pn.price(trade(name), market(), PATHS)
    assert found.value == pytest.approx(today.value, rel=2e-3)
    for at in found.pnl.argsort()[[0, 10, 100, 199]]:
        later = pn.price(trade(name, DAY), market(*moves[at]), PATHS)
        allowed = 4 * np.hypot(later.stderr, today.stderr) + 3e-3 * found.var.value
        assert found.pnl[at] == pytest.approx(later.value - today.value, abs=allowed)


def test_the_losses_follow_a_smile():
    returns = np.linspace(-0.07, 0.07, 60)
    given, start = [pn.Scenario({"A": each}) for each in returns], market(has_smile=True)
    found = pn.value_at_risk([trade("knock-out")], start, horizon=0, scenarios=given, confidence=0.9)
    values = np.array([pn.price(trade("knock-out"), market(x, has_smile=True)).value for x in (*returns[::19], 0)])
    assert found.pnl[::19] == pytest.approx(values[:-1] - values[-1], abs=3e-3 * found.var.value)


@pytest.mark.parametrize(
    ("kind", "watch"), [("up_and_out", "price"), ("up_and_in", "price"), ("up_and_out", "running_average")]
)
def test_a_fixing_within_the_horizon_accrues_and_may_touch(kind, watch):
    def on(date, price, **more):
        return pn.Market({"A": pn.Black(price, 0.35)}, date=date, **more)

    dates = ["2026-06-02", "2026-06-09", "2026-06-16", "2026-06-23"]
    own = pn.Call(pn.Average("A", dates), 69, barrier=pn.Barrier(kind, 73, watch=watch, rebate=0.2))
    returns, start = np.linspace(-0.06, 0.06, 100), on("2026-06-01", 70)
    found = pn.value_at_risk([own], start, horizon=dates[0], scenarios=list(map(pn.Scenario, returns)), confidence=0.9)
    today = pn.price(own, start).value
    for at in (0, 40, 80, 90, 99):  # the last two touch
        price = 70 * (1 + returns[at])
        later = pn.price(own, on(dates[0], price, fixings={"A": {dates[0]: price}})).value
        assert found.pnl[at] == pytest.approx(later - today, abs=3e-3 * np.abs(found.pnl).max())


@pytest.mark.parametrize("quantity", [1, -1])
def test_the_default_var_is_the_loss_at_the_quantile_of_the_price(quantity):
    """The value rises with the price, so VaR needs only one repricing. A warning would fail the test."""
    found = pn.value_at_risk([trade("knock-out", quantity=quantity)], market(), horizon=DAY)
    deviation, method = 0.35 * DAY**0.5, pn.Method(rtol=2e-5)
    change = np.expm1(quantity * norm.ppf(0.01) * deviation - deviation**2 / 2)
    later, today = (
        pn.price(trade("knock-out", DAY), market(change), method),
        pn.price(trade("knock-out"), market(), method),
    )
    assert found.var.value == pytest.approx(quantity * (today.value - later.value), abs=3 * found.var.stderr)
    assert found.var.stderr < 2e-3 * found.var.value
    assert found.check.within_tolerance


def test_the_self_check_corrects_a_poor_surface(monkeypatch):
    right = pn.value_at_risk([trade("knock-out")], market(), horizon=DAY, scenarios=2_048)
    monkeypatch.setattr(barrier_surface, "MOST_NODES", 3)
    monkeypatch.setattr(barrier_pricer, "_MOST_ERROR", 1.0)
    found = pn.value_at_risk([trade("knock-out")], market(), horizon=DAY, scenarios=2_048)
    assert found.check.corrected
    assert abs(found.check.errors[0].var.value) > 3e-3 * right.var.value
    assert found.var.value == pytest.approx(right.var.value, rel=1e-3)


def test_only_the_default_tolerance_is_loosened(monkeypatch):
    monkeypatch.setattr("pannier.risk.tail.self_check._ROUNDS", 1)
    run = {"trades": [trade("best-of")], "market": market(), "horizon": DAY, "scenarios": 4_096}
    loose, given = pn.value_at_risk(**run), pn.value_at_risk(**run, tolerance=1e-3)
    assert loose.check.within_tolerance
    assert 1e-3 < loose.to_dict()["check"]["tolerance"] <= 1e-2
    assert not given.check.within_tolerance
    assert "tolerance" not in given.to_dict()["check"]


@pytest.mark.parametrize("has_smile", [False, True])
def test_the_tail_with_moving_vols_is_that_of_repricing(has_smile):
    moves = np.random.default_rng(2).normal(0, [0.06, 0.04], (500, 2))
    given, start = [pn.Scenario({"A": a}, vol_shifts={"A": x}) for a, x in moves], market(has_smile=has_smile)
    found = pn.value_at_risk([trade("knock-out")], start, horizon=0, scenarios=given, confidence=0.98)
    worst = [market(a, 0, x, has_smile=has_smile) for a, x in moves[found.pnl.argsort()[:12]]]
    today, *later = (pn.price(trade("knock-out"), each, PATHS).value for each in (start, *worst))
    losses = np.sort(today - np.array(later))[::-1]
    assert -np.sort(found.pnl)[:12] == pytest.approx(losses, rel=3e-3)
    assert found.es.value == pytest.approx(losses[:10].mean(), rel=1e-3)


@pytest.mark.parametrize("name", ["knock-out", "knock-in", "continuous"])
def test_moving_vols_take_few_more_values_than_held_ones(name, monkeypatch):
    """A run also spends the time of about ten values on today's, so this bound doubles its time."""
    calls, value = [], BarrierValues._value
    monkeypatch.setattr(BarrierValues, "_value", lambda *arguments: calls.append(0) or value(*arguments))
    pn.value_at_risk([trade(name)], market(), scenarios=8_192)
    held = len(calls)
    assert pn.value_at_risk([trade(name)], market(), scenarios=8_192, vol_of_vol=0.9).check.within_tolerance
    assert len(calls) - held <= 2 * held + 10


@pytest.mark.parametrize("key", ["moneyness", "strikes"])
def test_a_continuous_barriers_bridges_follow_the_price_along_a_smile(key):
    def on(change=0.0):
        levels = np.array([50, 60, 70, 80, 90]) / (70 if key == "moneyness" else 1)
        return pn.Market({"A": pn.Black(70 * (1 + change), pn.VolSurface([1], SMILE, **{key: levels}))})

    barrier = pn.Barrier("up_and_out", 85, schedule=pn.Schedule(0, 0.2, "continuous"), touched=False)
    own, returns = pn.Call(pn.Average("A", [0.2]), 70, barrier=barrier), np.linspace(-0.1, 0.2, 20)
    given = list(map(pn.Scenario, returns))
    found = pn.value_at_risk([own], on(), horizon=0, scenarios=given, confidence=0.5, stresses=pn.Scenario(0.2))
    today, low, high = (pn.price(own, on(each)).value for each in (0.0, -0.1, 0.2))
    assert found.pnl[[0, -1]] == pytest.approx([low - today, high - today], abs=2e-3 * today)
    stress = found.stresses[0].loss  # on plain paths, so it has an error of its own
    assert abs(stress.value - (today - high)) < 4 * stress.stderr < 0.04 * today


def fixings(first, last):
    return pn.Average("A", np.arange(first, last + 1) * DAY)


@pytest.mark.parametrize("vol_of_vol", [None, 0.9])
@pytest.mark.parametrize(
    ("first", "last", "barrier"),
    [(1, 13, 80), (1, 15, 73), (5, 11, 78), (12, 15, 72)],
)
def test_a_bought_knock_out_loses_its_premium_and_no_more(first, last, barrier, vol_of_vol):
    """Far more than 1% of the scenarios leave it worthless. A warning would fail the test."""
    own = pn.Call(fixings(first, last), 68, barrier=pn.Barrier("up_and_out", barrier))
    found = pn.value_at_risk([own], market(), horizon=10 * DAY, scenarios=8_192, vol_of_vol=vol_of_vol)
    assert -found.pnl.min() <= found.value
    assert found.var.value == pytest.approx(pn.price(own, market(), PATHS).value, rel=1e-3)
    assert found.var.high - found.var.low < 4e-3 * found.value


def test_a_horizon_deep_in_the_averaging_has_the_losses_of_repricing():
    def on(date, price, **more):
        return pn.Market({"A": pn.Black(price, 0.35)}, date=date, **more)

    dates = ["2026-06-15", "2026-06-16", "2026-06-17"]
    own = pn.Put(pn.Average("A", dates), 72, quantity=-1, barrier=pn.Barrier("down_and_out", 62))
    returns, start = np.linspace(-0.11, 0.15, 400), on("2026-06-01", 70)
    found = pn.value_at_risk([own], start, horizon=dates[1], scenarios=list(map(pn.Scenario, returns)), confidence=0.95)
    for at in (0, 20, 50, 200, 213, 220, 399):  # near the barrier, and then near the strike
        price = 70 * (1 + returns[at])
        first = 70 * (1 + returns[at]) ** (14 / 15)  # a scenario's path is a straight line in the logarithm
        later = pn.price(own, on(dates[1], price, fixings={"A": {dates[0]: first, dates[1]: price}})).value
        assert found.pnl[at] == pytest.approx(later - pn.price(own, start).value, abs=1e-3 * found.var.value)


def test_a_knock_in_and_a_knock_out_hedge_the_plain_option():
    out = trade("knock-out")
    book = [out, pn.Call(out.legs, 70, barrier=pn.Barrier("up_and_in", 85)), pn.Call(out.legs, 70, quantity=-1)]
    found, alone = (pn.value_at_risk(each, market(), scenarios=8_192, vol_of_vol=0.9) for each in (book, book[1:2]))
    assert found.check.within_tolerance
    assert found.var.low <= 0 <= found.var.high
    assert found.var.value < 1e-3 * alone.var.value  # the tolerance, on the larger barrier


def test_the_self_check_does_not_rely_on_the_nodes_vols(monkeypatch):
    run = {"trades": [trade("knock-out")], "market": market(), "horizon": DAY, "scenarios": 1_024, "vol_of_vol": 0.9}
    right, at_nodes = pn.value_at_risk(**run), BarrierValues.at_nodes
    monkeypatch.setattr(BarrierValues, "at_nodes", lambda *given: at_nodes(*given[:-1], given[-1] * [[1], [0.9]]))
    found = pn.value_at_risk(**run)
    assert abs(found.check.errors[0].es.value) > 0.01 * right.es.value
    assert found.es.value == pytest.approx(right.es.value, rel=5e-3)


def knock_in_on_one_date(forwards, vols, level, watched, expiry, strike):
    """Black's value on the watched date, integrated over the prices above the barrier."""
    points, weights = np.polynomial.legendre.leggauss(64)
    first, rest = vols * watched**0.5, vols * (expiry - watched) ** 0.5
    least = np.clip(np.log(level / forwards) / first + first / 2, -8, 8)
    z = least + (8 - least) * (1 + points[:, None]) / 2
    prices = forwards * np.exp(first * z - first**2 / 2)
    d1 = np.log(prices / strike) / rest + rest / 2
    return weights @ (norm.pdf(z) * (prices * norm.cdf(d1) - strike * norm.cdf(d1 - rest))) * (8 - least) / 2


def test_a_grid_of_scenarios_sees_the_vols_in_the_one_column_that_is_near_the_barrier():
    def on(change=0.0, shift=0.0):
        return pn.Market({"A": pn.Black(70 * (1 + change), 0.34 + shift)})

    own = pn.Call(
        pn.Average("A", np.array([1, 60, 120]) / 365), 60, barrier=pn.Barrier("up_and_in", 80, schedule=[1 / 365])
    )
    moves = np.array([(a, x) for a in np.linspace(-0.3, 0.3, 21) for x in np.linspace(-0.17, 0.17, 7)])
    given = [pn.Scenario(a, vol_shifts=x) for a, x in moves]
    found = pn.value_at_risk([own], on(), horizon=0, scenarios=given, confidence=0.9, check=False)
    near = np.isclose(moves[:, 0], 0.12)
    expected = [pn.price(own, on(*each), PATHS).value for each in moves[near]]  # today it is worthless
    assert found.pnl[near] == pytest.approx(expected, abs=0.01 * found.pnl.std())


@pytest.mark.parametrize(("count", "seed"), [(250, 0), (250, 1), (500, 2), (1_000, 3), (2_000, 4), (2_000, 5)])
def test_the_few_scenarios_that_set_a_figure_are_repriced(count, seed):
    a, x = np.random.default_rng(seed).normal(0, [0.06, 0.06], (count, 2)).T
    own = pn.Call(pn.Average("A", [0.3]), 60, barrier=pn.Barrier("up_and_in", 74, schedule=[DAY]))
    given, start = (
        [pn.Scenario(r, vol_shifts=y) for r, y in zip(a, x, strict=True)],
        pn.Market({"A": pn.Black(70, 0.34)}),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scenarios: ")
        found = pn.value_at_risk([own, pn.Position("A", -1.2)], start, horizon=0, scenarios=given)
    values = knock_in_on_one_date(70 * (1 + np.append(a, 0)), 0.34 + np.append(x, 0), 74, DAY, 0.3, 60)
    expected, error = np.sort(values[-1] - values[:-1] + 1.2 * 70 * a)[::-1][count // 100], found.check.errors[0].var
    left = 0.0 if found.check.corrected else error.value
    assert found.var.value - left == pytest.approx(expected, rel=1e-4)
