"""Finds, for a stack of options, the direction to integrate in closed form and the lower bound that it gives.

The direction is that of the design point, the likeliest X at which the sum meets the strike. It is the fixed point of

    b = C a / √(aᵀ C a),    a_k = g_k exp(b_k z − b_k² / 2),    Σ a_k = K,

with a the gradient of the sum there (Hasofer and Lind 1974). Then the residual moves the sum only at second order. The
iteration need not converge: any direction gives an unbiased estimate. The bound is Curran's (1994), as in
`conditional/conditional_mean.py`. Every row takes the same number of steps, so that none depends on another.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import Bools, Floats
from pannier.core.distributions import normal_density
from pannier.estimators.stacked.options import ByRow, Options
from pannier.kernels.set_up import SetUpBackend

_ROOT_TOLERANCE = 1e-7  # of the last of Newton's steps, which leaves about its square
_LEAST_NET_VARIANCE = 1e-6  # as a share of the variance if nothing offset: below it, legs may cancel exactly
_SQUARED_MARGIN = 60.0  # added to z²: crossings count until the density is exp(−30) of that at the root
# Beyond `_FAR` deviations a second design point is sought, out to where the density is exp(−8) of that at the first. It
# is one if it lies less than `_SHORT` of the way along z to the root.
_FAR, _SQUARED_REACH, _SHORT = 2.0, 16.0, 0.6
_LARGEST_LOG_MOVE = 1.5  # of a term, over the distance to a far root. From random spreads
_CHECKED_POINTS = np.linspace(0, 1, 17)  # of the range of z, at which a second root is looked for


@dataclasses.dataclass(frozen=True, eq=False)
class DesignPoints(ByRow):
    """The conditional mean f(z) = Σ g_k exp(b_k z − b_k² / 2) of each row, with its `slopes` b along `direction`.

    If `is_found`, f rises through the strike at `roots`, where its terms are `at_root`. If it `crosses_once`, no path
    has a second crossing. Crossings count from `lowest` to `highest`. `masses` and `probabilities` are the columns of
    `Conditioning.region_masses`.
    """

    direction: Floats
    slopes: Floats
    roots: Floats
    at_root: Floats
    is_found: Bools
    crosses_once: Bools
    lowest: Floats
    highest: Floats
    masses: Floats
    probabilities: Floats


async def find_design_points(options: Options, covariance: Floats, host: SetUpBackend) -> DesignPoints:
    """`covariance` has a matrix for each row. A row with no root gets numbers that may not be finite."""
    forwards, strikes = options.forwards, options.strikes
    found = await host.design_search(forwards, strikes, covariance)
    direction, slopes, at_root, masses, roots, step, variance, probabilities = found
    gross = (np.abs(direction) * np.sqrt(options.variances)).sum(axis=1)
    is_found = (np.abs(step) < _ROOT_TOLERANCE) & (variance > _LEAST_NET_VARIANCE * gross * gross)
    is_found &= (at_root * slopes).sum(axis=1) > 0
    # Descartes' rule of signs: there is one crossing if every long slope is above every short one. A strike's is 0.
    least_long = np.where(forwards > 0, slopes, np.where(strikes < 0, 0.0, np.inf)[:, None]).min(axis=1)
    most_short = np.where(forwards < 0, slopes, np.where(strikes > 0, 0.0, -np.inf)[:, None]).max(axis=1)
    crosses_once = (least_long > most_short) & ((strikes >= 0) | (most_short < 0)) & ((strikes <= 0) | (least_long > 0))
    half_range = np.sqrt(roots * roots + _SQUARED_MARGIN)
    lowest, highest = slopes.min(axis=1, initial=0.0) - half_range, slopes.max(axis=1, initial=0.0) + half_range
    points = DesignPoints(
        direction, slopes, roots, at_root, is_found, crosses_once, lowest, highest, masses, probabilities
    )
    if (doubtful := is_found & ~crosses_once).any():
        is_found[doubtful] = _has_one_root(options.select(doubtful), points.select(doubtful))
    # Where terms pull against each other and grow much on the way out, a mix of them can be a second design point.
    is_bent = np.sqrt(options.variances.max(axis=1)) * np.abs(roots) > _LARGEST_LOG_MOVE
    is_found &= crosses_once | ~is_bent | (np.abs(roots) <= _FAR)
    if (far := is_found & (np.abs(roots) > _FAR)).any():
        is_found[far] = ~_has_another_way(options.select(far), points.select(far), covariance[far])
    return points


def _has_another_way(options: Options, points: DesignPoints, covariance: Floats) -> Bools:
    """Whether the likeliest path to some term's own rise or fall reaches the strike, well short of the root in z.

    That is a second design point, which the paths about the first would seldom visit.
    """
    deviations = np.sqrt(np.where(options.variances > 0, options.variances, np.inf))
    reach, roots = np.sqrt(points.roots**2 + _SQUARED_REACH)[:, None], points.roots[:, None]
    growth = np.exp(covariance * (reach / deviations)[:, :, None])
    levels, along = (options.forwards * np.exp(options.variances / -2))[:, :, None], reach * points.slopes / deviations
    found = np.zeros(len(roots), np.bool_)
    for factors, z in ((growth, along), (1 / growth, -along)):
        is_reached = ((factors @ levels)[:, :, 0] > options.strikes[:, None]) == (roots > 0)
        found |= (is_reached & (z / roots < _SHORT)).any(axis=1)
    return found


def _has_one_root(options: Options, points: DesignPoints) -> Bools:
    """Whether the conditional mean is below the strike before its root, and above it after, all over the range."""
    grid = points.lowest[:, None] + (points.highest - points.lowest)[:, None] * _CHECKED_POINTS
    slopes = points.slopes[:, None]
    means = (options.forwards[:, None] * np.exp((grid[:, :, None] - slopes / 2) * slopes)).sum(axis=2)
    return np.asarray(((means > options.strikes[:, None]) == (grid > points.roots[:, None])).all(axis=1))


@dataclasses.dataclass(frozen=True, eq=False)
class LowerBounds(ByRow):
    """The `values` of the payoff over the z beyond the root, and the `magnitudes` that set their rounding errors."""

    values: Floats
    magnitudes: Floats


def lower_bounds(options: Options, points: DesignPoints) -> LowerBounds:
    forwards, strikes, roots = options.forwards, options.strikes, points.roots
    masses, probabilities, sizes = points.masses, points.probabilities, np.abs(forwards)
    linear_weight = (roots < 0) * 1.0 - (options.side < 0)  # the payoff's linear part counts in full if z = 0 pays
    amplification = 1 + roots * roots / 4  # a tail's relative rounding error grows with the square of its distance
    values = linear_weight * (forwards.sum(axis=1) - strikes) + (
        (masses * forwards).sum(axis=1) - strikes * probabilities
    )
    magnitudes = np.abs(linear_weight) * (sizes.sum(axis=1) + np.abs(strikes))
    magnitudes += amplification * ((np.abs(masses) * sizes).sum(axis=1) + np.abs(strikes * probabilities))
    if options.digital.any():
        # Rounding the terms moves the root by (gross size / slope), at a cost of the density there.
        moves = np.abs(points.at_root).sum(axis=1) / (points.at_root * points.slopes).sum(axis=1)
        rounding = np.abs(linear_weight) + amplification * np.abs(probabilities) + normal_density(roots) * moves
        values = np.where(options.digital, options.side * (linear_weight + probabilities), values)
        magnitudes = np.where(options.digital, rounding, magnitudes)
    return LowerBounds(values, magnitudes)
