"""Price each trade of a job, with a confidence interval."""

import argparse
from typing import Any

from pannier.cli.tables import interval, print_failures, print_table, rungs
from pannier.jobs.job import Job


def show(result: dict[str, Any], job: Job, arguments: argparse.Namespace) -> None:
    rows = [
        {
            "trade": rung["id"],
            "strike": rung.get("strike"),
            f"value ({100 * job.method.confidence:g}% interval)": interval(rung),
            "paths": rung["paths"],
            "backend": rung["backend"],
            "seconds": f"{rung['seconds']:.3f}",
            "note": _note(rung, job),
        }
        for rung in rungs(result)
    ]
    header = [name for name in (rows[0] if rows else ()) if any(row[name] is not None for row in rows)]
    print_table(header, ([row[name] for name in header] for row in rows))
    print_failures(result)


def _note(rung: dict[str, Any], job: Job) -> str | None:
    missed = not rung["converged"] and job.method.paths is None
    notes = ["not converged"] * missed + ["the interval leaves out a bias"] * rung["biased"]
    return "; ".join(notes) or None
