"""Importance sampling: the normals are drawn about other centres, and each path is weighted back."""

import dataclasses

import numpy as np

from pannier.arrays import DeviceArray, Floats
from pannier.estimators.sampling.functions import PointFunction, Wrapper, doubles
from pannier.estimators.sampling.pilots import take_survey
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Tilt
from pannier.method import Method


@dataclasses.dataclass(frozen=True, eq=False)
class Tilted(Wrapper):
    """Only the departure from `baselines`, a column, is weighted."""

    tilt: Tilt
    baselines: Floats

    @property
    def dimensions(self) -> int:
        return self.tilt.selectors + self.inner.dimensions

    def __call__(self, backend: Backend, points: DeviceArray) -> DeviceArray:
        weights, baselines = backend.tilt(self.tilt, points), doubles(backend, self.baselines)
        return (self.inner(backend, points[self.tilt.selectors :]) - baselines) * weights + baselines


def tilted(function: PointFunction, tilt: Tilt, backend: Backend, method: Method) -> Tilted:
    """Where the weights are largest a payoff is often flat, and if not at zero, their skew would pass to the result.

    So the value there is the baseline, if the pilot finds that better than zero.
    """
    survey = take_survey(function, backend, method, tilt)
    values, weights = survey.values, survey.weights
    order = np.argsort(values, axis=1)
    running = np.cumsum((weights[order] / weights.max()) ** 2, axis=1)
    middle = np.argmax(running >= running[:, -1:] / 2, axis=1)[:, None]
    typical = np.take_along_axis(values, np.take_along_axis(order, middle, axis=1), axis=1)
    helps = ((values - typical) * weights).std(axis=1) <= (values * weights).std(axis=1)
    return Tilted(function, tilt, typical * helps[:, None])
