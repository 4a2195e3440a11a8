"""Runs synchronous requests on the worker pool, with admission control.

At most `workers` requests start at once, and the others wait in turn for at most `wait_seconds`. One that is still
running after a second gives up its place and counts against a separate limit on slow requests. That place goes to the
newest caller, so that a short request does not wait behind a burst of slow ones.
"""

import asyncio
import collections
import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from pannier.service.messages import (
    HttpError,
    Started,
    Task,
    TaskResult,
    TaskStatus,
    stopping,
    too_many_requests,
    unavailable,
)
from pannier.service.pool import Outcome, Report, WorkerPool
from pannier.service.settings import Settings, memory_limit_message

_SLOW_AFTER_SECONDS = 1.0
_SLOW_PER_WORKER = 4
_OVERLOADED_WAIT_SECONDS = 3.0  # the longest wait once slow requests are being turned away
_USE_JOBS = 'send it to POST /v1/jobs, as {"command", "job"}'
_UNCHECKED = "job: was stored before it had been read to its end; any error in it will be in its status"


class _Waiter(NamedTuple):
    since: float
    turn: asyncio.Future[HttpError | None]


class RequestRunner:
    """Limits and runs synchronous requests. It must be used only from the event loop's thread."""

    def __init__(self, pool: WorkerPool, settings: Settings) -> None:
        self._pool, self._settings = pool, settings
        self._free, self._max_slow = settings.workers, _SLOW_PER_WORKER * settings.workers
        self._waiters: collections.deque[_Waiter] = collections.deque()
        self.in_flight = self._slow = 0
        self.is_stopping = False

    @contextlib.contextmanager
    def admission(self) -> Iterator[None]:
        """Counts a request as in flight, or refuses it. Enter it before reading a body, to bound memory too."""
        if self.is_stopping:
            raise stopping()
        if self.in_flight >= self._settings.max_queue:
            raise too_many_requests(f"the server has {self.in_flight} requests in hand; try again shortly", 1)
        self.in_flight += 1
        try:
            yield
        finally:
            self.in_flight -= 1

    async def run(self, task: Task) -> Outcome:
        """Runs the task to a successful end, or raises an HTTP error. Cancelling this stops the work."""
        outcome = await self._run(task, lambda _: None)
        if outcome is None:
            raise self._too_many_slow()
        if outcome.result.status is not TaskStatus.DONE:
            raise self._http_error(task, outcome.result)
        return outcome

    async def check(self, submission: bytes) -> tuple[str, tuple[str, ...]]:
        """Returns a submission's command and warnings. One that outlasts a request is left for its run to check."""
        task, sent = Task(submission, self._settings.request_seconds, action="check"), list[object]()
        outcome = await self._run(task, sent.append)
        status = outcome.result.status if outcome else TaskStatus.STOPPED
        command = next((message.command for message in sent if isinstance(message, Started)), None)
        if command and status in (TaskStatus.STOPPED, TaskStatus.TOO_LONG, TaskStatus.NO_MEMORY):
            return command, (_UNCHECKED,)
        if outcome is None:
            raise self._too_many_slow()
        if command is None or status is not TaskStatus.DONE:
            raise self._http_error(task, outcome.result)
        return command, outcome.result.warnings

    def refuse_waiting(self, error: HttpError, longer_than: float = -1.0) -> None:
        while self._waiters and time.monotonic() - self._waiters[0].since > longer_than:
            self._waiters.popleft().turn.set_result(HttpError(error.status, str(error), error.headers))

    async def _run(self, task: Task, report: Report) -> Outcome | None:
        """Returns None if the task turned out to be slow, and there are too many such."""
        await self._take_place()
        has_place, is_slow = True, False

        def become_slow() -> None:
            nonlocal has_place, is_slow
            has_place, is_slow = False, self._slow < self._max_slow
            self._give_up_place(to_newest=True)
            self._slow += is_slow
            if not is_slow:
                self.refuse_waiting(self._too_many_slow(), _OVERLOADED_WAIT_SECONDS)
                limit.reschedule(0)

        timer = asyncio.get_running_loop().call_later(_SLOW_AFTER_SECONDS, become_slow)
        try:
            async with asyncio.timeout(None) as limit:
                return await self._pool.run(task, report, self._settings.wait_seconds)
        except TimeoutError:
            return None
        finally:
            timer.cancel()
            self._slow -= is_slow
            if has_place:
                self._give_up_place(to_newest=False)

    async def _take_place(self) -> None:
        if self._free:
            self._free -= 1
            return
        waiter, seconds = (
            _Waiter(time.monotonic(), asyncio.get_running_loop().create_future()),
            self._settings.wait_seconds,
        )
        self._waiters.append(waiter)
        try:
            await asyncio.wait([waiter.turn], timeout=seconds)
        except asyncio.CancelledError:
            if waiter.turn.done() and waiter.turn.result() is None:
                self._give_up_place(to_newest=False)
            raise
        finally:
            if not waiter.turn.done():
                self._waiters.remove(waiter)
        if not waiter.turn.done():
            raise too_many_requests(f"no worker was free within {seconds:g} seconds; try again, or {_USE_JOBS}", 1)
        if (refusal := waiter.turn.result()) is not None:
            raise refusal

    def _give_up_place(self, to_newest: bool) -> None:
        if self._waiters:
            (self._waiters.pop() if to_newest else self._waiters.popleft()).turn.set_result(None)
        else:
            self._free += 1

    def _too_many_slow(self) -> HttpError:
        return too_many_requests(
            f"the server has {self._slow} slow requests running; try again later, or {_USE_JOBS}", 5
        )

    def _http_error(self, task: Task, result: TaskResult) -> HttpError:
        too_long = f"job: needs more than the {task.seconds:g} seconds that a request may take; {_USE_JOBS}"
        too_large = result.text or memory_limit_message(self._settings)
        return {
            TaskStatus.BAD_JOB: HttpError(422, result.text),
            TaskStatus.TOO_LONG: HttpError(413, too_long),
            TaskStatus.TOO_LARGE: HttpError(413, f"{too_large}, which holds for /v1/jobs too"),
            TaskStatus.NO_MEMORY: unavailable(f"other work holds the server's memory; try again, or {_USE_JOBS}"),
            TaskStatus.BROKEN: HttpError(500, result.text),
        }.get(result.status) or unavailable(result.text or f"the worker died; try again, or {_USE_JOBS}")
