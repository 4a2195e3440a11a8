"""Reads CSV, Excel and DataFrames into one form: a `Grid` of raw rows, in which a header marks out a `HeadedTable`."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pannier.core.checks.dates import SERIALS
from pannier.core.checks.messages import suggest
from pannier.core.checks.spelling import Spelled, Spelling, fold, trim
from pannier.core.errors import InputError
from pannier.files.delimited import split_rows
from pannier.files.documents import SYNTAXES
from pannier.files.headed_tables import HeadedTable, Row, split_unit
from pannier.files.source import FoundSource, Source, TableRead, is_dataframe
from pannier.files.text import decode, read_bytes
from pannier.files.workbooks import is_workbook, read_sheet

TITLE_ROWS = 50  # how far down a header is looked for
_COMMENT_HEADINGS = ("comment", "comments", "note", "notes", "remark", "remarks", "description")


@dataclasses.dataclass(frozen=True)
class Grid:
    """A file's non-blank rows, with text trimmed and tagged with the file's number and date format."""

    name: str
    rows: list[Row]
    source: Source
    delimiter: str  # "" for a workbook or a DataFrame
    texts: Collection[str]  # every distinct cell that is text
    shared_columns: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def renaming_to(self, known: Iterable[str] | None) -> "Grid":
        """Returns the grid with the job's own `columns`, which serve all its tables, where they give a `known` name."""
        if not isinstance(self.source, FoundSource):
            return self
        shared = self.source.job.defaults.columns
        if known is not None:
            folded = set(map(fold, known))
            shared = {old: new for old, new in shared.items() if fold(split_unit(new)[0]) in folded}
        return dataclasses.replace(self, shared_columns=shared)

    def best_header(self, score: Callable[[list[str]], float], expected: str) -> int:
        """Returns the index of the first row whose headings score highest. The rows above it are a title."""
        scores = [score(self.headings(index)) for index in range(min(len(self.rows), TITLE_ROWS))]
        if max(scores) <= 0:
            raise InputError(
                f"{self.name}, row {self.rows[0][0]}: is not a header, and none follows; add one with {expected}, "
                "or set `delimiter` or `columns`"
            )
        return scores.index(max(scores))

    def headings(self, index: int) -> list[str]:
        """Returns the row at `index` as headings, renamed as the source's `columns` option says."""
        renamed = {fold(old): new for old, new in (*self.shared_columns.items(), *self.source.columns.items())}
        written = ("" if cell is None else str(cell) for cell in self.rows[index][1])
        return ["" if re.fullmatch(r"Unnamed: \d+", text) else renamed.get(fold(text), text) for text in written]

    def table_with_headings(self, known: Iterable[str], expected: str) -> HeadedTable:
        """Returns the table under the row with the most `known` headings. `expected` lists some, for the error."""
        folded = {fold(name) for name in known}
        grid = self.renaming_to(folded)

        def score(headings: list[str]) -> int:
            return len(folded.intersection(fold(split_unit(heading)[0]) for heading in headings))

        return grid.under(grid.best_header(score, expected)).with_units_in_headings()

    def under(self, index: int) -> HeadedTable:
        """Returns the table headed by the row at `index`, without its empty, ignored and comment columns."""
        (number, written), header = self.rows[index], self.headings(index)
        body = [row for row in self.rows[index + 1 :] if row[1] != written]  # joined files repeat their header
        present = {fold(str(cell)): str(cell) for cell in written if cell is not None}
        for old in self.source.columns:
            if fold(old) not in present:
                raise InputError(f"{self.name}, row {number}: has no column {old!r}; {suggest(old, present.values())}")
        width = max([len(header), *[len(cells) for _, cells in body]])
        if width > len(header):
            self._refuse_long_rows(len(header), body)
        header += [""] * (width - len(header))
        body = [row if len(row[1]) == width else (row[0], row[1] + [None] * (width - len(row[1]))) for row in body]
        ignored = {fold(name) for name in (*self.source.ignore, *_COMMENT_HEADINGS)}
        left_out = {
            heading: {row: cells[position] for row, cells in body}
            for position, heading in enumerate(header)
            if heading and fold(heading) in ignored
        }
        kept = [
            position
            for position, heading in enumerate(header)
            if (
                fold(heading) not in ignored
                if heading
                else not _is_empty_or_count([cells[position] for _, cells in body])
            )
        ]
        if len(kept) < width:
            body = [(row, [cells[position] for position in kept]) for row, cells in body]
            body = [(row, cells) for row, cells in body if _is_filled(cells)]
        return HeadedTable(self.name, number, [header[position] for position in kept], body, left_out)

    def _refuse_long_rows(self, width: int, body: Sequence[Row]) -> None:
        """Refuses a CSV row longer than the header, since a stray delimiter shifts every cell after it."""
        if not self.delimiter:
            return
        all_end_alike = len({len(cells) for _, cells in body}) == 1
        for row, cells in body:
            if len(cells) > width and (not all_end_alike or any(cell is not None for cell in cells[width:])):
                raise InputError(
                    f"{self.name}, row {row}: has {len(cells)} cells under a header of {width}; "
                    "put quotes around any cell that holds the delimiter, or set `delimiter`"
                )


def read_grid(source: Source, usual_sheet: str) -> Grid:
    """Reads a source's rows. `usual_sheet` names the contents, and is the default sheet of a workbook."""
    rows: list[Row]
    delimiter, serial_dates, title, marked = "", True, None, _DistinctTexts()
    content = b"" if is_dataframe(source.file) else read_bytes(Path(source.file))
    if is_dataframe(source.file):
        name, rows = f"the {usual_sheet} DataFrame", _frame_rows(source.file)
    elif is_workbook(content):
        title, rows, serial_dates = read_sheet(content, source.file, source.sheet, usual_sheet)
        name = f"{source.file}, sheet {title!r}"
    elif Path(source.file).suffix.lower() in SYNTAXES:
        raise InputError(f"{source.file}: is not a table; give the {usual_sheet} as CSV or Excel, or in the job itself")
    else:
        name = source.file
        rows, delimiter = split_rows(decode(content, name, source.encoding), name, source.delimiter, marked.__getitem__)
    if isinstance(source, FoundSource) and not is_dataframe(source.file):
        source.job.tables_read.append(TableRead(source.file, title, usual_sheet))
    if source.sheet is not None and not is_workbook(content):
        raise InputError(f"{name}: is not a workbook, so it has no sheet {source.sheet!r}; remove `sheet`")
    if source.delimiter is not None and not delimiter:
        raise InputError(f"{name}: is not a CSV file, so it has no delimiter; remove `delimiter`")

    if not delimiter:
        native = Spelling(".", None, serial_dates)
        for _, cells in rows:
            cells[:] = [marked[cell] if isinstance(cell, str) else _normalised(cell, native) for cell in cells]
    texts = [text for text in marked.values() if text]
    evidence = set(map(str.strip, "\n".join(texts).replace(";", "\n").replace("|", "\n").split("\n")))
    spelling = dataclasses.replace(source.spelling_for(evidence, delimiter), serial_dates=serial_dates)
    for text in texts:
        text.spelling = spelling
    rows = [row for row in rows if not _is_blank_or_comment(row[1])]
    if not rows:
        raise InputError(f"{name}: is empty; give a header and at least one row")
    return Grid(name, rows, source, delimiter, texts)


class _DistinctTexts(dict[str, Spelled | None]):
    """Each cell of text, trimmed, or None if it is blank. Its `spelling` is set once all have been seen."""

    def __missing__(self, cell: str) -> Spelled | None:
        text = self[cell] = Spelled(cleaned) if (cleaned := _clean(cell)) else None
        return text


def _clean(text: str) -> str:
    """Trims a cell, and removes the wrappers that keep it as text in Excel: ="0123" and a leading apostrophe."""
    text = trim(text)
    if not text.startswith(("=", "'")):
        return text
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text[1:] if re.match(r"'[-=+@\d]", text) and not text.endswith("'") else text


def _normalised(cell: Any, spelling: Spelling) -> Any:
    """Normalises a cell that a workbook or a DataFrame holds as something other than text."""
    if cell is None or (type(cell) is float and not cell.is_integer()):  # the usual cells of a large sheet
        return cell
    if type(cell) is int and cell not in SERIALS:
        return cell
    if getattr(cell, "ndim", 0):
        return list(cell)  # a DataFrame's cell may hold an array
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if type(cell) is float and cell.is_integer() and abs(cell) < 2**53:
        cell = int(cell)  # an id or a ticker, as a spreadsheet stores it
    if type(cell) is int and cell in SERIALS:
        return spelling.mark(str(cell))  # a number or a date, as its column decides
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date()
    return cell


def _is_filled(cells: list[Any]) -> bool:
    return bool(cells) and (cells[0] is not None or any(cell is not None for cell in cells))


def _is_blank_or_comment(cells: list[Any]) -> bool:
    if cells and isinstance(cells[0], str) and not cells[0].startswith(("#", "```")):
        return False
    filled = [cell for cell in cells if cell is not None]
    if filled and isinstance(filled[0], str) and filled[0].startswith("#"):
        return len(filled) == 1 or (filled[0].startswith("# ") and not any(map(_has_digit, filled[1:])))
    return not filled or (len(filled) == 1 and isinstance(filled[0], str) and filled[0].startswith("```"))  # Markdown


def _has_digit(cell: Any) -> bool:
    return any(char.isdigit() for char in str(cell))


def _is_empty_or_count(column: list[Any]) -> bool:
    """Returns whether a column is blank, or is the index 0, 1, 2, ... that pandas writes."""
    return all(cell is None for cell in column) or all(
        str(cell) == str(position) for position, cell in enumerate(column)
    )


def _frame_rows(frame: Any) -> list[Row]:
    """Returns a DataFrame's header and rows, numbered as `iloc` does. A meaningful index becomes columns."""
    labels = frame.index
    has_labels = any(labels.names) or labels.dtype.kind not in "iu" or list(labels) == list(frame.columns)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    headers = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    if has_labels:
        headers = [[*labels.names, *header] for header in headers]
        cells = [[*(label if labels.nlevels > 1 else [label]), *row] for label, row in zip(labels, cells, strict=True)]
    return list(enumerate([*headers, *cells], -len(headers)))
