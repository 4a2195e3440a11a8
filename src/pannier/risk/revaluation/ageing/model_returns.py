"""Converts between the returns of prices, which users and histories give, and the moves of their models' drivers.

For a lognormal price with one driver the move is the log return. A shifted price moves by the log return of the price
plus its shift, and where there are several drivers, one of them takes the whole of a given return.

A *driver* is a Gaussian process behind a price. Each row of a scenario is a *risk factor*: one driver at one time.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.core.errors import InputError
from pannier.market.market import Market, risk_factors
from pannier.market.process import Process
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors


@dataclasses.dataclass(frozen=True, eq=False)
class ReturnsToMoves:
    """Turns prices' returns into their drivers' moves.

    `converted` has the process and rows of each price that is not lognormal. The `idle` rows are the drivers that
    take no part of a given return, and are set to zero.
    """

    converted: tuple[tuple[Process, Ints], ...]
    idle: Ints

    @classmethod
    def of(cls, dated: DatedRiskFactors, market: Market) -> "ReturnsToMoves":
        processes = list(risk_factors(market).processes.items())
        is_moved = dated.factors == np.array([process.level_driver for _, process in processes])[dated.prices]
        converted = tuple(
            (process, np.flatnonzero(is_moved & (dated.prices == position)))
            for position, (_, process) in enumerate(processes)
            if process.unit != process.price
        )
        return cls(converted, np.flatnonzero(~is_moved))

    def __call__(self, returns: Floats) -> Floats:
        """Returns the moves for these simple returns of the prices. Both are (risk factors, scenarios)."""
        with np.errstate(all="ignore"):  # a return of −1 or less is only in the rows that are replaced
            moves = np.log1p(returns)
        for process, rows in self.converted:
            moves[rows] = process.move_of(returns[rows] * ((process.price or 1.0) / process.unit))
        moves[self.idle] = 0.0
        return moves


def check_returns(process: Process, name: str, returns: Floats, where: str) -> None:
    """Refuses a return that the price's model cannot have. `where` names its place, with {} for its index."""
    is_impossible = returns * (process.price or 1.0) <= -process.unit
    if is_impossible.any() and process.normal_vol is None:
        at, floor = int(is_impossible.argmax()), process.price - process.unit
        raise InputError(
            f"{where.replace('{}', str(at))} {returns[at]:g} is not a return that keeps {name!r} "
            f"above {floor:g}, the least price of its model; write a fall of 20% as -0.2"
        )


def price_returns(dated: DatedRiskFactors, moves: Floats, market: Market, horizon: float) -> dict[str, Floats]:
    """Returns each price's relative change by its last date, in each scenario. A price of zero gives its change."""
    rows = dated.latest[(dated.times[dated.latest] > 0) | (not horizon)]
    factors, totals = risk_factors(market), dict[str, Floats]()
    for row, position in zip(rows.tolist(), dated.prices[rows].tolist(), strict=True):
        totals[factors.names[position]] = totals.get(factors.names[position], 0.0) + moves[row]
    processes = {name: factors.processes[name] for name in totals}
    return {name: each.change_of(totals[name]) * (each.unit / (each.price or 1.0)) for name, each in processes.items()}
