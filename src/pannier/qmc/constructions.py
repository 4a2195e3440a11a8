"""Path constructions: the linear maps from independent normals to the terms' logarithms."""

import dataclasses

import numpy as np

from pannier.arrays import Floats
from pannier.kernels.plans import Factor
from pannier.method import Method
from pannier.problem.covariance import Covariance
from pannier.qmc.roots import emphasis, principal_root, square_root


@dataclasses.dataclass(frozen=True, eq=False)
class Construction:
    factor: Factor
    slopes: Floats | None
    variances: Floats
    columns: Floats
    complete: bool
    truncated: bool


def construct(
    covariance: Covariance, method: Method, weights: Floats, *, direction: Floats | None = None
) -> Construction:
    root, slopes = square_root(covariance.dense), None
    if direction is not None:
        axis = direction @ root
        axis /= np.linalg.norm(axis) or 1.0
        slopes = root @ axis
        root = root - slopes[:, None] * axis
    root = principal_root(root, emphasis(weights), covariance.dense.diagonal())
    return Construction(Factor.dense(root), slopes, (root * root).sum(axis=1), root, True, False)
