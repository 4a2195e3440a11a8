"""Warns when a book is long some contracts of a strip and short others, and its scenarios move them all as one.

The spread between those contracts then adds almost nothing to VaR. Long and short are found by revaluing the whole
book with one contract moved at a time, so they net across trades and hold for any payoff.
"""

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.caveats import Caveat, report
from pannier.market.market import risk_factors
from pannier.market.risk_factors import RiskFactors
from pannier.problem.correlation_caveats import moves_as_one, perfect_correlation
from pannier.risk.history.columns import Columns
from pannier.risk.revaluation.ageing.model_returns import ReturnsToMoves
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.profits import StoredReturns, book_profits
from pannier.risk.revaluation.workers import Workers
from pannier.risk.settings import Risk

_MOVE = 0.05  # a log return, large enough to show the gamma of a position that has no delta
_LEAST_OFFSET = 1e-3  # the smaller side's share of the larger, below which it is not worth a warning


def warn_of_calendar_spreads(workers: Workers, book: Book, risk: Risk) -> None:
    """Warns once for each such strip. The user's own scenarios say how each price moves, so they are not doubted."""
    if risk.history is None and not risk.is_simulated:
        return
    factors, dated = risk_factors(book.valuation.market), book.risk_factors
    columns = None if risk.history is None else Columns.of(risk.history.assets, book.valuation.market)
    together: dict[tuple[str, str], list[int]] = {}
    for position in np.unique(dated.prices[dated.times > 0]).tolist():
        if (source := _shared_source(name := factors.names[position], factors, columns)) is not None:
            together.setdefault((factors.asset_of[name], source), []).append(position)
    for (asset, source), positions in together.items():
        if len(positions) > 1 and (pair := _offsetting(_profits_by_contract(workers, book, positions), book.rounding)):
            names = factors.names[positions[pair[0]]], factors.names[positions[pair[1]]]
            report([perfect_correlation(asset, *names) if columns is None else _shared_history(asset, source, *names)])


def _shared_source(name: str, factors: RiskFactors, columns: Columns | None) -> str | None:
    """The strip or column whose moves a contract may share with others, unless the user has said that they do."""
    asset = factors.asset_of[name]
    if (strip := factors.strips.get(asset)) is None:
        return None
    if columns is None:
        return asset if moves_as_one(asset, factors) else None
    is_accepted = not strip.moves_as_one and strip.table is None and strip.correlation_decay == 0
    return None if is_accepted or (column := columns.column(name)) is None else column.heading


def _profits_by_contract(workers: Workers, book: Book, positions: list[int]) -> Floats:
    """The book's profit when each of these prices alone moves up, and when it moves down: (2, prices)."""
    dated, paths_before = book.risk_factors, workers.paths
    is_moved = dated.prices[:, None] == positions
    moves = _MOVE * np.hstack([is_moved, -1.0 * is_moved, np.zeros((len(dated), 1))])  # the last is the base scenario
    as_given = ReturnsToMoves((), np.flatnonzero(dated.times == 0))
    generator = StoredReturns(moves, np.arange(len(dated)), np.ones(len(dated)), as_given)
    profits, _ = book_profits(workers, 0.0, book, generator, np.arange(moves.shape[1]))
    workers.paths = paths_before
    return np.reshape(profits[:-1] - profits[-1], (2, -1))


def _offsetting(profits: Floats, rounding: float) -> list[int]:
    """The columns of the largest gain and the largest loss in a row that has both, or none."""
    for row in profits:
        if min(row.max(), -row.min()) > max(rounding, _LEAST_OFFSET * np.abs(row).max()):
            return sorted([int(row.argmax()), int(row.argmin())])
    return []


def _shared_history(asset: str, column: str, first: str, second: str) -> Caveat:
    return Caveat(
        f"one history for {asset}",
        f"history: has no separate prices for {first!r} and {second!r}, so both take the returns of {column!r}, which "
        "leaves no risk in the spread between them; give each a column, by its name or by its position as "
        f"{asset}:2. Only if its months do move as one, in prices too, set assets.{asset}.correlation_decay to 0",
    )
