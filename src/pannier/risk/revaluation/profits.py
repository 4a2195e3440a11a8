"""Revalues every position in every scenario, and returns the profits: the value at the horizon less the value now.

The work is cut into tasks, each some batches of positions in a range of scenarios. Memory then holds only the
running tasks' moves, and one total for each scenario.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.ageing.model_returns import ReturnsToMoves
from pannier.risk.revaluation.book import Book, holding_error
from pannier.risk.revaluation.kernel_batches import PositionBatch
from pannier.risk.revaluation.workers import PIECE_COST, Workers, batches

_CALL_COST = 3e4  # the overhead of valuing one batch, in the units of `Pricer.cost`
_FEWEST_TASKS = 4
_CALLS_OUTWEIGHED = 50  # how many times that overhead a call should cost


class ScenarioGenerator(Protocol):
    """A source of scenarios, any of which can be drawn again from its index. It must pickle."""

    def draw(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        """Returns the log returns on the device, (risk factors, scenarios), and the likelihood ratios on the host.

        `indices` must be increasing. If vols move, a row follows for each of the market's prices.
        """


@dataclasses.dataclass(frozen=True, eq=False)
class StoredReturns:
    """A `ScenarioGenerator` of stored returns: risk factor k makes `fractions[k]` of the move in row `rows[k]`."""

    values: Floats
    rows: Ints
    fractions: Floats
    to_moves: ReturnsToMoves

    def draw(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        log_returns = self.to_moves(self.values[self.rows[:, None], indices]) * self.fractions[:, None]
        return backend.xp.asarray(log_returns, dtype=backend.dtype), np.ones(len(indices))


class _Task(NamedTuple):
    """A range of the book's batches in the scenarios `indices`, and any `weights` by which to sum over those."""

    indices: Ints
    batches: slice
    weights: Floats | None = None


def book_profits(
    workers: Workers, progress_share: float, book: Book, generator: ScenarioGenerator, indices: Ints
) -> tuple[Floats, Floats]:
    """Returns the book's profit and the likelihood ratio in each of the scenarios `indices`.

    With a proxy, the profit is NaN in a scenario that it does not cover.
    """
    partition = list(_partition(book, len(indices)))
    profits, ratios = np.zeros(len(indices)), np.empty(len(indices))
    tasks, paths_before = [_Task(indices[part], own) for part, own in partition], workers.paths
    for (result, ratio), (part, _) in zip(
        workers.map(_profits, (book, generator), tasks, progress_share), partition, strict=True
    ):
        profits[part] += result
        ratios[part], workers.paths = ratio, paths_before + min(part.stop, len(indices))
    return profits, ratios


def position_profits(
    workers: Workers, progress_share: float, book: Book, generator: ScenarioGenerator, indices: Ints, weights: Floats
) -> Floats:
    """Returns each position's profits, summed over `indices` by each column of `weights`: (positions, columns)."""
    tasks = [_Task(indices[part], own, weights[part]) for part, own in _partition(book, len(indices))]
    sums = np.zeros((len(book.positions), weights.shape[1]))
    for result, task in zip(
        workers.map(_weighted_profits, (book, generator), tasks, progress_share), tasks, strict=True
    ):
        sums[[place for batch in book.batches[task.batches] for place in batch.places]] += result
    return sums


def host_log_returns(workers: Workers, generator: ScenarioGenerator, indices: Ints) -> Floats:
    """Returns the scenarios' log returns, and after them any vol moves, as a NumPy array with a column for each."""
    (drawn,) = workers.map(_draw_on_host, generator, [indices], 0.0)
    return drawn


def _partition(book: Book, count: int) -> Iterator[tuple[slice, slice]]:
    """Returns the range of scenarios and the range of batches of each task, sized by cost and by memory."""
    speed = 256 if book.positions[0].backend == "gpu" else 1  # a device needs larger tasks to fill it
    costs = np.array([batch.cost for batch in book.batches]) / speed
    # A task's scenarios are capped outright, by the memory for their moves, and by the costliest batch. Each task draws
    # them again, so it takes the whole book if that leaves enough scenarios to outweigh the calls.
    whole_book = max(PIECE_COST / costs.sum(), _CALLS_OUTWEIGHED * _CALL_COST / costs.mean())
    most = min(8_192 * speed, (1 << 21) * min(speed, 8) // book.input_count, 4 * PIECE_COST / costs.max(), whole_book)
    # A short pass is still cut up for the threads, if its tasks stay worth their overhead.
    most = min(most, max(count / _FEWEST_TASKS, PIECE_COST / _FEWEST_TASKS / costs.sum(), 256 * speed))
    width = 1 << int(np.log2(max(most, 8)))
    cost_scale = min(1.0, PIECE_COST / (100 * book.input_count * width / speed))
    ranges = batches((cost_scale * (costs * min(width, count) + _CALL_COST)).tolist())
    return ((slice(first, first + width), own) for first in range(0, count, width) for own in ranges)


def _draw_on_host(generator: ScenarioGenerator, indices: Ints, backend: Backend) -> Floats:
    return on_host(backend, generator.draw(backend, indices)[0])


def _draw(book: Book, generator: ScenarioGenerator, indices: Ints, backend: Backend) -> tuple[DeviceArray, Floats]:
    """A generator that gives no vol moves leaves the vols as they are."""
    moves, ratios = generator.draw(backend, indices)
    if len(moves) < book.input_count:
        moves = backend.xp.concatenate(
            [moves, backend.xp.zeros((book.input_count - len(moves), len(indices)), moves.dtype)]
        )
    return moves, ratios


def _batch_profits(
    book: Book, batch: PositionBatch, moves: DeviceArray, by_position: bool, backend: Backend
) -> DeviceArray:
    try:
        return batch.profits(backend, moves, by_position)
    except InputError as error:
        raise holding_error(book.positions[batch.places[0]].holding, error) from None


def _profits(shared: tuple[Book, ScenarioGenerator], task: _Task, backend: Backend) -> tuple[Floats, Floats]:
    book, (moves, ratios) = shared[0], _draw(*shared, task.indices, backend)
    proxies = [batch for batch in book.batches[task.batches] if batch is book.proxy]
    own = book.batches[task.batches][len(proxies) :]
    with np.errstate(over="ignore", invalid="ignore"):  # the position at fault is named below
        parts = (_batch_profits(book, batch, moves, False, backend) for batch in own)
        total = backend.to_host(sum(parts))[0] if own else np.zeros(len(ratios))
        for batch in () if np.isfinite(total).all() else own:
            is_finite = np.isfinite(backend.to_host(batch.profits(backend, moves, True))).all(axis=1)
            if not is_finite.all():
                reason = f"it overflows {backend.precision} precision in a scenario; check the vols and the horizon"
                raise holding_error(book.positions[batch.places[is_finite.argmin()]].holding, InputError(reason))
    return sum((backend.to_host(each.profits(backend, moves, False))[0] for each in proxies), total), ratios


def _weighted_profits(shared: tuple[Book, ScenarioGenerator], task: _Task, backend: Backend) -> Floats:
    book, moves, weights = shared[0], _draw(*shared, task.indices, backend)[0], backend.xp.asarray(task.weights)
    sums = [_batch_profits(book, batch, moves, True, backend) @ weights for batch in book.batches[task.batches]]
    return backend.to_host(backend.xp.concatenate(sums))
