"""Keeps Python's garbage collector from scanning the objects of a long book again and again."""

import contextlib
import contextvars
import gc
from collections.abc import Iterator

_NEVER = 2**31 - 1
_is_paused = contextvars.ContextVar("collector paused", default=False)  # by Pannier, and not by its user


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For code that builds many objects and no cycles."""
    was_running = gc.isenabled()
    token = _is_paused.set(was_running or _is_paused.get())
    gc.disable()
    try:
        yield
    finally:
        _is_paused.reset(token)
        if was_running:
            gc.enable()


@contextlib.contextmanager
def collector_resumed() -> Iterator[None]:
    """Undoes any enclosing `collector_paused`, for code whose cycles may hold large arrays."""
    resumes = _is_paused.get() and not gc.isenabled()
    if resumes:
        gc.enable()
    try:
        yield
    finally:
        if resumes:
            gc.disable()


@contextlib.contextmanager
def full_collections_paused() -> Iterator[None]:
    """Scans only the young generations, so that short-lived cycles, and any arrays in them, are still freed."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    try:
        yield
    finally:
        if old != _NEVER:  # or an enclosing block, or another thread, restores it
            gc.set_threshold(young, middle, old)
