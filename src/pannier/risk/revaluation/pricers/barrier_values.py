"""Values a barrier option, or a digital best-of, in a few scenarios as `price` does: by quadrature and pre-integration.

Once it is known whether the barrier was touched before the horizon, the value is a smooth function of a few *inputs*:
the moves that reach the fixings still to come, and the amounts that the earlier fixings have settled. All scenarios and
today share their points, their parities (`parities.py`) and, as nearly as their laws allow, their paths. So most of the
noise cancels in a profit.
"""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.estimators.integrands.custom import CustomValues, summing_matrix, term_weights
from pannier.estimators.variance_reduction.bridges import without_early_steps
from pannier.estimators.variance_reduction.parities import Split, split_barrier
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Block, LinearMap
from pannier.market.market import risk_factors
from pannier.payoffs.barrier import BarrierPayoff
from pannier.payoffs.continuous_barrier import INSTANT, ContinuousBarrier
from pannier.problem.payoff import UnsupportedError
from pannier.problem.piecewise import piecewise_values
from pannier.problem.problem import Problem
from pannier.qmc.constructions import construct
from pannier.qmc.stages import apply
from pannier.qmc.streams import make_stream
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, on_host
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.touches import watched_dates
from pannier.risk.revaluation.pricers.inner_estimator import FIRST_SCRAMBLE, SCRAMBLES, TABLE_CELLS, split_block

_MOST_TERMS = 512  # each value inverts their covariance
_ALIGNED = 64  # leading normals, which are rotated to move the terms as they do today
_LEAST_VOL = 0.01  # a vol below this, or below this share of today's, has an input that is not its logarithm
_RANK = 1e-9  # a smaller singular value, relative to the largest, is rounding


@dataclasses.dataclass(frozen=True, eq=False)
class BarrierValues:
    """`split` is today's, and `anchor` is the square root of the covariance with which its rest is simulated."""

    trade: MovingTrade
    payoff: BarrierPayoff  # at the horizon
    split: Split
    anchor: Floats
    _repriced: dict[tuple[int, bytes], Floats] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, trade: MovingTrade) -> Self | None:
        """Returns None unless the trade has such a payoff, is not too large, and is still random at the horizon."""
        aged, today = trade.aged, trade.today
        if not isinstance(payoff := aged.problem.payoff, BarrierPayoff) or not (payoff.barrier or payoff.has_jump):
            return None  # plain paths are accurate enough for a payoff that is continuous
        if not aged.is_unfixed.any() or len((problem := today.problem.random_part()).forwards) > _MOST_TERMS:
            return None
        split = split_barrier(problem)
        anchor = np.zeros((0, 0)) if split.rest is None else _columns(_on_paths(trade, split.rest))
        return cls(trade, payoff, split, anchor)

    def is_touched(self, moves: Floats) -> Bools:
        """The scenarios in which the barrier is touched by the horizon."""
        payoff, aged, is_past = self.payoff, self.trade.aged, ~self._is_open
        if isinstance(payoff, ContinuousBarrier):  # its first open date is the horizon itself, an instant later
            is_past = watched_dates(aged, payoff)[0] <= self.trade.valuation.horizon + 2 * INSTANT
        if payoff.barrier is None or not is_past.any():
            return np.full(moves.shape[1], payoff.barrier is not None and bool(payoff.barrier.touched))
        past = dataclasses.replace(payoff, watched=payoff.watched[is_past])
        is_read = np.abs(past.watched).sum(axis=(0, 1)).astype(bool)[aged.problem.sum_index]
        sums = (tuple(_sums(aged, each, is_read)) for each in self._in_parts(moves))
        is_touched: Bools = np.hstack([BarrierPayoff.survival(past, payoff.barrier, each) == 0 for each in sums])
        return is_touched if aged.is_touched is None else is_touched | aged.is_touched(moves)

    def inputs(self, moves: Floats) -> Floats:
        """The first is the logarithm of the deviation that the scenario's vols give to what is watched next."""
        amounts = [self._amounts @ _sums(self.trade.aged, each, self._is_past) for each in self._in_parts(moves)]
        ratios = 1 + moves[len(self.trade.aged.risk_factors) :] / self._vol_units
        ratios = (ratios + np.hypot(ratios, 2 * _LEAST_VOL)) / 2  # a shift may take the mean vol below zero
        variances = (self._by_price @ ratios * ratios).sum(axis=0) if len(ratios) else np.zeros(moves.shape[1])
        return np.vstack(
            [np.log(np.maximum(variances, 1e-300)) / 2, moves[self._rows], np.hstack(amounts), np.log(ratios)]
        )

    @functools.cached_property
    def knocks_out_at_once(self) -> bool:
        """Whether it is a knock-out that is being watched continuously at the horizon."""
        payoff = self.payoff
        if not isinstance(payoff, ContinuousBarrier) or self.rebate(True) is None or not self._is_open.any():
            return False
        first = watched_dates(self.trade.aged, payoff)[0][self._is_open][0]
        return bool(first <= self.trade.valuation.horizon + 2 * INSTANT and self._by_price.sum() > 0)

    def gaps(self, moves: Floats) -> Floats:
        """How far what is watched next is short of the barrier, in its deviations on today's vols."""
        aged, barrier = self.trade.aged, self.payoff.barrier
        assert barrier is not None
        is_read = self._next[aged.problem.sum_index] != 0
        levels = np.hstack([self._next @ _sums(aged, each, is_read) for each in self._in_parts(moves)])
        return np.asarray(barrier.side * (barrier.threshold - levels) / self._by_price.sum() ** 0.5)

    @property
    def lead(self) -> Floats:
        """The gradient by the inputs of what is watched next, along which the value bends most."""
        aged = self.trade.aged
        terms = aged.terms[~self._is_past]
        parts = (self._next[aged.problem.sum_index[~self._is_past]] * terms.forwards)[:, None] * terms.elasticities
        by_row = np.bincount(terms.factor_rows.ravel(), parts.ravel(), len(aged.risk_factors))
        return np.concatenate([[0.0], by_row[self._rows], self._amounts @ self._next, np.zeros(len(self._vol_units))])

    @property
    def sign(self) -> float:
        """That of every value, or 0 if they may have either."""
        barrier = self.payoff.barrier
        has_either = self.payoff.plain.linear or (barrier is not None and barrier.rebate < 0)
        return 0.0 if has_either else float(np.sign(self.trade.aged.problem.scale))

    def today(self, backend: Backend, paths: int) -> Floats:
        """Returns independent values today, one for each scramble."""
        return self._replicates(self.trade.today.problem, self.split, backend, paths)

    def in_scenarios(self, backend: Backend, paths: int, touched: bool, moves: Floats) -> Floats:
        """The same in each scenario, on its own market: (scrambles, scenarios). They are kept for a later call."""
        trade, keys = self.trade, [(paths, each.tobytes()) for each in moves.T]
        missing = {key: each for key, each in zip(keys, moves.T, strict=True) if key not in self._repriced}
        if missing and trade.moves:
            trade.fit_together(np.transpose(list(missing.values())))
        for key, each in missing.items():
            aged = trade.repriced(each) if trade.moves else trade.aged
            self._repriced[key] = self._value(aged, each, touched, backend, paths)
        return np.transpose([self._repriced[key] for key in keys])

    def at_nodes(self, backend: Backend, paths: int, touched: bool, moves: Floats) -> Floats:
        """The same, but with no moved market if scaling the trade's vols is enough."""
        trade, response = self.trade, self.trade.response
        if response is None or not trade.has_proportional_vols:
            return self.in_scenarios(backend, paths, touched, moves)
        trades = (response.scaled(trade.aged, each) for each in response.multipliers(moves).T)
        return np.transpose([self._value(*each, touched, backend, paths) for each in zip(trades, moves.T, strict=True)])

    def rebate(self, touched: bool) -> float | None:
        """The value, if only the rebate is left to pay."""
        barrier = self.payoff.barrier
        if barrier is None or barrier.knocks_in == touched or (not touched and self._is_open.any()):
            return None
        return self.trade.aged.problem.scale * barrier.rebate

    @functools.cached_property
    def _is_open(self) -> Bools:
        """Which watched dates are still random at the horizon."""
        aged = self.trade.aged
        return np.asarray(self.payoff.watched[:, :, aged.problem.sum_index[aged.is_unfixed]].any(axis=(1, 2)))

    @functools.cached_property
    def _is_past(self) -> Bools:
        """Which terms are fixed by the horizon. A smile also gives each later fixing a term with no variance."""
        aged, links = self.trade.aged, self.trade.aged.jacobian.links
        is_later = np.bincount(links.term, links.time > self.trade.valuation.horizon, len(aged.terms)) > 0
        return ~(aged.is_unfixed | is_later)

    @functools.cached_property
    def _rows(self) -> Ints:
        """The log returns that set the forwards and the law after the horizon."""
        aged, trade = self.trade.aged, self.trade
        terms, rows = aged.terms[~self._is_past], np.arange(len(aged.risk_factors))
        is_used = np.isin(rows, terms.factor_rows[terms.elasticities != 0])
        return np.flatnonzero(is_used | trade.total_moves(np.eye(len(rows)))[trade.sliding].any(axis=0))

    @functools.cached_property
    def _next(self) -> Floats:
        """The weights on the sums of what is watched next, or else of the average."""
        payoff = self.payoff
        return np.asarray((payoff.watched[self._is_open][0] if self._is_open.any() else payoff.averages).sum(axis=0))

    @functools.cached_property
    def _by_price(self) -> Floats:
        """The covariance of the parts that each price has in that, to first order."""
        problem, jacobian = self.trade.aged.problem, self.trade.aged.jacobian
        is_own = jacobian.links.price[problem.covariance.first_links, None] == np.arange(len(jacobian.names))
        parts = (self._next[problem.sum_index] * problem.forwards)[:, None] * is_own
        return np.asarray(parts.T @ problem.covariance.matvec(parts))

    @functools.cached_property
    def _vol_units(self) -> Floats:
        """For each price whose vols move, the move that about doubles them, in a column."""
        valuation, jacobian = self.trade.valuation, self.trade.aged.jacobian
        if valuation.vol_moves != "shifts":
            return np.ones((len(jacobian.names) if valuation.vol_moves else 0, 1))
        factors = risk_factors(valuation.market)
        vols = (
            factors.processes[name].normal_vol or valuation.mean_vol(factors.asset_of[name]) for name in jacobian.names
        )
        return np.array([[max(each, _LEAST_VOL)] for each in vols])

    @functools.cached_property
    def _amounts(self) -> Floats:
        """Orthonormal rows that span what the payoff still reads of the sums that a scenario settles."""
        aged, payoff = self.trade.aged, self.payoff
        is_settled = np.isin(np.arange(len(aged.problem.accrued)), aged.problem.sum_index[self._is_past])
        _, sizes, rows = np.linalg.svd(np.vstack([payoff.averages, *payoff.watched[self._is_open]]) * is_settled, False)
        return np.asarray(rows[sizes > _RANK * sizes[0]])

    def _in_parts(self, moves: Floats) -> list[Floats]:
        return np.array_split(moves, 1 + moves.shape[1] * len(self.trade.aged.terms) // TABLE_CELLS, axis=1)

    def _value(self, aged: AgedTrade, moves: Floats, touched: bool, backend: Backend, paths: int) -> Floats:
        """`aged` has the scenario's law."""
        payoff = aged.problem.payoff
        if not isinstance(payoff, BarrierPayoff) or payoff.watched.shape != self.payoff.watched.shape:
            raise UnsupportedError("needs the same dates in every scenario")
        is_watched = self._is_open & (not touched)
        forwards = aged.terms.forwards * aged.terms.multipliers(moves[:, None])[:, 0] * aged.is_unfixed
        settled = _sums(aged, moves[:, None], ~aged.is_unfixed)[:, 0]
        problem = dataclasses.replace(aged.problem, forwards=forwards, accrued=settled, payoff=_on(payoff, is_watched))
        split = self.split.moved(problem.random_part()) if is_watched.any() else Split(None, problem.random_part())
        return self._replicates(problem, split, backend, paths)

    def _replicates(self, problem: Problem, split: Split, backend: Backend, paths: int) -> Floats:
        """`split` is that of the problem's random part."""
        values = np.full(SCRAMBLES, 0.0 if split.known is None else split.known.value)
        if split.rest is None:
            return problem.scale * values
        function = _on_paths(self.trade, split.rest)
        columns = self._aligned(problem, _columns(function))
        construction = dataclasses.replace(function.construction, factor=LinearMap.dense(columns))
        function = dataclasses.replace(function, construction=construction)
        stream = make_stream(self.trade.valuation.method, function.dimensions)
        block = Block(range(FIRST_SCRAMBLE + 1, FIRST_SCRAMBLE + 1 + SCRAMBLES), 0, paths // SCRAMBLES)
        most = max(16, backend.block_cells // construction.factor.rows // SCRAMBLES)
        for part in split_block(block, 1 << most.bit_length() - 1):
            on_paths = on_host(backend, function(backend, backend.normals(stream, part))).reshape(SCRAMBLES, -1)
            values += split.weight * on_paths.sum(axis=1) / block.count
        return problem.scale * values

    def _aligned(self, problem: Problem, columns: Floats) -> Floats:
        """Rotates a factor's normals so that it is nearest to today's, which is the orthogonal Procrustes problem."""
        anchor, is_random_today = self.anchor, self.trade.today.problem.covariance.variances > 0
        if len(problem.forwards) == len(is_random_today) and len(anchor) == is_random_today.sum():
            anchor = anchor[problem.covariance.variances[is_random_today] > 0]
        width = max(1, columns.shape[1], anchor.shape[1])
        columns, anchor = (np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in (columns, anchor))
        if len(anchor) == len(columns):
            left, _, right = np.linalg.svd(columns[:, :_ALIGNED].T @ anchor[:, :_ALIGNED])
            columns[:, :_ALIGNED] = columns[:, :_ALIGNED] @ left @ right
        return columns


def _sums(aged: AgedTrade, moves: Floats, is_counted: Bools) -> Floats:
    """The sums with only these terms, at their forwards: (sums, scenarios)."""
    weights = summing_matrix(aged.problem)[:, is_counted] * aged.terms.forwards[is_counted]
    return weights @ aged.terms[is_counted].multipliers(moves) + aged.problem.accrued[:, None]


def _on(payoff: BarrierPayoff, is_watched: Bools) -> BarrierPayoff:
    """The payoff if only these dates are watched, which are the last ones. With none it is the plain option."""
    if not is_watched.any():
        keys: dict[str, Any] = {each.name: getattr(payoff, each.name) for each in dataclasses.fields(BarrierPayoff)}
        keys.update(barrier=None, watched=payoff.watched[:0])
        return BarrierPayoff(**keys)
    if isinstance(payoff, ContinuousBarrier) and payoff.bridges is not None:
        payoff = dataclasses.replace(payoff, bridges=payoff.bridges[:, is_watched[:-1]])
    return dataclasses.replace(payoff, watched=payoff.watched[is_watched])


def _columns(function: CustomValues) -> Floats:
    return apply(function.construction.factor, np.eye(function.dimensions))


def _on_paths(trade: MovingTrade, problem: Problem) -> CustomValues:
    """The payoff as a function of normals, pre-integrated unless it is watched continuously."""
    problem = without_early_steps(problem)
    smooth = piecewise_values(problem.payoff, problem)
    direction = None if smooth is None else smooth.direction
    construction = construct(problem.covariance, trade.valuation.method, term_weights(problem), direction=direction)
    return CustomValues(problem, construction, smooth)
