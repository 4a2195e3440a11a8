"""Each fault in a strip, a curve or a surface is refused with its field, its value and a remedy."""

import pytest

import pannier as pn
from pannier.checks.spec import parse

APRIL = {"expiry": "2026-03-20", "forward": 71}
EXPIRED = {"expiry": "2026-02-20"}


def strip(**keys):
    return {"assets": {"A": {"model": "futures", "vol": 0.4, "contracts": {"Apr": APRIL}} | keys}}


def surface(**keys):
    vol = {"times": [1], "strikes": [40, 60], "vols": [[0.3, 0.2]]} | keys
    return {"assets": {"A": {"model": "black", "forward": 50, "vol": vol}}}


def curve(**keys):
    return {"assets": {"A": {"model": "forward_curve", "spot": 50, "vol": 0.2, "times": [1], "forwards": [51]} | keys}}


FAULTS = [
    (strip(contracts={}), r"A.contracts: has 0 entries"),
    (strip(contracts={"Apr": APRIL, "May": APRIL}), r"'Apr' and 'May' both expire at 2026-03-20"),
    (strip(contracts={"Apr": APRIL, "May": {"expiry": 0.1, "forward": 1}}), r"some expiries are dates"),
    (strip(contracts={"Apr": APRIL, "May": {"expiry": "2026-04-21"}}), r"contracts.May.forward: is missing"),
    (strip(contracts={"Mar": EXPIRED | {"forward": 70}}), r"all have expired"),
    (strip(contracts={"Apr": APRIL | {"forward": -1}}), r"contracts.Apr.forward: -1 is not positive"),
    (strip(vol=None), r"contracts.Apr.vol: is missing"),
    (strip(correlation_decay=-1), r"correlation_decay: -1 is negative"),
    (strip(delta_pillars=["April"]), r"delta_pillars: 'April' is not in contracts; did you mean 'Apr'"),
    (strip(contracts={"Mar": EXPIRED, "Apr": APRIL}, vega_pillars=["Mar"]), r"vega_pillars: 'Mar' has expired"),
    (strip(currency="EUR"), r"'EUR' is not the market's currency"),
    (strip() | {"fixings": {"A:Mar": {"2026-02-02": 70}}}, r"'A:Mar' is not in assets; list it among the contracts"),
    ({"assets": strip()["assets"] | {"A:Apr": curve()["assets"]["A"]}, "correlation": 0}, r"'A:Apr' is also the name"),
    (strip() | {"date": None}, r"market.date is not set"),
    (surface(strikes=None), r"vol.strikes: a surface needs either"),
    (surface(moneyness=[0.9, 1.1]), r"vol.strikes: a surface needs either"),
    (surface(strikes=[60, 40]), r"vol.strikes: \[60.0, 40.0\] cannot span"),
    (surface(strikes=None, moneyness=[90, 110]), r"moneyness: starts at 90; .* write 0.9"),
    (surface(vols=[[0.3]]), r"vols\[0\]: has 1 entries for 2 strikes"),
    (surface(vols=[[30, 20]]), r"30 is above 10"),
    (surface(times=[1, 2]), r"vols: has 1 entries for 2 times"),
    (surface(times=["2026-03-01"]), r"2026-03-01 is out of order"),
    (curve(forwards=[51, 52]), r"forwards: has 2 entries for 1 times"),
    (curve(times=[0]), r"the time 0.0 is out of order"),
    (curve() | {"rate": {"times": [2, 1], "rates": [0.1, 0.1]}}, r"rate.times: the time 1.0 is out of order"),
    (curve() | {"rate": {"times": [1], "rates": [7]}}, r"rate.rates: .*write 0.07"),
]


@pytest.mark.parametrize(("market", "message"), FAULTS)
def test_fault_is_named(market, message):
    with pytest.raises(pn.InputError, match=message):
        parse(pn.Market, {"date": "2026-03-16"} | market, "market")
