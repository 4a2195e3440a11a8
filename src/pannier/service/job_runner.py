"""Runs stored jobs and records their endings. A job fails only for a fault of its own.

| what goes wrong | the job |
| --- | --- |
| no worker can start, or the cluster is absent | stays queued, and the whole queue backs off |
| the cluster or a resource fails as it runs | backs off alone, in case the others can run |
| the workers are together over the memory limit | waits for the jobs that ran beside it |
| the store cannot be written | waits without a place. A short result is kept, and a long one is computed again |
| its worker dies | starts again, and fails at the third death |
| its result would not fit even in an empty store | fails |
"""

import asyncio
import contextlib
import functools
import time
import traceback
from typing import Any

from pannier.service.database import is_disk_error
from pannier.service.logs import log
from pannier.service.messages import CHUNK_BYTES, JobProgress, Started, Task, TaskResult, TaskStatus
from pannier.service.pool import Outcome, WorkerPool
from pannier.service.scheduling import PendingJob, next_to_start, next_to_stop
from pannier.service.settings import MEGABYTE, Settings, memory_limit_message
from pannier.service.store import STORE_ERRORS, Store

MAX_WORKER_DEATHS = 3
_MAX_FAILED_WRITES = 3  # of one result, on a disk that reports free room. So many mean that a quota is too small
_NO_ROOM_CHECKS = 5  # in a row, before a result counts as too large for the disk
_TICK_SECONDS = 0.1  # between looks at whether a running job has become long
_RETRY_SECONDS = 1.0
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_JOB_PAUSE = 0.25, 4.0, 30.0  # in seconds; a pause doubles with each fault
_PROBE_SECONDS = 10.0  # more than Dask takes to give up on a scheduler


def store_fault(error: Exception) -> str:
    return f"the job store failed ({error}); delete finished jobs, or check the server's disk"


class JobRunner:
    """`pending` holds the unfinished jobs, oldest first. `fault` is why none can start, if that is so."""

    def __init__(self, store: Store, pool: WorkerPool, settings: Settings) -> None:
        self._store, self._pool, self._settings = store, pool, settings
        now = time.time()
        self.pending = {row.id: PendingJob(row.id, row.submitted or now, row.deaths) for row in store.unfinished()}
        self.fault: str | None = None
        self.changed = asyncio.Event()
        self._pause = self._paused_until = 0.0
        self._probe: asyncio.Task[Outcome] | None = None

    async def dispatch(self) -> None:
        """Starts jobs until it is cancelled. The running ones then stop, and are still queued in the store."""
        try:
            while True:
                self.changed.clear()
                jobs = self.pending.values()
                if (job := next_to_stop(jobs, self._settings)) and job.task is not None:
                    log("job deferred", job=job.id)
                    job.task.cancel()
                while time.monotonic() >= self._paused_until and (job := next_to_start(jobs, self._settings)):
                    job.task = asyncio.create_task(self._attempt(job))
                    job.task.add_done_callback(functools.partial(self._end_attempt, job))
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_SECONDS if jobs else None):
                        await self.changed.wait()
        finally:
            for job in self.pending.values():
                if job.task is not None:
                    job.task.cancel()

    async def why_not_ready(self) -> str | None:
        """Tries a worker and the cluster. Callers that ask at the same time share one trial."""
        if self._probe is None or self._probe.done():
            task = Task(b"", _PROBE_SECONDS, action="probe")
            self._probe = asyncio.create_task(self._pool.run(task, start_seconds=_PROBE_SECONDS))
        result = (await asyncio.shield(self._probe)).result
        if result.status in (TaskStatus.DONE, TaskStatus.NO_MEMORY):
            return None
        return result.text or f"{'scheduler:' if self._settings.scheduler else 'a worker process'} did not answer"

    def forget(self, job_id: str, status: str) -> PendingJob | None:
        """Drops a job whose ending has been stored."""
        log(f"job {status}", job=job_id)
        self.changed.set()
        return self.pending.pop(job_id, None)

    def _end_attempt(self, job: PendingJob, _: object) -> None:
        job.leave_place(job.waiting_for)
        job.task, job.progress = None, JobProgress()
        self.changed.set()

    async def _attempt(self, job: PendingJob) -> None:
        try:
            submission = await self._store.call(self._store.submission, job.id)
            task = Task(submission, self._settings.job_seconds, action="job")
            with contextlib.closing(await self._pool.run(task, functools.partial(self._report, job))) as outcome:
                job.is_on_trial = False
                await self._conclude(job, outcome)
        except STORE_ERRORS as error:
            self._back_off(job, store_fault(error))
        except Exception as error:
            self._back_off(job, f"the server failed with {type(error).__name__}", trace=traceback.format_exc())

    def _report(self, job: PendingJob, message: JobProgress | Started) -> None:
        if isinstance(message, Started):
            job.started, self.fault, self._pause = time.monotonic(), None, 0.0
            job.waiting_for = None
            log("job started", job=job.id, worker=message.worker)
        else:
            job.progress = message

    async def _conclude(self, job: PendingJob, outcome: Outcome) -> None:
        result, status = outcome.result, outcome.result.status
        fault = result.text if status in (TaskStatus.NO_WORKER, TaskStatus.NO_CLUSTER) else None
        if status is TaskStatus.TOO_LONG and self._settings.scheduler:
            fault = await self.why_not_ready()  # the time may have gone in waiting for the cluster
        if fault is not None and not job.is_running:
            return self._back_off(job, fault)
        if fault is not None:
            job.pause = min(max(_RETRY_SECONDS, 2 * job.pause), _LONGEST_JOB_PAUSE)
            self._wait(job, fault)
            return await asyncio.sleep(job.pause)
        if status is TaskStatus.DONE:
            details = job.progress._asdict() | {"progress": 1.0, "warnings": result.warnings}
            if result.size > CHUNK_BYTES:
                return await self._store_long_result(job, outcome, details)
            return await self._finish(job, "done", details, result.content)
        if status is TaskStatus.NO_MEMORY:
            others = [other.task for other in self.pending.values() if other.has_place and other is not job]
            self._wait(job, "other work holds the server's memory")
            await asyncio.sleep(_RETRY_SECONDS)
            for other in filter(None, others):
                await asyncio.wait([other])
            return None
        job.deaths += status is TaskStatus.DIED
        if status is TaskStatus.DIED and job.deaths < MAX_WORKER_DEATHS:
            with contextlib.suppress(*STORE_ERRORS):
                await self._store.call(self._store.record_deaths, job.id, job.deaths)
            return None
        return await self._fail(job, self._explain(result))

    async def _finish(self, job: PendingJob, status: str, details: dict[str, Any], result: bytes = b"") -> None:
        while True:
            try:
                if await self._store.call(self._store.finish, job.id, status, details, result, len(result)):
                    self.forget(job.id, status)
                self.pending.pop(job.id, None)  # even if a cancellation was stored first
                return
            except STORE_ERRORS as error:
                self._wait(job, store_fault(error))
                await asyncio.sleep(_RETRY_SECONDS)

    async def _fail(self, job: PendingJob, error: str) -> None:
        await self._finish(job, "failed", job.progress._asdict() | {"error": error})

    async def _store_long_result(self, job: PendingJob, outcome: Outcome, details: dict[str, Any]) -> None:
        store, size, number = self._store, outcome.result.size, 0
        try:
            await store.call(store.check_writable, size)
            async for chunk in outcome.chunks():
                if (number + 1) * CHUNK_BYTES < size:
                    await store.call(store.add_chunk, job.id, number, chunk)
                elif await store.call(store.finish, job.id, "done", details, chunk, size):
                    self.forget(job.id, "done")
                number += 1
            return
        except (EOFError, ConnectionError):
            self._wait(job, "its worker was lost while its result was being stored")
        except STORE_ERRORS as error:
            job.failed_writes += number > 0 and is_disk_error(error)
            self._wait(job, store_fault(error))
        outcome.close()
        await store.call(store.discard, job.id, "result")
        if job.failed_writes >= _MAX_FAILED_WRITES or not await self._wait_for_room(size):
            message = f"job: has a result of {size / MEGABYTE:.4g} MB, which the job store's disk has no room for"
            await self._fail(job, f"{message}; split it, or give the server's --data more room")

    async def _wait_for_room(self, size: int) -> bool:
        """Returns True when the store could take `size` bytes, and False if it never will."""
        refusals = 0
        while refusals < _NO_ROOM_CHECKS:
            await asyncio.sleep(_RETRY_SECONDS)
            with contextlib.suppress(*STORE_ERRORS):
                refusals = refusals + 1 if await self._store.call(self._store.can_never_hold, size) else 0
                await self._store.call(self._store.check_writable, size)
                return True
        return False

    def _wait(self, job: PendingJob, cause: str) -> None:
        if job.waiting_for is None:  # once, however often the store is tried
            log("job waiting", level="error", job=job.id, cause=cause)
        job.leave_place(cause)
        self.changed.set()

    def _back_off(self, job: PendingJob, cause: str, **fields: Any) -> None:
        self._pause = min(max(_FIRST_PAUSE, 2 * self._pause), _LONGEST_PAUSE)
        self.fault, self._paused_until = cause, time.monotonic() + self._pause
        log("job waiting", level="error", job=job.id, cause=cause, seconds=self._pause, **fields)

    def _explain(self, result: TaskResult) -> str:
        return {
            TaskStatus.TOO_LONG: f"job: ran past the time limit of {self._settings.job_seconds:g} seconds; "
            "loosen rtol, lower paths, or raise the server's --job-seconds",
            TaskStatus.TOO_LARGE: result.text or memory_limit_message(self._settings),
            TaskStatus.DIED: f"job: its worker died {MAX_WORKER_DEATHS} times; "
            + (result.text or "split it, and check the server's memory and log"),
        }.get(result.status, result.text)
