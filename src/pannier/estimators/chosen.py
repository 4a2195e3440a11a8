"""The estimator for a custom payoff, or for the techniques that a method lists."""

import dataclasses

import numpy as np

from pannier.arrays import Floats
from pannier.errors import InputError
from pannier.estimators.degenerate import essential, in_units, linear_estimator
from pannier.estimators.estimator import Estimator
from pannier.estimators.mean_path import frozen_price
from pannier.estimators.preintegration import preintegrate, take_aim
from pannier.estimators.sampling.custom import CustomValues, call_payoff, term_weights
from pannier.estimators.sampling.drifts import struck_guide
from pannier.estimators.sampling.functions import host_doubles
from pannier.estimators.sampling.guides import FARTHEST_DRIFT, mean_path
from pannier.estimators.sampling.pilots import PILOT_CELLS, Purpose, affordable, pilot_block, pilot_stream
from pannier.estimators.sampling.preintegrated import conditional_values, residual_guide
from pannier.estimators.sampling.probing import custom_guide
from pannier.estimators.sampling.proxies import path_control
from pannier.estimators.sampling.struck import StruckValues, fused
from pannier.estimators.sampling.techniques import listed_techniques, sampled_estimator
from pannier.kernels.backend import Backend
from pannier.method import Method
from pannier.problem.problem import Problem
from pannier.qmc.constructions import construct

_LEAST_MAGNITUDE = 1e-3  # of the trade's size: what is too rare even for a drift is below the rounding error of this
_SOME_PATHS = 16  # for a payoff with nothing random, which is still checked as a function of arrays


def chosen_estimator(problem: Problem, method: Method, backend: Backend) -> Estimator:
    techniques = listed_techniques(method)
    if problem.payoff.kind == "custom":
        estimator = _custom(problem.random_part(), method, backend, techniques)
        return dataclasses.replace(estimator, scale=problem.scale)
    problem = essential(problem)
    linear = linear_estimator(problem)
    if linear is not None:
        return linear
    scaled, unit = in_units(problem)
    estimator = (_preintegrated if "preintegration" in techniques else _struck)(scaled, method, backend, techniques)
    return dataclasses.replace(estimator, scale=estimator.scale * problem.scale * unit, size=problem.size / unit)


def _struck(problem: Problem, method: Method, backend: Backend, techniques: tuple[str, ...]) -> Estimator:
    construction, plan = construct(problem.covariance, method, np.abs(problem.forwards)), mean_path(problem)
    control = path_control(method.control, problem, construction) if "control" in techniques else None
    levels = problem.forwards * np.exp(construction.variances / -2)
    estimator = sampled_estimator(
        StruckValues(problem.payoff, construction.factor, levels, control),
        struck_guide(problem, construction, plan, FARTHEST_DRIFT[backend.precision]),
        backend,
        method,
        techniques,
        magnitude=frozen_price(plan, problem.payoff.side)[1] + _LEAST_MAGNITUDE * problem.size,
        controls=control is not None,
    )
    return dataclasses.replace(estimator, integrand=fused(estimator.integrand), biased=construction.truncated)


def _preintegrated(problem: Problem, method: Method, backend: Backend, techniques: tuple[str, ...]) -> Estimator:
    setup, payoff, controls = preintegrate(problem, method, take_aim(problem)), problem.payoff, "control" in techniques
    offset, magnitude = frozen_price(setup.conditioning, payoff.side)
    estimator = Estimator(None, offset, magnitude)
    if setup.construction.factor.inputs:
        function = conditional_values(problem, setup, method.control if controls else None)
        guide = residual_guide(setup)
        estimator = sampled_estimator(
            function, guide, backend, method, techniques, offset=offset, magnitude=magnitude, controls=controls
        )
    sign = payoff.side if payoff.is_digital else 1
    return dataclasses.replace(estimator, scale=sign, biased=setup.construction.truncated)


def _custom(problem: Problem, method: Method, backend: Backend, techniques: tuple[str, ...]) -> Estimator:
    assert problem.payoff.function is not None
    if "preintegration" in techniques:
        raise InputError(
            'variance_reduction: "preintegration" needs a strike to integrate up to, and this payoff is a function '
            'of several averages; use "stratified" or "auto"'
        )
    if method.control != "auto":
        raise InputError(
            f'control: "{method.control}" prices one sum against a strike, and this payoff is a function of several '
            'averages; use control "auto", which takes the averages themselves'
        )
    if not len(problem.forwards):
        sums = backend.xp.asarray(np.tile(problem.fixed[:, None], _SOME_PATHS))
        value = host_doubles(backend, call_payoff(problem.payoff.function, sums, backend))[:1]
        return Estimator(None, value, np.abs(value))
    function = CustomValues(problem, construct(problem.covariance, method, term_weights(problem)))
    sums, values = _plain_pilot(function, backend, method)
    guide, controls = custom_guide(function, backend, method), "control" in techniques
    if controls:
        function = dataclasses.replace(function, hedge=_regression(sums, values))
    magnitude = float(np.abs(values).mean())
    estimator = sampled_estimator(function, guide, backend, method, techniques, magnitude=magnitude, controls=controls)
    return dataclasses.replace(estimator, size=magnitude, biased=function.construction.truncated)


def _plain_pilot(function: CustomValues, backend: Backend, method: Method) -> tuple[Floats, Floats]:
    """Sums and payoffs. It is also the function's first call, so a fault is reported on a likely path."""
    assert function.problem.payoff.function is not None
    block = pilot_block(Purpose.SEARCH, affordable(function, 128, 1024, PILOT_CELLS))
    sums = function.sums(backend, backend.normals(pilot_stream(method, function.dimensions), block))
    values = call_payoff(function.problem.payoff.function, sums, backend)
    return host_doubles(backend, sums), host_doubles(backend, values)


def _regression(sums: Floats, values: Floats) -> Floats:
    """The payoff's slope in each sum, as a row."""
    centred = sums - sums.mean(axis=1, keepdims=True)
    units = np.where(np.ptp(sums, axis=1) > 0, centred.std(axis=1), np.inf)
    return (np.linalg.lstsq(centred.T / units, values - values.mean(), rcond=1e-6)[0] / units)[None]
