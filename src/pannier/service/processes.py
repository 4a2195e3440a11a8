"""The server's handle on a worker process, and the monitor that holds all of them to their time and memory.

The memory limit is one budget. Forked workers share the pages of the library, so the total is the resident memory of
the largest, plus what each other one has allocated since it started. A task that is over the budget alone has failed.
When several are over it together, idle workers go first, and then the largest task but the oldest, which therefore
always finishes.
"""

import asyncio
import contextlib
import math
import os
import pickle
import signal
import time
from collections.abc import Callable
from typing import Any

import psutil

from pannier.service.messages import HEADER, Started, TaskStatus, framed

_TICK_SECONDS = 0.05
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


class Worker:
    """`busy_since` is None while it is idle. `seconds_left` runs down at `pace()` seconds a second."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, pace: Callable[[], float]) -> None:
        self.reader, self._writer, self.pace = reader, writer, pace
        self.busy_since: float | None = None
        self.seconds_left = math.inf
        self.ending: TaskStatus | None = None  # why the server killed it
        self.resident = self.allocated = self._allocated_at_start = 0
        self._pid: int | None = None
        self._process: Any = None

    @property
    def is_alive(self) -> bool:
        return self.ending is None and self._is_connected

    @property
    def _is_connected(self) -> bool:
        return not (self.reader.at_eof() or self._writer.is_closing())

    async def wait_until_ready(self) -> None:
        started: Started = await self.receive()
        self._pid = started.worker
        self._process = psutil.Process(self._pid)
        self.measure()
        self._allocated_at_start, self.allocated = self.allocated, 0

    def send(self, message: object) -> None:
        self._writer.write(framed(message))

    async def receive(self) -> Any:
        (size,) = HEADER.unpack(await self.reader.readexactly(HEADER.size))
        return pickle.loads(await self.reader.readexactly(size))

    def measure(self) -> None:
        with contextlib.suppress(psutil.Error, OSError):
            memory = self._process.memory_info()
            self.resident = memory.rss
            self.allocated = max(0, memory.rss - getattr(memory, "shared", 0) - self._allocated_at_start)

    def kill(self, ending: TaskStatus = TaskStatus.STOPPED) -> None:
        if self._pid is not None and self.is_alive:  # or its id may be another process's by now
            with contextlib.suppress(OSError):
                os.kill(self._pid, _KILL)
        self.ending = self.ending or ending
        if not self._writer.is_closing():
            self._writer.transport.abort()


class Monitor:
    """Watches the workers of every pool, and kills those that pass a limit."""

    def __init__(self, max_bytes: float) -> None:
        self.max_bytes, self.workers = max_bytes, list[Worker]()

    def total_bytes(self) -> int:
        alive = [worker for worker in self.workers if worker.is_alive]
        shared = max((worker.resident - worker.allocated for worker in alive), default=0)
        return shared + sum(worker.allocated for worker in alive)

    async def watch(self) -> None:
        before = time.monotonic()
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            now = time.monotonic()
            self.workers = [worker for worker in self.workers if worker.is_alive]
            if busy := [worker for worker in self.workers if worker.busy_since is not None]:
                for worker in busy:
                    worker.seconds_left -= (now - max(before, worker.busy_since or 0)) * worker.pace()
                    if worker.seconds_left < 0:
                        worker.kill(TaskStatus.TOO_LONG)
                self._enforce_memory()
            before = now

    def _enforce_memory(self) -> None:
        for worker in self.workers:
            worker.measure()
            if worker.resident > self.max_bytes:
                worker.kill(TaskStatus.TOO_LARGE)
        if self.total_bytes() <= self.max_bytes:
            return
        alive = sorted((worker for worker in self.workers if worker.is_alive), key=lambda worker: -worker.allocated)
        oldest = min(alive, key=lambda worker: worker.busy_since or math.inf)
        for worker in sorted(alive, key=lambda worker: worker.busy_since is not None):
            if worker is not oldest and self.total_bytes() > self.max_bytes:
                worker.kill(TaskStatus.NO_MEMORY)
