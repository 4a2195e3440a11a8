"""What the techniques need to know about where a function of normals does its work."""

import dataclasses

import numpy as np

from pannier.arrays import Floats
from pannier.estimators.sampling.shares import dyadic_shares
from pannier.kernels.plans import Tilt

_RARE = 2.2  # the drift of a call about two deviations out of the money
_LEAST_SHARE = 1 / 8  # of an equal one
_NEGLIGIBLE_SHIFT = 1e-4  # squared


@dataclasses.dataclass(frozen=True, eq=False)
class Guide:
    """Rows are in the function's normals: orthonormal `directions`, most important first, and `centres` of mass.

    `masses` are the centres' rough proportions, and `widening` scales the leading coordinates about each.
    """

    directions: Floats
    centres: Floats
    masses: Floats
    widening: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def is_rare(self) -> bool:
        return bool((np.linalg.norm(self.centres, axis=1) > _RARE).any())

    def tilt(self, at_origin: float = 0.0) -> Tilt:
        """A mixture about the centres, with a share left `at_origin`. Even a slight centre gets some of the points."""
        centres, wanted = self.centres, self.masses / (self.masses.sum() or 1.0)
        wanted = np.maximum(wanted, _LEAST_SHARE / max(1, len(wanted))) * (1 - at_origin)
        if at_origin or not len(centres):
            centres, wanted = np.vstack([np.zeros(centres.shape[1]), centres]), np.append(at_origin, wanted)
        beyond = np.cumsum(centres[:, ::-1] ** 2, axis=1).max(axis=0)
        scales = np.ones(max(len(self.widening), np.count_nonzero(beyond > _NEGLIGIBLE_SHIFT)))
        scales[: len(self.widening)] = self.widening
        shares = dyadic_shares(wanted)
        order = np.argsort(-shares, kind="stable")
        return Tilt(scales, centres[order, : len(scales)], shares[order])
