"""The queue of asynchronous jobs as its callers see it: to submit, follow, list, cancel and delete them."""

import asyncio
import datetime
import time
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from pannier.service.job_runner import JobRunner, store_fault
from pannier.service.logs import log
from pannier.service.messages import CHUNK_BYTES, HttpError, JobProgress, to_json, too_many_requests
from pannier.service.scheduling import PendingJob
from pannier.service.settings import Settings
from pannier.service.store import STATUSES, STORE_ERRORS, JobRecord, Store

_TIDY_SECONDS = 1.0


class Idempotency(NamedTuple):
    """A submission's Idempotency-Key, and the digest of its body."""

    key: str
    digest: str


class JobQueue:
    def __init__(self, store: Store, runner: JobRunner, settings: Settings) -> None:
        self._store, self._runner, self._settings = store, runner, settings
        self._arriving = 0

    def check_capacity(self) -> None:
        if len(self._runner.pending) + self._arriving >= self._settings.max_queue:
            raise too_many_requests(
                f"the queue is full, with {self._settings.max_queue} unfinished jobs; try again later", 5
            )

    async def why_not_ready(self) -> str | None:
        try:
            self.check_capacity()
            await self._store.call(self._store.check_writable)
        except HttpError as error:
            return str(error)
        except STORE_ERRORS as error:
            return store_fault(error)
        return await self._runner.why_not_ready()

    async def submitted_before(self, idempotency: Idempotency) -> str | None:
        record = await self._store.call(self._store.find_by_key, idempotency.key)
        return None if record is None else _id_if_same(record, idempotency)

    async def submit(self, command: str, submission: bytes, idempotency: Idempotency | None) -> str:
        if idempotency is not None and (job_id := await self.submitted_before(idempotency)):
            return job_id
        self.check_capacity()
        self._arriving += 1
        try:
            record = await self._store.call(self._store.add, command, submission, *(idempotency or ()))
        finally:
            self._arriving -= 1
        if record.finished is None and record.id not in self._runner.pending:
            self._runner.pending[record.id] = PendingJob(record.id, time.time())
            self._runner.changed.set()
            log("job queued", job=record.id, command=command)
        return _id_if_same(record, idempotency)

    async def status(self, job_id: str) -> tuple[int, AsyncIterator[bytes]]:
        """Returns the length and the pieces of the job's status as JSON. Its result is spliced in, unparsed."""
        record = await self._find(job_id)
        head = f'{to_json(self._describe(record))[:-1]},"result":'.encode()
        first, size = await self._read_result(record, 0) if record.status == "done" else (b"null", 4)

        async def pieces() -> AsyncIterator[bytes]:
            piece = head + first
            for start in range(CHUNK_BYTES, size, CHUNK_BYTES):
                yield piece
                piece, _ = await self._read_result(record, start // CHUNK_BYTES)
            yield piece + b"}"

        return len(head) + size + 1, pieces()

    async def page(self, limit: int, before: int, status: str | None) -> dict[str, Any]:
        running = [job.id for job in self._runner.pending.values() if job.is_running]
        records = await self._store.call(self._store.newest, limit + 1, before, status, running)
        jobs = [self._describe(record) for record in records[:limit]]
        for job in jobs:
            del job["estimates"]
        return {"jobs": jobs, "next": records[limit - 1].number if len(records) > limit else None}

    async def cancel(self, job_id: str, *, or_delete: bool = False) -> dict[str, Any]:
        """Cancels an unfinished job. A finished one is left as it is, unless `or_delete`."""
        job = self._runner.pending.get(job_id)
        if job is not None and await self._store.call(self._store.finish, job_id, "cancelled", job.progress._asdict()):
            self._runner.forget(job_id, "cancelled")
            if job.task is not None:
                job.task.cancel()
            await self._store.call(self._store.discard, job_id, "result")  # a chunk may have been on its way
            return {"id": job_id, "status": "cancelled", "deleted": False}
        status = (await self._find(job_id)).status
        if or_delete:
            await self._store.call(self._store.delete, job_id)
        return {"id": job_id, "status": status, "deleted": or_delete}

    async def counts(self) -> dict[str, int]:
        counts = dict.fromkeys(STATUSES, 0) | await self._store.call(self._store.counts)
        running = sum(job.is_running for job in self._runner.pending.values())
        return counts | {"queued": len(self._runner.pending) - running, "running": running}

    def oldest_wait(self) -> float:
        """The seconds since the oldest queued job was submitted, or 0."""
        return next((time.time() - job.submitted for job in self._runner.pending.values() if not job.is_running), 0.0)

    async def keep_tidy(self) -> None:
        """Expires finished jobs, whatever else is running, until it is cancelled."""
        was_failing = False
        while True:
            try:
                while await self._store.call(self._store.tidy):
                    pass
                was_failing = False
            except STORE_ERRORS as error:
                if not was_failing:
                    log("store failed", level="error", error=str(error))
                was_failing = True
            await asyncio.sleep(_TIDY_SECONDS)

    def _describe(self, record: JobRecord) -> dict[str, Any]:
        status: dict[str, Any] = {"id": record.id, "command": record.command, "status": record.status}
        status |= {"submitted": _timestamp(record.submitted), "finished": _timestamp(record.finished)}
        status |= JobProgress()._asdict() | {"error": None, "warnings": []} | record.details
        if record.finished is None:
            job = self._runner.pending.get(record.id) or PendingJob(record.id, 0.0)
            status |= job.progress._asdict() | {"status": "running" if job.is_running else "queued"}
            if not job.is_running and (cause := self._runner.fault or job.waiting_for):
                status["warnings"] = [f"job: is waiting, and will be tried again: {cause}"]
        return status

    async def _find(self, job_id: str) -> JobRecord:
        record = await self._store.call(self._store.find, job_id)
        if record is None:
            raise _no_such_job()
        return record

    async def _read_result(self, record: JobRecord, number: int) -> tuple[bytes, int]:
        found = await self._store.call(self._store.read_result, record, number)
        if found is None:
            raise _no_such_job()
        return found


def _id_if_same(record: JobRecord, idempotency: Idempotency | None) -> str:
    if idempotency is not None and record.digest != idempotency.digest:
        raise HttpError(422, f"Idempotency-Key: was used for job {record.id}, with another body; give each job its own")
    return record.id


def _no_such_job() -> HttpError:
    return HttpError(404, "id: there is no such job; it may have been deleted, or have expired")


def _timestamp(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat(timespec="milliseconds")
