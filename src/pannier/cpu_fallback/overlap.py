"""Works on two items at once, so that one's Python runs while the other waits for its kernels.

One thread takes items from the front and the other from the back. If those with the longest kernels come first, there
are then kernels to run for as long as there is Python. More threads would only compete for the interpreter.
"""

import collections
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

from pannier.kernels.backend import Check

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_PENDING = 32  # items, which bounds the memory
_CHECK_SECONDS = 0.05


class Overlap:
    """The threads of `Backend.overlapped`."""

    def __init__(self) -> None:
        self._pool, self._is_closed = ThreadPoolExecutor(2, "pannier"), threading.Event()
        self._front = threading.Lock()  # held by the thread that works at the front

    def results(
        self, work: Callable[[_Item, Check], _Result], items: Iterable[_Item], check: Check
    ) -> Iterator[_Result]:
        waiting, finished, pending = collections.deque[_Item](), queue.SimpleQueue[Future[_Result]](), 0

        def work_on_one() -> _Result:
            if not self._front.acquire(blocking=False):
                return work(waiting.pop(), self._stop_if_closed)
            try:
                return work(waiting.popleft(), self._stop_if_closed)
            finally:
                self._front.release()

        def next_result() -> _Result:
            while True:
                try:
                    future = finished.get(timeout=_CHECK_SECONDS)
                except queue.Empty:
                    check()
                else:
                    return future.result()

        for item in items:
            waiting.append(item)
            self._pool.submit(work_on_one).add_done_callback(finished.put)
            pending += 1
            while pending >= _MOST_PENDING or not finished.empty():
                pending -= 1
                yield next_result()
        for _ in range(pending):
            yield next_result()

    def close(self) -> None:
        """Stops any work at its next check, and waits for that."""
        self._is_closed.set()
        self._pool.shutdown(cancel_futures=True)

    def _stop_if_closed(self) -> None:
        if self._is_closed.is_set():
            raise CancelledError
