"""The entry point: prepares a book, revalues it in every scenario, checks the tail and measures it."""

import dataclasses
import datetime
import itertools
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.caveats import gathering_caveats, messages_of, release, report
from pannier.core.checks.fields import Moment
from pannier.core.checks.spec import FrozenDict, parse, require
from pannier.core.errors import InputError
from pannier.core.method import Method, checked_method
from pannier.core.progress import ProgressCallback
from pannier.core.results import figure
from pannier.cpu_fallback.host import serial_blas
from pannier.files.prices import labels_of, read_history
from pannier.market.market import Market, history_caveats, unit_caveats
from pannier.problem.smiles.convention import falling_back
from pannier.risk import measures
from pannier.risk.calendar_spreads import warn_of_calendar_spreads
from pannier.risk.check_summary import CORRECTABLE, loosest_tolerance, summarise_check
from pannier.risk.horizon import horizon_caveats, horizon_of
from pannier.risk.not_modelled import not_modelled
from pannier.risk.results import ValueAtRisk
from pannier.risk.revaluation.ageing.holdings import holdings_of
from pannier.risk.revaluation.book import Book, PreparedPosition, Valuation, prepare
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.stress import Scenario
from pannier.risk.scenarios.tables import read_scenarios
from pannier.risk.settings import Risk
from pannier.risk.sources import (
    check_count,
    scenarios_for,
    stresses_of,
    undrawn_excess,
    uses_importance,
    vol_moves_of,
    with_vol_of_vol,
)
from pannier.risk.tail.by_kriging import check_with_barriers, with_barrier_pricers
from pannier.risk.tail.by_laws import with_law_pricers
from pannier.risk.tail.by_proxy import scenario_profits
from pannier.risk.tail.quantiles import LossSample
from pannier.risk.tail.scenario_caveats import warn_of_tail_arbitrages, warn_of_touches
from pannier.risk.tail.self_check import SelfCheck, self_check
from pannier.risk.tail.small_samples import with_small_sample

_WORTH_CORRECTING = 0.1  # an error below this fraction of the tolerance is only reported
_MOST_NAMED = 20  # failed trades in one error message


def value_at_risk(
    trades: Sequence[Trade],
    market: Market,
    method: Method | None = None,
    *,
    horizon: Moment | str = Risk.horizon,
    confidence: float | Sequence[float] = 0.99,
    scenarios: Any = None,
    history: Any = None,
    drift: float | Mapping[str, float] | None = None,
    student_t: float | None = None,
    vol_of_vol: float | str | Mapping[str, float | str] | None = None,
    vol_correlation: float | Mapping[str, float] | None = None,
    importance: bool | None = None,
    revaluation: str = Risk.revaluation,
    inner_paths: int = Risk.inner_paths,
    check: bool = True,
    tolerance: float = Risk.tolerance,
    stresses: Scenario | Sequence[Scenario] = (),
    skip_failed: bool = False,
    window: int | None = None,
    start: datetime.date | str | int | None = None,
    end: datetime.date | str | int | None = None,
    returns: str | Mapping[str, str] | None = None,
    filter: float | None = None,
    vol_history: Any = None,
    progress: ProgressCallback | None = None,
    client: Any = None,
) -> ValueAtRisk:
    """VaR and expected shortfall of the book over `horizon`, in years, as a date or as "10d", at each `confidence`.

    `scenarios` is how many to simulate (65,536), a list of `Scenario`, or a table of returns. A price `history` gives
    historical simulation instead. Simulated prices can grow at `drift`, have `student_t` degrees of freedom, and be
    drawn with `importance` sampling, which by default starts at 99.9%. Their vols move at `vol_of_vol`, with
    `vol_correlation` to their own returns.

    Of a history, `start`, `end` and `window` choose the rows. Its `returns` are "relative" or "absolute", and `filter`
    is the decay by which they are rescaled to today's vol. Implied vols move as they did in `vol_history`.

    `revaluation` is "conditioning", "nested" on `inner_paths`, "delta_gamma", or an approximation's name. `check`
    re-prices the tail, and corrects or warns to keep the revaluation's error within `tolerance`. `stresses` are
    valued as instant moves. A trade that cannot be valued raises `InputError`, unless `skip_failed` leaves it out.
    """
    options: dict[str, Any] = {
        "horizon": horizon,
        "confidence": confidence,
        "drift": drift,
        "student_t": student_t,
        "vol_of_vol": vol_of_vol,
        "vol_correlation": vol_correlation,
        "importance": importance,
        "revaluation": revaluation,
        "inner_paths": inner_paths,
        "check": check,
        "tolerance": tolerance,
        "stresses": [stresses] if isinstance(stresses, Scenario) else stresses,
        "skip_failed": skip_failed,
    }
    options |= {"window": window, "start": start, "end": end, "returns": returns, "filter": filter}
    with gathering_caveats() as held:
        options["scenarios"] = read_scenarios(scenarios, "scenarios")
        require("market", market, Market, "build one with pannier.Market")
        for key, table in (("history", history), ("vol_history", vol_history)):
            options[key] = None if table is None else read_history(table, key, labels=labels_of(market.assets))
        method = checked_method(method)
        result = measure_risk(trades, market, method, parse(Risk, options, ""), {}, progress, client)
    return dataclasses.replace(result, warnings=messages_of(held))


def measure_risk(
    trades: Any,
    market: Market,
    method: Method,
    risk: Risk,
    parse_failures: Mapping[str, str],
    progress: ProgressCallback | None,
    client: Any,
) -> ValueAtRisk:
    """Runs VaR with settings that are already parsed.

    `parse_failures` maps each trade of a job that could not be read to the reason.
    """
    with serial_blas:  # its threads would go on spinning after each call, on the cores that the tasks need
        return falling_back(lambda used: _measure(trades, used, method, risk, parse_failures, progress, client), market)


def _measure(
    trades: Any,
    market: Market,
    method: Method,
    risk: Risk,
    parse_failures: Mapping[str, str],
    progress: ProgressCallback | None,
    client: Any,
) -> ValueAtRisk:
    started, levels = time.perf_counter(), risk.levels
    horizon = horizon_of(risk.horizon, market, risk.history, risk.is_simulated)
    valuation = Valuation(
        market, method, horizon.years, risk.revaluation, risk.inner_paths, vol_moves_of(risk), risk.is_simulated
    )
    if method.variance_fraction < 1:
        raise InputError(f"variance_fraction: {method.variance_fraction:g} would leave risk out of VaR; remove it")
    check_count(risk)
    report([*unit_caveats(market), *horizon_caveats(risk.horizon), *history_caveats(risk.history, market)])
    workers = Workers(method, progress, client)
    book, failures = prepare_book(workers, valuation, trades, parse_failures, risk.skip_failed)
    risk = with_vol_of_vol(risk, book)
    stressed = measures.instant_scenarios(stresses_of(book, risk), book) if risk.stresses else None
    scenarios = scenarios_for(workers, book, risk, horizon)
    warn_of_calendar_spreads(workers, book, risk)
    book, scenarios = with_barrier_pricers(workers, book, scenarios)
    book, scenarios = with_law_pricers(workers, book, scenarios)
    profits, ratios = scenario_profits(workers, 0.7, book, scenarios, 1 - min(levels), risk.tolerance)
    loss_sample = LossSample(-profits if np.abs(profits).max() > book.rounding else np.zeros(len(profits)), ratios)

    checked, loosest = None, loosest_tolerance(risk, book)
    if risk.check:
        is_correctable = risk.revaluation in CORRECTABLE
        tails, has_leeway = 1 - np.array(levels), loosest > risk.tolerance

        def check(own: Book, tolerance: float) -> SelfCheck:
            return self_check(workers, own, scenarios, loss_sample, tails, tolerance, is_correctable, has_leeway)

        checked = check_with_barriers(check, book, loss_sample, tails, risk.tolerance, has_leeway)
        is_significant = np.abs(checked.errors) > np.maximum(_WORTH_CORRECTING * checked.allowed, checked.uncertainties)
        if is_correctable and is_significant.any() and checked.position_count == len(book.positions):
            loss_sample = checked.corrected
    warn_of_tail_arbitrages(workers, book, scenarios, loss_sample, 1 - min(levels))
    warn_of_touches(workers, book, scenarios, 1 - max(levels))
    missed = undrawn_excess(workers, scenarios, risk, loss_sample if checked is None else checked.uncorrected)
    results = measures.measures(workers, book, scenarios, loss_sample, levels, checked)
    results = tuple(measures.with_undrawn_excess(missed, each, risk.tolerance) for each in results)
    results = tuple(with_small_sample(each, scenarios, loss_sample, method.confidence) for each in results)
    summary = None
    if checked is not None:
        summary = summarise_check(checked, loss_sample is checked.corrected, risk, loosest, results, method)
    result = ValueAtRisk(
        value=math.fsum(position.price for position in book.positions),
        measures=results,
        horizon=valuation.horizon,
        source=scenarios.source,
        scenarios=scenarios.count,
        importance=uses_importance(risk),
        revaluation=risk.revaluation,
        check=summary,
        worst=measures.worst_scenarios(workers, book, scenarios, loss_sample),
        stresses=measures.stress_results(workers, *stressed) if stressed else (),
        errors=tuple(FrozenDict(id=name, error=reason) for name, reason in failures),
        not_modelled=not_modelled(workers, book, scenarios),
        distribution=measures.distribution(loss_sample),
        backend=book.positions[0].backend,
        pnl=figure(-loss_sample.losses, ladder=True),
        weights=figure(ratios / scenarios.count, ladder=True),
        seconds=0.0,
        horizon_note=horizon.note,
        history=scenarios.history,
        vol_of_vol=risk.vol_of_vol,
    )
    workers.report(1.0)
    return dataclasses.replace(result, seconds=time.perf_counter() - started)


def prepare_book(
    workers: Workers, valuation: Valuation, trades: Any, parse_failures: Mapping[str, str], skip_failed: bool
) -> tuple[Book, list[tuple[str, str]]]:
    """Returns the prepared book, and the name and reason of each trade left out.

    A trade is left out whole if any of its parts or strikes fails.
    """
    holdings, unresolved = holdings_of(trades, valuation.market)
    outcomes = prepare(workers, 0.2, valuation, holdings) if holdings else []
    failed = {
        holding.name: f"{holding.place}: {outcome}" if holding.place else str(outcome)
        for holding, outcome in zip(holdings, outcomes, strict=True)
        if isinstance(outcome, InputError)
    }
    positions = [
        position
        for position in outcomes
        if not isinstance(position, InputError) and position.holding.name not in failed
    ]
    reasons = [*parse_failures.items(), *unresolved.items(), *failed.items()]
    if reasons and not (skip_failed and positions):
        messages = [f"trades: {name!r} cannot be valued: {reason}" for name, reason in reasons[:_MOST_NAMED]]
        messages += [f"and {len(reasons) - _MOST_NAMED:,} more"] * (len(reasons) > _MOST_NAMED)
        remedy = "set skip_failed (--skip-failed) to measure the rest" if positions else "no trade is left to measure"
        raise InputError("\n".join([*messages, f"VaR needs the whole book: correct what failed; {remedy}"]))
    if not positions:
        raise InputError("trades: is empty; give at least one trade")
    _warn_of(positions)
    return Book.of(valuation, positions), reasons


def _warn_of(positions: Sequence[PreparedPosition]) -> None:
    """Passes on the warnings from preparing the positions. A trade's parts and strikes count as one."""
    for _, strikes in itertools.groupby(positions, lambda position: position.holding.name):
        first, *others = strikes
        if held := [each for position in (first, *others) for each in position.warnings]:
            with gathering_caveats(dataclasses.replace(first.holding.item, id=first.holding.name)):
                release(held)
