"""Stores jobs and their results.

A submission or a result is written a chunk at a time, and counts only once the job's row says so, which happens in
the transaction of its last chunk. That a job is running is not stored: after a crash it is queued like any other.
"""

import asyncio
import contextlib
import json
import secrets
import sqlite3
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pannier.core.errors import InputError
from pannier.service.database import Database, Statement, connect, is_disk_error
from pannier.service.messages import CHUNK_BYTES, to_json
from pannier.service.store_schema import SCHEMA_VERSION, prepare

Answer = TypeVar("Answer")

STATUSES = ("queued", "running", "done", "failed", "cancelled")
STORE_ERRORS = (sqlite3.Error, OSError)
ORDINARY_BYTES = 2**16  # a store with less room than this counts as full
_UNFINISHED = "status IN ('queued', 'running')"  # version 1 stored both
_COLUMNS = "number, id, command, status, deaths, submitted, finished, details, size, digest"
_KEPT = "coalesce(finished > ?, 1)"  # not expired: unfinished, or finished after the cutoff
_EXPIRED_AT_ONCE, _DISCARDED_AT_ONCE = 8, 64  # jobs and chunks: few enough for the transaction to fit in the reserve


class JobRecord(NamedTuple):
    """A job's row. `size` is that of its result, and is None in a row from version 1, as is `submitted`."""

    number: int
    id: str
    command: str
    status: str
    deaths: int
    submitted: float | None
    finished: float | None
    details: dict[str, Any]
    size: int | None
    digest: str | None


class Store:
    """The job database. A finished job expires after `keep_seconds`. A server reaches it only through `call`."""

    def __init__(self, folder: Path, keep_seconds: float) -> None:
        self._keep_seconds = keep_seconds
        self.errors = 0
        with contextlib.ExitStack() as exits:
            try:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                # The OS releases this lock even after a crash. It is a separate file, so backups can read the jobs.
                lock = exits.enter_context(contextlib.closing(connect(folder / "lock", wait=0.5)))
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
                self.database = exits.enter_context(contextlib.closing(Database(folder / "jobs.sqlite")))
                prepare(self.database, folder)
                self._orphans = set(self._find_orphans())
            except STORE_ERRORS as error:
                is_taken = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
                reason = "is in use by another server" if is_taken else f"cannot hold the jobs ({error})"
                remedy = "free a megabyte on its disk" if is_disk_error(error) else "give another folder"
                raise InputError(f"--data: {str(folder)!r} {reason}; {remedy}") from None
            self.database.refill_reserve()
            self._thread = exits.enter_context(ThreadPoolExecutor(1, "store"))
            self.close = exits.pop_all().close

    async def call(self, method: Callable[..., Answer], *arguments: Any) -> Answer:
        """Runs a method on the store's one thread. Calls take effect in the order in which they are made."""
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, method, *arguments)
        except STORE_ERRORS:
            self.errors += 1
            raise

    def add(self, command: str, submission: bytes, key: str | None = None, digest: str | None = None) -> JobRecord:
        """Stores a job, unless there is one with this idempotency key. Returns whichever it is."""
        if key is not None:
            if found := self.find_by_key(key):
                return found
            for (expired,) in self.database.read("SELECT id FROM jobs WHERE idempotency_key = ?", key):
                self.delete(expired)
        job_id = secrets.token_hex(16)
        *first, last = (memoryview(submission)[at : at + CHUNK_BYTES] for at in range(0, len(submission), CHUNK_BYTES))
        row = "INSERT INTO jobs (id, command, status, submitted, idempotency_key, digest) VALUES (?, ?, ?, ?, ?, ?)"
        self.database.check_room(len(submission))
        try:
            for number, chunk in enumerate(first):
                self.database.write(_insert(job_id, "submission", number, chunk), adds=len(chunk))
            values = job_id, command, "queued", time.time(), key, digest
            self.database.write((row, values), _insert(job_id, "submission", len(first), last), adds=len(last))
        except STORE_ERRORS:
            self.discard(job_id, "submission")
            raise
        return self._records("id = ?", job_id)[0]

    def submission(self, job_id: str) -> bytes:
        statement = "SELECT data FROM chunks WHERE job = ? AND part = 'submission' ORDER BY number"
        rows = self.database.read(statement, job_id)
        rows = rows or self.database.read("SELECT submission FROM jobs WHERE id = ?", job_id)
        return b"".join(data or b"" for (data,) in rows)

    def add_chunk(self, job_id: str, number: int, chunk: bytes) -> None:
        """Stores a chunk of a result. The last one goes to `finish`."""
        self._orphans.discard((job_id, "result"))
        self.database.write(_insert(job_id, "result", number, chunk), adds=len(chunk))

    def finish(self, job_id: str, status: str, details: dict[str, Any], last: bytes = b"", size: int = 0) -> bool:
        """Records a job's final status. Returns False if it already had one, as when a cancellation came first.

        A job that is done has a result of `size` bytes, which ends with the chunk `last`.
        """
        if not self.database.read(f"SELECT 1 FROM jobs WHERE id = ? AND {_UNFINISHED}", job_id):
            return False
        update = "UPDATE jobs SET status = ?, finished = ?, details = ?, size = ?, submission = NULL WHERE id = ?"
        statements = [(update, (status, time.time(), to_json(details), size, job_id)), _delete_first_chunk(job_id)]
        if last:
            self._orphans.discard((job_id, "result"))
            statements.append(_insert(job_id, "result", (size - 1) // CHUNK_BYTES, last))
        self.database.write(*statements, adds=len(last))
        self.discard(job_id, "submission")
        if not last:
            self.discard(job_id, "result")
        return True

    def record_deaths(self, job_id: str, deaths: int) -> None:
        self.database.write(("UPDATE jobs SET deaths = ? WHERE id = ?", (deaths, job_id)))

    def find(self, job_id: str) -> JobRecord | None:
        return next(iter(self._records(f"id = ? AND {_KEPT}", job_id, self._cutoff())), None)

    def find_by_key(self, key: str) -> JobRecord | None:
        return next(iter(self._records(f"idempotency_key = ? AND {_KEPT}", key, self._cutoff())), None)

    def unfinished(self) -> list[JobRecord]:
        return self._records(f"{_UNFINISHED} ORDER BY number")

    def newest(self, count: int, before: int, status: str | None, running: Sequence[str]) -> list[JobRecord]:
        """Returns up to `count` jobs numbered below `before`, with `status` if one is given, newest first."""
        wanted, values = ("1", ()) if status is None else ("status = ?", tuple[str, ...]([status]))
        if status in ("queued", "running"):
            marks = ", ".join("?" * len(running))
            wanted, values = f"{_UNFINISHED} AND id {'NOT' * (status == 'queued')} IN ({marks})", tuple(running)
        condition = f"{wanted} AND number < ? AND {_KEPT} ORDER BY number DESC LIMIT ?"
        return self._records(condition, *values, before, self._cutoff(), count)

    def read_result(self, record: JobRecord, number: int) -> tuple[bytes, int] | None:
        """Returns a chunk of a result, and the size of the whole. Returns None if the job has since been deleted."""
        if record.size is not None:
            statement = "SELECT data FROM chunks WHERE job = ? AND part = 'result' AND number = ?"
            return next(((data, record.size) for (data,) in self.database.read(statement, record.id, number)), None)
        if not self.database.read("SELECT 1 FROM jobs WHERE id = ?", record.id):
            return None
        with self.database.connection.blobopen("jobs", "result", record.number, readonly=True) as blob:
            blob.seek(number * CHUNK_BYTES)
            return blob.read(CHUNK_BYTES), len(blob)

    def delete(self, *job_ids: str) -> None:
        rows: list[Statement] = [("DELETE FROM jobs WHERE id = ?", (job_id,)) for job_id in job_ids]
        self.database.write(*rows, *(_delete_first_chunk(job_id, "result") for job_id in job_ids))
        for job_id in job_ids:
            self.discard(job_id, "result")

    def discard(self, job_id: str, part: str) -> None:
        """Deletes chunks that no job needs. If that write fails, `tidy` tries again."""
        self._orphans.add((job_id, part))
        some = f"SELECT rowid FROM chunks WHERE job = ? AND part = ? LIMIT {_DISCARDED_AT_ONCE}"
        with contextlib.suppress(*STORE_ERRORS):
            while self.database.read(some, job_id, part):
                self.database.write((f"DELETE FROM chunks WHERE rowid IN ({some})", (job_id, part)))
            self._orphans.discard((job_id, part))

    def tidy(self) -> bool:
        """Does a little of expiring jobs and returning their room to the disk. Returns whether there may be more."""
        try:
            for orphan in list(self._orphans):
                self.discard(*orphan)
            statement = f"SELECT id FROM jobs WHERE finished <= ? LIMIT {_EXPIRED_AT_ONCE}"
            if expired := self.database.read(statement, self._cutoff()):
                self.delete(*(job_id for (job_id,) in expired))
            return bool(expired) or self.database.shrink()
        finally:
            self.database.refill_reserve()

    def check_writable(self, size: int = ORDINARY_BYTES) -> None:
        """Raises unless there is room for `size` bytes. After a write that failed, it tries another."""
        self.database.check_room(size)
        if self.database.has_failed:
            self.database.write((f"PRAGMA user_version = {SCHEMA_VERSION}", ()), adds=1)

    def can_never_hold(self, size: int) -> bool:
        """Whether the disk has room for ordinary results, and would have none for this one with all others deleted."""
        room = self.database.room()
        if room < ORDINARY_BYTES or size <= max(room, CHUNK_BYTES):
            return False
        return bool(size > room + self.database.read("SELECT total(size) FROM jobs")[0][0])

    def counts(self) -> dict[str, int]:
        return dict(self.database.read("SELECT status, count(*) FROM jobs GROUP BY status"))

    def _records(self, condition: str, *values: Any) -> list[JobRecord]:
        rows = map(JobRecord._make, self.database.read(f"SELECT {_COLUMNS} FROM jobs WHERE {condition}", *values))
        return [row._replace(details=json.loads(str(row.details))) for row in rows]

    def _find_orphans(self) -> list[tuple[str, str]]:
        """Returns the job and part of the chunks that a crash left behind."""
        owner = f"CASE part WHEN 'result' THEN status = 'done' ELSE {_UNFINISHED} END"
        return self.database.read(
            f"SELECT DISTINCT job, part FROM chunks WHERE NOT EXISTS (SELECT 1 FROM jobs WHERE id = job AND {owner})"
        )

    def _cutoff(self) -> float:
        return time.time() - self._keep_seconds


def _insert(job_id: str, part: str, number: int, chunk: bytes | memoryview) -> Statement:
    return "INSERT OR REPLACE INTO chunks VALUES (?, ?, ?, ?)", (job_id, part, number, chunk)


def _delete_first_chunk(job_id: str, part: str = "submission") -> Statement:
    """Most jobs have only this chunk, so deleting it along with the change to their row saves a transaction."""
    return "DELETE FROM chunks WHERE job = ? AND part = ? AND number = 0", (job_id, part)
