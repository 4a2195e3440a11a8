"""Converts dates to year fractions by Actual/365: t = (date − market date) / 365 days."""

import datetime
import functools
from collections.abc import Iterable, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from pannier.core import limits
from pannier.core.arrays import Floats, Ints
from pannier.core.checks.fields import Moment
from pannier.core.errors import InputError

DAYS_PER_YEAR = 365.0
SAME_TIME = 1e-9  # years, about 30 ms: absorbs the rounding in a user's own year fractions


def year_fraction(time: Moment, today: datetime.date | None, field: str) -> float:
    """Returns the years from today to `time`. `field` names the input in error messages."""
    if not isinstance(time, datetime.date):
        return time
    if today is None:
        raise InputError(f"{field}: {time} is a date, but market.date is not set; set it, or give years from now")
    years = (time - today).days / DAYS_PER_YEAR
    if abs(years) > limits.YEARS:
        raise InputError(f"{field}: {time} is more than {limits.YEARS:g} years from market.date; check the year")
    return years


class Years(NamedTuple):
    """Times in years, in the order given, with the least and the greatest."""

    times: tuple[float, ...]
    first: float
    last: float


def in_years(times: Iterable[Moment], today: datetime.date | None, field: str) -> Years:
    """Converts each time to years. One within `SAME_TIME` of today becomes exactly zero."""
    listed: Any = times if isinstance(times, tuple) else tuple(times)
    try:
        if today is not None and type(listed[0]) is datetime.date:
            years = tuple(map(_years_from(today).__getitem__, listed))
            return Years(years, min(years), max(years))
        return _in_years(tuple(listed), today)
    except InputError as error:
        raise InputError(f"{field}{error}") from None


class _YearsFrom(dict[Moment, float]):
    """The years from `today` to each date that has been asked for. A book's schedules have most dates in common."""

    def __init__(self, today: datetime.date) -> None:
        self.today = today

    def __missing__(self, time: Moment) -> float:
        years = _exact_at_zero(year_fraction(time, self.today, ""))
        if type(time) is datetime.date:
            self[time] = years
        return years


_years_from = functools.lru_cache(maxsize=4)(_YearsFrom)


@functools.lru_cache(maxsize=128)  # a basket repeats a few schedules many times
def _in_years(times: tuple[Moment, ...], today: datetime.date | None) -> Years:
    years = [time if type(time) is float else year_fraction(time, today, "") for time in times]
    if min(years) < SAME_TIME:
        years = list(map(_exact_at_zero, years))
    return Years(tuple(years), min(years), max(years))


def _exact_at_zero(years: float) -> float:
    return 0.0 if abs(years) < SAME_TIME else years


def year_fractions(times: Iterable[Moment], today: datetime.date | None, field: str) -> Floats:
    return np.array(in_years(times, today, field).times)


def pillar_years(times: Sequence[Moment] | Floats, today: datetime.date | None, field: str) -> Floats:
    """Returns the times of a curve's points in years, and checks that they rise from after today."""
    years = year_fractions(times, today, field)
    if (out_of_order := np.diff(years, prepend=0.0) <= 0).any():
        time = times[int(np.argmax(out_of_order))]
        raise InputError(f"{field}: the time {time} is out of order; times must rise, starting after today")
    return years


def check_points(times: Sequence[Moment] | Floats, values: Sized, field: str) -> None:
    """Checks a curve's length, and the order of its times unless that needs the market's date."""
    if len(times) != len(values):
        raise InputError(f"{field}: has {len(values)} entries for {len(times)} times; give one for each")
    if not any(isinstance(time, datetime.date) for time in times):
        pillar_years(times, None, "times")


def date_of(years: float, today: datetime.date | None) -> datetime.date | None:
    """Returns the date `years` from today, or None if that is not a whole number of days."""
    days = years * DAYS_PER_YEAR
    if today is None or abs(days - round(days)) >= 1e-6:
        return None
    return today + datetime.timedelta(days=round(days))


def months_of_year(years: Floats, today: datetime.date) -> Ints:
    """Returns the month in which each time falls, from 0 for January."""
    days = np.floor((years + SAME_TIME) * DAYS_PER_YEAR).astype("timedelta64[D]")
    return (np.datetime64(today) + days).astype("datetime64[M]").astype(np.int64) % 12


def describe_time(years: float, today: datetime.date | None) -> str:
    """Formats a time for a message: as a date if it falls on one, and otherwise in years."""
    return str(date_of(years, today) or f"time {years:.10g}")
