"""A scenario is a repricing: profits and stresses against `price` on a market that the test builds itself."""

import dataclasses
import pkgutil

import numpy as np
import pytest

import pannier as pn

TIMES, MONEYNESS = [0.25, 0.5, 1.0], np.array([0.6, 0.8, 1.0, 1.2, 1.5])
SKEW = np.array([0.46, 0.38, 0.33, 0.31, 0.32]) + np.array([[0.03], [0.01], [0.0]])
FIXINGS = 0.5 + np.arange(8) / 100
ACCURATE = pn.Method(rtol=2e-6)
MOVES = [(0.05, 0.0), (-0.11, 0.04), (0.02, -0.03), (0.0, 0.0)]  # the return of X, and the shift of its vols


def vol(kind, shift):
    if kind == "flat":
        return 0.33 + shift
    if kind == "curve":
        return pn.ImpliedVols(TIMES, SKEW[:, 2] + shift)
    return pn.VolSurface(TIMES, SKEW + shift, **{kind: MONEYNESS * (70 if kind == "strikes" else 1)})


def market(model, kind, smile, move=0.0, shift=0.0):
    price, quoted, two_factors = 70 * (1 + move), vol(kind, shift), {"mean_reversion": 1.5, "long_vol": 0.15}
    asset = {
        "black": lambda: pn.Black(price, quoted),
        "shifted": lambda: pn.Black(price, quoted, shift=15),
        "stock": lambda: pn.GBM(price, quoted),
        "foreign": lambda: pn.Black(price, quoted, currency="EUR"),
        "schwartz": lambda: pn.Schwartz(price, quoted, 1.2, 4.3, implied=False),
        "curve": lambda: pn.ForwardCurve(
            price, quoted, [1], [price * 1.1], **two_factors, long_weight=0.5, implied=False
        ),
        "implied": lambda: pn.ForwardCurve(price, quoted, [1], [price * 1.1], mean_reversion=1.5, implied=True),
        "normal": lambda: pn.Bachelier(price, 20 + shift),
    }[model]()
    others = {"Y": pn.Black(60, 0.3), "EURUSD": pn.FX("EUR", 1.1, 0.1)}
    return pn.Market({"X": asset, **others}, 0.5, 0.03, currency="USD", smile=smile)


def average(**keys):
    return pn.Average("X", FIXINGS, **keys)


CASES = {
    "put by strike": ("black", "strikes", "by_strike", pn.Put(average(), 60)),
    "put by moneyness": ("black", "moneyness", "by_strike", pn.Put(average(), 60)),
    "spread": ("stock", "strikes", "by_strike", pn.Call(average() - pn.Average("Y", FIXINGS), 12)),
    "shifted": ("shifted", "strikes", "by_strike", pn.Call(average(), 80)),
    "digital": ("black", "strikes", "by_strike", pn.DigitalPut(average(), 64, quantity=20)),
    "geometric": ("black", "moneyness", "by_strike", pn.Put(average(mean="geometric"), 66)),
    "quanto swap": ("foreign", "flat", "auto", pn.Swap(average(fx="quanto"), 66)),
    "quanto": ("foreign", "strikes", "by_strike", pn.Call(average(fx="quanto"), 72)),
    "composite spread": ("foreign", "flat", "auto", pn.Call(average(fx="composite") - pn.Average("Y", FIXINGS), 17)),
    "term structure": ("black", "curve", "auto", pn.Call(pn.Average("X", np.arange(1, 13) / 12), 72)),
    "schwartz": ("schwartz", "flat", "auto", pn.Call(average(), 72)),
    "two factors": ("curve", "flat", "auto", pn.Call(average(), 75)),
    "implied": ("implied", "curve", "auto", pn.Call(average(), 75)),
    "normal": ("normal", "flat", "auto", pn.Call(average(), 75)),
    "consistent by strike": ("black", "strikes", "consistent", pn.Put(average(), 60)),
    "consistent by moneyness": ("black", "moneyness", "auto", pn.DigitalPut(average(), 64, quantity=20)),
}


def instant(trades, today, scenarios, **options):
    return pn.value_at_risk(trades, today, horizon=0, scenarios=scenarios * 3, confidence=0.5, **options)


@pytest.mark.parametrize("case", CASES)
def test_profits_and_stresses_equal_price_on_the_moved_market(case):
    *kind, trade = CASES[case]
    values = np.array([pn.price(trade, market(*kind, *each), ACCURATE).value for each in MOVES])
    scenarios = [pn.Scenario({"X": move}, vol_shifts={"X": shift}, absolute=False) for move, shift in MOVES]
    found, expected = instant([trade], market(*kind), scenarios, stresses=scenarios, check=False), values - values[-1]
    size = np.abs(expected).max()
    assert [-each.loss.value for each in found.stresses] == pytest.approx(expected, abs=3e-5 * size)
    assert found.pnl[: len(MOVES)] == pytest.approx(expected, abs=2e-3 * size)
    many = instant([trade], market(*kind), scenarios, stresses=scenarios * 2, check=False)  # which are formed together
    assert [-each.loss.value for each in many.stresses[len(MOVES) :]] == pytest.approx(expected, abs=3e-5 * size)


@pytest.mark.parametrize("revaluation", ["nested", "levy", "delta_gamma"])
def test_every_revaluation_follows_the_smile_and_the_vols(revaluation):
    *kind, trade = CASES["put by strike"]
    moves = [(0.01, 0.0), (-0.02, 0.01), (0.0, -0.01), (0.0, 0.0)]
    values = np.array([pn.price(trade, market(*kind, *each), ACCURATE).value for each in moves])
    scenarios = [pn.Scenario({"X": move}, vol_shifts={"X": shift}) for move, shift in moves]
    found = instant([trade], market(*kind), scenarios, check=False, revaluation=revaluation)
    assert found.pnl[: len(moves)] == pytest.approx(values - values[-1], rel=0.01, abs=1e-4)


@pytest.mark.parametrize("case", ["put by moneyness", "geometric"])
def test_the_self_check_sees_a_revaluation_that_holds_the_vols(monkeypatch, case):
    *kind, trade = CASES[case]
    moves = np.linspace(-0.1, 0.1, 10)
    values = np.array([pn.price(trade, market(*kind, each), ACCURATE).value for each in (*moves, 0.0)])
    held = "pannier.risk.revaluation.ageing.vol_response.VolResponse.multipliers"
    monkeypatch.setattr(held, lambda _, moves: np.ones((1, moves.shape[1])))
    monkeypatch.setattr("pannier.risk.revaluation.plain_smiles.Smiles", lambda *_: None)
    found = pn.value_at_risk([trade], market(*kind), horizon=0, scenarios={"X": moves}, confidence=0.5)
    assert found.check.corrected
    assert abs(found.check.errors[0].es.value) > 0.05 * found.es.value
    assert found.pnl == pytest.approx(values[:-1] - values[-1], abs=1e-4)


def test_a_payoff_of_your_own_moves_with_its_vols():
    today, scenarios = market("black", "flat", "auto"), [pn.Scenario({"X": x}, vol_shifts={"X": y}) for x, y in MOVES]
    own = pn.CustomPayoff([average()], lambda mean: np.maximum(mean - 72, 0))
    found, expected = (instant([each], today, scenarios, check=False) for each in (own, pn.Call(average(), 72)))
    assert found.pnl == pytest.approx(expected.pnl, abs=0.02)
    assert found.not_modelled == expected.not_modelled == ()


def test_a_vol_of_zero_can_be_shifted():
    trade, still = pn.Call(average(), 70), pn.Market({"X": pn.Black(70, 0.0)})
    found = instant([trade], still, [pn.Scenario(0.0, vol_shifts=each) for each in (0.2, 0.0, 0.05, 0.1)])
    assert found.pnl[0] == pytest.approx(pn.price(trade, pn.Market({"X": pn.Black(70, 0.2)})).value, rel=1e-4)


def test_a_quanto_reads_its_exchange_rates_surface_where_that_rate_has_moved():
    def moved(change):
        surface = pn.VolSurface([1], [[0.3, 0.2, 0.1]], strikes=[0.9, 1.1, 1.3])
        today = market("foreign", "flat", "by_strike")
        return dataclasses.replace(today, assets={**today.assets, "EURUSD": pn.FX("EUR", 1.1 * (1 + change), surface)})

    trade, scenarios = pn.Swap(average(fx="quanto"), 66), [pn.Scenario({"EURUSD": each}) for each in (0.1, -0.1, 0, 0)]
    expected = pn.price(trade, moved(0.1)).value - pn.price(trade, moved(0.0)).value
    found = instant([trade], moved(0.0), scenarios, stresses=scenarios[:1], check=False)
    assert (found.pnl[0], -found.stresses[0].loss.value) == pytest.approx((expected, expected), rel=1e-9)


@pytest.mark.parametrize(
    ("case", "function"),
    [
        ("shifted", "ageing.scenario_smile.ScenarioSmile.moneyness"),
        ("shifted", "ageing.scenario_smile.ScenarioSmile.levels"),
        ("consistent by strike", "ageing.states.MarketMoves.of"),
    ],
)
def test_the_self_check_reads_no_smile_with_the_revaluations_code(monkeypatch, case, function):
    *kind, trade = CASES[case]
    moves = np.linspace(-0.1, 0.1, 10)
    values = np.array([pn.price(trade, market(*kind, each), ACCURATE).value for each in (*moves, 0.0)])
    original = pkgutil.resolve_name(path := f"pannier.risk.revaluation.{function}")
    monkeypatch.setattr(path, lambda *given: original(*given) * (0.0 if "states" in path else 0.9))
    found = pn.value_at_risk([trade], market(*kind), horizon=0, scenarios={"X": moves}, confidence=0.5)
    assert found.check.corrected
    assert found.pnl == pytest.approx(values[:-1] - values[-1], abs=1e-4)


def test_a_calendar_arbitrage_is_reported_where_the_tail_or_a_stress_reads_it():
    surface = pn.VolSurface([0.45, 0.6], [[0.3, 0.3, 0.3, 0.5], [0.32, 0.3, 0.3, 0.3]], moneyness=[0.7, 1, 1.15, 1.3])
    today, falls = pn.Market({"X": pn.Black(70, surface)}), {"X": np.linspace(-0.2, 0.2, 500)}
    with pytest.raises(pn.InputError, match="calendar arbitrage"):
        pn.price(pn.Put(average(), 75), pn.Market({"X": pn.Black(56, surface)}))

    def run(quantity, fixings=FIXINGS, **options):
        trade = pn.Put(pn.Average("X", fixings), 75, quantity=quantity, id="put")
        return pn.value_at_risk([trade], today, scenarios=falls, check=False, **options)

    with pytest.warns(pn.InputWarning, match=r"in 11 of the 11 worst scenarios, 'put' reads it where .* at 0\.6"):
        run(-1)
    assert run(1).warnings == run(-1, [0.4]).warnings == ()  # a gain is no part of VaR, nor is a later expiry
    with pytest.warns(pn.InputWarning, match="in 1 of the 2 stresses"):
        run(1, stresses=[pn.Scenario(-0.2), pn.Scenario(0.2)])


def test_the_consistent_smile_of_a_mean_reverting_curve_slides_as_far_as_its_forwards_do():
    """After a return at the horizon the trade's forwards have moved by only a share of it."""
    surface = pn.VolSurface([1.0], [SKEW[2]], strikes=70 * MONEYNESS)
    today = pn.Market(
        {"X": pn.ForwardCurve(70, surface, [1], [70], mean_reversion=1.5, implied=True)}, smile="by_strike"
    )
    options = {"scenarios": {"X": [-0.2, 0.0, 0.2] * 4}, "confidence": 0.5, "check": False}
    by_strike, consistent = (
        pn.value_at_risk([pn.Put(pn.Average("X", [1.0]), 70)], dataclasses.replace(today, smile=each), **options).pnl
        for each in ("by_strike", "consistent")
    )
    assert consistent == pytest.approx(by_strike, abs=0.02)
