"""Dates to years: Actual/365 from the market's date."""

import datetime
from collections.abc import Iterable

import numpy as np

from pannier import limits
from pannier.arrays import Floats
from pannier.checks.fields import Moment
from pannier.errors import InputError

DAYS_PER_YEAR = 365.0
SAME_TIME = 1e-9  # years, about 30 ms: absorbs the rounding in a user's own year fractions


def year_fraction(time: Moment, today: datetime.date | None, field: str) -> float:
    """Years from today to `time`. `field` names it in messages."""
    if not isinstance(time, datetime.date):
        return time
    if today is None:
        raise InputError(f"{field}: {time} is a date, but market.date is not set; set it, or give years from now")
    years = (time - today).days / DAYS_PER_YEAR
    if abs(years) > limits.YEARS:
        raise InputError(f"{field}: {time} is more than {limits.YEARS:g} years from market.date; check the year")
    return years


def year_fractions(times: Iterable[Moment], today: datetime.date | None, field: str) -> Floats:
    years = np.array([time if type(time) is float else year_fraction(time, today, field) for time in times])
    years[np.abs(years) < SAME_TIME] = 0.0
    return years


def describe_time(years: float, today: datetime.date | None) -> str:
    """A time as the user most likely wrote it."""
    days = years * DAYS_PER_YEAR
    if today is not None and abs(days - round(days)) < 1e-6:
        return str(today + datetime.timedelta(days=round(days)))
    return f"time {years:.10g}"
