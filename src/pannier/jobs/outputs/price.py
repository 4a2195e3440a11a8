"""Lays out a book's values."""

from collections.abc import Mapping
from typing import Any

from pannier.contracts.value_table import value_rows
from pannier.jobs.job import Job
from pannier.jobs.summaries import (
    Summary,
    book_blocks,
    note_blocks,
    note_lines,
    priced_trades,
    run_notes,
    total_headline,
)

TITLE = "Values"


def summary(result: dict[str, Any], job: Job) -> Summary:
    rows = value_rows(priced_trades(result, job), result, job.method.confidence, periods=len(result["results"]) == 1)
    blocks = book_blocks([row and row[0] for row in rows], "By trade")
    return Summary(total_headline(result), blocks + note_blocks(notes(result, job)))


def notes(result: Mapping[str, Any], job: Job) -> list[str]:
    return note_lines({entry["id"]: _notes(entry, job) for _, entry in priced_trades(result, job)}, result["total"])


def _notes(entry: Mapping[str, Any], job: Job) -> list[str]:
    notes = run_notes(entry, job)
    if fits := entry.get("smile_fit"):
        notes.append(f"consistent smile, fitted to {100 * max(fit['error'] for fit in fits.values()):.2f} vol points")
    return notes
