"""Test a book's one-day historical VaR against each day of a history."""

import argparse
from typing import Any

from pannier.cli.commands.var import FLAGS
from pannier.cli.risk_command import add_risk_flags, print_risk_result
from pannier.jobs.job import Job
from pannier.jobs.outputs import backtest
from pannier.reports.page import write_page
from pannier.risk.backtesting import report

_MOST_EXCEPTIONS = 10
_WINDOW = ("window", "N", "the returns behind each day's VaR; 250 by default")
_KEYS = ("horizon", "confidence", "start", "end", "returns", "filter", "vol_history", "positions", "revaluation")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_risk_flags(parser, [_WINDOW, *(flag for flag in FLAGS if flag[0] in _KEYS)])


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    tables = report.grades_table(result), report.exceptions_table(result, _MOST_EXCEPTIONS)
    print_risk_result(result, report.summary(result), tables)


def finish(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    if arguments.report is not None:
        write_page(arguments.report, backtest.report(result, job))
