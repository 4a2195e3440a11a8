"""Finds a book's profit in many scenarios, with full revaluation only where the reported measures need it.

A proxy (`revaluation/proxy.py`) values the options that it can in every scenario. The tail is then revalued in full,
so VaR, the shortfall and the contributions are those of full revaluation. That also measures the proxy's error, as does
a pilot sample from the body. If it is too large, every scenario is revalued in full.
"""

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.profits import book_profits, host_log_returns
from pannier.risk.revaluation.proxy import candidates, cost_of, with_proxy
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.tail.quantiles import LossSample

_PILOT_RUNS, _RUN = 8, 32  # the pilot is runs of successive scenarios, which are quick to draw
_FEWEST_SCENARIOS = 8_192
_LEAST_COST = 5e7  # of the work that a proxy could save, in the units of `Pricer.cost`
_TAIL = 2.0  # times the largest tail probability: the scenarios that are revalued in full
# The proxy's error as a share of the tolerance, on a typical profit: the aim of the fit, and the most that is accepted.
_AIM, _MOST_ERROR = 0.01, 0.2
_LOOSEST = 1e-3  # a looser tolerance would save little, and spoil the profits that are reported


def scenario_profits(
    workers: Workers, progress_share: float, book: Book, scenarios: ScenarioSet, probability: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Returns the profit and the likelihood ratio in every scenario. `probability` is that of the widest tail."""
    found = None
    if _may_gain(book, scenarios, probability):
        book = book.with_vol_moves(workers, scenarios.vol_moves)
        found = _by_proxy(workers, progress_share, book, scenarios, probability, min(tolerance, _LOOSEST))
    return found or scenarios.profits(workers, progress_share, book)


def _may_gain(book: Book, scenarios: ScenarioSet, probability: float) -> bool:
    """Whether the run is large, its tail is small, and no scenario needs a market of its own."""
    is_one_market = scenarios.market_indices is None and scenarios.markets[0] is book.valuation.market
    is_large = scenarios.count >= _FEWEST_SCENARIOS and book.cost * scenarios.count >= _LEAST_COST
    return is_one_market and is_large and _TAIL * probability < 0.5


def _by_proxy(
    workers: Workers, progress_share: float, book: Book, scenarios: ScenarioSet, probability: float, tolerance: float
) -> tuple[Floats, Floats] | None:
    """Returns None if the proxy would take less than a third of the book's work, or if it errs."""
    count, generator, sets = scenarios.count, scenarios.generator, candidates(book, scenarios.count)
    if sum(cost_of(book, places) for places in sets) < book.cost / 3:
        return None

    def in_full(indices: Ints) -> Floats:
        paths_before, (found, _) = workers.paths, book_profits(workers, 0.0, book, generator, indices)
        workers.paths = paths_before
        return found

    pilot = (np.arange(_PILOT_RUNS)[:, None] * count // _PILOT_RUNS + np.arange(_RUN)).ravel()
    of_pilot = in_full(pilot)
    # Half the interquartile range, since a few large losses would inflate a standard deviation.
    if (typical := float(np.ptp(np.quantile(of_pilot, [0.25, 0.75]))) / 2) <= book.rounding:
        return None
    moves = host_log_returns(workers, generator, pilot)
    moves = np.pad(moves, [(0, max(0, book.input_count - len(moves))), (0, 0)])
    proxied = with_proxy(workers, book, sets, moves, count, _AIM * tolerance * typical)
    if proxied.proxy is None:
        return None
    paths_before, most_error = workers.paths, max(_MOST_ERROR * tolerance * typical, book.rounding)
    profits, ratios = book_profits(workers, progress_share, proxied, generator, np.arange(count))
    is_outside = np.isnan(profits)
    # Scenarios outside the proxy's boxes are ranked as the best, which can only widen the tail.
    edge = LossSample(np.where(is_outside, -np.inf, -profits), ratios).var(_TAIL * probability)
    needed = np.flatnonzero(is_outside | (-profits >= edge - 2 * most_error))
    exact = in_full(needed)
    if (np.abs(np.append(exact - profits[needed], of_pilot - profits[pilot])) > most_error).any():
        workers.paths = paths_before
        return None
    profits[needed] = exact
    return profits, ratios
