"""A barrier that is watched continuously, by a Brownian bridge between the dates at which the price is simulated.

Given a Gaussian X at two dates, at distances d₀ and d₁ short of the barrier, it touches in between with the probability

    exp(−2 d₀ d₁ c / (V₀ V₁ − c²)),    with V₀ and V₁ its variances and c its covariance

(Glasserman, *Monte Carlo Methods in Financial Engineering*, section 6.4). That is exact for a lognormal, shifted or
normal price whose vol and growth are constant between the dates. Otherwise the barrier is slightly curved in X, and the
error falls as the square of the step.

The price is an increasing function G of X. About the barrier B it is taken as a shifted exponential with the same slope
and curvature, so that a price S is ln(1 + κ (S − B)) / (κ G′) from it, with κ = G″ / G′². Under a smile G is no
exponential, and κ is set so that the median is at its true distance too.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from pannier.contracts.barriers import Barrier
from pannier.core.arrays import Floats, Ints
from pannier.core.errors import InputError
from pannier.payoffs.barrier import BarrierPayoff
from pannier.problem.payoff import TermLaw, UnsupportedError
from pannier.problem.piecewise import Regions

INSTANT = 1e-6  # years, about 30 s: the gap from now to the first date, and across a roll
_REACH, _HALVINGS = 20.0, 90  # the barrier is sought where no term has moved by more than a factor exp(20)
_NEAR = 0.3  # standard deviations from the median, within which a smile's κ is its curvature at the barrier
_LEAST_CURVATURE = 1e-60  # stands for a κ of zero
NEVER = 1e30  # a weight at which no bridge touches


class EarlierSurvival(NamedTuple):
    """The probability of no touch before some date, as a Chebyshev series in asinh((S − B) / `scale`) on that date.

    That variable is held between `low` and `high`.
    """

    scale: float
    low: float
    high: float
    coefficients: tuple[float, ...]

    @classmethod
    def fitted(cls, gaps: Floats, probabilities: Floats, degree: int) -> "EarlierSurvival":
        scale = float(np.median(np.abs(gaps)))
        points = np.arcsinh(gaps / scale)
        series = np.polynomial.Chebyshev.fit(points, probabilities, degree, full=True)[0]
        return cls(scale, float(points.min()), float(points.max()), tuple(map(float, series.coef.real)))

    def __call__(self, gaps: Any) -> Any:
        twice = (np.arcsinh(gaps / self.scale).clip(self.low, self.high) - self.low) * (4 / (self.high - self.low)) - 2
        last = previous = 0 * twice
        for coefficient in self.coefficients[:0:-1]:  # Clenshaw's recurrence
            last, previous = twice * last - previous + coefficient, last
        return twice / 2 * last - previous + self.coefficients[0]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousBarrier(BarrierPayoff):
    """`given` fills in `bridges`, whose columns are the steps between dates.

    Its rows are κ at the step's start and at its end, and the weight w for which the probability of a touch is
    exp(−w ℓ₀ ℓ₁), with ℓ = ln(1 + κ (S − B)) / κ.
    """

    starts_later: bool
    anchor: float  # the first date that does not move on as time passes
    bridges: Floats | None = None
    earlier: EarlierSurvival | None = None  # on the first watched date, if the steps before it are left out

    @property
    def has_jump(self) -> bool:
        return self.plain.digital or self.starts_later

    @property
    def watches_dates(self) -> bool:
        return False

    def regions(self) -> Regions:
        raise UnsupportedError("does not cover a barrier that is watched continuously")

    def survival(self, barrier: Barrier, sums: tuple[Any, ...], variance_ratio: Any = 1.0) -> Any:
        """`variance_ratio` multiplies the bridges' variance, on each path."""
        gaps = self._combined(self.watched, sums) - barrier.threshold
        survives = 1.0 * (barrier.side * gaps < 0).all(axis=0)
        if self.earlier is not None:
            survives = survives * self.earlier(gaps[0])
        for step in range(len(gaps) - 1):
            survives = survives * self.bridge(step, gaps[step], gaps[step + 1], variance_ratio)
        return survives

    def bridge(self, step: int, before: Any, after: Any, variance_ratio: Any = 1.0) -> Any:
        """The probability of no touch in a step, given S − B at its start and at its end."""
        if self.bridges is None:
            raise InputError('a continuous barrier on a geometric mean needs market.smile to be "by_strike"')
        first, second, weight = self.bridges[:, step].tolist()
        if weight >= NEVER:
            return 1.0
        product = bridge_distance(before, first) * bridge_distance(after, second)
        return -np.expm1(-weight / variance_ratio * np.maximum(product, 0.0))

    def given(self, law: TermLaw) -> Self:
        assert self.barrier is not None
        covariance, rows = law.covariance, self.watched[:, 0]
        parts, gaps = rows[:, law.sum_index] * law.forwards, rows @ law.accrued - self.barrier.threshold
        leads = np.where(parts != 0, covariance.variances, -1.0).argmax(axis=1)
        variances, times = (
            covariance.variances[leads],
            covariance.drivers.times[covariance.step[covariance.first_links]],
        )
        times, dense = times[leads], covariance.dense
        curvatures, slopes = np.transpose(
            [_about_barrier(*each, dense) for each in zip(parts, gaps, leads, strict=True)]
        )

        # A date with no variance has no X of its own, and an instant's smile does not reach the barrier.
        is_smile = np.count_nonzero(parts[:-1] * covariance.variances, axis=1) > 2
        borrows = (variances[:-1] == 0) | (is_smile & (times[:-1] < 2 * INSTANT))
        before = np.arange(len(borrows)) + borrows
        between = dense[leads[:-1], leads[1:]]
        carry = np.where(borrows, 1.0, between / np.where(borrows, 1.0, variances[:-1]))
        scales = (variances[1:] - carry * between * ~borrows) * slopes[before] * slopes[1:]
        is_bridged = (np.diff(times) > 2 * INSTANT) & (scales * carry > 0)
        weights = np.where(is_bridged, 2 * carry / np.where(is_bridged, scales, 1.0), NEVER)

        first = int(np.argmax(times > 0))
        spread = np.abs(slopes[-1]) * variances[-1] ** 0.5
        clearance = abs(gaps[first] + parts[first].sum()) / spread if spread and not self.starts_later else np.inf
        bridges = np.array([curvatures[before], curvatures[1:], weights])
        return dataclasses.replace(self, bridges=bridges, clearance=float(clearance))


def bridge_distance(gaps: Any, curvature: Any) -> Any:
    """ℓ, for a price that is `gaps` above the barrier."""
    return np.log1p(np.maximum(curvature * gaps, 1e-15 - 1)) / curvature


def _about_barrier(parts: Floats, gap: float, lead: int, covariance: Floats) -> tuple[float, float]:
    """κ and G′ where the terms with the means `parts`, plus `gap`, add up to 0. G′ is 0 if they cannot.

    X is the logarithm of the term `lead`, of which every other must be a power.
    """
    terms: Ints = np.flatnonzero(parts)
    if not covariance[lead, lead] > 0:
        return _LEAST_CURVATURE, 0.0
    powers, variances = covariance[lead, terms] / covariance[lead, lead], covariance[terms, terms]
    if np.abs(powers * covariance[lead, terms] - variances).max() > 1e-9 * covariance[lead, lead]:
        raise InputError(
            "barrier.schedule: is continuous, and what it watches has several random parts, as with two contracts, "
            "or a smile, a shift or a normal model times an exchange rate; watch it daily"
        )
    medians, low, high = parts[terms] * np.exp(variances / -2), -_REACH, _REACH

    def is_above(x: float) -> bool:
        return bool(medians @ np.exp(powers * x) + gap > 0)

    rises = is_above(high)
    if is_above(low) == rises:
        return _LEAST_CURVATURE, 0.0
    low = _crossing(lambda x: is_above(x) == rises, low, high)
    rates = medians * np.exp(powers * low) * powers
    slope, median_gap = float(rates.sum()), float(medians.sum() + gap)
    curvature = float(rates @ powers) / slope**2
    if np.count_nonzero(powers) > 2 and abs(low) > _NEAR * covariance[lead, lead] ** 0.5:
        # With w = ln(1 + κ (median − B)), the median is at its true distance if w / (exp(w) − 1) is this ratio.
        ratio = -low * slope / median_gap
        w = _crossing(lambda w: w / (math.expm1(w) or 1.0) < ratio, -2 * _REACH, 2.5 * _REACH)
        curvature = math.expm1(w) / median_gap
    return curvature or _LEAST_CURVATURE, slope


def _crossing(is_beyond: Callable[[float], bool], low: float, high: float) -> float:
    """Where `is_beyond` turns true, by bisection."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_beyond(middle) else (middle, high)
    return low
