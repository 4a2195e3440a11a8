"""Lays out tables of text, and formats the amounts in them, for the terminal and for the reprs of results."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from pannier.core.results import plus_minus

_NUMERIC = re.compile(r"(\d+ [×x] )?[-+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?( ?%| bp| (±|\+/-) .*)?|-|")
_MOST_PLACES = 12


def table_lines(header: Sequence[str], rows: Sequence[Sequence[str] | None]) -> list[str]:
    """The lines of a table, with numeric columns aligned right. A row that is None is a rule."""
    body = [row for row in rows if row is not None]
    is_numeric = [all(_NUMERIC.fullmatch(cell) for cell in column) for column in zip(*body, strict=True)]
    widths = [max(map(_width, column)) for column in zip(header, *body, strict=True)]
    rule = ["-" * width for width in widths]
    return ["  ".join(map(_pad, line or rule, widths, is_numeric)).rstrip() for line in (header, None, *rows)]


def without_blank_columns(
    rows: Sequence[dict[str, str] | None],
) -> tuple[list[str], list[Sequence[str] | None]]:
    """The header and the cells of rows by heading. The first row gives the order of the columns."""
    filled = [row for row in rows if row is not None]
    header = [name for name in (filled[0] if filled else ()) if any(row.get(name) for row in filled)]
    return header, [None if row is None else [row.get(name, "") for name in header] for row in rows]


def heading(date: datetime.date | None, currency: str | None) -> str:
    """Says as of when, and in what, a result's amounts are."""
    return f"Valued {f'on {date}' if date else 'today'}, in {currency or 'the currency of the prices'}"


def places_for(amounts: Iterable[float], digits: int = 5, least: int = 2) -> int:
    """The decimals that give the largest of `amounts` so many significant digits, or `least` if that is more."""
    largest = max(map(abs, amounts), default=0.0)
    return min(max(least, digits - 1 - math.floor(math.log10(largest))), _MOST_PLACES) if largest else least


def is_zero(text: str) -> bool:
    return not text.strip("0.")


def amount(value: float, places: int = 2) -> str:
    return f"{value:z,.{places}f}"


def margin(half_width: float, places: int = 2) -> str:
    """A half-width rounded up at the last place shown. One that cannot move that place by half a unit is zero."""
    units = half_width * 10**places
    return amount(0.0 if units < 0.5 else math.ceil(units - 1e-9) / 10**places, places)


def with_interval(value: float, half_width: float) -> str:
    """`plus_minus`, or the value alone where it is known to more digits than anyone reads."""
    return f"{value:.9g}" if half_width < 1e-9 * abs(value) else plus_minus(value, half_width)


def money(estimate: Mapping[str, float]) -> str:
    """An estimate's JSON: a large one to the cent, and a small one to the digits of its interval."""
    value, half_width = estimate["value"], (estimate["high"] - estimate["low"]) / 2
    if abs(value) < 1e3:
        return with_interval(value, half_width)
    return amount(value) + ("" if is_zero(error := margin(half_width)) else f" ± {error}")


def _width(text: str) -> int:
    """Returns the width in terminal columns, where an East Asian wide character takes two."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _pad(text: str, width: int, to_right: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if to_right else text + space
