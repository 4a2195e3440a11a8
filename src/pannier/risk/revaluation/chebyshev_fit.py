"""Fits a Chebyshev series to each of several options' values, as functions of a few risk factors.

They are evaluated on a tensor grid of Chebyshev points, in a box along the principal axes of the moves (Gass, Glau,
Mahlstedt and Mair 2018). An option's error is estimated from its last coefficients on each axis, and the grid is
refined while that saves work.

Those coefficients vanish by chance for a kink midway between two points, and a smile has a kink at its outermost quote.
So a refined series must also reproduce the values on the grid before it, whose points lie between its own.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.kernels.chebyshev import ChebyshevSeries

TERM_COST = 0.05  # of one coefficient in one scenario, in the units of `Pricer.cost`
_FIRST_POINTS = (13, 7, 5, 4, 4, 4)  # on each axis, the longest first
MOST_AXES = len(_FIRST_POINTS)
REACH = 5.0  # the box's half-width, in standard deviations of the moves along each axis
_FLAT = 1e-6  # an axis that is shorter than this share of the longest has one point
_MOST_POINTS = 201  # on an axis. What needs more has a kink, and its error would fall only as 1 / points
_LOCAL_ERROR = 8  # times an option's allowed error, at a point of the grid before: such peaks seldom coincide
_SAVING = 8  # a grid must cost this many times less than the scenarios that it saves
_KEPT_SHARE = 0.25  # of the coefficients, typically, that are not negligible


class Box(NamedTuple):
    """The moves' mean, their principal axes in columns, and the box's half-widths, the longest first."""

    centre: Floats
    axes: Floats
    half_widths: Floats

    @classmethod
    def of(cls, moves: Floats, reach: float = REACH) -> "Box":
        centre = moves.mean(axis=1)
        deviations = moves - centre[:, None]
        variances, axes = np.linalg.eigh(deviations @ deviations.T / moves.shape[1])
        half_widths = reach * np.sqrt(np.maximum(variances[::-1], 1e-30))
        return cls(centre, axes[:, ::-1], np.maximum(half_widths, _FLAT * half_widths[0]))

    @property
    def first_shape(self) -> Ints:
        return np.where(self.half_widths > _FLAT * self.half_widths[0], _FIRST_POINTS[: len(self.centre)], 1)

    def moves_at(self, points: Floats) -> Floats:
        return self.centre[:, None] + (self.axes * self.half_widths) @ points

    def series(self, rows: Ints, coefficients: Floats) -> ChebyshevSeries:
        matrix = (self.axes / self.half_widths).T
        return ChebyshevSeries(rows, -matrix @ self.centre, matrix, coefficients)


def refined(
    profits_at: Callable[[Floats], Floats],
    shape: Ints,
    allowed: Floats,
    costs: Floats,
    scenarios: int,
    needs_all: bool = False,
) -> tuple[Floats, Bools]:
    """Returns each option's coefficients on the finest grid worth its cost, and whether its error is `allowed`.

    If the caller `needs_all` the series, the last of them saves the cost of every option.
    """
    # What each point of the grid adds to the cost of a scenario, with a margin: its valuation, and its coefficient.
    point_cost = _SAVING * costs.sum() / scenarios + 2 * _KEPT_SHARE * TERM_COST
    coefficients, is_followed, last_profits = np.zeros(0), np.zeros(len(costs), np.bool_), None
    while point_cost * shape.prod() <= costs[~is_followed | needs_all].sum():
        profits = profits_at(_grid(*shape.tolist())).reshape(-1, *shape)
        coefficients, errors = _interpolated(profits)
        is_followed = errors.sum(axis=1) <= allowed
        finer, is_coarse = shape * 7 // 4, (errors > allowed[:, None] / len(shape))[~is_followed]
        if last_profits is not None:
            is_followed &= _largest_errors(coefficients, last_profits) <= _LOCAL_ERROR * allowed
        is_hopeless = (is_coarse & (finer > _MOST_POINTS)).any(axis=1)
        if not (to_refine := is_coarse[~is_hopeless].any(axis=0)).any():
            break
        last_profits, shape = profits, np.where(to_refine, finer, shape)
    return coefficients, is_followed


def _interpolated(profits: Floats) -> tuple[Floats, Floats]:
    """Returns each option's coefficients from its `profits` on a grid, and an estimate of its error from each axis."""
    shape = profits.shape[1:]
    coefficients, errors = profits, np.zeros((len(profits), len(shape)))
    for axis, count in enumerate(shape):
        coefficients = _points(count)[1] @ coefficients.reshape(-1, count, math.prod(shape[axis + 1 :]))
    magnitudes = np.abs(coefficients).reshape(-1, *shape)
    for axis, count in enumerate(shape):
        if count > 1:
            by_degree = magnitudes.sum(axis=tuple(other + 1 for other in range(len(shape)) if other != axis))
            # The last coefficient is zero for an even or odd function, so the one before counts a little.
            errors[:, axis] = np.maximum(by_degree[:, -1], by_degree[:, -2] / 32)
    return coefficients.reshape(-1, *shape), errors


def _largest_errors(coefficients: Floats, profits: Floats) -> Floats:
    """Returns how far each option's series is from its `profits` on another grid, at worst."""
    values, shape = coefficients, coefficients.shape[1:]
    for axis, (degrees, count) in enumerate(zip(shape, profits.shape[1:], strict=True)):
        values = _basis(count, degrees) @ values.reshape(-1, degrees, math.prod(shape[axis + 1 :]))
    return np.asarray(np.abs(values.reshape(len(profits), -1) - profits.reshape(len(profits), -1)).max(axis=1))


@functools.cache
def _basis(count: int, degrees: int) -> Floats:
    """The first `degrees` polynomials at each of `count` points."""
    return np.polynomial.chebyshev.chebvander(_points(count)[0], degrees - 1)


@functools.lru_cache(maxsize=64)
def _grid(*shape: int) -> Floats:
    """The tensor grid's points, in columns."""
    return np.reshape(np.meshgrid(*[_points(count)[0] for count in shape], indexing="ij"), (len(shape), -1))


@functools.cache
def _points(count: int) -> tuple[Floats, Floats]:
    """The extrema of a Chebyshev polynomial, which include ±1, and the matrix from values there to coefficients."""
    points = np.polynomial.chebyshev.chebpts2(count) if count > 1 else np.zeros(1)
    return points, np.linalg.inv(np.polynomial.chebyshev.chebvander(points, count - 1))
