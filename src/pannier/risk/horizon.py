"""The horizon of a VaR run: years, a date, or business days such as "10d".

In a simulation variance grows with time in years. A date counts calendar days over 365, so Friday to Monday has three
times the variance of Monday to Tuesday, while "1d" is 1/252 of a year on any day. In a daily history, both take one
step for each business day.
"""

import datetime
import re
from typing import Annotated, Any, NamedTuple, TypeAlias

from pannier.core.caveats import Caveat
from pannier.core.checks.fields import TIME, Checked, to_time
from pannier.core.checks.messages import show
from pannier.core.errors import InputError
from pannier.files.history import PriceHistory
from pannier.market.calendars import ONE_DAY, BusinessDays
from pannier.market.day_count import SAME_TIME, year_fraction
from pannier.market.market import Market, risk_factors

TRADING_DAYS = 252
_BUSINESS_DAYS = re.compile(r"(\d{1,4}) ?(?:d|bd|(?:business |trading )?days?)", re.IGNORECASE)
_OTHER_UNITS = re.compile(r"[-+]?[\d.]+ ?[a-z]+", re.IGNORECASE)
_USUAL_CALENDARS = ("NYMEX", "ICE", "LME", "ECB")  # tried on a history, where the market names none
_KEPT_SHARE, _FEWEST_HOLIDAYS = 0.8, 2  # a history follows a calendar if it lacks that share of that many holidays
_RECENT = datetime.timedelta(days=3 * 365)


def _to_horizon(value: Any) -> float | datetime.date | str:
    if isinstance(value, str) and (days := _BUSINESS_DAYS.fullmatch(value.strip())):
        return f"{int(days[1])}d"
    if isinstance(value, str) and (_OTHER_UNITS.fullmatch(value.strip()) or not any(map(str.isdigit, value))):
        raise InputError(f"{show(value)} is not a horizon; give whole business days as 10d, a date, or years")
    return to_time(value)


_SCHEMA = {
    "anyOf": [*TIME.schema["anyOf"], {"type": "string", "pattern": r"^\d+d$"}],
    "description": 'Years from now, a date, or business days such as "10d".',
}
WrittenHorizon: TypeAlias = Annotated[float | datetime.date | str, Checked(_to_horizon, _SCHEMA)]


class Horizon(NamedTuple):
    """`years` from today. `closes` has the time of each business day up to it, unless it was given in years.

    `note` says how it was counted, where that bears on the result.
    """

    years: float
    closes: tuple[float, ...] | None = None
    note: str | None = None


def horizon_of(
    written: float | datetime.date | str, market: Market, history: PriceHistory | None, is_simulated: bool
) -> Horizon:
    """Resolves the horizon. It may be zero only with the user's own scenarios."""
    if isinstance(written, str):
        horizon = _from_count(int(written[:-1]), market, history, is_simulated)
    else:
        horizon = Horizon(year_fraction(written, market.date, "horizon"))
    is_given = not is_simulated and history is None
    if horizon.years < 0 or (horizon.years < 10 * SAME_TIME and (horizon.years or not is_given)):
        raise InputError(f"horizon: {written} is not after today; give business days, such as 10d, or a later date")
    if not isinstance(written, datetime.date) or market.date is None or is_given:
        return horizon
    days = _business_days(market, history, market.date, written)
    closes = tuple(year_fraction(day, market.date, "horizon") for day in days) or (horizon.years,)
    note = _counted(len(closes))
    if is_simulated:
        note += (
            f"; a date scales variance by calendar days, so it is {horizon.years * TRADING_DAYS / len(closes):.2f} "
            f"times that of {len(closes)}d, which is {len(closes)}/{TRADING_DAYS} of a year"
        )
    return Horizon(horizon.years, closes, note)


def horizon_caveats(written: float | datetime.date | str) -> list[Caveat]:
    """A horizon of more than a year is far more likely to be a count of days."""
    if not isinstance(written, float) or written <= 1:
        return []
    message = (
        f"horizon: {written:g} is read as {written:g} years; write {written:g} business days as {written:.0f}d, "
        "or if years are meant, give the horizon as a date"
    )
    return [Caveat("horizon in days", message)]


def _from_count(count: int, market: Market, history: PriceHistory | None, is_simulated: bool) -> Horizon:
    if is_simulated or market.date is None or not count:
        closes = tuple(day / TRADING_DAYS for day in range(1, count + 1))
        return Horizon(count / TRADING_DAYS, closes, f"{_counted(count)}, of {TRADING_DAYS} to the year")
    # Twice the count and a fortnight is beyond any run of weekends and holidays.
    days = _business_days(market, history, market.date, market.date + (2 * count + 14) * ONE_DAY)[:count]
    closes = tuple(year_fraction(day, market.date, "horizon") for day in days)
    return Horizon(closes[-1], closes, f"{_counted(count)}, to {days[-1]}")


def _counted(count: int) -> str:
    return f"{count:,} business day{'s' * (count != 1)}"


def _business_days(
    market: Market, history: PriceHistory | None, today: datetime.date, last: datetime.date
) -> list[datetime.date]:
    """The days after today when the calendars of all the market's strips are open, and those that the history keeps."""
    weekdays = BusinessDays.of(None)
    calendars = [each.calendar for each in risk_factors(market).strips.values() if each.calendar != weekdays]
    if not calendars and history is not None and history.dates:
        calendars = [each for code in _USUAL_CALENDARS if _is_kept(each := BusinessDays.of([code]), history, today)]
    days = weekdays.between(today + ONE_DAY, last)
    return [day for day in days if not any(_is_closed(each, day) for each in calendars)]


def _is_kept(calendar: BusinessDays, history: PriceHistory, today: datetime.date) -> bool:
    """Whether the history's last few years have no prices on this calendar's holidays."""
    last, dates = min(history.dates[-1], today), set(history.dates)
    weekdays = BusinessDays.of(None).between(max(history.dates[0], last - _RECENT), last)
    is_missing = [day not in dates for day in weekdays if _is_closed(calendar, day)]
    return len(is_missing) >= _FEWEST_HOLIDAYS and sum(is_missing) >= _KEPT_SHARE * len(is_missing)


def _is_closed(calendar: BusinessDays, day: datetime.date) -> bool:
    try:
        return not calendar.is_open(day)
    except InputError:  # no holidays are known in that year
        return False
