"""A barrier in a table: a column for each of its keys, such as `barrier_type` and `barrier_level`."""

import functools
import re
from typing import Any

from pannier.contracts.barriers import Barrier
from pannier.core.checks.spelling import fold, looks_like_number
from pannier.core.errors import InputError
from pannier.jobs.tables.rows import field_names

_KEYS = {f"barrier_{key}": key for key in field_names(Barrier)}
BARRIER_COLUMNS = tuple(_KEYS)
_TYPES = {
    fold(spelling): f"{side}_and_{effect}"
    for side in ("up", "down")
    for effect in ("in", "out")
    for spelling in (f"{side} {effect}", f"{side} & {effect}", f"{side} and {effect}", side[0] + effect[0])
}
_IN_A_TYPE = re.compile(r"\b(?:(?:up|down)[\s_-]*(?:and|&)?[\s_-]*(?:in|out)|[ud][io])(?![a-z])", re.IGNORECASE)


def barrier_type_of(cell: Any) -> Any:
    """Returns a barrier's type as a job names it, or else the cell as it is."""
    return _TYPES.get(fold(cell), cell) if isinstance(cell, str) else cell


@functools.lru_cache(maxsize=256)
def barrier_in_type(written: str) -> tuple[str, str] | None:
    """Splits a trade's type such as "Up-and-out Call" into the barrier's type and the rest."""
    match = _IN_A_TYPE.search(written)
    return (barrier_type_of(match[0]), written.replace(match[0], "", 1).strip()) if match else None


def with_barrier(trade: dict[str, Any]) -> dict[str, Any]:
    """Moves a trade's barrier columns under `barrier`. A column of that name holds the level, or else the type."""
    barrier = {_KEYS[column]: trade.pop(column) for column in trade.keys() & _KEYS.keys()}
    if "barrier" in trade and not isinstance(cell := trade["barrier"], dict | Barrier):
        key = "level" if looks_like_number(str(cell)) else "type"
        if key in barrier:
            raise InputError(f"barrier: is given as well as barrier_{key}; keep one")
        barrier[key] = trade.pop("barrier")
    if not barrier:
        return trade
    if "barrier" in trade:
        raise InputError(f"barrier: is given as well as barrier_{min(barrier)}; keep one")
    if "type" in barrier:
        barrier["type"] = barrier_type_of(barrier["type"])
    return trade | {"barrier": barrier}
