"""The stopping rule of `estimators/stacked/rounds.py`, for strikes that each have many figures.

A strike is done when all its figures meet their tolerances. Its paths are always summed in the same ranges, and it is
tested only where it would be alone.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.distributions import student_quantile
from pannier.core.method import Method
from pannier.estimators import error_bars
from pannier.estimators.error_bars import SCRAMBLES
from pannier.estimators.stacked.lookahead import Lookahead
from pannier.estimators.stacked.rounds import stacked_stream
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Block
from pannier.kernels.stacked import StackedOptions
from pannier.kernels.stacked_greeks import StackedGreeks
from pannier.sensitivities.stacked.rows import Rows

FEWEST_PATHS, MOST_PATHS = 16 * SCRAMBLES, 8192 * SCRAMBLES  # the general estimator starts at about the most
# Sobol's points integrate the first few normals well, and the remainder is nearly linear in the rest, so antithetic
# pairs in those cancel it. Three did best on cracks, where they save half of the paths.
_LEADING_NORMALS = 3
_FIRST_BIT = (FEWEST_PATHS // SCRAMBLES // 2).bit_length() - 1  # the first range is half of the first round


class FigureEstimates:
    """`figures` is (3, strikes, figures), as in `GreeksTable`. A strike counts only if it `is_done`."""

    def __init__(self, scale: Floats, figures: int) -> None:
        self.scale, self.figures = scale[:, None], np.zeros((3, len(scale), figures))
        self.paths = np.zeros(len(scale), np.int64)
        self.converged, self.is_done = np.zeros((2, len(scale)), np.bool_)

    def record(
        self, at: Any, values: Floats, stderr: Floats, quantile: float, paths: Any, converged: Any = True
    ) -> None:
        """`values` and `stderr` are before the scale."""
        scale = self.scale[at]
        self.figures[:, at] = scale * values, np.abs(scale) * stderr, np.abs(scale) * stderr * quantile
        self.paths[at], self.converged[at], self.is_done[at] = paths, converged, True

    def record_exact(self, wanted: Bools, values: Floats, errors: Floats, tolerances: Floats) -> None:
        """Records the strikes `wanted` whose errors are within the tolerance. The general estimator warns of others."""
        if (done := wanted & (errors <= tolerances).all(axis=1)).any():
            self.record(done, values[done], errors[done] / 2, 2.0, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Remainders:
    """`plan` has the laws of the listed `strikes` of `rows`, of which those that `are_valid` are run.

    Those that are `mirrored` take each point twice, the second time with all but its leading normals negated. The
    other fields have a row for every strike. Its figures are `offsets` + `signs` × the mean of its remainder, with
    errors of at least `floors`. `tolerance` maps all the figures to their acceptable half-widths.
    """

    plan: StackedGreeks
    strikes: Ints
    are_valid: Bools
    mirrored: Bools
    rows: Rows
    offsets: Floats
    signs: Floats
    floors: Floats
    tolerance: Callable[[Floats], Floats]

    def with_mirrors(self) -> tuple[StackedGreeks, Ints]:
        """The plan with a second row for each law that is mirrored, and for every row the place of that second."""
        plan, is_mirrored = self.plan, self.mirrored.repeat(self.rows.laws)
        places = len(is_mirrored) - 1 + is_mirrored.cumsum()
        if is_mirrored.any():
            rows = np.append(np.arange(len(is_mirrored)), np.flatnonzero(is_mirrored))
            options = StackedOptions(*[column[rows] for column in vars(plan.options).values()])
            options.factors[len(is_mirrored) :, :, _LEADING_NORMALS:] *= -1
            plan = StackedGreeks(options, plan.links.select(rows))
        return plan, places

    def laws_of(self, entries: Ints) -> Ints:
        return (entries[:, None] * self.rows.laws + np.arange(self.rows.laws)).ravel()

    def intervals(
        self, at: Ints, method: Method, sums: Floats, counts: Floats, halves: Floats | None
    ) -> tuple[Floats, Floats, float, Floats]:
        """From (scrambles, strikes, figures): values, standard errors, Student's quantile and the tolerance's ratio."""
        halves = None if halves is None else halves.reshape(2, len(counts), -1)
        mean, _, stderr = error_bars.scramble_statistics(sums.reshape(len(counts), -1), counts, halves)
        figures, quantile = self.offsets.copy(), student_quantile(method.confidence, len(counts) - 1)
        figures[at] += self.signs[at] * mean.reshape(len(at), -1)
        # On few paths the scrambles' errors are skewed, and a book's like trades miss together, as they share points.
        margin = 1 + FEWEST_PATHS / counts.sum()
        stderr = np.maximum(margin * stderr.reshape(len(at), -1), self.floors[at] / 2)
        return figures[at], stderr, quantile, (quantile * stderr / (self.tolerance(figures)[at] + 1e-300)).max(axis=1)


async def simulate(
    remainders: Remainders, backend: Backend, method: Method, estimates: FigureEstimates, check: Callable[[], object]
) -> None:
    """Records the strikes that meet their tolerance within `MOST_PATHS`, or all if `method` fixes the paths."""
    (plan, mirrors), active = remainders.with_mirrors(), np.flatnonzero(remainders.are_valid)
    stream = stacked_stream(method, plan.options.width)

    async def figure_sums(entries: Ints, blocks: Sequence[Block]) -> Floats:
        cells, parts = remainders.rows.laws * plan.outputs * sum(block.paths for block in blocks), []
        for start in range(0, len(entries), step := max(1, backend.wave_cells // cells)):
            check()
            wave = entries[start : start + step]
            laws, twice = remainders.laws_of(wave), remainders.mirrored[wave].repeat(remainders.rows.laws)
            both = await backend.stacked_greek_sums(plan, np.append(laws, mirrors[laws[twice]]), stream, blocks)
            sums = both[: len(laws)]
            sums[twice] = (sums[twice] + both[len(laws) :]) / 2
            parts.append(remainders.rows.figures(sums, remainders.laws_of(remainders.strikes[wave])))
        return np.concatenate(parts)

    if method.paths is not None and len(active):
        (blocks, counts), at = error_bars.fixed_blocks(method.paths, 1), remainders.strikes[active]
        sums = (await figure_sums(active, blocks)).transpose(1, 0, 2)
        values, stderr, quantile, ratios = remainders.intervals(at, method, sums, counts, None)
        finite = np.isfinite(stderr).all(axis=1)
        estimates.record(at[finite], values[finite], stderr[finite], quantile, method.paths, ratios[finite] <= 1)
        return
    # `count`, `goals` and `most` are paths per scramble: so far, at each strike's next test, and at the cap.
    count, most = 0, error_bars.power_of_two(min(method.max_paths or MOST_PATHS, MOST_PATHS) // SCRAMBLES)
    goals, summing = np.full(len(active), FEWEST_PATHS / SCRAMBLES), Lookahead(figure_sums, backend.idle_paths, most)
    total = np.zeros((SCRAMBLES, len(active), remainders.offsets.shape[1]))
    while (going := goals <= most).any():
        active, goals, total = active[going], goals[going], total[:, going]
        goal = int(goals.min())
        edges = [count, *(1 << bit for bit in range(max(count.bit_length(), _FIRST_BIT), goal.bit_length()))]
        blocks = [Block(range(SCRAMBLES), start, end - start) for start, end in itertools.pairwise(edges)]
        parts = (await summing(active, blocks)).transpose(1, 0, 2).reshape(len(blocks), *total.shape)
        for part in parts:
            first_half, total = total, total + part
        count, due = goal, np.flatnonzero(goals == goal)
        halves, counts = np.array([first_half[:, due], parts[-1][:, due]]) / (goal // 2), np.full(SCRAMBLES, 1.0 * goal)
        at = remainders.strikes[active[due]]
        values, stderr, quantile, ratios = remainders.intervals(at, method, total[:, due], counts, halves)
        done, paths = ratios <= 1, SCRAMBLES * goal * (1 + remainders.mirrored[active[due]])
        estimates.record(at[done], values[done], stderr[done], quantile, paths[done])
        # Errors fall as fast as 1 / n² at first, while the leading normal is coarsely sampled, and then as n^-0.85.
        # A strike that would miss the cap leaves now.
        room = SCRAMBLES * most / paths
        is_hopeful = ~done & (ratios < room ** (2.0 if SCRAMBLES * goal == FEWEST_PATHS else 0.85))
        goals[due] = np.where(is_hopeful, goal * np.minimum(error_bars.growth(ratios), room), np.inf)
