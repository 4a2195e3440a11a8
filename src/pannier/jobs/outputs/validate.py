"""Lays out the approximations' errors."""

import itertools
from collections.abc import Iterator
from typing import Any

from pannier.jobs.job import Job
from pannier.jobs.outcomes import failures
from pannier.jobs.summaries import (
    Summary,
)
from pannier.reports.blocks import paragraph
from pannier.validation import report as page
from pannier.validation import rows, tables

_MOST_TABLES = 50  # on the web page


def summary(result: dict[str, Any], job: Job) -> Summary:
    entries, shown = _entries(result), list(itertools.islice(text_tables(result), _MOST_TABLES + 1))
    details = [block for each in shown[:_MOST_TABLES] for block in page.table_blocks(each, each.title)]
    if len(shown) > _MOST_TABLES:
        details.append(paragraph(f"These are the first {_MOST_TABLES} tables. The report has them all."))
    return Summary({}, page.summary_blocks(result | {"results": entries}, entries), details)


def report(result: dict[str, Any], job: Job) -> str:
    section, job = job.section("validation"), job if job.trades else job.with_positions()
    return page.report(result, job.market, job.valid_trades, job.method, validation=section)


def text_tables(result: dict[str, Any]) -> Iterator[tables.TextTable]:
    for entry in _entries(result):
        yield from tables.comparison_tables(entry)
        yield from (table for sweep in entry.get("sweeps", ()) for table in tables.sweep_tables(sweep))


def sheets(result: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    entries = _entries(result)
    # A failed trade's reason goes under `skipped`, since `error` is a figure here.
    failed = [{"id": entry["id"], "skipped": entry["error"]} for entry in failures(result)]
    compared = [row for entry in entries for row in rows.comparison_rows(entry)] + failed
    swept = [row for e in entries for sweep in e.get("sweeps", ()) for row in rows.sweep_rows(e["id"], sweep)]
    others = {"sweeps": swept, "breaches": result.get("breaches", [])}
    return {"results": compared} | {name: table for name, table in others.items() if table}


def _entries(result: dict[str, Any]) -> list[dict[str, Any]]:
    return [entry for entry in result["results"] if "error" not in entry]
