"""Chooses the few scenarios, the *nodes*, between whose laws a trade under the consistent smile is interpolated.

The law is smooth in the scenario's *state*: the logarithms of its vols' multipliers, and the log returns of any prices
whose smile is by strike. The nodes are discrete Leja points of the scenarios' own states (Bos, De Marchi, Sommariva and
Vianello 2010), found by Gaussian elimination on the monomials in order of degree. So each node has a valid market.

A monomial's pivot is what the earlier ones leave of it, and so about what its term would add. One with a small pivot is
left out. States that move together, such as those of a strip's contracts, thus cost no more than one.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.risk.revaluation.ageing.states import ScaledMarketMoves

_MOST_NODES = 128
_FARTHEST = 1.0  # of a coordinate, which is a factor of e² in a vol. A fit beyond that may change abruptly
_PRICE_UNIT = 6.0  # total vols: a price's move by this changes its law about as much as a factor of e² in its vols
_SPREAD_SCALE, _BASKET_SCALE = 0.7, 0.2  # of the logarithm of two prices' ratio of vols, where that of a vol has 0.5
_GROSS_SHARE = 1e-3  # of the variance if nothing offset, which is added so that a sum whose terms cancel has one
_USUAL_REACH = 3.0  # standard deviations. Scenarios beyond them are rare, and are allowed larger errors
_EVEN, _OUTERMOST = 512, 256  # the scenarios among which the nodes are sought
_JUST_KEPT = 6  # times the least pivot that is kept: a monomial below this stands for those left out
_MARGIN = 1.2  # times the scenarios' range, within which the polynomial is used


class Coordinates(NamedTuple):
    """The `rows` of a state, each times its entry in `scales`.

    An option on several prices depends on their vols mostly through its sum's variance, which is far from a polynomial
    in them if it is a spread. So with the `shares` of that variance by pair of prices, the first coordinate is the
    logarithm of the sum's deviation, and those of the other vols are relative to the first's.
    """

    rows: Ints
    scales: Floats
    shares: Floats | None

    @classmethod
    def of(cls, states: ScaledMarketMoves, cloud: Floats, prices: Sequence[int] | None) -> "Coordinates":
        count, aged, sliding = states.vol_count, states.trade.aged, states.trade.sliding
        owners = np.array([*range(count), *sliding], np.int64)
        rows = np.flatnonzero(np.isin(owners, owners if prices is None else prices))
        # Powers of two, so that most trades on the same prices find the same nodes, and share their fits.
        scales = np.append(np.full(count, 0.5), np.exp2(-np.round(np.log2(_PRICE_UNIT * states.total_vols[sliding]))))
        if prices is not None or (cloud[:count] == cloud[:1]).all():
            return cls(rows, scales[rows, None], None)
        covariance = aged.problem.covariance
        weights = covariance.to_grid(aged.terms.forwards[:, None]) * (aged.jacobian.price_of[:, None] == range(count))
        shares = np.einsum("sdp,sdq->pq", weights, covariance.drivers.matvec(weights))
        scales[1:count] = _SPREAD_SCALE if shares.min() < 0 else _BASKET_SCALE
        shares += np.diag(_GROSS_SHARE * shares.diagonal() + 1e-300)
        return cls(rows, scales[:, None], shares / shares.sum())

    def __call__(self, states: Floats) -> Floats:
        own = states[self.rows]
        if self.shares is not None:
            vols = np.exp(own[: len(self.shares)])
            own[1 : len(vols)] -= own[0]
            own[0] = np.log(np.einsum("ps,ps->s", self.shares @ vols, vols)) / 2
        return own * self.scales


@dataclasses.dataclass(frozen=True, eq=False)
class StatePolynomial:
    """A polynomial in the `coordinates` of a state, for use within their `bounds`.

    Each monomial after the first is an earlier one, its entry in `parents`, times the coordinate in `axes`. `nodes` are
    places among the scenarios, but for the first, which is −1 and stands for today's state.
    """

    coordinates: Coordinates
    bounds: Floats  # (2, coordinates, 1)
    parents: list[int]
    axes: list[int]
    nodes: Ints
    at_nodes: Floats  # the monomials, in rows
    is_small: Bools  # which of them were only just kept

    @classmethod
    def of(
        cls, states: ScaledMarketMoves, cloud: Floats, tolerance: float, prices: Sequence[int] | None = None
    ) -> "StatePolynomial | None":
        """For the scenarios whose states are `cloud`, or None if it would take too many nodes.

        Monomials below `tolerance` times the largest linear one are left out. It may be for only some of the `prices`.
        """
        coordinates = Coordinates.of(states, cloud, prices)
        kept = _thinned(points := coordinates(cloud))
        if (found := _leja(points[:, kept].tobytes(), len(kept), tolerance)) is None:
            return None
        bounds, parents, axes, nodes, at_nodes, is_small = found
        return cls(coordinates, bounds, parents, axes, np.append(-1, kept[nodes[1:]]), at_nodes, is_small)

    def covers(self, states: Floats) -> Bools:
        coordinates = self.coordinates(states)
        return np.asarray(((self.bounds[0] <= coordinates) & (coordinates <= self.bounds[1])).all(axis=0))

    def monomials(self, states: Floats) -> Floats:
        coordinates, values = self.coordinates(states), np.ones((len(self.nodes), states.shape[1]))
        for at, (parent, axis) in enumerate(zip(self.parents, self.axes, strict=True), 1):
            np.multiply(values[parent], coordinates[axis], out=values[at])
        return values

    @functools.cached_property
    def inverse(self) -> Floats:
        """Takes the `monomials` to the weights of the nodes."""
        return np.linalg.inv(self.at_nodes)

    def weights(self, states: Floats) -> Floats:
        """Returns the weight of each node in each scenario. They add up to 1."""
        return self.inverse @ self.monomials(states)

    def last_changes(self, states: Floats) -> Floats:
        """Returns what the smallest monomials add to the `weights`, by which the error can be judged."""
        monomials, kept = self.monomials(states), np.flatnonzero(~self.is_small)
        changes = (weights := self.inverse @ monomials).copy()
        changes[kept] -= np.linalg.solve(self.at_nodes[np.ix_(kept, kept)], monomials[kept])
        return changes * (np.abs(weights * (1 - weights)).max(axis=0) > 1e-6)  # a node itself has no error

    def node_moves(self, moves: Floats) -> Floats:
        """Returns the nodes' columns of the scenarios' `moves`."""
        return moves[:, self.nodes] * (self.nodes >= 0)


def _thinned(cloud: Floats) -> Ints:
    """Returns the places of an even sample of the scenarios, and of those whose states lie farthest out."""
    if (count := cloud.shape[1]) <= _EVEN + _OUTERMOST:
        return np.arange(count)
    outermost = np.argpartition(-_reaches(cloud), _OUTERMOST)[:_OUTERMOST]
    return np.unique(
        np.r_[np.arange(0, count, count // _EVEN | 1), outermost, cloud.argmin(axis=1), cloud.argmax(axis=1)]
    )


def _reaches(cloud: Floats) -> Floats:
    """Each scenario's largest state, in standard deviations. Those come from mean sizes, which outliers hardly move."""
    sizes = np.abs(cloud)
    return np.asarray((sizes / np.maximum(1.25 * sizes.mean(axis=1, keepdims=True), 1e-300)).max(axis=0, initial=0.0))


@functools.lru_cache(maxsize=64)
def _leja(
    table: bytes, count: int, tolerance: float
) -> tuple[Floats, list[int], list[int], Ints, Floats, Bools] | None:
    """Returns the fields of `StatePolynomial` from `bounds` on."""
    coordinates = np.frombuffer(table).reshape(-1, count)
    places = np.append(-1, np.flatnonzero((np.abs(coordinates) <= _FARTHEST).all(axis=0)))
    coordinates = coordinates[:, places] * (places >= 0)
    importance, least = (
        1 / (1 + (_reaches(coordinates) / _USUAL_REACH) ** 4),
        tolerance * np.abs(coordinates).max(initial=0.0),
    )
    monomials, residuals = np.empty((2, _MOST_NODES, len(places)))
    monomials[0], residuals[0] = 1.0, importance
    parents, axes, nodes, pivots, parent = list[int](), list[int](), [0], [np.inf], 0
    while parent < len(nodes):
        for axis in range(axes[parent - 1] if parent else 0, len(coordinates)):
            monomial, size = monomials[parent] * coordinates[axis], len(nodes)
            left = monomial * importance
            left -= left[nodes] @ residuals[:size]
            node = int(np.abs(left).argmax())
            if abs(left[node]) > least:
                if size == _MOST_NODES:
                    return None
                monomials[size], residuals[size] = monomial, left / left[node]
                residuals[:size] -= residuals[:size, node, None] * residuals[size]  # each is 0 at the other nodes
                parents, axes, nodes, pivots = (
                    [*parents, parent],
                    [*axes, axis],
                    [*nodes, node],
                    [*pivots, abs(left[node])],
                )
        parent += 1
    bounds = _MARGIN * np.array([coordinates.min(axis=1), coordinates.max(axis=1)])[:, :, None]
    return bounds, parents, axes, places[nodes], monomials[: len(nodes), nodes], np.array(pivots) < _JUST_KEPT * least
