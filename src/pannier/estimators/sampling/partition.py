"""Sampling from a partition of the unit cube into boxes, each with its own share of the points and its own control."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from pannier.arrays import EPSILON, DeviceArray, Floats
from pannier.estimators.sampling.functions import Wrapper, doubles
from pannier.kernels.backend import Backend


class Boxes(NamedTuple):
    """The last axis of each array runs over the boxes. `lows` and `widths` have a row for each leading coordinate.

    With x measured from a box's centre in its widths, an output's control there is Dahl's (5.15),
    constants + Σ (slopes x + bends x²). `slopes` and `bends` are (outputs, coordinates, boxes).
    """

    lows: Floats
    widths: Floats
    constants: Floats
    slopes: Floats
    bends: Floats

    @property
    def volumes(self) -> Floats:
        return self.widths.prod(axis=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Partitioned(Wrapper):
    """A new first coordinate chooses the box, by `shares`, and the others place the point in it.

    The two points of a `mirrored` pair choose the same box, and so are antithetic within it.
    """

    boxes: Boxes
    shares: Floats
    mirrored: bool

    @property
    def dimensions(self) -> int:
        return 1 + self.inner.dimensions

    @property
    def cells(self) -> int:
        return self.inner.cells + len(self.boxes.lows) + self.boxes.slopes[..., 0].size

    @functools.cached_property
    def edges(self) -> Floats:
        return np.cumsum(self.shares)

    @functools.cached_property
    def weights(self) -> Floats:
        return self.boxes.volumes / self.shares

    @functools.cached_property
    def control_means(self) -> Floats:
        return ((self.boxes.constants + self.boxes.bends.sum(axis=1) / 12) @ self.boxes.volumes)[:, None]

    def __call__(self, backend: Backend, points: DeviceArray) -> DeviceArray:
        xp, boxes = backend.xp, self.boxes
        selector, points = xp.abs(2 * points[0] - 1) if self.mirrored else points[0], points[1:]
        chosen = xp.searchsorted(doubles(backend, self.edges), selector)

        def own(table: Floats) -> DeviceArray:
            return doubles(backend, table).take(chosen, axis=table.ndim - 1)

        control = own(boxes.constants)
        if boxes.slopes.size:
            centred = points[: boxes.slopes.shape[1]] - 0.5
            control += ((own(boxes.bends) * centred + own(boxes.slopes)) * centred).sum(axis=1)
        leading = points[: len(boxes.lows)]
        leading *= own(boxes.widths)
        leading += own(boxes.lows)
        xp.minimum(leading, 1 - EPSILON / 2, out=leading)  # in a thin box at the edge, the sum can round to 1
        return (self.inner(backend, points) - control) * own(self.weights) + doubles(backend, self.control_means)
