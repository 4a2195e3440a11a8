"""Measure a book's value at risk and expected shortfall."""

import argparse
from typing import Any

from pannier.cli.risk_command import OutputPath, add_risk_flags
from pannier.cli.tables import print_failures, print_table, printable
from pannier.files.writing import write_tables
from pannier.jobs.job import Job
from pannier.jobs.outputs.var import pnl_rows, report
from pannier.reports.page import write_page
from pannier.risk import tables

_MAX_CONTRIBUTIONS, _MAX_WORST_SCENARIOS = 20, 5
FLAGS = (
    ("horizon", "TIME", "business days such as 10d, a date, or years from now"),
    ("confidence", "LEVELS", "one or more, with commas between them, such as 0.95,0.99"),
    ("scenarios", "N", 'how many to simulate, "history", or a table of returns'),
    ("window", "N", "use the history's last so many returns"),
    ("start", "DATE", "the first day, month or year of the history to use"),
    ("end", "DATE", "the last one"),
    ("returns", "KIND", "relative or absolute, in the history and in stresses"),
    ("filter", "DECAY", "rescale past returns to today's EWMA vol, such as 0.94"),
    ("vol_history", "FILE", "a table of implied vols by date and asset"),
    ("positions", "FILE", "a table of the futures and other assets that are held"),
    ("stresses", "FILE", "a table of instant moves"),
    ("drift", "RATE", "the expected growth of every price, per year"),
    ("student_t", "DEGREES", "fat tails, with these degrees of freedom"),
    ("vol_of_vol", "VOL", 'move every asset\'s vols, with this yearly vol; "history" estimates it'),
    ("vol_correlation", "X", "of those moves with the asset's own return"),
    ("importance", "YES|NO", "importance sampling; by default from 99.9%%"),
    ("revaluation", "NAME", "conditioning, nested, delta_gamma, or an approximation"),
    ("inner_paths", "N", "for each scenario, of a trade that is simulated"),
    ("check", "YES|NO", "re-price the tail with the reference estimator"),
    ("tolerance", "X", "the revaluation's relative error that the check allows"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_risk_flags(parser, FLAGS)
    parser.add_argument(
        "--pnl", metavar="FILE", action=OutputPath, help="write each scenario's profit to .csv or .xlsx"
    )


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    facts = tables.summary(result) | ({"Left out": f"{len(result['errors']):,}, below"} if result["errors"] else {})
    for name, text in facts.items():
        print(f"{name + ':':<13}{printable(text)}")
    text_tables = [
        tables.measures_table(result, job.method.confidence),
        tables.errors_table(result),
        *(
            tables.contributions_table(result, key, _MAX_CONTRIBUTIONS)
            for key in ("groups", "contributions", "var_contributions")
        ),
        tables.worst_table(result, _MAX_WORST_SCENARIOS),
        tables.stresses_table(result),
    ]
    for table in (each for each in text_tables if each.rows):
        print()
        print_table(table.header, table.rows, table.title)
        if table is text_tables[0] and (line := tables.not_modelled_line(result)):
            print(line)
    print(end="\n" * bool(result["errors"]))
    print_failures(result)


def finish(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    if arguments.pnl is not None:
        write_tables(arguments.pnl, {"pnl": pnl_rows(result)}, keep=job.files)
    if arguments.report is not None:
        write_page(arguments.report, report(result, job))
