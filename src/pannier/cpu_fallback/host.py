"""The base of the two CPU backends. It shares blocks (ranges) of paths among threads.

BLAS is held to one thread meanwhile, so that they do not compete. Work is counted in *cells*, one value on one path,
and a *wave* is the work between two checks of progress.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pannier.core.arrays import Floats
from pannier.kernels.backend import Integrand
from pannier.kernels.plans import Block
from pannier.kernels.set_up import SetUpBackend

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")
_LEAST_THREADED_CELLS = 1 << 18  # about a millisecond of work


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _keep_freed_memory() -> None:
    """Frees one large array, after which glibc reuses smaller ones and stops returning them to the system."""
    np.empty(1 << 21)  # 16 MB, which raises glibc's threshold for mmap


class _SerialBlas:
    """Holds BLAS to one thread. The setting is global, so the first run in lowers it and the last out restores it."""

    def __init__(self) -> None:
        self._lock, self._runs = threading.Lock(), 0
        self._counts: list[int] = []

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        from threadpoolctl import ThreadpoolController

        return list(ThreadpoolController().select(user_api="blas").lib_controllers)

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                self._counts = [library.get_num_threads() for library in self._libraries]
                for library in self._libraries:
                    library.set_num_threads(1)
            self._runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                for library, count in zip(self._libraries, self._counts, strict=True):
                    library.set_num_threads(count)


serial_blas = _SerialBlas()


class HostBackend(SetUpBackend):
    """A backend that shares blocks among a pool of threads, started when there is first enough work."""

    def __init__(self, precision: str = "double", threads: int | None = None) -> None:
        super().__init__(precision, threads)
        _keep_freed_memory()
        self.workers = threads or core_count()
        self._pool: ThreadPoolExecutor | None = None

    def wave_blocks(self, cells: int) -> int:
        return self.workers * max(2, self.wave_cells // cells)

    def run(self, integrand: Integrand, blocks: Sequence[Block]) -> list[Floats]:
        cells = integrand.cells * sum(block.paths for block in blocks)
        return self.map(functools.partial(integrand.block_sums, self), blocks, cells)

    def map(self, work: Callable[[_Part], _Result], parts: Sequence[_Part], cells: int) -> list[_Result]:
        """Returns `work` on each part, in order. They are shared among the threads if their `cells` repay that."""
        if self.workers == 1 or len(parts) == 1 or cells < _LEAST_THREADED_CELLS:
            return list(map(work, parts))
        return list(self._threads().map(work, parts))

    def _threads(self) -> "ThreadPoolExecutor":
        if self._pool is None:
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(self.workers, "pannier")
        return self._pool

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None
        super().close()
