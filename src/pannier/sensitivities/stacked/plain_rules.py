"""The chain rule of `problem/chain_rule/rule.py` for many sums of plain legs at once, at fixed vols.

A plain term is on one price, and no vol moves its forward. Let a and G be the first derivatives and the first sums of
`kernels/stacked_greeks.py`, e and c a term's elasticity and curvature, and v the forward vols in a period. With T_ij
the sum of H for two prices in that period, in both orders,

    S_i delta_i = Σ a e,    S_i S_j gamma_ij = G_ij + G_ji + δ_ij Σ a (e² + c),
    cega_ij = Σ v_i v_j T_ij over the periods,    ∂V/∂v_i = Σ_j ρ_ij v_j T_ij.
"""

import dataclasses
import functools
from typing import Self

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.problem.chain_rule.covariance_rates import ZERO_VARIANCE
from pannier.problem.chain_rule.inputs import lower_triangle
from pannier.sensitivities.stacked.laws import partial_count


@dataclasses.dataclass(frozen=True, eq=False)
class PlainRules:
    """Sums with the same numbers of prices, pillars and periods. All but the first two fields have a row for each sum.

    The pillars of all a sum's prices are one list, and `owners` has the price of each. `bounds` are as in `Law`.
    """

    owners: Ints
    drivers: int  # the number of prices, or 0 if the Hessian is not needed
    is_own: Floats  # (sums, prices, terms)
    by_term: Floats  # (sums, 4, terms): the elasticity, curvature, `by_rate` and `by_ageing` of `Links`
    units: Floats
    correlation: Floats
    ageing: Floats  # the correlations' change per year
    pillars: Floats
    implied: Floats
    bounds: Floats

    def select(self, rows: Ints) -> Self:
        return type(self)(self.owners, self.drivers, *[getattr(self, name)[rows] for name in _BY_SUM])

    @functools.cached_property
    def is_owner(self) -> Floats:
        """(prices, pillars)."""
        return (self.owners == np.arange(self.units.shape[1])[:, None]) * 1.0

    @functools.cached_property
    def follows(self) -> Bools:
        """Whether each pillar has the same price as the one before."""
        return np.append(False, self.owners[1:] == self.owners[:-1])

    @functools.cached_property
    def added_variances(self) -> Floats:
        """The variance of each *segment*: the stretch of time that ends at a pillar."""
        total = self.implied**2 * self.pillars
        return total - self._before(total)

    @functools.cached_property
    def vols(self) -> Floats:
        """The forward vols, as (sums, periods, prices)."""
        return (self._in_segment * self._forward[:, None]) @ self.is_owner.T

    @property
    def stalls(self) -> Bools:
        """Whether a sum reaches a segment that adds no variance, where its vegas may be infinite."""
        return np.asarray((self._is_stalled & self._in_segment.any(axis=1)).any(axis=1))

    def maps(self, with_gamma: bool) -> dict[str, Floats]:
        """Returns the weights of each Greek, as (sums, its figures, partials), laid out as by `ChainRule.maps`."""
        (sums, prices, width), drivers = self.is_own.shape, self.drivers
        size, terms = partial_count(width, drivers, self.bounds.shape[1]), slice(1, 1 + width)
        elasticity, curvature, by_rate, _ = self.by_term.transpose(1, 0, 2)
        value, rho = np.zeros((2, sums, 1, size))
        value[:, 0, 0], rho[:, 0, terms] = 1.0, by_rate
        delta = np.zeros((sums, prices, size))
        delta[:, :, terms] = self.is_own * elasticity[:, None] / self.units[:, :, None]
        maps = {"value": value, "delta": delta, "rho": rho}
        if with_gamma:
            first, second = lower_triangle(prices)
            gamma, pairs = np.zeros((sums, len(first), size)), np.arange(len(first))
            gamma[:, pairs, terms.stop + first * drivers + second] = 1.0
            gamma[:, pairs, terms.stop + second * drivers + first] += 1.0
            gamma[:, first == second, terms] = self.is_own * (elasticity * elasticity + curvature)[:, None]
            maps["gamma"] = gamma / (self.units[:, first] * self.units[:, second])[:, :, None]
        return maps | self._covariance_greeks(size) if self.bounds.size else maps

    def _covariance_greeks(self, size: int) -> dict[str, Floats]:
        (sums, prices, width), vols, (first, second) = self.is_own.shape, self.vols, lower_triangle(self.drivers)
        pillars, each = len(self.owners), np.arange(len(self.owners))
        # By the sum, the figure, a driver, the column and a driver. Only one order of each two drivers is set at first.
        half = np.zeros((sums, pillars + len(first) + 1, prices, self.bounds.shape[1], prices))
        by_price = self.correlation[:, self.owners, None] * vols[:, None]
        half[:, each, self.owners, 1:] = self._forward_slopes()[:, :, :, None] * by_price
        products = vols.transpose(0, 2, 1)[:, :, :, None] * vols[:, None]
        of_two = products * (1 - np.eye(prices))[:, None]
        half[:, pillars + np.arange(len(first)), first, 1:, second] = of_two[:, first, :, second]
        half[:, -1, :, 0] = self.correlation * products[:, :, 0] / -2
        half[:, -1, :, 1:] = self.ageing[:, :, None] * of_two / 2
        rows, by_rate = np.zeros((*half.shape[:2], size)), (half + half.swapaxes(2, 4)).reshape(*half.shape[:2], -1)
        rows[:, :, size - by_rate.shape[2] :], rows[:, -1, 1 : 1 + width] = by_rate, self.by_term[:, 3]
        return {"vega": rows[:, :pillars], "cega": rows[:, pillars:-1], "theta": rows[:, -1:]}

    def _forward_slopes(self) -> Floats:
        """∂v/∂σ for each pillar's price, as (sums, pillars, periods), as in `CovarianceRates.to_pillars`."""
        is_moving = (self.implied > 0) & ~self._is_stalled
        per_variance = 1 / ((self.pillars - self._starts) * np.where(is_moving, 2 * self._forward, 1.0))
        slopes, in_segment = 2 * self.implied * self.pillars, self._in_segment.transpose(0, 2, 1)
        result = np.where(self.implied > 0, slopes * per_variance, 1.0)[:, :, None] * in_segment
        result[:, :-1] -= (slopes[:, :-1] * per_variance[:, 1:] * self.follows[1:])[:, :, None] * in_segment[:, 1:]
        return result

    @functools.cached_property
    def _starts(self) -> Floats:
        return self._before(self.pillars)

    @functools.cached_property
    def _forward(self) -> Floats:
        return np.sqrt(np.maximum(self.added_variances, 0.0) / (self.pillars - self._starts))

    @functools.cached_property
    def _is_stalled(self) -> Bools:
        return (self.implied > 0) & (self.added_variances <= ZERO_VARIANCE * self.implied**2 * self.pillars)

    @functools.cached_property
    def _in_segment(self) -> Bools:
        """Whether each period lies in each segment: (sums, periods, pillars). A price's last segment has no end."""
        times, ends = self.bounds[:, :-1, None], np.where(np.append(self.follows[1:], False), self.pillars, np.inf)
        return (self._starts[:, None] <= times) & (times < ends[:, None])

    def _before(self, by_pillar: Floats) -> Floats:
        """The entry of the same price's previous pillar, or zero."""
        return np.concatenate([by_pillar[:, :1], by_pillar[:, :-1]], axis=1) * self.follows


_BY_SUM = [field.name for field in dataclasses.fields(PlainRules)][2:]
