"""Prints results as text tables. Control characters in a user's text are escaped before they reach the terminal."""

import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pannier.cli.terminal import printable as printable
from pannier.core.text_tables import heading, table_lines, without_blank_columns
from pannier.jobs.job import Job
from pannier.jobs.outcomes import failures

_MAX_MATRIX_ASSETS = 12  # a larger one is in the JSON only


def print_table(header: Sequence[str], rows: Iterable[Sequence[object] | None], title: str | None = None) -> None:
    """Prints a table with numeric columns aligned right. A float gets seven digits, and None is blank or a rule."""
    body = [None if row is None else [_as_encoded(_text(cell)) for cell in row] for row in rows]
    if not any(body):
        return
    if title is not None:
        print(printable(title))
    print("\n".join(table_lines([_as_encoded(printable(name)) for name in header], body)))


def print_cells(rows: Sequence[dict[str, str] | None], title: str | None = None, spare: Sequence[str] = ()) -> None:
    """Prints rows that are given by heading. Blank columns are left out, as are `spare` ones that would not fit."""
    width = shutil.get_terminal_size(fallback=(sys.maxsize, 0)).columns  # a file or a pipe has room for all
    for name in spare if width < sys.maxsize and any(rows) else ():
        if len(table_lines(*without_blank_columns(rows))[1]) > width:
            rows = [row and row | {name: ""} for row in rows]
    print_table(*without_blank_columns(rows), title)


def print_heading(job: Job) -> None:
    print(printable(heading(job.market.date, job.market.currency)), end="\n\n")


def print_notes(lines: Sequence[str]) -> None:
    print(end="\n" * bool(lines))
    for line in lines:
        print(printable(line))


def print_failures(result: Mapping[str, Any]) -> None:
    """Prints a line for each trade that failed."""
    failed = failures(result)
    if failed and len(failed) < len(result.get("results", ())):
        print()
    for entry in failed:
        print(printable(f"{entry['id']} failed: " + " | ".join(entry["error"].split("\n"))))


def print_report(result: Mapping[str, Any]) -> None:
    """Prints the market inputs that were estimated from history or repaired."""
    estimated = result.get("estimated", {})
    if "vols" in estimated:
        normal, vols = estimated.get("in_price_units", ()), estimated["vols"].items()
        rows = (
            (name, f"{vol:.5g}" if name in normal else f"{vol:.2%}", estimated["returns"][name]) for name, vol in vols
        )
        print_table(("asset", "vol", "returns"), rows, "Vols estimated from history")
        print()
    if 1 < len(matrix := estimated.get("correlation", {})) <= _MAX_MATRIX_ASSETS:
        lines = ([name, *(f"{entry:.3f}" for entry in row.values())] for name, row in matrix.items())
        print_table(("", *matrix), lines, "Correlations estimated from history")
        print()
    if (repair := result.get("correlation_repair")) and repair["pair"]:
        print(
            f"Correlation repaired: its smallest eigenvalue was {repair['smallest_eigenvalue']:.3g}. "
            f"It moved by {repair['distance']:.3g} in the Frobenius norm, "
            f"and most for {printable(' and '.join(repair['pair']))}, by {repair['largest_change']:.3g}.\n"
        )
    elif repair:
        print("The correlation is valid as it stands, and was not changed.\n")


def _text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return f"{cell:.7g}"
    return f"{cell:,}" if isinstance(cell, int) else printable(str(cell))


def _as_encoded(text: str) -> str:
    """Returns `text` as the terminal's encoding will show it, so that the columns still line up."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, getattr(sys.stdout, "errors", None) or "backslashreplace").decode(encoding)
