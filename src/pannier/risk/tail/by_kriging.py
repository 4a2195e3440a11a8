"""Gives a book's barrier options pricers that are fitted to the run's scenarios, and their goals in the self-check."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pannier.core.arrays import Floats
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.pricers.barrier_pricer import BarrierPricer, with_barrier_pricer
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.tail.quantiles import LossSample
from pannier.risk.tail.self_check import SelfCheck
from pannier.risk.tail.strata import var_band

_MOST_SCENARIOS, _MOST_CELLS = 1 << 16, 1 << 23  # of the sample of moves to which they are fitted
_MISS, _MISS_WITH_LEEWAY = 0.2, 0.5  # shares of the tolerance: misses that leave the self-check within its own goals
_WITHIN_REACH = 4  # times the surfaces' likely error is a tolerance that needs only a few repricings
_ROUGHNESS = 3e-3  # of a value's deviation: how far from smooth in the vols a fitted smile makes it
_LOOSEST_AIM = 4e-3  # the relative error in a figure, beyond which moving vols do not loosen the check
_SHORT_TAIL = 5  # scenarios beyond VaR, as in 500 days at 99%


def with_barrier_pricers(workers: Workers, book: Book, scenarios: ScenarioSet) -> tuple[Book, ScenarioSet]:
    """Returns both as they are if nested simulation was asked for, or if the scenarios have markets of their own."""
    valuation, places = book.valuation, [at for at, each in enumerate(book.positions) if each.is_piecewise]
    if not (places and scenarios.share_valuation(valuation)) or valuation.revaluation == "nested":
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


def check_with_barriers(
    check: Callable[[Book, float], SelfCheck],
    book: Book,
    sample: LossSample,
    tails: Floats,
    tolerance: float,
    has_leeway: bool,
) -> SelfCheck:
    """Runs the self-`check` of a book at a tolerance, once that is shared among the barriers.

    A tolerance that `has_leeway` gives way in two cases. If the book is hedged to within the tolerance of its barriers'
    own deviation, its losses are only their errors, and it is judged against that deviation. And with moving vols a
    surface can be so poor that to reprice the tail would take several times as long as the rest of the run. The check
    then aims lower, and is still judged by the tolerance.
    """
    fitted = {at: each.pricer for at, each in enumerate(book.positions) if isinstance(each.pricer, BarrierPricer)}
    if not fitted:
        return check(book, tolerance)
    size, positions = max(sample.deviation, np.abs(sample.figures(tails)).min().item()), list(book.positions)
    aim, gross = tolerance, sum(each.deviation for each in fitted.values())
    if is_hedged := has_leeway and 0 < size < tolerance * gross:
        aim = tolerance = tolerance * gross / size
    elif has_leeway and book.valuation.vol_moves and size:
        least = (_ROUGHNESS * each.deviation * each.exact.trade.is_refitted for each in fitted.values())
        error = math.hypot(*map(max, least, (each.error for each in fitted.values())))
        aim = max(tolerance, min(_WITHIN_REACH * error / size, _LOOSEST_AIM))
    goal = (_MISS_WITH_LEEWAY if has_leeway else _MISS) * aim * size / math.sqrt(len(fitted))
    tail = sample.order[: var_band(sample, tails.max().item()).stop]
    required = _required(sample, tails, goal)
    for at, pricer in fitted.items():
        own = dataclasses.replace(pricer, goal=goal, tail=tail, required=required)
        positions[at] = dataclasses.replace(positions[at], pricer=own)
    checked = check(dataclasses.replace(book, positions=positions), aim)
    if is_hedged:  # so the true figures may be zero
        widths = np.maximum(checked.sampling_half_widths, np.abs(checked.corrected.figures(tails)))
        checked = dataclasses.replace(checked, sampling_half_widths=widths)
    return dataclasses.replace(checked, allowed=checked.allowed * (tolerance / aim))


def _required(sample: LossSample, tails: Floats, goal: float) -> list[int]:
    """Returns the scenarios whose own errors would pass into a figure, since too few others share in it.

    They are those of a short tail, and the three around VaR unless their losses are within the `goal` of each other.
    """
    required = list[int]()
    for rank in map(sample.rank, tails.tolist()):
        own = sample.order[0 if rank <= _SHORT_TAIL else rank - 1 : rank + 2]
        if np.ptp(sample.losses[own]) > goal:
            required += own.tolist()
    return required
