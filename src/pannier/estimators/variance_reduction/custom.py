"""Builds the price estimator of a payoff that is a function of several sums, such as a user's own.

A search of the payoff's values gives the directions to stratify and the importance sampling proposal. The control
variate is the payoff's linear regression on the sums, whose means are known. A payoff with a pre-integration of its
own takes `smooth` by default, unless it pays rarely.

Each sum is an accrued amount plus its *terms*, the weighted lognormal fixings that are still to come.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.estimators.estimator import Estimator
from pannier.estimators.importance.pilot_sample import PILOT_CELLS, Purpose, affordable_paths, pilot_block, pilot_stream
from pannier.estimators.importance.proposal import MixtureProposal
from pannier.estimators.importance.search import custom_proposal
from pannier.estimators.integrands.custom import CustomValues, call_payoff, term_weights
from pannier.estimators.integrands.functions import host_doubles
from pannier.estimators.variance_reduction.parities import rare_remainder
from pannier.estimators.variance_reduction.smooth import drifted_values
from pannier.estimators.variance_reduction.techniques import sampled_estimator
from pannier.kernels.backend import Backend
from pannier.problem.mean_products import TOO_MANY_PAIRS, VanillaOnMeanProducts
from pannier.problem.payoff import SmoothPayoff, UnsupportedError
from pannier.problem.piecewise import PiecewisePayoff
from pannier.problem.problem import Problem
from pannier.qmc.constructions import construct

_SOME_PATHS = 16  # a payoff with nothing random is still called on this many paths, to check that it takes arrays
_MOST_INVERTED_TERMS = 2_048  # the largest covariance matrix that pre-integration will invert


def custom_estimator(problem: Problem, method: Method, backend: Backend, techniques: tuple[str, ...]) -> Estimator:
    """Returns the estimator of the payoff's mean, without the problem's `scale`. Every term must have a variance."""
    if method.control != "auto" and isinstance(problem.payoff, VanillaOnMeanProducts):
        raise InputError(f'control: "{method.control}" {TOO_MANY_PAIRS}; use control "auto"')
    if method.control != "auto":
        raise InputError(
            f'control: "{method.control}" prices one sum against a strike, and this payoff is a function of several '
            'averages; use control "auto", which takes the averages themselves'
        )
    preintegrated = _preintegrated(problem, method, techniques)
    if not len(problem.forwards):
        sums = backend.xp.asarray(np.tile(problem.accrued[:, None], _SOME_PATHS))
        value = host_doubles(backend, call_payoff(problem.payoff, sums, backend))[:1]
        return Estimator(None, value, np.abs(value))
    direction = None if preintegrated is None else preintegrated.direction
    construction = construct(problem.covariance, method, term_weights(problem), direction=direction)
    function, controls = CustomValues(problem, construction, preintegrated), "control" in techniques

    # This is the payoff's first call, so a fault in it is reported on a likely path.
    block = pilot_block(Purpose.SEARCH, affordable_paths(function, 128, 1024, PILOT_CELLS))
    normals = backend.normals(pilot_stream(method, function.dimensions), block)
    sums, values = (host_doubles(backend, part) for part in function.sums_and_values(backend, normals))
    if not function.dimensions:
        return Estimator(None, values[:, 0], np.abs(values[:, 0]))
    magnitude = float(np.abs(values).mean())
    if rare := rare_remainder(function, problem, method, backend, np.array([magnitude]), np.ones(1)):
        return rare
    if preintegrated is not None and "auto" in techniques and (drifted := drifted_values(function, backend, method)):
        none = np.zeros((0, function.dimensions))
        as_it_is = MixtureProposal(none, none, np.zeros(0), none, np.zeros(0))
        estimator = sampled_estimator(drifted, as_it_is, backend, method, (), magnitude=magnitude)
        return dataclasses.replace(estimator, size=magnitude)
    proposal = custom_proposal(function, backend, method)
    if controls:
        function = dataclasses.replace(function, control_weights=_regression_coefficients(sums, values[0]))
    estimator = sampled_estimator(
        function,
        proposal,
        backend,
        method,
        techniques,
        magnitude=magnitude,
        controls=controls,
        unseen_event=(magnitude or 1.0) * (preintegrated is None or isinstance(problem.payoff, PiecewisePayoff)),
    )
    return dataclasses.replace(estimator, size=magnitude, biased=construction.truncated)


def _preintegrated(problem: Problem, method: Method, techniques: tuple[str, ...]) -> SmoothPayoff | None:
    """Returns the payoff's own pre-integration: on request, and under "auto" wherever it can be had."""
    if "preintegration" not in techniques and "auto" not in techniques:
        return None
    try:
        if problem.payoff.can_preintegrate:
            if not len(problem.forwards):
                return None
            if method.variance_fraction < 1:
                raise UnsupportedError("moves some fixings alone, and variance_fraction leaves that move out")
            if len(problem.forwards) > _MOST_INVERTED_TERMS:
                raise UnsupportedError(
                    f"of this payoff inverts its covariance, for up to {_MOST_INVERTED_TERMS:,} fixings"
                )
        return problem.payoff.preintegrated(problem)
    except UnsupportedError as obstacle:
        if "auto" in techniques:
            return None
        raise InputError(f'variance_reduction: "preintegration" {obstacle}; use "stratified" or "auto"') from None


def _regression_coefficients(sums: Floats, values: Floats) -> Floats:
    """Returns the coefficients of the payoff's least-squares regression on the sums, as a row."""
    centred = sums - sums.mean(axis=1, keepdims=True)
    units = np.where(np.ptp(sums, axis=1) > 0, centred.std(axis=1), np.inf)
    return (np.linalg.lstsq(centred.T / units, values - values.mean(), rcond=1e-6)[0] / units)[None]
