"""Keeps Python's garbage collector from scanning the objects of a long book again and again.

The collector is shared by all threads. So only a block that finds it running stops it, and that block restarts it.
"""

import contextlib
import gc
import threading
import time
from collections.abc import Iterator

_NEVER = 2**31 - 1
_LONGEST_PAUSE = 1.0  # seconds


class _Pause(threading.local):
    since: float | None = None  # when this thread stopped the collector or last collected, if it has stopped it


_pause = _Pause()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For code that builds many objects and no cycles."""
    if not gc.isenabled():
        yield
        return
    enclosing = _pause.since
    try:
        _pause.since = time.monotonic()
        gc.disable()
        yield
    finally:
        gc.enable()
        _pause.since = enclosing


@contextlib.contextmanager
def collector_resumed() -> Iterator[None]:
    """Undoes any enclosing `collector_paused`, for code whose cycles may hold large arrays."""
    resumes = _pause.since is not None and not gc.isenabled()
    if resumes:
        gc.enable()
    try:
        yield
    finally:
        if resumes:
            gc.disable()


def collect_if_overdue() -> None:
    """A long pause calls this often, to free the cycles that progress callbacks and other threads have left."""
    if _pause.since is not None and time.monotonic() - _pause.since > _LONGEST_PAUSE:
        gc.collect(0)  # only the objects made since the last collection, so none is scanned twice
        _pause.since = time.monotonic()


@contextlib.contextmanager
def full_collections_paused() -> Iterator[None]:
    """Scans only the young generations, so that short-lived cycles, and any arrays in them, are still freed."""
    young, middle, old = gc.get_threshold()
    if old == _NEVER:  # an enclosing block, or another thread, restores it
        yield
        return
    try:
        gc.set_threshold(young, middle, _NEVER)
        yield
    finally:
        gc.set_threshold(young, middle, old)
