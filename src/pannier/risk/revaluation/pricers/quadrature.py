"""Chooses the residual factors that the formula integrates by Gauss-Hermite quadrature, for a stack of underlyings.

The formula conditions on the normal z along the gradient of a sum of lognormal *terms*, and expands in the variance
that is left. The *residual factors* are the normals orthogonal to z, and those along which the sum bends too much for
that expansion are integrated first. A term's *slope* is its logarithm's loading on z.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import EPSILON, Floats, Ints

# A residual factor's strength is the sum's curvature along it, over the sum's standard deviation. One that exceeds
# i of these thresholds is integrated with `_NODE_COUNTS[i]` Gauss-Hermite nodes.
_STRENGTH_THRESHOLDS, _NODE_COUNTS = (0.12, 0.2, 0.35, 0.6, 1.0), (1, 3, 5, 9, 15, 31)
_TOO_STRONG = 2.5  # above this strength, the sum's gradient is no longer the direction to condition on
# Scales the relative variance below which a scenario conditions on the base scenario's z, and not on its own.
_FALLBACK_FRACTION = 0.25
_MOST_PAIRS = 1 << 14  # a limit on the quadrature's nodes times the pairs of terms
_MOST_NODES = 128  # in the product rule


class Quadrature(NamedTuple):
    """These fields of `HorizonUnderlying` and of `VolTables`, for one underlying."""

    covariance: Floats
    fallback_slopes: Floats
    least_variance_ratio: float
    node_weights: Floats
    node_multipliers: Floats
    node_logarithms: Floats
    integrated_covariance: Floats


def quadratures(forwards: Floats, covariance: Floats) -> Iterator[tuple[int, Quadrature]]:
    """Yields each row's quadrature. `forwards` are (rows, terms), and their absolute values add up to 1.

    `covariance` is that of the terms' logarithms or, where each is a sum of several parts, of those parts.
    """
    rows, terms = forwards.shape
    part_roots = _square_roots(covariance).reshape(rows, terms, -1, covariance.shape[1])
    axes, least_ratios, strengths, directions = _factors(forwards, part_roots.sum(axis=2))
    most, by_rule = min(max(_MOST_PAIRS // terms**2, _NODE_COUNTS[-2]), _MOST_NODES), dict[tuple[int, ...], list[int]]()
    for row, levels in enumerate(np.searchsorted(_STRENGTH_THRESHOLDS, strengths).tolist()):
        by_rule.setdefault(tuple(_limit_nodes([_NODE_COUNTS[at] for at in levels if at], most)), []).append(row)
    for counts, own in by_rule.items():
        chosen = directions[own, :, : len(counts)]
        tables = _integrated(forwards[own], part_roots[own], axes[own], least_ratios[own], chosen, counts)
        yield from zip(own, tables, strict=True)


def _factors(forwards: Floats, roots: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Returns the axis of z, the least variance ratio, and the residual factors' strengths and directions."""
    gradients, least_ratios = (forwards[:, None] @ roots)[:, 0], np.full(len(forwards), 1e-12)
    deviations = np.maximum(np.sqrt((gradients**2).sum(axis=1)), 1e-100)
    axes, curvatures = gradients / deviations[:, None], roots.transpose(0, 2, 1) @ (forwards[:, :, None] * roots)
    strengths, directions = _residual_factors(curvatures / deviations[:, None, None], axes)
    # Identical long and short terms cancel, leaving only rounding error.
    gross = (forwards**2 * (roots**2).sum(axis=2)).sum(axis=1)
    strengths[deviations**2 + (curvatures**2).sum(axis=(1, 2)) <= 1e-11 * gross] = 0.0
    if len(strong := np.flatnonzero(strengths[:, 0] > _TOO_STRONG)):
        # The terms cancel to first order, as at a correlation near −1, so condition on the axis of most curvature.
        eigenvalues, vectors = np.linalg.eigh(curvatures[strong])
        axes[strong] = vectors[np.arange(len(strong)), :, np.abs(eigenvalues).argmax(axis=1)]
        least_ratios[strong] = 1e30  # which makes every scenario use this axis
        derivatives = np.concatenate([curvatures[strong], gradients[strong, :, None]], axis=2)
        largest = np.maximum(np.abs(eigenvalues).max(axis=1), 1e-100)[:, None, None]
        strengths[strong], directions[strong] = _residual_factors(derivatives / largest, axes[strong])
    return axes, least_ratios, strengths, directions


def _integrated(
    forwards: Floats,
    part_roots: Floats,
    axes: Floats,
    least_ratios: Floats,
    directions: Floats,
    counts: tuple[int, ...],
) -> Iterator[Quadrature]:
    """Takes the factors along `directions` out of each row, by the product of rules with these `counts` of nodes."""
    rows, terms, links, _ = part_roots.shape
    loadings, slopes = part_roots @ directions[:, None], (part_roots @ axes[:, None, :, None])[..., 0]
    residual = part_roots - loadings @ directions.transpose(0, 2, 1)[:, None]
    weights, logarithms, log_means = np.ones(1), np.zeros((rows, 1, terms, links)), np.zeros((rows, terms))
    for factor, count in enumerate(counts):
        points, rule_weights = _gauss_hermite(count)
        own = points[:, None, None] * loadings[:, None, :, :, factor]
        log_means += np.log(rule_weights @ np.exp(own.sum(axis=3)))  # the rule then has each term's mean exactly
        weights = np.outer(weights, rule_weights).ravel()
        logarithms = (logarithms[:, :, None] + own[:, None]).reshape(rows, len(weights), terms, links)
    # The terms may also cancel to first order in just some scenarios, whose gradient then misses the curvature that
    # drives the sum. Those scenarios fall back on the base scenario's slopes, the sooner the more curvature there is.
    gross = np.maximum((forwards**2 * (residual.sum(axis=2) ** 2).sum(axis=2)).sum(axis=1), 1e-200)
    relative_curvatures = (forwards * slopes.sum(axis=2) ** 2).sum(axis=1) ** 2 / gross
    least_ratios = np.maximum(least_ratios, _FALLBACK_FRACTION * np.minimum(relative_curvatures, 1.0))
    kept: Ints = np.flatnonzero(weights > 1e-16)
    residual, logarithms = residual.reshape(rows, terms * links, -1), logarithms[:, kept]
    return map(
        Quadrature,
        residual @ residual.transpose(0, 2, 1),
        slopes.reshape(rows, -1),
        least_ratios.tolist(),
        [weights[kept]] * rows,
        np.exp(logarithms.sum(axis=3) - log_means[:, None]),
        logarithms,
        loadings @ loadings.transpose(0, 1, 3, 2),
    )


def _square_roots(matrices: Floats) -> Floats:
    """Returns each L with LLᵀ = matrix. Eigenvalues within a few roundings of zero, or below it, are dropped."""
    deviations = np.sqrt(np.maximum(matrices.diagonal(axis1=1, axis2=2), 0.0))[:, :, None]
    units = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(matrices / units / units.transpose(0, 2, 1))
    return deviations * vectors * np.sqrt(np.where(values > 8 * EPSILON * values[:, -1:], values, 0.0))[:, None]


def _residual_factors(derivatives: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """Returns the strengths of the factors orthogonal to each axis, strongest first, and their directions in columns.

    A strength is the norm of the sum's `derivatives` along that direction.
    """
    residual = derivatives - axes[:, :, None] * (axes[:, None] @ derivatives)
    squares, directions = np.linalg.eigh(residual @ residual.transpose(0, 2, 1))
    return np.sqrt(np.maximum(squares[:, ::-1], 0.0)), directions[:, :, ::-1]


def _limit_nodes(counts: list[int], most: int) -> list[int]:
    """Coarsens the finest rule, and then drops the weakest factor, until the product rule has at most `most` nodes."""
    while math.prod(counts) > most:
        finest = max(counts)
        if finest > _NODE_COUNTS[1] * min(counts[-1], _NODE_COUNTS[1]) or (
            finest > _NODE_COUNTS[1] and len(counts) < 4
        ):
            counts[len(counts) - 1 - counts[::-1].index(finest)] = _NODE_COUNTS[_NODE_COUNTS.index(finest) - 1]
        else:
            counts.pop()
    return counts


@functools.cache
def _gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Returns the nodes and weights of the Gauss rule for a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()
