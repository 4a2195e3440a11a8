"""The likeliest ways for the sum to reach a strike: the design points of reliability analysis.

A way is a dual λ: the logarithms move by Cλ, at a distance √(λᵀCλ) standard deviations. A basket of weakly
correlated assets has one for each asset that can get there alone, and a spread one for each side.
"""

from typing import NamedTuple

import numpy as np

from pannier.arrays import Floats
from pannier.estimators.mean_path import FARTHEST
from pannier.problem.covariance import Covariance

MOST_STARTS = 48
_ITERATIONS = 60
_LONGEST_STEP = 6.0
_CLOSE_ENOUGH = 0.03


class Modes(NamedTuple):
    """A column of `duals` and an entry of `distances` for each, nearest first. Several may be the same one."""

    duals: Floats
    distances: Floats


def starting_directions(forwards: Floats, covariance: Covariance) -> Floats:
    """The whole sum, then each asset's long or short part alone, riskiest first."""
    groups = 2 * covariance.driver[covariance.first_links] + (forwards < 0)
    risks = np.bincount(groups, np.abs(forwards) * np.sqrt(covariance.variances))
    chosen = np.argsort(-risks, kind="stable")[: min(MOST_STARTS, np.count_nonzero(risks))]
    if len(chosen) == 1:
        return forwards[:, None]
    return np.column_stack([forwards, forwards[:, None] * (groups[:, None] == chosen)])


def find_modes(forwards: Floats, covariance: Covariance, strike: float, distance: float) -> Modes:
    """Hasofer and Lind's iteration on h = ln(long side / short side), from several starts about `distance` out."""
    longs, shorts = np.maximum(forwards, 0.0), np.maximum(-forwards, 0.0)
    long_strike, short_strike = max(-strike, 1e-300), max(strike, 1e-300)
    half_variances = covariance.variances[:, None] / 2
    towards = 1.0 if np.exp(-half_variances[:, 0]) @ forwards <= strike else -1.0
    duals = starting_directions(forwards, covariance)
    moves = covariance.times(duals)
    lengths = towards * distance / np.sqrt(np.maximum((duals * moves).sum(axis=0), 1e-200))
    duals, moves = duals * lengths, moves * lengths
    damping, previous = np.ones(duals.shape[1]), np.zeros_like(moves)
    for _ in range(_ITERATIONS):
        growth = np.exp(np.clip(moves - half_variances, -200.0, 200.0))
        long_sum, short_sum = longs @ growth + long_strike, shorts @ growth + short_strike
        h = np.log(long_sum) - np.log(short_sum)
        gradient = growth * (longs[:, None] / long_sum - shorts[:, None] / short_sum)
        spread = covariance.times(gradient)
        multiple = ((gradient * moves).sum(axis=0) - h) / np.maximum((gradient * spread).sum(axis=0), 1e-100)
        dual_step, step = gradient * multiple - duals, spread * multiple - moves
        length = np.sqrt(np.abs((dual_step * step).sum(axis=0)))
        distances = np.sqrt(np.abs((duals * moves).sum(axis=0)))
        if ((length < _CLOSE_ENOUGH) | (distances > 2 * FARTHEST)).all():
            break
        # Round a convex region the plain iteration overshoots, so a step that turns back is shortened.
        damping = np.where((dual_step * previous).sum(axis=0) < 0, damping / 2, np.minimum(1.0, damping * 1.3))
        share = np.minimum(damping, _LONGEST_STEP / np.maximum(length, 1e-100))
        duals, moves, previous = duals + share * dual_step, moves + share * step, step
    reached = np.flatnonzero((length < 10 * _CLOSE_ENOUGH) & (distances < FARTHEST))
    order = reached[np.argsort(distances[reached], kind="stable")]
    return Modes(duals[:, order], distances[order])
