"""Works on several items at once, so that one's Python runs while another waits for its kernels."""

import collections
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from pannier.kernels.backend import Check

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_THREADS = 2  # more would only compete for the interpreter: each shares its kernels among the backend's own threads
_MOST_PENDING = 32  # items, which bounds the memory
_CHECK_SECONDS = 0.05


class Overlap:
    """The threads of `Backend.overlapped`."""

    def __init__(self) -> None:
        self._pool, self._is_closed = ThreadPoolExecutor(_THREADS, "pannier"), threading.Event()

    def results(
        self, work: Callable[[_Item, Check], _Result], items: Iterable[_Item], check: Check
    ) -> Iterator[_Result]:
        pending = collections.deque[Future[_Result]]()

        def oldest() -> _Result:
            while wait([pending[0]], _CHECK_SECONDS).not_done:
                check()
            return pending.popleft().result()

        for item in items:
            pending.append(self._pool.submit(work, item, self._stop_if_closed))
            while pending and (pending[0].done() or len(pending) >= _MOST_PENDING):
                yield oldest()
        while pending:
            yield oldest()

    def close(self) -> None:
        """Stops any work at its next check, and waits for that."""
        self._is_closed.set()
        self._pool.shutdown(cancel_futures=True)

    def _stop_if_closed(self) -> None:
        if self._is_closed.is_set():
            raise CancelledError
