"""Measure the approximations, and your own quotes, against a simulation of each trade."""

import argparse
from pathlib import Path
from typing import Any

from pannier.cli.statuses import SOME_TRADE_FAILED
from pannier.cli.tables import print_failures, print_table, printable
from pannier.cli.terminal import print_message
from pannier.core.errors import InputError
from pannier.jobs.job import Job
from pannier.jobs.outputs.validate import report, text_tables
from pannier.reports.page import check_page_path, write_page

_MAX_LISTED_BREACHES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--approximations",
        dest="validation.approximations",
        metavar="NAMES",
        help="the methods to grade, with commas between them; by default all",
    )
    parser.add_argument(
        "--sweep",
        dest="validation.sweeps",
        action="append",
        metavar="INPUT",
        help="strike, vol, vol:ASSET, correlation, maturity, moneyness:ASSET, fixings or all; may be repeated. "
        "Values may follow, as in strike=90,100,110 or vol=0.1:1:10",
    )
    parser.add_argument(
        "--max-error",
        dest="validation.max_error",
        metavar="X",
        help="exit with status 1 if a relative error is above X, such as 0.01 or 1%%. It covers the trades' quotes "
        "and the methods named, or else the twelve usual methods",
    )
    parser.add_argument(
        "--greeks",
        dest="validation.greeks",
        metavar="NAMES",
        help="also grade any of delta, gamma and vega, with commas between them",
    )
    parser.add_argument("--report", metavar="FILE", type=_page_path, help="also write a self-contained .html page")


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    for index, table in enumerate(text_tables(result)):
        print("\n" * bool(index) + printable(table.title))
        print_table(table.header, table.texts)
        for note in table.notes:
            print(printable(note))
    if result.get("breaches") == []:
        print(f"\nEvery check is within the limit of {100 * result['max_error']:g}%.")
    print_failures(result)


def finish(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> int | None:
    """Writes the report, and lists any breaches of `--max-error`, which make the command fail."""
    if arguments.report is not None:
        write_page(arguments.report, report(result, job))
    breaches = result.get("breaches", [])
    for breach in breaches[:_MAX_LISTED_BREACHES]:
        print_message("max-error", f"{breach['id']}: {breach['reason']}")
    if len(breaches) > _MAX_LISTED_BREACHES:
        print_message("max-error", f"and {len(breaches) - _MAX_LISTED_BREACHES:,} more, which --json lists")
    return SOME_TRADE_FAILED if breaches else None


def _page_path(word: str) -> Path:
    try:
        return check_page_path(word)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("report: ")) from None
