"""Fits the control variates' coefficients on a pilot sample, and forecasts the paths that a run will need.

The coefficients are the least-squares ones, c = Cov(controls)⁻¹ Cov(controls, remainder), where the remainder is what
is left to simulate after the conditioning lower bound. The pilot's points are not used in the estimate, so the fit adds
no bias: Glasserman, *Monte Carlo Methods in Financial Engineering*, §4.1.

The controls are 1, u, v, u², uv, u³ and u²v, with u and v as in `moment_controls`. A *plan* holds the tables for
integrating one normal in closed form, at each of some strikes.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pannier.backends.selection import make_backend, set_up_backend
from pannier.core.arrays import EPSILON, Floats
from pannier.estimators.conditional.conditional_mean import conditioning_bound
from pannier.estimators.conditional.moment_controls import ResidualCovariance, control_means
from pannier.estimators.estimator import PILOT_SCRAMBLE
from pannier.kernels.backend import Backend, KernelIntegrand
from pannier.kernels.conditioning import CONTROL_POWERS, Conditioning
from pannier.kernels.plans import Block, Sampler

_CONTROL_COUNTS = (1, 3, 5, 7)  # how many controls there are up to each degree
_PRODUCTS = ((0, 1), (0, 2), (1, 1), (1, 2), (3, 1), (3, 2))  # each control is an earlier one times u (1) or v (2)
_MOST_PATHS, _FEWEST_PATHS = 512, 64
_CELLS = 1 << 17  # the pilot's budget, in paths times values per path
_ROUNDING_SCRAMBLES = 8  # randomisations of the points on which single precision is compared with double
_MORO_ERROR = 1e-8  # the bias from Moro's inverse normal, relative to the integrand's standard deviation
CONVERGENCE_RATE = 0.65  # an error falls about as the paths to minus this power


@dataclasses.dataclass(frozen=True, eq=False)
class FittedControls:
    """Plans with their fitted coefficients. The arrays are (plans, strikes), and mean what they do in `Estimator`."""

    plans: list[Conditioning]
    offsets: Floats
    magnitudes: Floats
    systematic: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class Pilot:
    """The statistics of a pilot sample.

    `covariances` has a matrix for each strike of each plan: that of the controls and, last, the remainder, all times
    the likelihood ratio. The conditioning lower `bounds` and the rough prices, `values`, are (plans, strikes).
    """

    plans: Sequence[Conditioning]
    covariances: Floats
    bounds: Floats
    bound_magnitudes: Floats
    values: Floats

    def fit(self, degree: int) -> tuple[Floats, Floats]:
        """Returns the coefficients of the controls up to `degree`, and the standard deviations that they leave."""
        count, covariances = _CONTROL_COUNTS[degree], self.covariances
        control_deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2)[:, :count])
        # A control that varies only by rounding gets no coefficient.
        scales = np.divide(
            1.0, control_deviations, out=np.zeros_like(control_deviations), where=control_deviations > 1e-12
        )
        # A small ridge keeps collinear controls solvable.
        correlations = covariances[:, :count, :count] * scales[:, :, None] * scales[:, None, :] + 1e-8 * np.eye(count)
        targets = covariances[:, :count, -1] * scales
        solution = np.linalg.solve(correlations, targets[:, :, None])[:, :, 0]
        coefficients = np.zeros((len(covariances), len(CONTROL_POWERS)))
        coefficients[:, :count] = solution * scales
        residual_variances = np.maximum(covariances[:, -1, -1] - (solution * targets).sum(axis=1), 0.0)
        return coefficients, np.sqrt(residual_variances).reshape(self.values.shape)

    def fitted_controls(
        self, residual: ResidualCovariance, degree: int, fitted: tuple[Floats, Floats]
    ) -> FittedControls:
        """Returns the plans with the coefficients from `fit`, and the part of each price that is known exactly."""
        (coefficients, deviations), shape = fitted, self.values.shape
        means, sizes = control_means(self.plans, residual, degree)
        tables = coefficients.reshape(*shape, -1)
        return FittedControls(
            [plan.changed(coefficients=table) for plan, table in zip(self.plans, tables, strict=True)],
            self.bounds + (coefficients * means).sum(axis=1).reshape(shape),
            self.bound_magnitudes,
            _MORO_ERROR * deviations + 4 * EPSILON * (np.abs(coefficients) * sizes).sum(axis=1).reshape(shape),
        )


def run_pilot(sampler: Sampler, plans: Sequence[Conditioning], side: int, backend: Backend) -> Pilot:
    """Simulates the pilot sample. `sampler` draws the first plan's terms, and the others differ only in forwards."""
    cells = len(sampler.levels) + len(CONTROL_POWERS) * len(plans[0].strikes)
    most = _MOST_PATHS if len(plans) == 1 else _MOST_PATHS // 2  # each plan's error is a small part of the whole
    count = next((paths for paths in (most, 256, 128) if paths * cells <= _CELLS), _FEWEST_PATHS)
    if backend.name == "gpu" and count * cells <= _CELLS:  # half a millisecond, and two waits for the device saved
        backend = set_up_backend(backend.name)
    block = Block(range(PILOT_SCRAMBLE, PILOT_SCRAMBLE + 1), 0, count)
    terms, device_weights = backend.sample(sampler, backend.normals(sampler.stream, block))
    weights = backend.to_host(device_weights).astype(float, copy=False)
    copies = [plan.changed(with_controls=True) for plan in plans]

    def outputs_of(plan: Conditioning) -> Floats:
        """(3, strikes, paths): the remainder, u and v."""
        own = terms if plan is copies[0] else terms * backend.constant(plan.forwards / plans[0].forwards)[:, None]
        return np.reshape(backend.to_host(backend.evaluate(plan, own)), (3, -1, count))

    covariances, means = [], []
    for start in range(0, len(copies), step := max(1, _CELLS // (count * cells))):
        outputs = np.concatenate(list(map(outputs_of, copies[start : start + step])), axis=1)
        rows = np.empty((outputs.shape[1], len(CONTROL_POWERS) + 1, count))
        rows[:, 0], rows[:, -1] = weights, outputs[0] * weights
        for row, (earlier, move) in enumerate(_PRODUCTS, start=1):
            np.multiply(rows[:, earlier], outputs[move], out=rows[:, row])
        row_means = rows.sum(axis=2, keepdims=True) / count
        rows -= row_means
        covariances.append(rows @ rows.transpose(0, 2, 1) / count)
        means.append(row_means[:, -1, 0])
    bounds, magnitudes = np.array([conditioning_bound(plan, side) for plan in plans]).transpose(1, 0, 2)
    return Pilot(
        copies, np.concatenate(covariances), bounds, magnitudes, bounds + np.concatenate(means).reshape(bounds.shape)
    )


def single_rounding(integrand: KernelIntegrand, backend: Backend) -> Floats:
    """Returns an allowance for single precision's error in the mean, from the same points in double precision."""
    count = max(4, min(64, _CELLS // _ROUNDING_SCRAMBLES // integrand.cells))
    block = Block(range(PILOT_SCRAMBLE, PILOT_SCRAMBLE + _ROUNDING_SCRAMBLES), 0, count)
    errors = (integrand.block_sums(backend, block) - integrand.block_sums(make_backend("numpy"), block)) / count
    return 2 * (np.abs(errors.mean(axis=0)) + errors.std(axis=0))


def forecast_paths(deviations: Floats, tolerances: Floats) -> float:
    """Returns a rough number of paths at which every strike meets its tolerance.

    The rule is empirical: 4,096 scrambled points give a half-width of a 75th of the standard deviation, about 2.5 times
    better than random ones, and it then falls as n^-0.65.
    """
    ratio = float((deviations / 75 / np.maximum(tolerances, 1e-200)).max())
    return 4096 * min(ratio, 1e9) ** (1 / CONVERGENCE_RATE)
