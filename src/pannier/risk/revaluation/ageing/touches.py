"""Whether a continuous barrier is touched on the way to the VaR horizon.

A scenario has the price on a few dates only. Between them a Brownian bridge on today's vols gives the probability of a
touch, as in `payoffs/continuous_barrier.py`. A simulation draws the touch and does not average over it, since the loss
when it happens is what puts a knock-out in the tail.

The uniform for that draw is the fractional part of a large multiple of the price's log return, which is as good as
independent of the return. So the self-check, every backend and every barrier on that price draw the same path.
"""

import dataclasses

import numpy as np

from pannier.contracts.barriers import Barrier
from pannier.core.arrays import Bools, Floats
from pannier.payoffs.continuous_barrier import INSTANT, ContinuousBarrier, bridge_distance
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, ScenarioTerms

_CYCLES = 20_011.7  # in a log return of 1: dozens in a quiet day's, and few enough for single precision to resolve


@dataclasses.dataclass(frozen=True, eq=False)
class Touches:
    """On each date up to the horizon the price is `weights` @ the `terms` plus `gaps`, less the barrier.

    `bridges` is as in `ContinuousBarrier`. The uniform comes from the log return in `row`, times `cycles`.
    """

    barrier: Barrier
    terms: ScenarioTerms
    weights: Floats
    gaps: Floats
    bridges: Floats
    row: int
    cycles: float

    @classmethod
    def of(cls, today: AgedTrade, aged: AgedTrade, horizon: float) -> "Touches | None":
        """Returns None unless a barrier is watched continuously for some time before the horizon."""
        first, later = today.problem.payoff, aged.problem.payoff
        if not (isinstance(first, ContinuousBarrier) and isinstance(later, ContinuousBarrier) and horizon):
            return None
        assert later.barrier is not None
        known, values_today, constants_today = watched_dates(today, first)
        times, weights, constants = watched_dates(aged, later)
        is_past = times <= horizon + 2 * INSTANT
        times, weights, constants = times[is_past], weights[is_past], constants[is_past]
        if not first.starts_later:
            times, weights = np.append(known[0], times), np.pad(weights, [(1, 0), (0, 0)])
            constants = np.append(values_today[0].sum() + constants_today[0], constants)
        if len(times) < 2 or first.bridges is None or not first.bridges.size:
            return None
        # The reciprocal of a bridge's weight is a variance, which adds up over time.
        variances = np.diff(np.interp(times, known, np.cumsum(np.append(0.0, 1 / first.bridges[2]))))
        steps = np.clip(known.searchsorted((times[1:] + times[:-1]) / 2) - 1, 0, len(known) - 2)
        bridges = np.vstack([first.bridges[:2, steps], 1 / np.maximum(variances, 1e-30)])
        row, is_used = (
            aged.terms.factor_rows[np.abs(weights[-1]).argmax(), 0].item(),
            np.flatnonzero(weights.any(axis=0)),
        )
        gaps, cycles = constants - later.barrier.threshold, later.barrier.side * _CYCLES / aged.move_sizes[row]
        return cls(later.barrier, aged.terms[is_used], weights[:, is_used], gaps, bridges, row, cycles)

    def probabilities(self, log_returns: Floats) -> Floats:
        """Returns the probability of a touch between the dates. It is 0 if a date itself shows one."""
        gaps = self.weights @ self.terms.multipliers(log_returns) + self.gaps[:, None]
        before, after, weights = self.bridges[:, :, None]
        products = np.maximum(bridge_distance(gaps[:-1], before) * bridge_distance(gaps[1:], after), 0.0)
        return (1 - np.prod(-np.expm1(-weights * products), axis=0)) * (self.barrier.side * gaps < 0).all(axis=0)

    def __call__(self, log_returns: Floats) -> Bools:
        """Returns the scenarios in which a touch is drawn. With no return there is none."""
        return log_returns[self.row] * self.cycles % 1.0 > 1 - self.probabilities(log_returns)


def watched_dates(aged: AgedTrade, payoff: ContinuousBarrier) -> tuple[Floats, Floats, Floats]:
    """Returns each watched date's time, the forwards of its terms, and its constant."""
    rows, links = payoff.watched[:, 0], aged.jacobian.links
    weights = rows[:, aged.problem.sum_index] * aged.terms.forwards
    return links.time[links.term.searchsorted(np.abs(weights).argmax(axis=1))], weights, rows @ aged.problem.accrued
