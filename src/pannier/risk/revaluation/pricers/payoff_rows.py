"""The *rows* that a simulated payoff reads, which are weighted sums of the trade's sums, and its value on them.

A row comes as two matrices, whose product has its values by scenario and path. A barrier needs only the extreme of its
watched rows, so they are formed one at a time and never stored.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from pannier.contracts.barriers import Barrier
from pannier.core.arrays import DeviceArray, Floats
from pannier.estimators.integrands.custom import call_payoff
from pannier.kernels.backend import Backend
from pannier.payoffs.barrier import BarrierPayoff
from pannier.payoffs.continuous_barrier import NEVER, ContinuousBarrier
from pannier.problem.payoff import Payoff
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade
from pannier.risk.revaluation.ageing.term_series import TermSeries

Rows: TypeAlias = Sequence[tuple[DeviceArray, DeviceArray]]


class PayoffRows:
    """Any payoff, with a row of `weights` for each of its arguments."""

    def __init__(self, payoff: Payoff, weights: Floats) -> None:
        self.payoff, self.weights = payoff, weights

    def fill(self, settled: Floats, moves: Floats, vols: Floats, series: TermSeries) -> None:
        """Sets any rows that are no sums, given the scenarios' `moves` and the multipliers of their drivers' `vols`."""

    def values(self, backend: Backend, rows: Rows) -> DeviceArray:
        """Returns the payoff for each scenario and path, flattened."""
        table = backend.xp.empty((len(rows), len(rows[0][0]), rows[0][1].shape[1]), backend.dtype)
        for (coefficients, bases), out in zip(rows, table, strict=True):
            backend.xp.matmul(coefficients, bases, out=out)
        return call_payoff(self.payoff, table.reshape(len(rows), -1), backend)


class _DiscreteBarrier(PayoffRows):
    """The rows are the final average's, and then each watched date's. The `payoff` watches only their extreme."""

    def __init__(self, payoff: BarrierPayoff, barrier: Barrier) -> None:
        self.legs, self.side, self.combine = len(payoff.averages), barrier.side, payoff.combine
        own = np.eye(self.legs + 1)
        super().__init__(
            dataclasses.replace(payoff, averages=own[:-1], watched=own[None, -1:]),
            np.vstack([payoff.averages, *payoff.watched]),
        )

    def values(self, backend: Backend, rows: Rows) -> DeviceArray:
        xp, legs = backend.xp, self.legs
        table = xp.empty((legs + 3, len(rows[0][0]), rows[0][1].shape[1]), backend.dtype)
        for row, out in zip(rows[:legs], table, strict=False):
            xp.matmul(*row, out=out)
        extreme, of_date, of_leg = table[legs:]
        over_legs, over_dates = (xp.maximum if sign > 0 else xp.minimum for sign in (self.combine, self.side))
        for first in range(legs, len(rows), legs):
            out = xp.matmul(*rows[first], out=extreme if first == legs else of_date)
            for row in rows[first + 1 : first + legs]:
                over_legs(out, xp.matmul(*row, out=of_leg), out=out)
            if first > legs:
                over_dates(extreme, of_date, out=extreme)
        return call_payoff(self.payoff, table[: legs + 1].reshape(legs + 1, -1), backend)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _InScenario(ContinuousBarrier):
    """Its last two arguments are the multiplier of its bridges' variance, and 0 if it has been touched."""

    def survival(self, barrier: Barrier, sums: tuple[Any, ...], variance_ratio: Any = 1.0) -> Any:
        return super().survival(barrier, sums, sums[-2]) * sums[-1]


class _ContinuousBarrier(PayoffRows):
    def __init__(self, aged: AgedTrade, payoff: ContinuousBarrier) -> None:
        count = len(aged.problem.accrued)
        keys = {each.name: getattr(payoff, each.name) for each in dataclasses.fields(payoff)}
        keys |= {
            "averages": np.pad(payoff.averages, [(0, 0), (0, 2)]),
            "watched": np.pad(payoff.watched, [(0, 0), (0, 0), (0, 2)]),
        }
        super().__init__(_InScenario(**keys), np.eye(count + 2, count))
        self.aged, self.last_date = aged, payoff.watched[-1, 0]

    def fill(self, settled: Floats, moves: Floats, vols: Floats, series: TermSeries) -> None:
        """The variance changes as the last watched price's does. That is exact if it has one multiplier."""
        settled[-2], settled[-1] = 1.0, 1.0 if self.aged.is_touched is None else ~self.aged.is_touched(moves)
        for family in series.families if series.response else ():
            if len(own := np.flatnonzero(self._is_last[family.terms])):
                covariance, multipliers = family.covariances[own[0]], vols[family.drivers]
                variances = (multipliers * (covariance @ multipliers)).sum(axis=0)
                settled[-2] = np.maximum(variances / covariance.sum(), 1e-12)

    @functools.cached_property
    def _is_last(self) -> Any:
        return self.last_date[self.aged.problem.sum_index[self.aged.is_unfixed]] != 0


def follows_variance(base: Payoff, moved: Payoff) -> bool:
    """Whether other vols change a payoff only as its rows allow: by one multiplier for all its bridges' variances."""
    if not (isinstance(base, ContinuousBarrier) and isinstance(moved, ContinuousBarrier)):
        return True
    assert base.bridges is not None
    assert moved.bridges is not None
    ratios = (moved.bridges / base.bridges)[:, base.bridges[2] < NEVER]
    return bool(np.allclose(ratios[:2], 1.0) and np.allclose(ratios[2], ratios[2, -1:]))


def payoff_rows(aged: AgedTrade) -> PayoffRows:
    payoff = aged.problem.payoff
    if isinstance(payoff, ContinuousBarrier):
        return _ContinuousBarrier(aged, payoff)
    if isinstance(payoff, BarrierPayoff) and payoff.barrier is not None and len(payoff.watched):
        return _DiscreteBarrier(payoff, payoff.barrier)
    return PayoffRows(payoff, np.eye(len(aged.problem.accrued)))
