"""`max_error`: which approximations are further from the reference than the user allows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from pannier.validation.rows import Entry, by_strike
from pannier.validation.tables import axis_name, percent


def breaches(results: Sequence[Entry], max_error: float, held: Collection[str]) -> list[dict[str, Any]]:
    """Of the approximations named in `held`. What could not be checked is a breach too: nothing passes unseen."""
    found: list[dict[str, Any]] = []
    for entry in (entry for entry in results if "error" not in entry):
        found += [{"id": entry["id"], "approximation": None, "reason": reason} for reason in _unchecked(entry, held)]
        for where, point in _points(entry):
            for name, each in point["approximations"].items():
                if name in held and "value" in each and (excess := _excess(each, point, max_error)):
                    found.append({"id": entry["id"], "approximation": name, "reason": f"{name} is {excess}{where}"})
    return found


def _unchecked(entry: Entry, held: Collection[str]) -> Iterator[str]:
    if not any("value" in each for name, each in entry["approximations"].items() if name in held):
        yield "no approximation that the limit covers has a value, so nothing was checked"
    for sweep in entry.get("sweeps", ()):
        if "skipped" in sweep:
            yield f"the sweep over {axis_name(sweep)} was not checked: {sweep['skipped']}"


def _points(entry: Entry) -> Iterator[tuple[str, Entry]]:
    for rung in by_strike(entry):
        yield f", at the strike {rung['strike']:.10g}" if "strike" in rung else "", rung
    for sweep in entry.get("sweeps", ()):
        yield from ((f", where the {axis_name(sweep)} is {p['at']:.6g}", p) for p in sweep.get("points", ()))


def _excess(found: Mapping[str, Any], point: Entry, max_error: float) -> str | None:
    size, width = abs(point["value"]), point["high"] - point["low"]
    is_worthless = point["converged"] and size <= width  # zero within the tolerance, so a share of it means nothing
    if abs(found["error"]) <= max_error * size or (is_worthless and found["inside"]):
        return None
    excess = f"off by {percent(found['relative_error']) or format(found['error'], '+.3g')}"
    if abs(found["error"]) - width / 2 <= max_error * size:
        excess += " (the reference is too coarse to be sure of it: tighten rtol)"
    return excess
