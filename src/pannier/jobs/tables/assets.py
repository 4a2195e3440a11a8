"""Reads a table of assets, which has a row for each asset, futures contract, or point of a curve or surface."""

import unicodedata
from collections.abc import Callable
from typing import Any

from pannier.core.caveats import warn_user
from pannier.core.checks.fields import to_name, to_number, to_rate
from pannier.core.checks.spelling import fold, looks_like_number
from pannier.core.errors import InputWarning
from pannier.files.cells import entries_of, one_or_more
from pannier.files.grid import read_grid
from pannier.files.headed_tables import HeadedTable, Record
from pannier.files.source import Source
from pannier.jobs.tables.curves import AXES, CURVES, curve_of, records_with_grid, warn_of_far_grid
from pannier.jobs.tables.rows import ASSET_ALIASES, contract_label, field_names, in_row, merge_cells
from pannier.jobs.tables.settlement_sheets import as_curve
from pannier.jobs.tables.vols import vol_reader
from pannier.market.model import MODELS

_CONTRACT_KEYS = ("expiry", "forward", "vol", *AXES)
_LISTS = {"calendar": one_or_more, "delta_pillars": entries_of, "vega_pillars": entries_of, "seasonality": entries_of}


def read_assets(source: Source) -> tuple[dict[str, Any], dict[str, str]]:
    """Returns the assets as a job's plain data, and the file and row of each field, by its path under `assets`."""
    keys = [key for key in field_names(*MODELS.members.values()) if key not in ("contracts", "times", "forwards")]
    columns = ["asset", *keys, "contract", "expiry", *AXES]
    grid = read_grid(source, "assets")
    table = as_curve(grid.table_with_headings([*columns, *ASSET_ALIASES], "asset, model, forward or spot, and vol"))
    _check_ignored_currency(table)
    groups: dict[str, list[Record]] = {}
    spellings: dict[str, str] = {}
    rows: dict[str, int] = {}
    name = label = None
    for row, cells in records_with_grid(grid, table, columns, ASSET_ALIASES, "asset"):
        if label is not None and cells.keys() - {"vol"} in ({"strike"}, {"moneyness"}):
            cells["contract"] = label  # a further point of the smile above
        if "asset" not in cells and (name is None or not cells.keys() & {"contract", "time"}):
            hint = "" if cells.keys() & {"forward", "spot"} else ", or give a table of vols alone as `vols` (--vols)"
            raise table.error_at(row, f"asset: is blank; name it{hint}")
        name = in_row(table, row, to_name, cells.pop("asset", name))
        if cells.keys() & {"contract", "time"}:
            name = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        label = contract_label(cells["contract"]) if "contract" in cells else None
        for owner in [name] if label is None else [name, f"{name}.contracts.{label}"]:
            for path in (owner, *(f"{owner}.{key}" for key in cells)):
                rows.setdefault(path, row)
        groups.setdefault(name, []).append((row, cells))
    if not groups:
        raise table.error_at(table.header_row, "has no asset under it; add one")
    for records in groups.values():
        warn_of_far_grid(table, records, [cells for _, cells in records])
    assets = {name: _asset(table, records) for name, records in groups.items()}
    return assets, {path: f"{table.name}, row {row}" for path, row in rows.items()}


def _check_ignored_currency(table: HeadedTable) -> None:
    """Warns if `ignore`, which may have been meant for a blotter's column, hides that the currencies differ."""
    for heading, cells in table.ignored.items():
        currencies = sorted({str(cell).upper() for cell in cells.values() if cell is not None})
        if ASSET_ALIASES.get(fold(heading), fold(heading)) == "currency" and len(currencies) > 1:
            warn_user(
                f"{table.name}: the column {heading!r} is ignored, so prices in {' and '.join(currencies)} count "
                "as the market's currency; set `ignore` beside the file that needs it, or delete the column",
                InputWarning,
            )


def read_rates(source: Source) -> dict[str, Any]:
    """Reads a zero curve from the columns `time` and `rate`."""
    aliases = {"date": "time", "maturity": "time", "zero rate": "rate"}
    table = read_grid(source, "rates").table_with_headings(["time", "rate", *aliases], "time and rate")
    points = table.records(["time", "rate"], aliases)
    for row, cells in points:
        if len(cells) < 2:
            raise table.error_at(row, "needs both a time and a rate; fill in the other")
    return curve_of(table, points, "rate", to_rate)


def _asset(table: HeadedTable, records: list[Record]) -> dict[str, Any]:
    """Combines one asset's rows into its data. Rows with a `contract` make it a futures strip."""
    asset_rows: list[Record] = []
    contracts: dict[Any, list[Record]] = {}
    correlations: dict[str, Any] = {}
    for row, cells in records:
        if "contract" in cells:
            label = contract_label(cells.pop("contract"))
            contract_cells = {key: cells.pop(key) for key in _CONTRACT_KEYS if key in cells}
            contracts.setdefault(label, []).append((row, contract_cells))
            if entries := in_row(table, row, _numbers_in, cells.get("contract_correlation")):
                del cells["contract_correlation"]
                if correlations.setdefault(label, entries) != entries:
                    raise table.error_at(row, f"contract_correlation: differs from {label!r}'s row above; keep one")
        asset_rows.append((row, cells))
    to_vol = vol_reader({key: cell for _, cells in records for key, cell in cells.items()})
    asset = _merge_rows(table, asset_rows, to_vol)
    for key, split in _LISTS.items():
        if key in asset:
            asset[key] = split(asset[key])
    if correlations:
        if "contract_correlation" in asset or max(map(len, correlations.values())) > len(correlations):
            raise table.error_at(
                records[0][0], "contract_correlation: needs a row of the matrix beside each contract, or else one file"
            )
        asset["contract_correlation"] = {
            label: dict(zip(correlations, entries, strict=False)) for label, entries in correlations.items()
        }
    if contracts:
        merged = {label: _merge_rows(table, _at_expiry(rows), to_vol) for label, rows in contracts.items()}
        return {"model": "futures", **asset, "contracts": merged}
    if "model" not in asset:
        raise table.error_at(records[0][0], "model: is blank; give one such as black or gbm, or delete the row")
    if isinstance(asset.get("forward"), dict):
        asset |= asset.pop("forward")
    return asset


def _numbers_in(cell: Any) -> list[Any]:
    """Returns the entries of a cell that lists numbers, and none for any other, such as the name of a file."""
    entries = [] if cell is None else entries_of(cell)
    return entries if all(not isinstance(each, str) or looks_like_number(each) for each in entries) else []


def _at_expiry(records: list[Record]) -> list[Record]:
    """Puts the points of a contract's smile that have no time at the contract's expiry."""
    expiry = next(({"time": cells["expiry"]} for _, cells in records if "expiry" in cells), {})
    return [(row, expiry | cells if cells.keys() & AXES else cells) for row, cells in records]


def _merge_rows(table: HeadedTable, records: list[Record], to_vol: Callable[[Any], float]) -> dict[str, Any]:
    """Merges rows into one dict. Rows with a `time` are points of curves; other cells must agree across rows."""
    merged: dict[str, Any] = {}
    curves: dict[str, list[Record]] = {}
    for row, cells in records:
        on_curve = [key for key in CURVES if key in cells and "time" in cells]
        if cells.keys() & AXES and not on_curve:
            raise table.error_at(row, "is a point of a curve, which needs a time and a vol, forward or rate; add them")
        for key in on_curve:
            curves.setdefault(key, []).append((row, cells))
        in_row(table, row, merge_cells, merged, {key: cells[key] for key in cells if key not in (*on_curve, *AXES)})
    for key, points in curves.items():
        if key in merged:
            raise table.error_at(points[0][0], f"{key}: is given both with a time and without; keep one")
        curve = curve_of(table, points, key, {"vol": to_vol, "forward": to_number}.get(key, to_rate))
        is_single_forward = key == "forward" and fold(merged.get("model")) != "forwardcurve"
        if is_single_forward and len(set(curve["forwards"])) > 1:
            raise table.error_at(
                points[-1][0], 'forward: changes with the time; repeat it, or say model "forward_curve"'
            )
        merged[key] = curve["forwards"][0] if is_single_forward else curve
    return merged
