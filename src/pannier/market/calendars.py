"""Business days: an exchange's calendar, the user's own holidays, or both.

The `holidays` package gives the days on which an exchange trades. An average needs those on which it publishes a
settlement price, so the commodity exchanges are built from the calendars that they follow.
"""

import bisect
import dataclasses
import datetime
import functools
import itertools
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias

from pannier.core.checks.dates import read_date
from pannier.core.checks.fields import Checked, is_sequence, to_date, to_tuple
from pannier.core.checks.messages import show, suggest
from pannier.core.checks.spelling import fold
from pannier.core.errors import InputError

_CME = frozenset(("CME", "XCME"))
ONE_DAY = datetime.timedelta(days=1)
_LONGEST_CLOSURE = 366  # days to search for a business day

CalendarInput: TypeAlias = str | Sequence[str | datetime.date]


class _Settlement(NamedTuple):
    """An exchange settles on the business days of `follows`, and on the dates in `also`."""

    follows: str
    first_year: int
    also: tuple[str, ...] = ()


# Globex trades on several US holidays, but nothing settles. Crude did settle when the stock market closed for Hurricane
# Sandy and for the days of mourning in 2018 and 2025. Until 2006 the EIA's futures prices show further holidays.
_NEW_YORK = _Settlement("NYSE", 2007, ("2012-10-29", "2012-10-30", "2018-12-05", "2025-01-09"))
_SETTLEMENTS = {
    "NYMEX": _NEW_YORK,
    "COMEX": _NEW_YORK,
    "ICE": _Settlement("IFEU", 2014),  # oil: closed only for New Year's Day, Good Friday and Christmas Day
    "LME": _Settlement("XLON", 2000, ("2022-09-19",)),  # English bank holidays; it stayed open for the Queen's funeral
}
_WEEKDAYS = "WEEKDAYS"
_ALIASES = {
    fold(alias): code
    for code, aliases in {
        "NYMEX": ("XNYM", "CME NYMEX", "CME Energy", "NYMEX WTI", "New York Mercantile Exchange"),
        "COMEX": ("XCEC", "CME COMEX", "CME Metals"),
        "ICE": ("ICE Brent", "ICE Gasoil", "ICE EU", "ICE Europe", "ICE Futures Europe"),
        "LME": ("XLME", "London Metal Exchange"),
        _WEEKDAYS: (),
    }.items()
    for alias in (code, *aliases)
}


@functools.cache
def _exchange_codes() -> frozenset[str]:
    import holidays

    return frozenset(holidays.list_supported_financial())


def _to_entry(value: Any) -> str | datetime.date:
    """Converts one entry of a calendar to an exchange code or a holiday's date."""
    if isinstance(value, str) and fold(value) in _ALIASES:
        return _ALIASES[fold(value)]
    if not isinstance(value, str) or (not value.isalpha() and (value.strip()[:1].isdigit() or read_date(value))):
        return to_date(value)
    code = value.strip().upper()
    if code not in _exchange_codes():
        raise InputError(
            f"{show(value)} is not a known exchange; list its holidays as dates, or name another: "
            f"{suggest(value, [*_SETTLEMENTS, *sorted(_exchange_codes())])}"
        )
    return code


def to_calendar(value: Any) -> tuple[str | datetime.date, ...]:
    if not is_sequence(value):
        return (_to_entry(value),)
    return () if isinstance(value, list | tuple) and not value else to_tuple(value, _to_entry)


_SCHEMA = {
    "anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}],
    "description": 'An exchange code such as "NYMEX", or a list of codes and holiday dates that all count as closed.',
}
Calendar: TypeAlias = Annotated[CalendarInput, Checked(to_calendar, _SCHEMA)]


@functools.lru_cache(maxsize=4096)
def _closed_days(code: str, year: int) -> frozenset[datetime.date]:
    import holidays

    follows, first_year, also = _SETTLEMENTS.get(code) or _Settlement(code, datetime.MINYEAR)
    exchange = holidays.financial_holidays(follows, years=year)
    first_year = max(first_year, exchange.start_year)
    if not first_year <= year <= exchange.end_year:  # the package would answer with no holidays
        raise InputError(
            f"the calendar {code!r} covers {first_year} to {exchange.end_year}, not {year}; "
            "check the dates, or list the holidays"
        )
    days = every_day(datetime.date(year, 1, 1), datetime.date(year, 12, 31))
    return frozenset(day for day in days if not exchange.is_working_day(day) and day.isoformat() not in also)


@functools.lru_cache(maxsize=512)
def _open_days(code: str, year: int) -> tuple[datetime.date, ...]:
    """The business days of one exchange in a year, in order."""
    days = every_day(datetime.date(year, 1, 1), datetime.date(year, 12, 31))
    if code == _WEEKDAYS:
        return tuple(day for day in days if day.weekday() < 5)
    return tuple(itertools.filterfalse(_closed_days(code, year).__contains__, days))


def every_day(first: datetime.date, last: datetime.date) -> list[datetime.date]:
    return [datetime.date.fromordinal(day) for day in range(first.toordinal(), last.toordinal() + 1)]


@dataclasses.dataclass(frozen=True)
class BusinessDays:
    """The days when all `exchanges` are open, less `holidays`, and those in `opened`.

    With no exchange the week is Monday to Friday.
    """

    exchanges: tuple[str, ...]
    holidays: frozenset[datetime.date]
    opened: frozenset[datetime.date] = frozenset()

    @classmethod
    def of(cls, calendar: CalendarInput | None) -> "BusinessDays":
        return _business_days(tuple(calendar or ()))

    @property
    def follows_cme(self) -> bool:
        return not _CME.isdisjoint(self.exchanges)

    def with_energy_settlements(self, year: int) -> "BusinessDays":
        """This calendar with CME's trading days replaced by its energy settlements, for dates from `year` on."""
        settled = "NYMEX" if year >= _NEW_YORK.first_year else _NEW_YORK.follows
        exchanges = tuple(settled if code in _CME else code for code in self.exchanges)
        return dataclasses.replace(self, exchanges=exchanges)

    def is_open(self, day: datetime.date) -> bool:
        if day in self.opened:
            return True
        if day in self.holidays:
            return False
        if not self.exchanges:
            return day.weekday() < 5
        return not any(day in _closed_days(code, day.year) for code in self.exchanges)

    def between(self, first: datetime.date, last: datetime.date) -> tuple[datetime.date, ...]:
        """The business days from `first` to `last`, both included."""
        if self.opened or self.holidays or len(self.exchanges) > 1:
            return tuple(filter(self.is_open, every_day(first, last)))
        code = self.exchanges[0] if self.exchanges else _WEEKDAYS
        days: tuple[datetime.date, ...] = ()
        for year in range(first.year, last.year + 1):
            of_year = _open_days(code, year)
            days += of_year[bisect.bisect_left(of_year, first) : bisect.bisect_right(of_year, last)]
        return days

    def nearest(self, day: datetime.date, direction: int) -> datetime.date:
        """Returns `day` if it is open, or else the next open day (`direction` 1) or the previous one (−1)."""
        for distance in range(_LONGEST_CLOSURE):
            if self.is_open(candidate := day + direction * distance * ONE_DAY):
                return candidate
        raise InputError(f"the calendar has no business day within a year of {day}; list holidays, not open days")

    def shift(self, day: datetime.date, count: int) -> datetime.date:
        """Returns the day `count` business days after `day`, or before it if negative. Zero returns `day`."""
        direction = 1 if count > 0 else -1
        for _ in range(abs(count)):
            day = self.nearest(day + direction * ONE_DAY, direction)
        return day


@functools.lru_cache(maxsize=256)
def _business_days(entries: tuple[str | datetime.date, ...]) -> BusinessDays:
    exchanges = tuple(entry for entry in entries if isinstance(entry, str) and entry != _WEEKDAYS)
    return BusinessDays(exchanges, frozenset(entry for entry in entries if not isinstance(entry, str)))
