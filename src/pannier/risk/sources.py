"""Chooses where a run's scenarios come from, and refuses too few of them."""

import dataclasses
import math
from collections.abc import Sequence

from pannier.core.errors import InputError
from pannier.market.market import risk_factors
from pannier.risk.history.period import Period
from pannier.risk.history.returns import PastReturns, past_returns
from pannier.risk.history.vol_of_vol import estimated_vol_of_vol
from pannier.risk.horizon import Horizon
from pannier.risk.relative_returns import as_relative
from pannier.risk.results import percent
from pannier.risk.revaluation.ageing.valuation import VolMoves
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.historical import historical_scenarios
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.scenarios.simulated import SCRAMBLES, SimulatedReturns, simulate
from pannier.risk.scenarios.stress import Scenario
from pannier.risk.scenarios.user import user_scenarios
from pannier.risk.scenarios.vol_factors import VolLaw
from pannier.risk.settings import DEFAULT_SCENARIOS, Risk
from pannier.risk.tail.by_laws import with_rough_pricers
from pannier.risk.tail.importance import excess_beyond_worst, with_importance_sampling
from pannier.risk.tail.quantiles import LossSample
from pannier.risk.tail.small_samples import ENOUGH_IN_TAIL

_IMPORTANCE_FROM = 0.999  # the confidence from which importance sampling is the default
_FEWEST_SIMULATED, _FEWEST_GIVEN = 10, 1  # scenarios needed beyond VaR
_FEWEST_WITH_IMPORTANCE, _LEAST_TAIL_PROBABILITY = 4_096, 1e-7  # the limits of importance sampling


def uses_importance(risk: Risk) -> bool:
    return risk.is_simulated and (max(risk.levels) >= _IMPORTANCE_FROM if risk.importance is None else risk.importance)


def vol_moves_of(risk: Risk) -> VolMoves | None:
    """Returns how the scenarios will move vols, so that the book can be prepared for that."""
    if isinstance(risk.scenarios, tuple) and any(each.vol_shifts for each in risk.scenarios):
        return "shifts"
    return "multipliers" if risk.vol_of_vol or risk.vol_history else None


def check_count(risk: Risk) -> None:
    """Refuses too few scenarios for the confidence level, before any work. Given ones are counted once checked."""
    level, given = max(risk.levels), risk.scenarios
    if given == "history" and risk.history is None:
        raise InputError('scenarios: is "history", and there is none; give a history of prices')
    for key in risk.history_keys if risk.history is None else ():
        remedy = 'or set vol_of_vol to "history"' if key == "vol_history" and risk.is_simulated else "or remove it"
        raise InputError(f"{key}: is for historical simulation, and there is no history; give one, {remedy}")
    if risk.returns is not None and risk.is_simulated and not risk.stresses:
        raise InputError("returns: is for a history, stresses or your own scenarios, and there are none; remove it")
    if not risk.is_simulated:
        return
    count = given or DEFAULT_SCENARIOS
    if not uses_importance(risk):
        check_tail("scenarios", count, level, _FEWEST_SIMULATED)
    elif 1 - level < _LEAST_TAIL_PROBABILITY / 1.001:
        raise InputError(
            f"confidence: {percent(level)} leaves too few scenarios in the tail; ask for 99.99999% at most"
        )
    elif count < _FEWEST_WITH_IMPORTANCE:
        raise InputError(
            f"scenarios: {count:,} are too few to find the tail beyond {percent(level)}, even with importance "
            f"sampling; give {_FEWEST_WITH_IMPORTANCE:,} or more"
        )
    if count < SCRAMBLES:
        raise InputError(f"scenarios: {count} are too few for an interval; give {SCRAMBLES} or more")


def scenarios_for(workers: Workers, book: Book, risk: Risk, horizon: Horizon) -> ScenarioSet:
    """Returns the historical, user or simulated scenarios that the settings ask for."""
    market = book.valuation.market
    if risk.history is not None:
        windows = historical_scenarios(
            returns_of(book, risk, Period.of(risk)), risk.filter, book.risk_factors, market, horizon
        )
        check_tail("history", windows.count, max(risk.levels))
        return windows
    if not risk.is_simulated:
        relative = as_relative(risk.scenarios, risk, (), market, "scenarios")
        given = user_scenarios(relative, book.risk_factors, market, horizon.years, "scenarios")
        check_tail("scenarios", given.count, max(risk.levels))
        return given
    # Scenarios are always fitted to the default revaluation, so that every revaluation sees the same ones.
    fitted_book = book.prepared_again(workers, 0.1, dataclasses.replace(book.valuation, revaluation="conditioning"))
    count = risk.scenarios or DEFAULT_SCENARIOS
    vols = None if risk.vol_of_vol is None else VolLaw(risk.vol_of_vol, risk.vol_correlation or 0.0)
    fitted_book = with_rough_pricers(fitted_book)
    generator = simulate(workers, fitted_book, count, risk.drift, risk.student_t, vols)
    if uses_importance(risk):
        generator = with_importance_sampling(workers, fitted_book, generator, max(risk.levels), count)
    return ScenarioSet(
        "simulation",
        count,
        generator,
        generator.batch_starts,
        [market],
        fitted_book=fitted_book,
        vol_moves="multipliers" if generator.vols else None,
    )


def returns_of(book: Book, risk: Risk, period: Period) -> PastReturns:
    """Returns the past returns of the prices that a scenario has to move."""
    assert risk.history is not None
    market, dated = book.valuation.market, book.risk_factors
    names = [risk_factors(market).names[at] for at in sorted(set(dated.prices[dated.times > 0].tolist()))]
    return past_returns(risk.history, names, market, period, risk.returns, risk.vol_history)


def with_vol_of_vol(risk: Risk, book: Book) -> Risk:
    """Returns the settings with an estimate wherever `vol_of_vol` says "history"."""
    if risk.vol_of_vol is None or risk.vol_history is None or not risk.estimates_vol_of_vol:
        return risk
    market = book.valuation.market
    estimates = estimated_vol_of_vol(risk.vol_of_vol, risk.vol_history, _held(book), market, Period.of(risk))
    return dataclasses.replace(risk, vol_of_vol=estimates)


def _held(book: Book) -> list[str]:
    """The prices that the book depends on."""
    return [risk_factors(book.valuation.market).names[at] for at in sorted(set(book.risk_factors.prices.tolist()))]


def stresses_of(book: Book, risk: Risk) -> Sequence[Scenario]:
    """Returns the stresses, with all their moves as relative returns."""
    return tuple(as_relative(risk.stresses, risk, _held(book), book.valuation.market, "stresses"))


def undrawn_excess(workers: Workers, scenarios: ScenarioSet, risk: Risk, loss_sample: LossSample) -> float:
    """Returns the mean excess of the loss over the worst scenario's, for a simulation without importance sampling.

    For any other scenarios it is 0.
    """
    if scenarios.fitted_book is None or not isinstance(scenarios.generator, SimulatedReturns) or uses_importance(risk):
        return 0.0
    return excess_beyond_worst(workers, scenarios.fitted_book, scenarios.generator, loss_sample)


def check_tail(field: str, count: int, level: float, fewest: int = _FEWEST_GIVEN) -> None:
    """Raises unless `count` scenarios leave at least `fewest` beyond VaR."""
    needed, advised = (math.ceil(each / (1 - level) * (1 - 1e-9)) for each in (fewest, max(fewest, ENOUGH_IN_TAIL)))
    if count < needed:
        raise InputError(
            f"{field}: {count:,} scenarios leave {count * (1 - level):.3g} in the tail beyond {percent(level)}, "
            f"which is too few for an estimate; give {advised:,} or more, or lower the confidence"
        )
