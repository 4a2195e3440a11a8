"""Which directions the Greeks pre-integrate.

Their formulas divide by the slope f′ of the sum where it crosses the strike. Where a path can graze the strike, that
has an infinite variance, and for a digital's second derivatives no mean. So the price's own direction is used only
if no path grazes. Next best is the nearest one along which every term pulls the same way. Failing that, as under a
correlation of −1, several directions share the exercise boundary, each where it is the steepest.
"""

from collections.abc import Callable

import numpy as np

from pannier.arrays import Floats
from pannier.estimators.preintegration import Aim, Preintegration, aim_along, preintegrate, take_aim
from pannier.method import Method
from pannier.problem.problem import Problem

_ITERATIONS = 300
_LEAST_REACH = 0.2  # of the sum's standard deviation: a direction that moves it less leaves the Greeks spiky
_SCOUTS, _SCOUT_FACTORS, _WIDEST = 256, 32, 2.5
_SHARERS = {False: 3, True: 5}  # further directions that give a finite variance, to a call and to a digital


def choose_directions(problem: Problem, method: Method, may_graze: bool) -> list[Preintegration]:
    """`may_graze` if nothing that is wanted divides by f′."""
    aim = take_aim(problem)
    natural = preintegrate(problem, method, aim)
    if may_graze or _is_clear(natural):
        return [natural]
    covariance, plan = problem.covariance, natural.conditioning
    gradient = problem.forwards * plan.anchor_factors[len(plan.strikes) // 2]
    weights = monotone_weights(covariance.times, gradient, np.sqrt(covariance.variances))
    monotone = _turned(problem, method, aim, weights)
    if _is_clear(monotone) and _reach(monotone) >= _LEAST_REACH:
        return [monotone]
    components = np.abs(gradient) * natural.construction.columns.T[: _SHARERS[plan.digital]]
    return [natural, monotone, *(_turned(problem, method, aim, weights) for weights in components)]


def monotone_weights(times: Callable[[Floats], Floats], gradient: Floats, deviations: Floats) -> Floats:
    """w for which Cw is, to a few digits, the nearest move to C · gradient whose signs are the gradient's.

    It minimises wᵀCw over w that are at least the gradient in size and have its signs, by accelerated projected
    descent (Beck and Teboulle). `times` multiplies by C, and `deviations` are the roots of its diagonal.
    """
    units = np.sign(gradient) / np.where(deviations > 0, deviations, np.inf)
    probe = np.cos(np.arange(len(units))) + np.sign(gradient)
    for _ in range(8):
        probe = units * times(units * probe / np.linalg.norm(probe))
    step = 0.8 / np.linalg.norm(probe)
    least = point = ahead = np.abs(gradient) * deviations
    for iteration in range(_ITERATIONS):
        moved = np.maximum(ahead - step * units * times(units * ahead), least)
        point, ahead = moved, moved + iteration / (iteration + 3) * (moved - point)
    return units * point


def _turned(problem: Problem, method: Method, aim: Aim, direction: Floats) -> Preintegration:
    return preintegrate(problem, method, aim_along(problem, direction, aim.modes, aim.distance))


def _reach(setup: Preintegration) -> float:
    """How far one standard deviation of z moves the sum, against how far the other factors do."""
    plan = setup.conditioning
    sums = (plan.forwards * plan.anchor_factors[len(plan.strikes) // 2]) @ _scouts(setup, np.ones(_SCOUTS))
    return float(plan.mean_slopes.min() / (sums.std() + 1e-300)) * bool(plan.is_single.all())


def _is_clear(setup: Preintegration) -> bool:
    """Whether no strike lies among the heights at which the sum turns, on paths up to `_WIDEST` times too wide."""
    plan = setup.conditioning
    if (plan.forwards * plan.slopes >= 0).all() or setup.construction.factor.inputs == 0:
        return True
    if not plan.is_single.all():
        return False
    grid = np.linspace(plan.lowest + 1, plan.highest - 1, 33)[:, None]
    along = plan.forwards * np.exp(np.minimum((grid - plan.slopes / 2) * plan.slopes, 300.0))
    sums = along @ _scouts(setup, np.linspace(0, _WIDEST, _SCOUTS))
    rises = np.diff(sums, axis=0) > 0
    for turns in (sums[1:-1][rises[1:] & ~rises[:-1]], sums[1:-1][~rises[1:] & rises[:-1]]):
        if len(turns) and (np.abs(plan.strikes - (turns.max() + turns.min()) / 2) <= 0.6 * np.ptp(turns)).any():
            return False
    return True


def _scouts(setup: Preintegration, widths: Floats) -> Floats:
    """The terms' growth on a few fixed paths about the sampler's centres, in the leading factors: (terms, paths)."""
    shifts, columns = setup.sampler.tilt.shifts, setup.construction.columns[:, :_SCOUT_FACTORS]
    points = np.random.default_rng(0).standard_normal((columns.shape[1], len(widths))) * widths
    centres = shifts[np.arange(len(widths)) % len(shifts), : len(points)].T
    points[: len(centres)] += centres
    return np.exp(np.minimum(columns @ points - setup.construction.variances[:, None] / 2, 300.0))
