"""Runs the Greeks of a trade under the consistent smile.

With every smile held in moneyness, a price only scales the forwards of its terms, and a correlation leaves the fits
alone. So for a call, put, digital or swap the chain rule gives the value, cega, and the partial delta and gamma, which
on surfaces by moneyness are the total ones. The rest come from bumped markets (`methods/refitted.py`), as do all the
Greeks of any other payoff, and with or without a smile those of a continuous barrier.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback, share_of
from pannier.estimators.path_budget import bumped_tolerance, with_path_budget
from pannier.estimators.stopping_rule import converge
from pannier.kernels.backend import Backend
from pannier.sensitivities.methods.dispatch import check_settings
from pannier.sensitivities.methods.refitted import Differences, payoff_differences, preintegrated_differences
from pannier.sensitivities.methods.refitted_markets import slides
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.results import GreeksTable
from pannier.sensitivities.runs import (
    SAMPLING_SHARE,
    after_run,
    by_chain_rule,
    discretisation_errors,
    in_double_precision,
    sampling_leeway,
    table_of,
    with_truncation,
)
from pannier.sensitivities.scales import greek_scales

_NO_LIMIT = 1e200
_PREINTEGRATED_CELLS, _PAYOFF_CELLS = 1 << 31, 1 << 29  # the most work of a default run, over all bumped problems


def consistent_greeks(
    request: GreeksRequest, method: Method, backend: Backend, progress: ProgressCallback | None
) -> GreeksTable:
    """Raises `InputError` for a method that cannot serve a fixing of several terms."""
    problem = request.problem
    if problem.payoff.clearance is not None and method.greeks not in ("auto", "finite_difference"):
        raise InputError(f'greeks: "{method.greeks}" does not cover a continuous barrier; use "auto"')
    if not problem.payoff.is_linear:
        _require_served(method)
    if not problem.payoff.is_linear and (method.greeks != "auto" or not problem.is_vanilla):
        return by_payoff_differences(request, method, backend, progress)

    analytic = request.wanted & {"delta", "gamma", "cega"}
    bumped = request.wanted - ({"cega"} if slides(request) else analytic)
    held = dataclasses.replace(request, wanted=analytic, jacobian=dataclasses.replace(request.jacobian, smile=None))
    table = by_chain_rule(held, method, backend, share_of(progress, 0, 1 + bool(bumped)))
    columns = dict(zip(table.labels, table.figures.transpose(2, 0, 1), strict=True))
    columns |= {(f"partial_{key[0]}", *key[1:]): each for key, each in columns.items() if key[0] in ("delta", "gamma")}
    if bumped:
        request = dataclasses.replace(request, wanted=bumped)
        with in_double_precision(method, backend) as (precise, doubles):
            differences = preintegrated_differences(request, precise)
            rest = _run(method.greeks, differences, request, precise, doubles, share_of(progress, 1, 2))
        columns |= dict(zip(rest.labels[1:], rest.figures.transpose(2, 0, 1)[1:], strict=True))  # all but the value
        table = after_run(table, rest)
    return dataclasses.replace(table, labels=tuple(columns), figures=np.stack(list(columns.values()), axis=2))


def by_payoff_differences(
    request: GreeksRequest, method: Method, backend: Backend, progress: ProgressCallback | None
) -> GreeksTable:
    """Returns the value, and all the wanted Greeks from prices in bumped markets."""
    check_settings("finite_difference", method)
    with in_double_precision(method, backend) as (precise, doubles):
        differences = payoff_differences(request, precise, doubles)
        return _run("finite_difference", differences, request, precise, doubles, progress)


def _require_served(method: Method) -> None:
    if method.greeks not in ("auto", "finite_difference"):
        raise InputError(
            f'greeks: "{method.greeks}" needs each fixing to be lognormal, which under the consistent smile it is not; '
            'use "auto" or "finite_difference"'
        )
    if method.variance_fraction < 1:
        raise InputError(
            f"variance_fraction: {method.variance_fraction:g} would drop other factors in each bumped market of the "
            "consistent smile; remove it"
        )


def _run(
    name: str,
    differences: Differences,
    request: GreeksRequest,
    method: Method,
    backend: Backend,
    progress: ProgressCallback | None,
) -> GreeksTable:
    """Simulates the differences, and adds each one's truncation error to its interval."""
    estimator, labels, problems = differences
    scales, tolerance = greek_scales(request, labels), bumped_tolerance(method)
    is_plain = name == "finite_difference" and not request.problem.payoff.is_linear

    def sizes(values: Floats) -> Floats:
        """What the tolerance is a share of, by strike and label. The value of a pre-integrated run is not reported."""
        found = scales.allowed(values.ravel(), 1.0).reshape(values.shape)
        found[:, 0] = np.abs(values[:, 0]) if is_plain else _NO_LIMIT
        return found

    def allowed(outputs: Floats) -> Floats:
        widths = SAMPLING_SHARE * tolerance.aim * sizes(outputs.reshape(-1, 2, len(labels))[:, 0])
        return np.hstack([widths, np.full_like(widths, np.inf)]).ravel()

    limited = with_path_budget(method, estimator, (_PAYOFF_CELLS if is_plain else _PREINTEGRATED_CELLS) // problems)
    if method.atol is not None:
        limited = dataclasses.replace(method, atol=SAMPLING_SHARE * method.atol)
    run = converge(estimator, backend, limited, allowed, progress, sampling_leeway(tolerance))
    (values, errors), (stderr, _) = (
        each.reshape(-1, 2, len(labels)).transpose(1, 0, 2) for each in (run.values, run.stderr)
    )
    errors = np.abs(errors) + discretisation_errors(values.ravel(), request, labels).reshape(values.shape)
    run = with_truncation(run, values, stderr, errors, sizes(values), tolerance, method)
    return table_of(request, name, labels, run, False)
