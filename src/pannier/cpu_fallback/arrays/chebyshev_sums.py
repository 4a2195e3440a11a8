"""chebyshev_sums.h in NumPy: a sum of Chebyshev series, each in a few affine functions of the inputs."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from pannier.core.arrays import Floats
from pannier.kernels.chebyshev import ChebyshevSums


def evaluate(plan: ChebyshevSums, inputs: Floats) -> Floats:
    total, reach = outputs = np.zeros((2, inputs.shape[1]))
    for rows, offsets, matrix, coefficients in plan.series:
        coordinates = offsets[:, None] + matrix @ inputs[rows]
        np.maximum(reach, np.abs(coordinates).max(axis=0), out=reach)
        first, *others = (
            chebvander(u, count - 1).T for u, count in zip(coordinates.clip(-1, 1), coefficients.shape, strict=True)
        )
        sums = np.tensordot(coefficients, first, (0, 0))
        for basis in others:
            sums = np.einsum("k...s,ks->...s", sums, basis)
        total += sums
    return outputs
