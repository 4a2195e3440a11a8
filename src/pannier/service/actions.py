"""What a worker does for each kind of task: reads the job in its body, and checks or runs it."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from pannier.core.errors import InputError
from pannier.files.documents import parse_document
from pannier.jobs import discovery
from pannier.jobs.job import Job
from pannier.jobs.keys import checked_mapping
from pannier.jobs.parsing import parse_job
from pannier.jobs.run import run
from pannier.service.cluster_client import ClusterClient
from pannier.service.messages import JobProgress, Started, Task, TaskResult, TaskStatus, to_json
from pannier.service.settings import MEGABYTE
from pannier.service.tracking import ProgressTracker
from pannier.service.uploads.answers import answer
from pannier.service.uploads.loading import load_upload
from pannier.service.uploads.reading import reading_of
from pannier.service.uploads.request import Upload, parse_upload

_Encode = Callable[[dict[str, Any]], bytes]  # from a command's result to the answer
_NAME_CHARACTERS = 256  # of a trade's id, on average, beyond those that the body spells out


class Context(NamedTuple):
    """What a worker gives its tasks: a way to `send` the server their progress, and the cluster if there is one."""

    send: Callable[[JobProgress | Started], object]
    cluster: ClusterClient


def run_request(task: Task, context: Context) -> TaskResult:
    """Runs a synchronous request."""
    assert task.command is not None
    job = _read_job(parse_document(task.body, "body", task.syntax, "utf-8"), task)
    return _run(task.command, job, _forecaster(job, task), context)


def run_upload(task: Task, context: Context) -> TaskResult:
    is_reading = task.command == "reading"
    upload = parse_upload(parse_document(task.body, "body", "json", "utf-8"), needs_command=not is_reading)
    if is_reading:
        reading = reading_of(load_upload(upload, functools.partial(_with_short_names, task=task)))
        return TaskResult(TaskStatus.DONE, content=_as_json(reading))
    job, encode = _read_submitted(upload, task)
    return _run(str(upload.command), job, _forecaster(job, task), context, encode)


def run_job(task: Task, context: Context) -> TaskResult:
    context.cluster.connect()
    context.send(Started(os.getpid()))
    command, data = _open_submission(task)
    job, encode = _read_submitted(data, task)
    tracker = ProgressTracker(context.send, job.method.paths is not None, math.inf)
    result = _run(command, job, tracker, context, encode)
    context.send(tracker.latest)
    return result


def check_submission(task: Task, context: Context) -> TaskResult:
    """Sends the command first, so that a job that is slow to read can be stored without waiting for the rest."""
    command, data = _open_submission(task)
    context.send(Started(os.getpid(), command))
    return TaskResult(TaskStatus.DONE, warnings=_read_submitted(data, task)[0].warnings)


def probe(_: Task, context: Context) -> TaskResult:
    """Succeeds if this worker could run a job."""
    context.cluster.check()
    return TaskResult(TaskStatus.DONE)


def _forecaster(job: Job, task: Task) -> ProgressTracker | None:
    """Tracks a request's progress only to stop early if its number of paths cannot be run within the time limit."""
    return None if job.method.paths is None else ProgressTracker(lambda _: None, True, task.seconds)


def _as_json(result: dict[str, Any]) -> bytes:
    return to_json(result).encode()


def _run(
    command: str, job: Job, tracker: ProgressTracker | None, context: Context, encode: _Encode = _as_json
) -> TaskResult:
    with context.cluster.session() as client:
        result = run(command, job, progress=tracker, client=client)
    return TaskResult(TaskStatus.DONE, warnings=tuple(result["warnings"]), content=encode(result))


def _open_submission(task: Task) -> tuple[str, Any]:
    body = parse_document(task.body, "body", "json", "utf-8")
    if isinstance(body, dict) and "files" in body:
        upload = parse_upload(body)
        return str(upload.command), upload
    submission = checked_mapping(body, ["command", "job"], "body")
    for key in ("command", "job"):
        if key not in submission:
            raise InputError(f'{key}: is missing; send {{"command": "price", "job": {{...}}}}')
    discovery.load(discovery.COMMANDS, submission["command"], "command")
    return submission["command"], submission["job"]


def _read_submitted(data: Any, task: Task) -> tuple[Job, _Encode]:
    if isinstance(data, Upload):
        loaded = load_upload(data, functools.partial(_with_short_names, task=task))
        return loaded.required_job(), functools.partial(answer, data, loaded, task.command)
    if isinstance(data, str):
        data = parse_document(data.encode(errors="surrogatepass"), "job", None, "utf-8")
    return _read_job(data, task), _as_json


def _read_job(data: Any, task: Task) -> Job:
    """Checks the job, which may not name files on the server."""
    return _with_short_names(parse_job(data, folder=None), task)


def _with_short_names(job: Job, task: Task) -> Job:
    """A result repeats each trade's id. Ids may be as long as the body spells out, but no alias may multiply one."""
    characters = sum(len(trade.id or "") for trade in job.trades)
    limit = len(task.body) + MEGABYTE + _NAME_CHARACTERS * len(job.trades)
    if characters > limit:
        raise InputError(
            f"trades: their ids come to {characters:,} characters, above the limit of {limit:,} for this "
            f"body; shorten any that an alias repeats to {_NAME_CHARACTERS} characters"
        )
    return job
