"""*Plans*, the immutable tables that kernels read, for drawing paths: the points, the proposal and the construction.

A path is drawn as `Stream` → standard normals → `Mixture` → `LinearMap` → log moves X → *terms* levels[k] exp(X_k),
which are the weighted fixings that a trade sums. `Sampler` holds all four steps. Each `packed` is the flat form that
the C++ struct of the same name reads.
"""

import dataclasses
import functools
import statistics
from typing import Any, NamedTuple, Protocol

import numpy as np

from pannier.core.arrays import Floats, Ints, Words


class Packed(NamedTuple):
    """A plan as two flat arrays, which is how it reaches C++ and CUDA."""

    ints: Any  # int32
    reals: Any  # a backend converts them to its precision


def pack(ints: list[Any], reals: list[Any]) -> Packed:
    return Packed(np.concatenate(ints, dtype=np.int32, casting="unsafe"), np.concatenate(reals, axis=None))


class PathKernel(Protocol):
    """A function of one path, from a column of inputs to a column of outputs.

    `name` finds its two implementations: the C++ function of that name in `kernels/per_path/NAME.h`, for CUDA and the
    CPU, and `evaluate(kernel, inputs)` in `cpu_fallback/arrays/NAME.py`. The C++ function must write every output, and
    may use `scratch` more rows after them.
    """

    @property
    def name(self) -> str: ...

    @property
    def outputs(self) -> int: ...

    @property
    def scratch(self) -> int: ...

    @property
    def packed(self) -> Packed: ...


class Block(NamedTuple):
    """A unit of work: the paths from `start` to `start + count` of each of `scrambles` (randomisations), in turn."""

    scrambles: range
    start: int
    count: int  # type: ignore[assignment]

    @property
    def arguments(self) -> tuple[int, int, int, int]:
        """As the compiled primitives take it: the first scramble, how many, the first path and how many."""
        return self.scrambles.start, len(self.scrambles), self.start, self.count

    @property
    def paths(self) -> int:
        return len(self.scrambles) * self.count


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """A source of points. Its dimensions are Sobol's while `directions` has rows, then Halton's, then pseudo-random.

    `directions` holds Sobol's direction numbers and `bases` Halton's primes, by dimension. Every `leap`-th Halton point
    is used. In a `mirrored` (antithetic) stream, paths 2i and 2i + 1 are a point u and 1 − u. If `shifted_only`,
    Sobol's points get a digital shift and no matrix scramble, so that 2^m of them are equally spaced in each dimension.
    """

    dimensions: int
    directions: Words
    bases: Words
    seed: int
    leap: int
    mirrored: bool
    randomised: bool
    shifted_only: bool = False

    @functools.cached_property
    def packed(self) -> Words:
        sizes = self.dimensions, len(self.directions), len(self.bases)
        randomisation = self.randomised * (1 + self.shifted_only)
        header = [*sizes, self.seed & 0xFFFFFFFF, self.seed >> 32, self.leap, self.mirrored, randomisation]
        return np.concatenate([np.array(header, dtype=np.uint32), self.directions.ravel(), self.bases])


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """An importance sampling proposal for the leading normals: Σ_c shares[c] N(shifts[c], diag(scales²))."""

    scales: Floats
    shifts: Floats
    shares: Floats

    @classmethod
    def widening(cls, scales: Floats) -> "Mixture":
        """Returns N(0, diag(scales²)) for the leading normals. With no scales, every normal stays standard."""
        return cls(scales, np.zeros((1, len(scales))), np.ones(1))

    @property
    def selectors(self) -> int:
        """The number of coordinates that select the component and come before all others: 1, or 0 with no choice."""
        return int(len(self.shares) > 1)

    @functools.cached_property
    def thresholds(self) -> Floats:
        """The values of the selecting normal at which one component gives way to the next."""
        return np.array([statistics.NormalDist().inv_cdf(share) for share in np.cumsum(self.shares[:-1])])

    @functools.cached_property
    def log_peak_densities(self) -> Floats:
        """The logarithm of each weighted component's peak density, relative to the standard normal's."""
        return np.log(self.shares) - np.log(self.scales).sum()

    @functools.cached_property
    def packed(self) -> Packed:
        sizes = [len(self.scales), len(self.shares)]
        return pack([sizes], [self.scales, self.thresholds, self.log_peak_densities, self.shifts])


@dataclasses.dataclass(frozen=True, eq=False)
class DenseStage:
    """One step of a `LinearMap`: the product with I_batch ⊗ matrix ⊗ I_inner.

    The workspace rows from `source` are seen as (batch, columns, inner), and those from `target` as (batch, rows,
    inner). The result replaces the target rows or, if the stage `adds`, is added to them.
    """

    matrix: Floats
    source: int
    target: int
    batch: int = 1
    inner: int = 1
    adds: bool = False

    def moved(self, rows: int) -> "DenseStage":
        """Returns the same stage, that many rows further down the workspace."""
        return dataclasses.replace(self, source=self.source + rows, target=self.target + rows)

    @functools.cached_property
    def packed(self) -> Packed:
        return pack([[*self.matrix.shape, self.source, self.target, self.batch, self.inner, self.adds]], [self.matrix])


@dataclasses.dataclass(frozen=True, eq=False)
class SparseStage:
    """One step of a `LinearMap`: a sparse matrix, in compressed sparse row form, whose rows are applied in turn.

    Workspace row `target + k` becomes Σ weights[e] × row sources[e], for e in starts[k]:starts[k + 1]. A source may be
    an earlier result, or the row's own old value. The results from k = run_bounds[i] up to run_bounds[i + 1] do not
    read each other, so array code can compute them at once.
    """

    target: int
    starts: Ints
    sources: Ints
    weights: Floats
    run_bounds: Ints

    def moved(self, rows: int) -> "SparseStage":
        """Returns the same stage, that many rows further down the workspace."""
        return dataclasses.replace(self, target=self.target + rows, sources=self.sources + rows)

    @functools.cached_property
    def packed(self) -> Packed:
        return pack([[self.target, len(self.starts) - 1], self.starts, self.sources], [self.weights])


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """A matrix of (outputs, inputs) that is never formed, such as a path construction's map from normals to log moves.

    Its `stages` act in turn on a *workspace*: an array of `rows` rows, with a column for each path. The inputs fill the
    first rows, and the outputs are the last ones.
    """

    inputs: int
    outputs: int
    rows: int
    stages: tuple[DenseStage | SparseStage, ...]

    @classmethod
    def dense(cls, matrix: Floats) -> "LinearMap":
        outputs, inputs = matrix.shape
        return cls(inputs, outputs, inputs + outputs, (DenseStage(matrix, 0, inputs),))

    @functools.cached_property
    def packed(self) -> Packed:
        """Four sizes, three ints a stage (is it sparse, and where its ints and its reals start), then the stages."""
        parts = [stage.packed for stage in self.stages]
        header, ints, reals = [self.inputs, self.outputs, self.rows, len(parts)], 4 + 3 * len(parts), 0
        for stage, part in zip(self.stages, parts, strict=True):
            header += [isinstance(stage, SparseStage), ints, reals]
            ints, reals = ints + len(part.ints), reals + len(part.reals)
        return pack([header, *(part.ints for part in parts)], [part.reals for part in parts])


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """Draws the terms levels[k] exp(X_k), where X is `factor` applied to `stream`'s normals under `mixture`.

    `factor` is a square root of the covariance of X, as in "Cholesky factor". `levels` are the terms at X = 0.
    """

    stream: Stream
    mixture: Mixture
    factor: LinearMap
    levels: Floats
