"""Shows a run's inputs in a report: as tables to read, and as a whole job, so that the run can be repeated."""

import dataclasses
import datetime
import hashlib
import json
import platform
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import pannier
from pannier.contracts.schedules import Span, rule_that_matters
from pannier.contracts.trades import Structure, Trade
from pannier.core.method import Method
from pannier.market.market import Market, risk_factors
from pannier.problem.legs.leg_calendars import on_strip_calendar
from pannier.reports.blocks import Block, facts, listing, notice, paragraph, table

_MAX_LIST_ENTRIES = 6  # a longer list is abbreviated in tables
_MAX_MATRIX_ASSETS = 12  # with more assets, only the range of the correlations is shown


def market_blocks(market: Market) -> list[Block]:
    """Returns the market's date and rate, and tables of its assets, contracts and correlations."""
    fixings = ", ".join(f"{len(history):,} of {name}" for name, history in market.fixings.items())
    basics = {"Date": market.date, "Currency": market.currency, "Rate": one_line(as_data(market.rate))}
    basics["Smile"] = market.smile if risk_factors(market).skewed else None
    assets, contracts = [], []
    for name, asset in market.assets.items():
        data = as_data(asset)
        contracts += [{"asset": name, "contract": label, **each} for label, each in data.pop("contracts", {}).items()]
        assets.append({"asset": name, "model": data.pop("model"), **data})
    blocks = [facts(basics | {"Recorded fixings": fixings or None}), records_table(assets, "Assets")]
    blocks += [records_table(contracts, "Futures contracts")] if contracts else []
    names, matrix = list(market.assets), risk_factors(market).asset_correlation
    if len(names) > _MAX_MATRIX_ASSETS:
        pairs = matrix[np.triu_indices(len(names), 1)]
        blocks.append(paragraph(f"Correlations run from {pairs.min():g} to {pairs.max():g}; the job lists them all."))
    elif len(names) > 1:
        blocks.append(table(["", *names], ([n, *row] for n, row in zip(names, matrix, strict=True)), "Correlation"))
    return blocks


def estimation_notices(result: Mapping[str, Any]) -> list[Block]:
    """Returns notices of the market inputs that were estimated or repaired."""
    estimated = [key for key in ("vols", "correlation") if key in result.get("estimated", ())]
    blocks = [notice(f"Estimated from price history: {' and '.join(estimated)}.")] if estimated else []
    if (repair := result.get("correlation_repair")) and repair["pair"]:
        blocks.append(
            notice(f"The correlation was repaired: no entry moved by more than {repair['largest_change']:.3g}.")
        )
    return blocks


def trade_blocks(trade: Trade, market: Market | None = None) -> list[Block]:
    """Returns a list of the trade's contract terms, and a table of its legs with the dates that fix in `market`."""
    if isinstance(trade, Structure):
        own = facts({"Type": trade.type, "Quantity": one_line(trade.quantity), "Parts": len(trade.parts)})
        return [own, *(block for part in trade.components().values() for block in trade_blocks(part, market))]
    data = as_data(trade)
    legs = data.pop("legs", None) or [leg for average in data.pop("averages", ()) for leg in average]
    first = {"type": data.get("type", "custom payoff"), "quantity": trade.quantity}
    terms = {key.replace("_", " ").capitalize(): one_line(v) for key, v in (first | data).items() if key != "id"}
    dates = [(on_strip_calendar(leg, market, "legs")[0] if market else leg).schedule for leg in trade.all_legs()]
    rows = [
        {
            "asset": leg["asset"],
            "weight": 1.0,
            "fixings": "continuous" if isinstance(days, Span) else len(days),
            **leg,
            "schedule": as_data(list(days)),
        }
        for leg, days in zip(legs, dates, strict=False)
    ]
    return [facts(terms), *([records_table(rows, "Legs")] if rows else [])]


def method_block(method: Method) -> Block:
    """Lists the seed, the stopping rule, every setting that is not a default, and the software versions."""
    rule = f"{method.paths:,} paths" if method.paths else f"a relative tolerance of {method.rtol:g}"
    shown = ("seed", "paths", "rtol", "confidence", "sequence")
    others = {key: value for key, value in as_data(method).items() if key not in shown}
    return facts(
        {
            "Seed": str(method.seed),
            "Sequence": method.sequence,
            "Stopping rule": rule,
            "Confidence": f"{100 * method.confidence:g}%",
            "Other settings": one_line(others) if others else None,
            "Software": f"Pannier {pannier.__version__}, NumPy {np.__version__}, Python {platform.python_version()}",
        }
    )


def job_blocks(market: Market, trades: Sequence[Trade], method: Method, **sections: object) -> list[Block]:
    """Returns the job's JSON and its SHA-256 digest. `sections` are a command's own keys, such as `risk`."""
    job = as_data({"market": market, "trades": trades, "method": method, **sections})
    text = _indented(job, 0)
    return [facts({"SHA-256 of the job": hashlib.sha256(text.encode()).hexdigest()}), listing("The job, in full", text)]


def as_data(value: Any) -> Any:
    """Converts a market, trade or method to a job's plain data, omitting defaults. A function becomes its name."""
    value = value.rule if isinstance(value, Span) else value
    value = rule_that_matters(value) or value  # as a list of dates it would not take a strip's calendar, or warn
    if dataclasses.is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {field.name: as_data(entry) for field, entry in given if not _is_default(field, entry)}
    if isinstance(value, Mapping):
        return {str(key): as_data(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(entry) for entry in value]
    if callable(value):
        return getattr(value, "__qualname__", type(value).__qualname__)
    return str(value) if isinstance(value, datetime.date) else value


def _is_default(field: dataclasses.Field[Any], value: object) -> bool:
    """Returns whether a field can be omitted. The tags `model` and `type` never can."""
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    return field.name not in ("model", "type") and value == default


def _indented(data: Any, depth: int) -> str:
    """Formats indented JSON, with each list of numbers or dates on one line."""
    entries = data.values() if isinstance(data, dict) else data if isinstance(data, list) else ()
    if not any(isinstance(entry, dict | list) for entry in entries):
        return json.dumps(data)
    keys = [f"{json.dumps(key)}: " for key in data] if isinstance(data, dict) else [""] * len(data)
    lines = ("  " * (depth + 1) + key + _indented(entry, depth + 1) for key, entry in zip(keys, entries, strict=True))
    opening, closing = "{}" if isinstance(data, dict) else "[]"
    return f"{opening}\n" + ",\n".join(lines) + f"\n{'  ' * depth}{closing}"


def records_table(rows: Sequence[Mapping[str, Any]], caption: str) -> Block:
    """Returns a table with a row for each mapping and a column for each key."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    header = [key.replace("_", " ") for key in keys]
    return table(header, ([one_line(row[key]) if key in row else None for key in keys] for row in rows), caption)


def one_line(data: Any) -> str:
    """Formats plain data on one line, abbreviating long lists."""
    if isinstance(data, dict):
        return "; ".join(f"{key}: {one_line(entry)}" for key, entry in data.items())
    if not isinstance(data, list):
        return f"{data:.10g}" if isinstance(data, float) else str(data)
    shown = data if len(data) <= _MAX_LIST_ENTRIES else [*data[:2], "…", data[-1]]
    return ", ".join(f"[{one_line(entry)}]" if isinstance(entry, list | dict) else one_line(entry) for entry in shown)
