"""A struck payoff as a function of normals."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pannier.arrays import DeviceArray, Floats
from pannier.estimators.sampling.functions import doubles
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Factor
from pannier.problem.problem import Payoff


@dataclasses.dataclass(frozen=True, eq=False)
class StruckValues:
    """The payoff at each of its strikes, and then any `control`, of the normals and of the excesses A − K."""

    payoff: Payoff
    factor: Factor
    levels: Floats
    control: Callable[[Backend, DeviceArray, DeviceArray], DeviceArray] | None

    @property
    def dimensions(self) -> int:
        return self.factor.inputs

    @property
    def outputs(self) -> int:
        return len(self.payoff.strikes) * (1 if self.control is None else 2)

    @property
    def cells(self) -> int:
        return max(self.factor.inputs, self.factor.outputs) + self.outputs

    def __call__(self, backend: Backend, points: DeviceArray) -> DeviceArray:
        terms = backend.terms(self.levels, backend.transform(self.factor, points))
        excess = terms.sum(axis=0, dtype=np.float64) - doubles(backend, self.payoff.strikes)[:, None]
        values = self.payoff.of_excess(excess)
        if self.control is None:
            return values
        return backend.xp.concatenate([values, self.control(backend, points, excess)])
