"""Values a barrier option, or a digital best-of, in a few scenarios as `price` does: by quadrature and pre-integration.

All scenarios and today share their points, their parities (`parities.py`) and, as nearly as their laws allow, their
paths. So most of the noise cancels in a profit.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from pannier.core.arrays import Bools, Floats
from pannier.estimators.integrands.custom import CustomValues, term_weights
from pannier.estimators.variance_reduction.bridges import without_early_steps
from pannier.estimators.variance_reduction.parities import Split, split_barrier
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Block, LinearMap
from pannier.payoffs.barrier import BarrierPayoff
from pannier.payoffs.continuous_barrier import ContinuousBarrier
from pannier.problem.payoff import UnsupportedError
from pannier.problem.piecewise import piecewise_values
from pannier.problem.problem import Problem
from pannier.qmc.constructions import construct
from pannier.qmc.stages import apply
from pannier.qmc.streams import make_stream
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, on_host
from pannier.risk.revaluation.ageing.moved_laws import moved_laws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.pricers.barrier_inputs import BarrierInputs, scenario_sums
from pannier.risk.revaluation.pricers.inner_estimator import FIRST_SCRAMBLE, SCRAMBLES, split_block

_MOST_TERMS = 512  # each value inverts their covariance
_ALIGNED = 64  # leading normals, which are rotated to move the terms as they do today


@dataclasses.dataclass(frozen=True, eq=False)
class BarrierValues:
    """`split` is today's, and `anchor` is the square root of the covariance with which its rest is simulated."""

    trade: MovingTrade
    inputs: BarrierInputs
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
        return cls(trade, BarrierInputs(trade, payoff), split, anchor)

    @property
    def sign(self) -> float:
        """That of every value, or 0 if they may have either."""
        barrier = self.inputs.payoff.barrier
        has_either = self.inputs.payoff.plain.linear or (barrier is not None and barrier.rebate < 0)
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
        """The same, but with no moved market if rescaling today's law gives the scenario's."""
        trade, response = self.trade, self.trade.response
        if response is not None and trade.has_proportional_vols:
            trades = (response.scaled(trade.aged, each) for each in response.multipliers(moves).T)
        elif (laws := moved_laws(trade, moves)) is not None and laws.is_valid.all():
            trades = (laws.trade(at) for at in range(len(laws)))
        else:
            return self.in_scenarios(backend, paths, touched, moves)
        return np.transpose([self._value(*each, touched, backend, paths) for each in zip(trades, moves.T, strict=True)])

    def _value(self, aged: AgedTrade, moves: Floats, touched: bool, backend: Backend, paths: int) -> Floats:
        """`aged` has the scenario's law."""
        payoff = aged.problem.payoff
        if not isinstance(payoff, BarrierPayoff) or payoff.watched.shape != self.inputs.payoff.watched.shape:
            raise UnsupportedError("needs the same dates in every scenario")
        is_watched = self.inputs.is_open & (not touched)
        forwards = aged.terms.forwards * aged.terms.multipliers(moves[:, None])[:, 0] * aged.is_unfixed
        settled = scenario_sums(aged, moves[:, None], ~aged.is_unfixed)[:, 0]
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
