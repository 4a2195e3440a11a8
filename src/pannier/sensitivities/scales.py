"""The natural size of each Greek: about how large it is for a trade of this value, vol and maturity.

A Greek may well be zero, so one below its natural size is held to `rtol` of that size and not of itself.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.market.market import Market, risk_factors
from pannier.sensitivities.figures import Label
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.selection import GREEKS

FIGURE_KINDS = ("value", *GREEKS)
_SLOPE_OF = {"vanna": "delta", "volga": "vega", "rho_by_currency": "rho"}  # the first two, by a vol
_NEAR_ZERO = 0.5  # a Greek is near zero below this share of the largest that one of its kind is likely to be
_LEAST_SHARE = 0.25  # the least weight taken for the largest asset, or an index's tolerances would be tiny


@dataclasses.dataclass(frozen=True, eq=False)
class GreekScales:
    """The natural sizes of one trade's figures.

    `units` has each figure's size in a trade whose deltas, times their prices, add up to 1. `gross` is the sum of the
    forwards without their signs, and `deviation` the underlying's standard deviation as a share of that. `scale` is the
    discount factor times the quantity.

    A normal price counts as a lognormal one with a vol of 100%. Its terms are really much larger, and `cancellation`
    is the ratio of the true sum of the forwards to `gross`.

    In a stack, `units` has a row for each strike, and the next three fields are columns.
    """

    units: Floats
    is_digital: Any
    deviation: Any
    gross: Any
    scale: float
    cancellation: float

    def natural(self, values: Floats) -> Floats:
        """Returns the natural sizes, as (strikes, figures), given the trade's `values`. Both are before `scale`."""
        sizes = np.abs(values)[:, None]
        of_digital = np.minimum(sizes, np.abs(1 - sizes)) / self.deviation
        return np.where(self.is_digital, of_digital, np.minimum(sizes / self.deviation, self.gross)) * self.units

    def largest(self, strikes: int) -> Floats:
        """Returns the natural sizes at the money, for each strike in turn. An error of 1e-15 of them is negligible."""
        return np.tile(self.units, strikes) * np.where(self.is_digital, 1 / self.deviation, self.gross)

    def in_unsampled_regions(self, depths: Floats, labels: Sequence[Label]) -> Floats:
        """Returns the figures' sizes on a path in an unsampled exercise region, as (strikes, figures).

        The sum passes each strike there by at most `depths`, which takes the place of its standard deviation.
        """
        absolute = self.deviation * self.gross
        narrowing = absolute / np.where(depths > 0, np.minimum(depths, absolute), absolute)
        orders = np.array([label[0].endswith("gamma") for label in labels]) + self.is_digital * 1
        sizes = self.largest(1) * narrowing[:, None] ** orders
        sizes[:, 0] = 1.0 if self.is_digital else depths
        return sizes

    def allowed(self, outputs: Floats, rtol: float) -> Floats:
        """Returns the largest half-widths that meet the tolerance, for outputs in money."""
        values = outputs[:: len(self.units)] / (self.scale or 1.0)
        return rtol * np.maximum(np.abs(outputs), abs(self.scale) * self.natural(values).ravel())

    def magnitudes(self, guess: Floats, near_strike: Floats) -> Floats:
        """Returns what rounding errors are relative to, from a `guess` at the (strikes, figures) before `scale`.

        Rounding the forwards in effect moves the strike. That move counts in standard deviations, and acts on the value
        `near_strike`.
        """
        moved = self.natural(near_strike) / self.deviation
        moved[:, :1] = near_strike[:, None] / self.deviation
        return self.cancellation * (4 * np.abs(guess) + moved).ravel()


def fixings_of(request: GreeksRequest) -> tuple[Floats, Floats, Ints]:
    """Returns each fixing's weighted forward, its relative standard deviation, and its first link.

    A lognormal fixing is one term. Under the consistent smile it is several, whose forwards may be huge and cancel, so
    they are netted, and the deviation is that of their sum to first order. A normal price's two terms are not netted,
    and are scaled as `GreekScales` says.
    """
    problem, covariance = request.problem, request.problem.covariance
    first, deviations = covariance.first_links, np.sqrt(covariance.variances)
    sizes, drivers, observations = problem.forwards, covariance.drivers, request.jacobian.links.observation[first]
    if drivers.normal and len(first):
        shrink, last_times = _move_sizes(request), drivers.times[np.maximum.reduceat(covariance.step, first)]
        deviations = np.where(shrink < 1, np.minimum(deviations / shrink, np.sqrt(last_times)), deviations)
        sizes = sizes * shrink
        is_apart = (np.diff(observations, prepend=-1) != 0) | (shrink < 1) | (np.roll(shrink, 1) < 1)
        observations = is_apart.cumsum()
    if not problem.smile_fits:
        return sizes, deviations, first
    _, starts, fixing = np.unique(observations, return_index=True, return_inverse=True)
    forwards = np.bincount(fixing, sizes)
    by_driver = np.sqrt(drivers.integral(drivers.vols**2, 2 * drivers.decay).take(covariance.state[first]))
    own = np.bincount(fixing, sizes * covariance.loading[first] * by_driver) / np.where(forwards, forwards, 1)
    from_currency = np.minimum.reduceat(deviations, starts)  # the smile's constant, times any exchange rate
    return forwards, np.hypot(own, from_currency), first[starts]


def greek_scales(request: GreeksRequest, labels: Sequence[Label]) -> GreekScales:
    """Returns the scales of the figures in `labels`, by the orders of magnitude of Black's formula at the money."""
    problem, covariance = request.problem, request.problem.covariance
    forwards, deviations, links = fixings_of(request)
    gross, is_custom = float(np.abs(forwards).sum()), not problem.is_vanilla
    weights = np.abs(forwards) / (gross or 1.0)
    cancellation = float(np.abs(problem.forwards).sum()) / gross if covariance.drivers.normal and gross else 1.0
    mean_deviation, signed = weights @ deviations, problem.forwards / (gross or 1.0)
    is_simple = is_custom or not mean_deviation
    deviation = float(spread_of(mean_deviation**2 if is_simple else signed @ covariance.matvec(signed), mean_deviation))
    time = weights @ covariance.drivers.times[covariance.step[links]]
    largest = np.bincount(covariance.driver[links], weights, 1).max()
    kinds, divisors = label_units([(_SLOPE_OF.get(kind, kind), *names) for kind, *names in labels], request.market)
    for place, (kind, *names) in enumerate(labels):
        if kind in ("vanna", "volga"):
            divisors[place] *= float(request.vol_curves[request.names.index(names[0])].implied.max()) or 1.0
    units = sizes_by_kind(deviation, mean_deviation, time, largest)[kinds] / divisors
    gross = math.inf if is_custom else gross
    return GreekScales(units, problem.payoff.is_digital, deviation, gross, problem.scale, cancellation)


def spread_of(variance: Any, mean_deviation: Any) -> Floats:
    """Returns `GreekScales.deviation`: at least a tenth of the fixings' own, or 1 if they have none."""
    return np.where(mean_deviation, np.sqrt(np.maximum(variance, (mean_deviation / 10) ** 2)), 1.0)


def sizes_by_kind(deviation: Any, mean_deviation: Any, time: Any, largest: Any) -> Floats:
    """Returns the size of each of `FIGURE_KINDS` along a last axis, for one trade or for arrays of them.

    `mean_deviation` and `time` are means over the fixings, and `largest` is the weight of the largest asset.
    """
    time, largest = np.where(time, time, 1.0), np.maximum(largest, _LEAST_SHARE)
    curvature = largest**2 / deviation
    cega = curvature * np.where(mean_deviation, mean_deviation, 1.0) ** 2
    return (
        _NEAR_ZERO * np.array([0 * time, largest, curvature, largest * np.sqrt(time), cega, time, deviation / time]).T
    )


def label_units(labels: Sequence[Label], market: Market) -> tuple[Ints, Floats]:
    """Returns each figure's place in `FIGURE_KINDS`, and what its prices' units divide its size by."""
    processes, kinds, divisors = risk_factors(market).processes, [], []
    for greek, *names in labels:
        kind, divisor = greek.rpartition("_")[2], 1.0
        if kind in ("delta", "gamma"):
            divisor = math.prod([each.normal_vol or each.unit for name in names if (each := processes.get(name))])
        elif kind == "vega" and names[0] in processes:
            divisor = processes[names[0]].normal_vol or 1.0
        elif kind == "cega" and names[0] == names[1]:
            divisor = math.inf
        kinds.append(FIGURE_KINDS.index(kind))
        divisors.append(divisor)
    return np.array(kinds, np.int64), np.array(divisors, float)


def _move_sizes(request: GreeksRequest) -> Floats:
    """Returns, for each term, the least `Jacobian.move_sizes` of the prices that move it."""
    covariance, jacobian = request.problem.covariance, request.jacobian
    by_link = np.where(covariance.loading != 0, jacobian.move_sizes[jacobian.price_of[covariance.driver]], 1.0)
    return np.minimum.reduceat(by_link, covariance.first_links)
