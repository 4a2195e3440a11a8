"""Gives trades whose consistent smile changes with the scenario pricers that are fitted to the run's scenarios."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.moved_laws import has_moved_laws
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.pricers.between_laws import BetweenLaws, between_laws
from pannier.risk.revaluation.pricers.interpolation import InterpolatedPricer
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet

_EVEN, _SMALL_SAMPLE = 8_192, 256  # scenarios in the two even samples
_DRAWN = 4_096  # scenarios at a time
_TRADES_PER_TASK = 32


def with_rough_pricers(book: Book) -> Book:
    """Returns the book for searches that go far beyond the scenarios, where each new market would need a fit.

    They only steer the scenarios or give a size, so today's fit will do, with its vols scaled.
    """
    positions = [
        dataclasses.replace(each, pricer=dataclasses.replace(each.pricer, is_rough=True))
        if isinstance(each.pricer, InterpolatedPricer) and each.pricer.scaled_states
        else each
        for each in book.positions
    ]
    return book if positions == list(book.positions) else dataclasses.replace(book, positions=positions)


def with_law_pricers(workers: Workers, book: Book, scenarios: ScenarioSet) -> tuple[Book, ScenarioSet]:
    """Returns both as they are if the scenarios have markets of their own."""
    lattices = {
        at: pricer
        for at, pricer in enumerate(each.pricer for each in book.positions)
        if isinstance(pricer, InterpolatedPricer)
        and pricer.scaled_states
        and has_moved_laws(pricer.scaled_states.trade)
    }
    if not (lattices and scenarios.share_valuation(book.valuation)):
        return book, scenarios
    listed = [(pricer, book.rows[at]) for at, pricer in lattices.items()]
    tasks = [listed[first : first + _TRADES_PER_TASK] for first in range(0, len(listed), _TRADES_PER_TASK)]
    shared = *_samples(workers, scenarios), scenarios.count
    found = (each for own in workers.map(_fitted, shared, tasks, 0.1, is_python=True) for each in own)
    pricers = {at: pricer for at, pricer in zip(lattices, found, strict=True) if pricer is not None}
    if (searched := scenarios.fitted_book) is not None and searched.valuation == book.valuation:
        far = {
            at: dataclasses.replace(each, beyond=dataclasses.replace(each.beyond, is_rough=True))
            for at, each in pricers.items()
        }
        scenarios = dataclasses.replace(scenarios, fitted_book=_with_pricers(searched, far))
    return _with_pricers(book, pricers), scenarios


def _samples(workers: Workers, scenarios: ScenarioSet) -> tuple[Floats, Floats]:
    """Returns the moves of an even sample of the scenarios with the extreme ones added, and of a small even sample."""
    count, wide, small = scenarios.count, [], []
    for indices in np.array_split(np.arange(count), -(-count // _DRAWN)):
        moves = host_log_returns(workers, scenarios.generator, indices)
        # An odd stride, since every 2ᵏth Sobol' point falls in one corner.
        is_wide, is_small = (indices % (count // size | 1) == 0 for size in (_EVEN, _SMALL_SAMPLE))
        is_wide[moves.argmin(axis=1)] = is_wide[moves.argmax(axis=1)] = True
        wide.append(moves[:, is_wide])
        small.append(moves[:, is_small])
    return np.hstack(wide), np.hstack(small)


def _fitted(
    shared: tuple[Floats, Floats, int], task: Sequence[tuple[InterpolatedPricer, Ints]], backend: Backend
) -> list[BetweenLaws | None]:
    wide, small, count = shared
    return [between_laws(lattice, wide[rows], small[rows], count, backend) for lattice, rows in task]


def _with_pricers(book: Book, pricers: dict[int, BetweenLaws]) -> Book:
    positions = [
        dataclasses.replace(each, pricer=pricers.get(at, each.pricer)) for at, each in enumerate(book.positions)
    ]
    return dataclasses.replace(book, positions=positions)
