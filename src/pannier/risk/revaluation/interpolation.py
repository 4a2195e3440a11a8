"""Revalues a trade whose law changes with the scenario, by pricers that each hold one law fixed.

The law depends on a few numbers, the scenario's *state* (`states.py`). Pricers are built as they are needed at the
vertices of a lattice of states. Each values the scenario's own forwards exactly, so only the change of law is
interpolated: linearly over a simplex (Kuhn's) in the two main axes, and in the others one at a time.

An axis has its knots at ±c k². A value V is then out by about c V″ / 2V′ of its change, whatever the size of the move.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.aged_trade import AgedTrade, label_rows, on_host
from pannier.risk.revaluation.formula import Pricer, formulas
from pannier.risk.revaluation.moving_trade import MovingTrade
from pannier.risk.revaluation.nested import NestedPricer
from pannier.risk.revaluation.plain_average import PlainAverage
from pannier.risk.revaluation.states import MarketMoves, Multipliers, ScaledMarketMoves, States
from pannier.risk.revaluation.term_series import can_expand
from pannier.risk.revaluation.valuation import Valuation
from pannier.risk.revaluation.vol_response import VolResponse

_ANCHOR = 9  # over the first knot: the third

_Served: TypeAlias = tuple[Floats, Ints, Floats]  # a point, the scenarios that it serves, and its weight in each


@dataclasses.dataclass(frozen=True, eq=False)
class InterpolatedPricer:
    """A `Pricer` between those that `build` makes of aged trades. If it `is_exact`, each scenario gets its own."""

    states: States
    build: Callable[[AgedTrade, Backend], Pricer]
    axes: Floats  # a row for each, which takes a state to its coordinate over the axis's first knot
    is_exact: bool
    _pricers: dict[bytes, Pricer]
    cost: float

    @classmethod
    def of(
        cls, trade: MovingTrade, build: Callable[[AgedTrade, Backend], Pricer], is_exact: bool, backend: Backend
    ) -> "InterpolatedPricer":
        """The main axes are the blocks' means. The others are differences, which a strip's contracts often lack."""
        states = MarketMoves(trade) if trade.is_refitted else Multipliers(trade)
        if not is_exact and _can_follow_vols(trade):
            states, build = ScaledMarketMoves(trade), functools.partial(_following_vols, trade.valuation)
        blocks = [each for each in np.split(np.diag(1 / states.spacings), np.cumsum(states.blocks)) if len(each)]
        axes = np.vstack([*(each.mean(axis=0) for each in blocks), *(np.diff(each, axis=0) for each in blocks)])
        unmoved = build(states.trade_at(np.zeros(len(axes))), backend)
        if isinstance(states, ScaledMarketMoves) and isinstance(unmoved, NestedPricer):
            build = functools.partial(_following_vols, trade.valuation, origin=unmoved)
        pricers, cost = {np.zeros(len(axes)).tobytes(): unmoved}, (len(axes) + 1) * (unmoved.cost + 50)
        return cls(states, build, axes, is_exact, pricers, cost)

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        given = on_host(backend, moves)
        states, values = self.states.of(given), np.zeros(given.shape[1])
        is_left = np.full(len(values), self.is_exact)
        if not self.is_exact:
            points, *served = _vertices(self.axes @ states)
            for vertex, scenarios, weights in self._prepared(_by_point(points, *served), np.linalg.inv(self.axes)):
                try:
                    self._pricer_at(vertex, backend)
                except InputError:  # no market has this state, though the scenarios near it may have one
                    is_left[scenarios] = True
                else:
                    np.add.at(
                        values,
                        scenarios,
                        weights * self._values_at(vertex, backend, states[:, scenarios], given[:, scenarios]),
                    )
        left = np.flatnonzero(is_left)
        for state, scenarios, _ in self._prepared(
            _by_point(states[:, left], left, np.ones(len(left))), np.eye(len(states))
        ):
            values[scenarios] = self._values_at(state, backend, states[:, scenarios], given[:, scenarios])
        return backend.xp.asarray(values)

    def _prepared(self, points: Iterator[_Served], to_state: Floats) -> list[_Served]:
        """Returns the points as states, once those that have no pricer yet are prepared together."""
        found = [(to_state @ point + 0.0, scenarios, weights) for point, scenarios, weights in points]
        if new := [state for state, _, _ in found if state.tobytes() not in self._pricers]:
            self.states.prepare(np.transpose(new))
        return found

    def _pricer_at(self, state: Floats, backend: Backend) -> Pricer:
        if (key := state.tobytes()) not in self._pricers:
            self._pricers[key] = self.build(self.states.trade_at(state), backend)
        return self._pricers[key]

    def _values_at(self, state: Floats, backend: Backend, states: Floats, moves: Floats) -> Floats:
        own = backend.xp.asarray(self.states.seen_from(state, states, moves))
        return on_host(backend, self._pricer_at(state, backend).values(backend, own))


def _can_follow_vols(trade: MovingTrade) -> bool:
    """Whether a refitted trade's pricers can be those of `_following_vols`."""
    aged, valuation = trade.aged, trade.valuation
    if not (trade.is_refitted and trade.can_scale):
        return False
    if aged.is_simulated:
        return can_expand(aged, VolResponse.of(aged, None, "multipliers", valuation.horizon))
    return valuation.revaluation == "conditioning"


def _following_vols(
    valuation: Valuation, aged: AgedTrade, backend: Backend, origin: NestedPricer | None = None
) -> Pricer:
    """A simulated vertex has the points of the `origin`, and so takes its offset, which is costly to measure."""
    response = VolResponse.of(aged, None, "multipliers", valuation.horizon)
    if origin is not None:
        return dataclasses.replace(origin, inner=PlainAverage(aged, valuation.method, response))
    if aged.is_simulated:
        return NestedPricer.following_vols(aged, response, valuation.method, valuation.inner_paths, backend)
    (pricer,) = formulas([(aged, response.for_formula(aged))])
    return dataclasses.replace(pricer, derived=response.derived) if response.needs_derived else pricer


def _vertices(coordinates: Floats) -> tuple[Floats, Ints, Floats]:
    """Returns the vertices in columns, each with a scenario that it serves and its weight there."""
    count, width = coordinates.shape
    coordinates = np.round(coordinates, 10)
    inner = np.floor(np.sqrt(np.abs(coordinates)))
    near, far = (np.sign(coordinates) * knots**2 for knots in (inner, inner + 1))
    fractions = (np.abs(coordinates) - inner**2) / (2 * inner + 1)
    # The simplex runs from the near corner to the far one, along the main axes in order of their fractions.
    main, vertices, weights = min(count, 2), list[Floats](), list[Floats]()
    ranks = (-fractions[:main]).argsort(axis=0).argsort(axis=0)
    falling = np.vstack([np.ones(width), -np.sort(-fractions[:main], axis=0), np.zeros(width)])
    for steps in range(main + 1):
        vertices.append(np.zeros((count, width)))
        vertices[-1][:main] = np.where(ranks < steps, far[:main], near[:main])
        weights.append(falling[steps] - falling[steps + 1])
    # Each other axis adds its change from an anchor: the nearest of a few vertices of the main axes.
    anchors = np.zeros((count, width))
    anchors[:main] = _ANCHOR * np.clip(np.round(coordinates[:main] / _ANCHOR), -1, 1)
    shares_of_anchor = np.zeros(width)
    for axis in range(2, count):
        for knots, shares in ((near[axis], 1 - fractions[axis]), (far[axis], fractions[axis])):
            vertices.append(anchors.copy())
            vertices[-1][axis] = knots
            weights.append(shares * (knots != 0))
            shares_of_anchor -= weights[-1]
    points, all_shares = np.array([*vertices, anchors]), np.array([*weights, shares_of_anchor])
    corner, scenarios = np.nonzero(all_shares)
    return points[corner, :, scenarios].T, scenarios, all_shares[corner, scenarios]


def _by_point(points: Floats, scenarios: Ints, weights: Floats) -> Iterator[_Served]:
    """Yields each distinct column of `points` with its scenarios and their weights."""
    if len(scenarios):
        labels, firsts = label_rows(points.T)
        order = labels.argsort(kind="stable")
        for first, own in zip(firsts.tolist(), np.split(order, np.cumsum(np.bincount(labels))[:-1]), strict=True):
            yield points[:, first], scenarios[own], weights[own]
