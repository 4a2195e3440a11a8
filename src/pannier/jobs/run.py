"""Runs a command on a job, and returns the JSON that the command line would print."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from pannier.core.caveats import gathering_caveats, messages_of
from pannier.core.collector import collector_paused, collector_resumed, full_collections_paused
from pannier.core.errors import InputError
from pannier.core.progress import ProgressCallback
from pannier.core.results import Progress, plain
from pannier.jobs import discovery
from pannier.jobs.job import Job, Runtime
from pannier.jobs.load import LoadedJob, checked_job
from pannier.jobs.outcomes import FinishedResult, is_finite

_LONG_BOOK = 1000  # trades
_READING_SHARE = 0.2  # of the time to read and price a long book of small trades


def run(
    command: str,
    job: Mapping[str, Any] | str | os.PathLike[str] | LoadedJob | Job,
    *,
    progress: Callable[[Progress], object] | None = None,
    client: Any = None,
) -> dict[str, Any]:
    """Run `command`, such as "price", on `job`: a dict, a JSON, TOML, YAML or Excel file, or what `load` returned.

    Returns the JSON that the command prints. A bad trade is `{"id", "error"}` in its place, and a job that cannot be
    read raises `InputError`. `progress` is called as the run goes, and `client` is a Dask client. Each warning
    is raised, and is also listed under `warnings`.
    """
    module = discovery.load(discovery.COMMANDS, command, "command")
    # Most of a book is freed by the time that the collector runs again, and so is never scanned.
    with collector_paused():
        return _result(module, job, progress, client)


def _result(module: ModuleType, job: Any, progress: ProgressCallback | None, client: Any) -> dict[str, Any]:
    reading, running = _stages(progress)
    checked = checked_job(job, reading)
    with contextlib.ExitStack() as collector:
        if len(checked.trades) >= _LONG_BOOK:
            collector.enter_context(full_collections_paused())
        if client is not None or not getattr(module, "RESUMES_COLLECTOR", False):
            collector.enter_context(collector_resumed())
        with gathering_caveats() as held:
            found, report = module.run(checked, Runtime(running, client)), plain(checked.report)
        is_finished = type(found) is FinishedResult
        result: dict[str, Any] = (found if is_finished else plain(found)) | report
    date, currency = checked.market.date, checked.market.currency
    result |= ({"valuation_date": date.isoformat()} if date else {}) | ({"currency": currency} if currency else {})
    result["warnings"] = list(dict.fromkeys([*checked.warnings, *messages_of(held)]))
    if not is_finite(report if is_finished else result):
        raise InputError("job: the result is not finite; check the sizes of the prices, weights and vols")
    return result


def _stages(progress: ProgressCallback | None) -> tuple[ProgressCallback | None, ProgressCallback | None]:
    """The callbacks for reading a job and for running it. The run fills what reading left, which is all if quick."""
    if progress is None:
        return None, None
    read = 0.0

    def reading(own: Progress) -> None:
        nonlocal read
        read = max(read, _READING_SHARE * own.fraction)
        progress(dataclasses.replace(own, fraction=read))

    def running(own: Progress) -> object:
        return progress(dataclasses.replace(own, fraction=read + (1 - read) * own.fraction) if read else own)

    return reading, running
