"""Builds, composes and applies `LinearMap`s: matrices L, such as a covariance's square root, that are never formed.

L is held as a sequence of *stages*, each a dense matrix product or a sparse recursion, so that a Brownian bridge, say,
takes time linear in its dates. The stages read and write the rows of one array, the *workspace*, which has a column for
each path:

    rows 0 … inputs − 1: the inputs z    |    intermediate results    |    the last `outputs` rows: Lz

This NumPy version serves a run's set-up. The backends apply the same maps to the simulated paths.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.plans import DenseStage, LinearMap, SparseStage

_WORKSPACE_CELLS, _FEWEST_COLUMNS = 1 << 19, 16  # more columns than fit in the cache go through in pieces


def sparse_stage(target: int, sources: Ints, weights: Floats, run_bounds: Ints | None = None) -> SparseStage:
    """Returns the stage that sets row `target` + k to Σ_e weights[k, e] × row sources[k, e].

    A result may read earlier results. Those from k = run_bounds[i] up to run_bounds[i + 1] do not read each other, and
    so can be computed at once. By default no result reads another.
    """
    count, width = sources.shape
    bounds = np.array([0, count]) if run_bounds is None else run_bounds
    return SparseStage(target, np.arange(count + 1) * width, sources.ravel(), weights.ravel(), bounds)


def sparse_map(inputs: int, sources: Ints, weights: Floats, run_bounds: Ints | None = None) -> LinearMap:
    """Returns the map that is one `sparse_stage`, whose results are written just after its `inputs` rows."""
    return LinearMap(inputs, len(sources), inputs + len(sources), (sparse_stage(inputs, sources, weights, run_bounds),))


def kronecker_map(matrix: Floats, batch: int = 1, inner: int = 1) -> LinearMap:
    """Returns the map that multiplies by the Kronecker product I_batch ⊗ matrix ⊗ I_inner."""
    outputs, inputs = (size * batch * inner for size in matrix.shape)
    return LinearMap(
        inputs, outputs, inputs + outputs, (DenseStage(np.ascontiguousarray(matrix), 0, inputs, batch, inner),)
    )


def dense_map(matrix: Floats) -> LinearMap:
    """Returns the map that multiplies by `matrix`. With no columns it writes zeros, unlike a dense stage."""
    return kronecker_map(matrix) if matrix.size else sparse_map(0, matrix.astype(np.int64), matrix)


def compose(maps: Sequence[LinearMap]) -> LinearMap:
    """Returns the map that applies `maps` in turn, first to last. None of them may overwrite its own input rows.

    Rows that are no longer needed are reused, to keep the workspace in cache.
    """
    stages: list[DenseStage | SparseStage] = []
    source, rows = 0, maps[0].inputs
    # Each map reads its inputs from row `source`, and writes its `size` other rows from row `target`: at the top of the
    # workspace if they fit above its inputs, and otherwise after them. The last map must end on the last row.
    for index, part in enumerate(maps):
        size, after = part.rows - part.inputs, source + part.inputs
        target = max(after, rows - size) if index == len(maps) - 1 else 0 if size <= source else after
        stages += [_relocated(stage, part.inputs, source, target - part.inputs) for stage in part.stages]
        source, rows = target + size - part.outputs, max(rows, target + size)
    return LinearMap(maps[0].inputs, maps[-1].outputs, rows, tuple(stages))


def apply(linear_map: LinearMap, inputs: Floats) -> Floats:
    """Returns L @ inputs. `inputs` may hold only the leading rows, and the others are then zero."""
    if inputs.shape[1] <= (step := max(_FEWEST_COLUMNS, _WORKSPACE_CELLS // max(linear_map.rows, 1))):
        return _applied(linear_map, inputs)
    outputs = np.empty((linear_map.outputs, inputs.shape[1]))
    for start in range(0, inputs.shape[1], step):
        outputs[:, start : start + step] = _applied(linear_map, inputs[:, start : start + step])
    return outputs


def _applied(linear_map: LinearMap, inputs: Floats) -> Floats:
    workspace = np.zeros((linear_map.rows, inputs.shape[1]))
    workspace[: len(inputs)] = inputs
    for stage in linear_map.stages:
        if isinstance(stage, DenseStage):
            source, target = _operands(stage, workspace)
            target[:] = stage.matrix @ source + target if stage.adds else stage.matrix @ source
            continue
        for results, entries, counts in _independent_runs(stage):
            sources, weights = stage.sources[entries], stage.weights[entries]
            if (counts == counts[0]).all():
                shape = len(counts), counts[0]
                workspace[results] = np.einsum("ke,kec->kc", weights.reshape(shape), workspace[sources.reshape(shape)])
            else:
                workspace[results] = np.add.reduceat(weights[:, None] * workspace[sources], counts.cumsum() - counts)
    return workspace[linear_map.rows - linear_map.outputs :]


def apply_transpose(linear_map: LinearMap, weights: Floats) -> Floats:
    """Returns Lᵀ @ weights, for one vector: the gradient in z of weights · Lz, by running the stages in reverse."""
    workspace = np.zeros(linear_map.rows)
    workspace[linear_map.rows - linear_map.outputs :] = weights
    for stage in reversed(linear_map.stages):
        if isinstance(stage, DenseStage):
            source, target = _operands(stage, workspace[:, None])
            source += stage.matrix.T @ target
            target *= stage.adds
            continue
        for results, entries, counts in reversed(list(_independent_runs(stage))):
            adjoints = stage.weights[entries] * workspace[results].repeat(counts)
            workspace[results] = 0.0
            np.add.at(workspace, stage.sources[entries], adjoints)
    return workspace[: linear_map.inputs]


def _relocated(
    stage: DenseStage | SparseStage, inputs: int, input_shift: int, own_shift: int
) -> DenseStage | SparseStage:
    """Returns the stage with its map's `inputs` rows moved by `input_shift`, and its other rows by `own_shift`."""
    if isinstance(stage, DenseStage):
        source = stage.source + (input_shift if stage.source < inputs else own_shift)
        return dataclasses.replace(stage, source=source, target=stage.target + own_shift)
    sources = stage.sources + np.where(stage.sources < inputs, input_shift, own_shift)
    return dataclasses.replace(stage, sources=sources, target=stage.target + own_shift)


def _operands(stage: DenseStage, workspace: Floats) -> tuple[Floats, Floats]:
    """Returns views of the stage's source and target rows, shaped for a batched matrix product."""

    def view(first: int, height: int) -> Floats:
        return workspace[first : first + stage.batch * height * stage.inner].reshape(stage.batch, height, -1)

    return view(stage.source, stage.matrix.shape[1]), view(stage.target, stage.matrix.shape[0])


def _independent_runs(stage: SparseStage) -> Iterator[tuple[slice, slice, Ints]]:
    """Yields, for each run of independent results, its workspace rows, its sparse entries, and each row's count."""
    counts = stage.starts[1:] - stage.starts[:-1]
    for first, end in itertools.pairwise(stage.run_bounds.tolist()):
        rows = slice(stage.target + first, stage.target + end)
        yield rows, slice(stage.starts[first], stage.starts[end]), counts[first:end]
