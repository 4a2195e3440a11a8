import dataclasses
import itertools
import json

import numpy as np
import pytest

import pannier as pn
from tests.jobs.samples import trades_in
from tests.models.cases import MODELS, TIMES, market_of, price_name
from tests.payoffs.barrier_references import agrees, lognormal_paths
from tests.problem.smiles.surfaces import OIL
from tests.references import black, shared_file

QUICK = pn.Method(paths=1 << 14)
DATES = np.array([0.1, 0.2, 0.3, 0.4])
PAIR = pn.Market({"A": pn.Black(100, 0.35), "B": pn.Black(90, 0.25)}, 0.6, 0.0)
A, B = pn.Average("A", DATES), pn.Average("B", DATES)
PATHS = lognormal_paths([100, 90], [0.35, 0.25], 0.6, DATES)
PAYOFFS = {
    pn.Call: lambda excess: excess.clip(0),
    pn.Put: lambda excess: (-excess).clip(0),
    pn.Swap: lambda excess: excess,
    pn.DigitalCall: lambda excess: 1.0 * (excess > 0),
    pn.DigitalPut: lambda excess: 1.0 * (excess <= 0),
}
# The legs, how their values combine, a strike, and an upper and a lower level.
UNDERLYINGS = {
    "one": (A, lambda a, b: a, 100, 115, 90),
    "basket": (0.5 * A + 0.5 * B, lambda a, b: (a + b) / 2, 95, 105, 88),
    "spread": (A - B, lambda a, b: a - b, 10, 22, 0),
    "best": (pn.Max(A, 1.1 * B), lambda a, b: np.maximum(a, 1.1 * b), 103, 118, 95),
    "worst": (pn.Min(A, 1.1 * B), lambda a, b: np.minimum(a, 1.1 * b), 97, 106, 85),
}


def with_barrier(paid, watched, barrier):
    touched = (watched >= barrier.level if barrier.type[0] == "u" else watched <= barrier.level).any(axis=1)
    return np.where(touched == barrier.type.endswith("in"), paid, barrier.rebate)


@pytest.mark.parametrize("watch", ["price", "running_average", "average"])
@pytest.mark.parametrize("name", UNDERLYINGS)
def test_brute_force(name, watch):
    legs, combined, strike, upper, lower = UNDERLYINGS[name]
    means = combined(*PATHS.cumsum(axis=2) / np.arange(1, 5))
    watched = {"price": combined(*PATHS), "running_average": means, "average": means[:, -1:]}[watch]
    kinds = itertools.islice(itertools.cycle(PAYOFFS), len(name) + len(watch), None)
    for kind, barrier_type in zip(kinds, ["up_and_out", "up_and_in", "down_and_out", "down_and_in"], strict=False):
        barrier = pn.Barrier(barrier_type, upper if barrier_type[0] == "u" else lower, watch=watch, rebate=0.4)
        samples = with_barrier(PAYOFFS[kind](means[:, -1] - strike), watched, barrier)
        assert agrees(pn.price(kind(legs, strike, barrier=barrier), PAIR, QUICK), samples), (kind, barrier)


@pytest.mark.parametrize("kind", PAYOFFS)
@pytest.mark.parametrize("name", ["best", "worst"])
def test_best_of_and_worst_of_against_brute_force(name, kind):
    legs, combined, strike, _, _ = UNDERLYINGS[name]
    assert agrees(pn.price(kind(legs, strike), PAIR, QUICK), PAYOFFS[kind](combined(*PATHS.mean(axis=2)) - strike))


def test_published_prices_of_options_on_the_best_and_the_worst_of_two():
    _, haug, pyfeng, *_ = json.loads(shared_file("reference/payoffs.json").read_text())
    rows = haug["rows"] + [
        ["Max", "Call", 100, s, s, 0.1, 0.1, 0.05, 3, 0.2, 0.2, 0, v, 1e-5] for s, v in pyfeng["rows"]
    ]
    for kind, right, strike, s1, s2, q1, q2, rate, time, v1, v2, rho, price, tolerance in rows:
        market = pn.Market({"A": pn.GBM(s1, v1, q1), "B": pn.GBM(s2, v2, q2)}, rho, rate)
        trade = getattr(pn, right)(getattr(pn, kind[:3])(pn.Average("A", [time]), pn.Average("B", [time])), strike)
        found = pn.price(trade, market)
        assert abs(found.value - price) <= tolerance + 4 * found.stderr
        assert found.stderr < 1e-4 * price


@pytest.mark.parametrize("watch", ["price", "running_average", "average"])
@pytest.mark.parametrize("is_today_recorded", [False, True])
def test_a_seasoned_spread_against_brute_force(watch, is_today_recorded):
    today = {"A": 101, "B": 89} if is_today_recorded else {"A": 100, "B": 90}
    past = {"A": [104, 97, today["A"]], "B": [91, 92, today["B"]]}
    times = [-0.2, -0.1, 0.0]
    fixings = {name: dict(zip(times[: 2 + is_today_recorded], past[name], strict=False)) for name in past}
    legs = pn.Average("A", [*times, *DATES]) - pn.Average("B", [*times, *DATES])
    spreads = np.hstack([np.tile(np.subtract(*past.values()), (PATHS.shape[1], 1)), PATHS[0] - PATHS[1]])
    means, barrier = spreads.cumsum(axis=1) / np.arange(1, 8), pn.Barrier("up_and_out", 19, watch=watch, rebate=1)
    watched = {"price": spreads, "running_average": means, "average": means[:, -1:]}[watch]
    found = pn.price(pn.Call(legs, 8, barrier=barrier), dataclasses.replace(PAIR, fixings=fixings), QUICK)
    assert agrees(found, with_barrier((means[:, -1] - 8).clip(0), watched, barrier))


def test_a_geometric_mean_with_dates_of_the_barriers_own():
    barrier = pn.Barrier("down_and_in", 92, schedule=DATES[:2])
    found = pn.price(pn.Put(pn.Average("A", DATES[1:], mean="geometric"), 100, barrier=barrier), PAIR, QUICK)
    means = np.exp(np.log(PATHS[0]).cumsum(axis=1) / np.arange(1, 5))
    assert agrees(
        found, with_barrier((100 - PATHS[0, :, 1:].prod(axis=1) ** (1 / 3)).clip(0), PATHS[0, :, :2], barrier)
    )
    barrier = pn.Barrier("down_and_in", 92, watch="running_average")
    found = pn.price(pn.Put(pn.Average("A", DATES, mean="geometric"), 100, barrier=barrier), PAIR, QUICK)
    assert agrees(found, with_barrier((100 - means[:, -1]).clip(0), means, barrier))


def test_a_continuous_average_with_watched_dates():
    leg = pn.Average("A", pn.Schedule(0, 0.4, "continuous"))
    both = sum(pn.Call(leg, 100, barrier=pn.Barrier(kind, 110, schedule=DATES)) for kind in ("up_and_in", "up_and_out"))
    found = pn.price(both, PAIR, pn.Method(paths=2048))
    assert abs(found.value - pn.price(pn.Call(leg, 100), PAIR).value) < 4 * found.stderr < 0.1
    with pytest.raises(pn.InputError, match="no fixings to watch"):
        pn.price(pn.Call(leg, 100, barrier=pn.Barrier("up_and_in", 110)), PAIR)


def test_what_has_been_touched():
    market = pn.Market({"A": pn.Black(100, 0.35)}, rate=0.05, fixings={"A": {-0.2: 110, -0.1: 104}})
    leg, no_record = pn.Average("A", [-0.2, -0.1, 0.5]), dataclasses.replace(market, fixings={})
    accrued, plain = dataclasses.replace(leg, accrued=107), pn.price(pn.Call(leg, 100), market).value

    def value(kind, level, leg=leg, market=market, **keys):
        return pn.price(pn.Call(leg, 100, barrier=pn.Barrier(kind, level, rebate=2, **keys)), market).value

    assert value("up_and_out", 110) == pytest.approx(2 * np.exp(-0.025), rel=1e-14)  # touching counts
    assert value("up_and_out", 130, market=no_record, touched=True) == pytest.approx(2 * np.exp(-0.025), rel=1e-14)
    assert value("up_and_in", 110) == value("up_and_in", 130, touched=True) == pytest.approx(plain)
    assert value("down_and_in", 107, watch="running_average") == pytest.approx(plain)
    assert value("up_and_out", 130, accrued, no_record, touched=False) == pytest.approx(value("up_and_out", 130))
    with pytest.raises(pn.InputError, match=r"barrier\.touched: is missing.*say true or false"):
        value("up_and_out", 130, accrued, no_record)
    with pytest.raises(pn.InputError, match=r"barrier\.touched: is false, but the recorded fixings give 110"):
        value("up_and_out", 108, touched=False)


@pytest.mark.parametrize("name", [*MODELS, "smile"])
def test_under_every_model_in_plus_out_is_plain_and_out_is_the_custom_payoff(name):
    market = market_of(name) if name in MODELS else pn.Market({"P": pn.Black(70, OIL.surface())}, smile="consistent")
    leg, prices = pn.Average(price_name(name), TIMES), [pn.Average(price_name(name), [time]) for time in TIMES]
    forward = pn.price(pn.Swap(leg, 0), market).value
    level = forward + 4 * pn.price(pn.Call(leg, forward), market).value
    out, within = (
        pn.price(pn.Call(leg, forward, barrier=pn.Barrier(kind, level)), market, QUICK)
        for kind in ("up_and_out", "up_and_in")
    )
    assert abs(out.value + within.value - (level - forward) / 4) < 4 * (out.stderr + within.stderr)
    custom = pn.CustomPayoff(prices, lambda *s: (sum(s) / 4 - forward).clip(0) * (np.max(s, axis=0) < level))
    expected = pn.price(custom, market, QUICK)
    assert abs(out.value - expected.value) < 4 * np.hypot(out.stderr, expected.stderr)
    assert out.stderr < expected.stderr


def test_a_ladder_a_straddle_and_a_solved_strike():
    barrier, leg = pn.Barrier("up_and_out", 120, rebate=1), pn.Average("A", [1.0])
    above = black("digital_call", 100, 120, 0.35**2)
    calls = [
        black("call", 100, k, 0.35**2) - black("call", 100, 120, 0.35**2) - (119 - k) * above for k in (90.0, 100.0)
    ]
    assert pn.price(pn.Call(leg, [90, "ATM"], barrier=barrier), PAIR).value == pytest.approx(calls, rel=1e-12)
    straddle = pn.price(pn.Straddle(leg, 100, barrier=barrier), PAIR).value  # which pays one rebate
    assert straddle == pytest.approx(calls[1] + black("put", 100, 100, 0.35**2), rel=1e-12)
    assert pn.solve(pn.Call(leg, 100, barrier=barrier), PAIR, "strike", calls[0]).value == pytest.approx(90, rel=1e-5)
    assert pn.greeks(pn.Call(leg, [90, 100], barrier=barrier), PAIR).value == pytest.approx(calls, rel=1e-12)


def test_a_strip_on_rolling_futures_has_a_barrier_for_each_period_and_no_warning():
    ends = ["2026-12-21", "2027-01-20", "2027-02-22", "2027-03-22", "2027-04-20"]
    contracts = {f"2027-0{month}": pn.Contract(end, 70 + month, 0.3) for month, end in enumerate(ends, 1)}
    market = pn.Market({"WTI": pn.Futures(contracts)}, date="2026-12-01")
    watched = {"Jan27": ["2027-01-05", "2027-01-26"], "Feb27": ["2027-02-03", "2027-02-24"]}

    def call(period, dates, **keys):
        return pn.Call(pn.Average("WTI", period), 70, barrier=pn.Barrier("up_and_out", 80, schedule=dates), **keys)

    both, dates = pn.Schedule("2027-01-01", "2027-02-28"), [*watched["Jan27"], *watched["Feb27"]]
    strip = pn.price(call(both, dates, settlement="monthly"), market, QUICK)
    months = [pn.price(call(*each), market, QUICK) for each in watched.items()]
    assert strip.value == pytest.approx(sum(each.value for each in months), abs=4 * strip.stderr)
    with pytest.raises(pn.InputError, match="do not both have dates in 2027-02"):
        pn.price(call(both, watched["Jan27"], settlement="monthly"), market)
    spread = pn.Average("WTI:2027-03", "Jan27") - pn.Average("WTI:2027-04", "Jan27")
    with pytest.warns(pn.InputWarning, match="perfectly correlated"):
        pn.price(pn.Call(spread, -1, barrier=pn.Barrier("down_and_out", -1.1)), market, QUICK)


def test_a_job_and_a_table_give_the_same_trade(tmp_path):
    barrier = pn.Barrier("down_and_in", 85, schedule=[0.1, 0.2], rebate=0.5, touched=False)
    trade = pn.Put(pn.Min(pn.Average("A", [1]), pn.Average("B", [1])), 95, barrier=barrier, id="T")
    start, rows = "id,type,strike,asset,schedule,combine,", "\nT,put,95,A,1,min,{},85,0.1;0.2,0.5,false\nT,,,B,1\n"
    for headings, kind in [
        ("barrier_type,barrier_level,barrier_schedule,barrier_rebate,barrier_touched", "down_and_in"),
        ("barrier.type,barrier.level,barrier.schedule,barrier.rebate,barrier.touched", "down-and-in"),
        ("Barrier Type,Barrier,Barrier Dates,Rebate,Touched", "DI"),
    ]:
        assert trades_in(tmp_path, start + headings + rows.format(kind)) == (trade,)
    keys = {"type": "down_and_in", "level": 85, "schedule": [0.1, 0.2], "rebate": 0.5, "touched": False}
    legs = [{"asset": name, "schedule": [1]} for name in "AB"]
    written = {"id": "T", "type": "put", "strike": 95, "legs": legs, "combine": "min", "barrier": keys}
    assets = {name: {"model": "black", "forward": 100, "vol": 0.3} for name in "AB"}
    assert list(pn.load({"market": {"assets": assets, "correlation": 0.5}, "trades": [written]}).trades) == [trade]


def test_approximations_skip_them_with_a_reason():
    for trade in (pn.Call(A, 100, barrier=pn.Barrier("up_and_out", 120)), pn.Call(pn.Max(A, B), 100)):
        with pytest.raises(pn.InputError, match="with no barrier; simulate"):
            pn.approximate(trade, PAIR, "levy")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pn.Barrier("knock_out", 1), "type"),
        (lambda: pn.Barrier("up_and_in", 1, watch="average", schedule=[1]), "watched once"),
        (lambda: pn.Max(A), "two or more"),
        (lambda: pn.Max(A + B, B), "entry 0 is not one average"),
        (lambda: pn.Call(pn.Max(A, B), 1, combine="min"), "contradicts Max"),
        (lambda: pn.CustomPayoff([pn.Max(A, B)], abs), "Max is for a call"),
        (lambda: pn.price(pn.Call(pn.Max(A, B), "ATM"), PAIR), "has no one forward"),
        (
            lambda: pn.price(
                pn.Call(A, 90, barrier=pn.Barrier("up_and_in", 110, watch="running_average", schedule=[0.05])), PAIR
            ),
            r"before legs\[0\] has one",
        ),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(pn.InputError, match=message):
        build()


def test_value_at_risk_of_in_plus_out_is_that_of_the_plain_option():
    both = [pn.Call(A, 100, barrier=pn.Barrier(kind, 115)) for kind in ("up_and_in", "up_and_out")]
    keys = {"horizon": 0.15, "scenarios": {"A": np.linspace(-0.2, 0.2, 31)}, "confidence": 0.8}
    found, expected = (pn.value_at_risk(book, PAIR, **keys) for book in (both, [pn.Call(A, 100)]))
    assert np.array(found.pnl) == pytest.approx(np.array(expected.pnl), abs=0.1)


def test_a_nearly_worthless_knock_out_is_judged_beside_the_plain_option():
    market, legs = pn.Market({"X": pn.Black(70, 0.35)}), pn.Average("X", 0.25 + np.arange(21) / 250)
    knock_out = pn.Call(legs, 88.5, barrier=pn.Barrier("up_and_out", 90))
    found = pn.price(knock_out, market)
    assert (found.converged, found.rtol) == (True, 5e-3)
    assert 5e-3 * found.value < found.high - found.value < 1e-5 * pn.price(pn.Call(legs, 88.5), market).value
    with pytest.warns(pn.ConvergenceWarning, match="not converged"):
        pn.price(knock_out, market, pn.Method(max_paths=1 << 16))
