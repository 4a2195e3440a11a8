import copy
import json
import math
from pathlib import Path
from statistics import NormalDist

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pannier as pn
from pannier.jobs.job import Failure
from pannier.jobs.parsing import load_job, parse_job
from tests.jobs.samples import TABLES, job, market, trade

VERSION_1 = Path(__file__).parent / "version-1.json"  # never edit it: jobs like it must open for good
AT_THE_MONEY = 100 * (2 * NormalDist().cdf(0.1) - 1)  # Black's formula


def test_a_version_1_job_still_opens_and_means_the_same():
    values = {entry["id"]: entry["value"] for entry in pn.run("price", VERSION_1)["results"]}
    discount = math.exp(-0.05)
    assert values["european"] == pytest.approx(3 * discount * AT_THE_MONEY, rel=1e-9)
    assert values["seasoned-swap"] == pytest.approx(
        discount * (2 * (0.25 * 90 + 0.75 * 100) - 50 * math.exp(0.03) - 10)
    )
    assert values["digitals"] == pytest.approx([discount * NormalDist().cdf(0.1), discount])
    assert values["rolled"] == pytest.approx(discount * (70 + 2 * 68) / 3)
    assert len(values) == 7


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (job(version=2, novelty=1), "version: 2 is not a job format"),
        (job(methd={}), "job: unknown key 'methd'; did you mean 'method'"),
        (job(method={"rtoll": 1}), "method: unknown key 'rtoll'; did you mean 'rtol'"),
        (job(market=market(corelation=1)), "market: unknown key 'corelation'; did you mean 'correlation'"),
        (job(Trades=[]), "'trades' is given twice"),
        (job(market=market(fixings={"A": {}, " a": {}})), "market.fixings: 'A' is given twice"),
        (job(market=market(rate=None)), "market.rate: None is not a number"),
        (job(trades=[]), "trades: is empty"),
        (job(trades=trade()), "trades: .* is not a list"),
        (job(trades="absent.csv"), "trades: there is no file 'absent.csv'"),
        ({"trades": [trade()]}, "market: is missing"),
        (None, "job: None is not a job"),
    ],
)
def test_a_job_that_cannot_be_read(data, message):
    with pytest.raises(pn.InputError, match=message):
        pn.run("price", data)


def test_an_unknown_command():
    with pytest.raises(pn.InputError, match="did you mean 'price'"):
        pn.run("prices", job())


def test_one_bad_trade_does_not_stop_the_others():
    unknown = trade(id="unknown", legs=[{"asset": "Z", "schedule": [1]}])
    trades = [trade(id="strike", strike="high"), "text", trade(), trade(), unknown, trade(id=None), trade(id="trade-6")]
    results = pn.run("price", job(trades=trades))["results"]
    assert [entry["id"] for entry in results] == ["strike", "trade-2", "t", "t", "unknown", "trade-6+", "trade-6"]
    assert [at for at, entry in enumerate(results) if "error" not in entry] == [2, 5, 6]
    assert results[0]["error"].startswith("trades[0].strike: 'high' is not a number")
    assert results[3]["error"] == "trades[3]: the id 't' is a duplicate of trades[2]; change it"
    assert results[2]["value"] == pytest.approx(AT_THE_MONEY, rel=1e-9)


def test_keys_may_be_in_any_case_with_stray_spaces():
    def shout(value):
        if isinstance(value, dict):
            return {f" {key.upper()} ": shout(entry) for key, entry in value.items()}
        return [shout(entry) for entry in value] if isinstance(value, list) else value

    data = job(market=market(correlation={"a": {"b": 0.5}}, fixings={"a": {"2026-03-13": 1}}), method={"seed": 1})
    assert load_job(shout(data)) == load_job(data)


def test_a_document_may_say_how_it_writes_dates_and_numbers():
    data = job(trades=[trade(expiry="03/04/2027", quantity="1,500")])
    assert load_job(data).trades[0].error.count("is ambiguous") == 2
    read = load_job(data | {"format": {"date_order": "mdy", "decimal": "."}}).trades[0]
    assert (read.expiry.month, read.quantity) == (3, 1500)


def test_a_dict_may_hold_python_objects():
    objects = {"market": load_job(job()).market, "trades": [pn.Call(pn.Average("A", [1]), 100)], "method": pn.Method()}
    assert pn.run("price", objects)["results"][0]["value"] == pytest.approx(AT_THE_MONEY, rel=1e-9)


@pytest.mark.parametrize("reference", [str(TABLES / "trades.csv"), {" File ": str(TABLES / "trades.csv")}])
@pytest.mark.parametrize(
    "place",
    [
        lambda file: job(trades=file),
        lambda file: job(trades=[trade(), file]),
        lambda file: job(market=file),
        lambda file: job(market=market(fixings={"A": file})),
        lambda file: job(risk={"history": file}),
        lambda file: job(risk={"scenarios": file}),
        *(
            lambda file, key=key: job(market=market(**{key: file}))
            for key in ("assets", "correlation", "fixings", "history", "rate")
        ),
    ],
)
def test_with_no_folder_every_file_is_refused(place, reference):
    with pytest.raises(pn.InputError, match="may not read files"):
        parse_job(place(reference))


def places(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [place for key, child in children for place in [(*path, key), *places(child, (*path, key))]]


WHOLE = json.loads(VERSION_1.read_text())
WHOLE["market"]["repair_correlation"] = True
JUNK = [
    None,
    True,
    "",
    "x",
    "history",
    -1,
    1e308,
    10**400,
    math.nan,
    [],
    [[]],
    [None],
    {},
    {"file": 1},
    {1: 2},
    "\ud800",
]


@settings(max_examples=400)
@given(st.sampled_from(places(WHOLE)), st.sampled_from(JUNK))
def test_any_wrong_value_is_a_message(place, junk):
    data = parent = copy.deepcopy(WHOLE)
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = junk
    try:
        messages = [each.error for each in parse_job(data).trades if isinstance(each, Failure)]
    except pn.InputError as error:
        messages = [str(error)]
    assert all("; " in message for message in messages)
