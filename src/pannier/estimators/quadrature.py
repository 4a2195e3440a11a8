"""A trade of two to four fixings by Gauss-Hermite quadrature of the pre-integrated price, after Choi (2018).

It is tried only where that price is analytic and has one hump: the sum rises with z on every path, the vols are
ordinary and the strike is near. The error is judged from three rules, and anything else is left to simulation.
"""

import functools
import math

import numpy as np

from pannier.arrays import Floats
from pannier.estimators.estimator import Estimator
from pannier.kernels.backend import Backend
from pannier.kernels.rising_prices import RisingPrices
from pannier.method import Method
from pannier.problem.problem import Problem

_MOST_TERMS, _MOST_STRIKES, _MOST_NODES, _HIGHEST_ORDER = 4, 16, 20_000, 100
_LARGEST_VARIANCE, _FARTHEST, _LEAST_SLOPE, _LEAST_DETERMINANT = 1.0, 3.0, 0.3, 1e-6
_TIGHTEST, _LOOSEST = 1e-13, 1e-7  # fewer digits would save no time


def quadrature_estimator(problem: Problem, method: Method, backend: Backend) -> Estimator | None:
    """`problem` is a struck trade whose terms all have a variance and a forward."""
    forwards, strikes, payoff = problem.forwards, problem.effective_strikes, problem.payoff
    settings = method.paths, method.max_paths, method.sequence, method.construction, method.variance_fraction
    if (
        settings != (None, None, "sobol", "auto", 1)
        or method.precision != "double"
        or not 1 < len(forwards) <= _MOST_TERMS
    ):
        return None
    factors = _factors(forwards, problem.covariance.dense) if len(strikes) <= _MOST_STRIKES else None
    if factors is None or (forwards.min() > 0 >= strikes.min()) or (forwards.max() < 0 <= strikes.max()):
        return None
    slopes, columns = factors
    squares, weights = columns * columns, np.abs(forwards)
    levels = forwards * np.exp(squares.sum(axis=1) / -2)
    plan = RisingPrices(levels, slopes, columns, strikes, payoff.is_digital, payoff.side)
    reaches = (np.sqrt(weights.sum() * (weights @ squares)) / (forwards @ slopes)).tolist()
    rtol = min(max(method.rtol, _TIGHTEST), _LOOSEST)
    level, used = -math.log10(rtol) * (1.1 if payoff.is_digital else 0.9), 0
    while True:
        orders = [
            tuple(2 * step + math.ceil(1 + level * 1.2 ** (step - 2) * reach) for reach in reaches) for step in range(3)
        ]
        if math.prod(orders[-1]) > _MOST_NODES or max(orders[-1]) > _HIGHEST_ORDER:
            return None
        nodes, weights = _rules(tuple(orders))
        outputs = backend.to_host(backend.evaluate(plan, backend.constant(nodes))) @ weights
        (rough, better, best), sizes, crossings = outputs.reshape(3, len(strikes), 3).transpose(0, 2, 1)
        if np.abs(crossings[2]).max() > _FARTHEST:
            return None
        # The best rule is far nearer than the one before it. But two can agree by luck, so the first has a say too.
        errors, used = np.maximum(4 * np.abs(best - better), np.abs(better - rough) / 8), used + nodes.shape[1]
        if (errors <= max(method.rtol, _TIGHTEST) * np.abs(best) * 0.9).all():
            return Estimator(None, best, 8 * sizes[2], problem.scale, problem.size, errors, nodes=used)
        level *= 1.6


def _factors(forwards: Floats, covariance: Floats) -> tuple[Floats, Floats] | None:
    """b, as near to Cg as lets every term pull the same way, and the principal components of the rest."""
    variances, signs = covariance.diagonal(), np.sign(forwards)
    deviations = np.sqrt(variances)
    if (
        variances.max() > _LARGEST_VARIANCE
        or np.linalg.det(covariance / deviations / deviations[:, None]) < _LEAST_DETERMINANT
    ):
        return None
    pulls = signs * (covariance @ forwards) / deviations
    slopes = signs * deviations * np.maximum(pulls, _LEAST_SLOPE * pulls.max())
    slopes /= math.sqrt(slopes @ np.linalg.solve(covariance, slopes))
    emphases = np.sqrt(np.abs(forwards) + 1e-3 * np.abs(forwards).max())[:, None]
    values, vectors = np.linalg.eigh((covariance - slopes[:, None] * slopes) * emphases * emphases.T)
    return (slopes, vectors[:, 1:] * np.sqrt(values[1:]) / emphases) if values[1] > 1e-9 * values[-1] else None


@functools.lru_cache(maxsize=64)
def _rules(orders: tuple[tuple[int, ...], ...]) -> tuple[Floats, Floats]:
    """The nodes of several product rules, a column each, and a column of weights for each rule."""
    nodes, weights = [], []
    for rule in orders:
        places, masses = zip(*map(_hermite, rule), strict=True)
        product = functools.reduce(np.multiply.outer, masses).ravel()
        counts = product > 1e-22
        nodes.append(np.reshape(np.meshgrid(*places, indexing="ij"), (len(rule), -1))[:, counts])
        weights.append(product[counts])
    owners = np.repeat(np.arange(len(orders)), [len(part) for part in weights])
    return np.hstack(nodes), np.concatenate(weights)[:, None] * (owners[:, None] == np.arange(len(orders)))


@functools.cache
def _hermite(order: int) -> tuple[Floats, Floats]:
    places, masses = np.polynomial.hermite_e.hermegauss(order)
    return places, masses / masses.sum()
