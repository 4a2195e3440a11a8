"""Helpers shared by a job's tables: column names, values repeated across rows, and tables of settings."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

from pannier.core.checks.fields import to_date, to_number
from pannier.core.checks.messages import show
from pannier.core.checks.spelling import fold
from pannier.core.errors import InputError
from pannier.files.cells import entries_of
from pannier.files.grid import read_grid
from pannier.files.headed_tables import HeadedTable
from pannier.files.sheet_cells import MonthCell
from pannier.files.source import Source

# The other headings of a table of assets or of vols.
ASSET_ALIASES = {
    heading: key
    for key, headings in {
        "asset": ("name", "ticker", "symbol", "underlying", "commodity", "product"),
        "vol": ("volatility", "impliedvol", "impliedvolatility", "atmvol", "iv"),
        "forward": (
            "settle",
            "settlement",
            "settlementprice",
            "settleprice",
            "pxsettle",
            "forwardprice",
            "futuresprice",
        ),
        "currency": ("ccy",),
        "contract": ("month", "contractmonth", "deliverymonth", "delivery"),
        "expiry": ("expirydate", "expiration", "expirationdate", "lasttrade", "lasttradedate", "lasttradingday"),
    }.items()
    for heading in headings
}


def in_row(table: HeadedTable, row: int, convert: Callable[..., Any], *arguments: Any) -> Any:
    """Returns `convert(*arguments)`, adding the row's location to any `InputError`."""
    try:
        return convert(*arguments)
    except InputError as error:
        raise table.error_at(row, error) from None


def contract_label(cell: Any) -> str:
    return cell.label if isinstance(cell, MonthCell) else str(cell)


def field_names(*classes: Any) -> list[str]:
    """Returns the field names of the given dataclasses, without repeats."""
    return list(dict.fromkeys(field.name for cls in classes for field in dataclasses.fields(cls)))


def merge_cells(merged: dict[Any, Any], cells: Mapping[Any, Any]) -> None:
    """Adds `cells` to `merged`. A later row may repeat a value or leave it blank, but not contradict it."""
    for key, cell in cells.items():
        earlier = merged.setdefault(key, cell)
        if earlier is not cell and canonical(key, earlier) != canonical(key, cell):
            raise InputError(
                f"{key}: {show(cell)} conflicts with {show(earlier)} in an earlier row of the same name; "
                "keep one, or if the name is a duplicate, change it"
            )


def canonical(key: Any, cell: Any) -> Any:
    """Returns a cell in a canonical form, so that two spellings of one number, date or tag compare equal."""
    if isinstance(cell, list):
        return [canonical(key, entry) for entry in cell]
    for convert in (to_number, to_date):
        try:
            return convert(cell)
        except InputError:
            continue
    return fold(cell) if key in ("type", "model") else cell


def read_settings(source: Source, section: str, known: list[str]) -> dict[str, Any]:
    """Reads a table of two columns, a key and its value. Title rows above the first key are skipped."""
    grid = read_grid(source, section)
    folded = {fold(key) for key in known}
    rows = [(row, [cell for cell in cells if cell is not None]) for row, cells in grid.rows]
    settings: dict[str, Any] = {}
    for row, (key, *values) in rows:
        if not settings and fold(key) not in folded and (not values or fold(values[0]) == "value"):
            continue
        if key in settings or len(values) != 1:
            fault = "is a duplicate key" if key in settings else f"has {len(values)} values"
            raise InputError(f"{grid.name}, row {row}: {show(key)} {fault}; give each key one row and one value")
        is_list = isinstance(values[0], str) and re.search(r"^\[|[;|]", values[0])
        settings[key] = entries_of(values[0]) if is_list else values[0]
    return settings
