"""Plain trades on vol surfaces, whose smiles the kernel reads, against Black's formula and the general preparation."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import pannier as pn
from pannier.risk.revaluation import book
from tests.risk.books import DAYS, HORIZON, MONTHS, black_call, figures, profits_of

TIMES, MONEYNESS = [0.02, 0.25, 0.5, 0.8], np.array([0.6, 0.8, 1.0, 1.2, 1.5])
SKEW = np.array([0.46, 0.38, 0.33, 0.31, 0.32]) + np.array([[0.04], [0.03], [0.01], [0.0]])
ASSETS = {
    "strikes": pn.Black(70, pn.VolSurface(TIMES, SKEW, strikes=70 * MONEYNESS)),
    "moneyness": pn.Black(60, pn.VolSurface(TIMES, SKEW[:, ::-1], moneyness=MONEYNESS)),
    "stock": pn.GBM(50, pn.VolSurface(TIMES, SKEW, strikes=50 * MONEYNESS)),
    "curve": pn.Black(40, pn.ImpliedVols(TIMES, SKEW[:, 2])),
    "flat": pn.Black(30, 0.4),
}
MARKET = pn.Market(ASSETS, 0.5, 0.04, smile="by_strike")
TRADES = [
    pn.Put(pn.Average("strikes", MONTHS), [60, 75], quantity=3),
    pn.Call(pn.Average("moneyness", DAYS), 62, quantity=-4),  # one fixing is at the horizon
    pn.Call(pn.Average("strikes", DAYS[:5]), 70),
    pn.DigitalCall(pn.Average("stock", MONTHS[3:6]), 52, quantity=20),
    pn.Call(pn.Average("strikes", MONTHS[:4]) - pn.Average("moneyness", MONTHS[2:5]), 8),
    pn.Put(pn.Average("strikes", [0.9]) - pn.Average("strikes", [0.3], 0.5), 33),
    pn.Call([pn.Average(name, MONTHS[::3]) for name in ASSETS], 260),
    pn.Swap(pn.Average("stock", MONTHS), 49),
]


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_european_is_blacks_at_the_vol_of_its_strike(backend):
    surface = pn.VolSurface([1.0], SKEW[-1:], moneyness=MONEYNESS)
    market, moves = pn.Market({"X": pn.Black(70, surface)}), np.array([-0.6, -0.1, 0.0, 0.07, 0.3, 1.2])
    scenarios = [pn.Scenario({"X": move}, vol_shifts=move / 10) for move in moves]
    trade, options = pn.Call(pn.Average("X", [0.5]), 75), {"method": pn.Method(backend=backend), "check": False}
    smile, forwards = PchipInterpolator(MONEYNESS, SKEW[-1]), 70 * (1 + moves)
    later = black_call(forwards, 75, (smile(np.clip(75 / forwards, 0.6, 1.5)) + moves / 10) ** 2 * (0.5 - HORIZON))
    expected = later - black_call(70, 75, smile(75 / 70) ** 2 * 0.5)
    assert profits_of([trade], market, scenarios, horizon=HORIZON, **options) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"scenarios": 1_024},
        {"scenarios": 1_024, "vol_of_vol": 0.8},
        {"scenarios": [pn.Scenario(move, vol_shifts=move / -3) for move in np.linspace(-0.2, 0.2, 500).tolist()]},
    ],
    ids=["held", "multiplied", "shifted"],
)
def test_stacks_agree_with_trades_prepared_alone(monkeypatch, options):
    with monkeypatch.context() as patch:
        patch.setattr(book, "prepare_general", None)
        stacked = pn.value_at_risk(TRADES, MARKET, horizon=HORIZON, check=False, **options)
    monkeypatch.setattr(book, "prepare_plain", lambda _, holdings, backend: [None] * len(holdings))
    alone = pn.value_at_risk(TRADES, MARKET, horizon=HORIZON, check=False, **options)
    # A stock's forwards age, so the two start from slightly different readings of its smile.
    assert stacked.pnl == pytest.approx(alone.pnl, abs=1e-5 * alone.pnl.std())
    assert figures(stacked) == pytest.approx(figures(alone), rel=1e-5)
    assert {each.risk: each.size for each in stacked.not_modelled} == pytest.approx(
        {each.risk: each.size for each in alone.not_modelled}, rel=1e-6
    )


def test_a_spread_under_auto_still_warns():
    with pytest.warns(pn.InputWarning, match="an option on several assets"):
        pn.value_at_risk(TRADES[4:5], pn.Market(ASSETS, 0.5), scenarios=1_024, check=False)


def test_a_calendar_arbitrage_at_the_strike_is_refused():
    surface = pn.VolSurface([0.5, 0.6], [[0.6, 0.3], [0.3, 0.3]], strikes=[50, 70])
    with pytest.raises(pn.InputError, match="calendar arbitrage"):
        pn.value_at_risk([pn.Put(pn.Average("X", MONTHS), 50)], pn.Market({"X": pn.Black(70, surface)}))
