"""Chooses the backend that simulates a run's paths: CUDA ("gpu"), compiled C++ ("cpu") or NumPy.

`auto` starts on the best CPU backend, and `Backend.for_work` moves large work to a GPU. Only then is CUDA started.
"""

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.cpu_fallback import compiled
from pannier.cpu_fallback.host import serial_blas
from pannier.kernels.backend import CLUSTER_TASK, Backend
from pannier.kernels.set_up import SetUpBackend

if TYPE_CHECKING:
    from pannier.backends.self_test import KernelCheck

NAMES = ("gpu", "cpu", "numpy")  # best first
_log = logging.getLogger("pannier")


@contextlib.contextmanager
def open_backend(method: Method, *, chosen: str | None = None) -> Iterator[Backend]:
    """Opens the backend named `chosen`, or else the one in `method`."""
    threads = method.threads or (1 if CLUSTER_TASK.get() else None)  # Dask gives the other cores tasks of their own
    backend = make_backend(resolve(chosen or method.backend), method.precision, threads)
    gpu = _GpuOnDemand(method)
    if method.backend == "gpu":
        backend.user_xp = backend.xp
    elif method.backend == "auto" and chosen is None:
        backend.open_gpu = gpu.open
    with serial_blas, contextlib.closing(backend), contextlib.closing(gpu), backend.translating_memory_errors():
        yield backend


class _GpuOnDemand:
    """Opens a GPU for a run under `auto` when it first has large work."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._backend: Backend | None = None

    def open(self) -> Backend | None:
        method = self._method
        if self._backend is None:
            self._backend = make_backend(for_large_work(method.precision), method.precision, method.threads)
        return self._backend if self._backend.name == "gpu" else None

    def close(self) -> None:
        if self._backend is not None:
            self._backend.close()


def for_large_work(precision: str = "double") -> str:
    """Returns the backend that `auto` gives large work to, and says why if it passes over a GPU."""
    from pannier.gpu import backend, device

    if device.why_unavailable() is None:
        fault = _gpu_fault() if precision in backend.precisions() else "CUPY_TF32 would round single precision"
        if fault is None:
            return "gpu"
        _warn_once(f"Pannier is not using the GPU: {fault}")
    return _best_host()


def host_name() -> str:
    """Returns the name of the best CPU backend, for work that a GPU would only have to copy in and out."""
    return "cpu" if compiled.why_unavailable() is None else "numpy"


def resolve(name: str) -> str:
    """Returns the backend that `name` starts on, or raises an `InputError` if it is not available."""
    if name == "auto":
        return _best_host()
    reason = why_unavailable(name)
    if reason is not None:
        raise InputError(f'backend: "{name}" is not available: {reason}')
    return name


def make_backend(name: str, precision: str = "double", threads: int | None = None) -> Backend:
    if name == "gpu":
        from pannier.gpu.backend import GpuBackend

        return GpuBackend(precision, threads)
    return _make_host_backend(name, precision, threads)


@functools.cache
def set_up_backend(name: str) -> SetUpBackend:
    """Returns the host backend that does the set-up and any quadrature for a run on backend `name`.

    It is shared by all runs, because opening one would take longer than the quadrature.
    """
    return _make_host_backend(name if name == "numpy" else host_name(), "double", 1)


def host_of(backend: Backend) -> SetUpBackend:
    """Returns the backend itself if it is on the host, so that its threads share a stack's set-up."""
    return backend if isinstance(backend, SetUpBackend) else set_up_backend(backend.name)


def _make_host_backend(name: str, precision: str, threads: int | None) -> SetUpBackend:
    if name == "cpu":
        return compiled.CompiledBackend(precision, threads)
    from pannier.cpu_fallback.numpy_backend import NumpyBackend

    return NumpyBackend(precision, threads)


def why_unavailable(name: str) -> str | None:
    """Returns why that backend cannot be used and what to do about it, or None if it can."""
    if name == "gpu":
        from pannier.gpu import device

        return device.why_unavailable() or _gpu_fault()
    return compiled.why_unavailable() if name == "cpu" else None


@functools.cache
def _best_host() -> str:
    reason = compiled.why_unavailable()
    if reason is not None:
        _log.warning("Pannier is using its slower NumPy backend: %s", reason)
    return host_name()


@functools.cache
def _warn_once(message: str) -> None:
    _log.warning("%s", message)


def _gpu_fault() -> str | None:
    """Returns why the self-test fails on the GPU, or None. A visible GPU can still lack cuBLAS."""
    try:
        wrong = _wrong_gpu_kernels()
    except MemoryError as error:
        return f"a test kernel ran out of memory ({error.__context__ or error}); free some of the device's memory"
    except Exception as error:  # CuPy's errors share no base class
        remedy = "install the extra cuda12 or cuda13, to match the driver"
        return f"a test kernel failed ({type(error).__name__}: {error}); {remedy}"
    if wrong:
        return f"test kernels gave other numbers than NumPy ({', '.join(wrong)}); check the driver and the device"
    return None


@functools.cache
def _wrong_gpu_kernels() -> tuple[str, ...]:
    """A finished comparison is remembered. An exception is not, since a full or busy device may recover."""
    from pannier.gpu.backend import precisions

    return tuple(f"{check.kernel} in {check.precision}" for check in check_kernels("gpu", precisions()) if not check.ok)


def check_kernels(name: str, precisions: Sequence[str]) -> "list[KernelCheck]":
    """Runs the self-test on the backend `name`."""
    from pannier.backends.self_test import compare

    checks = []
    for precision in precisions:
        with contextlib.closing(make_backend(name, precision)) as backend, backend.translating_memory_errors():
            checks += compare(backend)
    return checks
