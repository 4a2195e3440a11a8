"""The reduction against the models' definitions, integrated numerically."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.integrate import quad

import pannier as pn
from pannier.problem.chain import Chain, steps_of_rows
from pannier.problem.reduction import reduce, reduce_with_origin

NAMES = ["F", "S", "G", "X"]
RHO = np.array([[1, 0.5, 0.2, -0.3], [0.5, 1, 0.1, 0.25], [0.2, 0.1, 1, 0.4], [-0.3, 0.25, 0.4, 1]])
TIMES = np.array([0.2, 0.7, 1.3])


def market(prices=(70, 30, 100, 1.1), bump=(0, 0, 0, 0), pillar=0.0, rho=RHO, rate=0.03, aged=0.0):
    first, second = 0.3 + bump[1] + pillar, 0.35 + bump[1]
    later = math.sqrt((second**2 - first**2 * aged) / (1 - aged))  # ageing keeps the forward vols on their dates
    assets = {
        "F": pn.Black(prices[0], 0.4 + bump[0], mean_reversion=0.8, maturity=1.5 - aged, currency="EUR"),
        "S": pn.Schwartz(
            prices[1], {"times": [0.5 - aged, 1 - aged], "vols": [first, later]}, 1.5, 3.6, currency="EUR"
        ),
        "G": pn.GBM(prices[2], 0.25 + bump[2], 0.01),
        "X": pn.FX("EUR", prices[3], 0.1 + bump[3], 0.02),
    }
    return pn.Market(assets, rho, rate, currency="USD")


def trade(aged=0.0):
    times = TIMES - aged
    legs = pn.Average("F", times, fx="composite") - pn.Average("S", times + 0.1, fx="quanto")
    return pn.Call(legs + pn.Average("G", times, mean="geometric") + pn.Average("G", times[:2]), 10, expiry=2 - aged)


def exposure(name, time, s):
    """d ln(price at `time`) per dW(s)."""
    schwartz_vol = 0.3 if s < 0.5 else math.sqrt((0.35**2 - 0.3**2 / 2) * 2)
    forms = {
        "F": 0.4 * math.exp(-0.8 * (1.5 - s)),
        "S": schwartz_vol * math.exp(-1.5 * (time - s)),
        "G": 0.25,
        "X": 0.1,
    }
    return forms[name]


def covariance(a, t, b, u):
    integral = quad(lambda s: exposure(a, t, s) * exposure(b, u, s), 0, min(t, u), points=[min(0.5, t, u)])[0]
    return RHO[NAMES.index(a), NAMES.index(b)] * integral


def test_covariance_matches_the_models():
    terms = [[("F", t, 1), ("X", t, 1)] for t in TIMES] + [[("S", t + 0.1, 1)] for t in TIMES]
    terms += [[("G", t, 1 / 3) for t in TIMES]] + [[("G", t, 1)] for t in TIMES[:2]]
    expected = [[sum(p * q * covariance(a, t, b, u) for a, t, p in x for b, u, q in y) for x in terms] for y in terms]
    found = reduce(trade(), market()).covariance
    np.testing.assert_allclose(found.times(np.eye(9)), expected, atol=1e-13)
    np.testing.assert_allclose(found.variances, np.diag(expected), atol=1e-13)
    plain = np.array([3, 4, 5, 7, 8])
    selected = found.select(np.isin(np.arange(9), plain))
    np.testing.assert_allclose(selected.dense, np.array(expected)[plain][:, plain], atol=1e-13)


def test_forwards_match_the_models():
    forwards = reduce(trade(), market()).forwards
    np.testing.assert_allclose(forwards[:3], 70 * 1.1 * np.exp(0.01 * TIMES) / 3, rtol=1e-13)
    np.testing.assert_allclose(forwards[7:], 100 * np.exp(0.02 * TIMES[:2]) / 2, rtol=1e-13)
    time = 1.4
    ito = quad(lambda s: exposure("S", time, s) ** 2 * math.exp(1.5 * (time - s)), 0, time, points=[0.5])[0]
    mean = 3.6 + (math.log(30) - 3.6) * math.exp(-1.5 * time) - ito / 2 - covariance("S", time, "X", time)
    assert forwards[5] == pytest.approx(-math.exp(mean + covariance("S", time, "S", time) / 2) / 3, rel=1e-12)


def test_legs_that_name_one_fixing_are_netted():
    legs = pn.Average("G", [1.0]) - pn.Average("G", [0.5, 1.0]) + 0.5 * pn.Average("G", [0.5])
    assert reduce(pn.Call(legs, 0), market()).forwards == pytest.approx([50 * math.exp(0.02)])


def test_recorded_fixings_move_into_the_fixed_part():
    seasoned = pn.Market({"A": pn.Black(50, 0.2)}, date="2026-03-16", fixings={"A": {"2026-03-13": -37.0}})
    call = pn.Call(pn.Average("A", ["2026-03-13", "2026-03-16", "2026-03-20"]), 1)
    assert reduce(call, seasoned).fixed == pytest.approx([-37 / 3])
    assert reduce(call, seasoned).random_part().fixed == pytest.approx([13 / 3])
    recorded_today = dataclasses.replace(seasoned, fixings={"A": {"2026-03-13": -37.0, "2026-03-16": 40.0}})
    assert reduce(call, recorded_today).fixed == pytest.approx([1.0])


def second_moment(aged=0.0, **inputs):
    problem = reduce(trade(aged), market(aged=aged, **inputs))
    return problem.discount * problem.forwards @ np.exp(problem.covariance.dense) @ problem.forwards


def test_chain_rule_matches_central_differences():
    problem, origin = reduce_with_origin(trade(), market())
    pairs = problem.discount * np.outer(problem.forwards, problem.forwards) * np.exp(problem.covariance.dense)
    value, by_log_forward, chain = pairs.sum(), 2 * pairs.sum(axis=1), Chain(problem, origin)
    noise = chain.noise_greeks(value, by_log_forward, steps_of_rows(problem.covariance, [(slice(None), pairs)]))
    gamma = chain.gamma(by_log_forward, chain.elasticities().T @ (2 * pairs) @ chain.elasticities())

    def slope(function, step=1e-5):
        return pytest.approx((function(step) - function(-step)) / (2 * step), rel=1e-6, abs=1e-5)

    unit, prices = np.eye(4), origin.prices
    for i in range(4):
        assert chain.delta(by_log_forward)[i] == slope(lambda h, i=i: second_moment(prices=prices + h * unit[i]))
        assert noise.vega[i] == slope(lambda h, i=i: second_moment(bump=h * unit[i]))
        for j in range(i + 1):
            di, dj = 1e-3 * prices[i] * unit[i], 1e-3 * prices[j] * unit[j]
            corners = sum(a * b * second_moment(prices=prices + a * di + b * dj) for a in (1, -1) for b in (1, -1))
            assert gamma[i, j] == pytest.approx(corners / (4 * di[i] * dj[j]), rel=1e-5)
            both = (np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])) * (i != j)
            assert noise.cega[i, j] == slope(lambda h, both=both: second_moment(rho=RHO + h * both))
    assert noise.pillar_vegas[1][0] == slope(lambda h: second_moment(pillar=h))
    assert chain.rho(value, by_log_forward) == slope(lambda h: second_moment(rate=0.03 + h))
    assert noise.theta == slope(lambda h: second_moment(aged=h))
