"""Interpolates a smooth function that is costly and noisy, over a sample of points, from as few values as it can.

    f(z) ≈ Σ_k c_k Π_i φ_(k_i)(z_i),    φ_n(z) = Π_(j < n) (z − x_j) / (x_n − x_j)

Each axis has a sequence x of weighted Leja points (Narayan and Jakeman 2014), so each term needs one more value of f,
and its coefficient is what the earlier terms miss there. Terms are added next to those that mattered most (Chkifa,
Cohen and Schwab, *High-Dimensional Adaptive Sparse Polynomial Interpolation*, 2014). A value is a set of independent
*replicates*, whose spread shows which coefficients are only noise.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints

_DEPENDENT = 1e-5  # an input that adds less than this share of its own deviation has no axis
_CANDIDATES, _MOST_DEGREE = 513, 48  # for the Leja points of an axis
_MARGIN = 0.05  # of an axis's length, by which the series is trusted beyond the sample
_JUDGES = 2_048  # points of the sample on which a term's size is measured
_INHERITED = 1 / 30  # of the size of the term before, since one coefficient may be zero by chance


@dataclasses.dataclass(frozen=True, eq=False)
class Axes:
    """A point is `centre` + `from_axes` @ z. Over the sample the z are uncorrelated, with unit variance.

    `ends` has each axis's least and largest z, and `knots` its Leja points.
    """

    centre: Floats
    to_axes: Floats
    from_axes: Floats
    ends: Floats
    knots: Floats

    @classmethod
    def of(cls, points: Floats, lead: Floats) -> Self:
        """The first axis measures `lead` @ point, and each other what one input adds to those before it."""
        centre = points.mean(axis=1, keepdims=True)
        centred, rows, coordinates = points - centre, np.zeros((0, len(points))), np.zeros((0, points.shape[1]))
        for row in (lead, *np.eye(len(points))):
            whole = row @ centred
            shares = coordinates @ whole / len(whole)
            rest = whole - shares @ coordinates
            if (size := rest.std()) > max(_DEPENDENT * whole.std(), 1e-12 * np.abs(row @ centre).item()):
                rows, coordinates = (
                    np.vstack([rows, (row - shares @ rows) / size]),
                    np.vstack([coordinates, rest / size]),
                )
        ends = np.column_stack([coordinates.min(axis=1), coordinates.max(axis=1)])
        knots = np.reshape([_leja_points(*each) for each in ends], (len(rows), _MOST_DEGREE + 1))
        return cls(centre, rows, centred @ coordinates.T / points.shape[1], ends, knots)

    def coordinates(self, points: Floats) -> Floats:
        return self.to_axes @ (points - self.centre)

    def covers(self, points: Floats) -> Bools:
        """Which points are within the ends, and have no part that the axes leave out."""
        coordinates, margins = self.coordinates(points), _MARGIN * np.diff(self.ends)
        is_within = (self.ends[:, :1] - margins <= coordinates) & (coordinates <= self.ends[:, 1:] + margins)
        gaps = np.abs(self.centre + self.from_axes @ coordinates - points)
        allowed = 100 * _DEPENDENT * np.linalg.norm(self.from_axes, axis=1, keepdims=True) + 1e-9 * np.abs(self.centre)
        return np.asarray(is_within.all(axis=0) & (gaps <= allowed).all(axis=0))

    def nodes(self, degrees: Ints) -> Floats:
        """The point, in a column, at which each row of `degrees` takes its value."""
        return self.centre + self.from_axes @ np.take_along_axis(self.knots, degrees.T, axis=1)

    def terms(self, degrees: Ints, points: Floats) -> Floats:
        """Each row of `degrees` as a product of the φ, at the points."""
        products = np.ones((len(degrees), points.shape[1]))
        for knots, own, coordinates in zip(self.knots, degrees.T, self.coordinates(points), strict=True):
            knots = knots[: own.max() + 1]
            table = np.cumprod(np.vstack([np.ones(len(coordinates)), coordinates - knots[:-1, None]]), axis=0)
            products *= (table / np.prod(knots[:, None] - knots, axis=1, where=np.tri(len(knots), k=-1) > 0)[:, None])[
                own
            ]
        return products


@dataclasses.dataclass(frozen=True, eq=False)
class SparseSeries:
    """`degrees` has a row for each term, and `coefficients` a row for each replicate."""

    axes: Axes
    degrees: Ints
    coefficients: Floats

    @classmethod
    def fitted(
        cls, function: Callable[[Floats], Floats], axes: Axes, points: Floats, aim: float, most_terms: int
    ) -> "SparseSeries":
        """Adds terms until the next would change it by less than `aim` times its deviation over the `points`."""
        judges, origin = points[:, :: -(-points.shape[1] // _JUDGES)], (0,) * len(axes.knots)
        series = cls(
            axes, np.array([origin], np.int64), function(axes.centre[:, 0] + axes.from_axes @ axes.knots[:, 0])[:, None]
        )
        sizes, waiting, values = {origin: math.inf}, {origin: math.inf}, np.zeros(judges.shape[1])
        while waiting and len(sizes) < most_terms and max(waiting.values()) > aim * values.std():
            del waiting[last := max(waiting, key=waiting.__getitem__)]
            for index in (_stepped(last, axis, 1) for axis in range(len(origin)) if last[axis] < _MOST_DEGREE):
                before = [_stepped(index, axis, -1) for axis, degree in enumerate(index) if degree]
                if all(each in sizes and each not in waiting for each in before):
                    degrees = np.array([index])
                    node, term = axes.nodes(degrees), axes.terms(degrees, judges)[0]
                    missed = function(node[:, 0]) - series(node)[:, 0]
                    series = cls(
                        axes, np.vstack([series.degrees, degrees]), np.column_stack([series.coefficients, missed])
                    )
                    values += missed.mean() * term
                    beyond_noise = abs(missed.mean()) - 2 * missed.std(ddof=1) / math.sqrt(len(missed))
                    sizes[index] = max(beyond_noise, 0.0) * np.mean(term**4) ** 0.25  # that norm weighs the tails
                    waiting[index] = max(sizes[index], _INHERITED * min(sizes[each] for each in before))
        return series

    def __call__(self, points: Floats) -> Floats:
        """Returns (replicates, points)."""
        return self.coefficients @ self.axes.terms(self.degrees, points)

    def refitted(self, function: Callable[[Floats], Floats]) -> "SparseSeries":
        """The series with the same terms, through another function's values."""
        nodes = self.axes.nodes(self.degrees)
        values = np.array([function(node) for node in nodes.T])
        return dataclasses.replace(self, coefficients=np.linalg.solve(self.axes.terms(self.degrees, nodes).T, values).T)


def _stepped(index: tuple[int, ...], axis: int, step: int) -> tuple[int, ...]:
    return (*index[:axis], index[axis] + step, *index[axis + 1 :])


def _leja_points(low: float, high: float) -> Floats:
    """Each is as far as it can be from those before, under a weight that falls as a heavy-tailed density does."""
    candidates = np.sinh(np.linspace(math.asinh(low), math.asinh(high), _CANDIDATES // 2))
    candidates = np.append(
        candidates, (low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, _CANDIDATES // 2))
    )
    scores, points = (1 + candidates**2 / 4) ** -2, [0.0]
    for _ in range(_MOST_DEGREE):
        scores = scores * np.abs(candidates - points[-1])
        points.append(candidates[scores.argmax()])
    return np.array(points)
