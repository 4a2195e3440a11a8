"""What a desk writes at its first attempt is read, or gets an error that says what to write."""

import json

import pytest

import pannier as pn
from pannier.cli.main import main
from pannier.jobs.parsing import load_job
from tests.jobs.samples import job, market, trades_in, write
from tests.optional import need

START = "id,type,strike,asset,schedule"
CURVE = "asset,model,forward,spot,vol,Ccy\nA,black,70,,0.3,USD\nB,black,30,,0.5,EUR\n"


@pytest.mark.parametrize(
    ("written", "kind"),
    [
        ("Up-and-out Call", "up_and_out"),
        ("Asian call (down & in)", "down_and_in"),
        ("DO Call", "down_and_out"),
        ("up_and_in_call", "up_and_in"),
    ],
)
def test_a_type_may_name_its_barrier(tmp_path, written, kind):
    expected = pn.Call(pn.Average("A", [1]), 70, id="T1", barrier=pn.Barrier(kind, 90))
    assert trades_in(tmp_path, f"{START},barrier\nT1,{written},70,A,1,90\n") == (expected,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{START},barrier,barrier_type\nT1,UO Call,70,A,1,90,UI", "'UO Call' does not go with 'UI'"),
        (f"{START}\nT1,UO Call,70,A,1", "level: is missing"),
        (f"{START}\nT1,Spread Call,70,A,1", "one for each leg with its `weight`"),
        (f"{START}\nT1,Future,70,A,", "row 2: strike: a future has none"),
        ("type,strike,asset,expiry\ncall,70,A,1", "row 2: schedule: is missing.*European option's one fixing date"),
        ("type,floor,cap,asset,schedule\ncollar,60,,A,1", "call_strike: is blank.*a guess such as ATM"),
    ],
)
def test_a_failed_row_says_what_to_write(tmp_path, text, message):
    with pytest.raises(pn.InputError, match=message):
        pn.load(job(trades=write(tmp_path, "trades.csv", text)))


@pytest.mark.parametrize(
    ("heading", "cell", "advice"),
    [("Style", "European", "one fixing date"), ("Status", "Cancelled", "remove"), ("Ccy", "USD", "job of their own")],
)
def test_a_column_that_bears_on_value_says_why(tmp_path, heading, cell, advice):
    trades = write(tmp_path, "trades.csv", f"{START},{heading}\nT1,call,70,A,1,{cell}")
    with pytest.raises(pn.InputError, match=f"'{heading}': is unknown unless .*{advice}"):
        load_job(job(market=market(currency="EUR"), trades=trades))


def test_a_curves_currencies_are_read_and_never_ignored_in_silence(tmp_path):
    assets = write(tmp_path, "curve.csv", CURVE + "Dollar,fx,,0.9,0.08,USD\n")
    in_euros = {"assets": assets, "correlation": 0, "currency": "EUR"}
    assert load_job(job(market=in_euros)).market.assets["A"].currency == "USD"
    write(tmp_path, "curve.csv", CURVE)
    with pytest.warns(pn.InputWarning, match="'Ccy' is ignored, so prices in EUR and USD"):
        load_job(job(market=in_euros, format={"ignore": "Ccy"}))


def test_the_advice_on_an_inverted_rate_leaves_the_other_prices_alone(tmp_path):
    assets = write(tmp_path, "curve.csv", CURVE + "Dollar,fx,,0.8,0.08,USD\n")
    fixings = write(tmp_path, "fixings.csv", "date,B,Dollar\n2026-03-13,31,1.25\n")
    in_euros = {"assets": assets, "correlation": 0, "currency": "EUR", "date": "2026-03-16"}
    swap = [{"type": "swap", "strike": 0, "legs": [{"asset": "B", "schedule": ["2026-03-13"]}]}]
    with pytest.warns(pn.InputWarning, match=r"set `invert` to \[Dollar\]"):
        pn.run("price", job(market=in_euros | {"fixings": fixings}, trades=swap))
    result = pn.run("price", job(market=in_euros | {"fixings": {"file": fixings, "invert": ["Dollar"]}}, trades=swap))
    assert (result["total"]["value"], result.get("warnings", [])) == (31, [])


def test_a_workbook_with_no_trades_lists_its_sheets(tmp_path):
    need("openpyxl")
    import openpyxl

    book = openpyxl.Workbook()
    book.active.title = "Blotter"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(pn.InputError, match="has only the sheets 'Blotter'; name each"):
        load_job(tmp_path / "book.xlsx")


def test_explain_takes_the_market_of_a_later_job_in_its_own_format(tmp_path):
    (later := tmp_path / "later").mkdir()
    write(later, "curve.csv", "asset;model;Preis;vol\nA;black;71,500;0,300\n")
    after = {"market": {"date": "03/04/2026", "assets": "curve.csv"}, "trades": "absent.csv"}
    after["format"] = {"decimal": ",", "date_order": "dmy", "columns": {"Preis": "forward"}}
    before = {"date": "2026-04-02", "assets": {"A": {"model": "black", "forward": 70, "vol": 0.3}}}
    trades = [{"type": "future", "asset": "A", "quantity": 1000}]
    explain = {"after": write(later, "job.json", json.dumps(after))}
    result = pn.run("explain", job(market=before, trades=trades, explain=explain))
    assert (result["after_date"], result["delta"]) == ("2026-04-03", pytest.approx(1500))


def test_a_flag_of_var_takes_a_value_for_each_asset(tmp_path, capsys):
    assets = {name: {"model": "black", "forward": 70, "vol": 0.3} for name in "AB"}
    data = job(market={"assets": assets, "correlation": 0}, risk={"scenarios": 1024, "check": False})
    path = str(write(tmp_path, "job.json", json.dumps(data)))
    assert main(["var", path, "--vol-of-vol", "A=90%, B=0.2", "--json"]) == 0
    data["risk"]["vol_of_vol"] = {"A": 0.9, "B": 0.2}
    assert json.loads(capsys.readouterr().out)["measures"] == pn.run("var", data)["measures"]
