"""The default estimator: one direction in closed form, analytic controls on the rest, and widened tails."""

import dataclasses

import numpy as np

from pannier.arrays import Floats
from pannier.estimators import moment_controls
from pannier.estimators.degenerate import essential, in_units, linear_estimator
from pannier.estimators.estimator import PILOT_SCRAMBLE, Estimator
from pannier.estimators.mean_path import frozen_price
from pannier.estimators.preintegration import Preintegration, preintegrate, take_aim
from pannier.kernels.backend import Backend, KernelIntegrand
from pannier.kernels.plans import Block
from pannier.method import Method
from pannier.problem.problem import Problem

_MORO_ERROR = 1e-8  # relative to the spread of what is simulated


def conditional_estimator(problem: Problem, method: Method, backend: Backend) -> Estimator:
    problem = essential(problem)
    linear = linear_estimator(problem)
    if linear is not None:
        return linear
    size = problem.size
    problem, unit = in_units(problem)
    setup = preintegrate(problem, method, take_aim(problem))
    plan, construction, payoff = setup.conditioning, setup.construction, problem.payoff
    offset, magnitude = frozen_price(plan, payoff.side)
    scale = problem.scale * unit * (payoff.side if payoff.is_digital else 1)
    if construction.factor.inputs == 0:
        return Estimator(None, offset, magnitude, scale, size / unit, biased=construction.truncated)
    degree = moment_controls.safe_degree(construction)
    if len(plan.strikes) * len(plan.slopes) ** 3 > 1e8:
        degree = min(degree, 2)
    if len(plan.slopes) > 2048:
        degree = min(degree, 1)
    grams = _pilot(setup, backend)
    coefficients, variances = moment_controls.fit(grams, degree)
    means, sizes = moment_controls.control_means(plan, construction, problem.covariance, degree)
    return Estimator(
        KernelIntegrand(setup.sampler, dataclasses.replace(plan, coefficients=coefficients)),
        offset + (coefficients * means).sum(axis=1),
        magnitude + (np.abs(coefficients) * sizes).sum(axis=1),
        scale,
        size / unit,
        systematic=_MORO_ERROR * np.sqrt(variances),
        biased=construction.truncated,
    )


def _pilot(setup: Preintegration, backend: Backend) -> Floats:
    block = Block(range(PILOT_SCRAMBLE, PILOT_SCRAMBLE + 1), 0, 512)
    terms, weights = backend.sample(setup.sampler, backend.normals(setup.sampler.stream, block))
    outputs = backend.evaluate(dataclasses.replace(setup.conditioning, with_moves=True), terms)
    return moment_controls.gram_matrices(backend.to_host(outputs).astype(float), backend.to_host(weights))
