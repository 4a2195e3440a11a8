"""The default Greeks of a barrier option, as the sum of those of the parts that `split_barrier` gives it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pannier.backends.selection import open_backend
from pannier.core.arrays import Floats
from pannier.core.method import Method
from pannier.estimators.estimator import Estimator
from pannier.estimators.variance_reduction.parities import QUADRATURE_ERROR, Split, complement_of, split_barrier
from pannier.kernels.backend import Backend
from pannier.kernels.greeks import ChainRuleKernel, ChainRulePlan
from pannier.payoffs.barrier import BarrierPayoff
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.sensitivities.figures import figures_and_plan
from pannier.sensitivities.methods.combination import Part, combined
from pannier.sensitivities.methods.estimator import GreeksEstimator
from pannier.sensitivities.methods.preintegrated import preintegrated_greeks
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.scales import greek_scales

_DERIVATIVES_ERROR = 1e3  # a bound on the quadrature's error in a Greek, as a multiple of that in the value


def barrier_greeks(
    request: GreeksRequest,
    method: Method,
    backend: Backend,
    of_plain: Callable[[GreeksRequest], GreeksEstimator] | None = None,
) -> GreeksEstimator:
    """`of_plain` gives a vanilla's estimator. Without it, the plain option is no control."""
    if (method.variance_reduction, method.variance_fraction) != ("auto", 1):
        return preintegrated_greeks(request, method, backend)
    (labels, _), chain_plan = figures_and_plan(request, in_logs=True)
    split, parts = split_barrier(request.problem, 1 + chain_plan.needs_hessian), list[tuple[Estimator, float]]()
    scales = greek_scales(request, labels)
    if split.known is not None:
        units = np.append(1.0, _DERIVATIVES_ERROR * scales.units[1:] / scales.deviation)
        errors, sizes = QUADRATURE_ERROR * split.known.gross * units, request.problem.size * units
        figures = _known_figures(split, chain_plan, method)
        parts.append((Estimator(None, figures, sizes, request.problem.scale, systematic=errors), 1.0))
    if (rest := split.rest) is not None:
        weight = split.weight
        if of_plain is not None and (complement := complement_of(rest)) is not None:
            parts.append((of_plain(_plain_request(dataclasses.replace(request, problem=rest))).estimator, weight))
            rest, weight = complement, -weight
        simulated = preintegrated_greeks(dataclasses.replace(request, problem=rest), method, backend)
        if not parts:
            return simulated
        parts.append((simulated.estimator, weight))
    each = np.arange(len(labels))
    whole = combined([Part(own, (SparseMap.of(len(each), each, each, weight),)) for own, weight in parts])
    return GreeksEstimator(whole, labels, scales)


def _known_figures(split: Split, chain_plan: ChainRulePlan, method: Method) -> Floats:
    """The chain rule's kernel takes the Hessian as a sum over k of the pieces l = e_k, r = H e_k / 2."""
    assert split.known is not None
    value, _, first, second = split.known
    inputs = np.append(value, first)[:, None] * np.eye(1, max(1, len(second)))
    if len(second):
        inputs = np.vstack([inputs, np.eye(len(first)), second / 2])
    with open_backend(dataclasses.replace(method, precision="double")) as doubles:
        outputs = doubles.evaluate(ChainRuleKernel(chain_plan, int(chain_plan.needs_hessian)), doubles.constant(inputs))
        return np.asarray(doubles.to_host(outputs).sum(axis=1))


def _plain_request(request: GreeksRequest) -> GreeksRequest:
    """The same option with no barrier, on the terms of its average."""
    problem, payoff = request.problem, request.problem.payoff
    assert isinstance(payoff, BarrierPayoff)
    weights = payoff.averages[0, problem.sum_index]
    kept = weights != 0
    plain = dataclasses.replace(
        problem,
        forwards=(weights * problem.forwards)[kept],
        covariance=problem.covariance.select(kept),
        sum_index=np.zeros(kept.sum(), np.int64),
        accrued=payoff.averages @ problem.accrued,
        payoff=payoff.plain,
    )
    return request.restricted(plain, kept)
