"""The `cpu` backend: the shared kernels, vectorised across paths with the processor's best instruction set.

Each method allocates its output and calls C++. `Backend` in kernels/backend.py says what each one returns.
"""

import functools
import importlib
import importlib.util
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.cpu_fallback.host import HostBackend
from pannier.cpu_fallback.stack_normals import stack_normals
from pannier.kernels import set_up
from pannier.kernels.backend import Integrand, KernelIntegrand
from pannier.kernels.interleaving import KernelJob, suspended_for
from pannier.kernels.plans import Block, LinearMap, Mixture, Packed, PathKernel, Sampler, Stream
from pannier.kernels.set_up import DesignSearch, ProductRuleSums, QuadratureFactors
from pannier.kernels.stacked import StackedOptions, stacked_cells
from pannier.kernels.stacked_greeks import StackedGreeks

_CELLS_A_THREAD = 1 << 16  # the least of a stack's paths or covariances that repay starting a thread
_LEAST_QUEUED_CELLS = 1 << 12  # and that repay waking one


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Returns the instruction sets that were built and that this processor has, best last: none without a compiler."""
    if importlib.util.find_spec("pannier.cpu_fallback._baseline") is None:
        return ()
    names = _module("baseline").instruction_sets()
    return tuple(name for name in names if importlib.util.find_spec(f"pannier.cpu_fallback._{name}"))


def why_unavailable() -> str | None:
    """Returns why the compiled kernels cannot be used and what to do about it, or None if they can."""
    remedy = "install GCC or Clang and Python's headers, then install Pannier again"
    try:
        return None if instruction_sets() else f"Pannier was installed without its compiled kernels; {remedy}"
    except ImportError as error:
        return f"its compiled kernels do not load ({error}); {remedy}"


@functools.cache
def _module(instruction_set: str) -> ModuleType:
    return importlib.import_module(f"pannier.cpu_fallback._{instruction_set}")


def fit_smiles(settings: Floats, at_the_money: Floats, table: Floats) -> Floats:
    """A `Solver` for `problem/smiles/fit.py`."""
    out = np.empty((len(at_the_money), 4))
    _module(instruction_sets()[-1]).fit_smiles(settings, *map(np.ascontiguousarray, (at_the_money, table)), out)
    return out


class CompiledBackend(HostBackend):
    """Calls the extension module of one instruction set, by default the best. See native/module.cpp."""

    name = "cpu"
    wave_cells = 1 << 24

    def __init__(self, precision: str = "double", threads: int | None = None, instruction_set: str = "") -> None:
        super().__init__(precision, threads)
        self._module = _module(instruction_set or instruction_sets()[-1])
        self._kernels = getattr(self._module, precision)
        self._row_threads: Any = None
        self.overlaps_kernels = self.workers > 1

    def block_paths(self, integrand: Integrand) -> int:
        if isinstance(integrand, KernelIntegrand):  # it needs little memory, and each block pays to scramble anew
            return max(256, (1 << 19) // integrand.cells)
        return super().block_paths(integrand)

    def uniforms(self, stream: Stream, block: Block) -> DeviceArray:
        out = np.empty((stream.dimensions, block.paths))
        self._module.uniforms(stream.packed, *block.arguments, out)
        return out

    def normals(self, stream: Stream, block: Block) -> DeviceArray:
        out = np.empty((stream.dimensions, block.paths), self.dtype)
        self._kernels.normals(stream.packed, *block.arguments, out)
        return out

    def inverse_normal(self, uniforms: DeviceArray) -> DeviceArray:
        out = np.empty(uniforms.shape)
        self._module.inverse_normals(np.ascontiguousarray(uniforms, dtype=float).reshape(-1), out.reshape(-1))
        return out

    def apply_mixture(self, mixture: Mixture, normals: DeviceArray) -> DeviceArray:
        weights = np.empty(normals.shape[1], self.dtype)
        self._kernels.apply_mixture(*self._tables(mixture.packed), normals, weights)
        return weights

    def transform(self, linear_map: LinearMap, inputs: DeviceArray) -> DeviceArray:
        out = np.empty((linear_map.outputs, inputs.shape[1]), self.dtype)
        self._kernels.transform(*self._tables(linear_map.packed), self._contiguous(inputs), out)
        return out

    def terms(self, levels: Floats, log_moves: DeviceArray) -> DeviceArray:
        out = np.empty(log_moves.shape, self.dtype)
        self._kernels.terms(self.constant(levels), self._contiguous(log_moves), out)
        return out

    def evaluate(self, kernel: PathKernel, inputs: DeviceArray) -> DeviceArray:
        out = np.empty((kernel.outputs, inputs.shape[1]), self.dtype)
        self._kernels.evaluate(kernel.name, *self._tables(kernel.packed), kernel.scratch, self._contiguous(inputs), out)
        return out

    def kernel_sums(self, sampler: Sampler, kernel: PathKernel, block: Block) -> Floats:
        out = np.empty((len(block.scrambles), kernel.outputs))
        self._kernels.kernel_sums(
            sampler.stream.packed,
            *self._tables(sampler.mixture.packed),
            *self._tables(sampler.factor.packed),
            self.constant(sampler.levels),
            kernel.name,
            *self._tables(kernel.packed),
            kernel.scratch,
            *block.arguments,
            out,
        )
        return out

    async def stacked_sums(
        self, options: StackedOptions, rows: Ints, stream: Stream, blocks: Sequence[Block]
    ) -> Floats:
        kernel = functools.partial(self._module.stacked_sums, *options.tables)
        return await self._by_row(kernel, (), options, rows, stream, blocks)

    async def stacked_greek_sums(
        self, plan: StackedGreeks, rows: Ints, stream: Stream, blocks: Sequence[Block]
    ) -> Floats:
        kernel = functools.partial(self._module.stacked_greek_sums, *plan.options.tables, *plan.tables, *plan.sizes)
        return await self._by_row(kernel, (plan.outputs,), plan.options, rows, stream, blocks)

    async def _by_row(
        self,
        kernel: Any,
        outputs: tuple[int, ...],
        options: StackedOptions,
        rows: Ints,
        stream: Stream,
        blocks: Sequence[Block],
    ) -> Floats:
        out = np.empty((len(rows), sum(len(block.scrambles) for block in blocks), *outputs))
        job = kernel(np.ascontiguousarray(rows), *stack_normals(self._module, stream, blocks), out)
        await self._run(job, len(rows), stacked_cells(options, rows, blocks))
        return out

    async def _run(self, job: KernelJob, rows: int, cells: int) -> None:
        """Runs a job on the rows of a stack, by other threads if its `cells` repay that."""
        others = min(self.workers - 1, rows - 1, cells // _CELLS_A_THREAD)
        if others > 0 and self._row_threads is None:
            self._row_threads = self._module.RowThreads()
        if self._row_threads is None or cells < _LEAST_QUEUED_CELLS:
            job.finish()
        else:
            self._row_threads.start(job, cells, max(others, 1))
            await suspended_for(job)

    async def design_search(self, forwards: Floats, strikes: Floats, covariance: Floats) -> DesignSearch:
        terms, scalars = np.empty((4, *forwards.shape)), np.empty((4, len(strikes)))
        inputs = map(np.ascontiguousarray, (forwards, strikes, covariance))
        steps = set_up.DIRECTION_STEPS, set_up.ROOT_STEPS, set_up.FARTHEST_ROOT
        await self._run(self._module.design_search(*inputs, *steps, terms, scalars), len(strikes), covariance.size)
        return DesignSearch(*terms, *scalars)

    async def control_moments(self, covariance: Floats, slopes: Floats, of_u: Floats) -> Floats:
        inputs, out = map(np.ascontiguousarray, (covariance, slopes, of_u)), np.empty((5, len(slopes)))
        await self._run(self._module.control_moments(*inputs, out), len(slopes), covariance.size)
        return out

    async def residual_factors(
        self, covariance: Floats, direction: Floats, slopes: Floats, weights: Floats, starts: Floats
    ) -> tuple[Floats, Floats]:
        rows, width = slopes.shape
        factors, shares = np.empty((rows, width, width - 1)), np.empty((rows, len(starts)))
        inputs = map(np.ascontiguousarray, (covariance, direction, slopes, weights, starts))
        job = self._module.residual_factors(*inputs, set_up.SUBSPACE_STEPS, set_up.RIDGE, factors, shares)
        await self._run(job, rows, covariance.size)
        return factors, shares

    def quadrature_factors(self, forwards: list[float], covariance: list[list[float]]) -> QuadratureFactors | None:
        return self._module.quadrature_factors(forwards, covariance)

    def product_rules(
        self,
        forwards: list[float],
        slopes: list[float],
        factors: list[list[float]],
        strikes: list[float],
        digital: bool,
        side: int,
        rules: list[list[bytes]],
    ) -> list[ProductRuleSums]:
        return self._module.product_rules(forwards, slopes, factors, strikes, digital, side, rules)

    def close(self) -> None:
        if self._row_threads is not None:
            self._row_threads.close()
            self._row_threads = None
        super().close()

    def _tables(self, packed: Packed) -> tuple[Any, Any]:
        return packed.ints, self.constant(packed.reals)

    def _contiguous(self, array: DeviceArray) -> DeviceArray:
        return np.ascontiguousarray(array, dtype=self.dtype)
