"""The tables of the kernel that adds up Chebyshev series, each in a few affine functions of the inputs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.plans import Packed, pack


class ChebyshevSeries(NamedTuple):
    """Σ coefficients[i, j, …] T_i(u₀) T_j(u₁) …, for the coordinates u = `offsets` + `matrix` @ inputs[`rows`].

    The matrix is square. A coordinate beyond ±1 counts as ±1.
    """

    rows: Ints
    offsets: Floats
    matrix: Floats
    coefficients: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class ChebyshevSums:
    """The outputs are the sum of all the `series`, and the largest magnitude of any of their coordinates."""

    series: Sequence[ChebyshevSeries]

    name = "chebyshev_sums"
    outputs = 2

    @functools.cached_property
    def scratch(self) -> int:
        return max(sum(each.coefficients.shape) for each in self.series)

    @functools.cached_property
    def packed(self) -> Packed:
        """The coefficients go in runs along the first axis, each without its trailing zeros."""
        ints, reals = list[Any]([[len(self.series)]]), []
        for rows, offsets, matrix, coefficients in self.series:
            shape, runs = coefficients.shape, coefficients.reshape(len(coefficients), -1).T
            lengths = ((runs != 0) * np.arange(1, shape[0] + 1)).max(axis=1)
            basis_rows = np.indices(shape[1:]).reshape(len(shape) - 1, len(runs)).T + np.cumsum(shape[:-1])
            records = np.column_stack([lengths, basis_rows])[lengths > 0]
            ints += [[len(shape), len(records)], rows, shape, records.ravel()]
            reals += [np.column_stack([offsets, matrix]), runs[np.arange(shape[0]) < lengths[:, None]]]
        return pack(ints, reals)
