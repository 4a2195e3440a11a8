"""Solutions against Black's, Bachelier's and Margrabe's formulas, inverted here."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import pannier as pn

RATE, DISCOUNT = 0.04, math.exp(-0.04)
ASSETS = {"WTI": pn.Black(70.0, 0.35), "Brent": pn.Black(74.0, 0.3)}
MARKET = pn.Market(ASSETS, 0.8, RATE, date="2026-01-01")
WTI, BRENT = pn.Average("WTI", [1.0]), pn.Average("Brent", [1.0])
MONTH_ENDS, YEARS = ["2026-07-31", "2026-08-31", "2026-09-30"], np.array([211, 242, 272]) / 365


def black(strike, vol=0.35, side=1, forward=70.0, years=1.0):
    deviation = vol * math.sqrt(years)
    d = math.log(forward / strike) / deviation + deviation / 2
    return math.exp(-RATE * years) * side * (forward * norm.cdf(side * d) - strike * norm.cdf(side * (d - deviation)))


def margrabe(correlation, vol=0.35):
    return black(70, math.sqrt(vol**2 + 0.09 - 0.6 * vol * correlation), forward=74)


def assert_covers(found, expected, width=1e-8):
    assert found.low - 1e-12 <= expected <= found.high + 1e-12
    assert found.high - found.low < width


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-14)


@pytest.mark.parametrize("strike", [20.0, 70.0, 85.0, 400.0])
@pytest.mark.parametrize(("kind", "side"), [(pn.Call, 1), (pn.Put, -1)])
def test_an_options_strike_and_vol(kind, side, strike):
    found = pn.solve(kind(WTI, 1, quantity=-100), MARKET, "strike", -100 * black(strike, side=side))
    assert_covers(found, strike)
    found = pn.solve(kind(WTI, strike), MARKET, "vol", black(strike, 0.62, side))
    assert_covers(found, 0.62)
    assert (found.name, found.others, found.converged) == ("vol of WTI", (), True)
    assert found.pricings <= 20


def test_a_strips_par_strike_weights_its_periods_by_discount_factor():
    market = pn.Market({"S": pn.GBM(100, 0.2)}, rate=RATE, date="2026-01-01")
    strip = pn.Swap(pn.Average("S", MONTH_ENDS), "ATM", settlement="monthly")
    par = 300 / np.exp(-RATE * YEARS).sum()
    assert_covers(pn.solve(strip, market, "strike"), par)
    assert pn.price(strip, market).strike == pytest.approx(par, rel=1e-14)


def test_a_zero_cost_collar_of_monthly_options():
    def strip(strike, side):
        return sum(black(strike, side=side, years=years) for years in YEARS)

    call = root(lambda strike: strip(strike, 1) - strip(60, -1), 70, 200)
    collar = pn.Collar(pn.Average("WTI", MONTH_ENDS), [60, 0], settlement="monthly", quantity=1e4)
    assert_covers(pn.solve(collar, MARKET, "call_strike"), call)
    assert_covers(pn.solve(collar.with_strikes(["ATM", call]), MARKET, "put_strike"), 60)


def test_one_strike_of_a_structure():
    three_way = pn.Collar(WTI, [60, 85]) - pn.Put(WTI, 45, id="sub")
    call = root(lambda strike: black(60, side=-1) - black(45, side=-1) - black(strike), 70, 200)
    assert_covers(pn.solve(three_way, MARKET, "call_strike"), call)
    target = black(60, side=-1) - black(85) - black(50, side=-1)
    for part in ("sub", 1):
        assert_covers(pn.solve(three_way, MARKET, "strike", target, part=part), 50)
    assert_covers(pn.solve(pn.Call(WTI, 50) - pn.Put(WTI, 50) + pn.Position("WTI", 5), MARKET, "strike"), 70)


def test_quantlibs_implied_vol():
    ql = pytest.importorskip("QuantLib")
    expected = ql.blackFormulaImpliedStdDev(ql.Option.Put, 64.0, 70.0, 3.25, DISCOUNT, 0.0, 0.3, 1e-14, 100)
    assert_covers(pn.solve(pn.Put(WTI, 64), MARKET, "vol", 3.25), expected)


@pytest.mark.parametrize("correlation", [-1.0, -0.4, 0.97, 1.0])
def test_an_exchange_options_correlation_even_at_its_limits(correlation):
    market = pn.Market(ASSETS | {"Dubai": pn.Black(68.0, 0.3)}, 0.9, RATE)  # Dubai must not narrow the range
    assert_covers(pn.solve(pn.Call(BRENT - WTI, 0), market, "correlation", margrabe(correlation)), correlation, 1e-3)


def test_a_calendar_spreads_correlation_and_one_contracts_vol():
    contracts = {"A": pn.Contract(1.0, 70.0, 0.35), "B": pn.Contract(1.1, 74.0, 0.3), "C": pn.Contract(1.2, 75.0, 0.3)}
    market = pn.Market({"WTI": pn.Futures(contracts)}, rate=RATE)
    spread = pn.Call(pn.Average("WTI:B", [1.0]) - pn.Average("WTI:A", [1.0]), 0)
    assert_covers(pn.solve(spread, market, "correlation", margrabe(0.93)), 0.93, 1e-4)
    market = pn.Market({"WTI": pn.Futures(contracts, correlation_decay=1.0)}, rate=RATE)
    target = margrabe(math.exp(-0.1), 0.7)
    assert_covers(pn.solve(spread, market, "vol", target, asset="wti:a"), 0.7, 1e-4)


def test_other_correlations_limit_the_range():
    market = pn.Market(ASSETS | {"Dubai": pn.Black(68.0, 0.3)}, 0.9)
    with pytest.raises(pn.InputError, match=r"goes from 0\.62 to 1;"):  # 0.9² ± (1 − 0.9²)
        pn.solve(pn.Call(WTI + BRENT + pn.Average("Dubai", [1.0]), 212), market, "correlation", pair=("WTI", "Brent"))


def test_shifted_and_normal_prices():
    shifted = pn.Market({"WTI": pn.Black(-5.0, 0.3, shift=40)}, rate=RATE)
    assert_covers(pn.solve(pn.Put(WTI, 0), shifted, "strike", black(28, 0.3, -1, 35)), -12)
    assert_covers(pn.solve(pn.Put(WTI, -12), shifted, "vol", black(28, 0.5, -1, 35)), 0.5)
    normal = pn.Market({"WTI": pn.Bachelier(-5.0, 1.0)}, rate=RATE)
    premium = DISCOUNT * 25 * (norm.pdf(0.2) - 0.2 * norm.cdf(-0.2))
    assert_covers(pn.solve(pn.Call(WTI, 0), normal, "vol", premium), 25, 1e-6)
    assert_covers(pn.solve(pn.Collar(WTI, [-6, 0]), normal, "call_strike"), -4, 1e-6)


@pytest.mark.parametrize("smile", ["by_strike", "consistent"])
def test_under_a_smile_each_strike_has_its_own_vol(smile):
    surface = pn.VolSurface([1.0], [[0.40, 0.35, 0.32]], strikes=[50, 70, 90])
    market = pn.Market({"WTI": pn.Black(70.0, surface)}, rate=RATE, smile=smile)
    found = pn.solve(pn.Collar(WTI, [50, "ATM"]), market, "call_strike", black(50, 0.4, -1) - black(90, 0.32))
    fits = pn.price(pn.Call(WTI, 90), market).smile_fit
    # The consistent smile misses each option's vol by up to its fit's error, and the call's slope is above 0.16.
    error = 0.0 if fits is None else fits["WTI"].error
    mispricing = black(50, 0.4 + error) - black(50, 0.4) + black(90, 0.32 + error) - black(90, 0.32)
    assert abs(found.value - 90) < 1e-9 + mispricing / 0.16 < 0.5
    assert_covers(pn.solve(pn.Call(WTI, 90), market, "vol", black(90, 0.32)), 0.32)


def test_a_ladders_quotes_give_a_vol_for_each_strike():
    ladder = pn.Call(WTI, [60, 80], quotes={"broker": [black(60, 0.4), black(80, 0.3)]})
    assert pn.solve(ladder, MARKET, "vol", "broker").value == pytest.approx([0.4, 0.3], rel=1e-10)


@pytest.mark.parametrize("chance", [0.2, 0.3026])  # the greatest is 0.30265, and the grid shows no change of sign
def test_a_digital_has_two_vols(chance):
    d = norm.ppf(chance)  # σ² / 2 + d σ + ln(K / F) = 0
    vols = [-d + side * math.sqrt(d * d - 2 * math.log(80 / 70)) for side in (-1, 1)]
    digital = pn.DigitalCall(WTI, 80)
    with pytest.warns(pn.InputWarning, match=f"more than one solution.* {vols[0]:.6g} and {vols[1]:.6g}.*between"):
        found = pn.solve(digital, MARKET, "vol", DISCOUNT * chance)
    assert_covers(found, vols[0])
    assert_covers(*found.others, vols[1])
    assert_covers(pn.solve(digital, MARKET, "vol", DISCOUNT * chance, between=(-d, 5)), vols[1])


def test_a_straddle_has_two_strikes_or_none():
    def straddle(strike):
        return black(strike) + black(strike, side=-1)

    median = 70 * math.exp(-(0.35**2) / 2)
    with pytest.warns(pn.InputWarning, match="more than one solution"):
        found = pn.solve(pn.Straddle(WTI, 90), MARKET, "strike", 20)
    assert_covers(found, root(lambda strike: straddle(strike) - 20, median, 200))
    assert_covers(*found.others, root(lambda strike: straddle(strike) - 20, 1, median))
    with pytest.raises(pn.InputError, match=f"no solution. The trade is worth from {str(straddle(median))[:7]}"):
        pn.solve(pn.Straddle(WTI, 90), MARKET, "strike", 15)


@pytest.mark.parametrize(
    ("trade", "arguments", "message"),
    [
        (pn.Call(WTI, 60), {"unknown": "vol", "target": 5}, f"no solution.* from {10 * DISCOUNT:.7g} to 67.0"),
        (pn.Call(WTI, 60), {"unknown": "strike", "target": -1}, f"no solution.* from 0 to {70 * DISCOUNT:.7g}"),
        (pn.Put(WTI, 60), {"unknown": "strike"}, "no single solution, as 0 is the limit"),
        (pn.Swap(WTI, 60), {"unknown": "vol"}, "no solution, as the trade is worth 9.607894 whatever the vol"),
        (pn.Swap(WTI, 70), {"unknown": "vol"}, "no single solution, as the trade is worth 0.* whatever"),
        (pn.DigitalCall(pn.Average("WTI", [0]), 60), {"unknown": "strike", "target": 0.5}, "jumps past 0.5 .* is 70"),
        (pn.Collar(WTI, [60, 80]), {"unknown": "strike"}, "solve for put_strike or call_strike"),
        (pn.Put(WTI, 60) - pn.Put(WTI, 50), {"unknown": "put_strike"}, "say whose with part"),
        (pn.Put(WTI, 60) - pn.Put(WTI, 50), {"unknown": "strike", "part": 2}, "not among the trade's parts"),
        (pn.Call(WTI, 60), {"unknown": "put_strike"}, "has no put strike"),
        (pn.Call(WTI, [60, 70]), {"unknown": "strike"}, "is a ladder"),
        (pn.Call(WTI, [60, 70]), {"unknown": "vol", "target": 5}, "one for each strike"),
        (pn.Call(WTI, 60), {"unknown": "vol", "target": "broker"}, "not a number or one of the trade's quotes"),
        (pn.Call(WTI, 60), {"unknown": "vol", "asset": "Brent"}, "does not depend on 'Brent'"),
        (pn.Call(WTI, 60), {"unknown": "strike", "asset": "WTI"}, "asset: says whose vol"),
        (pn.Call(WTI, 60), {"unknown": "correlation"}, "has no correlation"),
        (pn.Call(WTI, 60), {"unknown": "vol", "between": (20, 40)}, "outside the possible range"),
        (pn.Call(WTI, 60), {"unknown": "delta"}, "unknown: 'delta'"),
        (pn.Call(BRENT - WTI, 0), {"unknown": "vol"}, "asset: is missing"),
        (pn.Call(pn.Average("Oil", [1]), 0), {"unknown": "strike"}, "'Oil' is not in the market"),
        ([pn.Call(WTI, 60)], {"unknown": "vol"}, "one at a time"),
    ],
)
def test_what_cannot_be_solved_says_why(trade, arguments, message):
    with pytest.raises(pn.InputError, match=message):
        pn.solve(trade, MARKET, **arguments)


GEOMETRIC = pn.Average("WTI", [0.5, 1.0], mean="geometric")


def geometric_call(strike, vol):
    """The mean of the times is 0.75, and that of min(s, t) is 0.625."""
    return black(strike, vol * math.sqrt(0.625), forward=70 * math.exp(vol**2 * (0.625 - 0.75) / 2))


@pytest.mark.parametrize(
    ("trade", "unknown", "target", "expected"),
    [
        (pn.Call(GEOMETRIC, 70), "strike", geometric_call(80, 0.35), 80),
        (pn.Call(WTI, 80), "vol", black(80, 0.5), 0.5),
        (pn.Collar(WTI, [60, 80]), "call_strike", black(60, side=-1) - black(85), 85),
        (pn.Call(BRENT - WTI, 0), "correlation", margrabe(0.5), 0.5),
    ],
)
def test_intervals_cover_and_are_not_idly_wide_under_plain_monte_carlo(trade, unknown, target, expected):
    methods = (pn.Method(paths=4096, sequence="random", variance_reduction=[], seed=seed) for seed in range(60))
    found = [pn.solve(trade, MARKET, unknown, target, method) for method in methods]
    assert sum(each.low <= expected <= each.high for each in found) >= 53  # at 95%, fewer has a chance of 1%
    errors, stated = [each.value - expected for each in found], np.mean([each.stderr for each in found])
    assert 0.8 < stated / np.sqrt(np.mean(np.square(errors))) < 2


def test_a_solution_and_a_validation_carry_a_looser_default_tolerance():
    market, legs = pn.Market({"X": pn.Black(70, 0.35)}), pn.Average("X", [0.25, 0.3, 0.35])
    knock_out = pn.Call(legs, 70, barrier=pn.Barrier("up_and_out", 85))
    assert pn.solve(knock_out, market, "strike", 1.0).to_dict()["rtol"] == 2e-4
    assert "rtol" not in pn.solve(pn.Call(legs, 70), market, "strike", 1.0).to_dict()
    assert pn.validate(knock_out, market).to_dict()["rtol"] == 2e-4
    assert pn.validate(knock_out, market, greeks="delta").to_dict()["rtol"] == 1e-3
