import dataclasses
import functools

import numpy as np
import pytest

import pannier as pn
from pannier.market.bumps import with_prices
from tests.models.cases import MODELS, TIMES, market_of, price_name
from tests.payoffs.barrier_references import up_and_out_call, with_greeks
from tests.problem.smiles.surfaces import OIL

MARKET = pn.Market({"A": pn.Black(100, 0.35)})
PAIR = pn.Market({"A": pn.Black(100, 0.35), "B": pn.Black(90, 0.25)}, 0.6, 0.03)
# The dates and the level: three months away, and tomorrow with the price 1% from the barrier.
CASES = {"far": (0.25 + np.arange(5) / 52, 120), "near": (1 / 365 + np.arange(5) / 52, 101)}


def figures(found, name="A"):
    estimates = found, found.delta[name], found.gamma[name][name], found.vega[name]
    return np.array([[each.value, each.stderr, each.low, each.high] for each in estimates]).T


@functools.cache
def knock_out(case):
    times, level = CASES[case]
    trade = pn.Call(pn.Average("A", times[-2:]), 90, barrier=pn.Barrier("up_and_out", level, schedule=times))
    return trade, with_greeks(lambda forward, vol: up_and_out_call(forward, vol, times, 90, level, averaged=True))


@pytest.mark.parametrize("method", ["auto", "localized_malliavin", "malliavin", "finite_difference"])
@pytest.mark.parametrize("case", CASES)
def test_each_method_against_quadrature(case, method):
    trade, exact = knock_out(case)
    values, errors, _, _ = figures(pn.greeks(trade, MARKET, pn.Method(paths=1 << 15, greeks=method)))
    assert (np.abs(values - exact) < 4 * errors).all()


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case):
    trade, exact = knock_out(case)
    runs = (pn.greeks(trade, MARKET, pn.Method(paths=2048, seed=seed), only="delta,gamma,vega") for seed in range(300))
    covered = [(low <= exact) & (exact <= high) for _, _, low, high in map(figures, runs)]
    assert np.mean(covered, axis=0).min() >= 0.92


@pytest.mark.parametrize("barrier", [pn.Barrier("up_and_out", 120), pn.Barrier("down_and_out", 92)])
def test_localizing_lowers_the_error_of_delta(barrier):
    trade = pn.Call(pn.Average("A", 0.25 + np.arange(10) / 252), 100, barrier=barrier)

    def error(name):
        runs = (
            pn.greeks(trade, MARKET, pn.Method(paths=4096, greeks=name, seed=seed), only="delta") for seed in range(6)
        )
        return np.mean([each.delta["A"].stderr for each in runs])

    assert error("localized_malliavin") < error("malliavin")


def test_gamma_of_a_month_three_months_away_is_good_to_a_thousandth():
    trade = pn.Call(pn.Average("A", 0.25 + np.arange(21) / 252), 100, barrier=pn.Barrier("up_and_out", 120))
    gamma = pn.greeks(trade, MARKET, pn.Method(paths=65536), only="gamma").gamma["A"]["A"]
    assert gamma.high - gamma.value < 1e-3 * abs(gamma.value)


def assert_like_bumps(trade, market_at, name, step):
    """Delta and gamma against differences of prices. Their common points leave little noise, but the step has bias."""
    found = pn.greeks(trade, market_at(0.0), pn.Method(paths=1 << 14), only="delta,gamma")
    down, middle, up = (pn.price(trade, market_at(move), pn.Method(paths=1 << 16)) for move in (-step, 0, step))
    delta, gamma = found.delta[name], found.gamma[name][name]
    assert abs(found.value - middle.value) <= 4 * (found.stderr + middle.stderr) + 1e-9
    expected = (up.value - down.value) / (2 * step)
    assert delta.value == pytest.approx(
        expected, abs=4 * delta.stderr + 2 * middle.stderr / step + 0.02 * abs(expected)
    )
    expected = (up.value - 2 * middle.value + down.value) / step**2
    assert gamma.value == pytest.approx(expected, abs=4 * gamma.stderr + 0.05 * abs(expected))
    return found


@pytest.mark.parametrize("name", MODELS)
def test_every_model(name):
    leg, market = pn.Average(price_name(name), TIMES), market_of(name)
    forward = pn.price(pn.Swap(leg, 0), market).value
    size = pn.price(pn.Call(leg, forward), market).value
    trade = pn.Call(leg, forward, barrier=pn.Barrier("down_and_out", forward - size))
    assert assert_like_bumps(trade, lambda move: market_of(name, move), price_name(name), size / 3).method == "auto"


def test_the_consistent_smile():
    trade = pn.Call(pn.Average("A", TIMES), 100, barrier=pn.Barrier("down_and_out", 90))
    found = assert_like_bumps(trade, lambda move: pn.Market({"A": pn.Black(100 + move, OIL.surface())}), "A", 3.0)
    assert found.gamma["A"]["A"].stderr < 0.01 * found.gamma["A"]["A"].value


A, B = pn.Average("A", TIMES), pn.Average("B", TIMES)


@pytest.mark.parametrize(
    "trade",
    [
        pn.Call(A - B, 10, barrier=pn.Barrier("down_and_out", 0, rebate=1)),
        pn.Call(pn.Max(A, B), 100),
        pn.DigitalCall(pn.Min(A, B), 75),
        pn.Put(pn.Min(A, B), 90, barrier=pn.Barrier("down_and_in", 70)),
        pn.Call(pn.Average("A", [0, 0.1]), 100, barrier=pn.Barrier("down_and_out", 80, watch="running_average")),
    ],
    ids=["spread", "best of", "worst-of digital", "worst-of knock-in", "a fixing today"],
)
def test_against_bumped_prices(trade):
    assert_like_bumps(trade, lambda move: with_prices(PAIR, {"A": 100 + move}), "A", 2.0)


@pytest.mark.parametrize("correlation", [0.6, 1.0])
def test_every_greek_of_in_plus_out_is_the_plain_options(correlation):
    market, legs = dataclasses.replace(PAIR, correlation=correlation), A + pn.Average("B", [0, *TIMES])
    both = sum(pn.Call(legs, 190, barrier=pn.Barrier(kind, 220)) for kind in ("up_and_in", "up_and_out"))
    found, plain = (pn.greeks(each, market, pn.Method(paths=1 << 14)) for each in (both, pn.Call(legs, 190)))

    def listed(g):
        return g, g.delta["B"], g.gamma["A"]["B"], g.gamma["B"]["B"], g.vega["A"], g.cega["A"]["B"], g.rho, g.theta

    for own, expected in zip(listed(found), listed(plain), strict=True):
        assert abs(own.value - expected.value) < 4 * (own.stderr + expected.stderr)


@pytest.mark.parametrize("decay", [0.0, 0.2])
def test_a_rolling_leg_under_a_smile_has_every_greek(decay):
    ends = [0.1, 0.2, 0.3, 0.4]
    contracts = {f"2027-0{month}": pn.Contract(end, 70 + month, OIL.surface()) for month, end in enumerate(ends, 1)}
    market = pn.Market({"WTI": pn.Futures(contracts, correlation_decay=decay)})
    trade = pn.Call(pn.Average("WTI", [0.15, 0.18, 0.25]), 70, barrier=pn.Barrier("up_and_out", 90))
    found, price = pn.greeks(trade, market, pn.Method(paths=2048)), pn.price(trade, market, pn.Method(paths=1 << 14))
    assert abs(found.value - price.value) < 4 * (found.stderr + price.stderr)
    assert found.cega["WTI:2027-02"]["WTI:2027-03"].low > 0  # the average spreads out, and the highest price does not


def test_backends_agree():
    trade = pn.Call(A - B, 10, barrier=pn.Barrier("up_and_in", 25, watch="running_average", rebate=1))
    compiled, arrays = (
        figures(pn.greeks(trade, PAIR, pn.Method(paths=2048, backend=name)))[0] for name in ("cpu", "numpy")
    )
    assert compiled == pytest.approx(arrays, rel=1e-8)


def test_a_trade_that_is_knocked_out_today_has_only_its_rebate():
    trade = pn.Call(pn.Average("A", [0, 0.5]), 90, barrier=pn.Barrier("up_and_out", 99, rebate=2))
    found = pn.greeks(trade, PAIR)
    assert figures(found)[0] == pytest.approx([2 * np.exp(-0.015), 0, 0, 0], abs=1e-12)
