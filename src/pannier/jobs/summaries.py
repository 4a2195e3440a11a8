"""What the summaries of the commands' results share, in the terminal and in HTML."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from pannier.contracts.trades import Trade
from pannier.core.books import gathered
from pannier.core.results import by_strike
from pannier.core.text_tables import money, with_interval, without_blank_columns
from pannier.jobs.job import Job
from pannier.reports.blocks import Block, paragraph, table

Rows: TypeAlias = Sequence[dict[str, str] | None]  # cells by heading; None comes between the trades and their sums

MOST_ROWS = 500  # of a table in HTML
_MAX_NAMED = 10
_LONG_TABLE = 25  # rows, beyond which the sums would be out of sight


class Summary(NamedTuple):
    """A result in HTML: its `headline` figures by label, the `main` blocks that go above any plots, and the rest."""

    headline: Mapping[str, str]
    main: Sequence[Block]
    details: Sequence[Block] = ()


def priced_trades(result: Mapping[str, Any], job: Job) -> list[tuple[Trade, Mapping[str, Any]]]:
    """Each trade or position that did not fail, with its result."""
    trades = {trade.id: trade for trade in job.with_positions().valid_trades}
    return [(trades[entry["id"]], entry) for entry in result["results"] if "error" not in entry]


def run_notes(entry: Mapping[str, Any], job: Job) -> list[str]:
    """What a reader must know of an estimate's interval."""
    missed = not entry.get("converged", True) and job.method.paths is None
    notes = ["not converged"] * missed + ["the interval leaves out a bias"] * entry.get("biased", False)
    is_looser = "rtol" in entry and job.method.paths is None
    return notes + ([f"the tolerance is {entry['rtol']:g}, unless rtol is given"] if is_looser else [])


def interval(estimate: Mapping[str, Any]) -> str:
    """Formats an estimate's JSON as `21.81265 ± 0.00005`."""
    return with_interval(estimate["value"], (estimate["high"] - estimate["low"]) / 2)


def entries_by_strike(result: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yields the result of each trade that did not fail, split into one for each strike if it has several."""
    for entry in result["results"]:
        if "error" not in entry:
            yield from by_strike(entry)


def note_lines(notes: Mapping[str, Sequence[str]], total: Mapping[str, Any]) -> list[str]:
    """Explains the star of a partial `total`, and gives each note once, after the ids of the trades that have it."""
    pairs = [(note, name) for name, own in notes.items() for note in own]
    lines = [f"* without the {len(total['left_out']):,} that failed"] if "left_out" in total and len(total) > 1 else []
    for note, names in gathered([note for note, _ in pairs], [name for _, name in pairs]).items():
        more = f" and {len(names) - _MAX_NAMED:,} more" if len(names) > _MAX_NAMED else ""
        lines.append(f"{', '.join(names[:_MAX_NAMED])}{more}: {note}")
    return lines


def total_headline(result: Mapping[str, Any]) -> dict[str, str]:
    """A book's value, which says if it lacks trades that failed."""
    total = result["total"]
    label = "Total value" + (f", without the {len(total['left_out']):,} that failed" if "left_out" in total else "")
    return {label: money(total)} if "value" in total else {}


def row_blocks(rows: Rows, caption: str) -> list[Block]:
    """A table of at most `MOST_ROWS` rows and all its sums, or nothing if it has no rows."""
    own = rows.index(None) if None in rows else len(rows)
    if own > MOST_ROWS:
        rows, caption = [*rows[:MOST_ROWS], *rows[own:]], f"{caption}: the first {MOST_ROWS} of {own:,} rows"
    return [table(*without_blank_columns(rows), caption)] if any(rows) else []


def book_blocks(rows: Rows, caption: str) -> list[Block]:
    """The table of a book's trades and sums. If it is long, the sums come first, in a table of their own."""
    if None not in rows or (own := rows.index(None)) <= _LONG_TABLE:
        return row_blocks(rows, caption)
    return row_blocks([None, *rows[own + 1 :]], "Totals") + row_blocks(rows[:own], caption)


def note_blocks(lines: Sequence[str]) -> list[Block]:
    return [paragraph(line, small=True) for line in lines]
