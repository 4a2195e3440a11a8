"""A few terms that stand for many: the fixings of one price, as a Gauss quadrature along their variance.

A node's logarithm is the least-squares polynomial through those of the fixings, read at the node. The nodes keep the
sum's mean and variance in every scenario, and its skewness to leading order, so a scenario's cost does not depend on
how many fixings there are.
"""

import numpy as np

from pannier.approx.moments import covariance_of_sums
from pannier.arrays import Floats, Ints
from pannier.risk.exposure import Exposure, Terms, label_rows

_MOST_NODES = 256  # past this many, a group gets fewer
_MOST_QUADRATIC_TERMS = 4_096
_LARGEST_EXACT_VARIANCE = 2.0  # above it no polynomial follows exp(C)
_LEAST_SHARE = 1e-9
_SKEW_BOUNDS, _COUNTS = (3e-4, 0.15), (2, 3, 5)


def compress(exposure: Exposure) -> tuple[Terms, Floats]:
    """The open terms' nodes, and the covariance of their logarithms."""
    terms, covariance = exposure.terms[exposure.is_open], exposure.open_covariance
    groups, _ = label_rows(np.column_stack([terms.sources, exposure.powers[exposure.is_open], terms.levels > 0]))
    totals = np.bincount(groups, terms.levels)
    shares = np.maximum(terms.levels / totals[groups], _LEAST_SHARE)
    shares /= np.bincount(groups, shares)[groups]
    means = np.bincount(groups, shares * covariance.variances)
    offsets = covariance.variances - means[groups]
    dispersions = np.bincount(groups, shares * offsets**2)
    # The skewness that a group has beyond a lognormal's.
    skew = float((dispersions / np.maximum(means**1.5, 1e-300)).max())
    count = min(_COUNTS[int(np.searchsorted(_SKEW_BOUNDS, skew))], max(1, _MOST_NODES // len(totals)))
    is_large = np.bincount(groups) > count
    if not is_large.any():
        return terms, covariance.dense

    kept, merged = np.flatnonzero(~is_large[groups]), np.flatnonzero(is_large[groups])
    merged = merged[np.lexsort((offsets[merged], groups[merged]))]
    labels = (np.cumsum(is_large) - 1)[groups[merged]]
    firsts = np.flatnonzero(np.diff(labels, prepend=-1))
    ranks = (np.arange(len(merged)) - firsts[labels]) / np.bincount(labels)[labels]
    scales = np.sqrt(dispersions) + 1e-6 * means
    places = offsets[merged] / scales[groups[merged]] + 1e-3 * ranks  # the ranks part equal variances
    weights, readings = _gauss(labels, places, shares[merged], count)

    mix = np.zeros((len(terms), weights.size + len(kept)))
    mix[merged[:, None], labels[:, None] * count + np.arange(count)] = readings
    mix[kept, weights.size + np.arange(len(kept))] = 1.0
    nodes = Terms(
        (totals[is_large, None] * weights).ravel(),
        terms.sources[merged[firsts]].repeat(count, axis=0),
        terms.elasticities[merged[firsts]].repeat(count, axis=0),
    )
    if exposure.reverts:
        nodes = Terms(nodes.levels, nodes.sources, mix[:, : weights.size].T @ terms.elasticities)
    if len(terms) > _MOST_QUADRATIC_TERMS or covariance.variances.max() > _LARGEST_EXACT_VARIANCE:
        return nodes + terms[kept], mix.T @ covariance.times(mix)
    return nodes + terms[kept], np.log1p(np.maximum(covariance_of_sums(mix, covariance), -0.99))


def _gauss(groups: Ints, places: Floats, shares: Floats, count: int) -> tuple[Floats, Floats]:
    """Golub and Welsch's rule for each group: its weights, and each point's part in the value at each node."""
    jacobi = np.zeros((groups[-1] + 1, count, count))
    polynomials = np.ones((count, len(places)))
    for degree in range(count):
        following = places * polynomials[degree]
        for lower in range(degree + 1):
            overlap = np.bincount(groups, shares * following * polynomials[lower])
            following -= overlap[groups] * polynomials[lower]
        jacobi[:, degree, degree] = overlap
        if degree + 1 < count:
            jacobi[:, degree + 1, degree] = norms = np.sqrt(np.bincount(groups, shares * following**2))
            polynomials[degree + 1] = following / norms[groups]
    vectors = np.linalg.eigh(jacobi)[1]
    return vectors[:, 0] ** 2, np.einsum("jk,kji->ki", shares * polynomials, (vectors / vectors[:, :1])[groups])
