"""Turns a blotter's cells into a trade's keys: a side and a volume into `quantity`, and C or P into `type`."""

import functools
import re
from collections.abc import Collection
from typing import Any

from pannier.core.checks.fields import to_number
from pannier.core.checks.messages import show
from pannier.core.checks.spelling import Spelling, fold, spelling_of
from pannier.core.errors import InputError
from pannier.files.headed_tables import MEASURES
from pannier.jobs.tables.barrier_columns import barrier_in_type, barrier_type_of
from pannier.jobs.tables.blotter_terms import STRIKE_KEYS, settle_strikes
from pannier.jobs.tables.rows import contract_label

# The keys that only a blotter has. `standard_cells` folds them into the keys of a trade.
BLOTTER_KEYS = ("side", "call_put", "lots", "lot_size", "unit", "contract")

_SIDES = dict.fromkeys(("buy", "b", "bought", "bot", "long", "l", "purchase", "purchased", "webuy"), 1)
_SIDES |= dict.fromkeys(("sell", "s", "sold", "sld", "short", "sale", "write", "written", "wesell"), -1)
_NOT_APPLICABLE = ("", "n/a", "na", "—", "–")  # compared after `fold`, which turns "-" into ""
_RIGHTS = {"c": "call", "call": "call", "cap": "call", "p": "put", "put": "put", "floor": "put"}
_TYPES = dict.fromkeys(("future", "futures", "fut"), "future")
_TYPES |= dict.fromkeys(("collar", "costlesscollar", "zerocostcollar"), "collar")
_TYPES |= dict.fromkeys(("swap", "fixedpriceswap", "fixedforfloatingswap"), "swap")
# Words that say only that an option is on an average. "European" and "American" would change the payoff.
_ASIAN = re.compile(r"asian|apo|tapo|averageprice|averagerate|average|options?|[()/]")
_MULTIPLES = {"": 1.0, "k": 1e3, "000": 1e3, "000s": 1e3, "thousand": 1e3, "mm": 1e6, "mn": 1e6, "million": 1e6}
_UNIT = re.compile(rf"'?(?P<multiple>{'|'.join(_MULTIPLES)})(?:(?P<lots>lots?|contracts?)|{MEASURES}|(?<=k)b|)")
_WHOLE = re.compile(r"-?[0-9]{1,15}")  # the usual quantity, which every locale reads alike
_AMOUNT = re.compile(r"(?P<open>\(?)(?P<number>[^a-z(]*\d\)?)\s?(?P<unit>[a-z][^()]*)(?P<close>\)?)", re.IGNORECASE)


def side_of(cell: Any) -> int | None:
    """Returns 1 for a word that means a purchase, −1 for a sale, and otherwise None."""
    return _SIDES.get(fold(cell)) if isinstance(cell, str) else None


def is_unit(text: str) -> bool:
    """Returns whether `text` is a unit of quantity that can be read, such as bbl or 000s."""
    return bool(_UNIT.fullmatch(fold(text)))


def standard_cells(cells: dict[str, Any], columns: Collection[str | None], point_is_decimal: bool) -> dict[str, Any]:
    """Returns a row with none of `BLOTTER_KEYS`, its quantity signed and in units, and its type as a job names it.

    `columns` has the keys of its table. Unless the `point_is_decimal`, 1.500 may be thousands.
    """
    cells = dict(cells)
    side = call_put = lots = lot_size = unit = contract = None
    if not cells.keys().isdisjoint(BLOTTER_KEYS):
        side, call_put, lots, lot_size, unit, contract = [
            _filled(cells.pop(key)) if key in cells else None for key in BLOTTER_KEYS
        ]
    if isinstance(cells.get("type"), str) and (named := barrier_in_type(cells["type"])):
        if barrier_type_of(cells.setdefault("barrier_type", named[0])) != named[0]:
            raise InputError(f"type: {show(cells['type'])} does not go with {show(cells['barrier_type'])}; correct one")
        cells["type"] = named[1]
    if call_put is not None or isinstance(cells.get("type"), str):
        cells["type"] = _type_of(str(cells.get("type", "")), None if call_put is None else str(call_put))
    if STRIKE_KEYS[0] in cells or STRIKE_KEYS[1] in cells or cells.get("type") == "collar":
        settle_strikes(cells)
    if contract is not None:
        label = contract_label(contract)
        cells["asset"] = f"{cells['asset']}:{label}" if "asset" in cells and ":" not in label else label
    if "quantity" in cells:
        cells["quantity"] = _in_units("quantity", cells["quantity"], unit, lot_size, point_is_decimal)
    if lots is not None and (lot_size is not None or "quantity" not in cells):
        quantity = _in_units("lots", lots, "lots", lot_size, point_is_decimal)
        if abs(cells.setdefault("quantity", quantity) - quantity) > 1e-9 * abs(quantity):
            raise InputError(f"quantity: {cells['quantity']:g} is not lots times lot_size, {quantity:g}; correct one")
    is_sized = lot_size is not None or (side is not None and ("quantity" in columns or "lots" in columns))
    if is_sized and "quantity" not in cells:
        raise InputError(f"{'lots' if 'lots' in columns else 'quantity'}: is blank; give it, even if 0")
    if side is not None or ("side" in columns and cells.get("quantity", 0) > 0):
        cells["quantity"] = _signed(cells.get("quantity", 1.0), side)
    return cells


def _filled(cell: Any) -> Any:
    return None if isinstance(cell, str) and fold(cell) in _NOT_APPLICABLE else cell


@functools.lru_cache(maxsize=256)
def _type_of(written: str, call_put: str | None) -> str:
    """Combines a type, such as "Asian call" or "digital", with the C or P from another column."""
    word = _ASIAN.sub("", fold(written))
    word = _RIGHTS.get(word, word)
    if call_put is None and word in _TYPES:
        return _TYPES[word]
    if "spread" in word:
        raise InputError(
            f"type: {written!r} is unknown; write rows of call or put under one id: for an option on a spread, one for "
            "each leg with its `weight`, and for a spread of options, one for each strike with its own side"
        )
    if call_put is None:
        if not word:
            raise InputError(f"type: {written!r} does not say call or put; write one, or add a column C/P")
        return word if word in _RIGHTS else written
    right = _RIGHTS.get(_ASIAN.sub("", fold(call_put)), call_put)
    if word in ("", fold(right)):
        return _type_of(right, None)
    if right in _RIGHTS and word in ("digital", "binary", f"digital{right}"):
        return f"digital_{right}"
    raise InputError(f"type: {written!r} does not go with {call_put!r}; leave it blank, or write asian or digital")


def _signed(quantity: float, side: Any) -> float:
    if side is None:
        raise InputError("side: is blank; write buy or sell")
    if (sign := side_of(side)) is None:
        raise InputError(f"side: {show(side)} is unknown; write buy or sell")
    if quantity < 0:
        raise InputError(
            f"quantity: {quantity:g} is negative and the side is {show(side)}, which is ambiguous; write it without "
            "its sign, or if every quantity carries its own, list the side's column under `ignore` (--ignore)"
        )
    return sign * quantity


def _in_units(key: str, cell: Any, column_unit: Any, lot_size: Any, point_is_decimal: bool) -> float:
    """Reads an amount such as 10k, "10,000 bbl" or "10 lots". `column_unit` is the unit of one that gives none."""
    if column_unit is None and lot_size is None and isinstance(cell, str) and _WHOLE.fullmatch(cell):
        return float(cell)
    number, units = cell, [] if column_unit is None else [str(column_unit)]
    if isinstance(cell, str) and not cell[-1].isdigit() and (parts := _AMOUNT.fullmatch(cell)):
        number = spelling_of(cell).mark(parts["open"] + parts["number"] + parts["close"])
        units.append(parts["unit"])
    try:
        amount = to_number(_with_thousands(number, bool(units), point_is_decimal))
        factor, in_lots = _read_units(units, cell) if units else (1.0, False)
        if in_lots and lot_size is None:
            raise InputError(f"{show(cell)} is in lots, whose size is not given; add a column lot_size, or give units")
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if in_lots:
        if (size := _in_units("lot_size", lot_size, None, None, point_is_decimal)) <= 0:
            raise InputError(f"lot_size: {size:g} is not positive; give the units in one lot")
        factor *= size
    elif lot_size is not None and not units and key == "quantity":
        raise InputError(
            f"quantity: {show(cell)} is beside a lot_size, so it may be lots or units; head its column "
            '"lots", or with its unit, as "quantity (bbl)"'
        )
    return amount * factor


def _read_units(units: list[str], cell: Any) -> tuple[float, bool]:
    """Returns the multiple that a column's unit and a cell's own stand for, and whether they count lots."""
    multiples, in_lots = set(), False
    for unit in units:
        if (parts := _UNIT.fullmatch(fold(unit))) is None:
            # M is a thousand on an oil desk and a million elsewhere, and a rate such as bbl/d needs a count of days.
            raise InputError(f"{show(cell)} has the unit {unit!r}, which is unknown or ambiguous; give the total units")
        multiples.add(_MULTIPLES[parts["multiple"]])
        in_lots |= bool(parts["lots"])
    if len(units) > 1 and min(multiples) > 1:
        raise InputError(f"{show(cell)} is in a column of {units[0]!r}, which is ambiguous; give the multiple once")
    return max(multiples), in_lots


def _with_thousands(number: Any, has_unit: bool, point_is_decimal: bool) -> Any:
    """Settles what a quantity's separator means, where the rest of its file does not."""
    if not isinstance(number, str):
        return number
    if (decimal := spelling_of(number).decimal) == ",":  # a spreadsheet changes the marks of numbers, but not of text
        is_doubtful = has_unit and not point_is_decimal and "." not in number
        return Spelling("unknown").mark(number) if is_doubtful else number
    if "," not in number:  # 1.500 may mean thousands even beside a strike of 35.5
        return number if point_is_decimal else Spelling("unknown").mark(number)
    is_thousands = decimal is None and re.search(r",\d{3}\)?$" if has_unit else r",000\)?$", number)
    return Spelling(".").mark(number) if is_thousands else number
