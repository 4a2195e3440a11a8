"""The Greeks of a trade or a portfolio: the entry functions, which resolve trades into one batch of simple ones."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from pannier.backends.selection import open_backend
from pannier.contracts.books import book_of, require_some
from pannier.contracts.trades import Trade
from pannier.core.books import Book, period_estimates
from pannier.core.caveats import HeldWarning, gathering_caveats, holding_warnings, release, report
from pannier.core.checks.spec import FrozenDict
from pannier.core.errors import InputError
from pannier.core.method import Method, checked_method
from pannier.core.progress import ProgressCallback
from pannier.market.market import Market
from pannier.problem.parts import Part, parts_of
from pannier.problem.strikes import with_fixed_strikes
from pannier.sensitivities.batch import GreeksBatch, Outcome
from pannier.sensitivities.ladder import LadderPart
from pannier.sensitivities.results import BookGreeks, Greeks, total
from pannier.sensitivities.selection import to_selection
from pannier.sensitivities.trade_greeks import TradeGreeks, sum_of_greeks


def greeks(
    trade: Trade | Sequence[Trade],
    market: Market,
    method: Method | None = None,
    *,
    only: str | Sequence[str] | None = None,
    progress: ProgressCallback | None = None,
    client: Any = None,
) -> Greeks:
    """The price with its delta, gamma, vega, cega, rho and theta, or `only` some of them, each with its own interval.

    `only` may also name vanna, volga and rho_by_currency, which are otherwise left out.
    A list of trades and positions gives their total by asset, which also has `results` and `groups`.
    `method.greeks` chooses the estimator.
    `progress` is called as the run goes, and may raise to stop it. `client` is a Dask client.
    """
    if isinstance(trade, list | tuple):
        trades = require_some(trade)
        outcomes = book_greeks(trades, market, method, only=only, progress=progress, client=client)
        found = book_of(trades, outcomes, lambda chosen: sum_of_greeks(chosen, market))
        results, whole = tuple(each.result(market) for each in found.results), found.total.result(market)
        groups = FrozenDict({name: each.result(market) for name, each in found.groups.items()})
        return BookGreeks(**vars(whole), book=Book(results, whole, groups, found.entries))
    method, wanted = _checked(method, only)
    if client is not None:
        from pannier.cluster.batches import run_one

        return run_one(
            lambda one, own: greeks(one, market, method, only=only, progress=own), trade, method, progress, client
        )
    with open_backend(method) as backend, gathering_caveats():
        (outcome,) = _each_trade([trade], GreeksBatch(market, method, wanted, backend, progress))
        if isinstance(outcome, InputError):
            raise outcome
        return outcome.result(market)


def book_greeks(
    trades: Sequence[Trade],
    market: Market,
    method: Method | None = None,
    *,
    only: str | Sequence[str] | None = None,
    progress: ProgressCallback | None = None,
    client: Any = None,
) -> list[TradeGreeks | InputError]:
    """Each trade's Greeks, or in their place the reason that it has none."""
    method, wanted = _checked(method, only)

    def of_batch(batch: Sequence[Trade], own: ProgressCallback | None) -> list[TradeGreeks | InputError]:
        with open_backend(method) as backend:
            outcomes = _each_trade(batch, GreeksBatch(market, method, wanted, backend, own))
            # Without its traceback, an error does not keep the trade's arrays alive.
            return [InputError(str(each)) if isinstance(each, InputError) else each for each in outcomes]

    with gathering_caveats():
        if client is None:
            return of_batch(trades, progress)
        from pannier.cluster.batches import map_batches

        return map_batches(of_batch, trades, method, progress, client)


def _checked(method: Method | None, only: object) -> tuple[Method, frozenset[str]]:
    try:
        wanted = frozenset(to_selection(only))
    except InputError as error:
        raise InputError(f"only: {error}") from None
    return checked_method(method), wanted


def _each_trade(trades: Sequence[Any], batch: GreeksBatch) -> Iterator[TradeGreeks | InputError]:
    """Yields each trade's Greeks, which are the sum of its parts'. The parts are one batch."""
    market, resolved = batch.market, list[tuple[Any, list[Part] | InputError, list[HeldWarning]]]()
    with holding_warnings() as latest:
        for trade in trades:
            try:
                fixed = with_fixed_strikes(trade, market)
                resolved.append((fixed, parts_of(fixed, market), latest.copy()))
            except InputError as error:
                resolved.append((trade, error, latest.copy()))
            latest.clear()
    outcomes = batch.outcomes([part.trade for _, parts, _ in resolved if isinstance(parts, list) for part in parts])
    for trade, parts, held in resolved:
        own = list(itertools.islice(outcomes, len(parts))) if isinstance(parts, list) else []
        if held or any(each.warnings or each.caveats for each in own):
            with gathering_caveats(trade):
                release(held)
                for each in own:
                    release(each.warnings)
                    report(each.caveats, trade)
        yield _summed(trade, parts, own, batch) if isinstance(parts, list) else parts


def _summed(
    trade: Trade, parts: Sequence[Part], outcomes: Sequence[Outcome], batch: GreeksBatch
) -> TradeGreeks | InputError:
    tables, rows, seconds = [], list[LadderPart](), 0.0
    for part, (table, own_seconds, _, _, ladder_parts) in zip(parts, outcomes, strict=True):
        if isinstance(table, InputError):
            return part.located(table) if part.place else table
        tables.append(table)
        rows += ladder_parts
        seconds += own_seconds
    ladder, others = bool(trade.ladder), dict[str, Any](trade.strikes_shown())
    if trade.is_composite:
        others["periods"] = period_estimates([part.period for part in parts], [each.value() for each in tables], ladder)
    table = total(tables, ladder) if len(tables) > 1 else tables[0]
    return TradeGreeks.of(table, batch.market, ladder, batch.backend.name, seconds, rows, others)
