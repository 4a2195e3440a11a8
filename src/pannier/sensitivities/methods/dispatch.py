"""Chooses the method for a trade's Greeks, builds its estimator, and refuses settings that it cannot honour.

"auto" is conditional Monte Carlo where the payoff allows: one normal is *pre-integrated*, or integrated in closed form,
and the smooth result is differentiated on each path (Glasserman, *Monte Carlo Methods in Financial Engineering*,
section 7.2). A *term* is one weighted lognormal in the trade's sum.
"""

import numpy as np

from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.estimators.conditional.unsampled_regions import find_unsampled_regions
from pannier.estimators.degenerate import without_degenerate_terms
from pannier.estimators.importance.selection import conditional_mean_plan
from pannier.kernels.backend import Backend
from pannier.payoffs.barrier import BarrierPayoff
from pannier.problem.law.inverse_covariance import has_singular_correlation
from pannier.problem.mean_products import VanillaOnMeanProducts
from pannier.problem.piecewise import PiecewisePayoff, piecewise_values
from pannier.problem.problem import Problem
from pannier.sensitivities.methods.conditional import conditional_greeks
from pannier.sensitivities.methods.distinct_terms import with_distinct_terms
from pannier.sensitivities.methods.estimator import GreeksEstimator
from pannier.sensitivities.methods.exact import exact_greeks, is_linear
from pannier.sensitivities.methods.finite_difference import finite_difference_greeks
from pannier.sensitivities.methods.likelihood_ratio import likelihood_ratio_greeks
from pannier.sensitivities.methods.malliavin import malliavin_greeks, require_strike
from pannier.sensitivities.methods.mean_products import mean_product_greeks
from pannier.sensitivities.methods.parities import barrier_greeks
from pannier.sensitivities.methods.pathwise import pathwise_greeks, require_differentiable
from pannier.sensitivities.methods.preintegrated import preintegrated_greeks
from pannier.sensitivities.methods.unpaired_terms import with_unpaired_terms
from pannier.sensitivities.request import GreeksRequest


def chosen_estimator(request: GreeksRequest, method: Method, backend: Backend) -> tuple[str, GreeksEstimator]:
    """Returns the method's name and its estimator.

    For a payoff that cannot be pre-integrated, "auto" takes Malliavin weights. They invert the terms' covariance, so it
    takes finite differences under a singular correlation, or where a fixing is several terms, which move almost as one.
    """
    name = method.greeks
    if name == "auto" and not _is_preintegrated(request.problem):
        # A normal price's fixing is a pair of terms, which the weights take as one.
        merged = with_unpaired_terms(request)
        fixings = merged.jacobian.links.observation[merged.problem.covariance.first_links]  # each term's fixing
        has_weights = len(np.unique(fixings)) == len(fixings) and not has_singular_correlation(
            merged.problem.covariance
        )
        if isinstance(request.problem.payoff, PiecewisePayoff):  # a barrier, best-of or worst-of
            # Today's fixing has no variance, and so no weight.
            has_weights = has_weights and bool(merged.problem.covariance.variances.all())
        name = "malliavin" if has_weights else "finite_difference"
    return name, greeks_estimator(name, request, method, backend)


def _is_preintegrated(problem: Problem) -> bool:
    if isinstance(problem.payoff, PiecewisePayoff):
        return piecewise_values(problem.payoff, problem) is not None
    return problem.payoff.can_preintegrate


def greeks_estimator(name: str, request: GreeksRequest, method: Method, backend: Backend) -> GreeksEstimator:
    """Returns the method's estimator, with wider intervals if the paths may miss a part of the exercise region."""
    if name == "auto" and isinstance(request.problem.payoff, BarrierPayoff) and len(request.problem.forwards):
        check_settings(name, method)
        return barrier_greeks(request, method, backend, lambda plain: greeks_estimator(name, plain, method, backend))
    built, problem = plain_estimator(name, request, method, backend), request.problem
    estimator, labels, scales = built
    if estimator.integrand is None or not problem.is_vanilla or is_linear(problem) or not estimator.scale:
        return built
    problem = without_degenerate_terms(problem)
    regions = find_unsampled_regions(problem, conditional_mean_plan(problem))
    if regions is None:
        return built
    # How large each Greek could be on a path in such a region, in the estimator's units.
    sizes = scales.in_unsampled_regions(regions.depths, labels) * abs(problem.scale / estimator.scale)
    return GreeksEstimator(regions.widen(estimator, sizes), labels, scales)


def plain_estimator(name: str, request: GreeksRequest, method: Method, backend: Backend) -> GreeksEstimator:
    """Returns the estimator of the method `name`, or the exact Greeks where nothing needs simulating."""
    problem = request.problem
    check_settings(name, method)
    # A swap, or a trade with nothing left to fix. `is_linear` below also finds an option whose exercise is certain.
    if problem.payoff.is_linear or not len(problem.forwards):
        return exact_greeks(request, backend)
    if isinstance(problem.payoff, VanillaOnMeanProducts) and (name == "auto" or problem.payoff.inner.linear):
        return mean_product_greeks(request, method, backend)
    if name == "pathwise":
        require_differentiable(request)
    if name in ("auto", "pathwise") and is_linear(problem):
        return exact_greeks(request, backend)
    if name == "auto" and isinstance(problem.payoff, BarrierPayoff):
        return barrier_greeks(request, method, backend)
    if name == "auto":
        return (conditional_greeks if problem.is_vanilla else preintegrated_greeks)(request, method, backend)
    if name == "pathwise":
        return pathwise_greeks(request, method, backend)
    if name == "finite_difference":
        return finite_difference_greeks(request, method, backend)
    if name == "localized_malliavin":
        require_strike(request)
    build = likelihood_ratio_greeks if name == "likelihood_ratio" else malliavin_greeks
    return build(with_distinct_terms(with_unpaired_terms(request)), method, backend)


def check_settings(name: str, method: Method) -> None:
    if method.control != "auto":
        raise InputError(
            f'control: "{method.control}" is a control for the price, and Greeks have none such; remove it'
        )
    if name == "auto":
        return
    if method.variance_fraction < 1:
        raise InputError(
            f'variance_fraction: {method.variance_fraction:g} makes the covariance singular, and "{name}" Greeks '
            "need all of it; remove it"
        )
    if method.variance_reduction != "auto" and "preintegration" in method.variance_reduction:
        raise InputError(
            f'variance_reduction: "preintegration" is what the "auto" Greeks of a trade type do, and "{name}" samples '
            "whole paths; remove one of the two"
        )
