"""The interface that estimators are written against: a handful of primitives on blocks (ranges) of paths.

Arrays are C-contiguous, with a row for each coordinate or term and a column for each path. They live on the backend's
device, in its precision, and are worked on through `xp`, which is NumPy or CuPy. Memory and work are counted in
*cells*: one value on one path.

A *term* is one weighted fixing of a trade, and a *scramble* is one independent randomisation of the points.
"""

import abc
import contextlib
import contextvars
import dataclasses
import weakref
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.plans import Block, DenseStage, LinearMap, Mixture, PathKernel, Sampler, Stream
from pannier.kernels.stacked import StackedOptions
from pannier.kernels.stacked_greeks import StackedGreeks

# The cells from which `auto` gives work to a GPU. One core takes about a quarter of a second over them, which is
# thousands of times the latency of their few dozen launches. It is a constant, so that threads change no digit.
LARGE_WORK = 1 << 26


class Integrand(Protocol):
    """A function to average over paths. It pickles, so that it can be sent to a worker."""

    @property
    def cells(self) -> int:
        """Roughly how many values one path holds at a time, which measures its memory and its work."""

    def block_sums(self, backend: "Backend", block: Block) -> Floats:
        """Returns a row of sums over the block's paths for each of its scrambles, on the host in double precision."""


@dataclasses.dataclass(frozen=True, eq=False)
class KernelIntegrand:
    """A path kernel of the sampled terms, times the likelihood ratio. A backend can fuse its steps."""

    sampler: Sampler
    kernel: PathKernel

    @property
    def cells(self) -> int:
        # An entry of the mixture's shifts is cheap, and counts as 1/32 of a cell.
        factor, mixture_cells = self.sampler.factor, self.sampler.mixture.shifts.size // 32
        return max(factor.inputs, factor.outputs) + mixture_cells + self.kernel.outputs + self.kernel.scratch

    def block_sums(self, backend: "Backend", block: Block) -> Floats:
        return backend.kernel_sums(self.sampler, self.kernel, block)


class BlockRunner(Protocol):
    """What runs a wave of blocks: a `Backend`, or the workers of a cluster."""

    def wave_blocks(self, cells: int) -> int: ...

    def run(self, integrand: Integrand, blocks: Sequence[Block]) -> list[Floats]: ...


class ClusterTask(Protocol):
    """A task on a cluster's worker, as the simulations within it see it."""

    def runner(self, backend: "Backend", integrand: Integrand, cells: int) -> BlockRunner:
        """Answers `Backend.runner`, or raises if the task is cancelled."""


CLUSTER_TASK: contextvars.ContextVar[ClusterTask | None] = contextvars.ContextVar("cluster task", default=None)


class Backend(abc.ABC):
    """The primitives on one kind of machine. Each run makes its own, which keeps that run's tables on the device."""

    name: str
    xp: ModuleType = np
    user_xp: ModuleType = np  # a user's function gets device arrays only if the device was asked for by name
    block_cells = 1 << 17  # the size of a block: its paths times the integrand's cells
    wave_cells = 1 << 25  # the size of a *wave*: the work between checks of progress and Ctrl-C
    idle_paths = 0  # the paths of a stack, over all its rows, that take no longer than one would
    overlaps_kernels = False  # whether a stack's kernels may run while Python goes on
    open_gpu: "Callable[[], Backend | None] | None" = None  # set under `auto`: gives the run's GPU, if one works

    def __init__(self, precision: str = "double", threads: int | None = None) -> None:
        self.precision, self.threads = precision, threads
        self.dtype = np.dtype(np.float64 if precision == "double" else np.float32)
        self._constants: dict[int, tuple[Any, DeviceArray]] = {}

    @abc.abstractmethod
    def uniforms(self, stream: Stream, block: Block) -> DeviceArray:
        """Returns the block's points, (dimensions, paths), always in double precision."""

    @abc.abstractmethod
    def normals(self, stream: Stream, block: Block) -> DeviceArray:
        """Returns Moro's inverse normal of the block's points."""

    @abc.abstractmethod
    def inverse_normal(self, uniforms: DeviceArray) -> DeviceArray:
        """Returns Moro's inverse normal of doubles strictly inside (0, 1), in any shape, in double precision."""

    @abc.abstractmethod
    def apply_mixture(self, mixture: Mixture, normals: DeviceArray) -> DeviceArray:
        """Turns `normals` into draws from the mixture proposal, in place, and returns each path's likelihood ratio."""

    @abc.abstractmethod
    def transform(self, linear_map: LinearMap, inputs: DeviceArray) -> DeviceArray:
        """Returns the map applied to each path, and leaves `inputs` as they are."""

    @abc.abstractmethod
    def terms(self, levels: Floats, log_moves: DeviceArray) -> DeviceArray:
        """Returns levels[k] exp(log_moves[k]) as a new array."""

    @abc.abstractmethod
    def evaluate(self, kernel: PathKernel, inputs: DeviceArray) -> DeviceArray:
        """Returns the kernel of each column of `inputs`, as (outputs, paths), and leaves `inputs` as they are."""

    def sample(self, sampler: Sampler, normals: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Returns the terms and each path's likelihood ratio. `normals` are overwritten with the proposal's draws."""
        weights = self.apply_mixture(sampler.mixture, normals)
        return self.terms(sampler.levels, self.transform(sampler.factor, normals[sampler.mixture.selectors :])), weights

    def kernel_sums(self, sampler: Sampler, kernel: PathKernel, block: Block) -> Floats:
        """Returns each scramble's sums of the kernel of the sampled terms, weighted by the likelihood ratio."""
        terms, weights = self.sample(sampler, self.normals(sampler.stream, block))
        return self.scramble_sums(self.evaluate(kernel, terms) * weights, block)

    async def stacked_sums(
        self, options: StackedOptions, rows: Ints, stream: Stream, blocks: Sequence[Block]
    ) -> Floats:
        """Returns `kernel_sums` for each option in `rows`, as (rows, the scrambles of each block in turn).

        A row's sums do not depend on the other rows. Like every primitive of a stack, it is a coroutine: see
        `interleaving.py`. This version takes one row at a time.
        """
        plans = (options.alone(row, stream) for row in rows.tolist())
        return np.array([np.vstack([self.kernel_sums(*plan, block) for block in blocks])[:, 0] for plan in plans])

    @abc.abstractmethod
    async def stacked_greek_sums(
        self, plan: StackedGreeks, rows: Ints, stream: Stream, blocks: Sequence[Block]
    ) -> Floats:
        """The same for the partials of each option, as (rows, the scrambles of each block in turn, outputs)."""

    def scramble_sums(self, values: DeviceArray, block: Block) -> Floats:
        """Sums (outputs, paths) on the device to (scrambles, outputs) on the host, in double precision."""
        by_scramble = values.reshape(-1, len(block.scrambles), block.count)
        return self.to_host(by_scramble.sum(axis=2, dtype=np.float64)).T

    def for_work(self, cells: int) -> "Backend":
        """Returns the backend for that much work, which under `auto` may be a GPU. Arrays cannot pass between them."""
        if self.open_gpu is None or cells < LARGE_WORK:
            return self
        return self.open_gpu() or self

    def runner(self, integrand: Integrand, cells: int) -> BlockRunner:
        """Returns what should run the next wave of a round of that many cells. On a cluster, idle workers may help."""
        task = CLUSTER_TASK.get()
        return self if task is None else task.runner(self, integrand, cells)

    def block_paths(self, integrand: Integrand) -> int:
        """Returns the most paths in a block. It sets the order of additions, so it must ignore threads and memory."""
        return max(32, self.block_cells // integrand.cells)

    def wave_blocks(self, cells: int) -> int:
        """Returns how many blocks, each of that many cells, to run between checks of progress."""
        return max(1, self.wave_cells // cells)

    def run(self, integrand: Integrand, blocks: Sequence[Block]) -> list[Floats]:
        """Returns each block's sums, in order."""
        return [integrand.block_sums(self, block) for block in blocks]

    def translating_memory_errors(self) -> contextlib.AbstractContextManager[None]:
        """Returns a context in which running out of device memory raises an `InputError`."""
        return contextlib.nullcontext()

    def close(self) -> None:
        """Releases the run's device memory and threads."""
        self._constants.clear()

    def constant(self, array: Any) -> DeviceArray:
        """Returns a host array on the device, with floats in the backend's precision. It is copied only once.

        The copy is freed with the host array, so that a book does not fill memory with finished trades' tables.
        """
        dtype = self.dtype if array.dtype.kind == "f" else array.dtype
        if self.xp is np and array.dtype == dtype and array.flags.c_contiguous:
            return array
        key, constants = id(array), self._constants
        if key not in constants:
            copy = self.xp.asarray(np.ascontiguousarray(array, dtype=dtype))
            constants[key] = weakref.ref(array, lambda _: constants.pop(key, None)), copy
        return constants[key][1]

    def to_host(self, array: DeviceArray) -> Any:
        return array

    def multiply(self, stage: DenseStage, workspace: DeviceArray) -> None:
        """Applies a dense stage to the workspace, by BLAS or cuBLAS."""
        (rows, columns), span = stage.matrix.shape, stage.batch * stage.inner
        width = stage.inner * workspace.shape[1]
        source = workspace[stage.source : stage.source + span * columns].reshape(stage.batch, columns, width)
        target = workspace[stage.target : stage.target + span * rows].reshape(stage.batch, rows, width)
        if stage.adds:
            target += self.xp.matmul(self.constant(stage.matrix), source)
        else:
            self.xp.matmul(self.constant(stage.matrix), source, out=target)
