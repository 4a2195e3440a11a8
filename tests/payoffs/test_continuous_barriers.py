import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import pannier as pn
from tests.optional import need
from tests.problem.smiles.surfaces import OIL

YEAR = pn.Schedule(0, 1, "continuous")
LAST = pn.Average("A", [1.0])
QUICK = pn.Method(paths=1 << 16)


def stock(spot=100.0, vol=0.3):
    return pn.Market({"A": pn.GBM(spot, vol, 0.02)}, rate=0.05)


def quantlib(kind, level, right, strike, spot=100.0, vol=0.3, rate=0.05, days=365):
    ql = need("QuantLib")
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2026)
    basis = ql.Actual365Fixed()
    income, rates = (ql.YieldTermStructureHandle(ql.FlatForward(today, each, basis)) for each in (0.02, rate))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, basis))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), income, rates, vols)
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, right), strike)
    kind = getattr(ql.Barrier, kind.title().replace("_And_", ""))
    option = ql.BarrierOption(kind, level, 0.0, payoff, ql.EuropeanExercise(today + days))
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return option.NPV()


@pytest.mark.parametrize("right", ["Call", "Put"])
@pytest.mark.parametrize("kind", ["up_and_out", "up_and_in", "down_and_out", "down_and_in"])
def test_against_quantlib(kind, right):
    level = 125 if kind.startswith("up") else 85
    found = pn.price(getattr(pn, right)(LAST, 100, barrier=pn.Barrier(kind, level, schedule=YEAR)), stock())
    assert abs(found.value - quantlib(kind, level, right, 100)) < 4 * found.stderr < 1e-3 * found.value


@pytest.mark.parametrize("level", [85, 99])
def test_greeks_against_quantlib(level):
    def value(**keys):
        return quantlib("down_and_out", level, "Call", 100, **keys)

    trade = pn.Call(LAST, 100, barrier=pn.Barrier("down_and_out", level, schedule=YEAR))
    found = pn.greeks(trade, stock(), QUICK)
    for own, exact in [
        (found.delta["A"], (value(spot=100.01) - value(spot=99.99)) / 0.02),
        (found.gamma["A"]["A"], (value(spot=100.01) - 2 * value() + value(spot=99.99)) / 1e-4),
        (found.vega["A"], (value(vol=0.3001) - value(vol=0.2999)) / 2e-4),
        (found.rho, (value(rate=0.0501) - value(rate=0.0499)) / 2e-4),
        (found.theta, (value(days=364) - value(days=366)) * 365 / 2),
    ]:
        assert abs(own.value - exact) < 4 * own.stderr < 0.1 * abs(exact)


def no_touch(level, schedule=YEAR, **keys):
    """Pays 1 if the price stays below the level."""
    barrier = pn.Barrier("up_and_out", level, schedule=schedule, **keys)
    return pn.DigitalPut(LAST, 2 * level, barrier=barrier)


def test_normal_and_shifted_prices_against_the_reflection_principle():
    found = pn.price(no_touch(7), pn.Market({"A": pn.Bachelier(-3, 12)}), QUICK)
    assert found.value == pytest.approx(2 * norm.cdf(10 / 12) - 1, abs=4 * found.stderr + 1e-6)
    found, log = pn.price(no_touch(7), pn.Market({"A": pn.Black(-3, 0.4, shift=23)}), QUICK), np.log(30 / 20)
    exact = norm.cdf(log / 0.4 + 0.2) - np.exp(-log) * norm.cdf(-log / 0.4 + 0.2)
    assert found.value == pytest.approx(exact, abs=4 * found.stderr + 1e-6)


def reverting_no_touch(distance, vol, speed, cells=400):
    """The backward equation of dy = −speed y dt + vol dW from 0, absorbed at `distance`, over one year."""
    step = distance / (cells // 5)
    y = distance - step * np.arange(1, cells)
    up, down = (vol**2 / 2 / step**2 - side * speed * y / 2 / step for side in (1, -1))
    generator = np.diag(-up - down) + np.diag(up[1:], -1) + np.diag(down[:-1], 1)
    return expm(generator).sum(axis=1)[cells // 5 - 1]


def test_a_mean_reverting_price_against_its_backward_equation():
    market = pn.Market({"A": pn.ForwardCurve(0, 10, [2.0], [0], normal=True, mean_reversion=2.0)})
    found = pn.price(no_touch(6), market, QUICK)
    assert abs(found.value - reverting_no_touch(6, 10, 2.0)) < 4 * found.stderr < 0.01 * found.value


def test_under_a_smile_it_is_the_limit_of_frequent_watching():
    """The gap to continuous watching falls as the root of the step (Broadie, Glasserman and Kou 1997)."""
    market, method = pn.Market({"A": pn.Black(100, OIL.surface())}), pn.Method(paths=1 << 15)
    counts = np.array([4, 16, 64])
    values = [pn.price(no_touch(125, np.arange(1, n + 1) / n), market, method).value for n in counts]
    limit = np.polyfit(counts**-0.5, values, 2)[-1]
    assert pn.price(no_touch(125), market, method).value == pytest.approx(limit, abs=0.004)


def test_watching_that_has_begun():
    begun = pn.Schedule(-0.5, 1, "continuous")
    with pytest.raises(pn.InputError, match=r"barrier\.touched: is missing, and continuous watching began"):
        pn.price(no_touch(125, begun), stock())
    fresh = pn.price(no_touch(125), stock(), QUICK).value
    assert pn.price(no_touch(125, begun, touched=False), stock(), QUICK).value == pytest.approx(fresh)
    assert pn.price(no_touch(100, begun, rebate=3), stock()).value == pytest.approx(3 * np.exp(-0.05))


def test_value_at_risk_watches_from_the_horizon():
    trade = pn.Call(LAST, 100, barrier=pn.Barrier("down_and_out", 85, schedule=YEAR))
    returns = np.linspace(-0.2, 0.2, 31)
    with pytest.warns(pn.InputWarning, match="leave out touches"):
        risk = pn.value_at_risk([trade], stock(), horizon=10 / 365, scenarios={"A": returns}, confidence=0.8)
    later = [quantlib("down_and_out", 85, "Call", 100, s, days=355) if s > 85 else 0 for s in 100 * (1 + returns)]
    assert np.array(risk.pnl) == pytest.approx(np.array(later) - quantlib("down_and_out", 85, "Call", 100), abs=0.1)


def test_what_cannot_be_watched_continuously_is_refused():
    market = pn.Market({"A": pn.Black(100, 0.3), "B": pn.Black(90, 0.3)}, 0.5)
    barrier = pn.Barrier("up_and_out", 120, schedule=YEAR)
    with pytest.raises(pn.InputError, match="needs a single asset"):
        pn.price(pn.Call(LAST - pn.Average("B", [1.0]), 5, barrier=barrier), market)
    with pytest.raises(pn.InputError, match="a continuous average or a leg"):
        pn.price(pn.Call(pn.Average("A", YEAR), 100, barrier=barrier), market)
    with pytest.raises(pn.InputError, match="does not cover a continuous barrier"):
        pn.greeks(pn.Call(LAST, 100, barrier=barrier), market, pn.Method(greeks="malliavin"))
    with pytest.raises(pn.InputError, match="watched continuously"):
        pn.Barrier("up_and_out", 120, schedule=YEAR, watch="running_average")
