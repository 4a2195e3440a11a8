"""Lays out the JSON result of a VaR run as tables of text, for the terminal and for the HTML report."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pannier.core.results import plus_minus
from pannier.core.text_tables import amount, money
from pannier.reports.blocks import Block, table
from pannier.risk.results import UNITS, percent

_MOST_RETURNS = 3  # shown for one scenario
_MOST_NAMES = 4  # of columns, in the summary
_SOURCES = {"simulation": "simulated", "history": "historical", "own": "given"}


class TextTable(NamedTuple):
    """A titled table whose cells are ready to show."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


def table_blocks(*candidates: TextTable) -> list[Block]:
    """Returns a block of a page for each table that has rows."""
    return [table(each.header, each.rows, each.title) for each in candidates if each.rows]


def summary(result: Mapping[str, Any]) -> dict[str, str]:
    """Returns the run's headline facts, by label."""
    scenarios = f"{result['scenarios']:,} {_SOURCES[result['source']]}"
    return {
        "Value today": f"{result['value']:,.10g}" if abs(result["value"]) < 1e3 else f"{result['value']:,.2f}",
        "Horizon": f"{result['horizon']:.4g} years" + (f", {note}" if (note := result.get("horizon_note")) else ""),
        "Scenarios": scenarios + ", with importance sampling" * result["importance"],
        **history_summary(result.get("history")),
        "Revaluation": f"{result['revaluation']}, on the {result['backend']} backend, in {result['seconds']:.2f} s",
        "Self-check": _check_summary(result["check"]),
    }


def history_summary(history: Mapping[str, Any] | None) -> dict[str, str]:
    """Returns the rows of a history that a run used, the prices that borrowed a column, and the columns left over."""
    if history is None:
        return {}
    borrowed = [f"{name} from {history['columns'][name]}" for name in history["borrowed"]]
    lists = {"Borrowed": borrowed, "Not used": history["unused"]}
    return {"History": f"{history['returns']:,} returns, {history['first']} to {history['last']}"} | {
        label: ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
        for label, names in lists.items()
        if names
    }


def measures_table(result: Mapping[str, Any], confidence: float) -> TextTable:
    rows = []
    for measure in result["measures"]:
        cells = [
            _money([measure[key][part] for part in ("value", "low", "high")], measure[key]) for key in ("var", "es")
        ]
        rows.append([percent(measure["confidence"]), *cells[0], *cells[1]])
    header = ["confidence", "VaR", "low", "high", "shortfall", "low", "high"]
    return TextTable(f"Losses, with {percent(confidence)} intervals", header, rows)


def not_modelled_line(result: Mapping[str, Any]) -> str:
    """Returns the sentence that goes beside the headline, or nothing if the scenarios move every risk."""
    sizes = {each["risk"]: {"low": each["size"], "high": each["size"]} for each in result["not_modelled"]}
    risks = [f"{risk}, {_money([size['low']], size)[0]} {UNITS[risk]}" for risk, size in sizes.items()]
    return f"Not in these figures, since the scenarios do not move it: {'; '.join(risks)}." if risks else ""


def errors_table(result: Mapping[str, Any]) -> TextTable:
    """Tabulates the revaluation's error in VaR and shortfall, as the self-check measured it."""
    errors = result["check"]["errors"] if result["check"] else []
    rows = [[percent(entry["confidence"]), _interval(entry["var"]), _interval(entry["es"])] for entry in errors]
    title = "The revaluation's error" + ", before correction" * bool(errors and result["check"]["corrected"])
    return TextTable(title, ["confidence", "VaR", "shortfall"], rows)


def contributions_table(result: Mapping[str, Any], key: str, most: int) -> TextTable:
    """Tabulates the shortfall by trade (`key` "contributions") or by group ("groups"), or VaR by trade.

    The `most` largest get a row each, and the others share one.
    """
    measures, noun = result["measures"], "group" if key == "groups" else "trade"
    figure, title = ("var", "VaR") if key == "var_contributions" else ("es", "the shortfall")
    names = largest(measures[0][key], most)
    others = [name for name in measures[0][key] if name not in set(names)]
    labels = names + [f"{len(others):,} others"] * bool(others)
    columns = []
    for measure in measures:
        amounts = [measure[key][name] for name in names] + [sum(measure[key][name] for name in others)] * bool(others)
        total = measure[figure]["value"]
        columns += [
            _money(amounts, measure[figure]),
            [f"{100 * each / total:.1f}%" if total else "" for each in amounts],
        ]
    header = [noun, *(text for measure in measures for text in (f"at {percent(measure['confidence'])}", "share"))]
    return TextTable(f"Contributions to {title}, by {noun}", header, list(zip(labels, *columns, strict=True)))


def worst_table(result: Mapping[str, Any], most: int) -> TextTable:
    worst = result["worst"][:most]
    losses = _money([entry["loss"] for entry in worst], result["measures"][0]["es"])
    rows = [
        [entry["name"] or entry["scenario"], loss, _largest_returns(entry)]
        for entry, loss in zip(worst, losses, strict=True)
    ]
    return TextTable("The worst scenarios", ["scenario", "loss", "largest moves"], rows)


def stresses_table(result: Mapping[str, Any]) -> TextTable:
    rows = [[each["name"], money(each["loss"]), largest(each["contributions"], 1)[0]] for each in result["stresses"]]
    return TextTable("Stresses, with no time passing", ["stress", "loss", "most affected"], rows)


def largest(amounts: Mapping[str, float], most: int) -> list[str]:
    """Returns the `most` names with the largest absolute amounts, from the highest amount to the lowest."""
    return sorted(sorted(amounts, key=lambda name: -abs(amounts[name]))[:most], key=lambda name: -amounts[name])


def _check_summary(check: Mapping[str, Any] | None) -> str:
    if check is None:
        return "off"
    done = (
        f"trades re-priced: {check['trades']:,}, in {check['scenarios']:,} scenarios"
        + ", and the results corrected" * check["corrected"]
    )
    tolerance = f"a tolerance of {100 * check['tolerance']:g}%" if check.get("tolerance") else "the tolerance"
    return f"{done}; the error left is {'within' if check['within_tolerance'] else 'not within'} {tolerance}"


def _largest_returns(entry: Mapping[str, Any]) -> str:
    returns = entry["returns"]
    names = sorted(returns, key=lambda name: -abs(returns[name]))[:_MOST_RETURNS]
    return ", ".join(f"{name} {100 * returns[name]:+.1f}%" for name in names)


def _interval(estimate: Mapping[str, float]) -> str:
    return plus_minus(estimate["value"], (estimate["high"] - estimate["low"]) / 2)


def _money(amounts: Sequence[float], estimate: Mapping[str, float]) -> list[str]:
    """Formats amounts with the decimals that give `estimate` five significant digits, so that a column lines up."""
    size = max(abs(estimate["low"]), abs(estimate["high"]))
    if 0 < size < 1e-6:
        return [f"{each:.4e}" for each in amounts]
    places = max(0, 4 - int(f"{size:e}".partition("e")[2])) if size else 2
    return [amount(each, places) for each in amounts]
