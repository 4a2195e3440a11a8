"""Controls that are monomials in u and v, the moves of the sum and of its slope at the anchor.

Both are weighted sums of lognormals, so the monomials' means are closed forms in M = expm1(R), where R is the
residual covariance. The coefficients are fitted on a pilot, whose points do not count.
"""

from collections.abc import Iterator

import numpy as np

from pannier.arrays import Floats
from pannier.kernels.conditioning import CONTROL_POWERS, Conditioning
from pannier.problem.covariance import Covariance
from pannier.qmc.constructions import Construction

CONTROLS_OF_DEGREE = {0: 1, 1: 3, 2: 5, 3: 7}
# A power of a lognormal has heavier tails than the remainder. Past these residual variances it would cause the error.
_LARGEST_VARIANCE = {1: 2.0, 2: 1.56, 3: 0.7}
_DENSE_TERMS = 2048


def safe_degree(construction: Construction) -> int:
    """The highest degree whose means are known and whose tails are light enough."""
    variance = construction.variances.max()
    known = 1 if construction.truncated and not construction.complete else 3
    affordable = 3 if len(construction.variances) <= _DENSE_TERMS else 2
    light = max((degree for degree, largest in _LARGEST_VARIANCE.items() if variance <= largest), default=0)
    return min(known, affordable, light)


def control_means(
    plan: Conditioning, construction: Construction, covariance: Covariance, degree: int
) -> tuple[Floats, Floats]:
    """Each control's mean for each strike, and the size of the numbers that it was summed from."""
    means, sizes = np.zeros((2, len(CONTROL_POWERS), len(plan.strikes)))
    of_sum = plan.anchor_factors * plan.forwards / plan.mean_slopes[:, None]
    of_slope = of_sum * plan.slopes
    means[0] = sizes[0] = 1.0
    means[2] = mean_v = of_slope.sum(axis=1) - 1  # zero, unless the mean path fails to rise through the strike
    sizes[1], sizes[2] = np.abs(of_sum).sum(axis=1), np.abs(of_slope).sum(axis=1)
    if degree < 2:
        return means.T, sizes.T
    blocks = _residual_moments(plan, construction, covariance)
    moments = np.concatenate(list(blocks)) if degree > 2 else None
    spread = of_sum @ moments if moments is not None else np.hstack([of_sum @ block.T for block in blocks])
    means[3], means[4] = (spread * of_sum).sum(axis=1), (spread * of_slope).sum(axis=1)
    sizes[3:5] = sizes[1] * sizes[1:3] * plan_variance(plan, construction)
    if moments is not None:
        # E[(L_i − 1)(L_j − 1)(L_k − 1)] = M_ij M_ik + M_ij M_jk + M_ik M_jk + M_ij M_jk M_ik
        triangles = np.array([np.einsum("ij,ij->i", (moments * row) @ moments, moments * row) for row in of_sum])
        squares = spread * spread
        means[5] = (of_sum * (3 * squares + triangles)).sum(axis=1)
        means[6] = (2 * of_sum * spread * (of_slope @ moments) + of_slope * (squares + triangles)).sum(axis=1)
        means[6] += mean_v * means[3]
        sizes[5:7] = sizes[3:5] * sizes[1] * plan_variance(plan, construction)
    return means.T, sizes.T


def plan_variance(plan: Conditioning, construction: Construction) -> float:
    return float((construction.variances + plan.slopes**2).max())


def gram_matrices(outputs: Floats, weights: Floats) -> Floats:
    """From a pilot's remainders and moves, each strike's covariance of the weighted controls and, last, remainder."""
    value, u, v = outputs.reshape(3, -1, outputs.shape[1])
    rows = np.empty((len(value), len(CONTROL_POWERS) + 1, len(weights)))
    rows[:, 0], rows[:, -1] = weights, value * weights
    for row, (lower, move) in enumerate(((0, u), (0, v), (1, u), (1, v), (3, u), (3, v)), start=1):
        np.multiply(rows[:, lower], move, out=rows[:, row])
    rows -= rows.mean(axis=2, keepdims=True)
    return rows @ rows.transpose(0, 2, 1) / len(weights)


def fit(grams: Floats, degree: int) -> tuple[Floats, Floats]:
    """The least-squares coefficients of the controls up to `degree`, and the variance that they leave."""
    count = CONTROLS_OF_DEGREE[degree]
    spreads = np.sqrt(grams.diagonal(axis1=1, axis2=2)[:, :count])
    units = np.divide(1.0, spreads, out=np.zeros_like(spreads), where=spreads > 1e-12)  # the rest is rounding noise
    correlations = grams[:, :count, :count] * units[:, :, None] * units[:, None, :] + 1e-8 * np.eye(count)
    targets = grams[:, :count, -1] * units
    solution = np.linalg.solve(correlations, targets[:, :, None])[:, :, 0]
    coefficients = np.zeros((len(grams), len(CONTROL_POWERS)))
    coefficients[:, :count] = solution * units
    return coefficients, np.maximum(grams[:, -1, -1] - (solution * targets).sum(axis=1), 0.0)


def _residual_moments(plan: Conditioning, construction: Construction, covariance: Covariance) -> Iterator[Floats]:
    """M, some rows at a time."""
    if construction.complete:
        yield np.expm1(construction.columns @ construction.columns.T)
        return
    for terms, rows in covariance.row_blocks():
        yield np.expm1(rows - plan.slopes[terms, None] * plan.slopes)
