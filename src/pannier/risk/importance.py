"""Importance sampling of the far tail, aimed by the cross-entropy method on pilot scenarios that never count."""

import dataclasses

import numpy as np

from pannier.arrays import Floats, Ints
from pannier.estimators.estimator import PILOT_SCRAMBLE
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Tilt
from pannier.qmc.streams import make_stream
from pannier.risk.book import Book
from pannier.risk.exposure import on_host
from pannier.risk.revaluation import book_profits
from pannier.risk.simulated import Simulated
from pannier.risk.tail import Tail
from pannier.risk.workers import Workers

_PILOT, _ROUNDS, _FEWEST_ELITE = 2_048, 4, 64
_TILTED, _WIDENED = 16, 4
_FIRST_WIDENING, _WIDENING = 2.0, 1.2


def aimed(workers: Workers, book: Book, plain: Simulated, level: float) -> Simulated:
    """A mixture of the plain law, which bounds the weights, and of laws about the ways to lose beyond `level`."""
    tilted = min(plain.dimensions, _TILTED)
    if not tilted:
        return plain
    is_widened, indices = np.arange(tilted) < _WIDENED, np.arange(_PILOT)
    tilt, counted = Tilt.widening(np.where(is_widened, _FIRST_WIDENING, 1.0)), workers.paths
    for index in range(_ROUNDS):
        pilot = _with(plain, book, tilt, starts=np.zeros(1, dtype=np.int64), first_scramble=PILOT_SCRAMBLE + index)
        profits, ratios = book_profits(workers, 0.02, book, pilot, indices)
        tail, workers.paths = Tail(-profits, ratios), counted
        if np.ptp(profits) <= book.rounding:
            return plain
        rank = tail.rank(1 - level)
        elite = np.sort(tail.order[: max(rank, _FEWEST_ELITE)])
        (points,) = workers.map(_coordinates, pilot, [elite], 0.0)
        centres, shares = _centres(points[:tilted].T, ratios[elite], is_scale=plain.degrees is not None)
        # Coarse figures are the same on every backend, and so then are the scenarios.
        shifts = np.round(np.vstack([np.zeros(tilted), 0.6 * centres, centres]) * 16) / 16
        tilt = Tilt(np.where(is_widened, _WIDENING, 1.0), shifts, np.concatenate([[0.25], shares / 4, shares / 2]))
        if index and rank >= _FEWEST_ELITE:
            break
    return _with(plain, book, tilt)


def _with(plain: Simulated, book: Book, tilt: Tilt, **others: object) -> Simulated:
    stream = make_stream(book.valuation.method, tilt.selectors + plain.dimensions)
    return dataclasses.replace(plain, tilt=tilt, stream=stream, **others)  # type: ignore[arg-type]


def _coordinates(pilot: Simulated, indices: Ints, backend: Backend) -> Floats:
    return on_host(backend, pilot.normals(backend, indices)[0])


def _centres(points: Floats, ratios: Floats, is_scale: bool) -> tuple[Floats, Floats]:
    """The mean of the points on each side of their main axis, since a book can lose both ways, and their shares."""
    weights = np.minimum(ratios, 8 * np.median(ratios))  # or a few points would decide
    prices = points[:, int(is_scale and points.shape[1] > 1) :]
    is_above = prices @ np.linalg.eigh((prices.T * weights) @ prices)[1][:, -1] > 0
    centres, masses = [], []
    for side in (is_above == is_above[0], is_above != is_above[0]):
        if side.sum() >= _FEWEST_ELITE // 8:
            own = weights[side] / weights[side].sum()
            centre = own @ points[side]
            centres.append(centre * (centre**2 > 6 * (own @ own)))  # within its noise, a shift only adds variance
            masses.append(weights[side].sum())
    first = 1.0 if len(masses) == 1 else np.clip(np.round(4 * masses[0] / sum(masses)), 1, 3) / 4
    return np.array(centres), np.array([first, 1 - first][: len(masses)])
