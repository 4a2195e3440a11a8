"""Runs stored jobs in the order in which they came."""

import dataclasses
import sqlite3
import threading
import time
from typing import Any

from pannier.service.logs import log
from pannier.service.messages import Ending, Order, Outcome, RefusalError, Snapshot, busy, to_json
from pannier.service.metrics import Metrics
from pannier.service.pool import Pool
from pannier.service.settings import Settings
from pannier.service.store import Record, Store

MOST_DEATHS = 3
_CHORE_SECONDS = 5.0


@dataclasses.dataclass
class _Running:
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    snapshot: Snapshot = dataclasses.field(default_factory=Snapshot)

    def report(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot


class JobQueue:
    def __init__(self, store: Store, pool: Pool, settings: Settings, metrics: Metrics) -> None:
        self._store, self._pool, self._settings, self._metrics = store, pool, settings, metrics
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._running: dict[str, _Running] = {}
        self._runners = [threading.Thread(target=self._run_jobs) for _ in range(settings.job_workers)]

    def start(self) -> None:
        for runner in self._runners:
            runner.start()

    def close(self) -> None:
        """Running jobs go back to the queue, for the next start."""
        with self._changed:
            self._closing.set()
            for running in self._running.values():
                running.stop.set()
            self._changed.notify_all()
        for runner in self._runners:
            runner.join()

    def require_room(self) -> None:
        if self._store.count("queued", "running") >= self._settings.max_queue:
            raise busy(f"the queue is full, with {self._settings.max_queue} unfinished jobs; try again later", 5)

    def submit(self, command: str, submission: bytes) -> str:
        with self._changed:
            self.require_room()
            job_id = self._store.add(command, submission)
            log("job queued", job=job_id, command=command)
            self._changed.notify()
        return job_id

    def status(self, job_id: str) -> str:
        """As JSON. A result, which may be large, is passed on without being parsed."""
        snapshot = self._snapshot(job_id)  # first, so that progress never falls back as a job ends
        record = self._find(job_id)
        head = {"id": job_id, "command": record.command, "status": record.status, **snapshot._asdict()}
        head |= {"error": None, "warnings": []} | record.details
        return f'{to_json(head)[:-1]},"result":{record.result or "null"}}}'

    def cancel_or_delete(self, job_id: str) -> dict[str, Any]:
        with self._changed:
            is_cancelled = self._finish(job_id, "cancelled", self._snapshot(job_id)._asdict())
            if running := self._running.get(job_id):
                running.stop.set()
            status = "cancelled" if is_cancelled else self._find(job_id).status
            if not is_cancelled:
                self._store.delete(job_id)
        return {"id": job_id, "status": status, "deleted": not is_cancelled}

    def _snapshot(self, job_id: str) -> Snapshot:
        running = self._running.get(job_id)
        return Snapshot() if running is None else running.snapshot

    def _find(self, job_id: str) -> Record:
        record = self._store.find(job_id)
        if record is None:
            raise RefusalError(404, "id: there is no such job; it may have been deleted, or have expired")
        return record

    def _run_jobs(self) -> None:
        while not self._closing.is_set():
            try:
                self._run_next()
            except sqlite3.Error as error:
                log("store failed", level="error", error=str(error))
                self._closing.wait(_CHORE_SECONDS)

    def _run_next(self) -> None:
        with self._changed:
            if self._closing.is_set():
                return
            self._store.expire()
            claimed = self._store.claim()
            if claimed is None:
                self._changed.wait(_CHORE_SECONDS)
                return
            job_id, submission = claimed
            running = self._running[job_id] = _Running()
        log("job started", job=job_id)
        started = time.monotonic()
        outcome = self._pool.perform(Order(submission, self._settings.job_seconds), running.stop, running.report)
        self._metrics.observe_work("job", outcome, time.monotonic() - started)
        while not self._record(job_id, outcome, running.snapshot) and not self._closing.wait(_CHORE_SECONDS):
            pass  # a full disk may be cleared, and until then no other job could be recorded either

    def _record(self, job_id: str, outcome: Outcome, snapshot: Snapshot) -> bool:
        details = snapshot._asdict() | {"warnings": outcome.warnings}
        with self._changed:
            try:
                if outcome.ending is Ending.DONE:
                    self._finish(job_id, "done", details | {"progress": 1.0}, outcome.text)
                elif outcome.ending is Ending.STOPPED or (
                    outcome.ending is Ending.DIED and self._store.count_death(job_id) < MOST_DEATHS
                ):
                    self._store.requeue(job_id)
                else:
                    self._finish(job_id, "failed", details | {"error": self._explain(outcome)})
            except sqlite3.Error as error:
                log("store failed", level="error", job=job_id, error=str(error))
                return False
            del self._running[job_id]
        return True

    def _finish(self, job_id: str, status: str, details: dict[str, Any], result: str | None = None) -> bool:
        is_first = self._store.finish(job_id, status, details, result)
        if is_first:
            log(f"job {status}", job=job_id)
        return is_first

    def _explain(self, outcome: Outcome) -> str:
        return {
            Ending.TOO_LONG: f"job: ran past the time limit of {self._settings.job_seconds:g} seconds; "
            "loosen rtol, lower paths, or raise the server's --job-seconds",
            Ending.TOO_LARGE: too_large(self._settings),
            Ending.DIED: f"job: its worker died {MOST_DEATHS} times; split it, and check the server's memory and log",
        }.get(outcome.ending, outcome.text)


def too_large(settings: Settings) -> str:
    return (
        f"job: needs more memory than the limit of {settings.max_memory_mb:g} MB; "
        "split it, or raise the server's --max-memory-mb"
    )
