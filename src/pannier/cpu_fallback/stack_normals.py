"""The normals that all the rows of a stack share, laid out for native/stacked_sums.h.

The paths are in order of the first normal. A SIMD vector takes the slow search for its crossings if any of its paths is
far out in that, and so the order confines the search to the outermost few. A *run* is one scramble of one block. Its
paths keep an order of their own, so its sums do not depend on the other runs.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pannier.core.arrays import Floats
from pannier.kernels.plans import Block, Stream

_BINS = 32  # each is a quarter of a standard deviation
_MOST_KEPT_NORMALS = 1 << 17  # in one round: a megabyte


class StackNormals(NamedTuple):
    tiles: Floats  # (tiles, dimensions, lanes)
    runs: Any  # int32, of each path


def stack_normals(module: ModuleType, stream: Stream, blocks: Sequence[Block]) -> StackNormals:
    """A stack's first rounds draw the same few normals in every run, and they cost more than one row's paths."""
    is_kept = stream.dimensions * sum(block.paths for block in blocks) <= _MOST_KEPT_NORMALS
    return (_kept if is_kept else _drawn)(module, stream.packed.tobytes(), stream.dimensions, tuple(blocks))


def _drawn(module: ModuleType, stream: bytes, dimensions: int, blocks: tuple[Block, ...]) -> StackNormals:
    parts = [np.empty((dimensions, block.paths)) for block in blocks]
    for block, part in zip(blocks, parts, strict=True):
        module.double.normals(np.frombuffer(stream, np.uint32), *block.arguments, part)
    normals, counts = parts[0] if len(parts) == 1 else np.hstack(parts), [b.count for b in blocks for _ in b.scrambles]
    order = np.clip(4 * normals[0] + _BINS // 2, 0, _BINS - 1).astype(np.uint8).argsort(kind="stable")
    padded = np.pad(order, (0, -len(order) % module.tile_paths), "edge")  # spare lanes stay finite
    tiles = normals.take(padded, axis=1).reshape(dimensions, -1, module.tile_paths).transpose(1, 0, 2)
    return StackNormals(np.ascontiguousarray(tiles), np.arange(len(counts), dtype=np.int32).repeat(counts)[order])


_kept = functools.lru_cache(maxsize=48)(_drawn)
