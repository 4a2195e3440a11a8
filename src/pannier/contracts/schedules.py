"""Expands a schedule rule (a period, a frequency and a calendar) into fixing dates, and splits dates into periods."""

import dataclasses
import datetime
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import field
from typing import Annotated, Any, Literal, Self, TypeAlias, cast

from pydantic import GetCoreSchemaHandler
from pydantic_core import core_schema

from pannier.contracts.periods import YEARS, Period, advice, could_be_a_day, first_day, months_of, name_and_calendar
from pannier.core import limits
from pannier.core.arrays import Floats
from pannier.core.checks.dates import looks_like_date
from pannier.core.checks.fields import TIME, Checked, Moment, is_sequence, list_of, to_date, to_time, to_tuple
from pannier.core.checks.messages import show
from pannier.core.checks.sharing import shared
from pannier.core.checks.spec import parse, spec
from pannier.core.errors import InputError
from pannier.market.calendars import ONE_DAY, BusinessDays, Calendar, every_day

_MONTHS_APART = {"monthly": 1, "quarterly": 3, "yearly": 12}

Frequency: TypeAlias = Literal[
    "daily", "weekly", "monthly", "month_end", "quarterly", "yearly", "calendar_daily", "continuous"
]
PeriodLength: TypeAlias = Literal["monthly", "quarterly"]
_Days: TypeAlias = tuple[datetime.date, ...]
_Span: TypeAlias = tuple[datetime.date, datetime.date]  # the first and the last day


def _to_days(value: Any) -> tuple[datetime.date, ...]:
    if isinstance(value, list | tuple) and not value:
        return ()
    return to_tuple(value, to_date) if is_sequence(value) else (to_date(value),)


_DAYS = Checked(_to_days, {"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]})


def _to_end(value: Any) -> Moment:
    try:
        return to_date(value)
    except InputError as not_a_date:
        try:
            return to_time(value)
        except InputError:
            raise not_a_date from None


_End: TypeAlias = Annotated[Moment | str, Checked(_to_end, {"anyOf": [{"type": "string"}, {"type": "number"}]})]


@spec
class Schedule:
    """Fixing dates from `start` to `end`, both included, or over a `month` or a longer period such as "Q1-27".

    `daily` takes every business day of `calendar`, `month_end` the last of each month, and `calendar_daily` every day.
    The other frequencies count from `start`, and move a date that is not a business day by `adjust`, by default
    `modified_following`. The dates in `open` are business days whatever the calendar says.
    `continuous` is all the time from `start` to `end`, which may then be years. Its `dates` are just those two.
    """

    start: _End | None = None
    end: _End | None = None
    frequency: Frequency = "daily"
    calendar: Calendar | None = None
    month: Period | None = field(default=None, kw_only=True)
    adjust: Literal["modified_following", "following", "preceding"] | None = field(default=None, kw_only=True)
    open: Annotated[Sequence[datetime.date | str], _DAYS] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for key, day in (("start", self.start), ("end", self.end)):
            if day is None and self.month is None:
                raise InputError(f"{key}: is missing; give start and end, or a month")
            if day is not None and self.month is not None:
                raise InputError(f"{key}: {day} is given as well as the month {self.month}; keep one or the other")
            if isinstance(day, datetime.date) and day.year not in YEARS:
                raise InputError(f"{key}: {day} is outside {YEARS[0]} to {YEARS[-1]}; check the year")
            if isinstance(day, float) and self.frequency != "continuous":
                raise InputError(f"{key}: {day:g} is not a date; only a continuous schedule takes years")
        if self.frequency == "continuous":
            object.__setattr__(self, "_dates", self._continuous_ends())
            return
        if self.adjust is not None and self.frequency in ("daily", "month_end"):
            raise InputError(f"adjust: a {self.frequency} schedule has only business days to start with; remove it")
        spans = self._spans
        first, last = spans[0][0], spans[-1][1]
        if last < first:
            raise InputError(f"end: {last} is before the start, {first}; swap them")
        if (last - first).days > limits.YEARS * 366:
            raise InputError(f"end: {last} is more than {limits.YEARS:g} years after the start; check the year")
        object.__setattr__(self, "_dates", self._on(BusinessDays.of(self.calendar))[1])
        if not self.dates:
            raise InputError(f"has no {self.frequency} fixing from {first} to {last}; widen it, or check the calendar")

    def __iter__(self) -> Iterator[datetime.date]:
        return iter(self.dates)

    def __len__(self) -> int:
        return len(self.dates)

    @property
    def dates(self) -> tuple[datetime.date, ...]:
        """The fixing dates, in order."""
        return cast(_Days, vars(self)["_dates"])

    def _continuous_ends(self) -> tuple[Any, Any]:
        for key in ("calendar", "adjust", "open"):
            if getattr(self, key):
                raise InputError(f"{key}: has no effect on a continuous schedule, which takes all the time; remove it")
        spans: Any = ((self.start, self.end),) if self.month is None else self._spans
        if any(later[0] - earlier[1] != ONE_DAY for earlier, later in itertools.pairwise(spans)):
            raise InputError(
                f"month: {self.month} has a gap, and a continuous schedule is one span; use a leg for each"
            )
        first, last = spans[0][0], spans[-1][1]
        if type(first) is type(last) and last <= first:
            raise InputError(f"end: {last} is not after the start, {first}; a continuous schedule needs a span")
        return first, last

    @property
    def _spans(self) -> tuple[_Span, ...]:
        if isinstance(self.start, datetime.date) and isinstance(self.end, datetime.date):
            return ((self.start, self.end),)
        return tuple((first_day(each.start), first_day(each.stop) - ONE_DAY) for each in months_of(str(self.month)))

    def _on(self, calendar: BusinessDays) -> tuple[_Days, _Days]:
        """The dates before and after they are moved to a business day of `calendar`."""
        if self.open:
            calendar = dataclasses.replace(calendar, opened=frozenset(map(to_date, self.open)))
        if self.frequency == "daily":
            days: _Days = ()
            for first, last in self._spans:
                days += calendar.between(first, last)
            return days, days
        return _expand(self._spans, self.frequency, self.adjust, calendar)


class RuleDates(tuple[datetime.date, ...]):
    """The dates of a `rule`, or those in one of its periods. They keep it, since a market may supply its calendar."""

    rule: Schedule
    period: tuple[PeriodLength, str] | None

    @classmethod
    def of(cls, dates: Iterable[datetime.date], rule: Schedule, period: tuple[PeriodLength, str] | None = None) -> Self:
        made = cls(dates)
        made.rule, made.period = rule, period
        return made

    def on(self, calendar: BusinessDays) -> list[tuple[datetime.date, datetime.date]]:
        """Each date before and after adjustment, with `calendar` in place of the rule's. There may be none."""
        pairs, period = zip(*self.rule._on(calendar), strict=True), self.period
        return [pair for pair in pairs if period is None or _label(pair[0], period[0]) == period[1]]


class Nodes(tuple[float, ...]):
    """The times of the quadrature rule that stands for a `Span`. The first stands for all of it that is past."""


class Span(tuple[Moment, ...]):
    """A continuous schedule, held as its start and its end. It does not equal the list of those two fixings."""

    rule: Schedule

    @classmethod
    def of(cls, rule: Schedule) -> Self:
        made = cls(rule.dates)
        made.rule = rule
        return made

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Span) and tuple(self) == tuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def by_period(self, length: PeriodLength) -> dict[str, tuple[Moment, ...]]:
        """A span for each month or quarter, from its first day to its last. One of a single day has no length."""
        for end in self:
            _label(end, length)  # refuses years
        days = itertools.groupby(every_day(*cast(_Span, self)), lambda day: _label(day, length))
        periods = {label: list(group) for label, group in days}
        spans = {
            label: Span.of(Schedule(each[0], each[-1], "continuous"))
            for label, each in periods.items()
            if len(each) > 1
        }
        if not spans:
            raise InputError(f"{self[0]} to {self[1]} has no time within one period; widen it, or remove `settlement`")
        return dict(spans)


def rule_without_calendar(schedule: object) -> Schedule | None:
    """The rule behind a leg's schedule, if it leaves the calendar to the market."""
    return schedule.rule if isinstance(schedule, RuleDates) and schedule.rule.calendar is None else None


def rule_that_matters(schedule: object) -> Schedule | None:
    """The rule behind a leg's schedule, if it may take a strip's calendar or draw a caveat in `leg_calendars.py`."""
    if not isinstance(schedule, RuleDates):
        return None
    rule = schedule.rule
    if rule.calendar is None or rule.frequency == "calendar_daily" or BusinessDays.of(rule.calendar).follows_cme:
        return rule
    return rule if rule.month is not None and could_be_a_day(rule.month) else None


def names_several_months(schedule: object) -> bool:
    """Whether a leg's schedule was written as a name such as "Q1-27", which may mean one average or a strip."""
    if not isinstance(schedule, (RuleDates, Span)) or schedule.rule.month is None or getattr(schedule, "period", None):
        return False
    periods = months_of(schedule.rule.month)
    return len(periods) > 1 or len(periods[0]) > 1


def period_labels(schedule: Iterable[Moment], length: PeriodLength) -> list[str]:
    """The month ("2027-01") or quarter ("2027-Q1") of each fixing. An adjusted date stays in its first period."""
    if isinstance(schedule, RuleDates):
        schedule = [due for due, _ in schedule.on(BusinessDays.of(schedule.rule.calendar))]
    return [_label(time, length) for time in schedule]


def split_by_period(schedule: Iterable[Moment], length: PeriodLength) -> dict[str, tuple[Moment, ...]]:
    """A leg's schedule as one for each of its `period_labels`, in order. Each can be the schedule of a leg as it is."""
    if isinstance(schedule, Span):
        return schedule.by_period(length)
    times: dict[str, list[Any]] = {}
    for label, time in zip(period_labels(schedule, length), schedule, strict=True):
        times.setdefault(label, []).append(time)
    if isinstance(schedule, RuleDates):
        return {label: RuleDates.of(days, schedule.rule, (length, label)) for label, days in times.items()}
    return {label: tuple(times[label]) for label in sorted(times)}


def _label(day: Moment, length: PeriodLength) -> str:
    if not isinstance(day, datetime.date):
        raise InputError(f"{day:g} years is in no calendar month; give the schedule as dates, a rule or a period")
    return f"{day.year}-{day.month:02d}" if length == "monthly" else f"{day.year}-Q{(day.month + 2) // 3}"


@functools.lru_cache(maxsize=256)  # a book repeats a few rules many times
def _expand(
    spans: tuple[_Span, ...], frequency: Frequency, adjust: str | None, calendar: BusinessDays
) -> tuple[_Days, _Days]:
    days = tuple(day for first, last in spans for day in _unadjusted(first, last, frequency, calendar))
    if adjust is None and frequency in ("month_end", "calendar_daily"):
        return days, days
    return days, tuple(_adjusted(day, adjust, calendar) for day in days)


def _unadjusted(
    first: datetime.date, last: datetime.date, frequency: Frequency, calendar: BusinessDays
) -> list[datetime.date]:
    if frequency in ("calendar_daily", "weekly"):
        return every_day(first, last)[:: 7 if frequency == "weekly" else 1]
    months = range(12 * first.year + first.month, 12 * last.year + last.month + 1)
    ends = [first_day(following) - ONE_DAY for following in months]
    if frequency == "month_end":
        return [day for end in ends if first <= (day := calendar.nearest(end, -1)) <= last]
    days = (end.replace(day=min(first.day, end.day)) for end in ends[:: _MONTHS_APART[frequency]])
    return [day for day in days if day <= last]


def _adjusted(day: datetime.date, adjust: str | None, calendar: BusinessDays) -> datetime.date:
    """Moves `day` to a business day by the convention `adjust`, where None is modified following."""
    moved = calendar.nearest(day, -1 if adjust == "preceding" else 1)
    return moved if adjust in ("following", "preceding") or moved.month == day.month else calendar.nearest(day, -1)


_TIME_LIST = list_of(TIME)


def to_schedule(value: Any) -> tuple[Moment, ...]:
    """Returns the fixing times of a list, a rule, or a period such as "2027-03" or "Cal27 NYMEX"."""
    if isinstance(value, (RuleDates, Span, Nodes)):
        return value
    return _to_times(value) if isinstance(value, str) else shared("schedule", _to_times, value)


def _to_times(value: Any) -> tuple[Moment, ...]:
    if type(value) is dict or (not isinstance(value, str) and isinstance(value, Mapping)):
        value = parse(Schedule, value, "")
    if isinstance(value, Schedule):
        return Span.of(value) if value.frequency == "continuous" else RuleDates.of(value.dates, value)
    if named := name_and_calendar(value):
        return _period_dates(*named)
    if not isinstance(value, str):
        return _TIME_LIST.convert(value)
    if re.fullmatch(r"\d{4}-\d\d?", value):
        return _period_dates(value, None)  # which says that there is no such month
    remedy = f"write [{show(value)}]" if looks_like_date(value) or value.replace(".", "").isdigit() else advice(value)
    raise InputError(f"{show(value)} is not a list, a rule or a month; {remedy}")


@functools.lru_cache(maxsize=1024)  # a book repeats a few periods many times
def _period_dates(name: str, calendar: str | None) -> tuple[Moment, ...]:
    return to_schedule({"month": name, "calendar": calendar})


def _to_fixings(value: Any) -> tuple[Moment, ...]:
    if isinstance(times := to_schedule(value), Span):
        raise InputError("cannot be continuous; give dates, or the frequency calendar_daily")
    return times


@dataclasses.dataclass(frozen=True)
class _AnySchedule:
    """A field annotation that checks with `convert`, and shows a schedule's three forms in the JSON Schema."""

    convert: Callable[[Any], tuple[Moment, ...]] = to_schedule

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        forms = handler.generate_schema(Annotated[Any, _TIME_LIST] | Schedule | str)
        return core_schema.no_info_plain_validator_function(self.convert, json_schema_input_schema=forms)


# Any of the forms is held as a tuple of times.
Fixings: TypeAlias = Annotated[Sequence[Moment] | Floats, _AnySchedule(_to_fixings)]
FixingsOrSpan: TypeAlias = Annotated[Sequence[Moment] | Floats, _AnySchedule()]
