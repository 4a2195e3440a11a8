"""Builds the price estimator for a custom payoff, or for a `Method` that lists its variance reduction techniques.

A *vanilla* payoff is a call, put, digital or swap on one weighted sum of lognormal fixings, and its default estimator
is in `estimators/conditional`. *Pre-integration* integrates one normal in closed form, and samples the others.
"""

import dataclasses

import numpy as np

from pannier.core.method import Method
from pannier.estimators.conditional.conditional_mean import conditioning_bound
from pannier.estimators.conditional.preintegration import conditioning_direction, preintegrate
from pannier.estimators.conditional.unsampled_regions import allow_for_unsampled_regions
from pannier.estimators.degenerate import linear_estimator, normalised, without_degenerate_terms
from pannier.estimators.estimator import Estimator
from pannier.estimators.importance.drifts import vanilla_proposal
from pannier.estimators.importance.selection import FARTHEST_DRIFT, conditional_mean_plan
from pannier.estimators.variance_reduction.approximation_controls import path_control
from pannier.estimators.variance_reduction.bridges import without_early_steps
from pannier.estimators.variance_reduction.custom import custom_estimator
from pannier.estimators.variance_reduction.parities import split_barrier
from pannier.estimators.variance_reduction.preintegrated import conditional_values, residual_proposal
from pannier.estimators.variance_reduction.techniques import listed_techniques, sampled_estimator
from pannier.estimators.variance_reduction.vanilla import VanillaValues, as_fused_kernel
from pannier.kernels.backend import Backend
from pannier.problem.problem import Problem
from pannier.qmc.constructions import construct

_LEAST_MAGNITUDE = 1e-3  # times the trade's size: a value below the rounding error of this is treated as zero


def select_estimator(problem: Problem, method: Method, backend: Backend) -> Estimator:
    """Returns the estimator of the problem's price: exact if the payoff is linear, and otherwise a simulation."""
    techniques = listed_techniques(method)
    if not problem.is_vanilla:
        estimator = _by_parts(problem.random_part(), method, backend, techniques)
        return dataclasses.replace(estimator, scale=estimator.scale * problem.scale)
    problem = without_degenerate_terms(problem)
    linear = linear_estimator(problem)
    if linear is not None:
        return linear
    scaled, unit = normalised(problem)
    estimator = (_preintegrated if "preintegration" in techniques else _without_preintegration)(
        scaled, method, backend, techniques
    )
    return dataclasses.replace(estimator, scale=estimator.scale * problem.scale * unit, size=problem.size / unit)


def _by_parts(problem: Problem, method: Method, backend: Backend, techniques: tuple[str, ...]) -> Estimator:
    """Returns the estimator of a payoff of several sums. By default, a part of a barrier option has a quadrature."""
    if techniques != ("auto",) or method.variance_fraction < 1:
        return custom_estimator(problem, method, backend, techniques)
    split = split_barrier(problem)
    if split.rest is None:
        return dataclasses.replace(split.known_value(problem), size=problem.size)
    rest = custom_estimator(without_early_steps(split.rest), method, backend, techniques)
    if split.known is None:
        return rest
    known = split.known_value(problem)
    return dataclasses.replace(
        rest,
        offset=rest.offset + known.offset / split.weight,
        magnitude=rest.magnitude + np.abs(known.offset),
        systematic=rest.systematic + known.systematic,
        scale=split.weight,
    )


def _without_preintegration(
    problem: Problem, method: Method, backend: Backend, techniques: tuple[str, ...]
) -> Estimator:
    """Returns the estimator that samples every normal and evaluates the vanilla payoff on each path."""
    construction, plan = construct(problem.covariance, method, np.abs(problem.forwards)), conditional_mean_plan(problem)
    control = path_control(method.control, problem, construction) if "control" in techniques else None
    levels = problem.forwards * np.exp(construction.variances / -2)
    estimator = sampled_estimator(
        VanillaValues(problem.vanilla, construction.factor, levels, control),
        vanilla_proposal(problem, construction, plan, FARTHEST_DRIFT[backend.precision]),
        backend,
        method,
        techniques,
        magnitude=conditioning_bound(plan, problem.vanilla.side)[1] + _LEAST_MAGNITUDE * problem.size,
        controls=control is not None,
    )
    estimator = allow_for_unsampled_regions(estimator, problem, plan)
    return dataclasses.replace(estimator, integrand=as_fused_kernel(estimator.integrand), biased=construction.truncated)


def _preintegrated(problem: Problem, method: Method, backend: Backend, techniques: tuple[str, ...]) -> Estimator:
    """Returns the estimator that integrates one normal in closed form and samples the others."""
    setup = preintegrate(problem, method, conditioning_direction(problem)).require_coverage()
    payoff, controls = problem.vanilla, "control" in techniques
    offset, magnitude = conditioning_bound(setup.conditioning, payoff.side)
    estimator = Estimator(None, offset, magnitude)
    if setup.construction.factor.inputs:
        function = conditional_values(problem, setup, method.control if controls else None)
        proposal = residual_proposal(setup)
        estimator = sampled_estimator(
            function, proposal, backend, method, techniques, offset=offset, magnitude=magnitude, controls=controls
        )
        estimator = allow_for_unsampled_regions(estimator, problem, setup.conditioning)
    sign = payoff.side if payoff.is_digital else 1
    return dataclasses.replace(estimator, scale=sign, biased=setup.construction.truncated)
