"""quadrature_factors.h and product_rule.h in NumPy: Gauss-Hermite quadrature for two to four terms (Choi, 2018).

The terms are F_k exp(X_k − C_kk / 2). With C = b bᵀ + Σ a_j a_jᵀ, the normal z of the *slopes* b is integrated in
closed form, and the normals of the other *factors* a_j by a tensor-product rule.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pannier.core.arrays import Floats
from pannier.cpu_fallback.arrays.crossings import newton_crossing
from pannier.kernels.set_up import ProductRuleSums, QuadratureFactors

_LEAST_CORRELATION = 0.3  # of a term with z, relative to the largest: it keeps every slope away from zero
_LEAST_DETERMINANT = 1e-6  # of the correlation matrix
_LEAST_WEIGHT = 1e-22  # lighter nodes cannot show in double precision


def quadrature_factors(forwards: list[float], covariance: list[list[float]]) -> QuadratureFactors | None:
    """Returns b, the a_j, and how far each moves the terms relative to z, or None if C is nearly singular.

    The slopes b follow C F, the sum's first-order factor, except that a term's correlation with z has a floor. The
    other factors are weighted principal components of C − b bᵀ.
    """
    matrix, signs, sizes = np.array(covariance), np.sign(forwards), np.abs(forwards)
    deviations = np.sqrt(matrix.diagonal())
    if np.linalg.det(matrix / deviations / deviations[:, None]) < _LEAST_DETERMINANT:
        return None
    correlations = signs * (matrix @ forwards) / deviations
    slopes = signs * deviations * np.maximum(correlations / correlations.max(), _LEAST_CORRELATION)
    slopes /= np.sqrt(slopes @ np.linalg.solve(matrix, slopes))
    # Large terms weigh more. 1 + 0.01 k separates equal eigenvalues, whose vectors would depend on the solver.
    weights = np.sqrt(sizes / sizes.max() + 1e-3) * (1 + 0.01 * np.arange(len(sizes)))
    values, vectors = np.linalg.eigh((matrix - np.outer(slopes, slopes)) * np.outer(weights, weights))
    if values[1] <= 1e-9 * values[-1]:
        return None
    factors = (vectors[:, 1:] * np.sqrt(values[1:])).T / weights
    strengths = np.sqrt(factors**2 @ sizes / sizes.sum()) * sizes.sum() / (slopes @ forwards)
    return slopes.tolist(), factors.tolist(), strengths.tolist()


def product_rule(
    forwards: list[float],
    slopes: list[float],
    factors: list[list[float]],
    strikes: list[float],
    digital: bool,
    side: int,
    rules: Sequence[Floats],
) -> ProductRuleSums:
    """Returns the number of nodes, and each strike's mean price, absolute sum of its parts, and crossing in z."""
    weights = functools.reduce(np.multiply.outer, [rule[1] for rule in rules]).ravel()
    nodes = np.reshape(np.meshgrid(*(rule[0] for rule in rules), indexing="ij"), (len(rules), -1))
    nodes, weights = nodes[:, weights > _LEAST_WEIGHT], weights[weights > _LEAST_WEIGHT]
    columns, b = np.transpose(factors), np.array(slopes)
    terms = np.array(forwards)[:, None] * np.exp(columns @ nodes - (columns**2).sum(axis=1, keepdims=True) / 2)
    means = []
    for strike in strikes:
        z = newton_crossing(terms, b, strike)
        probability = ndtr(-side * z)
        parts = (
            probability[None]
            if digital
            else side * np.vstack([terms * ndtr(side * (b[:, None] - z)), -strike * probability])
        )
        means.append(np.array([parts.sum(axis=0), np.abs(parts).sum(axis=0), z]) @ weights)
    prices, sizes, crossings = np.transpose(means).tolist()
    return len(weights), prices, sizes, crossings
