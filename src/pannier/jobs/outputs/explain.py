"""Lays out the causes of a change in a book's value."""

from typing import Any

from pannier.attribution import report as page
from pannier.jobs.job import Job
from pannier.jobs.result_tables import command_tables
from pannier.jobs.summaries import (
    MOST_ROWS,
    Summary,
)
from pannier.reports.blocks import facts
from pannier.risk.tables import table_blocks


def summary(result: dict[str, Any], job: Job) -> Summary:
    about, (by_group, by_trade) = page.summary(result), page.tables(result, MOST_ROWS)
    left_out = len(result.get("left_out", ()))
    headline = {"Change" + f", without the {left_out:,} that failed" * bool(left_out): about.pop("Change")}
    return Summary(headline, [facts(about), *table_blocks(by_group)], table_blocks(by_trade))


def report(result: dict[str, Any], job: Job) -> str:
    trades, after = job.with_positions().valid_trades, job.section("explain").after
    return page.report(result, job.market, after, trades, job.method)


def sheets(result: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    groups = [{"group": name} | each for name, each in result["groups"].items()]
    return command_tables(result | {"groups": groups})
