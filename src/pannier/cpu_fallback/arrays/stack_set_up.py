"""The set-up of a stack of options, in NumPy. `SetUpBackend` in kernels/set_up.py says what each function returns."""

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.distributions import normal_cdf
from pannier.kernels.set_up import DIRECTION_STEPS, FARTHEST_ROOT, RIDGE, ROOT_STEPS, SUBSPACE_STEPS, DesignSearch


def design_search(forwards: Floats, strikes: Floats, covariance: Floats) -> DesignSearch:
    sides = np.maximum(np.array([forwards, -forwards]), 0.0)  # the long terms, and the short ones
    constants = np.maximum(np.array([-strikes, strikes]), 0.0)
    at_root, roots = forwards, np.zeros(len(strikes))

    def growth(slopes: Floats) -> Floats:
        return np.exp((roots[:, None] - slopes / 2) * slopes)

    for iteration in range(DIRECTION_STEPS + ROOT_STEPS):
        if iteration <= DIRECTION_STEPS:
            direction = at_root
            covariances = (covariance @ direction[:, :, None])[:, :, 0] * (forwards != 0)
            variances = (direction * covariances).sum(axis=1)
            slopes = covariances / np.sqrt(variances)[:, None]
        parts = sides * growth(slopes)
        totals = parts.sum(axis=2) + constants
        rates = (parts * slopes).sum(axis=2) / totals
        steps = np.log(totals[1] / totals[0]) / (rates[0] - rates[1])
        roots = np.clip(roots + steps, -FARTHEST_ROOT, FARTHEST_ROOT)
        at_root = forwards * growth(slopes)
    outward, means = np.where(roots < 0, -1.0, 1.0)[:, None], np.column_stack([slopes, np.zeros(len(roots))])
    tails = outward * normal_cdf(outward * (means - roots[:, None]))
    return DesignSearch(direction, slopes, at_root, tails[:, :-1], roots, steps, variances, tails[:, -1])


def control_moments(covariance: Floats, slopes: Floats, of_u: Floats) -> Floats:
    moments, of_v = np.expm1(_residual(covariance, slopes)), of_u * slopes
    with_u, with_v = (moments @ of_u[:, :, None])[:, :, 0], (moments @ of_v[:, :, None])[:, :, 0]
    weighted, squares = moments * of_u[:, None], with_u * with_u
    triples = ((weighted @ moments) * weighted).sum(axis=2)
    second = of_u * with_u, of_v * with_u, of_v * with_v
    third = of_u * (3 * squares + triples), 2 * of_u * with_u * with_v + of_v * (squares + triples)
    return np.asarray(np.sum([*second, *third], axis=2))


def residual_factors(
    covariance: Floats, direction: Floats, slopes: Floats, weights: Floats, starts: Floats
) -> tuple[Floats, Floats]:
    ridged, residual, columns = covariance.copy(), _residual(covariance, slopes), weights[:, :, None]
    diagonal = ridged.reshape(len(ridged), -1)[:, :: covariance.shape[1] + 1]
    diagonal += RIDGE * diagonal + 1e-200  # padding has no variance
    lower, vectors = _cholesky(ridged), columns * starts.T
    for _ in range(SUBSPACE_STEPS):
        vectors = columns * (residual @ np.linalg.qr(vectors)[0])
    leading = lower.transpose(0, 2, 1) @ np.concatenate([direction[:, :, None], vectors], axis=2)
    factors = lower @ np.linalg.qr(leading, "complete")[0][:, :, 1:]
    variances = (weights[:, None] @ (factors * factors))[:, 0]
    return factors, variances[:, : len(starts)] / variances.sum(axis=1)[:, None]


def _residual(covariance: Floats, slopes: Floats) -> Floats:
    return covariance - slopes[:, None] * slopes[:, :, None]


def _cholesky(matrices: Floats) -> Floats:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_cholesky(half) for half in np.array_split(matrices, 2)])
