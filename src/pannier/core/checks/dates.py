"""Parses dates in the common written forms. 03/04/2026 is refused unless the order of day and month is known."""

import datetime
import re
from collections.abc import Iterable

from pannier.core.checks.messages import show
from pannier.core.checks.spelling import spelling_of, trim
from pannier.core.errors import InputError

SERIALS = range(20_000, 80_000)  # 1954 to 2119 as Excel counts days, and far beyond any number of years
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_MAX_LENGTH = 60
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, len(name))
} | {"sept": 9}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_TIME_OF_DAY = re.compile(
    r"(?:t|,? +)(\d\d?):(\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(?P<y>\d{4})(?:[-/. ]|年)(?P<m>\d\d?|[a-z]+)(?:[-/. ]|月)(?P<d>\d\d?)[.日]?")
_COMPACT = re.compile(r"(?P<y>(?:19|2[012])\d\d)(?P<m>\d\d)(?P<d>\d\d)")
_DAY_NAME = re.compile(r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>[a-z]+)[-/., ]*(?P<y>\d{4}|\d\d)")
_NAME_DAY = re.compile(r"(?P<m>[a-z]+)[-/. ]*(?P<d>\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<y>\d{4}|\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")

# A quick screen for that form. Text outside ASCII passes too, since invisible characters may break it up.
_MAY_END_IN_YEAR = re.compile(r"[-/.]\s*\d\d?[-/.]\s*\d\d")


def read_date(text: str, *, any_time: bool = False) -> datetime.date | None:
    """Returns the date in `text`, or None. A time of day must be midnight, unless `any_time`."""
    if len(text) > _MAX_LENGTH:
        return None
    try:
        if len(text) == 10 and text[4] == text[7] == "-":
            return datetime.date.fromisoformat(text)
        bare, is_midnight = _date_part(text)
        return _read(bare, text) if is_midnight or any_time else None
    except InputError:
        raise
    except ValueError:  # 30 February
        return None


def looks_like_date(text: str) -> bool:
    try:
        return read_date(text, any_time=True) is not None
    except InputError:
        return True


def date_orders(texts: Iterable[str]) -> set[str]:
    """Returns the orders, "dmy" or "mdy", that some of `texts` prove, as 25/12/2026 proves "dmy"."""
    orders = set()
    for text in [text for text in texts if _MAY_END_IN_YEAR.search(text) or not text.isascii()]:
        if (
            6 <= len(text) <= _MAX_LENGTH
            and not text[:3].isdigit()
            and (parts := _YEAR_LAST.fullmatch(_date_part(text)[0]))
        ):
            first, second = int(parts[1]), int(parts[3])
            if min(first, second) <= 12 < max(first, second) <= 31:
                orders.add("dmy" if first > 12 else "mdy")
    return orders


def _date_part(text: str) -> tuple[str, bool]:
    """Returns `text` without its weekday and time of day, and whether that time was midnight."""
    bare = _WEEKDAY.sub("", " ".join(trim(text).lower().split()))
    clock = _TIME_OF_DAY.search(bare)
    if clock is None:
        return bare, True
    hour = int(clock[1]) % 12 + 12 * (clock[3] == "pm") if clock[3] else int(clock[1])
    return bare[: clock.start()], hour == 0 and not clock[2].strip("0:.,")


def _read(bare: str, text: str) -> datetime.date | None:
    """Parses `bare`, the date part of `text`. The original `text` carries its file's date order."""
    for form in (_YEAR_FIRST, _COMPACT, _DAY_NAME, _NAME_DAY):
        if parts := form.fullmatch(bare):
            month = int(parts["m"]) if parts["m"].isdigit() else _MONTH_NUMBERS.get(parts["m"], 0)
            return datetime.date(full_year(parts["y"]), month, int(parts["d"]))
    if parts := _YEAR_LAST.fullmatch(bare):
        return _year_last(int(parts[1]), int(parts[3]), full_year(parts[4]), parts[2], text)
    if spelling_of(text).serial_dates and re.fullmatch(r"\d{5}([.,]0+)?", bare) and int(bare[:5]) in SERIALS:
        return _EXCEL_EPOCH + datetime.timedelta(days=int(bare[:5]))
    return None


def full_year(digits: str) -> int:
    """Returns the full year. Two digits stand for 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 69 else 1900)


def _year_last(first: int, second: int, year: int, separator: str, text: str) -> datetime.date:
    """Resolves a date such as 03/04/2026 by its file's order, or else by the only order that fits."""
    order = spelling_of(text).date_order
    if order is None:
        if first != second and min(first, second) >= 1 and max(first, second) <= 12 and separator != ".":
            raise InputError(
                f"{show(text)} is ambiguous, {datetime.date(year, second, first)} or "
                f'{datetime.date(year, first, second)}; set `date_order` to "dmy" or "mdy" '
                "(--date-order on the command line)"
            )
        order = "mdy" if second > 12 else "dmy"  # whoever writes dots puts the day first
    day, month = (first, second) if order == "dmy" else (second, first)
    if month > 12 >= day:
        raise InputError(f"{show(text)} is not in this file's order, {order!r}; rewrite it, or change `date_order`")
    return datetime.date(year, month, day)
