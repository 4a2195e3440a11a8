"""Reads a futures curve as an exchange or a broker lays it out: several prices, volumes, and contract codes."""

import dataclasses
import re

from pannier.core.checks.spelling import fold
from pannier.files.headed_tables import HeadedTable, split_unit
from pannier.jobs.tables.rows import ASSET_ALIASES
from pannier.market.delivery import MONTH_NUMBERS

PRICES = ("close", "mid", "price", "pxlast", "last", "lastprice")  # the first is taken if there is no settlement price
_STATISTICS = re.compile(
    r"open|high|low|bid|ask|offer|(net|%)?(change|chg)|(est\.?|total)?volume|(priorday)?(oi|openint(erest)?)"
    r"|(prior|prev\.?|previous)(settle|close)|updated|timestamp"
)
_CODE = re.compile(r"([a-z]{1,4}?) ?([fghjkmnquvxz])\d\d?( comdty)?", re.IGNORECASE)


def as_curve(table: HeadedTable) -> HeadedTable:
    """Returns a table of contracts with one price, and with its assets named. Any other table is left as it is."""
    names = [fold(split_unit(heading)[0]) for heading in table.header]
    keys = [ASSET_ALIASES.get(name, name) for name in names]
    header, rows = list(table.header), [(row, cells) for row, cells in table.rows if not _is_total(cells)]
    if "expiry" not in keys:
        return table
    if "contract" not in keys and "model" not in keys and "asset" in keys and _are_codes(table, keys.index("asset")):
        header[keys.index("asset")] = keys[keys.index("asset")] = "contract"
    if "contract" not in keys:
        return table
    prices = [names.index(name) for name in PRICES if name in names]
    if prices and "forward" not in keys:
        unit = split_unit(header[prices[0]])[1]
        header[prices.pop(0)] = f"forward ({unit})" if unit else "forward"
    table = dataclasses.replace(table, header=header, rows=rows)
    if "asset" not in keys and _are_codes(table, at := keys.index("contract")):
        rows = [(row, [*cells, cells[at] and _root(cells[at])]) for row, cells in rows]
        table = dataclasses.replace(table, header=[*header, "asset"], rows=rows)
    return table.without([*prices, *(at for at, name in enumerate(names) if _STATISTICS.fullmatch(name))])


def _is_total(cells: list[object]) -> bool:
    """Whether a row has the label Total and otherwise only numbers, where a contract's row has a label and a date."""
    first, *others = (cell for cell in cells if cell is not None)
    is_labelled = fold(first) in ("total", "totals", "total:")
    return is_labelled and all(re.fullmatch(r"-?[\d,. ]+", str(cell)) for cell in others)


def _are_codes(table: HeadedTable, position: int) -> bool:
    return all(map(_root, table.column(position)))


def _root(cell: object) -> str | None:
    """The symbol in a contract's code, such as CL in CLF7. Jun26 is a month, and not the N26 of a symbol JU."""
    code = _CODE.fullmatch(str(cell))
    return code[1] if code and (code[1] + code[2]).lower() not in MONTH_NUMBERS else None
