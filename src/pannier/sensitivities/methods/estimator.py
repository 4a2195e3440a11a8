"""What every method of Greeks returns, and the importance sampling shared by those that simulate whole paths."""

import dataclasses
from typing import NamedTuple

from pannier.core.arrays import Floats
from pannier.core.method import Method
from pannier.estimators.estimator import Estimator
from pannier.estimators.importance.selection import payoff_proposal
from pannier.estimators.integrands.functions import PointFunction
from pannier.estimators.variance_reduction.parities import rare_remainder
from pannier.estimators.variance_reduction.techniques import listed_techniques, sampled_estimator
from pannier.kernels.backend import Backend
from pannier.problem.problem import Problem
from pannier.qmc.constructions import Construction
from pannier.sensitivities.figures import Label
from pannier.sensitivities.scales import GreekScales


class GreeksEstimator(NamedTuple):
    """An `estimator` whose outputs are, in money, the figures named by `labels`, for each strike in turn."""

    estimator: Estimator
    labels: tuple[Label, ...]
    scales: GreekScales


def discounted_estimator(
    function: PointFunction,
    problem: Problem,
    construction: Construction,
    method: Method,
    backend: Backend,
    magnitude: Floats,
    *,
    unseen_event: Floats,
    at_strike: bool = False,
) -> Estimator:
    """Returns the estimator of the discounted mean of `function`, with the variance reduction that `method` lists.

    `magnitude` is what each output's rounding error is relative to. `at_strike` says that the function is largest near
    the strike, even for an option in the money. The paths are then drawn as for a digital, which centres them on the
    strike, and some stay about the origin. `unseen_event` is each output's size where a payoff of 1 is paid.
    """
    if not function.dimensions:  # nothing is random
        values = backend.to_host(function(backend, backend.xp.zeros((0, 1), backend.dtype)))[:, 0].astype(float)
        return Estimator(None, values, magnitude, problem.scale)
    if rare := rare_remainder(function, problem, method, backend, magnitude, unseen_event):
        return dataclasses.replace(rare, scale=problem.scale)
    if at_strike and problem.is_vanilla:
        digital = dataclasses.replace(problem, payoff=dataclasses.replace(problem.vanilla, side=1, digital=True))
        proposal = payoff_proposal(digital, construction, backend, method).with_defensive_component()
    else:
        proposal = payoff_proposal(problem, construction, backend, method)
    unseen_event = unseen_event * (not problem.is_vanilla)  # where a vanilla pays is known
    estimator = sampled_estimator(
        function, proposal, backend, method, listed_techniques(method), magnitude=magnitude, unseen_event=unseen_event
    )
    return dataclasses.replace(estimator, scale=problem.scale, biased=construction.truncated)
