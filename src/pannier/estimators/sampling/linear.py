"""A construction's factor L, and its transpose, on the host."""

import itertools

import numpy as np

from pannier.arrays import Floats
from pannier.cpu_fallback.numpy_backend import NumpyBackend
from pannier.kernels.plans import Product, Recursion
from pannier.qmc.constructions import Construction


def push_forward(construction: Construction, normals: Floats) -> Floats:
    """L z, for a column each."""
    if construction.complete:
        return construction.columns @ normals
    return NumpyBackend().transform(construction.factor, normals)


def pull_back(construction: Construction, weights: Floats) -> Floats:
    """Lᵀw, for a column each: the weights on the normals of the sum that has `weights` on the terms' logarithms."""
    if construction.complete:
        return construction.columns.T @ weights
    factor = construction.factor
    rows = np.zeros((factor.rows, weights.shape[1]))
    rows[factor.rows - factor.outputs :] = weights
    for stage in reversed(factor.stages):
        if isinstance(stage, Product):
            _transposed_product(stage, rows)
        else:
            _transposed_recursion(stage, rows)
    return rows[: factor.inputs]


def unit_columns(vectors: Floats) -> Floats:
    """A column of zeros stays one."""
    lengths = np.linalg.norm(vectors, axis=0)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def _transposed_product(stage: Product, rows: Floats) -> None:
    (height, width), span = stage.matrix.shape, stage.batch * stage.inner
    target = rows[stage.target : stage.target + span * height]
    carried = stage.matrix.T @ target.reshape(stage.batch, height, stage.inner * rows.shape[1])
    if not stage.adds:
        target[:] = 0
    rows[stage.source : stage.source + span * width] += carried.reshape(span * width, rows.shape[1])


def _transposed_recursion(stage: Recursion, rows: Floats) -> None:
    for last, first in itertools.pairwise(stage.groups[::-1].tolist()):
        entries, target = slice(stage.starts[first], stage.starts[last]), rows[stage.target :][first:last]
        carried = np.repeat(target, np.diff(stage.starts[first : last + 1]), axis=0) * stage.weights[entries, None]
        target[:] = 0
        np.add.at(rows, stage.sources[entries], carried)
