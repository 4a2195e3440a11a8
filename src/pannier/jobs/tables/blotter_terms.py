"""Reads a desk's ways of writing collars and strips: two strikes, volumes by the month, and first and last dates."""

import datetime
import functools
import re
from typing import Any

from pannier.core.caveats import warn_user
from pannier.core.checks.fields import to_date
from pannier.core.checks.spelling import fold, spelling_of
from pannier.core.errors import InputError, InputWarning
from pannier.files.headed_tables import HeadedTable, Record

STRIKE_KEYS = ("put_strike", "call_strike")
PER_MONTH = re.compile(r"(?:/|\bper )\s*(?:month|mth|mo)$", re.IGNORECASE)

_TWO_STRIKES = re.compile(r"([^/]+?)\s*(?:/|(?<=\d)\s*[-–]\s*(?=[\d$€£]))\s*([^/]+)")
_SETTLEMENTS = {"m": "monthly", "month": "monthly", "q": "quarterly", "quarter": "quarterly"}
CASH = ("cash", "financial", "cashsettled")  # which every trade is, so it says nothing of the periods


def settle_strikes(cells: dict[str, Any]) -> None:
    """Gives `strike` the cells put_strike and call_strike, or a collar's "60/80", as a job writes them."""
    kind, strike = fold(cells.get("type")), cells.get("strike")
    given = {key: cell for key in STRIKE_KEYS if key in cells and fold(cell := cells.pop(key)) not in ("", "n/a")}
    if given:
        wanted = STRIKE_KEYS if kind == "collar" else (f"{str(kind).removeprefix('digital')}_strike",)
        if kind == "collar" and strike is None and len(given) == 1:
            (blank,) = set(STRIKE_KEYS) - given.keys()
            raise InputError(f"{blank}: is blank, and a collar needs both; to solve for it, write a guess such as ATM")
        if strike is not None or tuple(given) != wanted:
            raise InputError(
                f"{next(iter(given))}: does not fit this trade; give a put its put_strike, a call its call_strike, "
                "and a collar both, with no other strike"
            )
        cells["strike"] = list(given.values())
    elif kind == "collar" and isinstance(strike, str) and (pair := _TWO_STRIKES.fullmatch(strike)):
        cells["strike"] = [spelling_of(strike).mark(each) for each in pair.groups()]


def settle_periods(table: HeadedTable, records: list[Record], *, is_per_month: bool, warns: bool) -> None:
    """Gives `settlement` its usual name. A volume by the month makes a monthly strip.

    If it `warns`, it does so of trades from a first to a last date that are probably strips, and do not say.
    """
    doubtful = []
    for row, cells in records:
        if (word := fold(cells.get("settlement"))) in _SETTLEMENTS:
            cells["settlement"] = _SETTLEMENTS[word]
        elif word in CASH:
            del cells["settlement"]
        if is_per_month and "quantity" in cells and not str(fold(cells.get("type"))).startswith("fut"):
            if fold(cells.setdefault("settlement", "monthly")) != "monthly":
                raise table.error_at(
                    row, "has a volume by the month, but does not settle monthly; give the total units"
                )
        elif warns and "settlement" not in cells and _spans_whole_months(cells.get("start"), cells.get("end")):
            doubtful.append(row)
    if doubtful:
        warn_user(
            f"{table.name}, row {doubtful[0]}: settlement: is not set, so a trade over several months is one payoff on "
            f'the whole average ({len(doubtful):,} of {len(records):,} rows); add that column, with "monthly" or '
            '"quarterly" for a strip, or "term"',
            InputWarning,
        )


@functools.lru_cache(maxsize=1024)
def _spans_whole_months(start: Any, end: Any) -> bool:
    """Whether the dates are the first and last business days, or so, of different months."""
    try:
        first, last = to_date(start), to_date(end)
    except InputError:  # the trade's own check says why
        return False
    slack = datetime.timedelta(days=4)  # a weekend and two holidays
    is_whole = (first - slack).month != first.month and (last + slack).month != last.month
    return is_whole and (first.year, first.month) < (last.year, last.month)
