"""Lays out a book's value at risk."""

from typing import Any

from pannier.jobs.commands.var import risk_settings
from pannier.jobs.job import Job
from pannier.jobs.result_tables import command_tables
from pannier.jobs.summaries import (
    MOST_ROWS,
    Summary,
)
from pannier.reports.blocks import facts, notice
from pannier.risk import report as page
from pannier.risk import tables

_MOST_WORST, _MOST_LEVELS = 10, 3  # scenarios in their table, and confidence levels in the headline
_DAYS_PER_YEAR = 252  # business days, as in the default horizon


def summary(result: dict[str, Any], job: Job) -> Summary:
    about, measures = tables.summary(result), tables.measures_table(result, job.method.confidence)
    partial = f", without the {len(result['errors']):,} that failed" * bool(result["errors"])
    levels = [dict(zip(measures.header, row, strict=True)) for row in measures.rows[:_MOST_LEVELS]]
    names = ["VaR", "shortfall"] if len(levels) == 1 else ["VaR"]
    headline = {f"{each['confidence']} {name}{partial}": str(each[name]) for each in levels for name in names}
    days = result["horizon"] * _DAYS_PER_YEAR
    if round(days) and abs(days - round(days)) < 1e-9 and not result.get("horizon_note"):
        about["Horizon"] += f", or {round(days)} business day{'s' * (round(days) > 1)}, of {_DAYS_PER_YEAR} to the year"
    headline["Value today"] = about.pop("Value today")
    main = [*tables.table_blocks(measures), *map(notice, filter(None, [tables.not_modelled_line(result)]))]
    keys = "groups", "contributions", "var_contributions"
    details = tables.table_blocks(
        *(tables.contributions_table(result, key, MOST_ROWS) for key in keys),
        tables.stresses_table(result),
        tables.worst_table(result, _MOST_WORST),
        tables.errors_table(result),
    )
    return Summary(headline, [*page.check_notices(result), *main, facts(about)], details)


def report(result: dict[str, Any], job: Job) -> str:
    return page.report(result, job.market, job.valid_trades, job.method, risk_settings(job))


def sheets(result: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    def without(entries: list[dict[str, Any]], *keys: str) -> list[dict[str, Any]]:
        return [{key: value for key, value in entry.items() if key not in keys} for entry in entries]

    def unpivot(
        entries: list[dict[str, Any]], label: str, key: str, name_column: str, value_column: str
    ) -> list[dict[str, Any]]:
        """Unpivots the mapping under `key` in each entry into a row for each of its names."""
        return [
            {label: each[label], name_column: name, value_column: v}
            for each in entries
            for name, v in each[key].items()
        ]

    measures, stresses = result["measures"], result["stresses"]
    laid_out = {
        "measures": without(measures, "contributions", "groups", "var_contributions"),
        "contributions": unpivot(measures, "confidence", "contributions", "id", "contribution"),
        "var contributions": unpivot(measures, "confidence", "var_contributions", "id", "contribution"),
        "groups": unpivot(measures, "confidence", "groups", "group", "contribution"),
        "stresses": without(stresses, "contributions"),
        "stresses by trade": unpivot(stresses, "name", "contributions", "id", "loss"),
    }
    others = without([result], *laid_out, "distribution", "pnl", "weights")[0]
    return command_tables(laid_out | others) | ({"pnl": pnl_rows(result)} if "pnl" in result else {})


def pnl_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    pairs = enumerate(zip(result["pnl"], result["weights"], strict=True))
    return [{"scenario": index, "pnl": profit, "weight": weight} for index, (profit, weight) in pairs]
