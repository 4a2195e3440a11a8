"""Builds curves and vol surfaces from rows that are each one point, or from a grid with a column for each strike."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from pannier.core.caveats import warn_user
from pannier.core.checks.fields import to_number, to_time
from pannier.core.checks.spelling import Percentage, fold, looks_like_number
from pannier.core.errors import InputError, InputWarning
from pannier.files.grid import Grid
from pannier.files.headed_tables import HeadedTable, Record, scaled, split_unit
from pannier.jobs.keys import entry
from pannier.jobs.tables.rows import in_row

AXES = ("time", "strike", "moneyness")
CURVES = {"rate": "rates", "dividend_yield": "rates", "vol": "vols", "forward": "forwards"}
_OFF_CENTRE = 0.08  # about the distance between two quoted strikes
_BY_DELTA = re.compile(r"\d\d?(d|δ|delta)?(p|c|put|call|rr|bf|fly)|\d\d?(δ|delta)")


def curve_of(
    table: HeadedTable, points: list[Record], key: str, to_value: Callable[[Any], float] = to_number
) -> dict[str, Any]:
    """Builds the curve of the column `key`, or a vol surface if the rows have a strike or a moneyness."""
    axes = [axis for axis in AXES[1:] if key == "vol" and any(axis in cells for _, cells in points)]
    values: dict[tuple[Any, Any], float] = {}
    for row, cells in points:
        if len(axes) > 1 or (axes and axes[0] not in cells):
            raise table.error_at(
                row, "a surface needs a strike in every row, or a moneyness in every row; give one kind"
            )
        point = (
            in_row(table, row, to_time, cells["time"]),
            in_row(table, row, to_number, cells[axes[0]]) if axes else None,
        )
        value = in_row(table, row, to_value, cells[key])
        if values.setdefault(point, value) != value:
            raise table.error_at(
                row, f"{key}: {value:g} conflicts with {values[point]:g} at {point[0]} above; keep one"
            )
    times = list(dict.fromkeys(time for time, _ in values))
    if len({isinstance(time, float) for time in times}) == 1:  # dates among years have to be in order already
        times.sort()
    if not axes:
        return {"times": times, CURVES[key]: [values[time, None] for time in times]}
    levels = sorted({level for _, level in values})
    for time, level in ((time, level) for time in times for level in levels):
        if (time, level) not in values:
            row = next(row for row, cells in points if to_time(cells["time"]) == time)
            raise table.error_at(row, f"the surface has no vol at {time} and {axes[0]} {level:g}; add it")
    vols = [[values[time, level] for level in levels] for time in times]
    return {"times": times, "strikes" if axes == ["strike"] else "moneyness": levels, "vols": vols}


def records_with_grid(
    grid: Grid, table: HeadedTable, known: Collection[str], aliases: Mapping[str, str], label: str
) -> list[Record]:
    """Returns the table's records. Each cell under a strike, a percentage of the forward or ATM becomes one too."""
    written = next(cells for row, cells in grid.rows if row == table.header_row)
    by_text = {str(cell): cell for cell in written}  # a cell knows its decimal mark, and whether it shows a percentage
    levels = {}
    for position, heading in enumerate(table.header):
        name, unit = (heading, "") if looks_like_number(heading) else split_unit(heading)
        if looks_like_number(name) or fold(name) == "atm":
            levels[position] = by_text.get(name, name), unit
        elif _BY_DELTA.fullmatch(fold(name)):
            reason = "is a vol by delta, which is not read; give the vols by strike, or by percentage of the forward"
            raise table.error_at(table.header_row, reason, position)
    if not levels:
        return table.records(known, aliases, label)
    axis, numbers = _axis(table, {position: level for position, (level, _) in levels.items()})
    others = dict(table.without(levels).records(known, aliases, label))
    records = []
    for row, cells in table.rows:
        if {"vol", *AXES[1:]} & others.get(row, {}).keys() and any(cells[each] is not None for each in levels):
            raise table.error_at(row, "has a vol or a strike, as well as vols under strikes; keep one")
        points = [
            {"vol": scaled(cells[position], unit)} | ({axis: numbers[position]} if axis else {})
            for position, (_, unit) in levels.items()
            if cells[position] is not None
        ]
        records += [(row, others.get(row, {}) | point) for point in points or [{}]]
    return records


def records_down_strikes(grid: Grid, table: HeadedTable, is_moneyness: bool) -> list[Record]:
    """Returns a record for each vol of a grid that has its strikes down the side, and expiries or contracts across."""
    by_text = {str(cell): cell for row, cells in grid.rows if row == table.header_row for cell in cells}
    if blank := [row for row, cells in table.rows if cells[0] is None]:
        raise table.error_at(blank[0], "is blank; give the strike of this row's vols", 0)
    axis, levels = _axis(table, {row: cells[0] for row, cells in table.rows})
    axis = axis and ("moneyness" if is_moneyness else axis)
    return [
        (row, {"time": by_text.get(heading, heading), "vol": cells[at]} | ({axis: levels[row]} if axis else {}))
        for at, heading in enumerate(table.header[1:], 1)
        for row, cells in table.rows
        if cells[at] is not None
    ]


def warn_of_far_grid(table: HeadedTable, records: list[Record], priced: Iterable[Any]) -> None:
    """Warns if a grid's columns do not sit about the prices in `priced`, as when they are deltas or percentages."""
    if not any(looks_like_number(split_unit(heading)[0] or heading) for heading in table.header):
        return
    with contextlib.suppress(InputError):  # a price that is not a number is refused where it is used
        prices = [to_number(cell) for each in priced for key in ("forward", "spot") if (cell := entry(each, key))]
        for axis, money in (("strike", prices), ("moneyness", [1.0])):
            levels = [cells[axis] for _, cells in records if axis in cells]
            if levels and money and (doubt := _doubt_about(sorted(set(levels)), money)):
                warn_user(
                    f"{table.name}, row {table.header_row}: each heading is read as a {axis}, and from "
                    f"{min(levels):g} to {max(levels):g} they {doubt}; write percentages of it as 90%, "
                    f"100% and 110%, or to confirm them give one vol a row beside a column {axis}",
                    InputWarning,
                )


def _doubt_about(levels: list[float], money: list[float]) -> str | None:
    if levels[-1] < min(money) or levels[0] > max(money):
        return "leave out the forward"
    for par in (100.0, 1.0):  # per cent, and ratios
        if (
            par in levels[(len(levels) - 1) // 2 : len(levels) // 2 + 1]
            and min(abs(each / par - 1) for each in money) > _OFF_CENTRE
        ):
            return f"centre on {par:g}, and not on the forward"
    return None


def _axis(table: HeadedTable, levels: dict[int, Any]) -> tuple[str | None, dict[int, float]]:
    """Returns whether a grid's columns are strikes or moneyness, and the level of each. ATM alone is neither."""
    is_relative = {
        fold(level) == "atm" or "%" in str(level) or isinstance(level, Percentage) for level in levels.values()
    }
    if len(is_relative) > 1:
        raise table.error_at(table.header_row, "mixes strikes with ATM or percentages of the forward; give one kind")
    numbers = {
        position: 1.0 if fold(level) == "atm" else in_row(table, table.header_row, to_number, level)
        for position, level in levels.items()
    }
    if True in is_relative:
        return (None if list(numbers.values()) == [1.0] else "moneyness"), numbers
    return "strike", numbers
