"""Structures, arithmetic on trades, positions and books, in each entry function."""

import dataclasses
import pickle

import numpy as np
import pytest

import pannier as pn
from pannier.pricing import sums
from pannier.pricing.batch import price_batch
from tests.pricing.desk import MARKET, MONTH_ENDS, TODAY, black, black_delta

DAY = MONTH_ENDS[0]
LEG = pn.Average("W", [DAY])
CALL, PUT = pn.Call(LEG, 80), pn.Put(LEG, 60)
C, P = black(80, DAY), black(60, DAY, -1)
BOOK = [
    pn.Collar(LEG, [60, 80], quantity=100, id="collar", group="crude"),
    pn.Call(LEG, [60, 80]),
    pn.Position("W", -30, group="crude"),
    pn.Position("S", 2, group="stock"),
]
VALUES = {"crude": 100 * (P - C), "(none)": black(60, DAY) + C, "stock": 100}


@pytest.mark.parametrize(
    ("trade", "expected"),
    [
        (pn.Collar(LEG, [60, 80], quantity=-3), 3 * (C - P)),
        (pn.Straddle(LEG, 80), C + black(80, DAY, -1)),
        (PUT - CALL, P - C),
        (-(np.float64(2) * CALL + PUT / 4) * 3 + pn.Position("S"), 50 - 6 * C - 0.75 * P),
        (sum([CALL, PUT, CALL]), 2 * C + P),
        (pn.Structure([pn.Structure([CALL], quantity=2), PUT], quantity=5), 10 * C + 5 * P),
        (pn.Structure([CALL], expiry=MONTH_ENDS[2]) + PUT, black(80, DAY, paid=MONTH_ENDS[2]) + P),
        (
            pn.Collar(pn.Average("W", MONTH_ENDS), [60, "110% ATM"], settlement="monthly"),
            sum(black(60, day, -1) - black(77, day) for day in MONTH_ENDS),
        ),
        (2 * (pn.Call(LEG, "ATM+10") - pn.Position("W")), 2 * C),
    ],
)
def test_a_structure_is_the_sum_of_its_parts(trade, expected):
    trade = pickle.loads(pickle.dumps(trade))
    validation = pn.validate(trade, MARKET, approximations="levy", own=lambda part, m: pn.price(part, m).value)
    results = pn.price(trade, MARKET), pn.greeks(trade, MARKET), pn.approximate(trade, MARKET, "levy"), validation
    assert [each.value for each in results] == pytest.approx([expected] * 4, rel=1e-8)
    assert [each.grade for each in validation.approximations.values()] == ["++", "++"]
    assert pn.value_at_risk(trade, MARKET, scenarios=2048, check=False).value == pytest.approx(expected, rel=1e-8)


def test_a_long_sum_does_not_nest_and_scaling_carries_quotes():
    assert len(sum([CALL] * 300).parts) == 300
    assert (-2 * pn.Call(LEG, 80, quotes={"broker": 3})).quotes == {"broker": -6}
    with pytest.raises(TypeError):
        CALL + 1


def test_doubtful_and_bad_structures():
    with pytest.warns(pn.InputWarning, match="a put at 80 and a call below it"):
        pn.price(pn.Collar(LEG, [80, 60]), MARKET)
    with pytest.raises(pn.InputError, match="is not two strikes"):
        pn.Collar(LEG, 70)
    with pytest.raises(pn.InputError, match=r"parts\[1\].strike: is a ladder"):
        CALL + BOOK[1]
    bad = CALL + pn.Call(pn.Average("Z", [1.0]), 1)
    for function in (pn.price, pn.greeks, pn.approximate, pn.validate, pn.value_at_risk):
        with pytest.raises(pn.InputError, match=r"trade-2.*parts\[1\]: legs\[0\].asset: 'Z'"):
            function([CALL, bad], MARKET)


def sampled(seed, **settings):
    return pn.Method(seed=seed, sequence="random", variance_reduction=[], **settings)


def test_the_interval_of_a_sum_covers_although_its_parts_share_their_points():
    # Added in quadrature, the errors of nine equal parts would give a third of the width, and cover half the time.
    results = [pn.price(sum([CALL] * 9), MARKET, sampled(seed, paths=1024)) for seed in range(60)]
    assert sum(each.low <= 9 * C <= each.high for each in results) >= 52


@pytest.mark.parametrize("keys", [{}, {"rtol": 0, "atol": 2e-6}], ids=str)
def test_a_book_of_collars_is_tightened_in_a_few_batches(keys, monkeypatch):
    market, method = pn.Market({"A": pn.Black(70, 0.4), "B": pn.Black(60, 0.35)}, 0.8), pn.Method(**keys)
    crack = pn.Average("A", [0.8, 0.85, 0.9]) - pn.Average("B", [0.8, 0.85, 0.9])
    collars = [pn.Collar(crack, [put, 13]) for put in np.linspace(6, 9, 40)]
    alone, batches = [pn.price(each, market, method) for each in collars], []
    monkeypatch.setattr(sums, "price_batch", lambda trades, *rest: batches.append(trades) or price_batch(trades, *rest))
    for found, expected in zip(pn.price(collars, market, method), alone, strict=True):
        assert (found.low, found.high, found.converged) == (expected.low, expected.high, True)
        assert (found.high - found.low) / 2 <= (method.atol or 1e-5 * max(abs(found.value), 1.5))
    assert sum(map(len, batches)) > 3 * len(batches) > 0


def test_a_spread_of_nearly_worthless_options_is_tightened_too():
    market = pn.Market({"A": pn.Black(70, 0.4), "B": pn.Black(60, 0.35)}, 0.8)
    crack = pn.Average("A", np.linspace(0.8, 0.9, 8)) - pn.Average("B", np.linspace(0.8, 0.9, 8))
    low, high = (pn.Call(crack, strike, far_strike=True) for strike in (400, 404))
    spread, gross = pn.price(low - high, market), pn.price(low + high, market).value
    assert spread.converged
    assert (spread.high - spread.low) / 2 <= 1e-5 * max(spread.value, gross / 10)


def test_the_tolerance_applies_to_the_net_value():
    spread = pn.price(pn.Call(LEG, 70) - CALL, MARKET, sampled(1, rtol=0.05))
    assert spread.converged
    assert spread.high - spread.value <= 0.05 * spread.value
    assert spread.low < black(70, DAY) - C < spread.high
    costless = C / P * PUT - CALL
    free = pn.price(costless, MARKET, sampled(1, rtol=0.1))
    assert free.converged
    assert free.high - free.value <= 0.1 * 0.1 * 2 * C * 1.05
    absolute = pn.price(costless, MARKET, sampled(1, rtol=0.1, atol=0.05))
    assert absolute.converged
    assert absolute.high - absolute.value <= 0.05
    with pytest.warns(pn.ConvergenceWarning, match="the sum of its parts") as caught:
        assert not pn.price(costless, MARKET, sampled(1, rtol=1e-3, max_paths=1024)).converged
    assert len(caught) == 1


@pytest.mark.parametrize("function", [pn.price, pn.greeks, pn.validate, lambda *each: pn.approximate(*each, "levy")])
def test_a_list_is_a_book(function):
    book = function(BOOK, MARKET)
    assert [np.sum(each.value) for each in book.results] == pytest.approx([VALUES["crude"], VALUES["(none)"], 0, 100])
    assert {name: each.value for name, each in book.groups.items()} == pytest.approx(VALUES)
    assert (book.total.value, float(book)) == pytest.approx((sum(VALUES.values()),) * 2)
    data = book.to_dict()
    assert [each["id"] for each in data["results"]] == ["collar", "trade-2", "position-3", "position-4"]
    assert (data["results"][1]["strike"], data["total"]["value"]) == ([60, 80], book.total.value)


def test_hedges_count_in_the_greeks():
    crude = 100 * (black_delta(60, DAY, -1) - black_delta(80, DAY)) - 30
    simulated, analytic = pn.greeks(BOOK, MARKET), pn.approximate(BOOK, MARKET, ["levy"], greeks=True)
    assert simulated.groups["crude"].delta["W"].value == pytest.approx(crude, rel=1e-6)
    assert analytic.groups["crude"]["levy"].delta["W"] == pytest.approx(crude, rel=1e-6)
    assert (simulated.delta["S"].value, analytic.total["levy"].delta["S"]) == (2, 2)


def test_foreign_positions_are_converted():
    assets = {"X": pn.FX(currency="EUR", spot=1.1, vol=0.1), "F": pn.Black(30, 0.5, currency="EUR")}
    market = pn.Market(assets | {"S": pn.GBM(50, 0.2, currency="EUR")}, 0.2, rate=0.03)
    future, stock = pn.greeks([pn.Position("F", 10), pn.Position("S", 10)], market).results
    assert [future.value, future.delta["F"].value, future.delta["X"].value] == pytest.approx([0, 11, 0])
    assert [stock.value, stock.delta["S"].value, stock.delta["X"].value] == pytest.approx([550, 11, 500])
    assert future.gamma["F"]["X"].value == stock.gamma["X"]["S"].value == 10


def test_var_counts_a_strip_once_under_its_name_and_group():
    strip = pn.Collar(pn.Average("W", MONTH_ENDS), [60, 80], settlement="monthly", id="c", group="g")
    written = [
        each for day in MONTH_ENDS for leg in [pn.Average("W", [day])] for each in (pn.Put(leg, 60), -pn.Call(leg, 80))
    ]
    options = {"scenarios": 2048, "check": False, "stresses": pn.Scenario(name="up", returns={"W": 0.1})}
    whole, apart = (pn.value_at_risk(each, MARKET, **options) for each in ([strip], written))
    assert whole.measures[0].var.value == pytest.approx(apart.measures[0].var.value)
    assert whole.measures[0].contributions == pytest.approx({"c": apart.measures[0].es.value})
    assert list(whole.measures[0].groups) == ["g"]
    moved = [black(60, day, -1, forward=f) - black(80, day, forward=f) for f in (77, 70) for day in MONTH_ENDS]
    assert whole.stresses[0].loss.value == pytest.approx(sum(moved[3:]) - sum(moved[:3]), rel=1e-6)


def test_sweeps_reach_each_part():
    strip = pn.Straddle(pn.Average("W", MONTH_ENDS), 70, settlement="monthly")
    (point,) = pn.sweep(strip, MARKET, "strike", [65], approximations="levy").points
    assert point.value == pytest.approx(sum(black(65, day, side) for day in MONTH_ENDS for side in (1, -1)))
    (point,) = pn.sweep(
        strip, MARKET, "maturity", [2 * (MONTH_ENDS[2] - TODAY).days / 365], approximations="levy"
    ).points
    assert point.value == pytest.approx(sum(2 * black(70, day + (day - TODAY)) for day in MONTH_ENDS))
    with pytest.raises(pn.InputError, match="strike needs a trade with one strike"):
        pn.sweep(BOOK[0], MARKET, "strike")


def test_an_option_on_its_strike_on_expiry_day_has_half_the_delta():
    today = pn.Average("W", [TODAY])
    trades = [pn.Call(today, 70, quantity=10), pn.Put(today, [70, 80]), pn.DigitalCall(today, 70), CALL]
    with pytest.warns(pn.InputWarning, match="half the delta.*the first of 3 trades"):
        call, puts, digital, other = pn.greeks(trades, MARKET).results
    assert [call.delta["W"].value, *puts.delta["W"].value, digital.delta["W"].value] == pytest.approx([5, -0.5, -1, 0])
    assert other.delta["W"].value == pytest.approx(black_delta(80, DAY), rel=1e-6)
    with pytest.warns(pn.InputWarning, match="half the delta"):
        assert pn.approximate(trades[:2], MARKET, "levy", greeks=True).total.delta["W"] == pytest.approx(3.5)
    fixed = dataclasses.replace(MARKET, fixings={"W": {TODAY: 70}})
    assert pn.greeks(trades[0], fixed).delta["W"].value == 0
