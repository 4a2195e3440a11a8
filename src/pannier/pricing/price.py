"""The general route for one simple trade: reduces it to a problem, chooses an estimator and runs the stopping rule."""

import dataclasses
import time
from collections.abc import Sequence

import numpy as np

from pannier.contracts.positions import Position
from pannier.contracts.trades import Trade
from pannier.core.caveats import gathering_caveats, report
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback, share_of
from pannier.core.results import Price, figure, joint_backend, loosest_rtol
from pannier.estimators.conditional.estimator import conditional_estimator
from pannier.estimators.error_bars import negligible_error
from pannier.estimators.estimator import Estimator
from pannier.estimators.path_budget import default_tolerance, with_price_budget
from pannier.estimators.stopping_rule import converge, with_bias
from pannier.kernels.backend import Backend
from pannier.market.market import Market
from pannier.problem.mean_products import VanillaOnMeanProducts
from pannier.problem.positions import position_value
from pannier.problem.problem import Problem
from pannier.problem.reduction import reduce, split_ladder
from pannier.problem.smiles.convention import falling_back


def price_on(
    backend: Backend,
    problem: Problem,
    method: Method,
    progress: ProgressCallback | None = None,
    *,
    started: float = 0.0,
) -> Price:
    """The price of a reduced problem, on a backend that is already open."""
    started = started or time.perf_counter()
    estimator = estimator_for(problem, method, backend)
    tolerance, limited = default_tolerance(method, problem.payoff), with_price_budget(method, estimator)
    if tolerance.aim != method.rtol:
        limited = dataclasses.replace(limited, rtol=tolerance.aim)
    run = converge(
        estimator, backend, limited, progress=progress, leeway=tolerance.leeway, negligible=lambda: _negligible(problem)
    )
    if problem.covariance.drivers.normal and not problem.payoff.is_linear:
        run = dataclasses.replace(run, stderr=run.stderr + problem.normal_bias(run.values) / run.quantile)
    if problem.discretisation is not None:
        atol = (
            abs(problem.scale) * negligible_error(problem.size, estimator.magnitude)
            if method.atol is None
            else method.atol
        )
        allowed = np.maximum(tolerance.loosest * np.abs(run.values), atol)
        run = with_bias(run, problem.discretisation_bias(run.values), allowed, method.paths is None)
    run = tolerance.reported(run, np.abs(run.values), method)
    estimate = run.estimate(slice(None), problem.payoff.ladder)
    figures = estimate.value, estimate.stderr, estimate.low, estimate.high
    seconds, fits = time.perf_counter() - started, problem.smile_fits
    name = "gpu" if run.on_gpu else backend.name
    return Price(*figures, run.paths, run.converged, name, seconds, estimator.biased, rtol=run.rtol, smile_fit=fits)


def _negligible(problem: Problem) -> float:
    """A nearly worthless barrier option need be no more accurate than the plain option is by default."""
    from pannier.estimators.variance_reduction.parities import plain_value

    return Method.rtol * plain_value(problem)


def estimator_for(problem: Problem, method: Method, backend: Backend) -> Estimator:
    """The default conditional estimator, unless the method lists techniques or the payoff is not a vanilla."""
    if problem.is_vanilla and method.variance_reduction == "auto" and method.control == "auto":
        return conditional_estimator(problem, method, backend)
    if isinstance(problem.payoff, VanillaOnMeanProducts) and (keeps_means_apart(method) or problem.payoff.inner.linear):
        from pannier.estimators.mean_products.estimator import mean_products_estimator

        return mean_products_estimator(problem, method)
    from pannier.estimators.selection import select_estimator

    return select_estimator(problem, method, backend)


def keeps_means_apart(method: Method) -> bool:
    """Whether the method suits the estimator of a product of means that is not multiplied out."""
    return (method.variance_reduction, method.control, method.variance_fraction) == ("auto", "auto", 1)


def general_price(
    trade: Trade,
    market: Market,
    method: Method,
    backend: Backend,
    progress: ProgressCallback | None,
    started: float,
) -> Price:
    """The price by way of `reduce`, which a position does not need."""
    if isinstance(trade, Position):
        value = position_value(trade, market).value + 0.0
        return Price(value, 0.0, value, value, 0, True, backend.name, time.perf_counter() - started, False)
    return falling_back(lambda used: _ladder_price(trade, used, method, backend, progress, started), market, trade)


def _ladder_price(
    trade: Trade, market: Market, method: Method, backend: Backend, progress: ProgressCallback | None, started: float
) -> Price:
    """Where each strike of a ladder reads its own vol, each is a problem of its own."""
    apart = keeps_means_apart(method)
    rungs = split_ladder(trade, market, means_apart=apart)
    if len(rungs) == 1 and rungs[0] is trade:
        problem = reduce(trade, market, means_apart=apart)
        report(problem.caveats, trade)
        return price_on(backend, problem, method, progress, started=started)
    prices = []
    with gathering_caveats():
        for done, rung in enumerate(rungs):
            problem = reduce(rung, market, means_apart=apart)
            report(problem.caveats, trade)
            prices.append(price_on(backend, problem, method, share_of(progress, done, len(rungs))))
    return joined_rungs(prices, time.perf_counter() - started)


def joined_rungs(prices: Sequence[Price], seconds: float) -> Price:
    """A ladder's price, from those of its strikes."""
    figures = np.array([np.ravel([one.value, one.stderr, one.low, one.high]) for one in prices]).T
    value, stderr, low, high = (figure(row, ladder=True) for row in figures)
    paths, converged = max(one.paths for one in prices), all(one.converged for one in prices)
    backend, biased = joint_backend(prices), any(one.biased for one in prices)
    rtol, fits = loosest_rtol(prices), prices[0].smile_fit
    return Price(value, stderr, low, high, paths, converged, backend, seconds, biased, rtol=rtol, smile_fit=fits)
