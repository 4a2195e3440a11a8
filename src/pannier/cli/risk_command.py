"""The flags and the printing that the commands `var`, `backtest` and `explain` share."""

import argparse
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pannier.cli.file_flags import absolute_path, value_by_asset
from pannier.cli.tables import print_failures, print_table, printable
from pannier.files.writing import check_destination
from pannier.reports.page import check_page_path
from pannier.risk.tables import TextTable

_BY_ASSET = ("returns", "drift", "vol_of_vol", "vol_correlation")


class OutputPath(argparse.Action):
    """An argparse action that refuses an unwritable output file before the run starts."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, path: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, (check_page_path if self.dest == "report" else check_destination)(path))
        if self.dest == "pnl":
            setattr(namespace, "risk.pnl", True)


def add_risk_flags(parser: argparse.ArgumentParser, flags: Iterable[tuple[str, str, str]]) -> None:
    """Adds `--skip-failed`, `--report`, and a flag for each key of `risk`, given with its argument and its help."""
    group = parser.add_argument_group("risk", "Each replaces the job's key of that name.")
    for key, metavar, text in flags:
        kind: Callable[[str], Any] = absolute_path if key == "scenarios" or metavar == "FILE" else str
        if key in _BY_ASSET:
            kind, text = value_by_asset, f"{text}; by asset as A={metavar},B={metavar}"
        group.add_argument("--" + key.replace("_", "-"), dest=f"risk.{key}", metavar=metavar, type=kind, help=text)
    group.add_argument(
        "--skip-failed",
        dest="risk.skip_failed",
        action="store_true",
        default=None,
        help="leave out the trades that cannot be valued, and list them",
    )
    add_report_flag(parser)


def add_report_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE", action=OutputPath, help="also write a self-contained .html page")


def print_risk_result(result: Mapping[str, Any], facts: Mapping[str, str], tables: Iterable[TextTable]) -> None:
    """Prints the headline facts, each table that has rows, and the trades that failed."""
    for name, text in facts.items():
        print(f"{name + ':':<14}{printable(text)}")
    for table in (each for each in tables if each.rows):
        print()
        print_table(table.header, table.rows, table.title)
    print(end="\n" * bool(result.get("errors")))
    print_failures(result)
