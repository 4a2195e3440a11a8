"""Lays out each trade's approximations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pannier.approx.names import WITH_GREEKS
from pannier.contracts.trades import Trade
from pannier.contracts.value_table import named_totals, value_per_unit
from pannier.core.text_tables import amount
from pannier.jobs.job import Job
from pannier.jobs.outcomes import failures
from pannier.jobs.summaries import (
    Rows,
    Summary,
    entries_by_strike,
    note_blocks,
    note_lines,
    priced_trades,
    row_blocks,
)
from pannier.reports.blocks import paragraph, table
from pannier.validation.tables import skipped_lines, trade_label

TITLE = "Approximations"
_LEAST_TO_THE_CENT = 1000.0  # a smaller value needs more digits to tell the methods apart
_MOST_TRADES = 50  # in HTML


class Comparison(NamedTuple):
    """The methods' values for a trade or a sum, why others are skipped, and any Greeks under their header."""

    title: str
    values: Rows
    skipped: Sequence[str]
    greeks: Sequence[Sequence[Any]]


def comparisons(result: Mapping[str, Any], job: Job) -> Iterator[Comparison]:
    """Yields one for each trade and strike, and then for each group and the total."""
    titled = [(trade_label(entry), entry) for entry in entries_by_strike(result)]
    trades = {trade.id: trade for trade, _ in priced_trades(result, job)}
    for title, entry in titled + (named_totals(result) if len(result["results"]) > 1 else []):
        priced = {name: each for name, each in entry["approximations"].items() if "value" in each}
        values = [_cells(name, each, trades.get(entry.get("id"))) for name, each in priced.items()]
        if "id" not in entry:
            yield Comparison(title, values, (), ())
            continue
        greeks = {name: dict(_greeks(each)) for name, each in priced.items() if "delta" in each}
        rows = [[*key, *(each[key] for each in greeks.values())] for key in next(iter(greeks.values()), ())]
        header = ["greek", "by", "and", *greeks]
        yield Comparison(title, values, skipped_lines(entry["approximations"]), [header, *rows] if rows else ())


def summary(result: dict[str, Any], job: Job) -> Summary:
    found, count = list(comparisons(result, job)), sum(1 for _ in entries_by_strike(result))
    blocks = note_blocks(note_lines({}, result["total"]))
    for each in found[count:][::-1] + found[: min(count, _MOST_TRADES)]:
        blocks += row_blocks(each.values, each.title) + note_blocks(each.skipped)
        blocks += [table(each.greeks[0], each.greeks[1:], f"{each.title}: Greeks")] if each.greeks else []
    if count > _MOST_TRADES:
        blocks.append(paragraph(f"These are the first {_MOST_TRADES} of {count:,}. The workbook has them all."))
    return Summary({}, blocks)


def sheets(result: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Returns the tables for `--output`: the values, and any Greeks."""
    values, greeks = [], []
    for entry in entries_by_strike(result):
        for name, approximation in entry["approximations"].items():
            labels = {key: entry[key] for key in ("id", "strike") if key in entry} | {"approximation": name}
            values.append(labels | {key: approximation.get(key) for key in ("value", "flag", "skipped")})
            values[-1] |= approximation.get("parameters", {})
            for (greek, first, second), figure in _greeks(approximation):
                greeks.append(labels | {"greek": greek, "by": first, "and": second, "value": figure})
    return {"results": values + failures(result)} | ({"greeks": greeks} if greeks else {})


def _cells(name: str, approximation: Mapping[str, Any], trade: Trade | None) -> dict[str, str]:
    value = approximation["value"]
    per_unit = None if trade is None else value_per_unit(trade, approximation)
    in_money = not 0 < abs(value) < _LEAST_TO_THE_CENT
    return {
        "method": name,
        "per unit": "" if per_unit in (None, value) else f"{per_unit:#.7g}",
        "value": amount(value) if in_money else f"{value:#.8g}",
        "note": _note(name, approximation),
    }


def _note(name: str, approximation: Mapping[str, Any]) -> str:
    """Describes the fitted distribution, any flag, and why Greeks are missing."""
    fit = approximation.get("parameters", {})
    shift = f", shift {fit['tau']:.6g}" if fit.get("tau") else ""
    missing = (
        f"no Greeks: {approximation['greeks_skipped']}"
        if name in WITH_GREEKS and "greeks_skipped" in approximation
        else None
    )
    return "; ".join(filter(None, [fit.get("family", "") + shift, approximation.get("flag"), missing]))


def _greeks(approximation: Mapping[str, Any]) -> Iterator[tuple[tuple[str, str | None, str | None], float]]:
    """Yields ((Greek, asset, other asset), value). A symmetric matrix gives each pair once."""
    if "delta" not in approximation:
        return
    assets = list(approximation["delta"])
    for greek in filter(approximation.get, ("delta", "partial_delta", "vega")):
        yield from (((greek, asset, None), approximation[greek][asset]) for asset in assets)
    for greek, offset in (("gamma", 0), ("partial_gamma", 0), ("cega", 1)):
        for index, asset in enumerate(assets if greek in approximation else ()):
            yield from (
                ((greek, asset, other), approximation[greek][asset][other]) for other in assets[index + offset :]
            )
    yield from (((greek, None, None), approximation[greek]) for greek in ("rho", "theta"))
