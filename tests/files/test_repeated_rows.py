"""A trade in a table is read as it would be alone, whatever rows come before it."""

import random

import pytest

import pannier as pn
from pannier.jobs.job import Failure
from pannier.jobs.parsing import load_job
from pannier.jobs.tables.repeats import Repeats
from tests.jobs.samples import job

HEADER = "id,type,side,strike,quantity,asset,weight,schedule\n"
STRIKES = ("70.5", "80", "-2", "ATM", "110%", "70|80", "", "x")
QUANTITIES = ("1000", "5", "0", "10k", "-3", "", "2 lots")


def random_rows(generator, name):
    kind, side = generator.choice(("call", "swap")), generator.choice(("buy", "buy", "sell"))
    strike = generator.choice(STRIKES[: generator.choice((3, 3, None))])
    quantity = generator.choice(QUANTITIES[: generator.choice((4, None))])
    first = f"{name},{kind},{side},{strike},{quantity},a,1,0.5|1\n"
    second = (
        "",
        ",,,,,B,-1,0.5|1\n",
        f"{name},{kind},buy,{strike},{quantity},B,-1,0.5|1\n",
        f"{name},{kind},sell,{strike},{quantity},a,1,0.5|1\n",
        f"{name},{kind},{side},80,{quantity},a,1,0.5|1\n",
    )
    return first + generator.choice(second)


@pytest.mark.filterwarnings("ignore::pannier.InputWarning")
def test_a_repeat_is_the_trade_that_a_full_reading_gives(tmp_path, monkeypatch):
    generator, path = random.Random(0), tmp_path / "trades.csv"
    path.write_text(HEADER + "".join(random_rows(generator, f"T{number}") for number in range(600)))
    found = load_job(job(trades=str(path)))
    monkeypatch.setattr(Repeats, "trade", lambda _, records, name, read: read())
    expected = load_job(job(trades=str(path)))
    assert (found.trades, found.warnings) == (expected.trades, expected.warnings)
    assert [type(getattr(each, "strike", None)) for each in found.trades] == [
        type(getattr(each, "strike", None)) for each in expected.trades
    ]
    assert {type(each) for each in found.trades} >= {pn.Call, pn.Swap, pn.Structure, Failure}
    legs = [each.legs for each in found.trades if isinstance(each, pn.Call)]
    assert len(set(map(id, legs))) < len(legs) / 2
