"""Splits CSV text into rows, detecting the delimiter if none is given."""

import csv
import io
import itertools
import re
from collections.abc import Callable
from typing import Any

from pannier.core.checks.dates import looks_like_date
from pannier.core.checks.spelling import looks_like_number
from pannier.core.errors import InputError

_DELIMITERS = "\t;|,"  # on a tie the comma loses, since numbers and titles have commas too
_SAMPLE_CHARACTERS, _SAMPLE_ROWS = 200_000, 60


def split_rows(
    text: str, name: str, delimiter: str | None, read_cell: Callable[[str], Any]
) -> tuple[list[tuple[int, list[Any]]], str]:
    """Returns the rows, each with the number of the line that it starts on, and the delimiter used."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's own convention
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    delimiter = delimiter or max(
        _DELIMITERS, key=lambda candidate: _delimiter_score(text[:_SAMPLE_CHARACTERS], candidate)
    )
    # The line after the last is a sentinel, which an unclosed quote swallows.
    reader = csv.reader(itertools.chain(io.StringIO(text), ["\n"]), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, list(map(read_cell, cells))))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: is not valid CSV ({error}); check its quotes, or shorten it") from None
    if rows[-1][1]:
        raise InputError(f"{name}, row {rows[-1][0]}: opens a quote that never closes; close it")
    return rows, delimiter


def _delimiter_score(sample: str, delimiter: str) -> tuple[int, int]:
    """Scores a delimiter by the longest run of split rows under a header, then by how many rows split at all."""
    lines = (line for line in sample.split("\n") if line.strip())
    try:
        rows = list(itertools.islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), _SAMPLE_ROWS))
    except csv.Error:
        return 0, 0
    longest = 0
    for index, row in enumerate(rows):
        if len(rows) - index > longest and len(row) > 1 and _looks_like_header(row):
            longest = max(longest, sum(1 for _ in itertools.takewhile(lambda below: len(below) > 1, rows[index:])))
    return longest, sum(len(row) > 1 for row in rows)


def _looks_like_header(row: list[str]) -> bool:
    """Returns whether most of the row's cells are plain words, as a header's are."""
    cells = [cell.strip() for cell in row[:40] if cell.strip()]
    non_words = sum(
        any(mark in cell for mark in _DELIMITERS) or looks_like_number(cell) or looks_like_date(cell) for cell in cells
    )
    return 2 * non_words < len(cells)
