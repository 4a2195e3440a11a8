"""Value each trade of a job by the published approximations."""

import argparse
from typing import Any

from pannier.approx.names import NAMES, WITH_GREEKS
from pannier.cli.tables import print_cells, print_failures, print_notes, print_table, printable
from pannier.jobs.job import Job
from pannier.jobs.outputs.approximate import comparisons
from pannier.jobs.summaries import note_lines


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--approximations",
        dest="approximation.approximations",
        metavar="NAMES",
        help=f"with commas between them; by default all of {', '.join(NAMES)}",
    )
    parser.add_argument(
        "--greeks",
        dest="approximation.greeks",
        action="store_const",
        const=True,
        help=f"add the analytic Greeks of {', '.join(WITH_GREEKS)}",
    )
    parser.add_argument(
        "--no-shift", dest="approximation.shift", action="store_const", const=False, help="hold Borovkova's shift at 0"
    )


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    for index, each in enumerate(comparisons(result, job)):
        print("\n" * bool(index) + printable(each.title))
        print_cells(each.values)
        for line in each.skipped:
            print(printable(line))
        if each.greeks:
            print()
            print_table(each.greeks[0], each.greeks[1:])
    print_notes(note_lines({}, result["total"]))
    print_failures(result)
