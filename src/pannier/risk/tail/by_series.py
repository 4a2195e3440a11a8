"""Gives a book's barrier options pricers that are fitted to the run's scenarios."""

import dataclasses

import numpy as np

from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.pricers.barrier_pricer import BarrierPricer, with_barrier_pricer
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet

_MOST_SCENARIOS, _MOST_CELLS = 1 << 16, 1 << 23  # of the sample of moves to which they are fitted


def with_barrier_pricers(workers: Workers, book: Book, scenarios: ScenarioSet) -> tuple[Book, ScenarioSet]:
    """Returns both as they are if nested simulation was asked for, or if the scenarios have markets of their own."""
    valuation, places = book.valuation, [at for at, each in enumerate(book.positions) if each.is_piecewise]
    is_one_market = len(scenarios.markets) == 1 and scenarios.markets[0] is valuation.market
    if (
        not (places and is_one_market)
        or valuation.revaluation == "nested"
        or scenarios.vol_moves != valuation.vol_moves
    ):
        return book, scenarios
    count = min(scenarios.count, _MOST_SCENARIOS, _MOST_CELLS // book.input_count)
    moves = host_log_returns(workers, scenarios.generator, np.arange(count) * scenarios.count // count)
    tasks, positions = [(book.positions[at], moves[book.rows[at]]) for at in places], list(book.positions)
    for at, position in zip(places, workers.map(with_barrier_pricer, valuation, tasks, 0.4), strict=True):
        positions[at] = position
    if (searched := scenarios.fitted_book) is not None:
        # The search for rare losses goes far beyond the scenarios, where it can do with nested simulation.
        far = [
            dataclasses.replace(new, pricer=dataclasses.replace(new.pricer, rough=old.pricer))
            if isinstance(new.pricer, BarrierPricer)
            else old
            for old, new in zip(searched.positions, positions, strict=True)
        ]
        scenarios = dataclasses.replace(scenarios, fitted_book=dataclasses.replace(searched, positions=far))
    return dataclasses.replace(book, positions=positions), scenarios
