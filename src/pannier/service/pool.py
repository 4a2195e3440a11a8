"""A pool of worker processes, driven from the event loop. Cancelling a task kills its worker."""

import asyncio
import contextlib
import math
import socket
import time
from collections.abc import AsyncIterator, Callable

import psutil

from pannier.service.launcher import Launcher
from pannier.service.messages import CHUNK_BYTES, JobProgress, Started, Task, TaskResult, TaskStatus
from pannier.service.metrics import Metrics
from pannier.service.processes import Monitor, Worker
from pannier.service.settings import Settings

Report = Callable[[JobProgress | Started], object]

_JOB_NICENESS = 5  # a request gets three times a job's share of a core
_START_SECONDS = 120.0  # for a worker to be ready, and again for it to send `Started`
_STALL_SECONDS = 60.0  # for the reader of a long result to take each chunk


class Outcome:
    """A task's `result`, and its content. The worker keeps all but the first chunk until that is read, or closed."""

    def __init__(self, result: TaskResult, rest: tuple[Worker, Callable[[Worker], None]] | None = None) -> None:
        self.result, self._rest = result, rest

    async def chunks(self) -> AsyncIterator[bytes]:
        """Yields the content. Raises `EOFError` or `OSError` if the worker is lost meanwhile."""
        yield self.result.content
        if self._rest is not None:
            worker, release = self._rest
            for start in range(CHUNK_BYTES, self.result.size, CHUNK_BYTES):
                worker.seconds_left = _STALL_SECONDS
                chunk = await worker.reader.readexactly(min(CHUNK_BYTES, self.result.size - start))
                if start + CHUNK_BYTES >= self.result.size:
                    self._rest = None
                    release(worker)
                yield chunk

    def close(self) -> None:
        if self._rest is not None:
            self._rest[0].kill()


class WorkerPool:
    """Keeps idle workers for a `kind` of work, "request" or "job", and starts another whenever none is idle.

    Callers bound how many run. Jobs beyond `--job-workers` share the same cores, so their clocks slow in proportion.
    """

    def __init__(self, kind: str, launcher: Launcher, monitor: Monitor, settings: Settings, metrics: Metrics) -> None:
        self._kind, self._launcher, self._monitor, self._metrics = kind, launcher, monitor, metrics
        self._size, niceness = (settings.job_workers, _JOB_NICENESS) if kind == "job" else (settings.workers, 0)
        self._worker_settings = settings.scheduler, niceness, settings.max_result_mb
        self._idle: list[Worker] = []
        self._running = 0

    async def fill(self) -> None:
        """Starts the idle workers ahead of the first request. One that fails is tried again when it is needed."""
        for worker in await asyncio.gather(*(self._start() for _ in range(self._size)), return_exceptions=True):
            if isinstance(worker, Worker):
                self._release(worker)

    async def run(self, task: Task, report: Report = lambda _: None, start_seconds: float = math.inf) -> Outcome:
        """Runs a task to its end. It waits at most `start_seconds` for a worker to start."""
        began, result = time.monotonic(), TaskResult(TaskStatus.STOPPED)
        self._running += 1
        try:
            outcome = await self._run(task, report, start_seconds)
            result = outcome.result
            return outcome
        finally:
            self._running -= 1
            if task.action != "probe":
                self._metrics.observe_work(self._kind, result, time.monotonic() - began)

    async def _run(self, task: Task, report: Report, start_seconds: float) -> Outcome:
        try:
            worker = self._take_idle() or await asyncio.wait_for(self._start(), min(start_seconds, 2 * _START_SECONDS))
        except (EOFError, OSError, psutil.Error) as error:
            reasons = {TimeoutError: "it took too long", asyncio.IncompleteReadError: "it ended before it was ready"}
            cause = reasons.get(type(error), str(error))
            return Outcome(TaskResult(TaskStatus.NO_WORKER, f"the server cannot start a worker process ({cause})"))
        try:
            result = await self._run_on(worker, task, report)
        except BaseException:
            worker.kill()
            raise
        if result.size > CHUNK_BYTES:
            worker.seconds_left = _STALL_SECONDS
            return Outcome(result, (worker, self._release))
        if result.status in (TaskStatus.DONE, TaskStatus.BAD_JOB):
            self._release(worker)
        else:
            worker.kill()
        return Outcome(result)

    async def _run_on(self, worker: Worker, task: Task, report: Report) -> TaskResult:
        has_started = not task.is_submission
        worker.busy_since, worker.seconds_left = time.monotonic(), task.seconds if has_started else _START_SECONDS
        try:
            worker.send(task)
            while not isinstance(message := await worker.receive(), TaskResult):
                if isinstance(message, Started):
                    has_started, worker.seconds_left = True, task.seconds
                report(message)
            return message
        except (EOFError, OSError):
            if not has_started and worker.ending in (None, TaskStatus.TOO_LONG):
                return TaskResult(TaskStatus.NO_WORKER, "a worker process was lost before it began its work")
            if worker.ending is None:
                return TaskResult(TaskStatus.DIED, trace="the worker process crashed, or something else killed it")
            return TaskResult(worker.ending)

    async def _start(self) -> Worker:
        ours, theirs = socket.socketpair()
        with theirs, contextlib.ExitStack() as on_failure:
            on_failure.enter_context(ours)
            worker = Worker(*await asyncio.open_connection(sock=ours, limit=CHUNK_BYTES), self._pace)
            on_failure.pop_all()
            on_failure.callback(worker.kill)
            fork_server = self._launcher.launch(theirs)
            theirs.close()
            worker.send(self._worker_settings)
            try:
                await asyncio.wait_for(worker.wait_until_ready(), _START_SECONDS)
            except (EOFError, ConnectionError, TimeoutError):
                self._launcher.discard(fork_server)  # it may be stuck, or have inherited a low resource limit
                raise
            on_failure.pop_all()
        self._monitor.workers.append(worker)
        return worker

    def _take_idle(self) -> Worker | None:
        while self._idle:
            if (worker := self._idle.pop()).is_alive:
                return worker
            worker.kill()
        return None

    def _release(self, worker: Worker) -> None:
        """Keeps a worker for the next task, unless it has grown enough to take half of that task's memory."""
        worker.busy_since = None
        if worker.resident >= self._monitor.max_bytes / 2:
            worker.measure()
        if len(self._idle) < self._size and worker.resident < self._monitor.max_bytes / 2:
            self._idle.append(worker)
        else:
            worker.kill()

    def _pace(self) -> float:
        """The share of each second that counts against a task's time limit."""
        return self._size / max(self._size, self._running) if self._kind == "job" else 1.0
