"""One family for the lognormal, its shifts, their negatives and the normal that lies between them:

    A = mean + deviation (exp(σZ − σ²/2) − 1) / shape,    σ² = ln(1 + shape²), and σ has the sign of the shape.

The shape is the lognormal part's deviation over its mean. At zero it gives the normal, with no loss of digits nearby.
Every field may be a number, an array or a `Jet`.
"""

import dataclasses

import numpy as np

from pannier.approx import jets
from pannier.approx.conditioning import gauss_legendre
from pannier.approx.jets import Quantity, value_of
from pannier.problem.problem import Payoff

_NARROW = 0.05  # a σ below which a difference of two normal probabilities is better taken as an integral


@dataclasses.dataclass(frozen=True, eq=False)
class ShiftedLognormal:
    """The deviation must be above zero."""

    mean: Quantity
    deviation: Quantity
    shape: Quantity

    @property
    def sigma(self) -> Quantity:
        return self.shape * jets.log1p_ratio(self.shape * self.shape) ** 0.5

    def value(self, payoff: Payoff, strikes: Quantity) -> Quantity:
        """The expected payoff of a call, a put or a digital, undiscounted."""
        side, shape = payoff.side, self.shape
        distance = (strikes - self.mean) / self.deviation
        is_open = value_of(shape) * value_of(distance) > -1  # else the strike is beyond the end of the support
        is_sure = ~is_open & (side * value_of(distance) < 0)
        inside = distance * is_open

        ratio = jets.log1p_ratio(shape * shape) ** 0.5  # σ / shape
        sigma = shape * ratio
        crossing = inside * jets.log1p_ratio(shape * inside) / ratio + sigma * 0.5  # the Z at which A is the strike
        chance = jets.cdf(-side * crossing) * is_open + is_sure
        if payoff.is_digital:
            return chance
        spread = ratio * _mean_density(crossing, sigma) * is_open
        return self.deviation * (spread - side * distance * chance)


def fit_three_moments(mean: Quantity, variance: Quantity, third: Quantity) -> ShiftedLognormal:
    """From the mean and two central moments. The skewness is shape³ + 3 shape, a cubic with one real root."""
    deviation = variance**0.5
    skewness = third / variance / deviation
    return ShiftedLognormal(mean, deviation, 2 * jets.sinh(jets.arcsinh(skewness * 0.5) * (1 / 3)))


def fit_two_moments(mean: Quantity, variance: Quantity) -> ShiftedLognormal:
    """The lognormal with no shift, or its negative if the mean is."""
    deviation = variance**0.5
    return ShiftedLognormal(mean, deviation, deviation / mean)


def _mean_density(z: Quantity, sigma: Quantity) -> Quantity:
    """(Φ(z) − Φ(z − σ)) / σ."""
    is_narrow = np.abs(value_of(sigma)) < _NARROW
    mean: Quantity = 0.0
    if is_narrow.any():
        rule = zip(*gauss_legendre(6), strict=True)
        mean = sum(weight * jets.density(z - point * sigma) for point, weight in rule) * is_narrow
    if not is_narrow.all():
        tail = np.where(value_of(z) > 0, -1.0, 1.0)
        mean = mean + (jets.cdf(tail * z) - jets.cdf(tail * (z - sigma))) * (tail * ~is_narrow) / (sigma + is_narrow)
    return mean
