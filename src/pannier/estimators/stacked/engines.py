"""Gives each option of a stack to the first engine that accepts it. What none accepts is for the general estimator.

1. A closed form, for a swap and for an option that is always or never exercised.
2. Quadrature, for two to four terms.
3. Pre-integration at the design point. It is exact if one normal drives the sum. Otherwise the remainder is simulated,
   less the controls of `taylor_controls.py`, provided that u and v are small. That rules out heavy tails and a second
   design point, which need the general estimator's mixture proposal.

Whether an engine accepts an option depends on that option and the method alone.
"""

import functools

import numpy as np

from pannier.backends.selection import host_of
from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.method import Method
from pannier.estimators import error_bars
from pannier.estimators.conditional import quadrature
from pannier.estimators.error_bars import ROUNDING
from pannier.estimators.stacked.design_point import DesignPoints, LowerBounds, find_design_points, lower_bounds
from pannier.estimators.stacked.options import Options, RowEstimates
from pannier.estimators.stacked.rounds import FEWEST_PATHS, MOST_PATHS, StackedEstimator, simulate
from pannier.estimators.stacked.taylor_controls import taylor_controls
from pannier.kernels.backend import Backend
from pannier.kernels.set_up import SetUpBackend
from pannier.kernels.stacked import StackedOptions
from pannier.problem.batch.stacks import ProblemStack

_REMOTE, _REMOTE_VALUE = 11.0, 1e-25  # standard deviations, and a bound on that tail's share of a few hundred terms
_ONE_FACTOR = 1e-15  # a residual variance below this share of the term's own is rounding
LARGEST_RATIO = 1.5  # between successive orders of the controls' series
_LARGEST_VARIANCE = 0.7  # of a term's logarithm given z, at the money. Above it, cubic controls have heavy tails
_MORO_ERROR = 1e-7  # the bias from Moro's inverse normal, as a share of the series' next order
_LEAST_ERROR = 1e-5  # the share of the series' next order that is left after `MOST_PATHS`, at best
# A leading component with the share s of the variance is drawn 1 + 1.8 s^1.2 times wider. The remainder lies in
# its tails, and this did best on cracks, baskets and long averages.
_WIDENING, _WIDENING_POWER = 1.8, 1.2
_COMPONENTS = 4  # the principal components of the residual that come first among the normals


def allows_stacking(method: Method) -> bool:
    """Whether `method` leaves the choice of estimator and points to Pannier."""
    choices = method.sequence, method.construction, method.variance_reduction, method.control, method.precision
    return choices == ("sobol", "auto", "auto", "auto", "double") and method.variance_fraction == 1


async def estimate_stack(stack: ProblemStack, method: Method, backend: Backend) -> RowEstimates:
    """Returns the estimates for each strike of each member in turn, with those that no engine accepts not done."""
    options = Options.of(stack)
    estimates = RowEstimates(len(options.row))
    options = options.select(~_linear(options, method, estimates))
    if len(options.row) and stack.forwards.shape[1] <= quadrature.MOST_TERMS and quadrature.allows_quadrature(method):
        _by_quadrature(options, stack, method, backend.name, estimates)
        options = options.select(~estimates.is_done[options.row])
    if len(options.row):
        await _conditional(options, stack.covariance[options.underlying], method, backend, estimates)
    return estimates


def _record_exact(
    options: Options,
    wanted: Bools,
    values: Floats,
    magnitudes: Floats,
    errors: Floats | float,
    method: Method,
    estimates: RowEstimates,
) -> None:
    """Records the rows `wanted` whose error is within the tolerance. The general estimator warns of the others."""
    values, half_widths = options.scale * values, np.abs(options.scale) * (ROUNDING["double"] * magnitudes + errors)
    atol = method.atol
    least = np.abs(options.scale) * error_bars.negligible_error(options.size, magnitudes) if atol is None else atol
    done = wanted & (half_widths <= np.maximum(method.rtol * np.abs(values), least))
    estimates.record(options.row[done], values[done], half_widths[done] / 2, 2.0, 0)


def linear_rows(options: Options) -> Bools:
    """Whether each row's payoff is linear over the range of its sum."""
    forwards, strikes = options.forwards, options.strikes
    no_shorts, no_longs = forwards.min(axis=1) >= 0, forwards.max(axis=1) <= 0
    return np.asarray(options.linear | (no_shorts & (strikes <= 0)) | (no_longs & (strikes >= 0)))


def _linear(options: Options, method: Method, estimates: RowEstimates) -> Bools:
    """Prices the `linear_rows`, and returns which those are."""
    if (is_linear := linear_rows(options)).any():
        values = options.intrinsic_values()
        magnitudes = (options.size + np.abs(options.written_strikes)) * (
            ~options.digital & ((values != 0) | options.linear)
        )
        _record_exact(options, is_linear, values, magnitudes, 0.0, method, estimates)
    return np.asarray(is_linear)


def _by_quadrature(options: Options, stack: ProblemStack, method: Method, name: str, estimates: RowEstimates) -> None:
    for at, (row, forwards) in enumerate(zip(options.row.tolist(), options.forwards.tolist(), strict=True)):
        if len(kept := [index for index, forward in enumerate(forwards) if forward]) < 2:
            continue
        matrix = stack.covariance[options.underlying[at]].tolist()
        terms = quadrature.FewTerms(
            [forwards[i] for i in kept],
            [[matrix[i][j] for j in kept] for i in kept],
            [options.strikes.item(at)],
            options.digital.item(at),
            int(options.side[at]),
            options.scale.item(at),
        )
        if (found := quadrature.intervals(terms, method, name)) is not None:
            estimates.record(row, found.values[0], found.half_widths[0] / 2, 2.0, found.nodes)


def engine_choices(options: Options, points: DesignPoints) -> tuple[Bools, Bools]:
    """Whether one normal drives each row's sum, and if not whether its residual is small enough to simulate."""
    residual_variances = options.variances - points.slopes * points.slopes
    is_exact = (
        points.is_found & points.crosses_once & (residual_variances <= _ONE_FACTOR * options.variances).all(axis=1)
    )
    is_small = residual_variances.max(axis=1) * (1 + points.roots**2 / 4) <= _LARGEST_VARIANCE
    return is_exact, points.is_found & ~is_exact & is_small


async def _conditional(
    options: Options, covariance: Floats, method: Method, backend: Backend, estimates: RowEstimates
) -> None:
    points = await find_design_points(options, covariance, host_of(backend))
    bounds, (is_exact, wanted) = lower_bounds(options, points), engine_choices(options, points)
    if is_exact.any():
        _record_exact(options, is_exact, bounds.values, bounds.magnitudes, 0.0, method, estimates)
    if wanted.any() and FEWEST_PATHS <= (method.paths or FEWEST_PATHS) <= MOST_PATHS:
        covariance = covariance if wanted.all() else covariance[wanted]
        await _simulated(
            options.select(wanted), points.select(wanted), bounds.select(wanted), covariance, method, backend, estimates
        )
    left = ~estimates.is_done[options.row] & ~is_exact
    if left.any() and (is_remote := left & _is_remote(options)).any():
        intrinsic = options.intrinsic_values()
        values = np.where(points.is_found, bounds.values, intrinsic)
        gross = options.size + ~options.digital * np.abs(options.strikes)
        magnitudes = np.where(points.is_found, bounds.magnitudes, gross * (intrinsic != 0))
        _record_exact(options, is_remote, values, magnitudes, _REMOTE_VALUE * gross, method, estimates)


def _is_remote(options: Options) -> Bools:
    """Whether the sum stays on one side of the strike unless some term moves by more than `_REMOTE` deviations."""
    forwards, deviations = options.forwards, np.sqrt(options.variances)
    excess = forwards.sum(axis=1) - options.strikes
    moves = (_REMOTE + deviations.max(axis=1))[:, None] * deviations * np.sign(forwards) * -np.sign(excess)[:, None]
    reached = (forwards * np.exp(moves - options.variances / 2)).sum(axis=1) - options.strikes
    return np.asarray(reached * excess > 0)


async def _simulated(
    options: Options,
    points: DesignPoints,
    bounds: LowerBounds,
    covariance: Floats,
    method: Method,
    backend: Backend,
    estimates: RowEstimates,
) -> None:
    host = host_of(backend)
    controls = await taylor_controls(options, points, covariance, host)
    sign = np.where(options.digital, options.side, 1.0)  # a digital put's remainder is minus the call's
    scale, offset = options.scale * sign, bounds.values * sign + controls.means
    floor = ROUNDING["double"] * bounds.magnitudes + controls.rounding + _MORO_ERROR * controls.next_order
    sizes, least = np.abs(scale) * options.size, 4 * np.abs(scale) * floor
    negligible = np.abs(scale) * error_bars.negligible_error(options.size, bounds.magnitudes)

    def tolerance(values: Floats, rows: Ints) -> Floats:
        if method.atol is not None:
            return np.maximum(method.rtol * np.abs(values), max(method.atol, 1e-300))
        target = np.maximum(error_bars.target_tolerance(values, sizes[rows], method.rtol), least[rows])
        return np.minimum(np.maximum(method.rtol * np.abs(values), negligible[rows]), target) + 1e-300

    wanted = controls.ratios <= LARGEST_RATIO
    if method.paths is None:
        least_error = np.abs(scale) * np.maximum(_LEAST_ERROR * controls.next_order, floor)
        wanted &= least_error <= tolerance(scale * offset, np.arange(len(scale)))
    if not wanted.any():
        return
    plan = await stacked_options(options, points, controls.coefficients, covariance, host)
    if len(rows := np.flatnonzero(wanted & np.isfinite(plan.scales[:, 0]))):
        leading_share = ((plan.scales[:, 0] - 1) / _WIDENING) ** (1 / _WIDENING_POWER)
        errors = floor, controls.next_order, leading_share, tolerance
        await simulate(StackedEstimator(plan, rows, options.row, offset, scale, *errors), backend, method, estimates)


async def stacked_options(
    options: Options,
    points: DesignPoints,
    coefficients: Floats,
    covariance: Floats,
    host: SetUpBackend,
    widening_power: float = _WIDENING_POWER,
) -> StackedOptions:
    """The plan that simulates these rows. One whose covariance has no square root gets `scales` of NaN."""
    weights, starts = np.abs(points.at_root), _starting_vectors(covariance.shape[1])
    weights /= weights.sum(axis=1)[:, None]
    factors, shares = await host.residual_factors(covariance, points.direction, points.slopes, weights, starts)
    scales = 1 + _WIDENING * shares**widening_power
    levels = options.forwards * np.exp((options.variances - points.slopes**2) / -2)
    return StackedOptions(
        options.terms,
        options.digital,
        points.crosses_once,
        options.strikes,
        points.roots,
        points.lowest,
        points.highest,
        points.probabilities,
        coefficients,
        scales,
        options.forwards,
        levels,
        points.slopes,
        points.masses,
        factors,
    )


@functools.cache
def _starting_vectors(width: int) -> Floats:
    """For the leading components: slow waves over the terms, which are mostly in order of time. Any phases will do."""
    waves = np.arange(min(_COMPONENTS, width - 1))[:, None]
    return np.cos(np.pi * (np.arange(width) + 0.5) / width * (waves + 0.6) + 0.4 * waves)
