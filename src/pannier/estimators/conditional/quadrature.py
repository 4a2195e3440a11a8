"""Prices an option on two to four fixings by Gauss-Hermite quadrature, after Choi (2018).

The covariance is split as C = b bᵀ + Σ a_j a_jᵀ, so that the sum rises with the normal z of b on every path. The
integral over z is in closed form, and a product rule takes the other factors. That is tried only where the integrand is
smooth and unimodal: at ordinary vols, and near the money. The error is estimated from three successive rules, and
anything else is left to simulation. It takes microseconds, so it runs on the host whatever the backend.

Each weighted fixing is a *term*. b holds the *slopes*, and a factor's *strength* is how far a_j moves the terms,
relative to how far z moves their sum.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from pannier.backends.selection import set_up_backend
from pannier.core.method import Method
from pannier.estimators.error_bars import ROUNDING
from pannier.estimators.estimator import Estimator
from pannier.problem.problem import Problem

MOST_TERMS = 4
_MOST_STRIKES, _MOST_NODES, _HIGHEST_ORDER = 16, 20_000, 100  # an order is one factor's number of nodes
_LARGEST_VARIANCE = 1.0  # of a term's logarithm
_FARTHEST_CROSSING = 3.0  # the mean z at which the sum crosses a strike, in standard deviations
_TIGHTEST_RTOL, _LOOSEST_RTOL = 1e-13, 1e-7  # fewer digits would save no time
_ROUNDINGS = 8  # the rounding errors allowed for in each part of the price


class FewTerms(NamedTuple):
    """As in `Problem`, with the effective strikes, and in lists, which at this size cost less than arrays.

    Every term has a variance and a forward.
    """

    forwards: list[float]
    covariance: list[list[float]]
    strikes: list[float]
    is_digital: bool
    side: int
    scale: float

    @classmethod
    def of(cls, problem: Problem) -> "FewTerms":
        arrays, payoff = (problem.forwards, problem.covariance.dense, problem.effective_strikes), problem.vanilla
        forwards, covariance, strikes = (each.tolist() for each in arrays)
        return cls(forwards, covariance, strikes, payoff.is_digital, payoff.side, problem.scale)


class Intervals(NamedTuple):
    """Each strike's price, and a bound on its error with rounding included."""

    values: list[float]
    half_widths: list[float]
    nodes: int


class Quadrature(NamedTuple):
    """For each strike, the expected payoff, a bound on its error, and the magnitude that sets its rounding error."""

    values: list[float]
    errors: list[float]
    magnitudes: list[float]
    nodes: int


def allows_quadrature(method: Method) -> bool:
    """Returns whether `method` leaves every simulation setting at its default. Setting one asks for a simulation."""
    points = method.paths, method.max_paths, method.sequence, method.construction, method.variance_fraction
    estimator = method.variance_reduction, method.control, method.precision
    return points == (None, None, "sobol", "auto", 1) and estimator == ("auto", "auto", "double")


def quadrature_estimator(problem: Problem, method: Method, backend_name: str) -> Estimator | None:
    """Returns the finished estimate, or None. `problem` is a vanilla whose terms all have a variance and a forward."""
    if not allows_quadrature(method) or not 1 < len(problem.forwards) <= MOST_TERMS:
        return None
    found = integrate(FewTerms.of(problem), method.rtol, backend_name)
    if found is None:
        return None
    values, errors, magnitudes = np.array(found[:3])
    return Estimator(None, values, magnitudes, problem.scale, problem.size, errors, nodes=found.nodes)


def intervals(terms: FewTerms, method: Method, backend_name: str) -> Intervals | None:
    """Returns the prices, or None unless all meet the tolerance."""
    if (found := integrate(terms, method.rtol, backend_name)) is None:
        return None
    values, half_widths = [], []
    for expected, error, magnitude in zip(found.values, found.errors, found.magnitudes, strict=True):
        values.append(terms.scale * expected + 0.0)
        half_widths.append(abs(terms.scale) * (error + ROUNDING["double"] * magnitude))
        if not half_widths[-1] <= max(method.rtol * abs(values[-1]), method.atol or 0.0):
            return None
    return Intervals(values, half_widths, found.nodes)


def integrate(terms: FewTerms, rtol: float, backend_name: str) -> Quadrature | None:
    """Refines the product rule until its error is within `rtol`. Returns None if the option must be simulated."""
    forwards, covariance, strikes, is_digital, side, _ = terms
    if len(strikes) > _MOST_STRIKES or max(map(max, covariance)) > _LARGEST_VARIANCE:
        return None
    # A sum that cannot cross a strike has no root to find.
    if min(forwards) > 0 >= min(strikes) or max(forwards) < 0 <= max(strikes):
        return None
    backend = set_up_backend(backend_name)
    if (found := backend.quadrature_factors(forwards, covariance)) is None:
        return None
    slopes, factors, strengths = found
    rtol = max(rtol, _TIGHTEST_RTOL)
    # A factor's first order grows with its strength and the digits wanted, at an empirical rate.
    order_per_strength = -math.log10(min(rtol, _LOOSEST_RTOL)) * (0.86 if is_digital else 0.72)
    quarters, prices, total_nodes = [8 + math.ceil(4 * order_per_strength * each) for each in strengths], [], 0
    for rules in _refinements(*quarters):
        sums = backend.product_rules(forwards, slopes, factors, strikes, is_digital, side, rules)
        for nodes, values, _, crossings in sums:
            for crossing in crossings:
                if not abs(crossing) <= _FARTHEST_CROSSING:
                    return None
            prices.append(values)
            total_nodes += nodes
        if errors := _error_bounds(prices, rtol):
            return Quadrature(prices[-1], errors, [_ROUNDINGS * size for size in sums[-1][2]], total_nodes)
    return None


@functools.lru_cache(maxsize=1024)
def _refinements(*quarters: int) -> list[list[list[bytes]]]:
    """The product rules to try, given four times each factor's first order. Each has a fifth more nodes, and one.

    The first three come together, since an error bound needs that many, and the rest one at a time.
    """
    by_step = ([step + math.ceil(each / 4 * 1.2**step) for each in quarters] for step in itertools.count())
    fitting = itertools.takewhile(lambda each: math.prod(each) <= _MOST_NODES and max(each) <= _HIGHEST_ORDER, by_step)
    rules = [list(map(_gauss_hermite, orders)) for orders in fitting]
    return [rules[:3], *([rule] for rule in rules[3:])] if len(rules) >= 3 else []


def _error_bounds(prices: list[list[float]], rtol: float) -> list[float] | None:
    """Returns error bounds for the last rule's prices, or None if any exceeds the tolerance.

    A rule is far more accurate than the one before, so their difference bounds its error. But two can agree by chance,
    so the previous difference counts too, with a weight that grows at each refinement: slow convergence oscillates.
    """
    weight, errors = min(4.0, 4.0 ** (len(prices) - 3) / 8), []
    for rough, middle, best in zip(*prices[-3:], strict=True):
        errors.append(max(4 * abs(best - middle), weight * abs(middle - rough)))
        if not errors[-1] <= 0.9 * rtol * abs(best):
            return None
    return errors


@functools.cache
def _gauss_hermite(order: int) -> bytes:
    """Returns the rule for a standard normal: its nodes and then its weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return np.array([nodes, weights / weights.sum()]).tobytes()
