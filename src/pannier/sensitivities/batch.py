"""The Greeks of a list of *simple* trades, those that are not sums of others. One trade alone is a list of one.

A *ladder* is one trade at several strikes. To *reduce* a trade is to write it as a payoff on sums of lognormals.

`stacked/` simulates small calls, puts and digitals together, as rows of one array. The rest go one at a time to the
general estimators, which also raise every error. The route depends on the trade and the method alone, so the rest of
the batch changes no digit.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pannier.contracts.positions import Position
from pannier.contracts.trades import Trade
from pannier.core.caveats import Caveat, HeldWarning, holding_warnings, report
from pannier.core.collector import collect_if_overdue, collector_resumed
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback, share_of
from pannier.core.results import Estimate, Progress
from pannier.kernels.backend import Backend
from pannier.market.market import Market
from pannier.problem.mean_products import VanillaOnMeanProducts
from pannier.problem.reduction import reduce_with_jacobian, split_ladder
from pannier.problem.smiles.convention import falling_back
from pannier.sensitivities.bumped import with_bumped_greeks
from pannier.sensitivities.consistent import consistent_greeks
from pannier.sensitivities.ladder import LadderPart, LadderParts
from pannier.sensitivities.positions import position_greeks
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.results import GreeksTable, along_ladder
from pannier.sensitivities.runs import simulated_greeks
from pannier.sensitivities.selection import ON_REQUEST
from pannier.sensitivities.stacked.tables import Tabled, stacked_tables

_CHUNK = 4096  # trades that are reduced together, which bounds the memory
_MOST_MATRIX_ASSETS = 400  # for the Greeks that work on every pair of assets
_FIGURES_A_RUN = 1 << 14  # a ladder of strikes with more figures than this is run in parts


class Outcome(NamedTuple):
    """A simple trade's Greeks or why it has none, with the warnings and caveats that it is yet to give."""

    table: GreeksTable | InputError
    seconds: float
    warnings: Sequence[HeldWarning] = ()
    caveats: Sequence[Caveat] = ()
    ladder_parts: Sequence[LadderPart] = ()


@dataclasses.dataclass
class GreeksBatch:
    """One run's settings, and how many of its simple trades are `done`."""

    market: Market
    method: Method
    wanted: frozenset[str]
    backend: Backend
    progress: ProgressCallback | None
    count: int = 0
    done: int = 0

    def outcomes(self, trades: Sequence[Trade]) -> Iterator[Outcome]:
        """Yields the outcome of each trade in turn."""
        self.count = len(trades)
        for start in range(0, len(trades), _CHUNK):
            chunk, found = trades[start : start + _CHUNK], dict[int, Outcome]()
            self._report()
            stackable = chunk if self.wanted.isdisjoint(ON_REQUEST) else ()
            for group in stacked_tables(stackable, self.market, self.method, self.wanted, self.backend, self._report):
                for index, table, caveats, seconds in group:
                    found[index] = Outcome(table, seconds, (), caveats, self._by_month(table, chunk[index]))
                self.done += len(group)
                self._report_value(group)
            for index, trade in enumerate(chunk):
                yield found.pop(index) if index in found else self._general(trade)

    def _general(self, trade: Trade) -> Outcome:
        share, started, table = self._report(), time.perf_counter(), None
        with collector_resumed(), holding_warnings() as warnings:
            try:
                with self.backend.translating_memory_errors():
                    table = _table(trade, self.market, self.method, self.wanted, self.backend, share)
            except InputError as error:
                failure = InputError(str(error))  # without the traceback, which would keep the trade's arrays alive
        self.done += 1
        parts = self._by_month(table, trade) if table else ()
        return Outcome(table or failure, time.perf_counter() - started, warnings, (), parts)

    @functools.cached_property
    def _by_month(self) -> Callable[[GreeksTable, Trade], list[LadderPart]]:
        of_market = LadderParts(self.market)
        return lambda table, trade: of_market.of(table.labels, table.figures, trade)

    def _report(self) -> ProgressCallback | None:
        """Reports the share that is done, and returns the callback for one more trade."""
        collect_if_overdue()
        return share_of(self.progress, self.done, self.count)

    def _report_value(self, group: Sequence[Tabled]) -> None:
        if self.progress is not None and group:
            table = group[-1].table
            value, stderr, half = table.figures[:, 0, 0].tolist()
            self.progress(
                Progress(self.done / self.count, table.paths, Estimate(value, stderr, value - half, value + half))
            )


def _table(
    trade: Any,
    market: Market,
    method: Method,
    wanted: frozenset[str],
    backend: Backend,
    progress: ProgressCallback | None,
) -> GreeksTable:
    """Returns a simple trade's Greeks, at all of its strikes."""
    if isinstance(trade, Position):
        return position_greeks(trade, market, wanted)

    # Vanna, volga and rho by currency are central differences, which need further simulations.
    bumped, wanted = wanted.intersection(ON_REQUEST), wanted.difference(ON_REQUEST)

    def under(used: Market) -> GreeksTable:
        # Only the default method can keep a mean price times a mean exchange rate as two sums, not multiplied out.
        apart = (method.greeks, method.variance_reduction, method.variance_fraction) == ("auto", "auto", 1)
        rungs = split_ladder(trade, used, means_apart=apart)
        requests = [part for rung in rungs for part in _requests(rung, used, wanted, apart)]
        tables = []
        for done, request in enumerate(requests):
            report(request.problem.caveats, trade)
            share = share_of(progress, done, len(requests))
            # The consistent smile is one model fitted to the whole vol surface, and each bump must fit it again.
            if request.problem.smile_fits or request.problem.payoff.clearance is not None:
                whole = dataclasses.replace(request, wanted=wanted | bumped)
                tables.append(consistent_greeks(whole, method, backend, share))
                continue
            tables.append(simulated_greeks(request, method, backend, share_of(share, 0, 2) if bumped else share))
            if bumped:
                tables[-1] = with_bumped_greeks(tables[-1], request, bumped, method, backend, share_of(share, 1, 2))
        return along_ladder(tables)

    return falling_back(under, market, trade)  # an "auto" smile that is refused is tried again "by_strike"


def _requests(trade: Trade, market: Market, wanted: frozenset[str], means_apart: bool) -> Iterator[GreeksRequest]:
    """Yields a request for each group of strikes that fits in one run."""
    request = GreeksRequest(*reduce_with_jacobian(trade, market, means_apart=means_apart), wanted, trade, market)
    if request.problem.smile_fits and isinstance(request.problem.payoff, VanillaOnMeanProducts):
        # The consistent smile's bumps are pre-integrated only for a product of means that is multiplied out.
        request = GreeksRequest(*reduce_with_jacobian(trade, market), wanted, trade, market)
    count, problem = len(request.names), request.problem
    has_pairs = "gamma" in wanted or dataclasses.replace(request, held=frozenset(["rho"])).needs_covariance_greeks
    if has_pairs and count > _MOST_MATRIX_ASSETS:
        raise InputError(
            f"legs: name {count:,} assets, and Greeks that work on every pair have a limit of {_MOST_MATRIX_ASSETS}; "
            "ask only for delta and rho"
        )
    strikes = problem.payoff.strikes
    # A strike has about count² figures by pair of assets, three by asset, and one for each pillar contract.
    strikes_per_run = max(1, _FIGURES_A_RUN // (has_pairs * count**2 + 3 * count + len(request.pillar_prices)))
    for start in range(0, len(strikes), strikes_per_run):
        payoff = dataclasses.replace(problem.payoff, strikes=strikes[start : start + strikes_per_run])
        yield dataclasses.replace(request, problem=dataclasses.replace(problem, payoff=payoff))
