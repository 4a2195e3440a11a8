"""Compute a book's Greeks: its ladder by month, and each trade's, with confidence intervals."""

import argparse
from collections.abc import Mapping
from typing import Any

from pannier.cli.tables import print_cells, print_failures, print_notes, print_table, printable
from pannier.jobs.greeks_summary import ladder_rows, notes, other_rows, trade_rows
from pannier.jobs.job import Job
from pannier.jobs.outcomes import failures
from pannier.jobs.outputs.greeks import UNITS, greek_rows
from pannier.jobs.summaries import entries_by_strike, interval, run_notes
from pannier.sensitivities.selection import NAMES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", dest="greeks.only", metavar="NAMES", help=f"with commas between them; any of {', '.join(NAMES)}"
    )
    parser.add_argument(
        "--estimator",
        dest="method.greeks",
        metavar="NAME",
        help="auto, pathwise, likelihood_ratio, malliavin, localized_malliavin or finite_difference",
    )
    parser.add_argument("--detail", action="store_true", help="also list every Greek of every trade, with its interval")


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    if "value" in result["total"]:
        _print_summary(result, job)
    if arguments.detail:
        _print_detail(result, job)
    print_failures(result)


def _print_summary(result: dict[str, Any], job: Job) -> None:
    star = " *" * ("left_out" in result["total"])
    if result["ladder"]:
        print_cells(ladder_rows(result, job), f"Ladder{star}")
        print()
    print_cells(trade_rows(result, job), "By trade", spare=("gamma", "theta a day"))
    others = other_rows(result, job)
    print(end="\n" * bool(others))
    print_cells(others, f"Other Greeks{star}")
    print_notes(notes(result, job))


def _print_detail(result: dict[str, Any], job: Job) -> None:
    titled = [(_title(entry), entry) for entry in entries_by_strike(result)]
    if total := result.get("portfolio"):
        left_out = len(failures(result))
        titled.append((f"portfolio{f', without the {left_out} that failed' * bool(left_out)}", total))
    header = "greek", "by", "and", f"value ({100 * job.method.confidence:g}% interval)", "unit"
    for title, entry in titled:
        rows = [row for row in greek_rows(entry) if row[0] == "value" or row[3]["low"] or row[3]["high"]]
        print("\n" + printable(f"{title}: {_describe_run(entry, job)}"))
        print_table(header, ((*row[:3], interval(row[3]), UNITS[row[0]]) for row in rows))


def _title(entry: Mapping[str, Any]) -> str:
    return entry["id"] + (f" at {entry['strike']:g}" if "strike" in entry else "")


def _describe_run(entry: Mapping[str, Any], job: Job) -> str:
    """Describes how the Greeks were computed: the estimator, paths, time and any caveats."""
    run = f"{entry['paths']:,} paths on {entry['backend']}" if entry["paths"] else "exact"
    return "; ".join([f"{entry['method']}, {run}, {entry['seconds']:.3f} s", *run_notes(entry, job)])
