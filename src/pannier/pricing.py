"""Prices a trade to a tolerance."""

import dataclasses
import time
from typing import Any

import numpy as np

from pannier.backends import open_backend
from pannier.checks.spec import require
from pannier.contracts.trades import Trade
from pannier.estimators.conditional import conditional_estimator
from pannier.estimators.engine import Report, Warn, converge
from pannier.estimators.estimator import Estimator
from pannier.estimators.patience import for_price
from pannier.kernels.backend import Backend
from pannier.market.market import Market
from pannier.method import Method
from pannier.problem.problem import Problem
from pannier.problem.reduction import reduce, split_ladder
from pannier.results import Price, Progress, figure

_DEFAULT = Method()


def price(
    trade: Trade, market: Market, method: Method | None = None, *, progress: Report | None = None, client: Any = None
) -> Price:
    """The trade's value today, with a confidence interval. For a ladder each figure is an array.

    `progress` is called with a `Progress` as the run goes, and may raise to stop it. `client` is a Dask client.
    """
    started, method = time.perf_counter(), checked_method(method)
    with open_backend(method, client) as backend:
        return price_trade(trade, market, method, backend, progress, started=started)


def price_problem(
    problem: Problem, method: Method | None = None, *, progress: Report | None = None, client: Any = None
) -> Price:
    started, method = time.perf_counter(), checked_method(method)
    with open_backend(method, client) as backend:
        return price_on(backend, problem, method, progress, started=started)


def price_on(
    backend: Backend,
    problem: Problem,
    method: Method,
    progress: Report | None = None,
    *,
    started: float = 0.0,
    warn: Warn | None = None,
) -> Price:
    """On a backend that is already open."""
    started = started or time.perf_counter()
    estimator = estimator_for(problem, method, backend)
    run = converge(estimator, backend, for_price(method, estimator), progress=progress, warn=warn)
    estimate = run.estimate(slice(None), problem.payoff.ladder)
    figures = estimate.value, estimate.stderr, estimate.low, estimate.high
    return Price(*figures, run.paths, run.converged, backend.name, time.perf_counter() - started, estimator.biased)


def estimator_for(problem: Problem, method: Method, backend: Backend) -> Estimator:
    if problem.payoff.kind != "custom" and method.variance_reduction == "auto" and method.control == "auto":
        return conditional_estimator(problem, method, backend)
    from pannier.estimators.chosen import chosen_estimator

    return chosen_estimator(problem, method, backend)


def share_of(progress: Report | None, done: int, count: int) -> Report | None:
    """Reports one of `count` equal parts of a run, after saying that it starts: even a quick part can be stopped."""
    if progress is None:
        return None
    progress(Progress(done / count, 0, None))
    return lambda own: progress(dataclasses.replace(own, fraction=(done + own.fraction) / count))


def checked_method(method: Method | None) -> Method:
    return _DEFAULT if method is None else require("method", method, Method, "build one with pannier.Method")


def price_trade(
    trade: Trade,
    market: Market,
    method: Method,
    backend: Backend,
    progress: Report | None,
    *,
    started: float,
    warn: Warn | None = None,
) -> Price:
    """On a backend that is already open. Under a smile each strike of a ladder is a problem of its own."""
    rungs = split_ladder(trade, market)
    if len(rungs) == 1 and rungs[0] is trade:
        return price_on(backend, reduce(trade, market), method, progress, started=started, warn=warn)
    prices = [
        price_on(backend, reduce(rung, market), method, share_of(progress, done, len(rungs)), warn=warn)
        for done, rung in enumerate(rungs)
    ]
    figures = np.array([np.ravel([one.value, one.stderr, one.low, one.high]) for one in prices]).T
    value, stderr, low, high = (figure(row, ladder=True) for row in figures)
    paths, converged = max(one.paths for one in prices), all(one.converged for one in prices)
    seconds = time.perf_counter() - started
    return Price(value, stderr, low, high, paths, converged, backend.name, seconds, any(one.biased for one in prices))
