"""Interpolates a formula's value between fits of the consistent smile at a few levels of each asset's vols.

The pricer of each fit scales its vols to the scenario's, which leaves only a wrong skew. So the value is taken as a
quadratic in the vols' multiplier u through the three nearest knots. That is done on each axis alone, and the axes'
changes are added.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from pannier.core.arrays import Floats, Ints

Served: TypeAlias = tuple[Floats, Ints, Floats]  # a point, the scenarios that it serves, and its weight in each

_SPACING = 0.2  # of the knots, in ln u
_FARTHEST = 12  # knots on each side


def vol_knots(coordinates: Floats, scenarios: Ints, weight: float) -> Iterator[Served]:
    """Yields the knots of these scenarios' ln u, (axes, scenarios). The weights of each add up to `weight`."""
    at_origin = np.full(len(scenarios), weight)
    for axis in np.flatnonzero(np.abs(coordinates).max(axis=1) > 1e-10).tolist():
        steps = np.clip(coordinates[axis] / _SPACING, -_FARTHEST, _FARTHEST)
        centres = np.round(steps)
        weights = _lagrange_weights(np.exp(_SPACING * np.arange(-1, 2)), np.exp(_SPACING * (steps - centres)))
        at_origin -= 1.0
        for knot in range(int(centres.min()) - 1, int(centres.max()) + 2):
            own = np.flatnonzero(np.abs(centres - knot) <= 1)
            shares = weights[(knot + 1 - centres[own]).astype(np.int64), own]
            if not knot:
                at_origin[own] += shares
            elif len(own):
                yield _SPACING * knot * (np.arange(len(coordinates)) == axis), scenarios[own], shares
    if len(own := np.flatnonzero(at_origin)):
        yield np.zeros(len(coordinates)), scenarios[own], at_origin[own]


def _lagrange_weights(knots: Floats, points: Floats) -> Floats:
    """Returns the weight of the value at each knot in the polynomial through them all: (knots, points)."""
    return np.linalg.inv(np.vander(knots, increasing=True)).T @ np.vander(points, len(knots), increasing=True).T
