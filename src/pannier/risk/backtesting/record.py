"""Makes the record for a backtest: on each day of a history, today's book's VaR from the days before, and its profit.

The book and the market stay as they are today, so a day's move has the same profit whichever window it is in. Each
move is therefore revalued once. Under a filter the moves are rescaled afresh each day, and every window is revalued.
"""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pannier.contracts.trades import Trade
from pannier.core.arrays import Floats
from pannier.core.caveats import Caveat, report
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback
from pannier.core.results import plain
from pannier.market.market import Market, history_caveats, unit_caveats
from pannier.problem.smiles.convention import falling_back
from pannier.risk.backtesting.grading import grade
from pannier.risk.calendar_spreads import warn_of_calendar_spreads
from pannier.risk.history.filtering import filtered
from pannier.risk.history.period import Period
from pannier.risk.history.returns import PastReturns
from pannier.risk.horizon import TRADING_DAYS, horizon_of
from pannier.risk.revaluation.book import Book, Valuation
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.historical import warn_of_gaps, windows
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.settings import Risk
from pannier.risk.sources import check_tail, returns_of, vol_moves_of
from pannier.risk.tail.quantiles import LossSample
from pannier.risk.tail.scenario_caveats import warn_of_tail_arbitrages, warn_of_touches
from pannier.risk.value_at_risk import prepare_book

DEFAULT_WINDOW = 250
_FEWEST_DATES_A_YEAR = 200  # in a history that counts as daily
_MOST_RETURNS = 1 << 21  # that are filtered and held at a time
_FOR_SIMULATION = ("drift", "student_t", "importance", "vol_of_vol", "vol_correlation")


def backtest_book(
    trades: Sequence[Trade],
    market: Market,
    method: Method,
    risk: Risk,
    parse_failures: Mapping[str, str],
    progress: ProgressCallback | None,
    client: Any,
) -> dict[str, Any]:
    """Returns the JSON of the `backtest` command. `risk` comes from `daily_settings`."""

    def run(used: Market) -> dict[str, Any]:
        started, workers = time.perf_counter(), Workers(method, progress, client)
        report([*unit_caveats(used), *history_caveats(risk.history, used)])
        horizon = horizon_of(risk.horizon, used, risk.history, False).years
        valuation = Valuation(used, method, horizon, risk.revaluation, risk.inner_paths, vol_moves_of(risk))
        book, failures = prepare_book(workers, valuation, trades, parse_failures, risk.skip_failed)
        warn_of_calendar_spreads(workers, book, risk)
        result = _record(workers, book, risk)
        workers.report(1.0)
        errors = [{"id": name, "error": reason} for name, reason in failures]
        return result | {"errors": errors, "seconds": time.perf_counter() - started}

    return falling_back(run, market)


def daily_settings(risk: Risk, history: Any, market: Market) -> Risk:
    """The settings of a one-day historical VaR, on the market's `history` unless `risk` has its own.

    It warns of those that it leaves out.
    """
    if (history := risk.history or history) is None:
        raise InputError("history: is missing, and a backtest runs through it; give market.history (--history FILE)")
    unused = [key for key in _FOR_SIMULATION if getattr(risk, key, None) is not None]
    unused += ["scenarios"] * (risk.scenarios not in (None, "history"))
    horizon = horizon_of(risk.horizon, market, history, False)
    is_a_day = (len(horizon.closes) if horizon.closes else round(horizon.years * TRADING_DAYS)) == 1
    if named := unused + ["horizon"] * (not is_a_day and risk.horizon != Risk.horizon):
        message = (
            f"risk: a backtest is of one-day historical VaR, so it does not use {', '.join(named)}; "
            "remove that, or set horizon to 1d and scenarios to history"
        )
        report([Caveat("not used in a backtest", message)])
    changes: dict[str, Any] = dict.fromkeys(unused) | {"horizon": risk.horizon if is_a_day else "1d"}
    return dataclasses.replace(risk, history=history, window=risk.window or DEFAULT_WINDOW, **changes)


def _record(workers: Workers, book: Book, risk: Risk) -> dict[str, Any]:
    past, window = returns_of(book, risk, Period.of(risk)._replace(window=None)), risk.window or DEFAULT_WINDOW
    check_tail("window", window, max(risk.levels))
    if past.per_year < _FEWEST_DATES_A_YEAR:
        raise InputError(f"history: has {past.per_year:.0f} common dates a year, and a backtest is daily; give more")
    steps = np.flatnonzero(~past.is_gap)
    if len(steps) <= window:
        raise InputError(
            f"history: has {len(steps):,} returns, which leaves no day to test after the first window of {window:,}; "
            "give more, or shorten window"
        )
    warn_of_gaps(past, int(past.is_gap.sum()), "returns")
    returns, vols = past.prices[:, steps], {name: own[steps] for name, own in past.vols.items()}
    daily = _scenarios(book, past, returns, vols)
    profits = _profits(workers, 0.9 if risk.filter is None else 1 / window, book, daily)
    warn_of_tail_arbitrages(workers, book, daily, LossSample(-profits, np.ones(len(profits))), 1 - min(risk.levels))
    warn_of_touches(workers, book, daily, 1 - max(risk.levels))
    days, chunks = len(steps) - window, []
    chunk = max(1, _MOST_RETURNS // (window * max(len(returns), 1)))
    for first in range(0, days, chunk):
        last = min(first + chunk, days)
        rows = slice(first, last + window - 1)
        if risk.filter is None:
            scenarios = sliding_window_view(profits[rows], window)
        else:
            rescaled = filtered(sliding_window_view(returns[:, rows], window, axis=1), risk.filter)
            own_vols = {name: sliding_window_view(own[rows], window).ravel() for name, own in vols.items()}
            flat, share = rescaled.reshape(len(returns), (last - first) * window), (last - first) / (days - first)
            scenarios = _profits(workers, share, book, _scenarios(book, past, flat, own_vols)).reshape(-1, window)
        chunks.append(_values_at_risk(scenarios, risk.levels))
    pnl, dates = profits[window:], [str(past.ends[at]) for at in steps[window:].tolist()]
    measures = [
        grade(pnl, var, level).to_dict() | {"var": var.tolist()}
        for level, var in zip(risk.levels, np.hstack(chunks), strict=True)
    ]
    settings = {"window": window, "filter": risk.filter, "history": plain(past.used)}
    return measures[0] | {"dates": dates, "pnl": pnl.tolist(), "measures": measures} | settings


def _scenarios(book: Book, past: PastReturns, returns: Floats, vols: Mapping[str, Floats]) -> ScenarioSet:
    """A scenario for each column of `returns`, taken as one day's move."""
    dated, valuation = book.risk_factors, book.valuation
    offsets = np.round(dated.times / valuation.horizon, 9)
    return windows(past, returns, vols, np.arange(returns.shape[1]), 1, offsets, dated, valuation.market)


def _profits(workers: Workers, share: float, book: Book, scenarios: ScenarioSet) -> Floats:
    profits = scenarios.profits(workers, share, book)[0]
    return np.where(np.abs(profits) > book.rounding, profits, 0.0)  # a perfect hedge has no exceptions


def _values_at_risk(profits: Floats, levels: Sequence[float]) -> Floats:
    """The VaR of each row of equally likely `profits`: (levels, rows)."""
    equal = LossSample(profits[0], np.ones(profits.shape[1]))
    ranks = [equal.rank(1 - level) for level in levels]
    return 0.0 - np.partition(profits, ranks, axis=1)[:, ranks].T
