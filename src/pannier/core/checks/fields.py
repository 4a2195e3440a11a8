"""Field types for user input. Each `to_…` function converts a value or raises `InputError`, and `Checked` pairs it with
a JSON Schema.
"""

import dataclasses
import datetime
import decimal
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence, Set, Sized
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import core_schema

from pannier.core import limits
from pannier.core.arrays import Floats
from pannier.core.checks.dates import read_date
from pannier.core.checks.messages import show
from pannier.core.checks.spelling import Percentage, nearest_spelling, read_number, trim
from pannier.core.errors import InputError

T = TypeVar("T")
Moment: TypeAlias = float | datetime.date  # a point in time: years from now, or a date
_NUMBER_TYPES = (str, numbers.Real, decimal.Decimal)
_SCALARS = (str, float, int, bytes)
_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclasses.dataclass(frozen=True, eq=False)
class Checked:
    """Annotates a field with the function that converts and checks it, and with its JSON Schema."""

    convert: Callable[[Any], Any]
    schema: Mapping[str, Any]

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self.convert)

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return dict(self.schema)


def to_number(value: Any) -> float:
    kind = type(value)
    if (kind is float or kind is int) and abs(value) <= limits.MAGNITUDE:
        return float(value)
    if kind is bool or not isinstance(value, _NUMBER_TYPES):
        raise InputError(f"{show(value)} is not a number; give a number")
    try:
        number = read_number(value) if isinstance(value, str) else float(value)
    except OverflowError:
        number = None
    if number is None:
        raise InputError(f"{show(value)} is not a number; give one such as 0.35")
    if not math.isfinite(number):
        raise InputError(f"{number} is not finite; give a finite number")
    if abs(number) > limits.MAGNITUDE:
        raise InputError(f"{number:g} is beyond the limit of {limits.MAGNITUDE:g}; use a larger unit")
    return number


def to_price(value: Any) -> float:
    price = to_number(value)
    if price <= 0:
        raise InputError(f"{price:g} is not positive; a lognormal model needs a price above zero")
    return price


def to_non_negative(value: Any) -> float:
    number = to_number(value)
    if number < 0:
        raise InputError(f"{number:g} is negative; give zero or more")
    return number


def to_vol(value: Any) -> float:
    vol = to_non_negative(value)
    if vol > limits.VOL:
        raise InputError(f"{vol:g} is above {limits.VOL:g}; if it is a percentage, write {vol / 100:g}")
    return vol if vol <= limits.USUAL_VOL else _as_written(vol, value)


def to_rate(value: Any) -> float:
    rate = to_number(value)
    if abs(rate) >= limits.RATE:
        raise InputError(f"{rate:g} is beyond ±{limits.RATE:g}; if it is a percentage, write {rate / 100:g}")
    return rate if abs(rate) <= limits.USUAL_RATE else _as_written(rate, value)


def _as_written(number: float, written: Any) -> float:
    """Keeps the fact that a number had a percent sign, which shows that its size is meant."""
    has_sign = isinstance(written, Percentage) or (isinstance(written, str) and "%" in written)
    return Percentage(number) if has_sign else number


def to_probability(value: Any) -> float:
    number = to_number(value)
    if not 0 < number < 1:
        raise InputError(f"{number:g} is not strictly between 0 and 1; write 95% as 0.95")
    return number


def to_name(value: Any) -> str:
    if type(value) is str and value.isascii() and (name := value.strip()):
        return name
    if isinstance(value, str) and (name := trim(str(value))):
        return name
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and abs(int(value)) < 10**30:
        return str(value)  # YAML and spreadsheets read a ticker such as 7203 as a number
    raise InputError(f"{show(value)} is not a name; give some text, in quotes if need be")


def to_flag(value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    word = nearest_spelling(str(value) if isinstance(value, int) else value, _FLAGS)
    if not isinstance(word, str) or word not in _FLAGS:
        raise InputError(f"{show(value)} is not true or false; give one of them")
    return _FLAGS[word]


def to_date(value: Any) -> datetime.date:
    moment = value
    if isinstance(value, str):
        moment = read_date(value)
    elif isinstance(value, np.datetime64):
        moment = value.astype("datetime64[us]").item()
    elif type(value) is int and 10**7 <= value < 10**8:
        moment = read_date(str(value))  # 20260316
    if isinstance(moment, datetime.datetime):
        is_missing = moment != moment  # pandas' NaT
        moment = moment.date() if not is_missing and moment.time() == datetime.time() else None
    if not isinstance(moment, datetime.date):
        raise InputError(f"{show(value)} is not a date; write it as 2026-03-16, with no time of day")
    return moment


def to_time(value: Any) -> Moment:
    """Converts a value to a number of years from now, or to a date."""
    if isinstance(value, str):
        if (date := read_date(value)) or read_number(value) is None:
            return date or to_date(value)
    elif isinstance(value, (datetime.date, np.datetime64)):
        return to_date(value)
    if type(value) is int and 10**7 <= value < 10**8 and (date := read_date(str(value))):
        return date
    years = to_number(value)
    if abs(years) > limits.YEARS:
        raise InputError(f"{years:g} years is beyond the limit of {limits.YEARS:g}; give years from now, or a date")
    return years


def is_sequence(value: Any) -> bool:
    if isinstance(value, _SCALARS):  # concrete types come first, since abstract ones are slow to test
        return False
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return type(value) is list or (isinstance(value, Iterable) and not isinstance(value, (Mapping, Set)))


def to_tuple(value: Any, convert: Callable[[Any], T], most: int = limits.FIXINGS_PER_TRADE) -> tuple[T, ...]:
    """Converts each entry of a non-empty list of at most `most` entries."""
    if not is_sequence(value):
        raise InputError(f"{show(value)} is not a list; write it as [{show(value)}]")
    if isinstance(value, Sized) and len(value) > most:
        raise InputError(f"has {len(value):,} entries, above the limit of {most:,}; split the trade")
    converted: list[T] = []
    for entry in value.tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" else value:
        if len(converted) == most:
            raise InputError(f"has more entries than the limit of {most:,}; split the trade")
        try:
            converted.append(convert(entry))
        except InputError as error:
            raise InputError(f"at index {len(converted)}, {error}") from None
    if not converted:
        raise InputError("is empty; give at least one entry")
    return tuple(converted)


def integer(least: int, most: int) -> Checked:
    """Returns the annotation for a whole number from `least` to `most`, inclusive."""

    def convert(value: Any) -> int:
        exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        exact = exact or (isinstance(value, str) and len(value) < 30 and value.isascii() and value.isdigit())
        number = int(value) if exact else to_number(value)
        if number != int(number) or not least <= number <= most:
            raise InputError(f"{show(value)} is out of range; give a whole number from {least:,} to {most:,}")
        return int(number)

    return Checked(convert, {"type": "integer", "minimum": least, "maximum": most})


def list_of(entry: Checked, most: int = limits.FIXINGS_PER_TRADE) -> Checked:
    """Returns the annotation for a non-empty list, which is stored as a tuple."""
    schema = {"type": "array", "items": dict(entry.schema), "minItems": 1, "maxItems": most}
    return Checked(lambda value: to_tuple(value, entry.convert, most), schema)


def one_or_list_of(entry: Checked, most: int) -> Checked:
    """Returns the annotation for a single value or a list of them."""
    many = list_of(entry, most)
    schema = {"anyOf": [dict(entry.schema), dict(many.schema)]}
    return Checked(
        lambda value: (many if type(value) is not float and is_sequence(value) else entry).convert(value), schema
    )


NUMBER = Checked(to_number, {"type": "number"})
NON_NEGATIVE = Checked(to_non_negative, {"type": "number", "minimum": 0})
VOL = Checked(to_vol, {"type": "number", "minimum": 0, "maximum": limits.VOL})
PROBABILITY = Checked(to_probability, {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1})
DATE = Checked(to_date, {"type": "string", "format": "date"})
TIME = Checked(to_time, {"anyOf": [{"type": "number"}, dict(DATE.schema)], "description": "Years from now, or a date."})

Number: TypeAlias = Annotated[float, NUMBER]
Numbers: TypeAlias = Annotated[Sequence[float] | Floats, list_of(NUMBER)]
NonNegative: TypeAlias = Annotated[float, NON_NEGATIVE]
PositivePrice: TypeAlias = Annotated[float, Checked(to_price, {"type": "number", "exclusiveMinimum": 0})]
Rate: TypeAlias = Annotated[float, Checked(to_rate, {"type": "number"})]
Probability: TypeAlias = Annotated[float, PROBABILITY]
Name: TypeAlias = Annotated[str, Checked(to_name, {"type": "string", "minLength": 1})]
Flag: TypeAlias = Annotated[bool, Checked(to_flag, {"type": "boolean"})]
Date: TypeAlias = Annotated[datetime.date, DATE]
Time: TypeAlias = Annotated[Moment, TIME]
Times: TypeAlias = Annotated[Sequence[Moment] | Floats, list_of(TIME)]
