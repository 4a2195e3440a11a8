"""Tabulates what a desk reads first of a book's Greeks: the ladder, each trade's share, and the few that remain."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pannier.contracts.value_table import named_totals
from pannier.core.books import gathered
from pannier.core.text_tables import amount, is_zero, margin, places_for
from pannier.jobs.job import Job
from pannier.jobs.summaries import Rows, entries_by_strike, note_lines, run_notes
from pannier.market.day_count import DAYS_PER_YEAR
from pannier.market.market import risk_factors
from pannier.sensitivities.ladder import HEADINGS, column_places, ladder_cells

_MOST_PAIRS = 10  # of assets, for cega and for cross gamma
_POINT, _BASIS_POINT = 0.01, 1e-4


def ladder_rows(result: Mapping[str, Any], job: Job) -> Rows:
    return ladder_cells(result["ladder"], _level(job)) if result["ladder"] else []


def other_rows(result: Mapping[str, Any], job: Job) -> Rows:
    rows = []
    for greek, by, (value, half_width) in _other_greeks(result["total"], risk_factors(job.market).asset_of):
        places = places_for([value])
        error = "" if is_zero(text := margin(half_width, places)) else text
        rows += [{"greek": greek, "by": by, "value": amount(value, places), f"± {_level(job)}": error}] * bool(value)
    return rows


def notes(result: Mapping[str, Any], job: Job) -> list[str]:
    return note_lines({entry["id"]: run_notes(entry, job) for entry in result["results"]}, result["total"])


def trade_rows(result: Mapping[str, Any], job: Job) -> Rows:
    """A row for each trade, group and the total. Delta and gamma are of a parallel move, with a row for each asset."""
    asset_of, level = risk_factors(job.market).asset_of, _level(job)
    trades = [(_name(entry), entry) for entry in entries_by_strike(result)]
    own, sums = (
        [row for name, entry in named for row in _figures(name, entry, asset_of)]
        for named in (trades, named_totals(result) if len(result["results"]) > 1 else [])
    )
    rows = own + sums
    columns = [key for key in ("value", *HEADINGS.values()) if any(key in row for row in rows)]
    by_asset = gathered([row["asset"] for row in rows], rows).values()
    places = {
        key: column_places(key, [[row[key][0] for row in each if key in row] for each in by_asset]) for key in columns
    }

    def cells(row: Mapping[str, Any]) -> dict[str, str]:
        texts = {key: amount(row[key][0], places[key]) if key in row else "" for key in columns}
        return {"trade": row["trade"], "value": "", "theta a day": "", "asset": row["asset"]} | texts

    margins = {key: margin(max(row[key][1] for row in rows if key in row), places[key]) for key in columns}
    below = [*map(cells, sums), *([] if all(map(is_zero, margins.values())) else [{"trade": f"± {level}"} | margins])]
    return [*map(cells, own), *([None] if below else []), *below]


def _level(job: Job) -> str:
    return f"{100 * job.method.confidence:g}%"


def _name(entry: Mapping[str, Any]) -> str:
    return str(entry["id"]) + (f" at {entry['strike']:g}" if "strike" in entry else "")


def _figures(name: str, entry: Mapping[str, Any], asset_of: Mapping[str, str]) -> list[dict[str, Any]]:
    by_asset: dict[str, dict[str, Any]] = {}
    for greek, column, factor in (("delta", "delta", 1.0), ("gamma", "gamma", 1.0), ("vega", "vega a point", _POINT)):
        for price, found in entry.get(greek, {}).items():
            asset = asset_of[price]
            terms = [each for other, each in found.items() if asset_of[other] == asset] if greek == "gamma" else [found]
            sums = by_asset.setdefault(asset, {})
            sums[column] = sums.get(column, 0.0) + factor * sum(map(_pair, terms))
    rows: list[dict[str, Any]] = [
        {"trade": "", "asset": asset, **sums}
        for asset, sums in by_asset.items()
        if any(each[0] for each in sums.values())
    ] or [{"asset": ""}]
    rows[0] |= {"trade": name, "value": _pair(entry)}
    if "theta" in entry:
        rows[0]["theta a day"] = _pair(entry["theta"]) / DAYS_PER_YEAR
    return rows


def _other_greeks(total: Mapping[str, Any], asset_of: Mapping[str, str]) -> Iterator[tuple[str, str, Any]]:
    """Yields buckets, Greeks given on request, the cross gammas and cegas of the largest pairs of assets, and rho."""
    for greek, title, factor in (
        ("bucket_delta", "bucket delta", 1.0),
        ("bucket_vega", "bucket vega a point", _POINT),
        ("vanna", "vanna a point", _POINT),
        ("volga", "volga a point", _POINT**2),
        ("rho_by_currency", "rho a basis point", _BASIS_POINT),
    ):
        yield from ((title, name, factor * _pair(each)) for name, each in total.get(greek, {}).items())
    for greek, title, factor in (("gamma", "cross gamma", 1.0), ("cega", "cega a point", _POINT)):
        sums: dict[str, Any] = {}
        for one, other in itertools.combinations(total.get(greek, ()), 2):
            first, second = asset_of[one], asset_of[other]
            if first != second or greek == "cega":
                name = f"{first} and {second}" if first != second else f"{first}'s contracts"
                sums[name] = sums.get(name, 0.0) + factor * _pair(total[greek][one][other])
        names = sorted((name for name in sums if sums[name][0]), key=lambda name: -abs(sums[name][0]))
        yield from ((title, name, sums[name]) for name in names[:_MOST_PAIRS])
        if rest := names[_MOST_PAIRS:]:
            yield title, f"{len(rest):,} other pairs", sum(sums[name] for name in rest)
    if "rho" in total:
        yield "rho a basis point", "", _BASIS_POINT * _pair(total["rho"])


def _pair(estimate: Mapping[str, float]) -> Any:
    """An estimate's value and half-width, which scale and add together."""
    return np.array([estimate["value"], (estimate["high"] - estimate["low"]) / 2])
