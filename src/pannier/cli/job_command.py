"""The parts shared by every command that takes a job: its flags, the run, the output and the exit status."""

import argparse
import contextlib
from types import ModuleType
from typing import Any

from pannier.cli.file_flags import absolute_path, files_by_asset, renamings
from pannier.cli.statuses import SOME_TRADE_FAILED
from pannier.cli.tables import print_heading, print_report
from pannier.cli.terminal import progress_bar
from pannier.core.errors import InputError
from pannier.files.json_text import json_text
from pannier.files.writing import check_destination, write_tables
from pannier.jobs.job import Job
from pannier.jobs.outcomes import failures
from pannier.jobs.parsing import load_job
from pannier.jobs.run import run

_BY_ASSET = "[ASSET=]FILE"
_OVERRIDES = {  # by heading: the job's key, the flag's argument, and its help
    "data": [
        ("trades", "FILE", "a table of trades; book.xlsx#Sheet names a sheet"),
        ("market", "FILE", "a market document or workbook, or a table of assets"),
        ("market.assets", "FILE", "a table of assets"),
        ("market.vols", _BY_ASSET, "a table of vols, which replace those of the assets"),
        ("market.correlation", "FILE", 'a table of correlations, one number, or "history"'),
        ("market.fixings", _BY_ASSET, "a table of recorded fixings; repeat it for a file for each asset"),
        ("market.history", _BY_ASSET, "a table of price history; repeat it for a file for each asset"),
        ("market.rate", "FILE", "a table of zero rates, or one number"),
        ("market.date", "DATE", "today's date"),
        ("market.currency", "CODE", "the currency of the results"),
        ("market.smile", "NAME", "how vol surfaces are used: auto, by_strike or consistent"),
    ],
    "format": [
        ("format.decimal", "MARK", "the decimal mark, . or ,"),
        ("format.date_order", "ORDER", "dmy or mdy, for dates such as 03/04/2026"),
        ("format.encoding", "NAME", "the code page of files that mark none, such as cp1251"),
    ],
    "method": [
        ("method.rtol", "X", "the relative tolerance"),
        ("method.paths", "N", "a fixed budget instead of a tolerance"),
        ("method.seed", "N", "the seed of the scrambles"),
        ("method.backend", "NAME", "auto, gpu, cpu or numpy"),
        ("method.threads", "N", "how many threads to use"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", nargs="?", help="a JSON, TOML, YAML or Excel file; - for standard input")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--output", metavar="FILE", help="also write the results to a .csv or .xlsx file")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    groups = {
        title: parser.add_argument_group(title, "Each replaces the job's key of that name.") for title in _OVERRIDES
    }
    for title, flags in _OVERRIDES.items():
        for key, metavar, text in flags:
            flag = "--" + key.rpartition(".")[2].replace("_", "-")
            kind: Any = {"FILE": {"type": absolute_path}, _BY_ASSET: {"action": "append"}}.get(metavar, {})
            groups[title].add_argument(flag, dest=key if "." in key else f".{key}", metavar=metavar, help=text, **kind)
    groups["data"].add_argument(
        "--invert", action="append", metavar="ASSET", help="--fixings and --history quote this asset's reciprocal"
    )
    groups["data"].add_argument(
        "--repair-correlation",
        dest="market.repair_correlation",
        action="store_true",
        default=None,
        help="use the nearest valid correlation, and report how far it is",
    )
    groups["format"].add_argument(
        "--ignore", dest="format.ignore", action="append", metavar="COLUMN", help="leave a column out; may be repeated"
    )
    groups["format"].add_argument(
        "--columns", action="append", metavar="OLD=NEW", help="rename a column; may be repeated, or list several"
    )


def execute(name: str, command: ModuleType, arguments: argparse.Namespace) -> int:
    """Loads and runs the job, prints and writes the result, and returns the exit status."""
    job = _load(arguments)
    if arguments.output is not None:
        check_destination(arguments.output, keep=job.files)
    with _client(arguments.scheduler) as client, progress_bar(name) as progress:
        result = run(name, job, progress=progress, client=client)
    if arguments.json:
        print(json_text(result))
    else:
        print_heading(job)
        print_report(result)
        command.show(result, job, arguments)
    if arguments.output is not None:
        from pannier.jobs.exports import tables_of

        write_tables(arguments.output, tables_of(name, result, job, arguments.output), keep=job.files)
    own_status = command.finish(result, job, arguments) if hasattr(command, "finish") else None
    return max(SOME_TRADE_FAILED if failures(result) else 0, own_status or 0)


def _load(arguments: argparse.Namespace) -> Job:
    """Loads the job. Each flag whose `dest` has a dot overrides that key of it."""
    overrides = {key.lstrip("."): value for key, value in vars(arguments).items() if "." in key and value is not None}
    if arguments.job is None and not overrides.keys() & {"trades", "risk.positions"}:
        raise InputError("JOB is missing; name a job file, or give --trades and --market")
    by_asset = [key for key, metavar, _ in _OVERRIDES["data"] if metavar == _BY_ASSET and key in overrides]
    overrides |= files_by_asset({key: overrides[key] for key in by_asset}, arguments.invert or [])
    if arguments.columns:
        overrides["format.columns"] = renamings(arguments.columns)
    if "method.rtol" in overrides:
        overrides.setdefault("method.paths", None)  # the job's own budget would leave the flag with no effect
    with progress_bar("reading") as progress:
        return load_job({} if arguments.job is None else arguments.job, overrides, progress)


def _client(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    from pannier.cluster.connection import connect

    return connect(address)
