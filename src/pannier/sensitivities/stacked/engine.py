"""The Greeks of rows of one shape, by the engines of `estimators/stacked/engines.py` differentiated.

A linear payoff has exact Greeks, and so has a sum that one normal drives. Otherwise they are those of the lower bound
and the polynomial controls, in closed form, plus a small simulated remainder. Whether a row is accepted depends on that
row and the method alone.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from pannier.backends.selection import host_of
from pannier.core.arrays import Bools, Floats
from pannier.core.method import Method
from pannier.estimators import error_bars
from pannier.estimators.error_bars import ROUNDING
from pannier.estimators.stacked import engines
from pannier.estimators.stacked.design_point import DesignPoints, find_design_points, lower_bounds
from pannier.estimators.stacked.options import Options
from pannier.estimators.stacked.taylor_controls import taylor_controls
from pannier.kernels.backend import Backend
from pannier.kernels.stacked_greeks import StackedGreeks
from pannier.sensitivities.methods.conditional import ROOT_ERROR, value_near_strike
from pannier.sensitivities.methods.vanna_volga import SMOOTH_SHARE, truncation_error
from pannier.sensitivities.stacked.controls import control_derivatives
from pannier.sensitivities.stacked.rounds import (
    FEWEST_PATHS,
    MOST_PATHS,
    FigureEstimates,
    Remainders,
    simulate,
)
from pannier.sensitivities.stacked.rows import Rows

_CHECKED_POINTS = np.linspace(0, 1, 33)  # of the range of z, at which a path might graze the strike
_LEAST_RESIDUAL = 1e-12  # of a variance. With less, one normal drives the sum, and the general estimator is exact
_WIDENING_POWER = 1.5  # as for prices, but Greeks do best with the lesser factors less widened
# Antithetic pairs pay where the controls' series converges slowly, by this ratio, and there are more terms than this.
_HARD_RATIO, _MANY_TERMS = 0.08, 8
_MORO_ERROR = 1e-7  # the bias from Moro's inverse normal, as a share of what is simulated
_SQUARED_MARGIN = 40.0  # added to z²: such paths must be exp(−20) times as likely as those at the design point


async def estimate_rows(rows: Rows, method: Method, backend: Backend, check: Callable[[], object]) -> FigureEstimates:
    """Returns each strike's figures, with those that no engine accepts not done. `check` may raise to stop the run."""
    options, own = rows.options, slice(None, None, rows.laws)
    estimates = FigureEstimates(options.scale[own], rows.maps.shape[2])
    is_linear = engines.linear_rows(options)
    if (wanted := _for_all_laws(is_linear & (options.linear | options.forwards.any(axis=1)), rows)).any():
        _linear(rows, wanted, method, estimates)
    if (wanted := _for_all_laws(~is_linear, rows)).any():
        await _conditional(rows, wanted, method, backend, estimates, check)
    return estimates


def _for_all_laws(is_true: Bools, rows: Rows) -> Bools:
    return np.asarray(is_true.reshape(-1, rows.laws).all(axis=1))


def _linear(rows: Rows, wanted: Bools, method: Method, estimates: FigureEstimates) -> None:
    options, partials = rows.options, np.zeros(rows.maps.shape[:2])
    partials[:, 0] = values = options.intrinsic_values()
    slopes = np.where(options.linear, 1.0, options.side * (values > 0) * ~options.digital)
    partials[:, 1 : 1 + rows.forwards.shape[1]] = slopes[:, None] * rows.forwards
    sizes = np.abs(partials)
    sizes[:, 0] = sizes.sum(axis=1)
    offsets, floors = _mapped(rows, partials, sizes)
    least = 2 * floors if method.atol is None else method.atol / np.abs(estimates.scale)
    estimates.record_exact(wanted, offsets, floors, np.maximum(_allowed(rows, offsets, method), least))


def _mapped(rows: Rows, partials: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """The figures of closed-form `partials`, and their errors from rounding relative to `sizes` and from any bumps."""
    by_row = (partials[:, None] @ rows.maps)[:, 0]
    figures, floors = rows.by_strike(by_row), rows.by_strike((sizes[:, None] @ np.abs(rows.maps))[:, 0])
    floors = ROUNDING["double"] * floors
    if rows.laws > 1:
        held = by_row[:: rows.laws]
        floors += truncation_error(SMOOTH_SHARE, figures - held, held) * rows.maps[1 :: rows.laws].any(axis=1)
    return figures, floors


def _allowed(rows: Rows, figures: Floats, method: Method) -> Floats:
    return method.rtol * np.maximum(np.abs(figures), rows.scales.natural(figures[:, 0]))


async def _conditional(
    rows: Rows, wanted: Bools, method: Method, backend: Backend, estimates: FigureEstimates, check: Callable[[], object]
) -> None:
    options, own = rows.options, slice(None, None, rows.laws)
    host = host_of(backend)
    points = await find_design_points(options, rows.covariance, host)
    bounds, slopes = lower_bounds(options, points), points.slopes
    residual = rows.covariance - slopes[:, None] * slopes[:, :, None]
    controls = await taylor_controls(options, points, rows.covariance, host)
    is_exact, may_simulate = engines.engine_choices(options, points)
    may_simulate &= controls.ratios <= engines.LARGEST_RATIO
    may_simulate &= (residual.diagonal(axis1=1, axis2=2) > _LEAST_RESIDUAL * options.variances).any(axis=1)
    if (doubtful := may_simulate & ~points.crosses_once).any():
        may_simulate[doubtful] = _never_grazes(options.select(doubtful), points.select(doubtful), residual[doubtful])

    sign = np.where(options.digital, options.side, 1.0)  # a digital put's remainder is minus the call's
    partials = _closed_form(rows, points, controls.coefficients, residual) * sign[:, None]
    partials[:, 0] = bounds.values + sign * controls.means
    sizes = np.abs(partials)
    sizes[:, 0] = bounds.magnitudes + controls.rounding / ROUNDING["double"]
    offsets, floors = _mapped(rows, partials, sizes)
    intrinsic = options.intrinsic_values()
    unit = np.where(options.digital, 1.0, np.abs(options.forwards).sum(axis=1))
    near_strike = unit * value_near_strike(np.abs(bounds.values - intrinsic) / unit, points.roots)
    magnitudes = rows.scales.magnitudes(offsets, near_strike[own]).reshape(offsets.shape)
    floors += (ROUNDING["double"] + ROOT_ERROR) * magnitudes
    sizes = np.maximum(np.abs(offsets), rows.scales.natural(offsets[:, 0]))
    floors += _MORO_ERROR * np.where(is_exact, 0.0, controls.ratios**2)[own, None] * sizes
    least = error_bars.negligible_error(rows.scales.largest(1), magnitudes)
    if method.atol is not None:
        least = np.broadcast_to(method.atol / np.abs(estimates.scale), least.shape)

    def tolerance(figures: Floats) -> Floats:
        return np.maximum(_allowed(rows, figures, method), least)

    estimates.record_exact(wanted & _for_all_laws(is_exact, rows), offsets, floors, tolerance(offsets))
    wanted = wanted & _for_all_laws(may_simulate, rows) & np.isfinite(offsets).all(axis=1)
    if method.paths is None:
        wanted &= (2 * floors <= tolerance(offsets)).all(axis=1)
    if not wanted.any() or not FEWEST_PATHS <= (method.paths or FEWEST_PATHS) <= MOST_PATHS:
        return
    keep = wanted.repeat(rows.laws)
    kept = options.select(keep), points.select(keep), controls.coefficients[keep]
    plan = await engines.stacked_options(*kept, rows.covariance[keep], host, _WIDENING_POWER)
    known = (rows.forwards - options.forwards)[keep]  # terms with no variance, which have deltas too
    plan = dataclasses.replace(
        plan, strikes=rows.strikes[keep], forwards=rows.forwards[keep], levels=plan.levels + known
    )
    is_hard = (controls.ratios > _HARD_RATIO) & (options.terms > _MANY_TERMS)
    remainders = Remainders(
        StackedGreeks(plan, rows.links.select(keep)),
        np.flatnonzero(wanted),
        _for_all_laws(np.isfinite(plan.scales[:, 0]), rows),
        is_hard[own][wanted] & (method.paths is None and method.max_paths is None),
        rows,
        offsets,
        sign[own, None],
        floors,
        tolerance,
    )
    await simulate(remainders, backend, method, estimates, check)


def _closed_form(rows: Rows, points: DesignPoints, coefficients: Floats, residual: Floats) -> Floats:
    """The partials of the lower bound and the controls, as for a call if the row is a digital, but for the value."""
    options, slopes, width = rows.options, points.slopes, rows.forwards.shape[1]
    at_root = rows.forwards * np.exp((points.roots[:, None] - slopes / 2) * slopes)
    of_u = at_root / (at_root * slopes).sum(axis=1)[:, None]
    first, second = control_derivatives(coefficients, of_u, slopes, residual, rows.links.sums > 0)
    partials, is_exercised = np.zeros(rows.maps.shape[:2]), (points.roots < 0) * 1.0 - (options.side < 0)
    partials[:, 1 : 1 + width] = (
        first + rows.forwards * (is_exercised[:, None] + points.masses) * ~options.digital[:, None]
    )
    if second is not None:
        partials[:, 1 + width :] = rows.links.hessian_sums(second)
    return partials


def _never_grazes(options: Options, points: DesignPoints, residual: Floats) -> Bools:
    """Whether paths that touch the strike without crossing it, where second derivatives have no variance, are remote.

    There h = ln long − ln short and its slope in z both vanish. Each is taken as linear in the residual.
    """
    grid = points.lowest[:, None] + (points.highest - points.lowest)[:, None] * _CHECKED_POINTS
    slopes, strikes = points.slopes[:, None], options.strikes[:, None, None]
    terms = options.forwards[:, None] * np.exp((grid[:, :, None] - slopes / 2) * slopes)
    height, by_term, slope, slope_by_term = (np.zeros(1),) * 4
    for side in (1, -1):
        parts = np.maximum(side * terms, 0.0)
        total = parts.sum(axis=2, keepdims=True) + np.maximum(-side * strikes, 0.0)
        shares = parts / total
        mean_slope = (shares * slopes).sum(axis=2, keepdims=True)
        height, by_term = height + side * np.log(total), by_term + side * shares
        slope, slope_by_term = slope + side * mean_slope, slope_by_term + side * shares * (slopes - mean_slope)
    distances = [
        value[:, :, 0] ** 2 / np.maximum(((gradient @ residual) * gradient).sum(axis=2), 1e-300)
        for value, gradient in ((height, by_term), (slope, slope_by_term))
    ]
    return np.asarray((grid * grid + np.maximum(*distances)).min(axis=1) > points.roots**2 + _SQUARED_MARGIN)
