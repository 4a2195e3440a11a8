"""What a barrier option's value depends on in a scenario.

Once it is known whether the barrier was touched before the horizon, the value is a function of a few *inputs*: the
moves that reach the fixings still to come, the amounts that the earlier fixings have settled, and the vols. It has two
sharp features, which its *units* share, so that the ratio is smooth. A continuous knock-out, less its rebate, vanishes
with the gap to the barrier. And late in the averaging the value has nearly the payoff's kink at the strike.
"""

import dataclasses
import functools

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.distributions import normal_cdf, normal_density
from pannier.estimators.integrands.custom import summing_matrix
from pannier.market.market import risk_factors
from pannier.payoffs.barrier import BarrierPayoff
from pannier.payoffs.continuous_barrier import INSTANT, ContinuousBarrier
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.touches import watched_dates
from pannier.risk.revaluation.pricers.inner_estimator import TABLE_CELLS

_LEAST_VOL = 0.01  # a vol below this, or below this share of today's, has an input that is not its logarithm
_RANK = 1e-9  # a smaller singular value, relative to the largest, is rounding
_NEAREST = 4  # deviations of an instant's move: the gap within which the value is rounded
_SHARP = 0.25  # of today's variance of the average: with less left at the horizon, the value has a kink
_SMALL_CHANCE = 1e-3  # a change in the chance of a touch that needs no node of its own
_FARTHEST = 7.0  # deviations out of the money, beyond which the units stay as they are


@dataclasses.dataclass(frozen=True, eq=False)
class BarrierInputs:
    trade: MovingTrade
    payoff: BarrierPayoff  # at the horizon

    def is_touched(self, moves: Floats) -> Bools:
        """The scenarios in which the barrier is touched by the horizon."""
        payoff, aged, is_past = self.payoff, self.trade.aged, ~self.is_open
        if isinstance(payoff, ContinuousBarrier):  # its first open date is the horizon itself, an instant later
            is_past = watched_dates(aged, payoff)[0] <= self.trade.valuation.horizon + 2 * INSTANT
        if payoff.barrier is None or not is_past.any():
            return np.full(moves.shape[1], payoff.barrier is not None and bool(payoff.barrier.touched))
        past = dataclasses.replace(payoff, watched=payoff.watched[is_past])
        is_read = np.abs(past.watched).sum(axis=(0, 1)).astype(bool)[aged.problem.sum_index]
        sums = (tuple(scenario_sums(aged, each, is_read)) for each in self._in_parts(moves))
        is_touched: Bools = np.hstack([BarrierPayoff.survival(past, payoff.barrier, each) == 0 for each in sums])
        return is_touched if aged.is_touched is None else is_touched | aged.is_touched(moves)

    def __call__(self, moves: Floats) -> Floats:
        """The first input is the logarithm of the deviation that the scenario's vols give to what is watched next."""
        amounts = [
            self._amounts @ scenario_sums(self.trade.aged, each, self._is_past) for each in self._in_parts(moves)
        ]
        deviations, ratios = self._deviations(self._next_covariance, moves), self._vol_ratios(moves)
        return np.vstack([np.log(deviations), moves[self._rows], np.hstack(amounts), np.log(ratios)])

    @property
    def lead(self) -> Floats:
        """The gradient by the inputs of what is watched next, along which the value bends most."""
        aged = self.trade.aged
        terms = aged.terms[~self._is_past]
        parts = (self._next[aged.problem.sum_index[~self._is_past]] * terms.forwards)[:, None] * terms.elasticities
        by_row = np.bincount(terms.factor_rows.ravel(), parts.ravel(), len(aged.risk_factors))
        return np.concatenate([[0.0], by_row[self._rows], self._amounts @ self._next, np.zeros(len(self._vol_units))])

    def scales(self, touched: bool, moves: Floats) -> tuple[float, Floats]:
        """A value is the first, plus the second times a smooth function of the inputs."""
        barrier, rebate, units = self.payoff.barrier, 0.0, np.ones(moves.shape[1])
        if (covariance := self._average_covariance) is not None:
            units = self._plain_values(covariance, moves) + (0.0 if touched or barrier is None else abs(barrier.rebate))
        if not touched and self._knocks_out_at_once:
            # Watching starts an instant later, which rounds the gap to E max(gap + Z, 0). At 0 that is 0.4, with
            # a slope of ½, and this has both.
            gaps = np.maximum(self._gaps(moves), 0.0)
            rebate, units = self.rebate(True) or 0.0, units * (gaps + 0.4 * np.exp(-1.25 * gaps))
        return rebate, units

    def is_clear(self, touched: bool, moves: Floats) -> Bools:
        """The scenarios that are not so near the barrier that its rounding matters."""
        is_rounded = not touched and self._knocks_out_at_once
        return self._gaps(moves) > _NEAREST if is_rounded else np.ones(moves.shape[1], bool)

    def most_sensitive_to_vols(self, moves: Floats) -> list[int]:
        """The scenarios whose vols most raise and most lower the chance of a touch on the next date, on either side.

        If that date is near, only a narrow band of prices feels the vols so, and nodes spread evenly may all miss it.
        """
        variance = self._next_covariance.sum()
        if self.payoff.barrier is None or not (self.is_open.any() and variance > 0 and len(self._vol_units)):
            return []
        if (gaps := self._gaps(moves)).std() < 1:  # the band is then as wide as the scenarios' range
            return []
        ratios = self._deviations(self._next_covariance, moves) / variance**0.5
        changes = normal_cdf(gaps / ratios) - normal_cdf(gaps)
        scores = (sign * changes * side for side in (gaps > 0, gaps <= 0) for sign in (1, -1))
        return [int(each.argmax()) for each in scores if each.max() > _SMALL_CHANCE]

    @functools.cached_property
    def _knocks_out_at_once(self) -> bool:
        """Whether it is a knock-out that is being watched continuously at the horizon."""
        payoff = self.payoff
        if not isinstance(payoff, ContinuousBarrier) or self.rebate(True) is None or not self.is_open.any():
            return False
        first = watched_dates(self.trade.aged, payoff)[0][self.is_open][0]
        return bool(first <= self.trade.valuation.horizon + 2 * INSTANT and self._next_covariance.sum() > 0)

    def _gaps(self, moves: Floats) -> Floats:
        """How far what is watched next is short of the barrier, in its deviations on today's vols."""
        aged, barrier = self.trade.aged, self.payoff.barrier
        assert barrier is not None
        is_read = self._next[aged.problem.sum_index] != 0
        levels = np.hstack([self._next @ scenario_sums(aged, each, is_read) for each in self._in_parts(moves)])
        return np.asarray(barrier.side * (barrier.threshold - levels) / self._next_covariance.sum() ** 0.5)

    def rebate(self, touched: bool) -> float | None:
        """The value, if only the rebate is left to pay."""
        barrier = self.payoff.barrier
        if barrier is None or barrier.knocks_in == touched or (not touched and self.is_open.any()):
            return None
        return self.trade.aged.problem.scale * barrier.rebate

    @functools.cached_property
    def is_open(self) -> Bools:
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
        return np.asarray((payoff.watched[self.is_open][0] if self.is_open.any() else payoff.averages).sum(axis=0))

    @functools.cached_property
    def _next_covariance(self) -> Floats:
        return self._by_price(self.trade.aged, self._next)

    @functools.cached_property
    def _average_covariance(self) -> Floats | None:
        """The same for the average, if a scenario may leave it so nearly known that the value has a kink."""
        payoff, trade, row = self.payoff, self.trade, self.payoff.averages[0]
        if payoff.combine or payoff.plain.linear or not (later := self._by_price(trade.aged, row)).sum() > 0:
            return None
        is_sharp = (
            len(row) == len(trade.today.problem.accrued)
            and later.sum() < _SHARP * self._by_price(trade.today, row).sum()
        )
        return later if is_sharp else None

    @staticmethod
    def _by_price(aged: AgedTrade, row: Floats) -> Floats:
        """The covariance of the parts that each price has in a row of weights on the sums, to first order."""
        problem, jacobian = aged.problem, aged.jacobian
        is_own = jacobian.links.price[problem.covariance.first_links, None] == np.arange(len(jacobian.names))
        parts = (row[problem.sum_index] * problem.forwards)[:, None] * is_own
        return np.asarray(parts.T @ problem.covariance.matvec(parts))

    def _vol_ratios(self, moves: Floats) -> Floats:
        """About how each price's vols are multiplied, if they move. A shift may take their mean below zero."""
        ratios = 1 + moves[len(self.trade.aged.risk_factors) :] / self._vol_units
        return np.asarray((ratios + np.hypot(ratios, 2 * _LEAST_VOL)) / 2)

    def _deviations(self, covariance: Floats, moves: Floats) -> Floats:
        ratios = self._vol_ratios(moves) if len(self._vol_units) else np.ones((len(covariance), moves.shape[1]))
        return np.sqrt(np.maximum((covariance @ ratios * ratios).sum(axis=0), 1e-300))

    def _plain_values(self, covariance: Floats, moves: Floats) -> Floats:
        """Bachelier's value of the option with no barrier."""
        aged, plain, row = self.trade.aged, self.payoff.plain, self.payoff.averages[0]
        weights = row[aged.problem.sum_index] * aged.terms.forwards
        sizes = np.abs(weights) * aged.is_unfixed  # the deviation grows with these
        table = np.array([weights, sizes / sizes.sum()])
        means, growth = np.hstack([table @ aged.terms.multipliers(each) for each in self._in_parts(moves)])
        deviations = growth * self._deviations(covariance, moves)
        d = plain.side * (means + row @ aged.problem.accrued - self.payoff.strikes[0]) / deviations
        d = np.maximum(d, -_FARTHEST)
        return normal_cdf(d) if plain.digital else deviations * (d * normal_cdf(d) + normal_density(d))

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
        _, sizes, rows = np.linalg.svd(np.vstack([payoff.averages, *payoff.watched[self.is_open]]) * is_settled, False)
        return np.asarray(rows[sizes > _RANK * sizes[0]])

    def _in_parts(self, moves: Floats) -> list[Floats]:
        return np.array_split(moves, 1 + moves.shape[1] * len(self.trade.aged.terms) // TABLE_CELLS, axis=1)


def scenario_sums(aged: AgedTrade, moves: Floats, is_counted: Bools) -> Floats:
    """The sums with only these terms, at their forwards: (sums, scenarios)."""
    weights = summing_matrix(aged.problem)[:, is_counted] * aged.terms.forwards[is_counted]
    return weights @ aged.terms[is_counted].multipliers(moves) + aged.problem.accrued[:, None]
