"""Worker processes, watched from outside. Work that must stop is killed, whatever it is in the middle of."""

import contextlib
import functools
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

from pannier.service.messages import Ending, Order, Outcome, Snapshot
from pannier.service.settings import MEGABYTE, Settings

Report = Callable[[Snapshot], object]

_WATCH_SECONDS = 0.05
_FAMILY_SECONDS = 1.0  # between searches for a worker's own children, which read the whole process table
_START_SECONDS = 120.0


def process_context(settings: Settings) -> Any:
    """Begins the workers' imports, which then overlap with the server's own."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["pannier.service.preload"] + ["distributed"] * bool(settings.scheduler))
    forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


class Pool:
    """Keeps up to `size` idle workers, and starts another whenever none is idle. Callers bound how many run."""

    def __init__(self, context: Any, settings: Settings, size: int, niceness: int = 0) -> None:
        self._new = functools.partial(_Worker, context, settings.scheduler, niceness)
        self._size, self._most_bytes = size, settings.max_memory_mb * MEGABYTE
        self._lock, self._idle = threading.Lock(), list[_Worker]()

    def fill(self) -> None:
        for worker in [self._new() for _ in range(self._size)]:
            self._put_back(worker)

    def perform(self, order: Order, stop: threading.Event, report: Report = lambda _: None) -> Outcome:
        """Blocks until the order ends, or `stop` is set."""
        worker = None
        try:
            worker = self._take()
            outcome = worker.perform(order, self._most_bytes, stop, report)
            if outcome.ending in (Ending.DONE, Ending.BAD_JOB) and worker.resident_bytes() < self._most_bytes / 2:
                self._put_back(worker)
                worker = None
            return outcome
        except (EOFError, OSError, psutil.Error):
            return Outcome(Ending.DIED)
        finally:
            if worker is not None:
                worker.kill()

    def close(self) -> None:
        with self._lock:
            self._size = 0
            while self._idle:
                self._idle.pop().kill()

    def _take(self) -> "_Worker":
        with self._lock:
            while self._idle:
                worker = self._idle.pop()
                if worker.is_alive():
                    return worker
                worker.kill()
        return self._new()

    def _put_back(self, worker: "_Worker") -> None:
        with self._lock:
            if len(self._idle) < self._size:
                self._idle.append(worker)
                return
        worker.kill()


class _Worker:
    def __init__(self, context: Any, scheduler: str | None, niceness: int) -> None:
        self._connection, theirs = context.Pipe()
        with theirs:
            self._child = context.Process(target=_serve_orders, args=(theirs, scheduler, niceness))
            self._child.start()
        self._process, self._is_ready = psutil.Process(self._child.pid), False

    def perform(self, order: Order, most_bytes: float, stop: threading.Event, report: Report) -> Outcome:
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_ready:
            if stop.is_set() or time.monotonic() > deadline:
                return Outcome(Ending.STOPPED if stop.is_set() else Ending.DIED)
            self._is_ready = self._connection.poll(_WATCH_SECONDS) and self._connection.recv() is None
        self._connection.send(order)
        started = searched = time.monotonic()
        family: list[Any] = []
        while not stop.is_set():
            if self._connection.poll(_WATCH_SECONDS):
                message = self._connection.recv()
                if isinstance(message, Outcome):
                    return message
                report(message)
            now = time.monotonic()
            if now - started > order.seconds:
                return Outcome(Ending.TOO_LONG)
            if now - searched > _FAMILY_SECONDS:
                family, searched = self._process.children(recursive=True), now
            if self.resident_bytes() + sum(map(_resident_bytes, family)) > most_bytes:
                return Outcome(Ending.TOO_LARGE)
        return Outcome(Ending.STOPPED)

    def resident_bytes(self) -> int:
        return _resident_bytes(self._process)

    def is_alive(self) -> bool:
        """An idle worker says nothing once it is ready, so anything to read is the end of its pipe."""
        try:
            while self._connection.poll():
                self._is_ready = self._connection.recv() is None
        except (EOFError, OSError):
            return False
        return True

    def kill(self) -> None:
        with contextlib.suppress(psutil.Error, OSError):
            if os.name == "posix":
                os.killpg(self._process.pid, signal.SIGTERM)  # which spares the process that frees their semaphores
            else:
                for child in self._process.children(recursive=True):
                    child.kill()
        with contextlib.suppress(psutil.Error):
            self._process.kill()
        self._connection.close()
        self._child.join(5)


def _resident_bytes(process: Any) -> int:
    try:
        return int(process.memory_info().rss)
    except psutil.Error:
        return 0


def _serve_orders(*arguments: Any) -> None:
    from pannier.service.worker import serve_orders  # here, so that the server need not load the library

    serve_orders(*arguments)
