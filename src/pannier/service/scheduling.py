"""Decides which queued job starts next.

Jobs start in order, `--job-workers` at a time. While all those that run are long, up to `--extra-job-workers` more may
start, one by one. The last of those places is kept for short jobs: a job that turns out to be long there returns to
the queue, and waits for one of the other places. While any waits so, the place for short jobs goes to the newest job,
so that a short one does not wait for each of a burst of long ones to be tried.
"""

import asyncio
import dataclasses
import time
from collections.abc import Collection

from pannier.service.messages import JobProgress
from pannier.service.settings import Settings

LONG_SECONDS = 3.0


@dataclasses.dataclass(eq=False)
class PendingJob:
    """An unfinished job. Its `task` runs it and stores its result, and may outlast its place."""

    id: str
    submitted: float
    deaths: int = 0
    failed_writes: int = 0
    pause: float = 0.0  # after the last fault that interrupted it
    task: asyncio.Task[None] | None = None
    has_place: bool = False  # counts against the limit on jobs that run at once
    started: float | None = None  # when its worker began, by the monotonic clock
    progress: JobProgress = dataclasses.field(default_factory=JobProgress)
    is_on_trial: bool = False  # in the place kept for short jobs
    was_long: bool = False  # it ran too long in that place, and is not given it again
    waiting_for: str | None = None  # the fault that holds it up

    @property
    def is_running(self) -> bool:
        return self.started is not None

    @property
    def is_long(self) -> bool:
        return self.started is not None and time.monotonic() - self.started > LONG_SECONDS

    def leave_place(self, waiting_for: str | None) -> None:
        self.has_place, self.is_on_trial, self.started, self.waiting_for = False, False, None, waiting_for


def next_to_start(jobs: Collection[PendingJob], settings: Settings) -> PendingJob | None:
    """Gives a place to the job that should start now, if any. `jobs` are in the order of their submission."""
    placed = [job for job in jobs if job.has_place]
    is_extra, most = len(placed) >= settings.job_workers, settings.job_workers + settings.extra_job_workers
    if len(placed) >= most or (is_extra and not all(job.is_long for job in placed)):
        return None
    is_trial, waiting = is_extra and len(placed) == most - 1, [job for job in jobs if job.task is None]
    if is_trial and any(job.was_long for job in waiting):
        waiting = [job for job in reversed(waiting) if not job.was_long]
    chosen = next(iter(waiting), None)
    if chosen is not None:
        chosen.has_place, chosen.is_on_trial = True, is_trial
    return chosen


def next_to_stop(jobs: Collection[PendingJob], settings: Settings) -> PendingJob | None:
    """Returns the job that has run too long in the place for short jobs, unless another place is free for it."""
    job = next((job for job in jobs if job.is_on_trial and job.is_long), None)
    if job is None:
        return None
    job.is_on_trial, job.was_long = False, True
    is_crowded = sum(job.has_place for job in jobs) >= settings.job_workers + settings.extra_job_workers
    return job if is_crowded else None
