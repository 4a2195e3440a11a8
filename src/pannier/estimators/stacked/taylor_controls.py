"""Control variates for a stack of options, with coefficients from a Taylor series in place of a pilot sample.

With u and v as in `conditional/moment_controls.py`, a path's sum less the strike is f′ (u + (1 + v) t + c t² / 2 + d t³
/ 6) at t past the conditional mean's root z, where c = f″ / f′ and d = f‴ / f′. Integrating the payoff from its
crossing to t = 0 gives the remainder, to third order in u and v:

    call or put:  φ(z) f′ (u² / 2 − u² v / 2 + (c + z) u³ / 6)
    digital:      φ(z) (u − u v + (c + z) u² / 2 − (3 c / 2 + z) u² v + (3 c² − d + 3 c z + z² − 1) u³ / 6)

The means of these monomials are exact. What is left to simulate is of the next order, whose size is known too.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import EPSILON, Floats
from pannier.core.distributions import normal_density
from pannier.estimators.stacked.design_point import DesignPoints
from pannier.estimators.stacked.options import ByRow, Options
from pannier.kernels.conditioning import CONTROL_POWERS
from pannier.kernels.set_up import SetUpBackend


@dataclasses.dataclass(frozen=True, eq=False)
class TaylorControls(ByRow):
    """The `coefficients` of `CONTROL_POWERS`, the mean of their sum, and that mean's `rounding` error.

    `ratios` estimate the ratio of one order of the series to the last, and `next_order` the size of what is left.
    """

    coefficients: Floats
    means: Floats
    rounding: Floats
    ratios: Floats
    next_order: Floats


async def taylor_controls(
    options: Options, points: DesignPoints, covariance: Floats, host: SetUpBackend
) -> TaylorControls:
    slopes, z = points.slopes, points.roots
    derivative = (points.at_root * slopes).sum(axis=1)
    of_u = points.at_root / derivative[:, None]
    of_v = of_u * slopes
    c, d = (of_v * slopes).sum(axis=1), (of_v * slopes * slopes).sum(axis=1)
    uu, uv, vv, uuu, uuv = await host.control_moments(covariance, slopes, of_u)
    density, digital = normal_density(z), options.digital
    unit = np.where(digital, density, density * derivative)
    coefficients = np.zeros((len(z), len(CONTROL_POWERS)))
    coefficients[:, 3], coefficients[:, 5], coefficients[:, 6] = 0.5, (c + z) / 6, -0.5
    if digital.any():
        cubic, ones = (3 * c * (c + z) - d + z * z - 1) / 6, np.ones(len(z))
        coefficients[digital, 1:] = np.column_stack([ones, 0 * z, (c + z) / 2, -ones, cubic, -1.5 * c - z])[digital]
    coefficients *= unit[:, None]
    of_uu, of_uv, of_uuu, of_uuv = coefficients.T[3:]
    gross = (np.abs(of_u) * np.sqrt(options.variances)).sum(axis=1)  # sets the rounding of the moments
    u_size = np.sqrt(np.abs(uu))
    ratios = np.sqrt(np.abs(vv)) + u_size * (1 + np.abs(z) + np.abs(c))
    return TaylorControls(
        coefficients,
        of_uu * uu + of_uv * uv + of_uuu * uuu + of_uuv * uuv,
        4 * EPSILON * gross * gross * np.abs(coefficients[:, 3:]).sum(axis=1),
        ratios,
        unit * np.where(digital, u_size, u_size * u_size) * ratios * ratios,
    )
