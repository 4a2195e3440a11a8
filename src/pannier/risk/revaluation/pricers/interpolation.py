"""Revalues a trade whose law changes with the scenario, by pricers that each hold one law fixed.

The law depends on a few numbers, the scenario's *state* (`states.py`). Pricers are built as they are needed at the
vertices of a lattice of states. Each values the scenario's own forwards exactly, so only the change of law is
interpolated: linearly over a simplex (Kuhn's) in the two main axes, and in the others one at a time.

An axis has its knots at ±c k². A value V is then out by about c V″ / 2V′ of its change, whatever the size of the move.
A formula under the consistent smile needs fewer knots for its vols: see `vol_knots.py`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, label_rows, on_host
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.states import MarketMoves, Multipliers, ScaledMarketMoves, States
from pannier.risk.revaluation.ageing.term_series import can_expand
from pannier.risk.revaluation.ageing.valuation import Valuation
from pannier.risk.revaluation.ageing.vol_knots import Served, vol_knots
from pannier.risk.revaluation.ageing.vol_response import VolResponse
from pannier.risk.revaluation.pricers.formula import Pricer, formulas
from pannier.risk.revaluation.pricers.nested import NestedPricer
from pannier.risk.revaluation.pricers.plain_average import PlainAverage

_ANCHOR = 9  # over the first knot: the third
_COARSER = 4  # the anchors of one price are every second knot


@dataclasses.dataclass(frozen=True, eq=False)
class InterpolatedPricer:
    """A `Pricer` between those that `build` makes of aged trades. If it `is_exact`, each scenario gets its own."""

    states: States
    build: Callable[[AgedTrade, Backend], Pricer]
    axes: Floats  # a row for each, which takes a state to its coordinate over the axis's first knot
    is_exact: bool
    _pricers: dict[bytes, Pricer]
    cost: float
    vol_axes: Floats | None = None  # those of `vol_knots`, if the vols are interpolated on them
    is_rough: bool = False  # if today's pricer only scales its vols, which keeps today's skew and needs no fit

    @classmethod
    def of(
        cls, trade: MovingTrade, build: Callable[[AgedTrade, Backend], Pricer], is_exact: bool, backend: Backend
    ) -> "InterpolatedPricer":
        """The main axes are the blocks' means. The others are differences, which a strip's contracts often lack."""
        states, vol_axes = MarketMoves(trade) if trade.is_refitted else Multipliers(trade), None
        if not is_exact and _can_follow_vols(trade):
            states, build = ScaledMarketMoves(trade), functools.partial(_following_vols, trade.valuation)
            if states.vol_count and not trade.aged.is_simulated:  # which would pay too much for a third value
                assets = np.array(states.assets)
                vol_axes = _axes([np.eye(len(assets))[assets == each] for each in dict.fromkeys(states.assets)])
        axes = _axes(np.split(np.diag(1 / states.spacings), np.cumsum(states.blocks)))
        unmoved = build(states.trade_at(np.zeros(len(axes))), backend)
        if isinstance(states, ScaledMarketMoves) and isinstance(unmoved, NestedPricer):
            build = functools.partial(_following_vols, trade.valuation, origin=unmoved)
        pricers, cost = {np.zeros(len(axes)).tobytes(): unmoved}, (len(axes) + 1) * (unmoved.cost + 50)
        return cls(states, build, axes, is_exact, pricers, cost, vol_axes)

    @property
    def scaled_states(self) -> ScaledMarketMoves | None:
        """Its states, if the scenarios change a consistent smile and each of its pricers can scale its vols."""
        return self.states if isinstance(self.states, ScaledMarketMoves) else None

    @property
    def origin(self) -> Pricer:
        """The pricer of today's law."""
        return self._pricers[np.zeros(len(self.axes)).tobytes()]

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        """A point may have no market, though scenarios near it have one. They try closer points, and then their own."""
        moves = on_host(backend, moves)
        states, values, left = self.states.of(moves), np.zeros(moves.shape[1]), np.arange(moves.shape[1])

        def value_at(state: Floats, own: Ints) -> Floats:
            seen = backend.xp.asarray(self.states.seen_from(state, states[:, own], moves[:, own]))
            return on_host(backend, self._pricer_at(state, backend).values(backend, seen))

        if self.is_rough:
            return backend.xp.asarray(value_at(np.zeros(len(states)), left))
        for points in (self._on_vol_knots, self._on_lattice)[self.vol_axes is None :] * (not self.is_exact):
            is_left, values[left] = np.zeros(moves.shape[1], bool), 0.0
            for state, scenarios, weights in self._prepared(points(states[:, left], left)):
                try:
                    self._pricer_at(state, backend)
                except InputError:
                    is_left[scenarios] = True
                else:
                    np.add.at(values, scenarios, weights * value_at(state, scenarios))
            if not len(left := np.flatnonzero(is_left)):
                break
        for state, scenarios, _ in self._prepared(_by_point(states[:, left], left, np.ones(len(left)))):
            values[scenarios] = value_at(state, scenarios)
        return backend.xp.asarray(values)

    def _on_lattice(self, states: Floats, scenarios: Ints, axes: Floats | None = None) -> Iterator[Served]:
        axes = self.axes if axes is None else axes
        (points, places, weights), to_state = _vertices(axes @ states), np.linalg.inv(axes)
        return ((to_state @ point, own, each) for point, own, each in _by_point(points, scenarios[places], weights))

    def _on_vol_knots(self, states: Floats, scenarios: Ints) -> Iterator[Served]:
        """Any prices' states are on the lattice, and the vols add their change from a few anchors on it."""
        assert self.vol_axes is not None
        count, to_vols = len(self.vol_axes), np.linalg.inv(self.vol_axes)
        vols, prices = self.vol_axes @ states[:count], states[count:]
        if not len(prices):
            yield from ((to_vols @ point, own, weights) for point, own, weights in vol_knots(vols, scenarios, 1.0))
            return
        axes = _axes([np.diag(1 / self.states.spacings[count:])])
        for point, own, weights in self._on_lattice(prices, scenarios, axes):
            yield np.append(np.zeros(count), point), own, weights
        places = np.arange(len(scenarios))
        if len(prices) == 1:
            anchors = self._on_lattice(prices, places, axes / _COARSER)
        else:  # a whole lattice would take too many fits
            anchors = _by_point(np.linalg.inv(axes) @ _anchors(axes @ prices), places, np.ones(len(places)))
        for anchor, near, shares in anchors:
            for point, own, weights in vol_knots(vols[:, near], np.arange(len(near)), 0.0):
                yield np.append(to_vols @ point, anchor), scenarios[near[own]], weights * shares[own]

    def _prepared(self, points: Iterator[Served]) -> list[Served]:
        """Returns the states, once those that have no pricer yet are prepared together."""
        found = [(state + 0.0, scenarios, weights) for state, scenarios, weights in points]
        if new := [state for state, _, _ in found if state.tobytes() not in self._pricers]:
            self.states.prepare(np.transpose(new))
        return found

    def _pricer_at(self, state: Floats, backend: Backend) -> Pricer:
        if (key := state.tobytes()) not in self._pricers:
            self._pricers[key] = self.build(self.states.trade_at(state), backend)
        return self._pricers[key]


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


def _axes(blocks: list[Floats]) -> Floats:
    """Returns the mean of each block's rows, and then their successive differences."""
    blocks = [each for each in blocks if len(each)]
    return np.vstack([*(each.mean(axis=0) for each in blocks), *(np.diff(each, axis=0) for each in blocks)])


def _anchors(coordinates: Floats) -> Floats:
    """Returns the nearest of a few vertices of the two main axes."""
    return _ANCHOR * np.clip(np.round(coordinates / _ANCHOR), -1, 1) * (np.arange(len(coordinates)) < 2)[:, None]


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
    # Each other axis adds its change from an anchor.
    anchors, shares_of_anchor = _anchors(coordinates), np.zeros(width)
    for axis in range(2, count):
        for knots, shares in ((near[axis], 1 - fractions[axis]), (far[axis], fractions[axis])):
            vertices.append(anchors.copy())
            vertices[-1][axis] = knots
            weights.append(shares * (knots != 0))
            shares_of_anchor -= weights[-1]
    points, all_shares = np.array([*vertices, anchors]), np.array([*weights, shares_of_anchor])
    corner, scenarios = np.nonzero(all_shares)
    return points[corner, :, scenarios].T, scenarios, all_shares[corner, scenarios]


def _by_point(points: Floats, scenarios: Ints, weights: Floats) -> Iterator[Served]:
    """Yields each distinct column of `points` with its scenarios and their weights."""
    if len(scenarios):
        labels, firsts = label_rows(points.T)
        order = labels.argsort(kind="stable")
        for first, own in zip(firsts.tolist(), np.split(order, np.cumsum(np.bincount(labels))[:-1]), strict=True):
            yield points[:, first], scenarios[own], weights[own]
