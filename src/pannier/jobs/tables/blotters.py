"""Reads the layout of a blotter: its usual headings, its totals, and the columns that cannot bear on value."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

from pannier.core.caveats import warn_user
from pannier.core.checks.spelling import fold, looks_like_number
from pannier.core.errors import InputError, InputWarning
from pannier.files.grid import read_grid
from pannier.files.headed_tables import HeadedTable, Record, split_unit
from pannier.files.source import Source
from pannier.jobs.tables.blotter_cells import BLOTTER_KEYS, is_unit, side_of, standard_cells
from pannier.jobs.tables.blotter_terms import CASH, PER_MONTH, STRIKE_KEYS, settle_periods

# The other headings of each key. Of two columns for the id or the group, the one that comes first here is used.
_HEADINGS = {
    "id": "trade id, deal id, trade, deal, trade no, trade number, trade #, deal no, deal number, deal #, trade ref, "
    "deal ref, trade reference, ticket, ticket id, ticket no, position id, ref",
    "group": "book, portfolio, book name, folder",
    "side": "buy/sell, b/s, buy sell, direction, long/short, l/s, bought/sold",
    "call_put": "c/p, p/c, cp, call/put, put/call, put call, call or put, right, option type",
    "type": "trade type, deal type, product type, instrument type, instrument, structure, payoff",
    "settlement": "settlement frequency, settlement period",
    "put_strike": "floor, floor price, floor strike",
    "call_strike": "cap, cap price, cap strike, ceiling",
    "asset": "underlying, underlier, underlyer, underlying asset, commodity, product, symbol, ticker, index",
    "contract": "contract code, underlying contract",
    "schedule": "period, averaging period, pricing period, calculation period, fixing period, delivery period, "
    "averaging month, pricing month, contract month, delivery month, delivery, tenor, term, strip, fixing dates",
    "start": "start date, averaging start, pricing start, first fixing",
    "end": "end date, averaging end, pricing end, last fixing",
    "expiry": "expiry date, expiration, expiration date, payment date",
    "strike": "strike price, strike px, exercise price, fixed price, k",
    "quantity": "qty, volume, size, position, notional quantity, notional volume, notional",
    "barrier_type": "barrier.type, barrier style",
    "barrier_level": "barrier.level, barrier price",
    "barrier_watch": "barrier.watch, watch",
    "barrier_schedule": "barrier.schedule, barrier dates, barrier period",
    "barrier_rebate": "barrier.rebate, rebate",
    "barrier_touched": "barrier.touched, touched",
    "lots": "contracts, no of lots, number of lots, number of contracts",
    "lot_size": "contract size, multiplier",
    "unit": "units, uom, unit of measure, quantity unit, volume unit",
}
ALIASES = {fold(heading): key for key, headings in _HEADINGS.items() for heading in headings.split(", ")}
_LABELS = ("id", "group")
_NO_BEARING = re.compile(
    r"(counterparty|cpty|cp?party|ctpy|client|customer|trader|dealer|salesperson|broker|desk|account|strategy|entity"
    r"|legalentity|clearer|clearinghouse|venue|exchange|confirm(ation)?|external|user)(name|id|ref|code|no)?"
    r"|(trade|deal|booking|entry|execution|premium(payment)?)(date|time|datetime|timestamp)|(booked|entered|created)"
    r"(by|on|at)|(total|unit|net)?prem(ium)?(paid|amount|ccy|currency)?|(trade|traded|entry)price|mtm|marktomarket"
    r"|marketvalue|n?pv|p&l|pnl|p/l|delta|gamma|vega|theta|fees?|commission|brokerage|uti|usi|lei|isin|leg(no|id|number|#)?"
)
_LIVE = ("live", "open", "active", "confirmed", "booked", "verified", "validated", "done", "new", "amended", "filled")
_STATUSES, _STYLES, _CURRENCIES = ("status", "tradestatus", "dealstatus"), ("style", "optionstyle"), ("currency", "ccy")
_ADVICE = {
    **dict.fromkeys(_STATUSES, "unless every trade is live; remove the others"),
    **dict.fromkeys(
        _STYLES,
        "unless every option is Asian; remove American options, give European ones their one fixing date as the period",
    ),
    **dict.fromkeys(
        _CURRENCIES,
        "unless it has only the market's currency, in which every trade pays; put the others in a job of their own",
    ),
}
_TOTAL = re.compile(r"(grand |sub[- ]?)?totals?\b.*|.*\b(sub)?totals?:?|(sum|net):?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Blotter:
    """A table of trades or positions. `standard` turns the cells of a record into the keys of a job."""

    table: HeadedTable
    records: list[Record]
    standard: Callable[[dict[str, Any]], dict[str, Any]]


def read_blotter(
    source: Source, kind: str, keys: Sequence[str], currency: str | None, is_key: Callable[[str], Any] | None = None
) -> Blotter:
    """Reads the "trades" or "positions" whose columns are `keys`, or any heading that `is_key`.

    `currency` is the market's. Where there is no schedule, a period is the month of a contract.
    """
    grid, known = read_grid(source, kind), [*keys, *BLOTTER_KEYS, *(STRIKE_KEYS if "strike" in keys else ())]
    aliases = {heading: key for heading, key in ALIASES.items() if key in known}
    if "schedule" not in keys:
        aliases |= dict.fromkeys(map(fold, ("month", *_HEADINGS["schedule"].split(", "))), "contract")
    expected = "id, type, strike, asset and schedule" if "schedule" in keys else "asset and quantity"
    table = grid.table_with_headings([*known, *aliases], expected)
    spellings = aliases | {fold(key): key for key in known}
    table = _without_totals(_with_clear_headings(table, spellings), grid.texts)
    table = _without_other_columns(table, spellings, currency)
    column_keys = [spellings.get(_bare(heading)) for heading in table.header]
    known += filter(is_key, table.header) if is_key else ()
    records = table.records(known, aliases, "id", any_unit=["quantity"], advice=_ADVICE if "schedule" in keys else None)
    unit = split_unit(table.header[column_keys.index("quantity")])[1] if "quantity" in column_keys else ""
    is_per_month = "settlement" in keys and bool(PER_MONTH.search(unit))
    if "quantity" in column_keys:
        _add_column_unit(
            table, column_keys.index("quantity"), PER_MONTH.sub("", unit) if is_per_month else unit, records
        )
    # A job's own `start` and `end` are a rule, for which one average is the default.
    has_first_dates = "start" in column_keys and "start" not in map(_bare, table.header)
    if is_per_month or has_first_dates or "settlement" in column_keys:
        settle_periods(table, records, is_per_month=is_per_month, warns=has_first_dates)
    if not (records := _without_unlabelled_total(records)):
        raise table.error_at(table.header_row, f"has no {kind.removesuffix('s')} under it; add one")
    _check_ignored(table, records, column_keys)
    point_is_decimal = source.decimal is not None or grid.delimiter == ","
    present = set(column_keys)
    return Blotter(table, records, lambda cells: standard_cells(cells, present, point_is_decimal))


def _bare(heading: str) -> str:
    return str(fold(split_unit(heading)[0]).replace(".", ""))


def _holds_sides(cells: Collection[Any]) -> bool:
    return bool(cells) and all(map(side_of, cells))


def _with_clear_headings(table: HeadedTable, spellings: dict[str, str]) -> HeadedTable:
    """Settles the headings that mean one thing in one blotter and something else in another."""
    header, names = list(table.header), list(map(_bare, table.header))
    for position, name in enumerate(names):
        unit = split_unit(header[position])[1]
        if name == "position" and _holds_sides(table.column(position)):
            header[position] = "side"
        elif name == "reference" and "shares" not in names:  # a key of a relative performance
            header[position] = "trade reference"
        elif name == "units" and all(looks_like_number(str(cell)) for cell in table.column(position)):
            header[position] = "quantity"
        elif name in ("monthlyvolume", "monthlyquantity", "volumepermonth", "quantitypermonth"):
            header[position] = f"quantity ({unit}/month)"
        elif name == "optiontype" and [spellings.get(other) for other in names].count("call_put") > 1:
            header[position] = "type"
        elif name in spellings and "." in split_unit(header[position])[0]:
            header[position] = f"{name} ({unit})" if unit else name
        elif name == "notional" and not unit and spellings.keys().isdisjoint({"unit", "uom"} & {*names}):
            warn_user(
                f"{table.name}: the column {header[position]!r} is read as units of the underlying, and not as money; "
                f"to say so, rename it quantity under `columns` (--columns {header[position]}=quantity)",
                InputWarning,
            )
    return dataclasses.replace(table, header=header)


def _without_totals(table: HeadedTable, texts: Collection[str]) -> HeadedTable:
    """Drops the rows that have a label such as Total, and otherwise only numbers. `texts` has every cell of text."""
    if not (labels := {text for text in texts if _may_be_total(text.casefold()) and _TOTAL.fullmatch(text)}):
        return table

    def is_total(cells: list[Any]) -> bool:
        first = next((cell for cell in cells if isinstance(cell, str) and cell in labels), None)
        if first is None:
            return False
        words = [cell for cell in cells if cell is not None and not re.match(r"[-+($€£]*\d[^-/]*$", str(cell))]
        is_asset = ALIASES.get(heading := _bare(table.header[cells.index(first)]), heading) == "asset"
        if is_asset and any(cell is not None for cell in cells[: cells.index(first)]):
            return False  # a company called Total
        return len(words) <= 2 and not any(_defines_trade(table.header[cells.index(w)]) for w in words if w != first)

    return dataclasses.replace(table, rows=[row for row in table.rows if not is_total(row[1])])


def _may_be_total(text: str) -> bool:
    return "total" in text or text.startswith(("sum", "net"))


def _defines_trade(heading: str) -> bool:
    return ALIASES.get(_bare(heading), _bare(heading)) in ("type", "call_put", "callput", "asset", "schedule")


def _without_unlabelled_total(records: list[Record]) -> list[Record]:
    """Drops a last row that has only the sum of the quantities above it, gross or net."""
    if len(records) < 2 or records[-1][1].keys() - {"unit"} != {"quantity"}:
        return records
    try:
        *amounts, last = (standard_cells(cells, (), True).get("quantity", 0.0) for _, cells in records)
    except InputError:
        return records
    is_total = math.isclose(last, sum(amounts)) or math.isclose(last, sum(map(abs, amounts)))
    return records[:-1] if is_total else records


def _without_other_columns(table: HeadedTable, spellings: dict[str, str], currency: str | None) -> HeadedTable:
    """Leaves out, with a note, the columns that cannot bear on value."""
    names, preference = list(map(_bare, table.header)), [*_LABELS, *ALIASES]
    left_out = [
        position
        for position, name in enumerate(names)
        if name not in spellings and not _may_bear_on_value(name, table.column(position), currency)
    ]
    if "price" in names and "strike" in map(spellings.get, names):  # beside a strike it is the premium
        left_out.append(names.index("price"))
    for label in _LABELS:
        positions = [position for position, name in enumerate(names) if spellings.get(name) == label]
        if len({names[position] for position in positions}) == len(positions):
            left_out += sorted(positions, key=lambda position: preference.index(names[position]))[1:]
    if left_out:
        listed = ", ".join(repr(table.header[position]) for position in sorted(left_out))
        warn_user(
            f"{table.name}: left out {listed}, as not bearing on value; "
            "list each under `ignore` (--ignore) to accept that, or rename it under `columns` (--columns)",
            InputWarning,
        )
    return table.without(left_out)


def _may_bear_on_value(name: str, cells: list[Any], currency: str | None) -> bool:
    """A status bears on value once a trade is cancelled, a currency once it is foreign, and a style unless Asian."""
    if name in _STATUSES:
        return any(fold(cell) not in _LIVE for cell in cells)
    if name in (*_STYLES, "settlementtype", "settlementmethod"):
        return any(fold(cell) not in ("asian", "apo", "average", *CASH) for cell in cells)
    if name in _CURRENCIES:
        return len({fold(str(cell)) for cell in (*cells, currency) if cell is not None}) > 1
    return not _NO_BEARING.fullmatch(name) or (_holds_sides(cells) and max(map(len, cells)) > 1)


def _add_column_unit(table: HeadedTable, position: int, unit: str, records: list[Record]) -> None:
    """Gives each quantity the unit in its heading, as in "Volume (bbl)"."""
    if not fold(unit):
        return
    if not is_unit(unit):
        raise table.error_at(table.header_row, "is not in units of the underlying; give the total units", position)
    for row, cells in records:
        if "quantity" in cells and fold(cells.setdefault("unit", unit)) != fold(unit):
            raise table.error_at(row, f"has the unit {cells['unit']!r}, which is not the heading's; keep one", position)


def _check_ignored(table: HeadedTable, records: list[Record], keys: Collection[str | None]) -> None:
    """Warns if an ignored column held the sides of the trades, or their only size."""
    if not table.ignored:
        return
    quantities = {row: str(cells.get("quantity", cells.get("lots", 1))) for row, cells in records}
    for heading, column in table.ignored.items():
        key = ALIASES.get(_bare(heading), _bare(heading))
        cells = {row: cell for row, cell in column.items() if cell is not None and row in quantities}
        sales = [row for row, cell in cells.items() if side_of(cell) == -1 and not re.search("[-−(]", quantities[row])]
        if sales and "side" not in keys and (key == "side" or _holds_sides(cells.values())):
            warn_user(
                f"{table.name}, row {sales[0]}: is a sale in the ignored column {heading!r}, but is valued as a "
                f"purchase ({len(sales):,} of {len(records):,} rows); take it out of `ignore`, or sign the quantities",
                InputWarning,
            )
        elif cells and key in ("quantity", "lots") and "quantity" not in keys and "lots" not in keys:
            warn_user(
                f"{table.name}: the column {heading!r} is ignored, so every quantity is 1; "
                "take it out of `ignore`, or add a column quantity",
                InputWarning,
            )
