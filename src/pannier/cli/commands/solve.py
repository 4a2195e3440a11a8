"""Find the strike, vol or correlation at which each trade of a job is worth a target."""

import argparse
from typing import Any

from pannier.cli.tables import print_failures, print_table
from pannier.jobs.job import Job
from pannier.jobs.outputs.solve import solutions

_FLAGS = {
    "unknown": ("NAME", "strike, put_strike, call_strike, vol or correlation"),
    "target": ("VALUE", "each trade's value, with its quantity, or the name of one of its quotes; 0 by default"),
    "asset": ("ASSET", "whose vol"),
    "pair": ("A,B", "whose correlation"),
    "part": ("ID", "whose strike in a structure, by its id or its index from 0"),
    "between": ("LOW,HIGH", "the range to search"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for key, (metavar, text) in _FLAGS.items():
        parser.add_argument(f"--{key}", dest=f"solve.{key}", metavar=metavar, help=text)


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    print_table(*solutions(result, job))
    print_failures(result)
