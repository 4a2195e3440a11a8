"""Sums a stack's next rounds early where a device would otherwise be idle, so that it is waited for less often.

A row's sums over a range of paths do not depend on what else is run, so this changes no digit.
"""

import dataclasses
from collections.abc import Awaitable, Callable, Sequence

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.plans import Block


@dataclasses.dataclass
class Lookahead:
    """Wraps `sums(rows, blocks)`, which has a column for each scramble of each block.

    Each call's rows must be in increasing order, and among the last call's. Each block starts where the last ended, and
    after the first it doubles the paths, up to `most` for each scramble. `idle_paths` is as in `Backend`.
    """

    sums: Callable[[Ints, Sequence[Block]], Awaitable[Floats]]
    idle_paths: int
    most: int
    _ready: dict[Block, tuple[Ints, Floats]] = dataclasses.field(default_factory=dict)

    async def __call__(self, rows: Ints, blocks: Sequence[Block]) -> Floats:
        if not self.idle_paths:
            return await self.sums(rows, blocks)
        if wanted := [block for block in blocks if block not in self._ready]:
            scrambles, first, end = wanted[0].scrambles, wanted[0].start, wanted[-1].start + wanted[-1].count
            while end < self.most and len(rows) * len(scrambles) * (2 * end - first) <= self.idle_paths:
                wanted.append(Block(scrambles, end, end))
                end *= 2
            parts = np.split(await self.sums(rows, wanted), len(wanted), axis=1)
            self._ready.update((block, (rows, part)) for block, part in zip(wanted, parts, strict=True))
        found = map(self._ready.pop, blocks)
        return np.concatenate([part[its_rows.searchsorted(rows)] for its_rows, part in found], axis=1)
