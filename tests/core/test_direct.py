"""A record that is built directly is the one that pydantic builds, and what pydantic refuses is left to it."""

import dataclasses
import datetime
import itertools
import random
from typing import Annotated

import pytest
from pydantic import AfterValidator, Field, ValidationError

import pannier as pn
from pannier.contracts.legs import Legs
from pannier.contracts.trades import TRADE_TYPES
from pannier.core.checks.direct import built_directly
from pannier.core.checks.fields import Number
from pannier.core.checks.spec import parse, spec, validator

RULES = {
    "start": ["2027-01-04", datetime.date(2027, 1, 4), 20270104, 0.5, None, "soon"],
    "end": ["2027-02-01", "1 Feb 2027", "2026-01-01", 1.0],
    "frequency": ["daily", "weekly", "Month End", "continuous", 3],
    "calendar": ["NYSE", "nymex", ["2027-01-05"], None, "nowhere"],
    "adjust": [None, "following", "never"],
    " end": ["2027-02-02"],
}
LEGS = {
    "asset": ["WTI", " WTI ", "Brént", 7203, "", None],
    "schedule": ["2027-03 NYSE", "Cal27", [0.5, 1], ["2027-01-04"], {"month": "Mar27"}, [], 1.0],
    "weight": [1, -0.5, "50%", True, float("nan")],
    "mean": ["geometric", "Arithmetic", "harmonic"],
    "nearby": [1, 2.0, "3", 0],
    "fx": [None, "quanto", False],
    "Weight": [2],
}
TRADES = {
    "type": ["call", "put", "swap", "digital_call", "collar", "Put"],
    "strike": [70, 70.5, "70.5", "110% ATM", "90%", [60, 70], None, {"a": 1}],
    "quantity": [1, -2.5, "1 000", "many"],
    "id": ["a", 12, None, " "],
    "expiry": [None, "2028-01-03", 3, "never"],
    "payment_lag": [5, None, -1],
    "settlement": ["term", "monthly", "Monthly", None],
    "far_strike": [True, "no", 2],
    "quotes": [{"desk": 1.0}],
}


def drawn(generator, choices, usual):
    """The first `usual` keys are mostly there, and each key's first choices are the likeliest."""
    return {
        key: generator.choices(values, [2.0**-place for place in range(len(values))])[0]
        for place, (key, values) in enumerate(choices.items())
        if generator.random() < (0.97 if place < usual else 0.2)
    }


def drawn_leg(generator):
    leg = drawn(generator, LEGS, 2)
    return leg | {"schedule": drawn(generator, RULES, 2)} if generator.random() < 0.3 else leg


def drawn_trade(generator):
    return drawn(generator, TRADES, 2) | {"legs": [drawn_leg(generator) for _ in range(generator.choice([0, 1, 1, 2]))]}


def typed(value):
    """Equality alone would take 1 for 1.0, and a list of dates for a rule's."""
    parts = [typed(each) for each in value] if isinstance(value, tuple) else value
    fields = [(key, typed(each)) for key, each in getattr(value, "__dict__", {}).items()]
    return type(value), parts, fields


@pytest.mark.parametrize(
    ("draw", "build", "validate"),
    [
        (lambda own: drawn(own, RULES, 2), lambda data: built_directly(pn.Schedule, data), validator(pn.Schedule)),
        (drawn_leg, lambda data: built_directly(pn.Average, data), validator(pn.Average)),
        (drawn_trade, TRADE_TYPES.built_directly, TRADE_TYPES.validate),
    ],
    ids=["schedule", "leg", "trade"],
)
def test_it_builds_what_pydantic_does(draw, build, validate):
    generator, built, refused = random.Random(0), 0, 0
    for data in (draw(generator) for _ in range(1500)):
        found = build(data)
        try:
            expected = validate(data)
        except (ValidationError, pn.InputError):
            refused += 1
            assert found is None, data
            continue
        if found is not None:
            built += 1
            assert typed(found) == typed(expected), data
    assert min(built, refused) > 150


def test_an_iterator_is_left_unread():
    times = iter([0.5, 1.0])
    assert built_directly(pn.Average, {"asset": "WTI", "schedule": times}) is None
    assert list(times) == [0.5, 1.0]


def test_an_iterator_within_a_table_is_read_once():
    rule = {"start": "2027-01-04", "end": "2027-01-06", "calendar": iter(["2027-01-05"])}
    leg = parse(pn.Average, {"asset": "WTI", "schedule": rule, "mean": "Geometric"}, "leg")
    assert [day.day for day in leg.schedule] == [4, 6]


def test_a_default_factory_is_called_for_each_record():
    @spec
    class Ticket:
        number: Number = dataclasses.field(default_factory=itertools.count().__next__)

    assert parse(Ticket, {}, "").number < parse(Ticket, {}, "").number


def test_a_default_may_be_given_as_pydantics_field():
    @spec
    class Capped:
        cap: Number = Field(default=1.0, description="The most that it pays.")

    assert parse(Capped, {}, "").cap == 1.0


def only_one(legs):
    if len(legs) > 1:
        raise pn.InputError("give one leg")
    return legs


@spec
class OneLeg:
    legs: Annotated[Legs, AfterValidator(only_one)]


@spec
class Asserting:
    cap: Number

    def __post_init__(self):
        assert self.cap > 0


@pytest.mark.parametrize(
    ("kind", "data"),
    [(OneLeg, {"legs": [{"asset": "A", "schedule": [1.0]}] * 2}), (Asserting, {"cap": -1})],
)
def test_the_further_checks_of_a_plug_in_are_not_skipped(kind, data):
    with pytest.raises(pn.InputError):
        parse(kind, data, "")
