"""Replaces the many fixings of each price by a few lognormal terms: the nodes of a Gauss quadrature.

A group is the terms of one sign that depend on the same risk factors. Under the consistent smile each of a fixing's
exponentials has groups of its own. Each term has an abscissa in its group, and a weight in proportion to its forward,
and the nodes are those of the Gauss rule for that discrete measure (Golub and Welsch 1969). A node's logarithm is the
least-squares polynomial through the terms' logarithms, evaluated at the node. The nodes keep the sum's mean and
variance in every scenario, and its skewness to leading order, so a scenario's cost does not depend on the number of
fixings.

A *term* is one weighted lognormal fixing that is still random at the VaR horizon.
"""

import dataclasses

import numpy as np

from pannier.approx.moments import covariance_of_sums
from pannier.core.arrays import Floats, Ints
from pannier.problem.law.covariance import Covariance
from pannier.risk.revaluation.ageing.aged_stack import AgedStack
from pannier.risk.revaluation.ageing.aged_trade import label_rows

_MOST_NODES = 256  # in all; with many groups, each gets fewer nodes
_MOST_QUADRATIC_TERMS = 4_096  # up to here the nodes match the variance exactly, at a cost quadratic in the terms
_LARGEST_EXACT_VARIANCE = 2.0  # above this log variance, a polynomial fits exp(C) too poorly to match it
_LEAST_SHARE = 1e-9  # a floor on a term's weight in its group, which keeps the rule well defined
_LOST_SKEW = 3e-5  # a group gets a third node if two would lose more of the sum's skewness than this
_NARROW, _WIDE = 0.15, 0.3  # the dispersions of a group's loadings above which it gets three nodes, and five


@dataclasses.dataclass(frozen=True, eq=False)
class Nodes:
    """Each underlying's nodes, the long ones first. Those from its `counts` on are padding.

    A node's logarithm is the combination `of_terms` of the terms', and `first_terms` has a term of its group.
    """

    counts: Ints
    forwards: Floats  # (underlyings, nodes)
    first_terms: Ints
    of_terms: Floats  # (underlyings, terms, nodes)
    covariance: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class _Groups:
    """The open terms of a stack in one list, each with its `owner` (its underlying), its `place` there and its group.

    Groups are numbered by owner, the long ones first. `owners` and `totals` have an entry for each.
    """

    owner: Ints
    place: Ints
    group: Ints
    shares: Floats
    owners: Ints
    totals: Floats

    @classmethod
    def of(cls, stack: AgedStack) -> "_Groups":
        owner, place = at = np.nonzero(stack.is_open)
        forwards, keys = stack.forwards[at], [stack.vols.sources[at]] if stack.vols else []
        keys += [] if stack.parts is None else [stack.parts[at]]
        group, firsts = label_rows(
            np.column_stack([*keys, stack.factor_rows[at], stack.powers[at], forwards < 0, owner])
        )
        totals = np.bincount(group, forwards)
        shares = np.maximum(forwards / totals[group], _LEAST_SHARE)
        return cls(owner, place, group, shares / np.bincount(group, shares)[group], owner[firsts], totals)

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.group, self.shares * values)

    def centred(self, values: Floats) -> Floats:
        return values - self.means(values)[self.group]


def compress(stack: AgedStack) -> Nodes:
    """Returns the nodes that replace the open terms, of which the stack must have some."""
    groups, (underlyings, width) = _Groups.of(stack), stack.forwards.shape
    owner, place, group = groups.owner, groups.place, groups.group
    offsets, wanted = _abscissas(stack, groups)
    wanted = np.minimum(
        wanted, np.maximum(1, _MOST_NODES // np.maximum(np.bincount(groups.owners, None, underlyings), 1))
    )
    sizes = np.bincount(group)
    counts = np.minimum(sizes, wanted[groups.owners])
    starts = np.cumsum(counts) - counts
    starts -= starts[groups.owners.searchsorted(groups.owners)]
    node_counts = np.bincount(groups.owners, counts, underlyings).astype(np.int64)

    order = np.lexsort((offsets, group))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[group[order]]
    of_terms = np.zeros((underlyings, width, node_counts.max()))
    forwards, first_terms = np.zeros(of_terms.shape[::2]), np.zeros(of_terms.shape[::2], np.int64)
    rules = np.where(sizes > counts, counts, 0)  # a group with no more terms than nodes keeps them
    for count in np.unique(rules).tolist():
        own = np.flatnonzero(rules[group] == count)
        rows, columns = owner[own, None], starts[group[own], None] + (np.arange(count) if count else ranks[own, None])
        amounts, projections = stack.forwards[rows, place[own, None]], np.ones(1)
        if count:
            labels = (np.cumsum(rules == count) - 1)[group[own]]
            abscissas = offsets[own] + 1e-3 * ranks[own] / sizes[group[own]]  # the ranks separate equal abscissas
            weights, projections = _gauss_rule(labels, abscissas, groups.shares[own], count)
            amounts = groups.totals[group[own], None] * weights[labels]
        of_terms[rows, place[own, None], columns] = projections
        forwards[rows, columns], first_terms[rows, columns] = amounts, place[own, None]
    return Nodes(node_counts, forwards, first_terms, of_terms, _covariance_of_nodes(stack, of_terms))


def _covariance_of_nodes(stack: AgedStack, of_terms: Floats) -> Floats:
    """The lognormals' covariance is expm1 of their logarithms', so that is inverted where a polynomial fits it."""
    is_exact = (stack.variances * stack.is_open).max(axis=1) <= _LARGEST_EXACT_VARIANCE
    is_exact &= stack.is_open.sum(axis=1) <= _MOST_QUADRATIC_TERMS
    transposed = of_terms.transpose(0, 2, 1)
    if not is_exact.any():
        return transposed @ stack.matvec(of_terms)
    if isinstance(stack.covariance, Covariance):
        of_sums = covariance_of_sums(of_terms[0], stack.covariance)[None]
    else:
        of_sums = transposed @ np.expm1(stack.covariance) @ of_terms
    exact = np.log1p(np.maximum(of_sums, -0.99))  # the floor keeps it finite
    return exact if is_exact.all() else np.where(is_exact[:, None, None], exact, transposed @ stack.matvec(of_terms))


def _abscissas(stack: AgedStack, groups: _Groups) -> tuple[Floats, Ints]:
    """Returns each term's standardised abscissa in its group, and for each underlying the nodes that a group needs.

    The abscissa is the term's covariance with its group. On common dates the loadings on any leading factor are linear
    in that, so two nodes are enough. Under mean reversion the terms differ by date instead, so it is the variance.
    """
    owner, group, count = groups.owner, groups.group, len(stack.forwards)
    at, reverts = (owner, groups.place), stack.is_mean_reverting
    column = (np.arange(len(groups.owners)) - groups.owners.searchsorted(groups.owners))[group]
    members = np.zeros((*stack.forwards.shape, column.max() + 2))  # the last column is the whole sum
    members[*at, column], members[*at, -1] = groups.shares, stack.forwards[at]
    covariances, forwards = stack.matvec(members), stack.forwards[at]
    variances, with_sum = groups.means(stack.variances[at]), covariances[*at, -1]
    offsets = groups.centred(np.where(reverts[owner], stack.variances[at], covariances[*at, column]))
    deviations = np.sqrt(groups.means(offsets**2))
    offsets /= (deviations + 1e-6 * variances)[group]
    allowed = _LOST_SKEW * np.maximum(np.bincount(owner, forwards * with_sum, count), 0.0) ** 1.5
    unexplained = groups.centred(with_sum) - offsets * groups.means(offsets * with_sum)[group]
    loses_skew = np.bincount(owner, np.abs(forwards) * unexplained**2, count) > allowed
    dispersions = np.zeros(count)  # of the terms' loadings on their own group
    np.maximum.at(dispersions, groups.owners, deviations / np.sqrt(variances))
    return offsets, np.select([dispersions > _WIDE, (dispersions > _NARROW) | loses_skew | reverts], [5, 3], 2)


def _gauss_rule(groups: Ints, abscissas: Floats, shares: Floats, count: int) -> tuple[Floats, Floats]:
    """Returns each group's Gauss weights, (groups, nodes), and each term's coefficient in its group's nodes.

    The rule comes from the eigenvectors of the Jacobi matrix of the group's orthonormal polynomials.
    """
    jacobi = np.zeros((groups.max() + 1, count, count))
    polynomials = np.ones((count, len(abscissas)))
    for degree in range(count):
        next_polynomial = abscissas * polynomials[degree]
        for lower in range(degree + 1):
            overlap = np.bincount(groups, shares * next_polynomial * polynomials[lower])
            next_polynomial -= overlap[groups] * polynomials[lower]
        jacobi[:, degree, degree] = overlap
        if degree + 1 < count:
            jacobi[:, degree + 1, degree] = norms = np.sqrt(np.bincount(groups, shares * next_polynomial**2))
            polynomials[degree + 1] = next_polynomial / norms[groups]
    vectors = np.linalg.eigh(jacobi)[1]
    return vectors[:, 0] ** 2, np.einsum("jk,kji->ki", shares * polynomials, (vectors / vectors[:, :1])[groups])
