"""Runs the estimators of one request's Greeks to the tolerance.

Most requests are one simulation. Under a smile, gamma's vanna and volga are a second one, with its own paths.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from pannier.backends.selection import open_backend
from pannier.core.arrays import Floats
from pannier.core.method import Method, rtol_or
from pannier.core.progress import ProgressCallback, share_of
from pannier.core.results import loosest_rtol
from pannier.estimators.estimator import Estimator, Run
from pannier.estimators.path_budget import Tolerance, default_tolerance, with_path_budget
from pannier.estimators.stopping_rule import converge, with_bias
from pannier.kernels.backend import Backend, KernelIntegrand
from pannier.problem.chain_rule.smile import holding_vols_if_refused
from pannier.problem.mean_products import VanillaOnMeanProducts
from pannier.problem.payoff import Vanilla
from pannier.sensitivities.figures import Label
from pannier.sensitivities.methods.combination import CombinedIntegrand
from pannier.sensitivities.methods.dispatch import chosen_estimator
from pannier.sensitivities.methods.vanna_volga import MANY_BUMPS, truncation_error, vanna_volga
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.results import GreeksTable, listed_assets
from pannier.sensitivities.scales import greek_scales

# The most work of a default run, in paths times numbers a path: for conditional Greeks in one kernel, for other
# conditional Greeks, and for the methods that simulate whole paths.
_FUSED_CELLS, _CONDITIONAL_CELLS, _WHOLE_PATH_CELLS = 1 << 31, 1 << 29, 1 << 27
_FIRST_SHARE, _SECOND_SHARE = 0.8, 0.6  # of gamma's tolerance, for two independent runs: their squares add up to 1
SAMPLING_SHARE = 0.6  # of a difference's tolerance; the rest is left for its truncation error
_COSTLY_RTOL = 1e-4  # gamma's default tolerance with more than `MANY_BUMPS`


def simulated_greeks(
    request: GreeksRequest, method: Method, backend: Backend, progress: ProgressCallback | None
) -> GreeksTable:
    """Simulates until every figure meets the tolerance, or the path budget is spent."""
    return holding_vols_if_refused(lambda used: by_chain_rule(used, method, backend, progress), request, request.trade)


def by_chain_rule(
    request: GreeksRequest, method: Method, backend: Backend, progress: ProgressCallback | None
) -> GreeksTable:
    """Returns the Greeks from the method's derivatives by the terms. Under a smile, gamma gains vanna and volga."""
    name, (estimator, labels, scales) = chosen_estimator(request, method, backend)
    is_conditional = name == "auto" and isinstance(request.problem.payoff, Vanilla | VanillaOnMeanProducts)
    work = _FUSED_CELLS if isinstance(estimator.integrand, KernelIntegrand) else _CONDITIONAL_CELLS
    work = work if is_conditional else _WHOLE_PATH_CELLS
    slopes = request.vol_slopes
    has_vanna = "gamma" in request.sliding and slopes is not None and slopes.by_price.any()
    is_gamma = np.array([label[0] == "gamma" for label in labels])

    tolerance = default_tolerance(method, request.problem.payoff, of_greeks=True)

    def first_run(share: float, progress: ProgressCallback | None) -> GreeksTable:
        shares = np.where(is_gamma, share, 1.0) if has_vanna else 1.0
        limited = budgeted(method, estimator, work, share)
        aim, leeway = tolerance.aim, tolerance.leeway
        run = converge(estimator, backend, limited, lambda out: shares * scales.allowed(out, aim), progress, leeway)
        sizes = scales.allowed(run.values, 1.0)
        if request.problem.discretisation is not None:
            allowed = np.maximum(tolerance.loosest * sizes, method.atol or run.half_widths)
            run = with_bias(run, discretisation_errors(run.values, request, labels), allowed, method.paths is None)
        return table_of(request, name, labels, tolerance.reported(run, shares * sizes, method), estimator.biased)

    if not has_vanna:
        return first_run(1.0, progress)
    with in_double_precision(dataclasses.replace(method, seed=method.seed ^ 1), backend) as (other, doubles):
        rest, bump = vanna_volga(name, request, other, doubles)
        table = first_run(_FIRST_SHARE, share_of(progress, 0, 2))
        values, stderr, half_widths = table.figures[:, 0]  # under a smile, a request has one strike
        is_costly = isinstance(rest.integrand, CombinedIntegrand) and len(rest.integrand.parts) > MANY_BUMPS
        rtol = max(rtol_or(method, _COSTLY_RTOL) if is_costly else method.rtol, tolerance.aim)

        def allowed(added: Floats) -> Floats:
            total = values.copy()
            total[is_gamma] += added
            whole = scales.allowed(total, rtol)[is_gamma]
            return np.sqrt(np.maximum(whole**2 - half_widths[is_gamma] ** 2, (_SECOND_SHARE * whole) ** 2))

        run = converge(
            rest,
            doubles,
            budgeted(other, rest, work, _SECOND_SHARE),
            allowed,
            share_of(progress, 1, 2),
            tolerance.leeway,
        )
        run = Tolerance(rtol, max(rtol, tolerance.loosest)).reported(run, allowed(run.values) / (rtol or 1.0), method)
    bias = truncation_error(bump, run.values, values[is_gamma])
    values[is_gamma] += run.values
    stderr[is_gamma] = np.hypot(stderr[is_gamma], np.hypot(run.stderr, bias / 2))
    half_widths[is_gamma] = np.hypot(half_widths[is_gamma], np.hypot(run.half_widths, bias))
    return after_run(table, run)


def after_run(table: GreeksTable, run: Run | GreeksTable) -> GreeksTable:
    """Returns `table` with the paths and the convergence of a further run, which gave some of its figures."""
    paths, converged = max(table.paths, run.paths), table.converged and run.converged
    return dataclasses.replace(table, paths=paths, converged=converged, rtol=loosest_rtol([table, run]))


@contextlib.contextmanager
def in_double_precision(method: Method, backend: Backend) -> Iterator[tuple[Method, Backend]]:
    """Yields the method and a backend for differences, of which single precision would leave too few digits."""
    precise = dataclasses.replace(method, precision="double")
    with contextlib.nullcontext(backend) if backend.precision == "double" else open_backend(precise) as doubles:
        yield precise, doubles


def budgeted(method: Method, estimator: Estimator, work: int, share: float = 1.0) -> Method:
    """Returns `method` with that `share` of any `atol`, or the default cap on paths. Bumped problems share `work`."""
    if method.atol is not None:
        return dataclasses.replace(method, atol=share * method.atol)
    parts = len(estimator.integrand.parts) if isinstance(estimator.integrand, CombinedIntegrand) else 1
    return with_path_budget(method, estimator, work // parts)


def discretisation_errors(values: Floats, request: GreeksRequest, labels: tuple[Label, ...]) -> Floats:
    """For a continuous average or barrier, a share of each figure or, if that is more, of its natural size."""
    problem, prices = request.problem, values[:: len(labels)]
    if problem.discretisation is None:
        return np.zeros_like(values)
    shares = problem.discretisation.shares(prices, problem.scale, problem.payoff.is_digital)
    errors = greek_scales(request, labels).allowed(values, 1.0) * np.repeat(shares, len(labels))
    errors[:: len(labels)] = problem.discretisation_bias(prices)
    return errors


def sampling_leeway(tolerance: Tolerance) -> float:
    """A run of differences that spends its budget may take all of the loosest tolerance, if truncation leaves it."""
    return tolerance.leeway / SAMPLING_SHARE if tolerance.leeway > 1 else 1.0


def with_truncation(
    run: Run, values: Floats, stderr: Floats, errors: Floats, sizes: Floats, tolerance: Tolerance, method: Method
) -> Run:
    """Returns the run of differences with these `values`, whose intervals gain the `errors` from the bumps' size.

    The tolerance is a share of `sizes`. The run itself had `SAMPLING_SHARE` of it, or was at the level of rounding.
    """
    own = run.quantile * stderr.ravel()
    is_rounding = run.converged & (own > sampling_leeway(tolerance) * SAMPLING_SHARE * tolerance.aim * sizes.ravel())
    atol = np.maximum(method.atol or 0.0, is_rounding * own / SAMPLING_SHARE)
    stderr = stderr + np.abs(errors) / run.quantile
    run = dataclasses.replace(run, values=values.ravel(), stderr=stderr.ravel(), atol=atol)
    return tolerance.reported(run, sizes.ravel(), method, has_bias=True)


def table_of(request: GreeksRequest, name: str, labels: tuple[Label, ...], run: Run, biased: bool) -> GreeksTable:
    figures = np.reshape([run.values, run.stderr, run.half_widths], (3, -1, len(labels)))
    methods, fits = frozenset([name]), request.problem.smile_fits or {}
    assets = listed_assets(request.trade, request.names, request.market)
    return GreeksTable(labels, figures, assets, run.paths, run.converged, biased, methods, fits, run.on_gpu, run.rtol)
