"""A set of scenarios from any source, with methods that revalue a book in them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.market.market import Market, risk_factors
from pannier.risk.history.returns import HistoryUsed
from pannier.risk.revaluation.ageing.valuation import Valuation, VolMoves
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.profits import ScenarioGenerator, book_profits, position_profits
from pannier.risk.revaluation.workers import Workers


class MarketGroup(NamedTuple):
    """The scenarios that share one market's correlations. `places` index the list that was grouped."""

    market: Market
    places: Ints


@dataclasses.dataclass(frozen=True, eq=False)
class _WithVolMoves:
    """A `ScenarioGenerator` that adds stored vol moves to another's log returns."""

    returns: ScenarioGenerator
    table: Floats
    rows: Ints

    def draw(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        log_returns, ratios = self.returns.draw(backend, indices)
        vol_moves = backend.xp.asarray(self.table[self.rows[:, None], indices], dtype=backend.dtype)
        return backend.xp.concatenate([log_returns, vol_moves]), ratios


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioSet:
    """`count` scenarios, whose log returns come from `generator`.

    Scenario i has the correlations of `markets[market_indices[i]]`, or by default of the first market. With
    `vol_moves`, the generator moves the vols too. The
    batches of scenarios that begin at `batch_starts` are independent, which the confidence intervals rely on.
    `fitted_book` is the book to which simulated scenarios were fitted.
    """

    source: str
    count: int
    generator: ScenarioGenerator
    batch_starts: Ints
    markets: Sequence[Market]
    market_indices: Ints | None = None
    names: Sequence[str | None] | None = None
    vol_moves: VolMoves | None = dataclasses.field(default=None, kw_only=True)
    fitted_book: Book | None = None
    history: HistoryUsed | None = None

    def with_vol_multipliers(self, multipliers: Mapping[str, Floats], field: str) -> "ScenarioSet":
        """Returns the set with the vols of each named asset or contract multiplied by its entry for each scenario.

        A contract's own entry beats its strip's. `field` names the multipliers in errors.
        """
        table = np.array([*multipliers.values(), np.ones(self.count)]) - 1
        return self.with_vol_moves("multipliers", table, risk_factors(self.markets[0]).match(list(multipliers), field))

    def with_vol_moves(self, kind: VolMoves, table: Floats, rows: Ints) -> "ScenarioSet":
        """Returns the set in which the market's price i has the vol moves in `table[rows[i]]`."""
        return dataclasses.replace(self, generator=_WithVolMoves(self.generator, table, rows), vol_moves=kind)

    def share_valuation(self, valuation: Valuation) -> bool:
        """Whether pricers that were prepared for this valuation serve every scenario."""
        return len(self.markets) == 1 and self.markets[0] is valuation.market and self.vol_moves == valuation.vol_moves

    def market_groups(self, indices: Ints) -> list[MarketGroup]:
        """Groups the scenarios `indices` by their market."""
        if self.market_indices is None:
            return [MarketGroup(self.markets[0], np.arange(len(indices)))]
        market_indices = self.market_indices[indices]
        order = np.argsort(market_indices, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(market_indices[order])) + 1)
        return [MarketGroup(self.markets[market_indices[places[0]]], places) for places in members]

    def profits(self, workers: Workers, progress_share: float, book: Book) -> tuple[Floats, Floats]:
        """Returns the book's profit and the likelihood ratio in every scenario."""
        profits, ratios = np.empty(self.count), np.empty(self.count)
        for group_book, places, group_share in self._book_by_market(
            workers, progress_share, book, np.arange(self.count)
        ):
            profits[places], ratios[places] = book_profits(workers, group_share, group_book, self.generator, places)
        return profits, ratios

    def position_profits(
        self, workers: Workers, progress_share: float, book: Book, indices: Ints, weights: Floats
    ) -> Floats:
        """Returns each position's profits in the scenarios `indices`, summed with each column of `weights`."""
        sums = np.zeros((len(book.positions), weights.shape[1]))
        for group_book, places, group_share in self._book_by_market(workers, progress_share, book, indices):
            sums += position_profits(workers, group_share, group_book, self.generator, indices[places], weights[places])
        return sums

    def _book_by_market(
        self, workers: Workers, progress_share: float, book: Book, indices: Ints
    ) -> Iterator[tuple[Book, Ints, float]]:
        """Yields, for each market, the book prepared in it, its places in `indices`, and its share of the progress."""
        market_groups, book = self.market_groups(indices), book.with_vol_moves(workers, self.vol_moves)
        group_share = 1 - (1 - progress_share) ** (1 / len(market_groups))
        for market, places in market_groups:
            yield (
                book.prepared_again(workers, 0.0, dataclasses.replace(book.valuation, market=market)),
                places,
                group_share,
            )
