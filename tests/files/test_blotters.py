import pytest

import pannier as pn
from pannier.cli.main import main
from pannier.jobs.parsing import load_job
from tests.jobs.samples import EXAMPLES, job, market, trades_in, write

DESK = EXAMPLES / "desk"
CRUDE = {"date": "2026-03-16", "assets": DESK / "curve.csv"}
SOLD_CALL = pn.Call(pn.Average("A", "2027-01"), 70, quantity=-10_000, id="T1")
START = "id,type,strike,asset,schedule"


def one_trade(folder, headings, cells, **options):
    (trade,) = trades_in(folder, f"{START},{headings}\nT1,call,70,A,Jan27,{cells}\n", **options)
    return trade


@pytest.mark.parametrize(
    "text",
    [
        'Trade ID,Buy/Sell,C/P,Underlying,Period,Strike,Volume\nT1,Sell,C,A,Jan27,70,"10,000 bbl"\n',
        "Deal No.,B/S,Product Type,Put/Call,Commodity,Tenor,Strike Price,Qty\nT1,S,APO,Call,a,Jan-27,$70,10k\n",
        "Reference;Position;Option Type;Asset;Period;Strike ($/bbl);Size (000s)\nT1;Short;Asian Call;A;F27;70,0;10\n",
        f"{START},volume\nT1,call,70,A,Jan27,-10000\u00a0bbl\n",
        "ticket,direction,type,asset,month,strike,lots,lot size\nT1,sold,Cap,A,Jan27,70,10,1000 bbl\n",
        f'{START},volume\n,,$/bbl,,,kb\nT1,C,70,A,Jan27,(10)\nTotal,,,,,"(10)"\n',
        f'{START},quantity\nT1,call,70,A,Jan27,"-10,000"\n,,,,,-10000\n',
        f"{START},volume,UoM\nT1,call,70,A,Jan27,-10000,bbl\nCrude total,,,,,-10000,bbl\n",
    ],
)
def test_a_blotter_in_a_desks_own_words(tmp_path, text):
    assert trades_in(tmp_path, text) == (SOLD_CALL,)


def test_a_company_called_total_is_not_a_totals_row(tmp_path):
    assert [trade.id for trade in trades_in(tmp_path, f"{START}\nTotal,call,70,Total,1\n")] == ["Total"]


def test_columns_that_cannot_bear_on_value_are_left_out_with_one_note(tmp_path):
    headings, cells = "Trader,Portfolio,Book,Trade Date,Status,Premium", "Jo,Oil,Crude,2026-03-13,Live,5.2"
    with pytest.warns(pn.InputWarning, match="left out 'Trader', 'Portfolio', 'Trade Date', 'Status', 'Premium'"):
        assert one_trade(tmp_path, headings, cells).group == "Crude"
    assert one_trade(tmp_path, "Trader", "Jo", ignore="trader").quantity == 1


def test_every_column_that_may_bear_on_value_is_reported_at_once(tmp_path):
    with pytest.raises(pn.InputError, match=r"(?s)'Status': is unknown.*'Style': is unknown.*'Qty \(bbl\)': is a dup"):
        one_trade(tmp_path, "Status,Style,Volume,Qty (bbl)", "Cancelled,American,1,1")


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("side,quantity", "Sell,-10", "quantity: -10 is negative and the side is 'Sell'"),
        ("side,quantity", "Buy,(10)", "quantity: -10 is negative and the side is 'Buy'"),
        ("side,quantity", "Buy,", "quantity: is blank"),
        ("lots,lot size", "n/a,1000", "lots: is blank"),
        ("side,quantity", ",10", "side: is blank"),
        ("side,quantity", "Pay,10", "side: 'Pay' is unknown"),
        ("quantity", "10 lots", "is in lots, whose size is not given"),
        ("lots", "10", "is in lots, whose size is not given"),
        ("volume (contracts)", "10", "is in lots, whose size is not given"),
        ("volume,unit", "10,Lots", "is in lots, whose size is not given"),
        ("volume,lot size", "10,1000", "may be lots or units"),
        ("volume (bbl),lots,lot size", "10,10,1000", "is not lots times lot_size"),
        ("quantity", "10M", "has the unit 'M'"),
        ("quantity", "1000 bbl/d", "has the unit 'bbl/d'"),
        ("c/p", "P", "type: 'call' does not go with 'P'"),
    ],
)
def test_what_would_be_a_guess_fails_the_trade(tmp_path, headings, cells, message):
    assert message in one_trade(tmp_path, headings, cells).error


@pytest.mark.parametrize("heading", ["Buy/Sell", "Sens"])
def test_ignoring_the_side_does_not_silently_buy_what_was_sold(tmp_path, heading):
    with pytest.warns(pn.InputWarning, match="row 2: is a sale in the ignored column"):
        one_trade(tmp_path, f"{heading},quantity", "Sell,10000", ignore=heading)
    assert one_trade(tmp_path, f"{heading},quantity", "Sell,-10000", ignore=heading) == SOLD_CALL


def test_a_quantity_typed_as_text_may_not_follow_the_files_decimal_comma(tmp_path):
    (trade,) = trades_in(tmp_path, "type;strike;asset;schedule;volume\ncall;70,5;A;1;10,000 bbl\n")
    assert "'10,000' is ambiguous" in trade.error


def test_a_strike_in_cents_is_not_read_as_dollars(tmp_path):
    with pytest.raises(pn.InputError, match="has a unit that is not converted"):
        trades_in(tmp_path, "type,strike (c/gal),asset,schedule\ncall,250,A,1\n")


@pytest.mark.parametrize("name", ["CLN6", "cln26", "CLN6 Comdty", "WTI:Jul26", "WTI Jul-26", "WTI:CLN6", "wti:2026-07"])
def test_a_contract_by_its_code(tmp_path, name):
    path = write(tmp_path, "trades.csv", f"{START}\nx,call,70,{name},0.1\n")
    assert load_job(job(market=CRUDE, trades=path)).trades[0].legs[0].asset == "WTI:2026-07"


@pytest.mark.parametrize("name", ["CON6", "CLN7", "CLZ6", "WTI:NGN6"])
def test_another_commodity_or_year_is_not_taken_for_a_contract(tmp_path, name):
    path = write(tmp_path, "trades.csv", f"{START}\nx,call,70,{name},0.1\n")
    assert "is not in the market" in pn.run("price", job(market=CRUDE, trades=path))["results"][0]["error"]


def test_columns_renames_only_in_the_tables_that_it_fits(tmp_path, capsys):
    trades = write(tmp_path, "t.csv", "type,Level,asset,schedule,Sens\nswap,60,A,1,Sell\n")
    assets = write(tmp_path, "a.csv", "asset,model,Level,vol\nA,black,100,0.2\n")
    flags = ["--columns", "Level=forward,Sens=side", "--columns", "Absent=id"]
    assert main(["price", "--trades", str(trades), "--assets", str(assets), *flags]) == 2
    trades.write_text(trades.read_text().replace("Level", "strike"))
    assert main(["price", "--trades", str(trades), "--assets", str(assets), "--json", *flags]) == 0
    assert '"value": -40.0' in capsys.readouterr().out


def test_positions_and_stresses_come_from_tables():
    risk = load_job(DESK / "job.yaml").section("risk")
    assert risk.positions == (pn.Position("WTI:2026-06", 4000, id="hedge"),)
    assert risk.stresses == (
        pn.Scenario({"WTI": -0.3}, vol_shifts={"WTI": 0.15}, name="crash"),
        pn.Scenario({"WTI": 0.2}, name="squeeze"),
    )


def test_a_position_may_give_its_contract_as_a_month(tmp_path):
    path = write(tmp_path, "p.csv", "Commodity,Month,Position\nWTI,Jul26,-5k\nTotal,,-5000\n")
    assert load_job(job(market=CRUDE, risk={"positions": path})).section("risk").positions == (
        pn.Position("WTI:2026-07", -5000),
    )


def test_a_job_that_may_not_read_files_cannot_name_these_either():
    from pannier.jobs.parsing import parse_job

    black = {"A": {"model": "black", "forward": 1, "vol": "v.csv"}}
    for data in (
        job(risk={"positions": "p.csv"}),
        job(risk={"stresses": "s.csv"}),
        job(market=market(vols={"A": "v.csv"})),
        job(market=market(history={"A": "h.csv"})),
        job(market=market(assets=black)),
    ):
        with pytest.raises(pn.InputError, match="may not read files"):
            parse_job(data)
