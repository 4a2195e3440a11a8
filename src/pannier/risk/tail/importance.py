"""Importance sampling of the far tail of a book's loss.

The scenarios' normals are drawn from a mixture proposal q(z) = Σ_j π_j N(z; μ_j, diag s²), and weighted by the
likelihood ratio φ(z) / q(z). One component stays at the origin, which bounds the weights (a defensive mixture,
Hesterberg 1995). The other centres come from the cross-entropy method (Rubinstein and Kroese 2004) on pilot samples,
which never count in the results, and from the design points that those miss (`design_points.py`).

A *design point* is the likeliest scenario, along some direction, that loses more than a threshold. The *elite* are a
pilot's worst scenarios. The fractions passed to `book_profits` are shares of the progress bar.
"""

import dataclasses
import math
import statistics

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.estimators.estimator import PILOT_SCRAMBLE
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Mixture
from pannier.qmc.streams import make_stream
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.profits import book_profits
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.simulated import SimulatedReturns
from pannier.risk.tail.design_points import DesignPoints, find_design_points
from pannier.risk.tail.quantiles import LossSample

_PILOT_SCENARIOS, _ROUNDS = 2_048, 4  # scenarios in a round of the cross-entropy method, and the most rounds
_FEWEST_ELITE = 64  # a round fits its centres to at least this many of the worst scenarios
_SHIFTED, _WIDENED = 16, 4  # how many leading normals are shifted, and how many also widened
_FIRST_WIDENING, _WIDENING = 2.0, 1.2  # their standard deviation in the first round, and afterwards
# The radii searched for design points, as offsets from the normal quantile of VaR, and of the worst scenario.
_VAR_RADII, _WORST_RADII = np.arange(-1, 4, 0.5), np.arange(4.0)
# A design point is undersampled if its likelihood ratio is this many times exp(−q²/2), which is what a shift to
# the normal quantile q gives at q.
_UNDERSAMPLED = 8.0
_INNER_CENTRE = 0.65  # a second centre, this far towards each design point, covers several smaller losses at once
_EXCESS_SCENARIOS = 1_024  # scenarios that estimate the excess beyond the worst one


def with_importance_sampling(
    workers: Workers, book: Book, unweighted: SimulatedReturns, level: float, count: int
) -> SimulatedReturns:
    """Returns the generator `unweighted` with a mixture proposal fitted to the losses beyond VaR at `level`."""
    if not unweighted.dimensions:
        return unweighted
    mixture, loss_sample = _by_cross_entropy(workers, book, unweighted, level)
    quantile = max(statistics.NormalDist().inv_cdf(level), 1.5)
    var = loss_sample.var(1 - level)
    threshold = var - (var - loss_sample.var(0.5)) / 20  # just below VaR, which may be exactly a digital's payment
    centres, shares = find_design_points(workers, book, unweighted, count, threshold, quantile + _VAR_RADII)
    is_undersampled = _log_likelihood_ratios(mixture, centres) > math.log(_UNDERSAMPLED) - quantile**2 / 2
    if is_undersampled.any():
        added = _mixture_around(DesignPoints(centres[is_undersampled], shares[is_undersampled]))
        # The missed points get half of the scenarios if they hold over 5% of the tail, and otherwise an eighth.
        mixture = _combined(mixture, added, 0.5 if shares[is_undersampled].sum() > 1 / 20 else 0.125)
    return _with_mixture(unweighted, book, mixture)


def excess_beyond_worst(workers: Workers, book: Book, unweighted: SimulatedReturns, loss_sample: LossSample) -> float:
    """Estimates E[(L − worst)⁺], for the worst loss in a sample that was drawn without importance sampling.

    The sample itself cannot show it, so a pilot is drawn around the design points beyond that loss.
    """
    count, paths_before = len(loss_sample.losses), workers.paths
    # The worst loss is taken again from the 16 worst scenarios, by the same revaluation as the pilot's.
    worst = -float(book_profits(workers, 0.0, book, unweighted, np.sort(loss_sample.order[:16]))[0].min())
    design_points = find_design_points(
        workers, book, unweighted, count, worst, _WORST_RADII - statistics.NormalDist().inv_cdf(1 / count)
    )
    excess = 0.0
    if len(design_points.shares):
        profits, ratios = book_profits(
            workers,
            0.02,
            book,
            _pilot(unweighted, book, _mixture_around(design_points), 0),
            np.arange(_EXCESS_SCENARIOS),
        )
        excess = float(np.mean(ratios * np.maximum(-profits - worst - book.rounding, 0.0)))
    workers.paths = paths_before
    return excess


def _by_cross_entropy(
    workers: Workers, book: Book, unweighted: SimulatedReturns, level: float
) -> tuple[Mixture, LossSample]:
    """Returns a mixture with one or two centres fitted to the pilots' worst scenarios, and the last pilot's losses."""
    shifted_dimensions = min(unweighted.dimensions, _SHIFTED)
    is_widened, indices = np.arange(shifted_dimensions) < _WIDENED, np.arange(_PILOT_SCENARIOS)
    mixture, paths_before = Mixture.widening(np.where(is_widened, _FIRST_WIDENING, 1.0)), workers.paths
    for index in range(_ROUNDS):
        pilot = _pilot(unweighted, book, mixture, index)
        profits, ratios = book_profits(workers, 0.02, book, pilot, indices)
        loss_sample, workers.paths = LossSample(-profits, ratios), paths_before
        if np.ptp(profits) <= book.rounding:
            return unweighted.mixture, loss_sample
        rank = loss_sample.rank(1 - level)
        elite = np.sort(loss_sample.order[: max(rank, _FEWEST_ELITE)])
        (points,) = workers.map(_coordinates, pilot, [elite], 0.0)
        centres, shares = _centres(
            points[:shifted_dimensions].T, ratios[elite], has_t_scale=unweighted.degrees is not None
        )
        # Rounding hides the backends' differences in the last digits, so that all of them draw the same scenarios.
        shifts = np.round(np.vstack([np.zeros(shifted_dimensions), 0.6 * centres, centres]) * 16) / 16
        # A quarter of the scenarios stay at the origin, a quarter go 60% of the way to the centres, and half go there.
        mixture = Mixture(
            np.where(is_widened, _WIDENING, 1.0), shifts, np.concatenate([[0.25], shares / 4, shares / 2])
        )
        if index and rank >= _FEWEST_ELITE:
            break
    return mixture, loss_sample


def _mixture_around(design_points: DesignPoints) -> Mixture:
    """Returns a mixture centred on, and part of the way to, each design point.

    The points' shares are rough, so their square roots are used, which evens them out.
    """
    shares = np.sqrt(design_points.shares) / np.sqrt(design_points.shares).sum()
    used = design_points.centres.any(axis=0)
    centres = design_points.centres[:, : np.flatnonzero(used)[-1] + 1]
    return Mixture(
        np.ones(centres.shape[1]), np.vstack([_INNER_CENTRE * centres, centres]), np.append(shares, 2 * shares) / 3
    )


def _combined(first: Mixture, second: Mixture, share: float) -> Mixture:
    """Returns the mixture of two mixtures, in which `second` has the weight `share` and the scales of `first`."""
    width = max(len(first.scales), len(second.scales))
    shifts = np.vstack([_resized(first.shifts, width), _resized(second.shifts, width)])
    scales = np.append(first.scales, np.ones(width - len(first.scales)))
    return Mixture(scales, shifts, np.append((1 - share) * first.shares, share * second.shares))


def _log_likelihood_ratios(mixture: Mixture, points: Floats) -> Floats:
    """Returns ln(standard normal density / mixture density) at each row of `points`."""
    leading = _resized(points, len(mixture.scales))
    distances = (((leading[:, None] - mixture.shifts) / mixture.scales) ** 2).sum(axis=2)
    return (leading**2).sum(axis=1) / -2 - np.logaddexp.reduce(mixture.log_peak_densities - distances / 2, axis=1)


def _resized(rows: Floats, width: int) -> Floats:
    """Returns the rows cut, or padded with zeros, to `width` columns."""
    return np.hstack([rows[:, :width], np.zeros((len(rows), max(0, width - rows.shape[1])))])


def _pilot(unweighted: SimulatedReturns, book: Book, mixture: Mixture, index: int) -> SimulatedReturns:
    """Returns a generator for pilot round `index`, on a scramble that the run's own scenarios never use."""
    return _with_mixture(
        unweighted, book, mixture, batch_starts=np.zeros(1, dtype=np.int64), first_scramble=PILOT_SCRAMBLE + index
    )


def _with_mixture(unweighted: SimulatedReturns, book: Book, mixture: Mixture, **others: object) -> SimulatedReturns:
    stream = make_stream(book.valuation.method, mixture.selectors + unweighted.dimensions)
    return dataclasses.replace(unweighted, mixture=mixture, stream=stream, **others)  # type: ignore[arg-type]


def _coordinates(pilot: SimulatedReturns, indices: Ints, backend: Backend) -> Floats:
    return on_host(backend, pilot.normals(backend, indices)[0])


def _centres(points: Floats, ratios: Floats, has_t_scale: bool) -> tuple[Floats, Floats]:
    """Returns the weighted mean of the points on each side of their principal axis, and each side's share.

    There are two sides because a book can lose on both a rise and a fall.
    """
    weights = np.minimum(ratios, 8 * np.median(ratios))  # capped, so that a few points do not dominate
    prices = points[:, int(has_t_scale and points.shape[1] > 1) :]
    is_above = prices @ np.linalg.eigh((prices.T * weights) @ prices)[1][:, -1] > 0
    centres, masses = [], []
    for side in (is_above == is_above[0], is_above != is_above[0]):
        if side.sum() >= _FEWEST_ELITE // 8:
            normalised = weights[side] / weights[side].sum()
            centre = normalised @ points[side]
            # A shift within √6 standard errors of zero is dropped, since it would only add variance.
            centres.append(centre * (centre**2 > 6 * (normalised @ normalised)))
            masses.append(weights[side].sum())
    # Two sides' shares are rounded to quarters, and neither is zero.
    first = 1.0 if len(masses) == 1 else np.clip(np.round(4 * masses[0] / sum(masses)), 1, 3) / 4
    return np.array(centres), np.array([first, 1 - first][: len(masses)])
