"""The stopping rule for a stack of options: all advance together in rounds, and each leaves when it is done.

The intervals and the growth of the paths are those of `stopping_rule.py`. A row's paths are always summed in the same
ranges, from one power of two to the next, and it is tested only where it would be alone. So no row depends on another.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.core.distributions import student_quantile
from pannier.core.method import Method
from pannier.estimators import error_bars
from pannier.estimators.error_bars import SCRAMBLES
from pannier.estimators.stacked.lookahead import Lookahead
from pannier.estimators.stacked.options import RowEstimates
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Block, Stream
from pannier.kernels.stacked import StackedOptions
from pannier.qmc.streams import make_stream

FEWEST_PATHS, MOST_PATHS = 8 * SCRAMBLES, 1024 * SCRAMBLES  # beyond the most, a pilot sample repays its cost
_WIDE, _MOST_WIDE_PATHS = 128, 128 * SCRAMBLES  # with more terms than that, coarser levels repay theirs sooner
_HARDER = np.array([3.0, 100.0])  # sizes of the next order, over the tolerance, that call for more paths at once
_SETTLED = 32  # paths per scramble, by which the leading factor's error is gone and the rest falls more slowly
_UNSEEN = 0.2  # the least half-width on the fewest paths, as a share of the next order. From random baskets
_FIRST_BIT = (FEWEST_PATHS // SCRAMBLES // 2).bit_length() - 1  # the first range is half of the first round


@dataclasses.dataclass(frozen=True, eq=False)
class StackedEstimator:
    """Each option in `plan` is worth `scale` × (`offset` + its mean).

    Before `scale`, `floor` is the error that paths cannot cut, and `next_order` the size of what is simulated.
    `tolerance` maps the values of some options to their acceptable half-widths. Only the options `wanted` are run, and
    `rows` has each option's place in the estimates.
    """

    plan: StackedOptions
    wanted: Ints
    rows: Ints
    offset: Floats
    scale: Floats
    floor: Floats
    next_order: Floats
    leading_share: Floats  # of the residual variance, in the first factor
    tolerance: Callable[[Floats, Ints], Floats]


async def simulate(estimator: StackedEstimator, backend: Backend, method: Method, estimates: RowEstimates) -> None:
    """Records the rows that meet their tolerance within `MOST_PATHS`, or all of them if `method` fixes the paths."""
    stream, active = stacked_stream(method, estimator.plan.width), estimator.wanted
    if method.paths is not None:
        blocks, counts = error_bars.fixed_blocks(method.paths, 1)
        sums = await backend.stacked_sums(estimator.plan, active, stream, blocks)
        values, stderr, quantile = _intervals(estimator, active, method, sums.T, counts, None)
        converged, finite = quantile * stderr <= estimator.tolerance(values, active), np.isfinite(stderr)
        rows = estimator.rows[active[finite]]
        estimates.record(rows, values[finite], stderr[finite], quantile, method.paths, converged[finite])
        means = (sums / counts)[finite, :SCRAMBLES] * estimator.scale[active[finite], None]
        estimates.deviations[rows] = means - means.mean(axis=1, keepdims=True)
        return
    # `count`, `goals` and `most` are paths per scramble: so far, at each row's next test, and at the cap.
    cap = MOST_PATHS if estimator.plan.width <= _WIDE else _MOST_WIDE_PATHS
    count, most = 0, error_bars.power_of_two(min(method.max_paths or cap, cap) // SCRAMBLES)
    goals, total = _first_goals(estimator, active), np.zeros((SCRAMBLES, len(active)))
    summing = Lookahead(
        lambda rows, blocks: backend.stacked_sums(estimator.plan, rows, stream, blocks), backend.idle_paths, most
    )
    while (going := goals <= most).any():
        active, goals, total = active[going], goals[going], total[:, going]
        goal = int(goals.min())
        edges = [count, *(1 << bit for bit in range(max(count.bit_length(), _FIRST_BIT), goal.bit_length()))]
        blocks = [Block(range(SCRAMBLES), start, end - start) for start, end in itertools.pairwise(edges)]
        parts = (await summing(active, blocks)).T.reshape(len(blocks), SCRAMBLES, -1)
        for part in parts:
            first_half, total = total, total + part
        count, due = goal, np.flatnonzero(goals == goal)
        halves, counts = np.array([first_half[:, due], parts[-1][:, due]]) / (goal // 2), np.full(SCRAMBLES, 1.0 * goal)
        values, stderr, quantile = _intervals(estimator, active[due], method, total[:, due], counts, halves)
        ratios = quantile * stderr / estimator.tolerance(values, active[due])
        done = ratios <= 1
        estimates.record(estimator.rows[active[due[done]]], values[done], stderr[done], quantile, SCRAMBLES * goal)
        if done.all() and len(due) == len(active):
            return
        # After the first test errors seldom fall faster than n^-0.9. A row that would then miss the cap leaves now.
        is_hopeful = ~done & (ratios < (most / goal) ** 0.9)
        growth = error_bars.growth(ratios if goal < _SETTLED else ratios**1.5)
        goals[due] = np.where(is_hopeful, np.minimum(goal * growth, most), np.inf)


def _first_goals(estimator: StackedEstimator, options: Ints) -> Floats:
    """The paths per scramble at the first test: two or four times the fewest, if the fewest would seldom do."""
    scale = estimator.scale[options]
    tolerance = estimator.tolerance(scale * estimator.offset[options], options)
    doublings = _HARDER.searchsorted(np.abs(scale) * estimator.next_order[options] / tolerance)
    return np.exp2(doublings) * (FEWEST_PATHS // SCRAMBLES)


def _intervals(
    estimator: StackedEstimator, options: Ints, method: Method, sums: Floats, counts: Floats, halves: Floats | None
) -> tuple[Floats, Floats, float]:
    """Returns the values, their standard errors and Student's quantile."""
    mean, _, stderr = error_bars.scramble_statistics(sums, counts, halves)
    # Few paths can miss the tails of the lesser factors altogether, and then agree with each other.
    unseen = _UNSEEN * (FEWEST_PATHS / counts.sum()) ** 1.5 * (1 - estimator.leading_share[options])
    floor = np.maximum(estimator.floor[options], unseen * estimator.next_order[options])
    stderr = np.maximum(_error_margin(counts.sum()) * stderr, floor / 2)
    scale, quantile = estimator.scale[options], student_quantile(method.confidence, len(counts) - 1)
    return scale * (estimator.offset[options] + mean), np.abs(scale) * stderr, quantile


def stacked_stream(method: Method, width: int) -> Stream:
    """Equally spaced points under a wide normal are the trapezoid rule, whose error on a smooth factor is tiny."""
    return _shifted_stream(method.seed, width - 1)


@functools.lru_cache(maxsize=64)
def _shifted_stream(seed: int, dimensions: int) -> Stream:
    return dataclasses.replace(make_stream(Method(seed=seed), dimensions), shifted_only=True)


def _error_margin(paths: float) -> float:
    """The factor on a standard error. It is 1.5 on the fewest paths, where errors are least normal, and then fades.

    A book's trades share their points, so like trades miss together, and an unlucky seed would fail a whole book.
    """
    return float(1 + 0.5 * (FEWEST_PATHS / paths) ** 0.25)
