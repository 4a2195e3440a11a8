"""Lays out the solutions."""

from typing import Any

from pannier.jobs.job import Job
from pannier.jobs.summaries import (
    MOST_ROWS,
    Summary,
    entries_by_strike,
    interval,
    run_notes,
)
from pannier.reports.blocks import table

TITLE = "Solutions"


def summary(result: dict[str, Any], job: Job) -> Summary:
    header, rows = solutions(result, job)
    caption = "Solutions" + f": the first {MOST_ROWS} of {len(rows):,}" * (len(rows) > MOST_ROWS)
    return Summary({}, [table(header, rows[:MOST_ROWS], caption)] if rows else [])


def solutions(result: dict[str, Any], job: Job) -> tuple[list[str], list[list[Any]]]:
    """Returns a header, and a row for each trade and strike."""
    rows = [
        {
            "trade": entry["id"],
            "strike": entry.get("strike"),
            "unknown": entry["solution"]["name"],
            f"solution ({100 * job.method.confidence:g}% interval)": interval(entry["solution"]),
            "note": _note(entry["solution"], job),
        }
        for entry in entries_by_strike(result)
    ]
    header = [name for name in (rows[0] if rows else ()) if any(row[name] is not None for row in rows)]
    return header, [[row[name] for name in header] for row in rows]


def _note(solution: dict[str, Any], job: Job) -> str | None:
    notes = [f"or {interval(other)}" for other in solution["others"]]
    return "; ".join(notes + run_notes(solution, job)) or None
