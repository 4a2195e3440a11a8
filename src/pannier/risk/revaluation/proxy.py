"""Fits a *proxy* for the options that depend on only a few risk factors: one Chebyshev series for each set of those.

The formula is evaluated on a tensor grid of Chebyshev points, in a box along the principal axes of the set's moves
(Gass, Glau, Mahlstedt and Mair 2018). An option's error is estimated from its last coefficients on each axis, and the
grid is refined while that saves work. An option that is not smooth enough, such as one near its expiry, is left out.

Those coefficients vanish by chance for a kink midway between two points, and a smile has a kink at its outermost quote.
So a refined series must also reproduce the values on the grid before it, whose points lie between its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pannier.backends.selection import host_name, open_backend
from pannier.core.arrays import Bools, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.kernels.chebyshev import ChebyshevSeries, ChebyshevSums
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.kernel_batches import ProxyBatch, position_batches
from pannier.risk.revaluation.pricers.formula import FormulaPricer
from pannier.risk.revaluation.vol_polynomial import VolPolynomial
from pannier.risk.revaluation.workers import Workers

_NEGLIGIBLE = 1 / 8  # a coefficient below this share of one option's allowed error is dropped
_REACH = 5.0  # the box's half-width, in standard deviations of the moves along each axis
_FLAT = 1e-6  # an axis that is shorter than this share of the longest has one point
_FIRST_POINTS = (13, 7, 5, 4, 4, 4)  # on each axis, the longest first. Options on more risk factors have no proxy
_MOST_POINTS = 201  # on an axis. What needs more has a kink, and its error would fall only as 1 / points
_LOCAL_ERROR = 8  # times an option's allowed error, at a point of the grid before: such peaks seldom coincide
_SAVING = 8  # a grid must cost this many times less than the scenarios that it saves
_FITTING_COST = 1e6  # of one set of risk factors, beside the formula's own, in the units of `Pricer.cost`
_TERM_COST = 0.05  # of one coefficient in one scenario
_KEPT_SHARE = 0.25  # of the coefficients, typically, that are not negligible
_SETS_PER_TASK = 256


class _Fitting(NamedTuple):
    """The `moves` of a pilot sample of the run's `scenarios`, and the error `allowed` to each option."""

    book: Book
    moves: Floats
    scenarios: int
    allowed: float


def candidates(book: Book, count: int) -> list[list[int]]:
    """Returns the places of the options on each set of risk factors that is worth a proxy in `count` scenarios."""
    sets: dict[bytes, list[int]] = {}
    for place, (position, rows) in enumerate(zip(book.positions, book.rows, strict=True)):
        pricer = position.pricer.pricers[0] if isinstance(position.pricer, VolPolynomial) else position.pricer
        is_option = isinstance(pricer, FormulaPricer) and pricer.underlying.open
        if is_option and len(rows) <= len(_FIRST_POINTS):
            sets.setdefault(rows.tobytes(), []).append(place)
    return [places for places in sets.values() if cost_of(book, places) * count > _FITTING_COST]


def cost_of(book: Book, places: Sequence[int]) -> float:
    return sum(book.positions[at].pricer.cost for at in places)


def with_proxy(workers: Workers, book: Book, sets: list[list[int]], moves: Floats, count: int, allowed: float) -> Book:
    """Returns the book with a proxy for those of the options in `sets` that it can follow, if there are any.

    `moves` are those of a sample of the scenarios, and `allowed` is the error of the whole proxy, in money.
    """
    shared = _Fitting(book, moves, count, allowed / math.sqrt(sum(map(len, sets))))
    tasks = [sets[start : start + _SETS_PER_TASK] for start in range(0, len(sets), _SETS_PER_TASK)]
    fits = [fit for own in workers.map(_fit_each, shared, tasks, 0.05, is_python=True) for fit in own if fit]
    if not fits:
        return book
    series, places = [each for each, _ in fits], [at for _, own in fits for at in own]
    unit = 2.0 ** math.frexp(max(np.abs(each.coefficients).max() for each in series))[1]  # so that no float overflows
    kernel = ChebyshevSums([each._replace(coefficients=each.coefficients / unit) for each in series])
    return dataclasses.replace(book, proxy=ProxyBatch(places, kernel, unit, _TERM_COST * len(kernel.packed.reals)))


def _fit_each(shared: _Fitting, sets: list[list[int]], backend: Backend) -> list[tuple[ChebyshevSeries, Ints] | None]:
    """Fits on the host, as a grid is too small for a GPU. An option that overflows in its box is left out."""
    name = host_name() if backend.name == "gpu" else backend.name
    with open_backend(shared.book.valuation.method, chosen=name) as host, np.errstate(all="ignore"):
        return [_fit(shared, places, host) for places in sets]


def _fit(shared: _Fitting, places: list[int], backend: Backend) -> tuple[ChebyshevSeries, Ints] | None:
    """Returns the series for the total profit of the options that it can follow, and their places."""
    book, rows = shared.book, shared.book.rows[places[0]]
    centre, axes, half_widths = _box(shared.moves[rows])
    batches = position_batches([book.positions[at] for at in places], [np.arange(len(rows))] * len(places))
    order = np.array([places[at] for batch in batches for at in batch.places])
    costs, sizes = np.array([(book.positions[at].pricer.cost, book.positions[at].size) for at in order.tolist()]).T

    def profits_at(points: Floats) -> Floats:
        moves = backend.xp.asarray(centre[:, None] + (axes * half_widths) @ points, dtype=backend.dtype)
        return np.vstack([backend.to_host(batch.profits(backend, moves, True)) for batch in batches])

    shape = np.where(half_widths > _FLAT * half_widths[0], _FIRST_POINTS[: len(rows)], 1)
    allowed = np.maximum(shared.allowed, book.precision * sizes)
    coefficients, is_followed = _refined(profits_at, shape, allowed, costs, shared.scenarios)
    if not is_followed.any():
        return None
    total = coefficients[is_followed].sum(axis=0)
    total[np.abs(total) < _NEGLIGIBLE * shared.allowed] = 0.0
    if _TERM_COST * np.count_nonzero(total) > costs[is_followed].sum() / 2:
        return None
    matrix = (axes / half_widths).T
    return ChebyshevSeries(rows, -matrix @ centre, matrix, total), order[is_followed]


def _refined(
    profits_at: Callable[[Floats], Floats], shape: Ints, allowed: Floats, costs: Floats, scenarios: int
) -> tuple[Floats, Bools]:
    """Returns each option's coefficients on the finest grid worth its cost, and whether its error is `allowed`."""
    # What each point of the grid adds to the cost of a scenario, with a margin: its valuation, and its coefficient.
    point_cost = _SAVING * costs.sum() / scenarios + 2 * _KEPT_SHARE * _TERM_COST
    coefficients, is_followed, last_profits = np.zeros(0), np.zeros(len(costs), np.bool_), None
    while point_cost * shape.prod() <= costs[~is_followed].sum():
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


def _box(moves: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns the moves' mean, their principal axes in columns, and the box's half-widths, the longest first."""
    centre = moves.mean(axis=1)
    deviations = moves - centre[:, None]
    variances, axes = np.linalg.eigh(deviations @ deviations.T / moves.shape[1])
    half_widths = _REACH * np.sqrt(np.maximum(variances[::-1], 1e-30))
    return centre, axes[:, ::-1], np.maximum(half_widths, _FLAT * half_widths[0])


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
