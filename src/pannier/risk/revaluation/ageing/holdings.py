"""Turns the user's trades and positions into holdings: each has one strike at most, and the name that results use.

A strip or a structure becomes one holding for each part, and a *ladder*, which is a trade with several strikes, one for
each strike. A plain position in an asset is valued as a swap.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from pannier.contracts.books import checked_trades, names_of
from pannier.contracts.legs import Average
from pannier.contracts.positions import Position
from pannier.contracts.trades import Trade
from pannier.core.checks.fields import is_sequence
from pannier.core.checks.messages import show
from pannier.core.errors import InputError
from pannier.market.day_count import SAME_TIME, describe_time
from pannier.market.market import Market, risk_factors
from pannier.payoffs.vanilla import Swap
from pannier.problem.parts import parts_of
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, DatedRiskFactors, age_trade
from pannier.risk.revaluation.ageing.rolled_position import Tenure, tenures

_INSTANT = 2 * SAME_TIME  # just after a fixing at time zero, which may be recorded already and so could not move


@dataclasses.dataclass(frozen=True)
class Holding:
    """A trade with at most one strike, or a plain position, under the name and group of the whole trade.

    `place` says which part of that trade it is, for messages.
    """

    name: str
    item: Trade
    group: str | None = None
    place: str = ""

    def aged_trades(self, market: Market, horizon: float) -> tuple[AgedTrade, AgedTrade]:
        """Returns the holding on the valuation date, and aged to the VaR horizon."""
        if not isinstance(self.item, Position):
            return age_trade(self.item, market, horizon)
        return _position_as_swap(self.item, market, 0.0), _position_as_swap(self.item, market, horizon)


def holdings_of(items: Any, market: Market) -> tuple[list[Holding], dict[str, str]]:
    """Returns a holding for each part and strike of each trade, and by name the reason for any trade that has none."""
    if isinstance(items, Trade):
        items = [items]
    if not is_sequence(items) or isinstance(items, Average):
        raise InputError(f"trades: {show(items)} is not a list of trades; give one")
    trades, holdings, failures = checked_trades(list(items), "trades"), list[Holding](), {}
    for name, trade in zip(names_of(trades), trades, strict=True):
        try:
            parts = parts_of(trade, market)
        except InputError as error:
            failures[name] = str(error)
        else:
            holdings += (
                Holding(name, rung, trade.group, part.place) for part in parts for rung in part.trade.by_strike()
            )
    return holdings, failures


def _position_as_swap(position: Position, market: Market, horizon: float) -> AgedTrade:
    """Ages a plain position as a swap that fixes and pays at the horizon, or when the future expires if earlier."""
    factors = risk_factors(market)
    name = factors.prices_of(position.asset, "asset")[0]
    process, fx = factors.processes[name], factors.exchange_rate(name)
    if process.last_time < (0.0 if process.is_future else horizon - SAME_TIME):
        last = describe_time(process.last_time, market.date)
        remedy = "remove the position" if process.is_future else "extend its curve to the horizon"
        raise InputError(f"asset: {name!r} has no price after {last}; {remedy}")
    held = [Tenure(name, 0.0, min(max(horizon, _INSTANT), process.last_time))]
    if position.asset in factors.strips:
        held = tenures(position.asset, market, max(horizon, _INSTANT))
    end, cost = held[-1].end, factors.processes[held[0].name].price if process.is_future else 0.0
    growth = 1.0 if process.income is None else math.exp(process.income.integral(horizon))
    prices = [(each.name, each.end, growth) for each in held] + [(each.name, each.start, -1.0) for each in held[1:]]
    legs = [
        Average(own, [time], weight, fx="composite" if fx else None, fx_schedule=[end] if fx and time < end else None)
        for own, time, weight in prices
    ]
    if process.is_future and fx:
        legs.append(Average(fx, [end], -cost))
    swap = Swap(legs, 0.0 if fx else cost, quantity=position.quantity)
    aged = age_trade(swap, market, end)[1]
    return dataclasses.replace(
        aged, risk_factors=DatedRiskFactors(aged.risk_factors.drivers, np.minimum(aged.risk_factors.times, horizon))
    )
