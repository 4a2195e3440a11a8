"""A price at one time, over its forward, as a function of a standard normal z:

    G(z) = 1 + Σ_j (c_j / b_j) (exp(b_j z − b_j² / 2) − 1),    j = 1, 2, 3.

This is the terminal map of Bass's (1983) construction, chosen to have closed forms. Its mean is 1, and with x the root
of G = K a call is worth Σ (c_j / b_j) (Φ(b_j − x) − Φ(−x)) + (1 − K) Φ(−x).

G′ mixes three exponentials with the weights c. The mixture's mean b sets the skew: it is the total vol for a lognormal,
and 0 for a normal. Its variance sets the smile's curvature. These parameters stay well defined as the smile flattens:

0. ln(Σc / s), with s the total vol at the money;
1. the mean of b, less s. It is also the middle b;
2. the variance of b;
3. its third moment over its variance.

A skew that is straight in the strike needs a small negative variance, and so negative outer weights. G then rises only
out to three or more standard deviations. The formula above leaves out what lies beyond; the pricing engine does not.
"""

import dataclasses
import functools

import numpy as np
from scipy.special import ndtr

from pannier.core.arrays import Floats

_LEAST_SLOPE = 1e-4  # times s: a b nearer zero would make c / b cancel against the constant
_LEAST_SPREAD = 0.05  # the outer b stay the root of this from the middle, and their weights vanish with the variance
_FARTHEST = 8.0  # standard deviations
LIMITS = _LEAST_SLOPE, _LEAST_SPREAD, _FARTHEST


@dataclasses.dataclass(frozen=True, eq=False)
class Marginals:
    """`weights` are c and `slopes` are b, each (times, 3). Strikes and roots are (times, points)."""

    weights: Floats
    slopes: Floats

    @classmethod
    def of(cls, parameters: Floats, total_vols: Floats) -> "Marginals":
        """From the four parameters, on the last axis. They may be complex, for derivatives by a complex step."""
        level, skew, variance, asymmetry = np.moveaxis(parameters, -1, 0)
        spread = np.sqrt(variance * variance + _LEAST_SPREAD**2)  # `above` times `below`
        mean, half_range = total_vols + skew, np.sqrt(asymmetry * asymmetry / 4 + spread)
        above, below, outer = half_range + asymmetry / 2, half_range - asymmetry / 2, variance / spread
        shares = np.stack([outer * above / (2 * half_range), 1 - outer, outer * below / (2 * half_range)], axis=-1)
        slopes = np.stack([mean - below, mean, mean + above], axis=-1)
        least = _LEAST_SLOPE * np.minimum(total_vols, 1.0)[..., None]
        slopes = slopes + (np.abs(slopes.real) < least) * (np.copysign(least, slopes.real) - slopes.real)
        return cls((total_vols * np.exp(level))[..., None] * shares, slopes)

    def values(self, z: Floats) -> tuple[Floats, Floats]:
        """G and G′."""
        weights, slopes = self.weights[:, :, None], self.slopes[:, :, None]
        growth = np.expm1(slopes * (z[:, None] - slopes / 2))
        return 1 + (weights / slopes * growth).sum(axis=1), (weights * (growth + 1)).sum(axis=1)

    def roots(self, strikes: Floats) -> Floats:
        """The z at which G meets each strike as it rises, or the nearer end of that range if it never does."""
        grids = np.linspace(self._rising_range[:, 0], self._rising_range[:, 1], 161, axis=1)
        start = np.array(list(map(np.interp, strikes, self.values(grids)[0], grids)))
        return self.refined(self.refined(start, strikes), strikes)

    def refined(self, roots: Floats, strikes: Floats) -> Floats:
        """One of Newton's steps from `roots`."""
        values, derivatives = self.values(roots)
        steps = (values - strikes) / np.maximum(derivatives, np.abs(values - strikes) + 1e-300)  # at most 1
        return np.clip(roots - steps, self._rising_range[:, :1], self._rising_range[:, 1:])

    def options(self, strikes: Floats, roots: Floats) -> tuple[Floats, Floats]:
        """The value of the put below 1 and of the call above, and its derivatives by c: (times, 3, points).

        The value is stationary in the root, so an error there counts only squared.
        """
        side, slopes = np.where(strikes < 1, -1.0, 1.0), self.slopes[:, :, None]
        exercised = ndtr(-side * roots)
        by_weight = side[:, None] * (ndtr(side[:, None] * (slopes - roots[:, None])) - exercised[:, None]) / slopes
        return (self.weights[:, :, None] * by_weight).sum(axis=1) + side * (1 - strikes) * exercised, by_weight

    @functools.cached_property
    def _rising_range(self) -> Floats:
        """The least and the greatest z of the range in which G rises: (times, 2)."""
        ends = np.tile([-_FARTHEST, _FARTHEST], (len(self.weights), 1))
        if (turns := self.weights[:, 0] < 0).any():
            # Over its middle term G′ is 1 − Σ r exp(d z), which is concave. Newton's steps start where one r term is 1.
            sizes, slopes = (self.weights * np.exp(self.slopes**2 / -2))[turns], self.slopes[turns]
            r, d = -sizes[:, ::2] / sizes[:, 1:2], slopes[:, ::2] - slopes[:, 1:2]
            z = -np.log(r) / d
            for _ in range(4):
                outer = r[:, :, None] * np.exp(d[:, :, None] * z[:, None])
                z = z - (outer.sum(axis=1) - 1) / (d[:, :, None] * outer).sum(axis=1)
            ends[turns] = np.clip(0.98 * z, -_FARTHEST, _FARTHEST)
        return ends


def black_options(strikes: Floats, total_vols: Floats) -> tuple[Floats, Floats]:
    """Black's value of the same options on a forward of 1, and their d₁."""
    side, d1 = np.where(strikes < 1, -1.0, 1.0), total_vols / 2 - np.log(strikes) / total_vols
    return side * (ndtr(side * d1) - strikes * ndtr(side * (d1 - total_vols))), d1
