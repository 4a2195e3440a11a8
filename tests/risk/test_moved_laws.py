"""The laws of a trade in many scenarios at once, against its reduction on each scenario's market."""

import numpy as np
import pytest

import pannier as pn
from pannier.cpu_fallback import compiled
from pannier.problem.smiles.fit import fit_marginals
from pannier.problem.smiles.marginal import Marginals
from pannier.risk.revaluation.ageing.holdings import holdings_of
from pannier.risk.revaluation.ageing.law_series import DriverStates
from pannier.risk.revaluation.ageing.moved_laws import moved_laws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.valuation import Valuation
from tests.problem.smiles.surfaces import EQUITY, GAS, GOLD, OIL, PRODUCT

TIMES, HORIZON = (0.1, 0.25, 0.5, 1.0), 0.04
DATES = [0.02, 0.07, 0.3, 0.45]  # the first is before the horizon
A, B = (pn.Average(name, DATES) for name in "AB")
CURVE = pn.ImpliedVols([0.2, 1.0], [0.36, 0.3])


def markets(forward):
    oil, product = OIL.surface(TIMES, forward), PRODUCT.surface(TIMES[1:], forward)
    reverting = {"times": [0.1, 1.0], "forwards": [70, 72], "vol": oil, "mean_reversion": 0.8, "long_vol": 0.15}
    contracts = {
        name: {"expiry": expiry, "forward": 70, "vol": PRODUCT.surface([expiry], forward)}
        for name, expiry in (("1", 0.2), ("2", 0.6))
    }
    foreign = {"A": pn.Black(70, oil, currency="EUR"), "X": pn.FX("EUR", 1.1, GOLD.surface(TIMES, forward and 1.1))}
    return {
        "spread": ({"A": pn.Black(70, oil), "B": pn.Black(74, product)}, pn.Call(B - A, 4)),
        "a curve": ({"A": pn.Black(70, oil), "B": pn.Black(74, CURVE)}, pn.Call(pn.Max(A, B), 75)),
        "beyond the quotes": ({"A": pn.GBM(70, oil)}, pn.Put(pn.Average("A", [0.9, 1.7]), 70)),
        "shifted": ({"A": pn.Black(70, oil, shift=10)}, pn.Put(A, 70)),
        "two factors": ({"A": pn.ForwardCurve(70, implied=False, **reverting)}, pn.Put(A, 70)),
        "implied": ({"A": pn.ForwardCurve(70, implied=True, **reverting)}, pn.Put(A, 70)),
        "schwartz": ({"A": pn.Schwartz(70, oil, 0.8, 4.3, implied=False)}, pn.Put(A, 70)),
        "strip": ({"A": pn.Futures(contracts=contracts, correlation_decay=0.1)}, pn.Put(A, 70)),
        "composite": (foreign, pn.Put(pn.Average("A", DATES, fx="composite"), 77)),
        "quanto": ({**foreign, "X": pn.FX("EUR", 1.1, 0.1)}, pn.Put(pn.Average("A", DATES, fx="quanto"), 77)),
    }


def moving(name, forward, kind):
    assets, trade = markets(forward)[name]
    market = pn.Market(assets, 0.6 if len(assets) > 1 else None, 0.03, currency="USD", smile="consistent")
    (holding,), _ = holdings_of([trade], market)
    return MovingTrade.of(holding, Valuation(market, pn.Method(), HORIZON, "conditioning", 64, kind))


@pytest.mark.parametrize(("forward", "kind"), [(None, "multipliers"), (70, "shifts"), (70, None)])
@pytest.mark.parametrize("name", markets(None))
def test_each_law_is_that_of_the_moved_market(name, forward, kind):
    trade = moving(name, forward, kind)
    moves = np.random.default_rng(0).normal(0, 0.03, (trade.input_count, 3))
    moves[len(trade.aged.risk_factors) :] *= 6 if kind == "multipliers" else 1
    laws = moved_laws(trade, moves)
    assert laws.is_valid.all()
    for at, own in enumerate(moves.T):
        found, expected = laws.trade(at).problem, trade.repriced(own).problem
        # A term's forward is c / b, which magnifies the fit's last step where b is near zero. So c and b are compared.
        weights = [each.forwards * each.covariance.variances**0.5 for each in (found, expected)]
        assert weights[0] == pytest.approx(weights[1], rel=1e-6)
        assert found.forwards.sum() == pytest.approx(expected.forwards.sum(), rel=1e-9)
        assert found.covariance.dense == pytest.approx(expected.covariance.dense, rel=1e-6, abs=1e-7)
        states = DriverStates.of(trade.aged, HORIZON)  # whose paths serve every law
        needed, (loadings,) = states.loadings(laws[[at]], np.arange(len(found.forwards)))
        shared = loadings @ states.covariance.dense[np.ix_(needed, needed)] @ loadings.T
        assert shared == pytest.approx(found.covariance.dense, abs=1e-12)
        assert found.forwards != pytest.approx(trade.aged.problem.forwards, rel=1e-4)


@pytest.mark.skipif(compiled.why_unavailable() is not None, reason="needs the compiled kernels")
def test_the_compiled_fit_is_that_of_numpy():
    smiles = [OIL, PRODUCT, GAS, GOLD, EQUITY]
    times, points = np.array([0.01, 0.1, 0.5, 2.0, 6.0])[:, None], np.linspace(-2.5, 2.5, 33)
    strikes = np.vstack([np.exp(each.vol * times**0.5 * points) for each in smiles])
    vols = np.vstack(
        [each.implied(own, times) * times**0.5 for each, own in zip(smiles, np.split(strikes, 5), strict=True)]
    )
    straight = np.maximum(vols[:, 16:17] * (1 - 0.08 * points), 1e-3)  # a straight skew needs negative weights
    strikes, vols = np.vstack([strikes, strikes]), np.vstack([vols, straight])
    given = strikes, vols, np.exp(-(points**2) / 2) + 0 * vols, vols[:, 16]
    fits = [Marginals.of(fit_marginals(*given, each), vols[:, 16]) for each in (None, compiled.fit_smiles)]
    expected, found = (each.options(strikes, each.roots(strikes))[0] / vols for each in fits)
    assert (fits[0].weights < 0).any()
    assert found == pytest.approx(expected, abs=1e-6)


def test_a_shift_to_vols_below_zero_is_not_valid():
    trade = moving("spread", None, "shifts")
    moves = np.zeros((trade.input_count, 3))
    moves[-1] = -0.02, -0.5, 0.02
    assert moved_laws(trade, moves).is_valid.tolist() == [True, False, True]
