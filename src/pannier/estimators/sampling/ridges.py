"""Directions in which a payoff's mass is much wider than the normal density.

A basket of weakly correlated assets can reach a far strike in many nearly equal ways. Its peak is then a ridge, and
with a drift alone the likelihood ratio has an infinite variance. Laplace's approximation gives the ridge's widths.
"""

import numpy as np

from pannier.arrays import Floats
from pannier.estimators.sampling.linear import exposures, unit_columns
from pannier.qmc.constructions import Construction
from pannier.qmc.stages import apply

_LEAST_BEND, _MOST_BEND = 0.12, 0.75  # the normal density's own is −1
_MOST_AXES = 64


def ridge(construction: Construction, duals: Floats, drift: Floats) -> tuple[Floats, Floats]:
    """Axes, a row each, and widths. With `duals` λ, the log payoff bends by Lᵀ diag(λ) L across the `drift` Lᵀλ."""
    factor, along, rising = construction.factor, unit_columns(drift[:, None]), np.maximum(duals, 0.0)
    if rising @ (construction.variances - apply(factor, along)[:, 0] ** 2) < _LEAST_BEND:
        return np.zeros((0, factor.inputs)), np.zeros(0)
    basis = np.eye(factor.inputs, min(factor.inputs, _MOST_AXES))
    if factor.inputs > _MOST_AXES:  # the leading ones, by subspace iteration
        basis = np.random.default_rng(0).standard_normal(basis.shape)
        for _ in range(2):
            basis = np.linalg.qr(exposures(construction, rising[:, None] * apply(factor, basis)))[0]
    basis, sizes, _ = np.linalg.svd(basis - along @ (along.T @ basis), full_matrices=False)
    basis = basis[:, sizes > 1e-6]
    moves = apply(factor, basis)
    bends, axes = np.linalg.eigh(moves.T @ (duals[:, None] * moves))
    is_wide = bends > _LEAST_BEND
    return (basis @ axes[:, is_wide]).T, (1 - np.minimum(bends[is_wide], _MOST_BEND)) ** -0.5
