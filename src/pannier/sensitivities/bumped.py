"""Vanna, volga and rho by currency (Herrenschmidt §4.5): central differences of estimators that share their points.

Vanna and volga are the changes in an asset's delta and vega when all its quoted vols move together. A currency's rho is
the change in value when its zero rates, or a metal's lease rates, move in parallel. Each difference is also taken at
twice the step. The gap between the two is three times the truncation error, and half of it joins the interval.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback
from pannier.estimators.estimator import Run
from pannier.estimators.path_budget import bumped_tolerance
from pannier.estimators.stopping_rule import converge
from pannier.kernels.backend import Backend
from pannier.market.market import Market
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.problem.piecewise import PiecewisePayoff
from pannier.problem.reduction import reduce_with_jacobian
from pannier.sensitivities.consistent import by_payoff_differences
from pannier.sensitivities.figures import Label
from pannier.sensitivities.methods.combination import Part, combined
from pannier.sensitivities.methods.market_bumps import market_bumps
from pannier.sensitivities.methods.vanna_volga import estimators_on_common_points
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.results import GreeksTable
from pannier.sensitivities.runs import (
    SAMPLING_SHARE,
    after_run,
    budgeted,
    in_double_precision,
    sampling_leeway,
    with_truncation,
)
from pannier.sensitivities.scales import greek_scales

_LEAST_SHARE = 1e-3  # of the move over which the Greeks change; a smaller step would magnify rounding
_WORK = 1 << 30  # the most of a default run, over all the bumped markets
# Each bump's multiple of the step, and its weights in the difference and in that difference's error.
_STENCIL = ((1, 1 / 2, -1 / 4), (-1, -1 / 2, 1 / 4), (2, 0.0, 1 / 8), (-2, 0.0, -1 / 8))


def with_bumped_greeks(
    table: GreeksTable,
    request: GreeksRequest,
    wanted: frozenset[str],
    method: Method,
    backend: Backend,
    progress: ProgressCallback | None,
) -> GreeksTable:
    """Returns the request's `table` with the Greeks that are `wanted` among `ON_REQUEST`."""
    if isinstance(request.problem.payoff, PiecewisePayoff) and method.variance_reduction == method.greeks == "auto":
        # A barrier's Greeks jump on a path, so differences of its prices do better than differences of those.
        more = by_payoff_differences(dataclasses.replace(request, wanted=wanted), method, backend, progress)
        return _extended(table, more.labels[1:], more.figures[:, :, 1:], more)
    bumps = list(market_bumps(request, request.market, wanted))
    labels, strikes = [label for bump in bumps for label in bump.figures], table.figures.shape[1]
    # A figure's natural size is that of the one that it is the slope of, over the span. Rho has one of its own.
    like = [("rho",) if source == ("value",) else source for bump in bumps for source in bump.figures.values()]
    spans = [1.0 if source == ("value",) else bump.span for bump in bumps for source in bump.figures.values()]
    scales, scale = greek_scales(request, like), request.problem.scale
    natural = abs(scale) * scales.natural(np.atleast_1d(table.value().value) / (scale or 1.0)) / spans
    tolerance = bumped_tolerance(method)

    def allowed(outputs: Floats) -> Floats:
        sizes = np.maximum(np.abs(outputs[: natural.size]), natural.ravel())
        return np.append(SAMPLING_SHARE * tolerance.aim * sizes, np.full(natural.size, np.inf))

    with in_double_precision(method, backend) as (precise, doubles):
        build, share = estimators_on_common_points(min(table.methods), request, precise, doubles)
        parts, rungs = [], np.arange(strikes)[:, None]
        for bump in bumps:
            step, needed = (
                max(share, _LEAST_SHARE) * bump.span / 2,
                frozenset(each[0] for each in bump.figures.values()),
            )
            rows = rungs * len(labels) + [labels.index(label) for label in bump.figures]
            for multiple, *weights in _STENCIL:
                estimator, found, _ = build(_in_market(request, bump.moved(multiple * step), needed - {"value"}))
                columns = rungs * len(found) + [found.index(source) for source in bump.figures.values()]
                places = np.array([rows, rows + natural.size], dtype=np.int64)
                parts.append(
                    Part(
                        estimator,
                        (
                            SparseMap.of(
                                2 * natural.size,
                                places,
                                columns.astype(np.int64),
                                np.reshape(weights, (2, 1, 1)) / step,
                            ),
                        ),
                    )
                )
        estimator = combined(parts)
        run = converge(
            estimator, doubles, budgeted(precise, estimator, _WORK), allowed, progress, sampling_leeway(tolerance)
        )
    (values, errors), stderr = run.values.reshape(2, *natural.shape), run.stderr.reshape(2, *natural.shape)[0]
    sizes, errors = np.maximum(np.abs(values), natural), np.abs(errors)
    if (nodes := request.problem.discretisation) is not None:
        errors = errors + sizes * nodes.shares(np.atleast_1d(table.value().value), scale, scales.is_digital)[:, None]
    run = with_truncation(run, values, stderr, errors, sizes, tolerance, method)
    figures = np.reshape([run.values, run.stderr, run.half_widths], (3, *natural.shape))
    return _extended(table, labels, figures, run)


def _extended(table: GreeksTable, labels: Sequence[Label], figures: Floats, run: Run | GreeksTable) -> GreeksTable:
    table = dataclasses.replace(table, labels=(*table.labels, *labels), figures=np.dstack([table.figures, figures]))
    return after_run(table, run)


def _in_market(request: GreeksRequest, market: Market, wanted: frozenset[str]) -> GreeksRequest:
    """The request in another market. It may hold only some of its trade's strikes."""
    problem, jacobian = reduce_with_jacobian(request.trade, market, means_apart=not request.problem.is_vanilla)
    if len(problem.payoff.strikes) > 1:
        problem = dataclasses.replace(problem, payoff=request.problem.payoff)
    return GreeksRequest(problem, jacobian, wanted, request.trade, market)
