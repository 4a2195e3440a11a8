"""Overlaps the Python of some stacks with the kernels of others, on one Python thread.

The work on a stack is a coroutine, which awaits each kernel that its backend has handed to other threads. A backend
that does the work at once never suspends it. The order in which coroutines advance changes no digit.
"""

import dataclasses
import time
import types
from collections.abc import Callable, Coroutine, Generator, Iterable, Iterator
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np

_Result = TypeVar("_Result")
_MOST_WAITING = 16  # coroutines, which hold a few megabytes each


class KernelJob(Protocol):
    """A kernel that is queued or running. Threads take the queued ones in order of `cost`, least first."""

    cost: int

    def is_done(self) -> bool: ...

    def finish(self) -> None:
        """Helps with its work, and returns when that is done."""


StackWork: TypeAlias = Coroutine[Any, Any, _Result]


@types.coroutine
def suspended_for(job: KernelJob) -> Generator[KernelJob, None, None]:
    """Awaiting this lets other coroutines run until `job` is finished."""
    yield job


def completed(work: StackWork[_Result]) -> _Result:
    """Runs one coroutine to its end."""
    interleaving: Interleaving[_Result] = Interleaving()
    return next(interleaving.results([work]))[0]


@dataclasses.dataclass(eq=False)
class _Waiting(Generic[_Result]):
    work: StackWork[_Result]
    job: KernelJob
    seconds: float


class Interleaving(Generic[_Result]):
    """One run's coroutines. `check` is called between their steps, and may raise to stop the run."""

    def __init__(self, check: Callable[[], object] | None = None) -> None:
        self._check = check
        self._waiting: list[_Waiting[_Result]] = []
        self._finished: list[tuple[_Result, float]] = []
        self._advancing_seconds = self.preparing_seconds = 0.0

    def results(self, works: Iterable[StackWork[_Result]]) -> Iterator[tuple[_Result, float]]:
        """Yields each result, in any order, with the seconds that this thread spent on it.

        `preparing_seconds` counts the time that it has taken to get the coroutines from `works`.
        """
        try:
            for work in self._timed(iter(works)):
                self._advance(work, None, 0.0)
                yield from self._results_until(_MOST_WAITING - 1)
            yield from self._results_until(0)
        finally:
            while self._waiting:
                self._waiting.pop().work.close()

    def poll(self) -> None:
        """Advances the coroutines whose kernels are done. Long stretches of Python call it, to keep the threads fed."""
        for each in [each for each in self._waiting if each.job.is_done()]:
            self._resume(each)

    def _timed(self, works: Iterator[StackWork[_Result]]) -> Iterator[StackWork[_Result]]:
        """Yields `works`, and adds the time to make each to `preparing_seconds`, less any that `poll` took."""
        while True:
            started = time.perf_counter() - self._advancing_seconds
            if (work := next(works, None)) is None:
                return
            self.preparing_seconds += time.perf_counter() - self._advancing_seconds - started
            yield work

    def _results_until(self, most_waiting: int) -> Iterator[tuple[_Result, float]]:
        while True:
            self.poll()
            if self._finished:
                yield self._finished.pop(0)
            elif len(self._waiting) > most_waiting:
                if self._check is not None:
                    self._check()
                self._resume(min(self._waiting, key=lambda each: (not each.job.is_done(), each.job.cost)))
            else:
                return

    def _resume(self, waiting: _Waiting[_Result]) -> None:
        self._waiting.remove(waiting)
        self._advance(waiting.work, waiting.job, waiting.seconds)

    def _advance(self, work: StackWork[_Result], job: KernelJob | None, seconds: float) -> None:
        started = time.perf_counter()
        try:
            if job is not None:
                job.finish()
            # A row whose numbers are not finite fails its tests, and is left. NumPy's setting cannot span an await.
            with np.errstate(all="ignore"):
                awaited = work.send(None)
        except StopIteration as end:
            awaited, result = None, end.value
        spent = time.perf_counter() - started
        self._advancing_seconds += spent
        if awaited is None:
            self._finished.append((result, seconds + spent))
        else:
            self._waiting.append(_Waiting(work, awaited, seconds + spent))
