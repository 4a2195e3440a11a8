"""The `gpu` backend: the primitives as CUDA kernels. Launches are queued, and the host waits only for the sums.

`Backend` in kernels/backend.py says what each primitive returns. A `Block` is a range of paths, not a CUDA block of
threads. A *cell* is one value on one path, and a *scramble* is one independent randomisation of the points.
"""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.core.errors import InputError
from pannier.gpu import memory, spreading, stacked
from pannier.gpu.batches import FEWEST_PATHS, Batches, pairwise_sum
from pannier.gpu.launch import Launcher, ceil_divide
from pannier.gpu.source import CHUNK_PATHS, MOST_STACKED_TERMS, TILE_PATHS, WARP_THREADS, Unit
from pannier.kernels.backend import Backend, Integrand, KernelIntegrand
from pannier.kernels.chebyshev import ChebyshevSums
from pannier.kernels.conditioning import Conditioning
from pannier.kernels.horizon import HorizonValues
from pannier.kernels.plans import Block, DenseStage, LinearMap, Mixture, PathKernel, Sampler, Stream
from pannier.kernels.stacked import StackedOptions
from pannier.kernels.stacked_greeks import StackedGreeks

RUN_BLOCK_CELLS = 1 << 27  # the same on every device, so that the order of a run's additions is too
THIN_COLUMNS = 8  # the most columns for which `add_thin_product` replaces cuBLAS
HEADROOM = 6  # values held for each cell: a linear map's workspace, temporaries, and cuBLAS's own memory


def is_thin_update(stage: DenseStage) -> bool:
    """Returns whether the stage adds a product of few columns. `matmul` and an addition would double its traffic."""
    return stage.adds and stage.batch == stage.inner == 1 and stage.matrix.shape[1] <= THIN_COLUMNS


def precisions() -> tuple[str, ...]:
    """Returns the precisions that can be used. `CUPY_TF32` makes cuBLAS round single precision to ten bits."""
    return ("double", "single") if os.environ.get("CUPY_TF32", "0") == "0" else ("double",)


class GpuBackend(Backend):
    """Runs on CuPy's current device and stream."""

    name = "gpu"
    block_cells = 1 << 22  # for work that does not go through `run`, and so must fit any device whole
    wave_cells = 1 << 31
    idle_paths = 1 << 16  # 512 blocks of threads: about what a large GPU runs at once, with this much shared memory

    def __init__(self, precision: str = "double", threads: int | None = None) -> None:
        import cupy

        if precision not in precisions():
            raise InputError(
                'precision: "single" cannot be used with CUPY_TF32 set, which rounds products to three digits in a way '
                'that no error bar shows; unset it, or use "double"'
            )
        super().__init__(precision, threads)
        self.xp = cupy
        self._device = Launcher(cupy, precision, self.constant)
        self._most_cells = self.wave_cells  # until a batch runs out of memory

    def uniforms(self, stream: Stream, block: Block) -> DeviceArray:
        out = self._device.empty((stream.dimensions, block.paths), np.float64)
        self._draw("draw_uniforms", stream, block, out)
        return out

    def normals(self, stream: Stream, block: Block) -> DeviceArray:
        out = self._device.empty((stream.dimensions, block.paths))
        self._draw("draw_normals", stream, block, out)
        return out

    def inverse_normal(self, uniforms: DeviceArray) -> DeviceArray:
        out, source = self._device.empty(uniforms.shape, np.float64), self.xp.ascontiguousarray(uniforms, np.float64)
        self._device.launch("points", "invert_uniforms", out.size, source, out.size, out)
        return out

    def apply_mixture(self, mixture: Mixture, normals: DeviceArray) -> DeviceArray:
        contiguous, paths = self._contiguous(normals), normals.shape[1]
        weights = self._device.empty(paths)
        self._device.launch(
            "paths", "mixture_paths", paths, *self._device.tables(mixture.packed), paths, contiguous, weights
        )
        if contiguous is not normals:
            normals[...] = contiguous
        return weights

    def transform(self, linear_map: LinearMap, inputs: DeviceArray) -> DeviceArray:
        workspace = self._device.empty((linear_map.rows, inputs.shape[1]))
        workspace[: linear_map.inputs] = inputs[: linear_map.inputs]
        return self._apply(linear_map, workspace)

    def terms(self, levels: Floats, log_moves: DeviceArray) -> DeviceArray:
        out = self._device.empty(log_moves.shape)
        self._device.launch_cells(
            "paths", "exponentiate", out.shape, self.constant(levels), self._contiguous(log_moves), out
        )
        return out

    def evaluate(self, kernel: PathKernel, inputs: DeviceArray) -> DeviceArray:
        return self._evaluate(kernel, self._contiguous(inputs), self._device.empty(0))

    def kernel_sums(self, sampler: Sampler, kernel: PathKernel, block: Block) -> Floats:
        return self._kernel_sums(sampler, kernel, [block])[0]

    async def stacked_sums(
        self, options: StackedOptions, rows: Ints, stream: Stream, blocks: Sequence[Block]
    ) -> Floats:
        if options.width > MOST_STACKED_TERMS or len(stream.directions) < stream.dimensions:
            return await super().stacked_sums(options, rows, stream, blocks)
        paths = stacked.StackedPaths.of(tuple(blocks))
        with self.translating_memory_errors():
            return paths.totals(self.to_host(stacked.sum_stacked(self._device, options, rows, stream, paths)))

    async def stacked_greek_sums(
        self, plan: StackedGreeks, rows: Ints, stream: Stream, blocks: Sequence[Block]
    ) -> Floats:
        paths = stacked.StackedPaths.of(tuple(blocks))
        with self.translating_memory_errors():
            sums = self.to_host(stacked.sum_stacked_greeks(self._device, plan, rows, stream, paths))
        return np.ascontiguousarray(paths.totals(sums.transpose(0, 2, 1)).transpose(0, 2, 1))

    def scramble_sums(self, values: DeviceArray, block: Block) -> Floats:
        dtype = np.float32 if values.dtype == self.dtype == np.float32 else np.float64
        rows = self.xp.ascontiguousarray(values, dtype).reshape(-1, block.paths)
        sums = self._device.empty((len(rows), len(block.scrambles), ceil_divide(block.count, CHUNK_PATHS)), np.float64)
        self._queue_sums(rows, None, block, sums)
        return pairwise_sum(self.to_host(sums)).T

    def multiply(self, stage: DenseStage, workspace: DeviceArray) -> None:
        if not is_thin_update(stage):
            try:
                with self.translating_memory_errors():
                    return super().multiply(stage, workspace)
            except memory.DeviceFullError:  # the pool may hold what cuBLAS needs; a failed product has written nothing
                memory.release_idle_memory(self.xp)
            with self.translating_memory_errors():
                return super().multiply(stage, workspace)
        rows, columns = stage.matrix.shape
        source, target = workspace[stage.source :][:columns], workspace[stage.target :][:rows]
        self._device.launch_cells(
            "paths", "add_thin_product", target.shape, self.constant(stage.matrix), columns, source, target
        )

    def block_paths(self, integrand: Integrand) -> int:
        return max(FEWEST_PATHS, RUN_BLOCK_CELLS // integrand.cells)

    def run(self, integrand: Integrand, blocks: Sequence[Block]) -> list[Floats]:
        most_cells, free = self._most_cells, memory.free_bytes(self.xp)
        if free is not None:
            most_cells = min(most_cells, free // (HEADROOM * self.dtype.itemsize))
        batches = Batches(
            functools.partial(self._wave_sums, integrand),
            most_cells // integrand.cells,
            functools.partial(memory.release_idle_memory, self.xp),
        )
        sums = batches.all_sums(blocks)
        # A shortage may pass, so batches grow again after a wave that had none.
        self._most_cells = (
            batches.most_paths * integrand.cells if batches.ran_out else min(2 * self._most_cells, self.wave_cells)
        )
        return sums

    def translating_memory_errors(self) -> contextlib.AbstractContextManager[None]:
        return memory.translating_memory_errors(self.xp)

    def to_host(self, array: DeviceArray) -> Any:
        return self.xp.asnumpy(array)

    def _wave_sums(self, integrand: Integrand, blocks: Sequence[Block]) -> list[Floats]:
        with self.translating_memory_errors():
            if type(integrand) is KernelIntegrand:
                return self._kernel_sums(integrand.sampler, integrand.kernel, blocks)
            return [integrand.block_sums(self, block) for block in blocks]

    def _kernel_sums(self, sampler: Sampler, kernel: PathKernel, blocks: Sequence[Block]) -> list[Floats]:
        """Queues all the blocks, and waits once."""
        shapes = [(kernel.outputs, len(block.scrambles), ceil_divide(block.count, CHUNK_PATHS)) for block in blocks]
        bounds = list(itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0)))
        sums = self._device.empty(bounds[-1][1], np.float64)
        for block, (start, end) in zip(blocks, bounds, strict=True):
            self._queue_kernel(sampler, kernel, block, sums[start:end])
        found = self.to_host(sums)
        return [pairwise_sum(found[slice(*span)].reshape(shape)).T for span, shape in zip(bounds, shapes, strict=True)]

    def _queue_kernel(self, sampler: Sampler, kernel: PathKernel, block: Block, sums: DeviceArray) -> None:
        """Uses one workspace, and fuses the exponentials into the path kernel and the weights into the sum."""
        stream, mixture, linear_map = sampler.stream, sampler.mixture, sampler.factor
        workspace = self._device.empty((max(stream.dimensions, mixture.selectors + linear_map.rows), block.paths))
        self._draw("draw_normals", stream, block, workspace)
        weights = self.apply_mixture(mixture, workspace) if len(mixture.scales) else None
        log_moves = self._apply(linear_map, workspace[mixture.selectors :])
        self._queue_sums(self._evaluate(kernel, log_moves, self.constant(sampler.levels)), weights, block, sums)

    def _draw(self, name: str, stream: Stream, block: Block, out: DeviceArray) -> None:
        """Scrambles Sobol's generators, and launches the kernel `name` to fill `out` with the block's points."""
        packed, scrambles, end = self.constant(stream.packed), len(block.scrambles), block.start + block.count
        generators = stacked.sobol_generators(self._device, stream, block.scrambles, end)
        which = block.scrambles.start, scrambles
        tiles = ceil_divide(end, TILE_PATHS) - block.start // TILE_PATHS
        threads = stream.dimensions * scrambles * tiles * WARP_THREADS
        self._device.launch("points", name, threads, packed, generators, *which, block.start, block.count, tiles, out)

    def _apply(self, linear_map: LinearMap, workspace: DeviceArray) -> DeviceArray:
        for stage in linear_map.stages:
            if isinstance(stage, DenseStage):
                self.multiply(stage, workspace)
            else:
                spreading.apply_sparse_stage(self._device, stage, workspace)
        return workspace[linear_map.rows - linear_map.outputs : linear_map.rows]

    def _evaluate(self, kernel: PathKernel, inputs: DeviceArray, levels: DeviceArray) -> DeviceArray:
        """Runs a path kernel. Rows of `inputs` that have a level are log moves, and are overwritten with terms."""
        paths = inputs.shape[1]
        if len(levels) >= spreading.MANY_TERMS:
            self._device.launch_cells("paths", "exponentiate", (len(levels), paths), levels, inputs, inputs)
            levels = levels[:0]
        if type(kernel) is Conditioning and len(kernel.slopes) >= spreading.MANY_TERMS:
            return spreading.preintegrate(self._device, kernel, inputs)
        if isinstance(kernel, HorizonValues) and kernel.fits_shared_memory and not len(levels):
            out = self._device.empty((kernel.outputs, paths))
            self._device.launch_cells(
                "horizon", "horizon_sums", out.shape, *self._device.tables(kernel.packed), inputs, out
            )
            return out
        if isinstance(kernel, ChebyshevSums) and kernel.fits_shared_memory and not len(levels):
            out, tables = self._device.empty((kernel.outputs, paths)), self._device.tables(kernel.packed)
            self._device.launch("chebyshev", "short_chebyshev_sums", paths, paths, *tables, inputs, out)
            return out
        out = self._device.empty((kernel.outputs + kernel.scratch, paths))
        arguments = *self._device.tables(kernel.packed), levels, len(levels), paths, inputs, out
        self._device.launch(Unit("per_path", self.precision, kernel.name), "evaluate_paths", paths, *arguments)
        return out[: kernel.outputs]

    def _queue_sums(self, values: DeviceArray, weights: DeviceArray | None, block: Block, sums: DeviceArray) -> None:
        """Fills `sums`, which is (outputs, scrambles, chunks) or that flattened."""
        weighting = (values, False) if weights is None else (weights, True)
        unit = Unit("sums", "single" if values.dtype == np.float32 else "double")
        arguments = values, *weighting, len(block.scrambles), block.count, ceil_divide(block.count, CHUNK_PATHS), sums
        self._device.launch_blocks(unit, "sum_chunks", sums.size, *arguments)

    def _contiguous(self, array: DeviceArray) -> DeviceArray:
        """Returns the array contiguous and in the backend's precision, since a kernel sees only an address."""
        return self.xp.ascontiguousarray(array, self.dtype)
