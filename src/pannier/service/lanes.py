"""Work that a caller waits for. A request that proves slow gives up its place, so that it holds up no short one."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from pannier.service.job_queue import too_large
from pannier.service.messages import Ending, Order, Outcome, RefusalError, busy
from pannier.service.metrics import Metrics
from pannier.service.pool import Pool
from pannier.service.settings import Settings

_SHORT_SECONDS = 1.0
_SLOW_PER_WORKER = 4
_USE_JOBS = 'send it to POST /v1/jobs, as {"command", "job"}'


class Lanes:
    """For the event loop's thread only."""

    def __init__(self, pool: Pool, settings: Settings, metrics: Metrics) -> None:
        self._pool, self._settings, self._metrics = pool, settings, metrics
        self._short, self._most_slow = asyncio.Semaphore(settings.workers), _SLOW_PER_WORKER * settings.workers
        self._threads = ThreadPoolExecutor(settings.workers + self._most_slow, "request")
        self._in_hand = self._slow = 0

    @contextlib.contextmanager
    def admission(self) -> Iterator[None]:
        """Taken before a body is read, so that it bounds the bodies in memory too."""
        if self._in_hand >= self._settings.max_queue:
            raise busy(f"the server has {self._in_hand} requests in hand; try again shortly", 1)
        self._in_hand += 1
        try:
            yield
        finally:
            self._in_hand -= 1

    async def answer(self, order: Order) -> str:
        """The outcome's text. Cancelling this stops the work."""
        stop = threading.Event()
        try:
            async with self._short:
                work = asyncio.get_running_loop().run_in_executor(self._threads, self._perform, order, stop)
                await asyncio.wait([work], timeout=_SHORT_SECONDS)
            outcome = work.result() if work.done() else await self._in_slow_lane(work)
        finally:
            stop.set()
        if outcome.ending is not Ending.DONE:
            raise self._refusal(order, outcome)
        return outcome.text

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    async def _in_slow_lane(self, work: asyncio.Future[Outcome]) -> Outcome:
        if self._slow >= self._most_slow:
            raise busy(f"the server has {self._slow} slow requests running; try again later, or {_USE_JOBS}", 5)
        self._slow += 1
        try:
            return await work
        finally:
            self._slow -= 1

    def _perform(self, order: Order, stop: threading.Event) -> Outcome:
        started = time.monotonic()
        outcome = self._pool.perform(order, stop)
        self._metrics.observe_work("request", outcome, time.monotonic() - started)
        return outcome

    def _refusal(self, order: Order, outcome: Outcome) -> RefusalError:
        too_long = f"job: needs more than the {order.seconds:g} seconds that a request may take; "
        status, message = {
            Ending.BAD_JOB: (422, outcome.text),
            Ending.TOO_LONG: (413, too_long + ("split it" if order.check_only else _USE_JOBS)),
            Ending.TOO_LARGE: (413, too_large(self._settings) + ", which holds for /v1/jobs too"),
            Ending.NO_CLUSTER: (503, outcome.text),
            Ending.BROKEN: (500, outcome.text),
        }.get(outcome.ending, (503, f"the worker died; try again, or {_USE_JOBS}"))
        return RefusalError(status, message)
