"""`Estimator`, the description of what to average, and `Run`, the estimates that the stopping rule makes from it.

A *scramble* is one independent randomisation of the points. A *pilot* is a sample used only to fit parameters.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.results import Estimate, figure
from pannier.kernels.backend import Integrand

PILOT_SCRAMBLE = 1 << 31  # scrambles from here up are kept for pilots, so what is fitted on them adds no bias


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """An estimator of several outputs, each `scale` × (`offset` + the mean of `integrand`, if there is one).

    These fields have an entry for each output, before `scale`. They set floors under the standard error, for errors
    that the spread between scrambles cannot show:

    - `magnitude`: the size of the numbers that were added and subtracted, which sets the rounding error;
    - `systematic`: any other error that all scrambles share;
    - `event_size`: the size of a discontinuity or rare event, whose probability n points resolve only to 1 / n;
    - `unsampled_value`: a path's possible value in a region that no path has hit, used only while all scrambles agree;
    - `tail_contribution`: maps a probability p to the part of the mean due to the largest values, of total mass p.

    `size` is the trade's gross amount, and an error below 1e-15 of it is negligible. A scramble's paths are a multiple
    of `multiple`, a power of two: 2 for antithetic pairs, for example.
    """

    integrand: Integrand | None
    offset: Floats
    magnitude: Floats
    scale: float = 1.0
    size: Floats | float = 0.0
    systematic: Floats | float = 0.0
    event_size: Floats | float = 0.0
    unsampled_value: Floats | float = 0.0
    tail_contribution: Callable[[float], Floats] | None = None
    multiple: int = 1
    initial_paths: int = 256  # the paths of each scramble before convergence is first tested
    min_block_paths: int = 1  # the fewest paths to evaluate at once, for an integrand with a high cost per call
    nodes: int = 0  # the nodes of the quadrature that gave `offset`, if any, which are reported as paths
    rounding_measured: bool = False  # single precision's error is in `systematic`, not inferred from `magnitude`
    biased: bool = False  # principal components were dropped, so the mean is that of a truncated model


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """The estimates from one simulation, with an entry for each output.

    `replicates` has a row for each scramble, and their mean is `values`. The confidence interval is `values` ±
    `quantile` × `stderr`.
    """

    values: Floats
    stderr: Floats
    quantile: float
    replicates: Floats
    paths: int
    converged: bool = False
    on_gpu: bool = False  # any of the paths ran there
    atol: Floats | float = 0.0  # an error that is acceptable whatever the value
    rtol: float | None = None  # what `converged` refers to, if that is not the method's

    @property
    def half_widths(self) -> Floats:
        return self.quantile * self.stderr

    def estimate(self, outputs: int | slice, ladder: bool = False) -> Estimate:
        """Returns the chosen outputs as an `Estimate`: of arrays for a `ladder` of strikes, and otherwise of floats."""
        values, stderr = np.asarray(self.values[outputs]), np.asarray(self.stderr[outputs])
        parts = values, stderr, values - self.quantile * stderr, values + self.quantile * stderr
        return Estimate(*(figure(part, ladder) for part in parts))
