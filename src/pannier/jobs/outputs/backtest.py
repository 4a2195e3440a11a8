"""Lays out a backtest."""

from typing import Any

from pannier.core.caveats import holding_warnings
from pannier.jobs.job import Job
from pannier.jobs.result_tables import command_tables
from pannier.jobs.summaries import (
    MOST_ROWS,
    Summary,
)
from pannier.reports.blocks import facts
from pannier.risk.backtesting import report as page
from pannier.risk.backtesting.record import daily_settings
from pannier.risk.results import percent
from pannier.risk.tables import table_blocks


def summary(result: dict[str, Any], job: Job) -> Summary:
    grades = page.grades_table(result)
    first = dict(zip(grades.header, map(str, grades.rows[0]), strict=True))
    headline = {f"Exceptions at {first['confidence']}": first["exceptions"], "Expected": first["expected"]}
    main = [*table_blocks(grades), facts(page.summary(result))]
    return Summary(headline | {"Zone": first["zone"]}, main, table_blocks(page.exceptions_table(result, MOST_ROWS)))


def report(result: dict[str, Any], job: Job) -> str:
    with holding_warnings():  # the run has given them
        risk = daily_settings(job.section("risk"), job.history, job.market)
    return page.report(result, job.market, job.valid_trades, job.method, risk)


def sheets(result: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    days = [{"date": date, "pnl": profit} for date, profit in zip(result["dates"], result["pnl"], strict=True)]
    for measure in result["measures"]:
        suffix = f" {percent(measure['confidence'])}" * (len(result["measures"]) > 1)
        for day, var in zip(days, measure["var"], strict=True):
            day |= {f"var{suffix}": var, f"exception{suffix}": -day["pnl"] > var}
    grades = [{key: each[key] for key in each if key not in ("var", "exception_days")} for each in result["measures"]]
    return command_tables({"days": days, "measures": grades, "errors": result["errors"]})
