"""Integrates a second normal factor d by quadrature, where it dominates what pre-integration leaves.

That is so for two assets, above all under negative correlation. With loadings a on d, the trade at a fixed d has the
forwards g_k exp(a_k d − a_k² / 2). Each such *slice* is simulated with its own roots and controls, and

    price ≈ h Σ_j φ(jh) price(d = jh).

This trapezoid rule's error is the integrand's Fourier transform at 2π / h (Poisson summation), which is estimated from
the transforms of a few paths.

The first normal, z, is integrated in closed form on each path, which is *pre-integration*. A *plan* holds its tables,
and a path's *remainder* is the part of its price that is left to simulate.
"""

import dataclasses
import math

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.method import Method
from pannier.estimators.conditional import mixtures
from pannier.estimators.conditional.conditional_mean import conditioning_plan
from pannier.estimators.conditional.moment_controls import ResidualCovariance
from pannier.estimators.conditional.pilot import run_pilot
from pannier.estimators.conditional.preintegration import (
    ConditioningDirection,
    Preintegration,
    maximin_direction,
    preintegrate,
    residual_sampler,
)
from pannier.estimators.estimator import PILOT_SCRAMBLE, Estimator
from pannier.kernels.backend import Backend, KernelIntegrand
from pannier.kernels.plans import Block, Sampler
from pannier.problem.problem import Problem
from pannier.qmc.constructions import Construction
from pannier.qmc.stages import compose, dense_map, sparse_map

MOST_NODES = 128  # of the trapezoid rule
_DOMINANT_SHARE = 0.5  # of the residual variance, which d must explain
_LEAST_GAIN = 6.0  # in standard deviation; it is high because Sobol' points already integrate d well
_GRID_POINTS, _GRID_PATHS, _GRID_LIMIT = 512, 8, 10.0  # the values of d and the paths that the spectra come from
_SHARE_OF_TOLERANCE = 0.02  # allowed for the rule's error
_SCRAMBLES_PER_SLICE = 1 << 16  # spacing of the slices' scramble numbers, which keeps them independent


@dataclasses.dataclass(frozen=True, eq=False)
class SecondFactorIntegrand:
    """The integrand of the whole rule: the slices' integrands, combined with the rule's `weights`.

    Of every `sum(counts)` paths, slice j gets `counts[j]`, from scrambles of its own.
    """

    slices: list[KernelIntegrand]
    counts: list[int]
    weights: Floats

    @property
    def cells(self) -> int:
        return self.slices[0].cells

    def block_sums(self, backend: Backend, block: Block) -> Floats:
        total, scrambles = sum(self.counts), block.scrambles
        sums = np.zeros((len(scrambles), self.slices[0].kernel.outputs))
        for index, (part, count, weight) in enumerate(zip(self.slices, self.counts, self.weights, strict=True)):
            first = scrambles.start + index * _SCRAMBLES_PER_SLICE
            slice_block = Block(
                range(first, first + len(scrambles)), block.start // total * count, block.count // total * count
            )
            sums += weight * total / count * part.block_sums(backend, slice_block)
        return sums


def second_factor_estimator(
    problem: Problem,
    method: Method,
    backend: Backend,
    direction: ConditioningDirection,
    tolerances: Floats,
    plain_deviations: Floats,
) -> Estimator | None:
    """Returns the estimator with d integrated by quadrature, or None if that would not pay.

    It must leave far less than `plain_deviations`, the standard deviations without it, and the rule's error must be
    well inside `tolerances`.
    """
    direction = maximin_direction(problem, direction)
    setup = preintegrate(problem, method, direction)
    plan, construction = setup.conditioning, setup.construction
    if construction.factor.inputs < 2 or _first_factor_share(setup) < _DOMINANT_SHARE:
        return None
    loadings, remaining = construction.columns[:, 0], _without_first_factor(construction)
    if remaining.variances.max() > mixtures.COVERED or np.abs(loadings).max() > 2:
        return None
    centres, _ = mixtures.covering_centres(direction.design_points.T @ remaining.columns)
    mixture = mixtures.defensive_mixture(centres, remaining, np.abs(plan.forwards))
    sampler = residual_sampler(plan.forwards, remaining, mixture, method)
    rule = _trapezoid_rule(setup, sampler, loadings, backend, _SHARE_OF_TOLERANCE * tolerances)
    if rule is None:
        return None
    nodes, weights, errors = rule
    forwards = plan.forwards * np.exp((nodes[:, None] - loadings / 2) * loadings)
    plans = [conditioning_plan(row, plan.slopes, plan.strikes, plan.digital, direction.distance) for row in forwards]
    for each in plans:
        each.share_tables_of(plan)
    samplers = [dataclasses.replace(sampler, levels=row) for row in forwards * np.exp(remaining.variances / -2)]
    pilot = run_pilot(samplers[0], plans, problem.vanilla.side, backend)
    residual = ResidualCovariance(remaining, problem.covariance, np.array([plan.slopes, loadings]))
    affordable = residual.cost_in_paths(3, len(plans) * len(plan.strikes)) < 2**16
    degree = min(residual.safe_degree, 3 if affordable else 2)
    fitted = pilot.fit(degree)
    error_shares = weights[:, None] * fitted[1] / tolerances
    if _LEAST_GAIN * error_shares.sum(axis=0).max() > (plain_deviations / tolerances).max():
        return None
    controls, counts = pilot.fitted_controls(residual, degree, fitted), _allocate_paths(error_shares.max(axis=1))
    parts = [KernelIntegrand(*pair) for pair in zip(samplers, controls.plans, strict=True)]
    return Estimator(
        SecondFactorIntegrand(parts, counts, weights),
        weights @ controls.offsets,
        weights @ controls.magnitudes,
        systematic=weights @ controls.systematic + errors,
        multiple=sum(counts),
        initial_paths=32 * sum(counts),
        min_block_paths=512 * sum(counts),
    )


def _first_factor_share(setup: Preintegration) -> float:
    """Returns the first residual factor's share of the residual variance, weighted by the forwards' sizes."""
    weights, construction = np.abs(setup.conditioning.forwards), setup.construction
    return float(weights @ construction.columns[:, 0] ** 2 / (weights @ construction.variances))


def _without_first_factor(construction: Construction) -> Construction:
    """Returns the path construction with its first normal, d, held at zero."""
    columns, inputs = construction.columns, construction.factor.inputs - 1
    if construction.complete:
        factor = dense_map(columns[:, 1:])
    else:
        rows = np.arange(inputs + 1)[:, None]
        factor = compose([sparse_map(inputs, np.maximum(rows - 1, 0), (rows > 0) * 1.0), construction.factor])
    variances = np.maximum(construction.variances - columns[:, 0] ** 2, 0.0)
    return dataclasses.replace(construction, factor=factor, variances=variances, known_columns=columns[:, 1:])


def _trapezoid_rule(
    setup: Preintegration, sampler: Sampler, loadings: Floats, backend: Backend, allowed: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """Returns the nodes, the weights and each strike's error, from aliasing and from the nodes that are dropped.

    The step is the longest whose aliasing is within `allowed`. The result is None if no rule of usable size has one.
    """
    plan, grid = setup.conditioning, np.linspace(-_GRID_LIMIT, _GRID_LIMIT, _GRID_POINTS, endpoint=False)
    block = Block(range(PILOT_SCRAMBLE + 1, PILOT_SCRAMBLE + 2), 0, _GRID_PATHS)
    terms, ratios = (backend.to_host(part) for part in backend.sample(sampler, backend.normals(sampler.stream, block)))
    growth = np.exp((grid - loadings[:, None] / 2) * loadings[:, None])
    columns = (terms[:, :, None] * growth[:, None, :]).reshape(len(terms), -1)
    remainders = backend.to_host(backend.evaluate(plan, backend.constant(columns)))
    density = np.exp(grid * grid / -2) / math.sqrt(2 * math.pi)
    # The rest of a path's price is a sum of exponentials in d, which the rule integrates to rounding at frequency 9.
    spectra = np.abs(np.fft.rfft(remainders.reshape(-1, _GRID_PATHS, _GRID_POINTS) * density)) * (grid[1] - grid[0])
    aliased = 2 * np.maximum.accumulate((ratios @ spectra / ratios.sum())[:, ::-1], axis=1)[:, ::-1]
    frequencies = np.arange(aliased.shape[1]) * math.pi / _GRID_LIMIT
    accurate = np.flatnonzero((aliased <= allowed[:, None]).all(axis=0) & (frequencies >= 9))
    if not len(accurate):
        return None
    step = 2 * math.pi / frequencies[accurate[0]]
    nodes = step * np.arange(-int(_GRID_LIMIT / step), int(_GRID_LIMIT / step) + 1)
    weights = step * np.exp(nodes * nodes / -2) / math.sqrt(2 * math.pi)
    sizes = np.exp((nodes[:, None] - loadings / 2) * loadings) @ np.abs(plan.forwards)
    bounds = weights[:, None] * (np.ones(len(allowed)) if plan.digital else sizes[:, None] + np.abs(plan.strikes))
    kept = (bounds > allowed / 4).any(axis=1)
    if kept[0] or kept[-1] or not 2 <= kept.sum() <= MOST_NODES:
        return None
    return nodes[kept], weights[kept], 2 * aliased[:, accurate[0]] + bounds[~kept].sum(axis=0)


def _allocate_paths(error_shares: Floats) -> list[int]:
    """Returns each slice's paths: powers of two that sum to a power of two, roughly in proportion to its error."""
    shares, counts = (error_shares + 1e-200).tolist(), [1] * len(error_shares)
    spare, priorities = (1 << (2 * len(counts) - 1).bit_length()) - len(counts), shares.copy()
    while spare:  # it stays a multiple of the least count, so some count always fits
        # Doubles the slice whose error is largest for its paths.
        chosen = priorities.index(max(priorities))
        if counts[chosen] > spare:
            priorities[chosen] = -1.0
            continue
        spare -= counts[chosen]
        counts[chosen] *= 2
        priorities[chosen] = shares[chosen] / counts[chosen] ** 1.2
    return counts
