"""Writes tables to CSV and Excel, escaping text so that a spreadsheet never runs it as a formula."""

import csv
import datetime
import io
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from pannier.core.errors import InputError
from pannier.files.optional import openpyxl_for

Rows: TypeAlias = Sequence[Mapping[str, Any]]  # the header is every key, in the order first seen

_LEAST_TO_THE_CENT = 100.0  # a smaller figure would show fewer than five digits
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CELL_LENGTH, _EXCEL_TITLE_LENGTH = (
    1_048_576,
    16_384,
    32_767,
    31,
)  # Excel's own limits


def write_tables(path: str | os.PathLike[str], tables: Mapping[str, Rows], keep: Sequence[Path] = ()) -> list[Path]:
    """Write named tables to a workbook, one a sheet, or to CSV files. Returns the files written.

    As CSV the first table goes to `path`, and each other one beside it, as `results-NAME.csv`. The files in `keep`
    are inputs, and are never replaced.
    """
    target = check_destination(path)
    if target.suffix.lower() == ".xlsx":
        contents = {target: workbook_bytes(target, tables)}
    else:
        names = [target.stem] + [f"{target.stem}-{re.sub(r'[^A-Za-z0-9]+', '-', name)}" for name in list(tables)[1:]]
        # The byte-order mark is what makes Excel read UTF-8.
        contents = {
            target.with_stem(name): csv_text(rows).encode("utf-8-sig", "backslashreplace")
            for name, rows in zip(names, tables.values(), strict=False)
        }
    for file in contents:
        check_destination(file, keep)
    for file, content in contents.items():
        write_whole(file, content)
    return list(contents)


def check_destination(path: str | os.PathLike[str], keep: Sequence[Path] = ()) -> Path:
    """Refuse a path that cannot be written, so that a caller can find out before a long run."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: {path!r:.60} is not a path; name a .csv or .xlsx file")
    target = Path(path)
    if target.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"{target}: is not a kind of table that can be written; end the name in .csv or .xlsx")
    if not os.path.isdir(target.parent) or os.path.isdir(target):
        raise InputError(f"{target}: is not a file in a folder that exists; create the folder, or change the name")
    if os.path.exists(target) and any(map(target.samefile, keep)):
        raise InputError(f"{target}: is one of the job's own files, and would be overwritten; choose another name")
    if target.suffix.lower() == ".xlsx":
        openpyxl_for(target)
    return target


def write_whole(path: Path, content: bytes) -> None:
    """Writes the file atomically, so that a failure leaves the old one intact."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".pannier-{os.urandom(6).hex()}.part")
    try:
        try:
            partial.write_bytes(content)
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); close it if it is open, or choose another place"
        ) from None


def csv_text(rows: Rows) -> str:
    """Formats rows as CSV with every digit kept. Text that looks like a formula gets a leading apostrophe."""
    text = io.StringIO()
    # Quoting all text keeps it in one cell even where Excel splits at semicolons.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(_lines(rows, lambda text: f"'{text}" if _FORMULA.match(text) else text))
    return text.getvalue()


def _lines(rows: Rows, escape: Callable[[str], str] = str) -> Iterable[list[Any]]:
    """Yields the header, and then each row's cells. Text goes through `escape`."""
    header = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
    if header:
        yield [escape(str(key)) for key in header]
        for row in rows:
            yield [
                cell
                if (type(cell) is float and math.isfinite(cell)) or type(cell) in (bool, int)
                else _cell(cell, escape)
                for cell in map(row.get, header)
            ]


def _cell(value: Any, escape: Callable[[str], str]) -> Any:
    """Converts a value to a type that a cell can hold. NaN and infinities become blank."""
    if isinstance(value, str):
        return escape(str(value))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, (int, float, datetime.date)) else escape(str(value))


def workbook_bytes(path: Path, tables: Mapping[str, Rows]) -> bytes:
    """Returns a workbook with a sheet for each table. `path` only names it in errors."""
    openpyxl = openpyxl_for(path)
    sheets = {name: list(_lines(rows)) for name, rows in tables.items()}
    for name, lines in sheets.items():
        longest = max((len(cell) for line in lines for cell in line if isinstance(cell, str)), default=0)
        if len(lines) > _EXCEL_ROWS or (lines and len(lines[0]) > _EXCEL_COLUMNS) or longest > _EXCEL_CELL_LENGTH:
            raise InputError(f"{path}: the table {name!r} is too large for Excel; write it to a .csv file")
    book = openpyxl.Workbook(write_only=True)
    for name, lines in sheets.items():
        sheet = book.create_sheet(re.sub(r"[^\w ]", " ", name)[:_EXCEL_TITLE_LENGTH])
        sheet.freeze_panes = "A2"
        for index, column in enumerate(zip(*lines[:200], strict=True), 1):
            widest = max(len(cell) if isinstance(cell, str) else 14 for cell in column)
            sheet.column_dimensions[openpyxl.utils.get_column_letter(index)].width = min(widest, 60) + 2
        for line in lines:
            sheet.append([_excel_cell(openpyxl, sheet, cell) for cell in line])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _excel_cell(openpyxl: Any, sheet: Any, value: Any) -> Any:
    """Shows a large amount to the cent, with separators. The cell keeps every digit."""
    if isinstance(value, str):
        return _text_cell(openpyxl, sheet, value)
    if isinstance(value, float) and abs(value) >= _LEAST_TO_THE_CENT:
        value = openpyxl.cell.WriteOnlyCell(sheet, value)
        value.number_format = "#,##0.00"
    return value


def _text_cell(openpyxl: Any, sheet: Any, text: str) -> Any:
    """Returns an Excel cell that is always text, with the characters that XML forbids escaped."""
    cell = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], text))
    cell.data_type = "s"  # openpyxl takes a leading = for a formula, and #N/A for an error
    if _FORMULA.match(text):
        cell.quotePrefix = True  # it stays text even when the cell is edited
    return cell
