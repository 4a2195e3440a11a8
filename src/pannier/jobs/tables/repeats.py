"""Reads a row that repeats an earlier trade's terms by copying that trade, since a long book has few distinct ones.

Only the id, the strike and the quantity may differ. Anything unusual in those is left to the full reading.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from pannier.contracts.strikes import to_strike
from pannier.contracts.trades import Trade
from pannier.core.checks.fields import to_number
from pannier.core.errors import InputError
from pannier.files.headed_tables import Record
from pannier.jobs.tables.blotter_terms import STRIKE_KEYS
from pannier.payoffs.vanilla import VanillaTrade

_MOST_TRADES = 50_000  # that are remembered at once
_OWN_KEYS = ("id", "strike", "quantity", "lots")
_READ_KEYS = ("strike", "quantity", "lots", "side", "lot_size", "unit")  # which make the strike and the quantity


class Repeats:
    """The trades of one table so far, by their terms. `convert` turns a row's cells into a job's keys and values."""

    def __init__(self, convert: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        self._convert, self._trades = convert, dict[Hashable, Trade]()

    def trade(self, records: Sequence[Record], name: str, read: Callable[[], Trade]) -> Trade:
        """The trade on these rows, whose id is `name`. `read` reads it in full."""
        try:
            earlier = self._trades.get(terms := _terms(records))
        except TypeError:  # a DataFrame's cell may hold a list
            return read()
        if earlier is not None and (copy := self._copy(earlier, records[0][1], name)) is not None:
            return copy
        trade = read()
        # At no quantity, rows on opposite sides would agree.
        if terms and isinstance(trade, VanillaTrade) and type(trade.strike) is float and trade.quantity:
            if len(self._trades) >= _MOST_TRADES:
                self._trades.clear()
            self._trades[terms] = trade
        return trade

    def _copy(self, earlier: Trade, cells: dict[str, Any], name: str) -> Trade | None:
        try:
            own = self._convert({key: cells[key] for key in _READ_KEYS if key in cells})
            strike, quantity = to_strike(own.get("strike")), to_number(own.get("quantity", 1.0))
        except InputError:
            return None
        copy = object.__new__(type(earlier))  # no check of a vanilla relates these three fields to the others
        vars(copy).update(vars(earlier), id=name, strike=strike, quantity=quantity)
        return copy if type(strike) is float else None


def _terms(records: Sequence[Record]) -> tuple[Any, ...]:
    """The cells that a repeat must share, and which others are filled. It is empty if the rows need a full reading."""
    terms: list[Any] = []
    first = records[0][1]
    for _, cells in records:
        if STRIKE_KEYS[0] in cells or STRIKE_KEYS[1] in cells:
            return ()
        shared = cells.copy()
        for key in _OWN_KEYS:
            if key in shared:
                if cells is not first and (type(cells[key]), cells[key]) != (type(first.get(key)), first.get(key)):
                    return ()
                shared[key] = None
        terms += *shared, *shared.values(), *map(type, shared.values())  # 1 equals True
    return tuple(terms)
