"""What every command that takes a job shares: its flags, the run, and the exit status."""

import argparse
import contextlib
import json
from types import ModuleType
from typing import Any

from pannier.cli.terminal import progress_bar
from pannier.jobs.outcomes import failures
from pannier.jobs.parsing import load_job
from pannier.jobs.run import run

SOME_TRADE_FAILED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="a JSON, TOML or YAML file, or - for standard input")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    method = parser.add_argument_group("method", "Each overrides the key of the same name in the job.")
    method.add_argument("--rtol", dest="method.rtol", metavar="X", help="the relative tolerance")
    method.add_argument("--paths", dest="method.paths", metavar="N", help="a fixed budget instead of a tolerance")
    method.add_argument("--seed", dest="method.seed", metavar="N", help="the seed of the scrambles")
    method.add_argument("--backend", dest="method.backend", metavar="NAME", help="auto, gpu, cpu or numpy")
    method.add_argument("--threads", dest="method.threads", metavar="N", help="how many threads to use")


def execute(name: str, command: ModuleType, arguments: argparse.Namespace) -> int:
    overrides = {key: value for key, value in vars(arguments).items() if "." in key and value is not None}
    job = load_job(arguments.job, overrides)
    with _client(arguments.scheduler) as client, progress_bar(name) as progress:
        result = run(name, job, progress=progress, client=client)
    if arguments.json:
        print(json.dumps(result, indent=2, allow_nan=False))
    else:
        command.show(result, job, arguments)
    own_status = command.finish(result, job, arguments) if hasattr(command, "finish") else None
    return max(SOME_TRADE_FAILED if failures(result) else 0, own_status or 0)


def _client(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    from pannier.cluster.connection import connect

    return connect(address)
