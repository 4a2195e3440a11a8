"""A sweep's points are the trades that one would write by hand: Herrenschmidt's own, where he has them."""

import dataclasses
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import pannier as pn
from benchmarks.workloads import two_assets, workload
from pannier.jobs.parsing import load_job
from pannier.problem.reduction import reduce
from tests.optional import need
from tests.pages import Page
from tests.references import paper_cases

QUICK = pn.Method(rtol=1e-3)
EXAMPLES = Path(__file__).parents[2] / "examples"


def levy(trade, market):
    return pn.approximate(trade, market, "levy").value


def quick(trade, market, over, values=None, **options):
    return pn.sweep(trade, market, over, values, QUICK, approximations="levy", **options)


@pytest.mark.parametrize(
    ("table", "over", "asset", "values"),
    [
        ("strike", "strike", None, [120, 320]),
        ("vol", "vol", None, [0.1, 0.9]),
        ("vol1", "vol", "F1", [0.04, 0.2]),
        ("correlation", "correlation", None, [-0.8, 1]),
        ("maturity", "maturity", None, [4, 20]),
        ("fixings", "fixings", None, [10, 70]),
    ],
)
def test_sweeps_reproduce_herrenschmidts_tables(table, over, asset, values):
    cases = {case["id"]: case for case in paper_cases()}
    found = quick(*two_assets(), over, values, asset=asset)
    assert found.values == tuple(values)
    for value, point in zip(values, found.points, strict=True):
        case = cases[f"herrenschmidt-{table}-{value}"]
        assert point.approximations["levy"].value == pytest.approx(case["printed"]["levy"], abs=5e-5)
        assert point.value == pytest.approx(case["price"]["value"], rel=3e-3)


def test_moneyness_moves_one_price_and_the_strike_with_it():
    (point,) = quick(*two_assets(strike=190), "moneyness", [2]).points
    assert [asset.forward for asset in point.market.assets.values()] == [200, 80]
    assert point.trade.strike == pytest.approx(290)


def test_past_fixings_weights_and_the_payment_lag_survive():
    market = pn.Market({"A": pn.Black(100, 0.3)}, rate=0.05, fixings={"A": {-0.1: 90.0}})

    def written(schedule, weights, expiry):
        return pn.Call(pn.Average("A", schedule, schedule_weights=weights), 100, expiry=expiry)

    trade = written([-0.1, 0.5, 1.0], [0.4, 0.2, 0.4], 1.25)
    expected = {
        ("maturity", 2): written([-0.1, 1, 2], [0.4, 0.2, 0.4], 2.25),
        ("fixings", 1): written([-0.1, 1], [0.4, 0.6], 1.25),
        ("fixings", 4): written([-0.1, 0.25, 0.5, 0.75, 1], [0.4, 0.1, 0.1, 0.2, 0.2], 1.25),
    }
    for (over, value), by_hand in expected.items():
        (point,) = quick(trade, market, over, [value]).points
        assert point.approximations["levy"].value == pytest.approx(levy(by_hand, market), rel=1e-12)


@pytest.mark.parametrize("example", ["crack-spread.yaml", "euro-basket.yaml"])
def test_a_desks_trade_is_unchanged_at_its_own_value(example):
    job = load_job(EXAMPLES / example)
    trade, market = job.trades[0], job.market
    last = max((max(leg.schedule) - market.date).days for leg in trade.legs) / 365
    for over, value in (("maturity", last), ("moneyness", 1)):
        (point,) = quick(trade, market, over, [value]).points
        assert point.approximations["levy"].value == pytest.approx(levy(trade, market), rel=1e-9)
    (point,) = quick(trade, market, "vol", [0.25]).points
    drivers = reduce(point.trade, point.market).covariance.drivers
    assert {vol for name, vol in zip(drivers.names, drivers.vols[-1], strict=True) if ":" in name} == {0.25}


def test_a_default_range_keeps_to_what_is_possible_and_given_values_must():
    trade, market = workload("spread-5x12")
    assert quick(trade, market, "correlation").values[0] == -0.2  # five assets cannot all be below −1/4
    with pytest.raises(pn.InputError, match=r"values: the correlation cannot be -0\.5: .* semi-definite"):
        quick(trade, market, "correlation", [0.5, -0.5])


def test_assets_outside_the_trade_do_not_limit_the_correlation():
    trade, market = two_assets()
    wider = pn.Market({**market.assets, "C": pn.Black(1, 0.1)}, 0.9)
    (point,) = quick(trade, wider, "correlation", [-0.8]).points
    assert point.approximations["levy"].value == pytest.approx(levy(*two_assets(correlation=-0.8)))


@pytest.mark.parametrize("vol", [0.0, 1e-9, 0.3, 5.0])
@pytest.mark.parametrize("weight", [1e-4, -1e6])
def test_default_strikes_surround_the_forward(vol, weight):
    trade, market = pn.Call(pn.Average("A", [1], weight), [0, 1]), pn.Market({"A": pn.Black(100, vol)})
    strikes = np.array(quick(trade, market, "strike").values)
    assert len(strikes) == 9
    assert strikes[3] < 100 * weight < strikes[5]


def test_own_functions_follow_the_sweep_and_quotes_do_not():
    trade, market = two_assets()
    reports = []
    quoted = dataclasses.replace(trade, quotes={"desk": 22})
    found = quick(quoted, market, "vol", [0.1, 0.2], own={"mine": levy}, progress=reports.append)
    for point in found.points:
        assert list(point.approximations) == ["levy", "mine"]
        assert point.approximations["mine"].value == point.approximations["levy"].value
    fractions = [report.fraction for report in reports]
    assert fractions == sorted(fractions)
    assert 0.5 in fractions


@pytest.mark.parametrize(
    ("strike", "over", "values", "asset", "message"),
    [
        (180, "vols", None, None, "over: 'vols' is unknown; did you mean 'vol'"),
        (180, "all", None, None, "only for jobs"),
        (180, "vol", [], None, "values: is empty"),
        (180, "vol", [40], None, "values: at index 0, 40 is above 10"),
        (180, "vol", None, "F3", "asset: 'F3' is not in this trade"),
        (180, "strike", None, "F1", "has no effect"),
        (180, "fixings", [2.5], None, "whole number"),
        (180, "maturity", [0], None, "not above zero"),
        (180, "moneyness", [0], None, "not above zero"),
        (180, "correlation", [0, 2], None, "at index 1, 2 is outside -1 to 1"),
        ([170, 180], "vol", None, None, "is a ladder"),
    ],
)
def test_bad_sweeps(strike, over, values, asset, message):
    with pytest.raises(pn.InputError, match=message):
        quick(*two_assets(strike=strike), over, values, asset=asset)


def test_outputs(tmp_path, monkeypatch):
    need("pandas"), need("matplotlib")
    trade, market = two_assets()
    found = quick(trade, market, "strike", [200, 160])
    errors = [point.approximations["levy"].relative_error for point in found.points]
    assert found.to_frame()[["at", "relative_error"]].values.tolist() == [[200, errors[0]], [160, errors[1]]]
    assert found.plot().axes[0].lines[0].get_xydata().tolist() == [[160, 100 * errors[1]], [200, 100 * errors[0]]]
    assert f"{errors[0]:+.3%}" in repr(found)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)  # the report needs none
    pn.validate(trade, market, QUICK, approximations="levy").to_html(tmp_path / "out.html", found)
    (again,) = pn.run("validate", json.loads(Page((tmp_path / "out.html").read_text("utf-8")).texts[-1]))["results"]
    assert [point["value"] for point in again["sweeps"][0]["points"]] == [point.value for point in found.points]
    with pytest.raises(pn.InputError, match="has another trade, market or method"):
        pn.validate(trade, market, approximations="levy").to_html(tmp_path / "out.html", found)
