"""A validation's JSON as flat rows, for CSV files and DataFrames."""

from collections.abc import Mapping
from typing import Any, TypeAlias

Entry: TypeAlias = Mapping[str, Any]  # the JSON of a trade's validation, or of a sweep's point

_COLUMNS = ("value", "error", "relative_error", "inside", "grade", "seconds", "flag", "skipped")


def by_strike(entry: Entry) -> list[Entry]:
    """The entry itself, or for a ladder one with plain numbers for each strike."""
    if not isinstance(entry.get("strike"), list):
        return [entry]

    def pick(part: Any, rung: int) -> Any:
        if isinstance(part, Mapping):
            return {key: pick(each, rung) for key, each in part.items()}
        return part[rung] if isinstance(part, list) else part

    ladder = {key: part for key, part in entry.items() if key != "sweeps"}
    return [pick(ladder, rung) for rung in range(len(entry["strike"]))]


def as_sweep(ladder: Entry) -> Entry:
    """A ladder is a sweep over the strike."""
    return {"over": "strike", "asset": None, "points": [{"at": rung["strike"], **rung} for rung in by_strike(ladder)]}


def comparison_rows(entry: Entry) -> list[dict[str, Any]]:
    return [
        {key: rung[key] for key in ("id", "strike") if key in rung} | row
        for rung in by_strike(entry)
        for row in _rows(rung)
    ]


def sweep_rows(trade_id: str, sweep: Entry) -> list[dict[str, Any]]:
    place = {"id": trade_id, "over": sweep["over"], "asset": sweep["asset"]}
    if "skipped" in sweep:
        return [place | {"skipped": sweep["skipped"]}]
    return [place | {"at": point["at"]} | row for point in sweep["points"] for row in _rows(point)]


def _rows(point: Entry) -> list[dict[str, Any]]:
    reference = {"reference": point["value"], "low": point["low"], "high": point["high"]}
    return [
        {"approximation": name, **reference, **{key: found.get(key) for key in _COLUMNS}}
        for name, found in point["approximations"].items()
    ]
