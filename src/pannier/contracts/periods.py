"""Reads the name of a period, such as Jan27, Q1-27, Cal27 or Jan27-Jun27, as the calendar months that it covers."""

import datetime
import functools
import numbers
import re
from typing import Annotated, Any, TypeAlias

from pannier.core.checks.dates import full_year, looks_like_date
from pannier.core.checks.fields import Checked, is_sequence
from pannier.core.checks.messages import show
from pannier.core.checks.spelling import trim
from pannier.core.errors import InputError
from pannier.market.delivery import GAP, MONTH_NUMBERS

YEARS = range(1800, 2500)
_LONGEST_NAME = 60  # characters, with its calendar

_YEAR = r"(?P<year>\d{4}|\d\d)"
_PART = r"[qh]\d|\d[qh]|[a-z]{1,9}"  # of a year: a quarter, a half, a month's name or letter, or all of it
# These two could also be a day with no year, and Excel turns a typed Jan-27 into 27-Jan.
_LIKE_A_DAY = (r"(?P<year>\d\d)[- ](?P<part>[a-z]{3,9})", r"(?P<part>\d\d?)/(?P<year>\d\d)")
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<part>|\d\d)",
        r"(?P<year>\d{4})[-/m](?P<part>\d\d?)",
        r"(?P<part>\d\d?)[-/](?P<year>\d{4})",
        rf"(?P<part>{_PART}){GAP}{_YEAR}",
        rf"(?P<year>\d{{4}}){GAP}(?P<part>[qh]\d|[a-z]{{3,9}})",
        r"(?P<year>\d\d)-?(?P<part>[qh]\d)",
        *_LIKE_A_DAY,
    )
]
_TO = re.compile(r" ?(?:[-–—:]|\.\.) ?| (?:to|through|thru) ")  # not a slash: Jan27/Jun27 is a calendar spread
_SEASON = re.compile(rf"(sum|summer|win|winter){GAP}\d+\b.*")

# Each part of a year, as its months counted from 0.
_PARTS = {name: range(number - 1, number) for name, number in MONTH_NUMBERS.items()}
_PARTS |= dict.fromkeys(("", "cal", "cy", "calendar", "year"), range(12))
_PARTS |= {name: range(3 * n - 3, 3 * n) for n in (1, 2, 3, 4) for name in (f"q{n}", f"{n}q")}
_PARTS |= {name: range(6 * n - 6, 6 * n) for n in (1, 2) for name in (f"h{n}", f"{n}h")}


def first_day(month: int) -> datetime.date:
    """The first day of a month that is numbered 12 × year + month − 1."""
    return datetime.date(month // 12, month % 12 + 1, 1)


@functools.lru_cache(maxsize=1024)
def months_of(name: str) -> tuple[range, ...]:
    """The months of each period in `name`, numbered as for `first_day`. Semicolons separate several periods."""
    periods: list[range] = []
    for text in name.split(";"):
        months = _months(_plain(text))
        if months is None:
            raise InputError(f"{show(trim(text))} is not a month; {advice(text)}")
        if not months:
            raise InputError(f"{show(trim(text))} ends before it starts; check the years")
        if periods and months.start < periods[-1].stop:
            raise InputError(f"{show(trim(text))} does not come after the period before it; list each once, in order")
        periods.append(months)
    return tuple(periods)


def advice(text: str) -> str:
    """What to write in place of `text`, which names no period."""
    if _SEASON.fullmatch(_plain(text)):
        return 'summer ends in September in Europe and in October in America, so write its months, as "Apr27-Sep27"'
    if re.fullmatch(r"[fghjkmnquvxz]\d", _plain(text)):
        return 'give two digits of the year, as "F27" or "Q1-27"'
    return 'write a period as "2027-03", "Mar27", "Q1-27", "Cal27" or "Jan27-Jun27"'


@functools.lru_cache(maxsize=1024)
def could_be_a_day(name: str) -> bool:
    return any(re.fullmatch(form, _plain(text)) for text in name.split(";") for form in _LIKE_A_DAY)


def name_and_calendar(value: Any) -> tuple[str, str | None] | None:
    """Splits "Cal27 NYMEX" or a list of such names into the period and its calendar. Anything else gives None."""
    if not isinstance(value, str) and isinstance(value, numbers.Integral) and 1000 <= int(value) < 10**6:
        value = str(value)  # a file holds 2027 or 202701 as a number
    if isinstance(value, str) and ";" not in value:
        return _name_and_calendar(value) if len(value) <= _LONGEST_NAME else None
    entries = value.split(";") if isinstance(value, str) else value
    if not isinstance(entries, list | tuple) or not entries:
        return None
    names, calendars = [], set()
    for entry in entries:
        if is_sequence(entry) or (found := name_and_calendar(entry)) is None:
            return None
        names.append(found[0])
        calendars.add(found[1] and found[1].upper())
    if len(calendars := calendars - {None}) > 1:
        raise InputError(f"{show(value)} names several calendars; give one, or a leg for each")
    return "; ".join(names), next(iter(calendars), None)


@functools.lru_cache(maxsize=4096)
def _name_and_calendar(text: str) -> tuple[str, str | None] | None:
    if looks_like_date(text):
        return None
    words = trim(text).split()
    for count in range(len(words), 0, -1):
        name, calendar = " ".join(words[:count]), " ".join(words[count:])
        if _months(_plain(name)) is not None and (not calendar or calendar[0].isalpha()):
            return name, calendar or None
    return None


def _plain(text: str) -> str:
    return " ".join(trim(text).lower().replace("’", "'").split())


def _months(text: str) -> range | None:
    """The months of one period, or of a run of periods of one length."""
    if len(text) > _LONGEST_NAME:
        return None
    if single := _single(text):
        return single
    for dash in _TO.finditer(text):
        left, right = text[: dash.start()], text[dash.end() :]
        if could_be_a_day(left) or could_be_a_day(right):
            continue
        first, last = _single(left), _single(f"cal{right}" if left.startswith("c") and right.isdigit() else right)
        if first is None and last and left[:1].isalpha() and (part := _PARTS.get(left)):  # Jan-Jun27, Nov-Mar28
            start = last.start - (last.start - part.start) % 12
            first = range(start, start + len(part))
        if first and last and len(first) == len(last):
            return range(first.start, last.stop)
    return None


def _single(text: str) -> range | None:
    for form in _FORMS:
        if (found := form.fullmatch(text)) and found["part"] in _PARTS and (year := full_year(found["year"])) in YEARS:
            part = _PARTS[found["part"]]
            return range(12 * year + part.start, 12 * year + part.stop)
    return None


def _to_period(value: Any) -> str:
    """One month becomes "2027-03". Other names stay as written, for messages."""
    name, calendar = name_and_calendar(value) or (value, None)
    if calendar is not None:
        raise InputError(f"{show(value)} is not a month; give {show(calendar)} as the calendar")
    if not isinstance(name, str) or looks_like_date(name):
        raise InputError(f"{show(value)} is not a month; {advice('')}")
    periods = months_of(name)
    is_plain_month = sum(map(len, periods)) == 1 and not could_be_a_day(name)
    return first_day(periods[0].start).isoformat()[:7] if is_plain_month else str(name)


_SCHEMA = {"type": "string", "examples": ["2027-03", "March 2027", "Q1-27", "Cal27", "Jan27-Jun27"]}
Period: TypeAlias = Annotated[str, Checked(_to_period, _SCHEMA)]
