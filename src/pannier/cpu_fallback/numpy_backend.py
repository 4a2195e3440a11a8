"""The `numpy` backend: the fallback that needs no compiler, and the reference that the other two are tested against.

`Backend` in kernels/backend.py says what each method returns. Arrays have a column for each path.
"""

import importlib
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.cpu_fallback.arrays import paths, points, quadrature, stack_set_up
from pannier.cpu_fallback.arrays.stacked_greeks import stacked_partials
from pannier.cpu_fallback.host import HostBackend
from pannier.kernels.plans import Block, DenseStage, LinearMap, Mixture, PathKernel, Stream
from pannier.kernels.set_up import DesignSearch, ProductRuleSums, QuadratureFactors
from pannier.kernels.stacked_greeks import StackedGreeks


class NumpyBackend(HostBackend):
    """Runs each primitive through its NumPy version in `arrays`."""

    name = "numpy"
    wave_cells = 1 << 21

    def uniforms(self, stream: Stream, block: Block) -> DeviceArray:
        return points.uniforms(stream, block)

    def normals(self, stream: Stream, block: Block) -> DeviceArray:
        return points.normals(stream, block).astype(self.dtype, copy=False)

    def inverse_normal(self, uniforms: DeviceArray) -> DeviceArray:
        return points.inverse_normal(uniforms)

    def apply_mixture(self, mixture: Mixture, normals: DeviceArray) -> DeviceArray:
        return paths.apply_mixture(mixture, normals).astype(self.dtype, copy=False)

    def transform(self, linear_map: LinearMap, inputs: DeviceArray) -> DeviceArray:
        workspace = np.zeros((linear_map.rows, inputs.shape[1]), self.dtype)
        workspace[: linear_map.inputs] = inputs[: linear_map.inputs]
        for stage in linear_map.stages:
            if isinstance(stage, DenseStage):
                self.multiply(stage, workspace)
            else:
                paths.apply_sparse_stage(stage, workspace)
        return workspace[linear_map.rows - linear_map.outputs :]

    def terms(self, levels: Floats, log_moves: DeviceArray) -> DeviceArray:
        terms = np.exp(log_moves)
        terms *= self.constant(levels)[:, None]
        return terms

    def evaluate(self, kernel: PathKernel, inputs: DeviceArray) -> DeviceArray:
        module = importlib.import_module(f"pannier.cpu_fallback.arrays.{kernel.name}")
        return np.ascontiguousarray(module.evaluate(kernel, inputs), dtype=self.dtype)

    async def stacked_greek_sums(
        self, plan: StackedGreeks, rows: Ints, stream: Stream, blocks: Sequence[Block]
    ) -> Floats:
        normals = np.concatenate([self.normals(stream, block) for block in blocks], axis=1)
        starts = np.cumsum([0, *(block.count for block in blocks for _ in block.scrambles)])[:-1]
        out = np.zeros((len(rows), len(starts), plan.outputs))
        for row, own in zip(rows.tolist(), out, strict=True):
            sampler, conditioning = plan.options.alone(row, stream)
            terms, weights = self.sample(sampler, normals[: sampler.stream.dimensions].copy())
            partials = stacked_partials(conditioning, plan.links.select([row]), terms)
            sums, first = np.add.reduceat(partials * weights, starts, axis=1).T, 1 + len(terms)
            own[:, :first], own[:, 1 + plan.options.width :] = sums[:, :first], sums[:, first:]
        return out

    async def design_search(self, forwards: Floats, strikes: Floats, covariance: Floats) -> DesignSearch:
        return stack_set_up.design_search(forwards, strikes, covariance)

    async def control_moments(self, covariance: Floats, slopes: Floats, of_u: Floats) -> Floats:
        return stack_set_up.control_moments(covariance, slopes, of_u)

    async def residual_factors(
        self, covariance: Floats, direction: Floats, slopes: Floats, weights: Floats, starts: Floats
    ) -> tuple[Floats, Floats]:
        return stack_set_up.residual_factors(covariance, direction, slopes, weights, starts)

    def quadrature_factors(self, forwards: list[float], covariance: list[list[float]]) -> QuadratureFactors | None:
        return quadrature.quadrature_factors(forwards, covariance)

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
        arrays = ([np.frombuffer(each).reshape(2, -1) for each in rule] for rule in rules)
        return [quadrature.product_rule(forwards, slopes, factors, strikes, digital, side, each) for each in arrays]
