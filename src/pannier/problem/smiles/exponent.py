"""The variance of a lognormal price's exponent X = Σ_f loading_f y_f, for a given vol of its first driver.

Cov(y_f, y_g)(t) = ∫ ρ_fg v_f v_g exp(−(α_f + α_g)(t − u)) du

A vol may have a leading axis of scenarios, and then so have the results. `further` multiplies the other drivers' vols.
"""

import dataclasses
import itertools

import numpy as np

from pannier.core.arrays import Floats
from pannier.market.process import Process
from pannier.market.volatility import VolCurve
from pannier.problem.law.drivers import period_lengths


def driver_curves(
    process: Process, vol: VolCurve, times: Floats, elapsed: float, further: Floats | None = None
) -> list[VolCurve]:
    """The vol of each driver. The first is solved from `vol` if that has options' vols."""
    others = [each.vol for each in process.drivers[1:] if isinstance(each.vol, VolCurve)]
    if further is not None:
        others = [each.scaled(further[:, None]) for each in others]
    if (fit := process.implied_fit(vol, times, elapsed)) is None:
        return [vol, *others]
    if further is None:
        return [fit.curve, *others]
    solved = [
        dataclasses.replace(fit, quoted=VolCurve(vol.pillars, implied, forward), long_vol=fit.long_vol * each).curve
        for implied, forward, each in zip(vol.implied, vol.forward, further.tolist(), strict=True)
    ]
    implied, forward = np.array([(each.implied, each.forward) for each in solved]).transpose(1, 0, 2)
    return [VolCurve(fit.expiries, implied, forward), *others]


def exponent_moments(
    process: Process, vol: VolCurve, times: Floats, elapsed: float, further: Floats | None = None
) -> tuple[Floats, Floats]:
    """From `elapsed` to each time: Var X, and what the vol adds to the log forward under Schwartz's model."""
    curves, drivers = driver_curves(process, vol, times, elapsed, further), process.drivers
    knots = sorted({knot for curve in curves for knot in curve.pillars[:-1].tolist() if knot > elapsed})
    bounds, loadings = np.array([elapsed, *knots, np.inf]), process.exponentials(times, elapsed)[0].loadings
    vols = [curve.forward[..., curve.segments(bounds[1:])] for curve in curves]

    def integral(f: int, g: int, decay: float) -> Floats:
        lengths = period_lengths(bounds, times[:, None], np.array(decay))
        return ((vols[f] * vols[g])[..., None, :] * lengths).sum(axis=-1) * (loadings[f] * loadings[g])

    variances = integral(0, 0, 2 * drivers[0].decay)
    for f, g in itertools.islice(itertools.combinations_with_replacement(range(len(drivers)), 2), 1, None):
        correlation = float(np.dot(drivers[f].axis, drivers[g].axis))
        variances = variances + (1 + (f != g)) * correlation * integral(f, g, drivers[f].decay + drivers[g].decay)
    if not drivers[0].reverts_spot:
        return variances, np.zeros(len(times))
    return variances, (variances - integral(0, 0, drivers[0].decay)) / 2
