"""How vols and correlations set the drivers' covariance rates R_ij = ρ_ij v_i v_j, with v the forward vols.

The rates are constant in each *period*, a run of time steps in which no forward vol changes. A vol curve has one
*segment* for each pillar: the stretch of time that ends there. Derivatives are taken by each segment's forward vol, and
then turned into vegas by pillar. Where total variance stops growing, the forward vol is zero and has an infinite slope
in the implied vols, so the derivative is taken by the forward variance instead.
"""

import dataclasses
import functools

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.errors import InputError
from pannier.kernels.greeks import CovarianceTables
from pannier.problem.chain_rule.inputs import ChainRuleInputs, pair_index
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.problem.law.drivers import Drivers, decayed_length

ZERO_VARIANCE = 1e-12  # a forward variance below this share of the total variance is a rounded zero


@dataclasses.dataclass(frozen=True, eq=False)
class CovarianceRates:
    """The covariance rates of a problem that has at least one time step after today."""

    inputs: ChainRuleInputs

    @property
    def drivers(self) -> Drivers:
        return self.inputs.problem.covariance.drivers

    @functools.cached_property
    def period_starts(self) -> Ints:
        """Each period's first step, followed by the number of steps."""
        times = self.drivers.times
        knots = np.concatenate([curve.pillars[:-1] for curve in self.inputs.jacobian.curves])
        return np.unique(np.concatenate([[1, len(times)], np.searchsorted(times, knots, side="right")]))

    @property
    def period_bounds(self) -> Floats:
        """Today, and the time at which each period ends."""
        return self.drivers.times[self.period_starts - 1]

    @functools.cached_property
    def segment_starts(self) -> Ints:
        """Where each driver's segments start in the list of all segments, followed by that list's length."""
        return np.cumsum([0, *(len(curve.pillars) for curve in self.inputs.jacobian.curves)])

    @functools.cached_property
    def segments(self) -> Ints:
        """Each driver's segment in each period, as an index into the list of all segments: (periods, drivers)."""
        ends = self.drivers.times[self.period_starts[:-1]]
        own = np.column_stack([curve.segments(ends) for curve in self.inputs.jacobian.curves])
        return own + self.segment_starts[:-1]

    @functools.cached_property
    def has_zero_variance(self) -> Bools:
        """Whether each segment adds no variance, although its implied vol is positive."""
        times, implied, forward, lengths = self._pillars
        return (implied > 0) & (forward**2 * lengths <= ZERO_VARIANCE * implied**2 * times)

    def derivatives(self, first: Ints, second: Ints) -> Floats:
        """Returns ∂R by the correlation, by the first driver's segment and by the second's: (pairs, periods, 3)."""
        vols, is_zero = self.drivers.vols[self.period_starts[:-1]].T, self.has_zero_variance[self.segments].T
        correlation, is_own = self.drivers.correlation[first, second, None], (first == second)[:, None]
        by_first = np.where(is_zero[first], is_own / 2, correlation * vols[second])
        by_second = np.where(is_zero[second], is_own / 2, correlation * vols[first])
        return np.stack([vols[first] * vols[second] * ~is_own, by_first, by_second], axis=-1)

    def today(self, first: Ints, second: Ints) -> Floats:
        """Returns each pair's R today, which is the rate at which passing time takes covariance away."""
        vols = self.drivers.vols[1]
        return self.drivers.correlation[first, second] * vols[first] * vols[second]

    @functools.cached_property
    def tables(self) -> CovarianceTables:
        """The weights that add second derivatives by the drivers' increments into cegas, segments and theta."""
        drivers, (first, second) = self.drivers, self.inputs.driver_pairs
        pair_weights, theta_weights = self._pair_weights
        pair_decay = drivers.decay[first] + drivers.decay[second]
        decays, classes = np.unique(pair_decay, return_inverse=True)
        into_period = drivers.times - np.append(
            0.0, np.repeat(drivers.times[self.period_starts[:-1] - 1], np.diff(self.period_starts))
        )
        return CovarianceTables(
            decay_factors=np.exp(-drivers.decay * np.append(drivers.lengths[1:], 0.0)[:, None]),
            period_starts=self.period_starts,
            pair_classes=classes,
            lengths=decayed_length(decays, drivers.lengths[:, None]),
            lengths_in_period=decayed_length(decays, into_period[:, None]),
            pair_weights=pair_weights,
            segments=self.segments,
            segment_count=len(self.has_zero_variance),
            theta_weights=theta_weights * np.exp(-pair_decay * drivers.lengths[1]),
        )

    def by_pair_sums(self, by_figure: Floats) -> Floats:
        """Turns weights on `covariance_figures` into weights on sums of H: (outputs, 1 + periods, pairs of drivers).

        Each entry of H counts with its decay from today in the first sum, and with `period_lengths` in the others.
        """
        (first, second), (weights, of_theta) = self.inputs.driver_pairs, self._pair_weights
        by_pair, by_segment, by_time = np.split(by_figure, [len(first), -1], axis=1)
        by_period = by_pair[:, None] * weights[..., 0] + by_segment[:, self.segments[:, first]] * weights[..., 1]
        by_period += by_segment[:, self.segments[:, second]] * weights[..., 2]
        return np.concatenate([(by_time * of_theta)[:, None], by_period], axis=1)

    @functools.cached_property
    def _pair_weights(self) -> tuple[Floats, Floats]:
        """`derivatives`, as (periods, pairs, 3), and minus `today`, as weights on H."""
        first, second = self.inputs.driver_pairs
        halves = np.where(first == second, 0.5, 1.0)  # ∂V/∂C = H / 2, and a pair of two drivers is in C twice
        return self.derivatives(first, second).transpose(1, 0, 2) * halves[:, None], -halves * self.today(first, second)

    def covariance_figures(self, by_step: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns the derivatives by correlation, by segment and by time, given the table of `step_derivatives`.

        The kernels form the same sums on each path.
        """
        tables, (first, second) = self.tables, self.inputs.driver_pairs
        hessians = 2 * by_step[:, first, second]  # the tables are made for H = 2 ∂V/∂C
        by_rate = np.add.reduceat(hessians * tables.lengths[:, tables.pair_classes], self.period_starts[:-1])
        by_correlation, by_first, by_second = tables.pair_weights.transpose(2, 0, 1) * by_rate
        by_segment = np.bincount(self.segments[:, first].ravel(), by_first.ravel(), tables.segment_count)
        by_segment += np.bincount(self.segments[:, second].ravel(), by_second.ravel(), tables.segment_count)
        return by_correlation.sum(axis=0), by_segment, hessians[1:2] @ tables.theta_weights

    def to_price_pairs(self) -> SparseMap:
        """Returns the map from cegas by pair of drivers to cegas by pair of prices, whose correlation scales theirs."""
        (first, second), jacobian = self.inputs.driver_pairs, self.inputs.jacobian
        left, right = jacobian.price_of[first], jacobian.price_of[second]
        weights = (jacobian.axes[first] * jacobian.axes[second]).sum(axis=1) * (left != right)
        return SparseMap.of(len(self.inputs.pairs[0]), pair_index(left, right), np.arange(len(first)), weights)

    def to_pillars(self) -> SparseMap:
        """Returns the map from segments to vegas by pillar, through v_p² Δt_p = σ_p² t_p − σ_{p−1}² t_{p−1}."""
        self.require_finite_vegas()
        times, implied, forward, lengths = self._pillars
        is_moving = (implied > 0) & ~self.has_zero_variance
        per_variance = 1 / (lengths * np.where(is_moving, 2 * forward, 1.0))
        slopes = 2 * implied * times
        # Vols that are zero from the start can only rise together, and their forward vols then rise one for one.
        own = np.where(implied > 0, slopes * per_variance, 1.0)
        following = -slopes[:-1] * per_variance[1:] * (lengths < times)[1:]
        fits, starts = self.inputs.jacobian.fits, self.inputs.pillar_starts
        is_quoted = np.ones(len(starts) - 1, np.bool_)  # the vols of a price's further drivers have no vega
        is_quoted[list(fits)] = False
        price, count = self.inputs.pillar_prices, int(starts[-1])
        rows = np.flatnonzero(is_quoted[price])
        columns = rows + (self.segment_starts[: len(starts)] - starts)[price[rows]]
        parts = [
            SparseMap.of(count, rows, columns, own[columns]),
            SparseMap.of(count, rows, columns + 1, np.append(following, 0.0)[columns]),
        ]
        for at, fit in fits.items():
            segments, by_quote = self._solved_slopes(at, fit.variance_slopes[0].T)
            parts.append(SparseMap.of(count, np.arange(starts[at], starts[at + 1])[:, None], segments, by_quote))
        return SparseMap.total(parts)

    def to_ageing(self) -> SparseMap:
        """Returns the map from segments to the part of theta that comes from solving for implied vols again."""
        fits = self.inputs.jacobian.fits.items()
        return SparseMap.total(
            [SparseMap.of(1, 0, *self._solved_slopes(at, fit.variance_slopes[1])) for at, fit in fits]
        )

    def _solved_slopes(self, price: int, variance_slopes: Floats) -> tuple[Ints, Floats]:
        """A price's segments, and these derivatives of their forward variances turned into those of their vols."""
        segments = np.arange(self.segment_starts[price], self.segment_starts[price + 1])
        forward = self._pillars[2, segments]
        return segments, variance_slopes / np.where((forward > 0) & ~self.has_zero_variance[segments], 2 * forward, 1.0)

    @functools.cached_property
    def _pillars(self) -> Floats:
        """The end time, implied vol, forward vol and length of every segment."""
        curves = self.inputs.jacobian.curves
        times, implied, forward = np.hstack([(curve.pillars, curve.implied, curve.forward) for curve in curves])
        earlier = np.append(0.0, times[:-1])
        earlier[self.segment_starts[:-1]] = 0.0
        return np.array([times, implied, forward, times - earlier])

    def require_finite_vegas(self) -> None:
        """Refuses a segment with no variance whose driver is correlated with one that has some.

        Their covariance then grows as the square root of a rise in the implied vol.
        """
        if not self.has_zero_variance.any():
            return
        covariance, fx = self.inputs.problem.covariance, self.inputs.jacobian.quanto_driver
        last_steps = np.zeros(len(fx), dtype=np.int64)
        np.maximum.at(last_steps, covariance.driver, covariance.step)
        np.maximum.at(last_steps, fx[fx >= 0], last_steps[fx >= 0])
        is_live, is_zero = self.period_starts[:-1, None] <= last_steps, self.has_zero_variance[self.segments]
        correlated_vols = (
            (is_live & ~is_zero) * self.drivers.vols[self.period_starts[:-1]] @ np.abs(self.drivers.correlation)
        )
        for period, driver in np.argwhere(is_zero & is_live & (correlated_vols > 0))[:1]:
            raise InputError(
                f"vol: the total variance of {self.drivers.names[driver]!r} stops growing after "
                f"{self.drivers.times[self.period_starts[period] - 1]:g} years, so its correlation with other "
                "assets makes its vega infinite; raise the next vol a little, or ask only for Greeks that need no vega"
            )
