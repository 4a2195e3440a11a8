"""Path constructions: chooses and builds a square root L of the covariance, LLᵀ = C, so that X = Lz for normals z.

L is called the `factor`, as in "Cholesky factor". X holds the random parts of the logarithms of the *terms*, the
weighted fixings that a trade sums. Every construction gives the same distribution. They differ in cost, and in how much
variance falls on the first normals, where quasi-Monte Carlo points are most uniform. See Glasserman, *Monte Carlo
Methods in Financial Engineering*, sections 3.1 and 5.5.

A covariance is *separable* if it is a matrix for the assets times one for the dates. *Conditioning* takes one normal
out of L, to be integrated in closed form.
"""

import dataclasses
import functools
import math

import numpy as np

from pannier.core import limits
from pannier.core.arrays import Floats
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.kernels.plans import LinearMap
from pannier.problem.law.covariance import Covariance
from pannier.qmc.bridge import bridged, separable_bridge
from pannier.qmc.input_maps import projected_out, rotated, unit_axis
from pannier.qmc.kronecker import Kronecker, why_not_kronecker
from pannier.qmc.matrix_roots import leading_count, principal_root, principal_rotation, relative_weights, square_root
from pannier.qmc.random_walk import is_grid_mostly_observed, random_walk
from pannier.qmc.stages import apply, apply_transpose, compose, dense_map
from pannier.qmc.states import ObservedStates

# Sizes, in terms, up to which a dense factor takes less time for its set-up and a few thousand paths.
_ALWAYS_DENSE = 72
_DENSE_UNLESS_SEPARABLE = 144
_DENSE_BEFORE_KRONECKER = 1_024

_MOST_COARSE_FOR_ASSETS = 256  # the limit on the leading normals that are rotated in order to rank the assets
_CACHED_ROWS = 256  # updated at a time, so that the temporary array stays in the processor's cache
_COLUMN_CELLS = 1 << 22  # the most entries to hold when forming a factor's columns as a dense matrix


@dataclasses.dataclass(frozen=True, eq=False)
class Construction:
    """A path construction: X = `factor` applied to independent normals, plus `slopes` times one more if conditioning.

    `variances` are those of the factor's outputs alone. If `truncated`, they and `slopes` describe only the leading
    principal components of the covariance. `known_columns` holds the factor's first columns, if building it gave them.
    """

    factor: LinearMap
    slopes: Floats | None
    variances: Floats
    truncated: bool
    known_columns: Floats | None = None

    @functools.cached_property
    def columns(self) -> Floats:
        """The factor's first columns, as a matrix: all of them if the problem is small."""
        if self.known_columns is not None:
            return self.known_columns
        return apply(self.factor, np.eye(min(self.factor.inputs, max(8, _COLUMN_CELLS // 2 // self.factor.rows))))

    @property
    def complete(self) -> bool:
        """Whether `columns` is the whole factor."""
        return bool(self.columns.shape[1] == self.factor.inputs)


def construct(
    covariance: Covariance, method: Method, weights: Floats, *, direction: Floats | None = None
) -> Construction:
    """Returns the construction that `method` asks for. Principal components weight each term's variance by |`weights`|.

    With a conditioning `direction` w, `slopes` is b = Cw / √(wᵀCw), or zero if wᵀX has no variance, and the factor's
    covariance is C − bbᵀ.
    """
    covariance.drivers.check_precision(method.precision)
    kind, fraction, size = method.construction, method.variance_fraction, covariance.size
    if fraction < 1 and kind in ("bridge", "cholesky"):
        raise InputError(
            f"variance_fraction: {fraction:g} needs factors in order of variance, which the {kind} construction does "
            'not have; use construction "auto", "pca" or "kronecker"'
        )
    if kind == "pca" and size > limits.DENSE_TERMS:
        raise InputError(
            f'construction: "pca" is dense, and {size:,} fixings are above its limit of {limits.DENSE_TERMS:,}; '
            'use "auto" or "kronecker"'
        )
    pca_weights = relative_weights(weights)
    if covariance.drivers.normal and size:  # rank a normal price's factors as those of a lognormal with its deviation
        pca_weights = relative_weights(weights * covariance.move_sizes) / covariance.move_sizes**2
        pca_weights /= pca_weights.max()
    if size == 0 or not covariance.variances.any():
        return _dense(np.zeros((size, 0)), None if direction is None else np.zeros(size), False)
    if kind == "pca" or (kind == "auto" and size <= _ALWAYS_DENSE):
        return _principal(covariance, pca_weights, direction, fraction)
    states = ObservedStates.of(covariance, pca_weights)
    if kind == "cholesky":
        return _from_factor(compose(random_walk(states, principal=False).maps), covariance.variances, direction)
    if kind == "bridge":
        return _from_factor(_bridge(states), covariance.variances, direction)
    if kind == "kronecker" and (reason := why_not_kronecker(states)):
        raise InputError(f'construction: "kronecker" cannot be used: {reason}; use "auto" or "bridge"')
    if kind == "kronecker" or (fraction < 1 and has_kronecker_spectrum(states, "variance_fraction")):
        return _kronecker(Kronecker.of(states), direction, fraction)
    if fraction < 1 or _is_cheaper_dense(states):
        return _principal(covariance, pca_weights, direction, fraction)
    return _bridge_with_pca(states, pca_weights, direction)


def has_kronecker_spectrum(states: ObservedStates, field: str) -> bool:
    """Returns whether to get the principal components from Kronecker factors rather than from the dense matrix.

    If neither is possible, it raises an error that names `field`.
    """
    size = states.covariance.size
    if size <= _DENSE_BEFORE_KRONECKER:
        return False
    reason = why_not_kronecker(states)
    if reason and size > limits.DENSE_TERMS:
        raise InputError(
            f"{field}: needs every principal component, but {size:,} fixings are above the limit of "
            f"{limits.DENSE_TERMS:,} for a dense decomposition, and {reason}; use fewer dates, or do without it"
        )
    return reason is None


def _is_cheaper_dense(states: ObservedStates) -> bool:
    size = states.covariance.size
    if size <= min(2 * len(states.drivers), limits.DENSE_TERMS):
        return True  # structure saves work along time, and there are hardly any dates
    return size <= _DENSE_UNLESS_SEPARABLE and not (_has_separable_bridge(states) and len(states) <= 2 * size)


def _has_separable_bridge(states: ObservedStates) -> bool:
    return is_grid_mostly_observed(states, len(states.steps)) and states.separable is not None


def _bridge(states: ObservedStates) -> LinearMap:
    if _has_separable_bridge(states) and states.separable:
        return separable_bridge(states, states.separable)
    return bridged(random_walk(states, principal=True))


def _dense(columns: Floats, slopes: Floats | None, truncated: bool) -> Construction:
    return Construction(dense_map(columns), slopes, (columns * columns).sum(axis=1), truncated, columns)


def _principal(covariance: Covariance, pca_weights: Floats, direction: Floats | None, fraction: float) -> Construction:
    """Returns the dense principal components construction, cut to those that hold `fraction` of the variance."""
    root, variances = square_root(covariance.dense), covariance.variances
    slopes, truncated = None, False
    if fraction < 1:
        components = principal_root(root, pca_weights, variances)
        root = components[:, : leading_count(pca_weights @ components**2, fraction)]
        truncated = root.shape != components.shape
    if direction is not None:
        axis = unit_axis(direction @ root, direction, variances)
        slopes = root @ axis
        root = root - slopes[:, None] * axis
    return _dense(principal_root(root, pca_weights, variances), slopes, truncated)


def _kronecker(kronecker: Kronecker, direction: Floats | None, fraction: float) -> Construction:
    count = leading_count(kronecker.spectrum, fraction)
    truncated = count < len(kronecker.spectrum)
    variances = kronecker.variances(count) if truncated else kronecker.states.covariance.variances
    return dataclasses.replace(_from_factor(kronecker.factor(count), variances, direction), truncated=truncated)


def _from_factor(factor: LinearMap, variances: Floats, direction: Floats | None, columns: int = 0) -> Construction:
    """Returns the construction that keeps the order of L's normals, with any `direction` projected out.

    The first `columns` columns of L are computed too.
    """
    if direction is None:
        return Construction(factor, None, variances, False, apply(factor, np.eye(columns)) if columns else None)
    axis = unit_axis(apply_transpose(factor, direction), direction, variances)
    slopes = apply(factor, axis[:, None])[:, 0]
    if factor.inputs == 1 and axis.any():
        return _dense(np.zeros((len(slopes), 0)), slopes, False)
    known = None
    if columns:
        known = apply(factor, np.eye(columns))
        for rows in (slice(start, start + _CACHED_ROWS) for start in range(0, len(slopes), _CACHED_ROWS)):
            known[rows] -= slopes[rows, None] * axis[:columns]
    return Construction(projected_out(factor, axis), slopes, np.maximum(variances - slopes**2, 0.0), False, known)


def _bridge_with_pca(states: ObservedStates, pca_weights: Floats, direction: Floats | None) -> Construction:
    """Returns a bridge whose first normals are rotated to the principal components of the coarse paths that they span.

    Those are within a few percent of the true components, and prices converge as fast as with `pca`.
    """
    bridge = _bridge(states)
    count = min(bridge.inputs, _coarse_inputs(states), max(8, _COLUMN_CELLS // bridge.rows))
    plain = _from_factor(bridge, states.covariance.variances, direction, count)
    if plain.factor.inputs == 0:
        return plain
    rotation = principal_rotation(plain.columns, pca_weights)
    return dataclasses.replace(plain, factor=rotated(plain.factor, rotation), known_columns=plain.columns @ rotation)


def _coarse_inputs(states: ObservedStates) -> int:
    """Returns how many of the bridge's first normals to rotate: as many as cost four multiplications for each term.

    A bridge that is not separable has not ranked the assets, so it gets at least two for each.
    """
    for_assets = 0 if _has_separable_bridge(states) else min(2 * len(states.drivers), _MOST_COARSE_FOR_ASSETS)
    return max(math.isqrt(4 * states.covariance.size), for_assets)
