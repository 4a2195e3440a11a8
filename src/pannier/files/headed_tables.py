"""`HeadedTable`: rows under a header, whose headings may carry units, as in "vol (%)"."""

import dataclasses
import decimal
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

from pannier.core.checks.messages import show, suggest
from pannier.core.checks.spelling import Percentage, fold, looks_like_number, spelling_of
from pannier.core.errors import InputError

Row: TypeAlias = tuple[int, list[Any]]  # its number as the user sees it, and its cells; a blank cell is None
Record: TypeAlias = tuple[int, dict[str, Any]]  # a row's number, and its filled cells by column key

_WITH_UNIT = re.compile(r"(.{1,80}?)[\s_,]*(?:\((.*)\)|\[(.*)\]|(%|(?<=[\s_])(?:pct|bps?)))")
_SCALES = {"%": "%", "pct": "%", "percent": "%", "in%": "%", "%p.a.": "%", "%pa": "%", "bp": "bp", "bps": "bp"}
_POWERS = {"%": -2, "bp": -4}
MEASURES = (
    r"bbls?|barrels?|mt|t|tonnes?|tons?|mmbtus?|dth|therms?|gj|mwh|gals?|gallons?|(?:troy)?oz|ounces?|lbs?|kg"
    r"|bu|bushels?|shares?|units?"
)
# Units that leave a number as it is, compared after `fold`. Cents and pence are not among them.
_PLAIN_UNIT = re.compile(
    rf"(?:(?:us)?[$€£¥]|usd|eur|gbp|jpy|chf|cad|aud|cny|dollars?|euros?)(?:(?:/|per)(?:{MEASURES}))?|{MEASURES}"
    r"|years?|yrs?|date|text|decimal|[ymd/.]{6,10}|[—–]?"
)
_OTHER_UNIT = re.compile(r"lots?|contracts?|'?000s?|k\w{0,4}|mw|[a-z$€£¢]{1,5}/[a-z]{1,5}|cents?|pence")


def split_unit(heading: str) -> tuple[str, str]:
    """Splits a heading such as "Strike ($/bbl)" into its name and its unit, which may be ""."""
    parts = _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", heading))
    return (parts[1], (parts[2] or parts[3] or parts[4] or "").strip()) if parts else (heading, "")


def is_units_row(cells: Iterable[Any]) -> bool:
    """Returns whether a row holds only units, such as $/bbl and %, perhaps after the label "Units"."""
    words = [fold(cell.strip("()[]")) if isinstance(cell, str) else cell for cell in cells if cell is not None]
    return all(
        isinstance(word, str) and (word in _SCALES or _PLAIN_UNIT.fullmatch(word) or _OTHER_UNIT.fullmatch(word))
        for word in words
    )


def scaled(cell: Any, unit: str) -> Any:
    """Applies a column's unit to a bare number, if that unit is a percentage or basis points."""
    scale = _SCALES.get(fold(unit))
    if scale is None or isinstance(cell, Percentage | bool):  # Excel holds a cell that shows 35% as 0.35
        return cell
    if isinstance(cell, str):
        entries = [part.strip() for part in re.split("[;|]", cell)]
        marked = (each + scale * (each[-1:] not in "%ps" and looks_like_number(each)) for each in entries)
        return spelling_of(cell).mark(";".join(marked))
    return Percentage(decimal.Decimal(str(cell)).scaleb(_POWERS[scale])) if isinstance(cell, int | float) else cell


@dataclasses.dataclass(frozen=True)
class HeadedTable:
    """A header and the rows under it. Every row has a cell for each heading, and a missing heading is "".

    `ignored` has the cells of each column that `ignore` left out, by heading and row.
    """

    name: str
    header_row: int
    header: list[str]
    rows: list[Row]
    ignored: Mapping[str, Mapping[int, Any]] = dataclasses.field(default_factory=dict)

    def error_at(self, row: int, reason: object, column: int | None = None) -> InputError:
        """Returns an error that names the file, the row and optionally the column."""
        heading = f", column {show(self.header[column])}" if column is not None and self.header[column] else ""
        return InputError(f"{self.name}, row {row}{heading}: {reason}")

    def column(self, position: int) -> list[Any]:
        """Returns a column's filled cells."""
        return [cells[position] for _, cells in self.rows if cells[position] is not None]

    def without(self, positions: Collection[int]) -> "HeadedTable":
        """Returns the table without the columns at `positions`."""
        kept = [position for position in range(len(self.header)) if position not in positions]
        rows = [(row, [cells[position] for position in kept]) for row, cells in self.rows] if positions else self.rows
        return dataclasses.replace(self, header=[self.header[position] for position in kept], rows=rows)

    def with_units_in_headings(self) -> "HeadedTable":
        """Moves a row of units under the header into the headings."""
        if len(self.rows) < 2 or not is_units_row(self.rows[0][1]):
            return self
        header = [
            heading
            if unit is None or split_unit(heading)[1] or not heading or fold(unit) in ("", "unit", "units")
            else f"{heading} ({unit.strip('()[]')})"
            for heading, unit in zip(self.header, self.rows[0][1], strict=True)
        ]
        return dataclasses.replace(self, header=header, rows=self.rows[1:])

    def records(
        self,
        known: Iterable[str],
        aliases: Mapping[str, str],
        label: str = "",
        any_unit: Collection[str] = (),
        advice: Mapping[str, str] | None = None,
    ) -> list[Record]:
        """Returns each row's filled cells by column key. Every heading must be in `known` or `aliases`.

        An unheaded first column, such as a DataFrame's index, takes the key `label` unless another column has it.
        A heading's unit is applied to its cells, except under the keys `any_unit`, which are left to the caller.
        `advice` ends the error for an unknown heading, by its folded name.
        """
        keys = self._keys(list(known), aliases, label, any_unit, advice or {})
        records = [
            (row, {key: cell for key, cell in zip(keys, cells, strict=True) if cell is not None})
            for row, cells in self.rows
        ]
        for key, heading in zip(keys, self.header, strict=True):
            if (unit := split_unit(heading)[1]) and key != heading and key not in any_unit:
                for cells in (cells for _, cells in records if key in cells):
                    cells[key] = scaled(cells[key], unit)
        return [record for record in records if record[1]]

    def _keys(
        self,
        names: list[str],
        aliases: Mapping[str, str],
        label: str,
        any_unit: Collection[str],
        advice: Mapping[str, str],
    ) -> list[str]:
        """Returns the key of each column, or raises one error with every heading that cannot be read."""
        spellings = {fold(name): key for name, key in (*aliases.items(), *zip(names, names, strict=True))}
        keys = [spellings.get(fold(each)) or spellings.get(fold(split_unit(each)[0]), "") for each in self.header]
        if self.header and not self.header[0] and label not in keys:
            keys[0] = label
        faults = []
        for position, (heading, key) in enumerate(zip(self.header, keys, strict=True)):
            unit = "" if fold(heading) in spellings or key in any_unit else fold(split_unit(heading)[1])
            if not key and not heading:
                row, cells = next(row for row in self.rows if row[1][position] is not None)
                raise self.error_at(
                    row, f"{show(cells[position])} is in a column with no heading; name it, or delete it"
                )
            if not key and fold(heading) in advice:
                fault = f"is unknown {advice[fold(heading)]}, and then list the column under `ignore` (--ignore)"
            elif not key:
                fault = (
                    "is unknown; rename it under `columns` (--columns OLD=NEW), or list it under `ignore` (--ignore), "
                    f"or else: {suggest(heading, names)}"
                )
            elif key in keys[:position]:
                other = self.header[keys.index(key)] or key
                fault = f"is a duplicate of the column {other!r}, as both give the {key}; list one under `ignore`"
            elif unit not in _SCALES and not _PLAIN_UNIT.fullmatch(unit):
                fault = f"has a unit that is not converted; if the market uses it too, rename the column {key!r}"
            else:
                continue
            faults.append(str(self.error_at(self.header_row, fault, position)))
        if faults:
            raise InputError("\n".join(faults))
        return keys
