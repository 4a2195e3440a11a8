"""Split the change in a book's value between two markets by cause."""

import argparse
from typing import Any

from pannier.attribution import report
from pannier.cli.file_flags import absolute_path
from pannier.cli.risk_command import add_report_flag, print_risk_result
from pannier.jobs.job import Job
from pannier.jobs.outputs import explain
from pannier.reports.page import write_page

_MOST_TRADES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "the later market, or a job or workbook that has it; this job's own is the earlier one"
    parser.add_argument("--after", dest="explain.after", metavar="FILE", type=absolute_path, help=text)
    add_report_flag(parser)


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    print_risk_result(result, report.summary(result), report.tables(result, _MOST_TRADES))


def finish(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    if arguments.report is not None:
        write_page(arguments.report, explain.report(result, job))
