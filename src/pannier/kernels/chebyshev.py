"""The tables of the kernel that adds up Chebyshev series, each in a few affine functions of the inputs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.horizon import SHARED_INTS, SHARED_REALS, SHARED_ROWS
from pannier.kernels.plans import Packed, pack


class ChebyshevSeries(NamedTuple):
    """Σ coefficients[i, j, …] T_i(u₀) T_j(u₁) …, for the coordinates u = `offsets` + `matrix` @ inputs[`rows`].

    The matrix is square. A coordinate beyond ±1 counts as ±1.
    """

    rows: Ints
    offsets: Floats
    matrix: Floats
    coefficients: Floats

    def packed(self) -> Packed:
        """The coefficients go in runs along the first axis, each without its trailing zeros."""
        shape, runs = self.coefficients.shape, self.coefficients.reshape(len(self.coefficients), -1).T
        lengths = ((runs != 0) * np.arange(1, shape[0] + 1)).max(axis=1)
        basis_rows = np.indices(shape[1:]).reshape(len(shape) - 1, len(runs)).T + np.cumsum(shape[:-1]) - shape[0]
        records = np.column_stack([lengths, basis_rows])[lengths > 0]
        return pack(
            [[len(shape), len(records)], self.rows, shape, records.ravel()],
            [np.column_stack([self.offsets, self.matrix]), runs[np.arange(shape[0]) < lengths[:, None]]],
        )


@dataclasses.dataclass(frozen=True, eq=False)
class ChebyshevSums:
    """The outputs are the sum of all the `series`, and the largest magnitude of any of their coordinates."""

    series: Sequence[ChebyshevSeries]

    name = "chebyshev_sums"
    outputs = 2

    @functools.cached_property
    def scratch(self) -> int:
        return max(sum(each.coefficients.shape[1:]) for each in self.series)

    @functools.cached_property
    def fits_shared_memory(self) -> bool:
        is_short = all(len(ints) <= SHARED_INTS and len(reals) <= SHARED_REALS for ints, reals in self._tables)
        return is_short and self.scratch <= SHARED_ROWS

    @functools.cached_property
    def packed(self) -> Packed:
        by_series = [part for ints, reals in self._tables for part in ([len(ints), len(reals)], ints)]
        return pack([[len(self.series)], *by_series], [reals for _, reals in self._tables])

    @functools.cached_property
    def _tables(self) -> list[Packed]:
        return [each.packed() for each in self.series]
