"""Price each trade of a job, with a confidence interval."""

import argparse
from collections.abc import Mapping
from typing import Any

from pannier.cli.tables import print_cells, print_failures, print_notes
from pannier.contracts.value_table import value_rows
from pannier.jobs.job import Job
from pannier.jobs.outputs.price import notes
from pannier.jobs.summaries import priced_trades


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--detail", action="store_true", help="also show every strip's periods, and the paths and time")


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    priced = priced_trades(result, job)
    periods = arguments.detail or len(result["results"]) == 1
    rows = value_rows(priced, result, job.method.confidence, periods=periods)
    names_periods = periods and any("periods" in entry for _, entry in priced)  # in the column "on"
    print_cells(
        [row and row[0] | (_run_cells(row[1]) if arguments.detail else {}) for row in rows],
        spare=("payoff",) if names_periods else ("on", "payoff"),
    )
    print_notes(notes(result, job))
    print_failures(result)


def _run_cells(entry: Mapping[str, Any]) -> dict[str, str]:
    if "id" not in entry:
        return {}
    return {"paths": f"{entry['paths']:,}", "backend": entry["backend"], "seconds": f"{entry['seconds']:.3f}"}
