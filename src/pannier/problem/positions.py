"""The value and Greeks of a plain position, which are exact.

With q units of a price S, converted at the rate X, the value is q S X. A future is settled daily, so it is q (S − S₀) X
with S₀ today's price: it is worth nothing, and today it has no delta in X.
"""

from typing import NamedTuple

from pannier.contracts.positions import Position
from pannier.market.day_count import SAME_TIME
from pannier.market.market import Market, risk_factors


class PositionValue(NamedTuple):
    """`delta` has the price and any exchange rate, in the market's order. `cross_gamma` is between those two."""

    value: float
    delta: dict[str, float]
    cross_gamma: float


def position_value(position: Position, market: Market) -> PositionValue:
    factors, quantity = risk_factors(market), position.quantity
    names = factors.prices_of(position.asset, "asset")
    # A strip's front contract has been rolled on its last day, as in VaR, unless there is none to roll into.
    name = next((each for each in names if factors.processes[each].last_time > SAME_TIME), names[0])
    process, fx = factors.processes[name], factors.exchange_rate(name)
    rate = 1.0 if fx is None else factors.processes[fx].price
    in_own_currency = 0.0 if process.is_future else quantity * process.price
    delta = {each: quantity * rate if each == name else in_own_currency for each in factors.with_exchange_rates([name])}
    return PositionValue(in_own_currency * rate, delta, 0.0 if fx is None else quantity)
