"""Fits a *proxy* for the options that depend on only a few risk factors: one Chebyshev series for each set of those.

`chebyshev_fit.py` fits them to the formula. An option that is not smooth enough, such as one near its expiry, is left
out.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.backends.selection import host_name, open_backend
from pannier.core.arrays import Floats, Ints
from pannier.kernels.backend import Backend
from pannier.kernels.chebyshev import ChebyshevSeries, ChebyshevSums
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.chebyshev_fit import MOST_AXES, REACH, TERM_COST, Box, refined
from pannier.risk.revaluation.kernel_batches import LOG_VOL_SCALE, ProxyBatch, position_batches, with_logarithms
from pannier.risk.revaluation.pricers.between_laws import BetweenLaws, formulas_of
from pannier.risk.revaluation.pricers.position import PreparedPosition
from pannier.risk.revaluation.workers import Workers

_NEGLIGIBLE = 1 / 8  # a coefficient below this share of one option's allowed error is dropped
# Moving vols double a set's axes. Its box is then smaller and its grid may be finer. An error is estimated at the box's
# corners, which few scenarios come near on so many axes: on a desk's book that overstated it some hundredfold.
_REACH_WITH_VOLS, _POINTS_WITH_VOLS, _LEEWAY_WITH_VOLS = 4.0, 2, 30.0
_FITTING_COST = 1e6  # of one set of risk factors, beside the formula's own, in the units of `Pricer.cost`
_SETS_PER_TASK = 256


class _Fitting(NamedTuple):
    """The `moves` of a pilot sample of the run's `scenarios`, and the error `allowed` to each option."""

    book: Book
    moves: Floats
    scenarios: int
    allowed: float
    first_logarithm: int


def candidates(book: Book, count: int) -> list[list[int]]:
    """Returns the places of the options on each set of risk factors that is worth a proxy in `count` scenarios."""
    sets: dict[bytes, list[int]] = {}
    for place, (position, rows) in enumerate(zip(book.positions, book.rows, strict=True)):
        if len(rows) <= MOST_AXES and any(each.underlying.open for each in formulas_of(position.pricer)):
            sets.setdefault(rows.tobytes(), []).append(place)
    return [places for places in sets.values() if cost_of(book, places) * count > _FITTING_COST]


def cost_of(book: Book, places: Sequence[int]) -> float:
    return sum(book.positions[at].pricer.cost for at in places)


def with_proxy(workers: Workers, book: Book, sets: list[list[int]], moves: Floats, count: int, allowed: float) -> Book:
    """Returns the book with a proxy for those of the options in `sets` that it can follow, if there are any.

    `moves` are those of a sample of the scenarios, and `allowed` is the error of the whole proxy, in money.
    """
    # A value is far smoother in the logarithm of a vol's multiplier, which has no end at a vol of zero.
    first = len(book.risk_factors) if book.valuation.vol_moves == "multipliers" else book.input_count
    shared = _Fitting(book, with_logarithms(np, moves, first), count, allowed / math.sqrt(sum(map(len, sets))), first)
    tasks = [sets[start : start + _SETS_PER_TASK] for start in range(0, len(sets), _SETS_PER_TASK)]
    fits = [fit for own in workers.map(_fit_each, shared, tasks, 0.05, is_python=True) for fit in own if fit]
    if not fits:
        return book
    series, places = [each for each, _ in fits], [at for _, own in fits for at in own]
    unit = 2.0 ** math.frexp(max(np.abs(each.coefficients).max() for each in series))[1]  # so that no float overflows
    kernel = ChebyshevSums([each._replace(coefficients=each.coefficients / unit) for each in series])
    return dataclasses.replace(
        book, proxy=ProxyBatch(places, kernel, unit, TERM_COST * len(kernel.packed.reals), first)
    )


def _fit_each(shared: _Fitting, sets: list[list[int]], backend: Backend) -> list[tuple[ChebyshevSeries, Ints] | None]:
    """Fits on the host, as a grid is too small for a GPU. An option that overflows in its box is left out."""
    name = host_name() if backend.name == "gpu" else backend.name
    with open_backend(shared.book.valuation.method, chosen=name) as host, np.errstate(all="ignore"):
        return [_fit(shared, places, host) for places in sets]


def _fit(shared: _Fitting, places: list[int], backend: Backend) -> tuple[ChebyshevSeries, Ints] | None:
    """Returns the series for the total profit of the options that it can follow, and their places."""
    book, rows = shared.book, shared.book.rows[places[0]]
    has_more_axes = bool(book.valuation.vol_moves) and len(rows) > 2
    reach, points, leeway = (
        (_REACH_WITH_VOLS, _POINTS_WITH_VOLS, _LEEWAY_WITH_VOLS) if has_more_axes else (REACH, 1, 1.0)
    )
    box, positions = Box.of(shared.moves[rows], reach), [_smooth(book.positions[at]) for at in places]
    batches = position_batches(positions, [np.arange(len(rows))] * len(places))
    order = np.array([places[at] for batch in batches for at in batch.places])
    costs, sizes = np.array([(book.positions[at].pricer.cost, book.positions[at].size) for at in order.tolist()]).T

    def profits_at(points: Floats) -> Floats:
        given, is_vol = box.moves_at(points), rows >= shared.first_logarithm
        given[is_vol] = np.expm1(given[is_vol] / LOG_VOL_SCALE)
        moves = backend.xp.asarray(given, dtype=backend.dtype)
        return np.vstack([backend.to_host(batch.profits(backend, moves, True)) for batch in batches])

    allowed = np.maximum(leeway * shared.allowed, book.precision * sizes)
    coefficients, is_followed = refined(profits_at, box.first_shape, allowed, costs, points * shared.scenarios)
    if not is_followed.any():
        return None
    total = coefficients[is_followed].sum(axis=0)
    total[np.abs(total) < _NEGLIGIBLE * shared.allowed] = 0.0
    if TERM_COST * np.count_nonzero(total) > costs[is_followed].sum() / 2:
        return None
    return box.series(rows, total), order[is_followed]


def _smooth(position: PreparedPosition) -> PreparedPosition:
    """The box's corners lie beyond the scenarios, where a polynomial between laws must go on with no jump."""
    pricer = position.pricer
    return dataclasses.replace(position, pricer=pricer.within) if isinstance(pricer, BetweenLaws) else position
