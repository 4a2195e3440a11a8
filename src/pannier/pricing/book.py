"""Prices a book: resolves its trades into simple ones, prices those as one batch, and adds up each trade's parts."""

import itertools
from collections.abc import Sequence
from typing import Any

from pannier.contracts.trades import Trade
from pannier.core.caveats import gathering_caveats, release
from pannier.core.errors import InputError
from pannier.core.method import Method, checked_method
from pannier.core.progress import ProgressCallback, each_trade
from pannier.core.results import Price
from pannier.market.market import Market
from pannier.pricing.batch import Outcome, price_batch
from pannier.pricing.sums import SumOfParts, tighten
from pannier.problem.parts import Part, parts_of
from pannier.problem.strikes import with_fixed_strikes


def price_book(
    trades: Sequence[Trade],
    market: Market,
    method: Method | None = None,
    *,
    progress: ProgressCallback | None = None,
    client: Any = None,
) -> list[Price | InputError]:
    """Each trade's price, or in its place the reason that it has none. Where a trade is priced changes no digit."""
    checked = checked_method(method)
    if client is not None:
        from pannier.cluster.batches import map_batches

        return map_batches(
            lambda batch, own: price_book(batch, market, checked, progress=own), trades, checked, progress, client
        )

    def resolve(index: int, _: object) -> tuple[Trade, list[Part]]:
        with gathering_caveats(trades[index]):
            fixed = with_fixed_strikes(trades[index], market)
            return fixed, parts_of(fixed, market)

    with gathering_caveats():
        places = [index for index, trade in enumerate(trades) if trade.is_composite]
        composite, simple = dict(zip(places, each_trade(places, resolve), strict=True)), list[Trade]()
        for index, trade in enumerate(trades):
            if (each := composite.get(index)) is None:
                simple.append(trade)
            elif not isinstance(each, InputError):
                simple += [part.trade for part in each[1]]
        outcomes = iter(price_batch(simple, market, checked, progress, None))
        found: list[Outcome | SumOfParts] = []
        for each in map(composite.get, range(len(trades))):
            if each is None or isinstance(each, InputError):
                found.append(each or next(outcomes))
            else:
                found.append(SumOfParts.of(*each, list(itertools.islice(outcomes, len(each[1]))), checked))
        tighten([each for each in map(found.__getitem__, places) if isinstance(each, SumOfParts)], market, progress)
        return [each.total() if isinstance(each, SumOfParts) else _released(each) for each in found]


def _released(outcome: Outcome) -> Price | InputError:
    """A simple trade's price or error, with its warnings handed on."""
    if isinstance(outcome, InputError):
        return outcome
    if outcome[1]:
        release(outcome[1])
    return outcome[0]
