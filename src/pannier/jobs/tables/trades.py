"""Gathers the rows of a table of trades, one for each leg, into trades. `blotters.py` reads the headings."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

from pannier.contracts.legs import Average
from pannier.contracts.periods import name_and_calendar
from pannier.contracts.schedules import Schedule
from pannier.contracts.trades import TRADE_TYPES, Trade
from pannier.core.checks.dates import looks_like_date
from pannier.core.checks.fields import to_number
from pannier.core.checks.messages import show
from pannier.core.checks.spelling import fold, looks_like_number, spelling_of
from pannier.core.errors import InputError
from pannier.files.cells import entries_of, one_or_more
from pannier.files.headed_tables import HeadedTable, Record
from pannier.files.sheet_cells import MonthCell
from pannier.files.source import Source
from pannier.jobs.tables.barrier_columns import BARRIER_COLUMNS, with_barrier
from pannier.jobs.tables.blotters import read_blotter
from pannier.jobs.tables.repeats import Repeats
from pannier.jobs.tables.rows import field_names, in_row, merge_cells
from pannier.jobs.tables.structures import rows_by_part, with_strips_read
from pannier.market.market import Market

_SCHEDULE_KEYS = field_names(Schedule)
_LEG_COLUMNS = field_names(Average) + _SCHEDULE_KEYS
_LEG_KEYS = frozenset(_LEG_COLUMNS)
_QUOTE = re.compile(r"quotes?[ ._:]+(.+)", re.IGNORECASE)
_SCHEDULE_COLUMNS = ("schedule", "fx_schedule", "initial", "final", "month", "barrier_schedule")
_LIST_COLUMNS = (*_SCHEDULE_COLUMNS, "schedule_weights", "shares", "strike", "calendar", "payment_calendar", "open")


@dataclasses.dataclass(frozen=True)
class _Columns:
    """How a table's rows are read. `convert` turns a row's cells into a job's keys and values."""

    table: HeadedTable  # without its rows, to locate errors
    convert: Callable[[dict[str, Any]], dict[str, Any]]
    quotes: dict[str, str]  # the name of the quote in each column that holds one
    has_ids: bool
    repeats: Repeats


@dataclasses.dataclass(slots=True)
class TradeRows:
    """The rows of one trade."""

    columns: _Columns
    records: list[Record]

    @property
    def table(self) -> HeadedTable:
        return self.columns.table

    @property
    def id(self) -> Any:
        return self.records[0][1].get("id")

    @property
    def group(self) -> Any:
        return self.records[0][1].get("group")

    def place(self, leg: int = 0) -> str:
        """Returns the file and row of a leg, for error messages."""
        return f"{self.table.name}, row {self.records[min(leg, len(self.records) - 1)][0]}"

    def read(self) -> tuple["TradeRows", dict[str, Any]]:
        """Returns the trade's data, with its rows in the order of its legs. Rows whose terms differ are a structure."""
        convert = self.columns.convert
        if self.columns.has_ids and "id" not in self.records[0][1]:
            raise self.table.error_at(
                self.records[0][0], "id: is blank; give one, or for another leg repeat the trade's id"
            )
        try:
            return self, self.data(convert)
        except InputError:
            values = [in_row(self.table, row, convert, cells) for row, cells in self.records]
            terms = [{key: each[key] for key in each if key not in _LEG_KEYS and not _is_label(key)} for each in values]
            legs = [{key: each[key] for key in each if key in _LEG_KEYS} for each in values]
            if not (by_part := rows_by_part(terms, legs)):
                raise
        whole: dict[str, Any] = {"type": "structure"}
        for (row, _), each in zip(self.records, values, strict=True):
            in_row(self.table, row, merge_cells, whole, {key: each[key] for key in each if _is_label(key)})
        parts = [
            TradeRows(self.columns, [(self.records[at][0], terms[at] | legs[at]) for at in rows]) for rows in by_part
        ]
        in_order = TradeRows(self.columns, [self.records[at] for rows in by_part for at in rows])
        return in_order, self._with_quotes(whole) | {"parts": [part.data(dict) for part in parts]}

    def data(self, convert: Callable[[dict[str, Any]], dict[str, Any]]) -> dict[str, Any]:
        """Returns the trade as a job's plain data. `convert` turns the cells of a row into a job's keys and values."""
        trade: dict[str, Any] = {}
        legs: list[Record] = []
        first_rows: dict[str, int] = {}
        for row, cells in self.records:
            try:
                terms, leg = {}, {}
                for key, value in convert(cells).items():
                    if key in _LEG_KEYS:
                        leg[key] = value
                    else:
                        terms[key] = value
                if legs:
                    merge_cells(trade, terms)
                else:
                    trade = terms
                if len(self.records) > 1 and (first := first_rows.setdefault(repr(leg), row)) != row:
                    raise InputError(f"is a duplicate of row {first}; remove it, or give it an id of its own")
                legs.append((row, leg))
            except InputError as error:
                raise self.table.error_at(row, error) from None
        if "barrier" in trade or not trade.keys().isdisjoint(BARRIER_COLUMNS):
            trade = in_row(self.table, self.records[0][0], with_barrier, trade)
        trade, kind = self._with_quotes(trade), fold(trade.get("type"))
        if kind == "future":
            if "strike" in trade:
                reason = "strike: a future has none, since it is margined to today's price; leave it blank"
                raise self.table.error_at(self.records[0][0], reason)
            return trade | self._position(legs)
        if kind == "relativeperformance":
            return self._with_basket(trade, legs)
        trade["legs"] = [self._with_schedule_rule(row, leg) for row, leg in legs]
        if "expiry" in trade and "schedule" not in trade["legs"][0]:
            reason = "schedule: is missing, and `expiry` is only the payment date; give the period that is averaged, "
            raise self.table.error_at(legs[0][0], reason + "or a European option's one fixing date")
        return trade

    def with_strips_read(self, trade: Trade, market: Market) -> Trade:
        return trade if len(self.records) == 1 else with_strips_read(trade, market)

    def _with_quotes(self, trade: dict[str, Any]) -> dict[str, Any]:
        names = self.columns.quotes
        quotes = names and {names[key]: trade.pop(key) for key in list(trade) if key in names}
        return trade | {"quotes": quotes} if quotes else trade

    def _with_schedule_rule(self, row: int, leg: dict[str, Any]) -> dict[str, Any]:
        """Moves the columns that describe a `Schedule` rule under the leg's `schedule`."""
        if leg.keys().isdisjoint(_SCHEDULE_KEYS):
            return leg
        rule = {key: leg.pop(key) for key in _SCHEDULE_KEYS if key in leg}
        if isinstance(leg.get("schedule"), str) and not rule.keys() & {"start", "end", "month"}:
            name = leg.pop("schedule")
            rule["month"], calendar = name_and_calendar(name) or (name, None)
            if calendar and fold(rule.setdefault("calendar", calendar)) != fold(calendar):
                raise self.table.error_at(row, f"has a calendar, and another in {show(name)}; keep one")
        if "schedule" in leg:
            raise self.table.error_at(row, f"has both a schedule and a {next(iter(rule))}; keep the list or the rule")
        return leg | {"schedule": rule}

    def _position(self, rows: list[Record]) -> dict[str, Any]:
        """The cells of a future's one row, in which a period is the month of the contract."""
        if len(rows) > 1:
            raise self.table.error_at(rows[1][0], "is a second row of one future; give it an id of its own")
        cells = rows[0][1]
        key = "month" if "month" in cells else "schedule"
        if isinstance(cells.get(key), str) and "asset" in cells:
            month = cells.pop(key)
            cells["asset"] = f"{cells['asset']}:{month}"
        return cells

    def _with_basket(self, trade: dict[str, Any], members: list[Record]) -> dict[str, Any]:
        """Completes a relative performance trade, whose rows are the members of its basket."""
        basket: dict[Any, Any] = {}
        for row, member in members:
            asset, weight = member.pop("asset", None), member.pop("weight", 1)
            try:
                if asset is None or asset in basket:
                    raise InputError(f"asset: {show(asset)} is blank or repeated; give each basket member one row")
                basket[asset] = weight
                merge_cells(trade, member)
            except InputError as error:
                raise self.table.error_at(row, error) from None
        return trade | {"basket": basket}


def _is_label(key: str) -> bool:
    """Whether a column describes a whole structure, and not one of its parts."""
    return key in ("id", "group") or bool(_QUOTE.fullmatch(key))


def read_trades(source: Source, currency: str | None) -> list[TradeRows]:
    """Returns the rows of each trade. `currency` is the market's."""
    fields = field_names(*TRADE_TYPES.members.values())
    trade_keys = [key for key in fields if key not in (*_LEG_KEYS, "legs", "basket", "quotes", "parts")]
    blotter = read_blotter(source, "trades", [*trade_keys, *BARRIER_COLUMNS, *_LEG_COLUMNS], currency, _QUOTE.fullmatch)
    table, records, standard = blotter.table, blotter.records, blotter.standard
    has_ids = any("id" in cells for _, cells in records)
    quotes = {heading: match[1] for heading in table.header if (match := _QUOTE.fullmatch(heading))}
    splitters = {key: _splitter(key) for key in (*_LIST_COLUMNS, *quotes)}

    def convert(cells: dict[str, Any]) -> dict[str, Any]:
        values = standard(cells)
        for key, cell in values.items():
            if key in splitters:
                values[key] = splitters[key](cell)
        return values

    columns = _Columns(dataclasses.replace(table, rows=[]), convert, quotes, has_ids, Repeats(convert))
    return [TradeRows(columns, group) for group in _grouped(records)]


def _grouped(records: list[Record]) -> list[list[Record]]:
    """Groups rows into trades by id. A row with only a leg's cells continues the trade above it."""
    groups: dict[Any, list[Record]] = {}
    key: Any = None
    for row, cells in records:
        if "id" in cells:
            key = str(cells["id"])
        elif key is None or any(name not in _LEG_KEYS and name != "contract" for name in cells):
            key = row
        groups.setdefault(key, []).append((row, cells))
    return list(groups.values())


def _splitter(key: str) -> Callable[[Any], Any]:
    """Returns the function that splits the cells of a column that holds lists."""
    if key in _SCHEDULE_COLUMNS:
        split = _month if key == "month" else _schedule
        from_text = functools.lru_cache(maxsize=2**14)(split)  # a book repeats its schedules
        return lambda cell: from_text(cell) if isinstance(cell, str) else split(cell)
    if key == "shares":
        return lambda cell: [_shares_point(entry) for entry in entries_of(cell)]
    return entries_of if key == "schedule_weights" else one_or_more


def _month(cell: Any) -> Any:
    return cell.label if isinstance(cell, MonthCell) else cell


def _schedule(cell: Any) -> Any:
    """Reads a schedule cell as the name of a period, or else as a list of dates or times."""
    if isinstance(cell, MonthCell):
        return cell.label
    if isinstance(cell, dict | Schedule):
        return cell
    if named := name_and_calendar(int(cell) if isinstance(cell, float) and cell.is_integer() else cell):
        return " ".join(filter(None, named))
    entries = entries_of(cell)
    first = entries[0] if len(entries) == 1 else None
    is_month = isinstance(first, str) and not looks_like_date(first) and not looks_like_number(first)
    return first if is_month else entries


def _shares_point(entry: Any) -> Any:
    """Parses "x:y", one point of a relative performance trade's `shares`."""
    if not isinstance(entry, str):
        return entry
    if entry.count(":") != 1:
        raise InputError(f"shares: {show(entry)} is not a point; write the points as -0.2:0; 0:1; 0.3:2")
    return [to_number(spelling_of(entry).mark(part.strip())) for part in entry.split(":")]
