"""Gives a rule with no calendar that of its futures strip, and finds what is doubtful about a leg's dates."""

import dataclasses
import datetime
import functools
from collections.abc import Sequence

from pannier.contracts.legs import Average
from pannier.contracts.periods import could_be_a_day, first_day, months_of
from pannier.contracts.schedules import RuleDates, Schedule, rule_without_calendar
from pannier.core.caveats import Caveat
from pannier.core.errors import InputError
from pannier.market.calendars import BusinessDays, every_day
from pannier.market.day_count import DAYS_PER_YEAR
from pannier.market.market import Market, recorded_price, risk_factors

WEEKDAYS_KEPT = "strip's calendar not taken"  # the cause of a caveat


def on_strip_calendar(leg: Average, market: Market, field: str) -> tuple[Average, list[Caveat]]:
    """The leg with the dates on which it fixes in this market, and the caveats of its schedule."""
    if not isinstance(written := leg.schedule, RuleDates):
        return leg, []
    calendar, where = strip_calendar(leg, market), f"{field}.schedule"
    try:
        dates = written if calendar is None else _dates_on(written, written.rule, calendar)
    except InputError as error:
        return leg, [weekdays_kept(where, str(error))]
    caveats = [Caveat(cause, f"{where}: {text}") for cause, text in _doubts(dates, written.rule, calendar)]
    if dates is written or dates == written:
        return leg, caveats
    if not dates:
        return leg, [weekdays_kept(where, "it would have no fixing")]
    if leg.schedule_weights is not None and len(dates) != len(written):
        reason = f"it would have {len(dates)} fixings for its {len(written)} schedule_weights"
        return leg, [weekdays_kept(where, reason)]
    if leg.accrued is None and (closed := _recorded_days(leg.asset, set(written).difference(dates), market)):
        message = (
            f"{where}: has no calendar and takes its strip's, which is closed on {min(closed)}, so the price recorded "
            "for that day is left out; set `calendar` to confirm it, or list the day under `open`"
        )
        caveats.append(Caveat("fixing on a closed day", message))
    return dataclasses.replace(leg, schedule=dates), caveats


def strip_calendar(leg: Average, market: Market) -> BusinessDays | None:
    """The calendar of the leg's strip, if it has one and the leg's schedule is a rule that has none."""
    if rule_without_calendar(leg.schedule) is None:
        return None
    factors = risk_factors(market)
    strip = factors.strips.get(factors.asset_of.get(leg.asset, ""))
    return strip.calendar if strip and (strip.calendar.exchanges or strip.calendar.holidays) else None


def on_weekdays(sums: Sequence[Sequence[tuple[str, Average]]], market: Market) -> list[list[tuple[str, Average]]]:
    """The same legs, with those that would take a strip's calendar held to the dates of their own rules."""

    def held(leg: Average) -> Average:
        return leg if strip_calendar(leg, market) is None else dataclasses.replace(leg, schedule=tuple(leg.schedule))

    return [[(field, held(leg)) for field, leg in legs] for legs in sums]


def weekdays_kept(field: str, reason: str) -> Caveat:
    message = f"{field}: a rule with no calendar fixes here from Monday to Friday, and not on its strip's calendar"
    return Caveat(WEEKDAYS_KEPT, f"{message}, on which it fails ({reason}); set the schedule's `calendar`")


@functools.lru_cache(maxsize=1024)  # a book repeats a few rules. Equal dates can come from different ones
def _dates_on(written: RuleDates, _rule: Schedule, calendar: BusinessDays) -> tuple[datetime.date, ...]:
    return tuple(day for _, day in written.on(calendar))


def _recorded_days(asset: str, days: set[datetime.date], market: Market) -> list[datetime.date]:
    """Those of `days` on which the asset has a recorded price, under the name of its strip or of a contract."""
    if (today := market.date) is None or not market.fixings:
        return []
    asset_of = risk_factors(market).asset_of
    names = [name for name in market.fixings if asset_of.get(name) == asset_of[asset]]
    times = {day: (day - today).days / DAYS_PER_YEAR for day in days if day <= today}
    return [day for day, time in times.items() if any(recorded_price(market, name, time) is not None for name in names)]


def _doubts(dates: tuple[datetime.date, ...], rule: Schedule, inherited: BusinessDays | None) -> list[tuple[str, str]]:
    """Each cause of doubt about the dates of a rule, with its message. `rule_that_matters` must know each."""
    doubts = []
    if rule.month is not None and could_be_a_day(rule.month):
        month = first_day(months_of(rule.month)[0].start)
        message = f"{rule.month!r} is read as a month and a year, not as a day; to confirm it, write {month:%b%y}"
        doubts.append(("period or day", message))
    if rule.frequency == "calendar_daily" and rule.adjust is None:
        if rule.calendar:
            remedy = "remove it, or set `adjust` to `preceding` to repeat the last business day's fixing"
            doubts.append(("unused calendar", f"calendar_daily fixes on the closed days of `calendar` too; {remedy}"))
    elif dates:
        calendar = inherited or BusinessDays.of(rule.calendar)
        if calendar.follows_cme:
            doubts += _cme_doubts(dates, rule, calendar)
    return doubts


@functools.lru_cache(maxsize=1024)
def _cme_doubts(dates: tuple[datetime.date, ...], rule: Schedule, calendar: BusinessDays) -> list[tuple[str, str]]:
    """The first day on which following CME's trading days, and not its settlements, changes a schedule."""
    settled = calendar.with_energy_settlements((first := min(dates)).year)
    last = max(dates)
    wrong = [day for day in dates if not settled.is_open(day)]
    if rule.frequency == "daily":
        wrong += [day for day in every_day(first, last) if settled.is_open(day) and day not in dates]
    if not (wrong := [day for day in wrong if day not in (rule.open or ())]):
        return []
    verb, settlement = ("keeps", "have no") if wrong[0] in dates else ("leaves out", "had a")
    message = (
        f"the calendar CME {verb} {wrong[0]}, when energy and metals {settlement} settlement; "
        "set `calendar` to NYMEX or COMEX, or to fix on that day list it under `open`"
    )
    return [("CME calendar", message)]
