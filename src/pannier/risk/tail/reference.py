"""Computes accurate profits in a few scenarios, for the self-check and for stresses.

Each is a repricing on the scenario's market (`repricing.py`), on several independent scrambles of the points. The value
now and that in every scenario use common random numbers, so most of the noise cancels in a profit. A *scramble* is one
randomisation, and a *market group* is the scenarios that share one set of correlations.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.book import SETUP_COST, Book, Valuation
from pannier.risk.revaluation.pricers.barrier_pricer import BarrierPricer
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.workers import PIECE_COST, Workers, batches
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.tail.repricing import Repricing


@dataclasses.dataclass(frozen=True, eq=False)
class ReferenceProfits:
    """Profits by the reference estimator, with a column for each scenario.

    `replicates` has the book's in a row for each scramble, and `by_position` each position's mean over the scrambles.
    """

    replicates: Floats
    by_position: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class _SharedInputs:
    """What every task needs to value its holdings."""

    today: Valuation
    groups: Sequence[tuple[Valuation, Ints]]  # each market group, with its places among the scenarios
    risk_factors: DatedRiskFactors
    moves: Floats
    paths: int


def reference_profits(
    workers: Workers,
    progress_share: float,
    book: Book,
    scenarios: ScenarioSet,
    indices: Ints,
    paths: int,
    weights: Floats | None = None,
) -> ReferenceProfits:
    """Returns the reference profits in the scenarios `indices`, which must be increasing.

    `weights` scale the positions in the book's total. Trades are aged again here, since keeping every covariance would
    take too much memory in a large book.
    """
    count, speed = len(indices), 256 if book.positions[0].backend == "gpu" else 1  # a device needs larger tasks
    costs = np.array([each.reference_path_cost * paths + each.reference_setup_cost for each in book.positions]) / speed
    valuation = dataclasses.replace(book.valuation, vol_moves=scenarios.vol_moves)
    groups = [
        (dataclasses.replace(valuation, market=market), places) for market, places in scenarios.market_groups(indices)
    ]
    today, moves = (
        dataclasses.replace(valuation, horizon=0.0, vol_moves=None),
        host_log_returns(workers, scenarios.generator, indices),
    )
    shared = _SharedInputs(today, groups, book.risk_factors, moves, paths)
    # A pricer that was fitted to these scenarios has a reference of its own.
    fitted = {at: each.pricer for at, each in enumerate(book.positions) if isinstance(each.pricer, BarrierPricer)}
    costs[list(fitted)] = 0.0
    # Scenarios in a task: at least 32, and otherwise as many as cost eight ordinary tasks for the costliest position.
    width = min(count, max(32, int(8 * PIECE_COST / max(costs.max(), 1.0))))
    # Options with as many terms cost about the same, and in one task they share a stack. Its setup asks for long tasks.
    order = costs.argsort(kind="stable")
    order = order[~np.isin(order, list(fitted))]
    task_costs = (costs[order] * width + SETUP_COST / 4 / speed * min(width, len(groups))) / 2
    position_batches = batches(task_costs.tolist()) if len(order) else []
    places = [
        (order[positions], slice(first, min(first + width, count)))
        for first in range(0, count, width)
        for positions in position_batches
    ]
    holdings = book.holdings
    tasks = [([holdings[at] for at in positions.tolist()], part) for positions, part in places]
    results = workers.map(
        _profits, shared, tasks, progress_share, is_python=bool(costs.mean() * count < SETUP_COST / 4)
    )
    replicates, by_position = np.zeros((SCRAMBLES, count)), np.empty((len(holdings), count))
    own = [(each, moves[book.rows[at]], at) for at, each in fitted.items()]
    of_fitted = workers.map(_fitted_profits, (indices, paths), own, 0.0)
    places += [(np.array([at]), slice(count)) for at in fitted]
    for profits, (positions, part) in zip(itertools.chain(results, of_fitted), places, strict=True):
        replicates[:, part] += (profits if weights is None else weights[positions, None, None] * profits).sum(axis=0)
        by_position[positions, part] = profits.mean(axis=1)
    return ReferenceProfits(replicates, by_position)


def _fitted_profits(shared: tuple[Ints, int], task: tuple[BarrierPricer, Floats, int], backend: Backend) -> Floats:
    (indices, paths), (pricer, moves, place) = shared, task
    return pricer.reference_profits(backend, indices, moves, paths, place)[None]


def _profits(shared: _SharedInputs, task: tuple[Sequence[Holding], slice], backend: Backend) -> Floats:
    """Returns the profits of a task's holdings in its range of scenarios: (holdings, scrambles, scenarios)."""
    holdings, part = task
    values, to_nest = np.empty((len(holdings), SCRAMBLES, part.stop - part.start)), set[int]()
    with backend.translating_memory_errors():
        for valuation, places in shared.groups:
            if len(own := places[(part.start <= places) & (places < part.stop)]):
                repricing = Repricing(valuation, shared.risk_factors, shared.moves[:, own], shared.paths)
                values[:, :, own - part.start] = repricing.values(holdings, backend, to_nest)
        return values - Repricing(shared.today, None, np.zeros((0, 1)), shared.paths).values(holdings, backend, to_nest)
