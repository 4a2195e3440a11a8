"""Prices simple trades as a batch, of which one trade is the smallest. Each goes to the first route that accepts it:

1. `european.py`, for a European basket on flat vols;
2. `stacked.py`, which reduces and prices all the small vanillas together;
3. `price.py`, the general estimator, one trade at a time. It also raises every error.

The route depends on the trade and the method alone, so the rest of the batch changes no digit.
"""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, TypeAlias

from pannier.backends.selection import open_backend, resolve
from pannier.contracts.trades import Trade
from pannier.core.caveats import Caveat, HeldWarning, gathering_caveats, holding_warnings, release, report
from pannier.core.collector import collect_if_overdue, collector_paused, collector_resumed
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback, share_of
from pannier.core.results import Estimate, Price, Progress
from pannier.kernels.backend import Backend
from pannier.market.market import Market
from pannier.pricing.european import european_price
from pannier.pricing.price import general_price
from pannier.pricing.stacked import stacked_prices
from pannier.problem.strikes import with_checked_strikes

_CHUNK = 4096  # trades that are reduced together: it bounds the memory, and the time between reports of progress

Outcome: TypeAlias = tuple[Price, list[HeldWarning]] | InputError  # a price with its warnings, or why there is none


def price_simple(
    trade: Trade, market: Market, method: Method, progress: ProgressCallback | None, started: float
) -> Price:
    """A batch of one, which raises its error and its warnings. `started` is the clock's reading at the start."""
    trade = with_checked_strikes(trade, market)
    # Opening a backend takes as long as the quadrature, so the short cut comes first.
    if quick := european_price(trade, market, method, resolve(method.backend), started):
        return _with_strikes_shown(quick, trade)
    with open_backend(method) as backend:
        for stack in stacked_prices([trade], market, method, backend):
            for _, price, caveats in stack:
                report(caveats, trade)
                _report_price(progress, 1.0, price)
                return _with_strikes_shown(price, trade)
        return _with_strikes_shown(general_price(trade, market, method, backend, progress, started), trade)


def price_batch(
    trades: Sequence[Trade], market: Market, method: Method, progress: ProgressCallback | None, client: Any
) -> list[Outcome]:
    """The outcome of each simple trade. Its warnings are kept, since they may have to cross processes."""
    if client is not None:
        from pannier.cluster.batches import map_batches

        return map_batches(
            lambda batch, own: price_batch(batch, market, method, own, None), trades, method, progress, client
        )
    with open_backend(method) as backend:
        run = _BatchRun(market, method, backend, progress, len(trades))
        return [
            each for start in range(0, len(trades), _CHUNK) for each in run.outcomes(trades[start : start + _CHUNK])
        ]


@dataclasses.dataclass
class _BatchRun:
    """Prices a batch of `count` trades, a chunk at a time."""

    market: Market
    method: Method
    backend: Backend
    progress: ProgressCallback | None
    count: int
    done: int = 0

    def outcomes(self, given: Sequence[Trade]) -> list[Outcome]:
        self._report()
        trades, outcomes, held = list(given), dict[int, Outcome](), dict[int, list[HeldWarning]]()

        def finish(index: int, price: Price, caveats: Sequence[Caveat] = ()) -> None:
            warnings: list[HeldWarning] = []
            if caveats or index in held:
                with holding_warnings() as warnings, gathering_caveats(trades[index]):
                    release(held.get(index, ()))
                    report(caveats, trades[index])
            outcomes[index] = _with_strikes_shown(price, trades[index]), warnings

        with holding_warnings() as latest:
            for index, trade in enumerate(given):
                started = time.perf_counter()
                try:
                    trades[index] = trade = with_checked_strikes(trade, self.market)
                    quick = european_price(trade, self.market, self.method, self.backend.name, started)
                except InputError as error:
                    outcomes[index], quick = _bare(error), None
                if latest:
                    held[index], latest[:] = latest.copy(), []
                if quick is not None:
                    finish(index, quick)
        self.done += len(outcomes)
        left = [index for index in range(len(trades)) if index not in outcomes]
        with collector_paused():
            for stack in stacked_prices(
                [trades[index] for index in left], self.market, self.method, self.backend, self._report
            ):
                for at, price, caveats in stack:
                    finish(left[at], price, caveats)
                self.done += len(stack)
                collect_if_overdue()
                if stack:
                    _report_price(self.progress, self.done / self.count, stack[-1].price)
        for index in [index for index in left if index not in outcomes]:
            share = self._report()
            try:
                with collector_resumed(), holding_warnings() as latest, self.backend.translating_memory_errors():
                    arguments = self.market, self.method, self.backend, share, time.perf_counter()
                    price = general_price(trades[index], *arguments)
                held.setdefault(index, []).extend(latest)
                finish(index, price)
            except InputError as error:
                outcomes[index] = _bare(error)
            self.done += 1
        return [outcomes[index] for index in range(len(trades))]

    def _report(self) -> ProgressCallback | None:
        """Reports the share that is done, and returns the callback for one more trade."""
        collect_if_overdue()
        return share_of(self.progress, self.done, self.count)


def _bare(error: InputError) -> InputError:
    """The error without its traceback, which would keep the trade's arrays alive."""
    return InputError(str(error))


def _with_strikes_shown(result: Price, trade: Trade) -> Price:
    shown = trade.strikes_shown()
    return dataclasses.replace(result, **shown) if shown else result


def _report_price(progress: ProgressCallback | None, fraction: float, latest: Price) -> None:
    """Reports the latest price, or its first strike's."""
    if progress is not None:
        figures = latest.value, latest.stderr, latest.low, latest.high
        estimate = Estimate(*(each if isinstance(each, float) else each.item(0) for each in figures))
        progress(Progress(fraction, latest.paths, estimate))
