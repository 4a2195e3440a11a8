"""Compiling and launching the kernels."""

import functools
from types import ModuleType
from typing import Any

import numpy as np

from pannier.gpu.source import BLOCK_THREADS, OPTIONS, Unit


def pieces(size: int, piece: int) -> int:
    return -(-size // piece)


def launch(cupy: ModuleType, unit: Unit, name: str, threads: int, *arguments: Any) -> None:
    """Queue at least `threads` threads of a kernel. CuPy checks no argument: arrays must be C-contiguous and typed."""
    if threads:
        widened = tuple(np.int64(value) if isinstance(value, int | np.integer) else value for value in arguments)
        _kernel(cupy, unit, name)((pieces(threads, BLOCK_THREADS),), (BLOCK_THREADS,), widened)


@functools.cache
def _kernel(cupy: ModuleType, unit: Unit, name: str) -> Any:
    """CuPy compiles a text once for each device, and keeps the binary on disk for later processes."""
    return cupy.RawModule(code=unit.source(), options=OPTIONS).get_function(name)
