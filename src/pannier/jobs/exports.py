"""Turns a command's result into the tables of a workbook, a summary in HTML, or a whole HTML report."""

import os
from types import ModuleType
from typing import Any

from pannier.core.text_tables import heading as valuation
from pannier.jobs import discovery
from pannier.jobs.job import Job
from pannier.jobs.outcomes import failures
from pannier.jobs.result_tables import Tables, command_tables, report_tables, with_context, with_trade_terms
from pannier.jobs.summaries import Summary, row_blocks
from pannier.reports.blocks import facts, heading, notice, paragraph, warning_notices
from pannier.reports.inputs import job_blocks, market_blocks, method_block
from pannier.reports.page import page


def tables_of(command: str, result: dict[str, Any], job: Job, path: str | os.PathLike[str]) -> Tables:
    """Returns the tables to write. The suffix of `path` says whether they are for a workbook or for CSV."""
    tables = getattr(_layout(command), "sheets", command_tables)(result)
    return with_context(with_trade_terms(tables, result, job), result, path) | report_tables(result)


def summary_of(command: str, result: dict[str, Any], job: Job) -> Summary:
    """Returns the command's summary, led by any trades that failed."""
    summary: Summary = _layout(command).summary(result, job)
    if not (
        failed := [{"trade": each["id"], "reason": each["error"].replace("\n", " | ")} for each in failures(result)]
    ):
        return summary
    alert = notice(f"Trades that failed, and are in none of these figures: {len(failed):,}.", "bad")
    return summary._replace(main=[alert, *row_blocks(failed, "Trades that failed"), *summary.main])


def report_of(command: str, result: dict[str, Any], job: Job) -> str:
    layout = _layout(command)
    if hasattr(layout, "report"):
        return str(layout.report(result, job))
    summary, book = summary_of(command, result, job), job if command == "solve" else job.with_positions()
    sections = {key: each for key, each in job.sections.items() if key in ("approximation", "greeks", "solve")}
    blocks = [
        *warning_notices(result),
        heading("Result"),
        paragraph(f"{valuation(job.market.date, job.market.currency)}."),
        *(facts(summary.headline), *summary.main, *summary.details),
        heading("Inputs"),
        *(*market_blocks(job.market), method_block(job.method)),
        *job_blocks(job.market, book.valid_trades, job.method, **sections),
    ]
    return page(layout.TITLE, blocks)


def _layout(command: str) -> ModuleType:
    return discovery.load(discovery.OUTPUTS, command, "command")
