"""Fits a `Marginals` to the smile at each of several times, all at once.

It minimises the weighted squares of the errors in implied vol, taken as price errors over vega, by the method of
Levenberg and Marquardt within bounds. Weak penalties choose the tamest of the fits that are equally good: a large b is
slow to simulate. They also make the fit unique, and so a smooth function of the quotes, which Greeks rely on.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.distributions import normal_density
from pannier.problem.smiles.marginal import LIMITS, Marginals, black_options

# By parameter, in the order of `marginal.py`. Penalties keep a fit off the bounds, where it would have a kink.
_START = np.array([0.0, 0.0, 0.1, 0.0])
_LOWEST, _HIGHEST = np.array([-2.0, -3.0, -0.3, -3.0]), np.array([2.0, 3.0, 3.0, 3.0])
_LONGEST_STEP = np.array([0.3, 0.4, 0.4, 0.6])
_IDENTITY = np.eye(len(_START))

# Each penalty is given as the relative error in vol that it is worth.
_ASYMMETRY_PENALTY = 1e-3  # for each unit of the last parameter
_STEEP_PENALTY = 2e-3  # at each of the two sizes below, and it rises as their sixth power
_STEEP_SLOPE, _NEGATIVE_VARIANCE = 2.0, -0.15

_MOST_ITERATIONS = 60
_SETTLED = 3e-8  # a step that changes the vols by less than this, relative, is the last
_NEAR = 3e-3  # steps smaller than this also estimate the second-order term that Gauss and Newton leave out
_COMPLEX_STEP = 1e-20  # f′(x) = Im f(x + ih) / h, with no cancellation

# For a compiled copy of the search, which takes these, the total vols at the money, and a table of what is fitted.
_PENALTIES = _ASYMMETRY_PENALTY, _STEEP_PENALTY, _STEEP_SLOPE, _NEGATIVE_VARIANCE
_SETTINGS = np.r_[_START, _LOWEST, _HIGHEST, _LONGEST_STEP, _PENALTIES, _MOST_ITERATIONS, _SETTLED, _NEAR, LIMITS]
Solver: TypeAlias = Callable[[Floats, Floats, Floats], Floats]


def fit_marginals(
    strikes: Floats, total_vols: Floats, weights: Floats, at_the_money: Floats, solver: Solver | None = None
) -> Floats:
    """The parameters, (times, 4), for smiles given as (times, points). Strikes are over the forward."""
    targets, d1 = black_options(strikes, total_vols)
    weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    scales = weights / (normal_density(d1) + 1e-12) / at_the_money[:, None]
    roots = np.clip(total_vols - d1, -4.0, 4.0)
    if solver is not None:
        return solver(_SETTINGS, at_the_money, np.stack([strikes, targets, scales, roots]))
    parameters = np.tile(_START, (len(strikes), 1))
    residuals, jacobian, roots = _linearise(parameters, at_the_money, strikes, roots, targets, scales)
    second_order = np.zeros((len(strikes), *_IDENTITY.shape))
    damping, active = np.full(len(strikes), 1e-4), np.arange(len(strikes))
    for _ in range(_MOST_ITERATIONS):
        trial = _step(*(each[active] for each in (parameters, residuals, jacobian, second_order, damping)))
        change = np.abs((trial - parameters[active])[:, None] @ jacobian[active]).max(axis=(1, 2))
        active, trial = active[change > _SETTLED], trial[change > _SETTLED]
        if not len(active):
            break
        found = _linearise(trial, *(each[active] for each in (at_the_money, strikes, roots, targets, scales)))
        is_better = (found[0] ** 2).sum(axis=1) <= (residuals[active] ** 2).sum(axis=1) * (1 + 1e-9)
        steps, changes = trial - parameters[active], ((found[1] - jacobian[active]) @ found[0][:, :, None])[:, :, 0]
        second_order[active] = (
            _secant_update(second_order[active], steps, changes) * (change[change > _SETTLED] < _NEAR)[:, None, None]
        )
        for kept, new in zip((parameters, residuals, jacobian, roots), (trial, *found), strict=True):
            kept[active[is_better]] = new[is_better]
        damping[active] = np.where(is_better, damping[active] / 10, np.maximum(10 * damping[active], 1e-6))
    return parameters


def _linearise(
    parameters: Floats, at_the_money: Floats, strikes: Floats, roots: Floats, targets: Floats, scales: Floats
) -> tuple[Floats, Floats, Floats]:
    """The residuals with the penalties after them, their Jacobian as (times, 4, residuals), and the new roots."""
    trials = parameters[:, None] + 1j * _COMPLEX_STEP * _IDENTITY
    stepped = Marginals.of(trials, at_the_money[:, None])
    marginals = Marginals(stepped.weights[:, 0].real, stepped.slopes[:, 0].real)
    weights_by, slopes_by = stepped.weights.imag / _COMPLEX_STEP, stepped.slopes.imag / _COMPLEX_STEP
    for _ in range(3):
        roots = marginals.refined(roots, strikes)
    values, by_weight = marginals.options(strikes, roots)
    slopes = marginals.slopes[:, :, None]
    by_slope = marginals.weights[:, :, None] * (normal_density(slopes - roots[:, None]) - by_weight) / slopes
    variances = trials[:, :, 2:3]
    excesses = np.concatenate([stepped.slopes / _STEEP_SLOPE, variances * (variances.real < 0) / _NEGATIVE_VARIANCE], 2)
    penalties = np.concatenate([_STEEP_PENALTY * excesses**6, _ASYMMETRY_PENALTY * trials[:, :, 3:]], axis=2)
    residuals = [(values - targets) * scales, penalties[:, 0].real]
    jacobian = [(weights_by @ by_weight + slopes_by @ by_slope) * scales[:, None], penalties.imag / _COMPLEX_STEP]
    return np.concatenate(residuals, axis=1), np.concatenate(jacobian, axis=2), roots


def _step(parameters: Floats, residuals: Floats, jacobian: Floats, second_order: Floats, damping: Floats) -> Floats:
    """The next parameters. One that the step would take past a bound stops there, and the rest are solved again."""
    hessian = jacobian @ jacobian.transpose(0, 2, 1) + (damping[:, None, None] + 1e-14) * _IDENTITY
    is_convex = np.linalg.eigvalsh(hessian + 1.2 * second_order)[:, :1, None] > 0
    hessian = hessian + second_order * is_convex
    gradient = (jacobian @ residuals[:, :, None])[:, :, 0]
    is_held = ((parameters <= _LOWEST) & (gradient > 0)) | ((parameters >= _HIGHEST) & (gradient < 0))
    step = np.zeros_like(parameters)
    for _ in range(3):
        system = np.where(is_held[:, :, None], _IDENTITY, hessian)
        free = np.linalg.solve(system, np.where(is_held, step, -gradient)[:, :, None])[:, :, 0]
        step = np.clip(parameters + free, _LOWEST, _HIGHEST) - parameters
        is_stopped = ~is_held & (np.abs(step - free) > 1e-14)
        if not is_stopped.any():
            break
        is_held |= is_stopped
    step /= np.maximum(1.0, (np.abs(step) / _LONGEST_STEP).max(axis=1, keepdims=True))
    return np.clip(parameters + step, _LOWEST, _HIGHEST)


def _secant_update(matrices: Floats, steps: Floats, changes: Floats) -> Floats:
    """Powell's symmetric update, after which each matrix takes its step to its change."""
    misses = changes - (matrices @ steps[:, :, None])[:, :, 0]
    units = steps / (steps * steps).sum(axis=1, keepdims=True)
    half = (misses - (misses * steps).sum(axis=1, keepdims=True) * units / 2)[:, :, None] * units[:, None]
    return matrices + half + half.transpose(0, 2, 1)
