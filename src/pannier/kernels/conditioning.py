"""The tables for pre-integration: integrating one standard normal z out of a path's payoff in closed form.

Given the other normals, the sum is Σ e_k exp(b_k z − b_k² / 2), where the e_k are the path's *terms* (weighted fixings)
and the *slopes* b_k their loadings on z. The price then follows from the *crossings*, the z at which the sum equals the
strike (Griewank, Kuo, Leövey and Sloan, 2018). Putting the forwards for the e_k gives the *conditional mean* E[sum |
z], whose exercise region gives Curran's (1994) lower bound, the main control variate. conditioning_plan.h reads these
tables.
"""

import dataclasses
import functools
import math

import numpy as np

from pannier.core.arrays import Floats
from pannier.kernels.plans import Packed

TAYLOR_TERMS = 12  # the length of the sum's Taylor series in z
MONOTONE_INTERVALS = 4  # the range of z is cut into this many, on each of which any crossing is shown to be upward
CONTROL_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (3, 0), (2, 1))  # the powers of u and of v


@dataclasses.dataclass(frozen=True, eq=False)
class Conditioning:
    """The kernel that returns, for each of `strikes`, a path's pre-integrated price less its control variates.

    Crossings count for z between `lowest` and `highest`. These fields have an entry or a row for each strike:

    - `mean_roots`: the conditional mean's crossing nearest to z = 0;
    - `is_single`: 1.0 if that is its only crossing and is upward, and otherwise 0.0;
    - `above_at_zero`: 1.0 if the conditional mean is above the strike at z = 0, and otherwise 0.0;
    - `region_masses`: column k is the probability under N(slopes[k], 1) that the conditional mean is above the strike,
      less `above_at_zero`, which keeps a far tail's digits. One last column is for N(0, 1);
    - `coefficients`: those of the controls uⁱ vʲ of `CONTROL_POWERS`. u and v are how far the path's sum and its
      derivative in z are from the conditional mean's at `mean_roots`, in units of `mean_slopes`.

    `crosses_once` says that no path can have a second crossing, so the sum need not be shown to rise.
    """

    forwards: Floats
    slopes: Floats
    strikes: Floats
    digital: bool
    lowest: float
    highest: float
    mean_roots: Floats
    is_single: Floats
    above_at_zero: Floats
    region_masses: Floats
    coefficients: Floats
    with_controls: bool = False
    crosses_once: bool = False

    name = "conditioning"
    scratch = 0

    @property
    def outputs(self) -> int:
        """One value for each strike, followed `with_controls` by each strike's u and then each strike's v."""
        return len(self.strikes) * (3 if self.with_controls else 1)

    def changed(self, *, coefficients: Floats | None = None, with_controls: bool = False) -> "Conditioning":
        """Returns a copy with these two fields replaced. It shares every cached table but `packed`."""
        other, coefficients = object.__new__(type(self)), self.coefficients if coefficients is None else coefficients
        vars(other).update(vars(self), with_controls=with_controls, coefficients=coefficients)
        vars(other).pop("packed", None)
        return other

    def share_tables_of(self, other: "Conditioning") -> None:
        """Spares building two tables again. `other` has the same slopes and strikes, and forwards of the same signs."""
        vars(self).update(powers=other.powers, curvatures=other.curvatures)

    @functools.cached_property
    def curvatures(self) -> tuple[float, float]:
        return curvature_bounds(self.forwards, self.slopes, self.strikes)

    @functools.cached_property
    def root_factors(self) -> Floats:
        """(strikes, terms): exp(b_k z − b_k² / 2), which multiplies term k at the strike's entry of `mean_roots`."""
        return np.exp((self.mean_roots[:, None] - self.slopes / 2) * self.slopes)

    @functools.cached_property
    def mean_sums(self) -> Floats:
        """The conditional mean at `mean_roots`."""
        return self.root_factors @ self.forwards

    @functools.cached_property
    def mean_slopes(self) -> Floats:
        """The conditional mean's derivative at `mean_roots`, or 1 where it is not `is_single` and has no controls."""
        slopes = self.root_factors @ (self.forwards * self.slopes)
        return np.where(self.is_single, slopes, 1.0)

    @functools.cached_property
    def powers(self) -> Floats:
        """b_kʲ / j!, the Taylor coefficients of exp(b_k z)."""
        return np.vander(self.slopes, TAYLOR_TERMS, increasing=True) / _FACTORIALS

    @functools.cached_property
    def slope_bounds(self) -> Floats:
        """(terms, intervals): if its product with a path's terms is positive, any crossing in that interval is upward.

        It is a lower bound of (S′ − αS) exp(−βz), for the path's sum S. At a crossing S′ then exceeds αK, which α keeps
        at or above zero. In a spread β is the mean slope, which cancels most of the legs' common growth, and α is 0 or
        β, whichever leaves the conditional mean more room: α = β allows a sum that turns well short of the strike.
        """
        slopes, signs = self.slopes[:, None], np.sign(self.forwards)[:, None]
        if self.crosses_once or (self.forwards * self.slopes).min() > 0:
            return signs.repeat(MONOTONE_INTERVALS, axis=1)
        edges = self.lowest + (self.highest - self.lowest) * _EDGES

        def bounds(alpha: float, beta: float) -> Floats:
            rates = signs * (slopes - alpha) * np.exp(np.minimum((edges - slopes / 2) * slopes - beta * edges, 60.0))
            return signs * np.minimum(rates[:, 1:], rates[:, :-1])

        if not self.forwards.min() < 0 < self.forwards.max() or (self.forwards * self.slopes).min() >= 0:
            return bounds(0.0, 0.0)
        sizes = np.abs(self.forwards)
        beta = float(sizes @ self.slopes / sizes.sum())
        if np.abs(self.slopes - beta).max() * max(-self.lowest, self.highest) > 60:
            beta = 0.0
        rising = bounds(0.0, beta)
        if (beta * self.strikes).min() < 0:
            return rising
        outgrowing = bounds(beta, beta)
        rooms = [self.forwards @ each / (sizes @ np.abs(each) + 1e-300) for each in (rising, outgrowing)]
        return np.where(rooms[0] >= rooms[1], rising, outgrowing)

    @functools.cached_property
    def taylor_radii(self) -> Floats:
        """How far from `mean_roots` the Taylor series and the six-point rule of the kernel are good to about 1e-13.

        It is zero where the series must not be used, which includes exponents beyond the cap of 60 in `slope_bounds`.
        """
        steepest = float(np.abs(self.slopes).max())
        bounded = steepest * max(-self.lowest, self.highest) < 60
        # The radius r keeps r ≤ 1, and r |b| ≤ 0.43 for the series (0.43¹² / 12! ≈ 1e-13), and r |z| ≤ 2 for the rule.
        return self.is_single * bounded / np.maximum(max(1.0, steepest / 0.43), np.abs(self.mean_roots) / 2)

    @functools.cached_property
    def packed(self) -> Packed:
        of_terms, before, after = self._unchanging_tables
        rows = np.concatenate([before, self.coefficients, after], axis=1)
        sizes = np.array([len(self.slopes), len(self.strikes), self.digital, self.with_controls], np.int32)
        return Packed(sizes, np.concatenate([of_terms, rows.ravel()]))

    @functools.cached_property
    def _unchanging_tables(self) -> tuple[Floats, Floats, Floats]:
        """The reals of `packed` that are for all strikes, and each strike's before and after its coefficients."""
        ranges, masses = [self.lowest, self.highest, *self.curvatures], self.region_masses
        at_roots = self.mean_roots, self.taylor_radii, self.mean_sums, self.mean_slopes
        return (
            np.concatenate([ranges, self.slopes, self.powers.ravel(), self.slope_bounds.ravel()]),
            np.array([self.strikes, *at_roots, self.above_at_zero, masses[:, -1]]).T,
            np.concatenate([self.root_factors, masses[:, :-1]], axis=1),
        )


def curvature_bounds(forwards: Floats, slopes: Floats, strikes: Floats) -> tuple[float, float]:
    """Returns bounds on the second derivatives in z of the logarithms of the long and of the short side of the sum.

    Each derivative is a variance of the side's slopes, so it is at most a quarter of their squared range. A strike
    counts as a term of slope zero.
    """

    def bound(side: Floats, has_strike: bool) -> float:
        members = [*((side.min(), side.max()) if len(side) else ()), *((0.0,) if has_strike else ())]
        return float(max(members, default=0.0) - min(members, default=0.0)) ** 2 / 4

    return bound(slopes[forwards > 0], strikes.min() < 0), bound(slopes[forwards < 0], strikes.max() > 0)


_FACTORIALS = np.array([float(math.factorial(power)) for power in range(TAYLOR_TERMS)])
_EDGES = np.linspace(0, 1, MONOTONE_INTERVALS + 1)
