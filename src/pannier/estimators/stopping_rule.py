"""The stopping rule: runs an estimator for a fixed number of paths, or until its confidence intervals meet a tolerance.

The intervals are those of `error_bars.py`. The paths of each *scramble*, an independent randomisation of the points,
grow by powers of two. The standard error has floors for rounding and for rare events: see `Estimator`.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from pannier.core.arrays import EPSILON, Floats
from pannier.core.caveats import warn_user
from pannier.core.distributions import student_quantile
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback
from pannier.core.results import Progress
from pannier.estimators.error_bars import (
    ROUNDING,
    RULE_OF_THREE,
    SCRAMBLES,
    fixed_blocks,
    growth,
    negligible_error,
    power_of_two,
    scramble_statistics,
    target_tolerance,
)
from pannier.estimators.estimator import Estimator, Run
from pannier.kernels.backend import Backend, Integrand
from pannier.kernels.plans import Block

ToleranceRule: TypeAlias = Callable[[Floats], Floats]  # from the outputs' values to the half-widths that are acceptable

_OVERRUN, _MARGIN = 4, 1.25  # the second leaves room for any bias that is added to the interval afterwards
_FAR_EFFORT = 64  # a negligible price is refined until one part in this many of the cap on paths is spent


def converge(
    estimator: Estimator,
    backend: Backend,
    method: Method,
    allowed: ToleranceRule | None = None,
    progress: ProgressCallback | None = None,
    leeway: float = 1.0,
    negligible: Callable[[], float] | None = None,
) -> Run:
    """Runs `estimator` for `method.paths` paths or, if that is None, to the tolerance or the cap on paths.

    `allowed` maps the outputs' values to acceptable half-widths, by default `rtol` of each. An error within `atol`, or
    a negligible one, is always acceptable. A run that misses the tolerance warns, unless its paths were fixed.
    One that reaches the cap is accepted within `leeway` times the tolerance, which `Tolerance.reported` must then say.
    Failing that, it is accepted within the error that `negligible` returns.
    """
    simulation = _Simulation(
        estimator, backend, method, allowed or (lambda values: method.rtol * np.abs(values)), progress
    )
    if estimator.integrand is None:
        run = simulation.exact()
        if not run.converged and method.paths is None:
            warn_user(simulation.warning_message(run))
        return run
    if method.paths is not None:
        return simulation.run_fixed(method.paths)
    run = simulation.run_to_tolerance(
        method.max_paths or default_max_paths(estimator.integrand), allowed is None and method.atol is None, leeway
    )
    if not run.converged and leeway > 1:
        is_near = run.half_widths <= np.maximum(leeway * simulation.allowed(run.values), simulation.atol)
        run = dataclasses.replace(run, converged=bool(is_near.all()))
        if not run.converged and negligible is not None and (run.half_widths <= (atol := negligible())).all():
            run = dataclasses.replace(run, converged=True, atol=atol, rtol=leeway * method.rtol)
    if not run.converged:
        warn_user(simulation.warning_message(run, leeway))
    return run


def with_bias(run: Run, bias: Floats, tolerance: Floats, warns: bool) -> Run:
    """Adds the allowance for a continuous average's nodes to the intervals. Above `tolerance`, it is not converged."""
    is_within = bool((bias <= tolerance).all())
    if run.converged and not is_within and warns:
        warn_user("not converged: a continuous average's discretisation is above the tolerance; loosen rtol or atol")
    return dataclasses.replace(run, stderr=run.stderr + bias / run.quantile, converged=run.converged and is_within)


def default_max_paths(integrand: Integrand) -> int:
    """Returns the default cap on paths, which takes at most about a minute of one core on the compiled backend."""
    return power_of_two(min(max(2**34 // integrand.cells, 2**16), 2**27))


def split(segments: Iterable[Block], block_paths: int) -> Iterator[Block]:
    """Cuts ranges of paths into blocks of at most `block_paths`.

    The cuts do not depend on the number of threads or workers, so neither does the rounding of the sums.
    """
    for scrambles, start, count in segments:
        together = max(1, block_paths // count)
        for first in range(start, start + count, block_paths):
            for index in range(0, len(scrambles), together):
                yield Block(scrambles[index : index + together], first, min(block_paths, start + count - first))


class _Simulation:
    """The state of one run: it sums the integrand by scramble, forms the intervals and tests them.

    `floor` is each output's error from rounding and other systematic causes, which more paths cannot reduce.
    """

    def __init__(
        self,
        estimator: Estimator,
        backend: Backend,
        method: Method,
        allowed: ToleranceRule,
        progress: ProgressCallback | None,
    ) -> None:
        self.estimator, self.backend, self.method, self.allowed = estimator, backend, method, allowed
        self.progress, self.progress_fraction, self.paths_done = progress, 0.0, 0
        self.latest: Run | None = None
        self.on_gpu = False
        precision = "double" if estimator.integrand is None or estimator.rounding_measured else backend.precision
        self.floor = abs(estimator.scale) * (ROUNDING[precision] * estimator.magnitude + estimator.systematic)
        negligible = negligible_error(estimator.size, estimator.magnitude)
        self.atol = abs(estimator.scale) * negligible if method.atol is None else method.atol

    def exact(self) -> Run:
        """Returns the result of an estimator that has nothing to simulate."""
        values = self.estimator.scale * self.estimator.offset
        return self._with_convergence(Run(values, self.floor / 2, 2.0, values[None], self.estimator.nodes))

    def run_fixed(self, paths: int) -> Run:
        """Runs `paths` paths: as many scrambles of 2^k points as fit, and a shorter one with what is left."""
        segments, counts = fixed_blocks(paths, self._multiple_within(paths, "paths"))
        return self._summary(self._sums(segments, len(counts), 0, paths).sum(axis=0), counts)

    def run_to_tolerance(self, cap: int, refines: bool, leeway: float) -> Run:
        """Adds paths to every scramble until the intervals meet the tolerance, or the total would pass `cap`.

        If `refines`, a converged run goes on towards `target_tolerance` while that is cheap. One with a `leeway` that
        it misses narrowly may pass the cap, which is then a default, by `_OVERRUN` times.
        """
        multiple = self._multiple_within(cap, "max_paths")
        if cap < 2 * multiple * SCRAMBLES:
            return self.run_fixed(cap)
        # `count`, `goal`, `most` and `forecast` are paths per scramble: so far, after this round, at the cap, and as
        # expected at the end, which only the progress report uses.
        most, scrambles = power_of_two(cap // SCRAMBLES), range(SCRAMBLES)
        count, goal = 0, min(most, max(2 * multiple, self.estimator.initial_paths))
        total, forecast, limit = 0.0, 4 * goal, _OVERRUN * most
        while True:
            half = goal // 2
            segments = [Block(scrambles, count, half - count)] * (half > count) + [Block(scrambles, half, half)]
            halves = self._sums(segments, SCRAMBLES, half, SCRAMBLES * min(most, max(goal, forecast)))
            halves[0] += total
            total, count = halves.sum(axis=0), goal
            run = self._summary(total, np.full(SCRAMBLES, float(count)), halves / half)
            ratio = self._tolerance_ratio(run)
            if most == count < limit and 1 < leeway < ratio * _MARGIN < leeway * math.sqrt(limit / count) * _MARGIN:
                most *= 2
            if run.converged and refines and count * _FAR_EFFORT < most:
                target = target_tolerance(run.values, abs(self.estimator.scale) * self.estimator.size, self.method.rtol)
                ratio = float((run.half_widths / np.maximum(np.maximum(target, 4 * self.floor), 1e-200)).max())
                if ratio <= 1:
                    return run
            elif run.converged or count >= most or self._at_rounding_level(run):
                return run
            goal = min(most, count * int(growth(ratio)))
            forecast = int(count * 2 * min(ratio, 1e6) ** 1.3)

    def warning_message(self, run: Run, leeway: float = 1.0) -> str:
        """Returns the warning for a run that did not converge."""
        cause = (
            "rounding, or another error that paths cannot cut, is what is left"
            if self._at_rounding_level(run)
            else "max_paths was reached"
        )
        remedy = "loosen rtol or atol" + ("" if self._at_rounding_level(run) else ", or raise max_paths")
        if not run.values.any() and not self._at_rounding_level(run):
            return f"not converged: all {run.paths:,} paths gave 0, so only a bound on the value is known; give an atol"
        return (
            f"not converged: after {run.paths:,} paths {cause}, "
            f"with an interval {self._tolerance_ratio(run) / leeway:.3g} times as wide as the tolerance; {remedy}"
        )

    def _multiple_within(self, paths: int, field: str) -> int:
        """Returns the estimator's `multiple`, after checking that `paths` allows two scrambles of that many."""
        multiple = self.estimator.multiple
        if paths < 2 * multiple:
            raise InputError(
                f"{field}: {paths} is too few for an error bar with this method; give {2 * multiple} or more"
            )
        return multiple

    def _sums(self, segments: list[Block], scrambles: int, second_half_start: int, expected_paths: int) -> Floats:
        """Returns the sums over the paths before `second_half_start` and over the rest: (2, scrambles, outputs)."""
        integrand = self.estimator.integrand
        assert integrand is not None
        cells = integrand.cells * sum(segment.paths for segment in segments)
        backend = self.backend.for_work(cells)
        self.on_gpu |= backend.name == "gpu"
        block_paths = max(
            self.estimator.multiple, self.estimator.min_block_paths, power_of_two(backend.block_paths(integrand))
        )
        sums, blocks = np.zeros((2, scrambles, len(self.estimator.offset))), split(segments, block_paths)
        counts = np.zeros(scrambles)
        for first in blocks:
            runner = backend.runner(integrand, cells)
            batch = [first, *itertools.islice(blocks, runner.wave_blocks(block_paths * integrand.cells) - 1)]
            for block, part in zip(batch, runner.run(integrand, batch), strict=True):
                sums[int(block.start >= second_half_start), block.scrambles.start : block.scrambles.stop] += part
                counts[block.scrambles.start : block.scrambles.stop] += block.count
                self.paths_done += block.paths
            if self.progress is not None:
                if self.paths_done == counts.sum() and np.count_nonzero(counts) > 1 and np.isfinite(sums).all():
                    self._summary(
                        sums.sum(axis=0)[counts > 0], counts[counts > 0]
                    )  # sets `latest` for the progress report
                self.progress_fraction = max(self.progress_fraction, min(0.99, self.paths_done / expected_paths))
                self.progress(
                    Progress(self.progress_fraction, self.paths_done, self.latest.estimate(0) if self.latest else None)
                )
        if not np.isfinite(sums).all():
            raise InputError(
                f"the simulation overflowed {self.backend.precision} precision; check the vols, weights and payoff"
            )
        return sums

    def _summary(self, sums: Floats, counts: Floats, halves: Floats | None = None) -> Run:
        """Returns the estimates from each scramble's `sums` over its `counts` paths.

        `halves` holds the means over the first and the second half of each scramble.
        """
        estimator, paths, scrambles = self.estimator, int(counts.sum()), len(counts)
        mean, deviations, stderr = scramble_statistics(sums, counts, halves)
        quantile = student_quantile(self.method.confidence, scrambles - 1)
        # If all scrambles agree, they may all have missed a region. The floors are half-widths, and so are halved.
        agreed = stderr <= EPSILON * np.abs(mean)
        unresolved = np.maximum(estimator.event_size, agreed * estimator.unsampled_value) * RULE_OF_THREE / paths
        if estimator.tail_contribution is not None:
            unresolved = np.maximum(unresolved, estimator.tail_contribution(RULE_OF_THREE / paths))
        stderr = np.maximum(abs(estimator.scale) * np.maximum(stderr, unresolved / 2), self.floor / 2)
        values = estimator.scale * (estimator.offset + mean)
        self.latest = self._with_convergence(
            Run(values, stderr, quantile, values + estimator.scale * deviations, paths, on_gpu=self.on_gpu)
        )
        return self.latest

    def _tolerance(self, run: Run) -> Floats:
        return np.maximum(self.allowed(run.values), self.atol)

    def _with_convergence(self, run: Run) -> Run:
        return dataclasses.replace(run, converged=bool((run.half_widths <= self._tolerance(run)).all()), atol=self.atol)

    def _tolerance_ratio(self, run: Run) -> float:
        """Returns the largest ratio of a half-width to its tolerance."""
        return min(1e99, float((run.half_widths / np.maximum(self._tolerance(run), 1e-200)).max()))

    def _at_rounding_level(self, run: Run) -> bool:
        """Returns whether more paths cannot help. Raises if single precision puts the tolerance out of reach."""
        tolerance, least = self._tolerance(run), run.quantile * self.floor / 2
        stuck = (least > tolerance) & (run.stderr <= self.floor)
        unreachable = stuck | (
            least > np.maximum(self.allowed(np.abs(run.values) + 4 * run.half_widths), 2 * tolerance)
        )
        if self.backend.precision == "single" and unreachable.any():
            raise InputError(
                f'precision: "single" rounds this result by about {least[unreachable][0]:.1g}, above the tolerance of '
                f'{tolerance[unreachable][0]:.1g}; use "double", or loosen rtol or atol'
            )
        return bool((stuck | (run.half_widths <= tolerance)).all())
