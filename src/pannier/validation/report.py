"""Builds the HTML validation report: a summary, each trade's errors, and the inputs needed to repeat the run."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from pannier.contracts.trades import Trade
from pannier.core.method import Method
from pannier.core.results import by_strike
from pannier.market.market import Market
from pannier.reports import inputs
from pannier.reports.blocks import Block, Cell, heading, notice, paragraph, subheading, table, warning_notices
from pannier.reports.page import page
from pannier.reports.plots import plot
from pannier.validation import charts, tables
from pannier.validation.comparison import BAND_EDGES, GRADES
from pannier.validation.rows import Entry, as_sweep

DEFAULT_ID = "trade-1"  # the id that a job would give a lone trade with none
_MAX_PLOTTED_TRADES = 20  # a plot takes far longer than the validation that it shows
_MAX_LISTED_BREACHES = 10
_MAX_METHOD_COLUMNS = 8  # as many as fit the page

_METHOD_DESCRIPTIONS = {
    "sophis": "Lognormal with the true mean and the geometric proxy's vol. Herrenschmidt, §2.2.",
    "gentle": "The geometric proxy with a shifted strike; Vorst's for one asset. Herrenschmidt, §2.3.",
    "levy": "Lognormal with the true mean and variance; for a spread, one for each side. Herrenschmidt, §2.4.",
    "ju": "Levy's with a sixth-order correction. Herrenschmidt, §2.5.",
    "curran": "Conditional on the geometric proxy, with a lognormal remainder. Herrenschmidt, §2.6.",
    "vorst_levy": "Vorst's vol for each asset, then Levy's method. Castellacci and Siclari.",
    "vorst_gentle": "Vorst's vol for each asset, then Gentle's method. Castellacci and Siclari.",
    "borovkova": "Shifted or negative lognormal with three true moments. Azzopardi, §2.",
    "borovkova_permana": "A lognormal for each asset's average, then Borovkova's method. Azzopardi, §4.1.2.",
    "lower_bound": "The option on the mean given the leading factor. Curran; Rogers and Shi.",
    "kirk": "The short side plus the strike as one lognormal. Kirk.",
    "geometric": "The exact price of a single lognormal. Castellacci and Siclari.",
    "sophis_herrenschmidt": "Sophis, with covariances from the implied vol to each fixing. Herrenschmidt, (108).",
    "reciprocal_gamma": "A reciprocal gamma law with the true mean and variance. Milevsky and Posner.",
    "bjerksund_stensland": "The true payoff over Kirk's exercise region. Bjerksund and Stensland.",
    "wilcox": "Normal with the true mean and variance. Wilcox.",
    "by_strike": "The simulated price with one vol read from the smile.",
}
_SWEEP_DESCRIPTIONS = {
    "strike": "The strike takes each value.",
    "vol": "The vol of {} is flat at each value.",
    "correlation": "Every pair of the legs' assets has each correlation.",
    "maturity": "The fixings after today are stretched in time, so that the last falls at each value.",
    "moneyness": "The price of {} is multiplied by each value, and the strike moves by as much as the forward does.",
    "fixings": "Each average has this many fixings after today, over the same period and with the same total weight.",
}
_PAPERS = (
    "Herrenschmidt (2006), Pricing of Asian Option on Commodity Basket. Castellacci and Siclari, Asian basket spreads "
    "and other exotic averaging options. Azzopardi (2024), Basket & Asian Option Pricing."
)


def report(result: Mapping[str, Any], market: Market, trades: Sequence[Trade], method: Method, **sections: Any) -> str:
    """Returns the report's HTML. `result` is the command's JSON, and `sections` are its settings in the job."""
    entries = [entry for entry in result["results"] if "error" not in entry]
    by_id = {trade.id or DEFAULT_ID: trade for trade in trades}
    blocks = [*warning_notices(result), heading("Summary"), *summary_blocks(result, entries)]
    if len(entries) > _MAX_PLOTTED_TRADES:
        blocks.append(paragraph(f"Only the first {_MAX_PLOTTED_TRADES} trades have plots."))
    for index, entry in enumerate(entries):
        blocks += [heading(f"Trade {entry['id']}"), *inputs.trade_blocks(by_id[entry["id"]], market)]
        blocks += _trade_error_blocks(entry, index < _MAX_PLOTTED_TRADES)
    blocks += [heading("Market"), *inputs.estimation_notices(result), *inputs.market_blocks(market)]
    blocks += [heading("Method"), *_method_blocks(method, entries)]
    blocks += [
        heading("Job"),
        paragraph("Saved as a JSON file, this repeats the run with pannier validate, but for any Python functions."),
    ]
    return page("Validation of price approximations", blocks + inputs.job_blocks(market, trades, method, **sections))


def summary_blocks(result: Mapping[str, Any], entries: Sequence[Entry]) -> list[Block]:
    blocks = [paragraph("Each approximation is measured against a simulation of the same trade in the same model.")]
    blocks += [notice(f"{e['id']} failed: {e['error']}", "bad") for e in result["results"] if "error" in e]
    names = tables.measured(entries)
    if names:
        rows = [row for entry in entries for row in _summary_rows(entry, names)]
        blocks += _fitted(["trade", "case", *names], rows, "The largest relative error, coloured by the worst grade")
    blocks += _limit_blocks(result) if "breaches" in result else []
    return blocks


def _limit_blocks(result: Mapping[str, Any]) -> list[Block]:
    """States whether `max_error` is met, and lists the first breaches."""
    breaches, limit = (
        result["breaches"],
        f"The limit of {100 * result['max_error']:g}% on {', '.join(result['checked'])}",
    )
    if not breaches:
        return [notice(f"{limit} is met in every case.", "good")]
    rows = [[each["id"], each["reason"]] for each in breaches[:_MAX_LISTED_BREACHES]]
    caption = f"The first {len(rows)}" if len(breaches) > len(rows) else None
    return [
        notice(f"{limit} is not met. Breaches: {len(breaches):,}.", "bad"),
        table(["trade", "breach"], rows, caption),
    ]


def _summary_rows(entry: Entry, names: Sequence[str]) -> list[list[Any]]:
    cases = [("as given", by_strike(entry))]
    cases += [(tables.axis_name(sweep), sweep["points"]) for sweep in entry.get("sweeps", ()) if "points" in sweep]
    return [
        [None if index else entry["id"], case, *(_worst_error_cell(points, name) for name in names)]
        for index, (case, points) in enumerate(cases)
    ]


def _worst_error_cell(points: Sequence[Entry], name: str) -> Cell:
    """Returns a cell with the method's largest relative error over `points`, coloured by its worst grade."""
    errors = (point["approximations"].get(name, {}).get("relative_error") for point in points)
    largest, grade = max((e for e in errors if e is not None), key=abs, default=None), tables.worst_grade(points, name)
    return Cell(tables.percent(largest, 3), tables.TONES[grade] if grade else None)


def _trade_error_blocks(entry: Entry, with_plots: bool) -> list[Block]:
    """Returns the tables and plots of one trade and its sweeps."""
    is_ladder = isinstance(entry.get("strike"), list)
    blocks = [block for each in tables.comparison_tables(entry) for block in table_blocks(each, each.title)]
    if with_plots and _has_errors(as_sweep(entry)["points"] if is_ladder else [entry]):
        height = 3.6 if is_ladder else 1.0 + 0.25 * len(tables.measured([entry]))
        caption = "Relative errors. Inside the grey band an error cannot be told from the reference's own."
        blocks.append(plot(functools.partial(charts.draw_errors, entry=entry), caption, height=height))
    for sweep in entry.get("sweeps", ()):
        blocks.append(subheading(f"Sweep: {tables.axis_name(sweep)}"))
        blocks.append(paragraph(_SWEEP_DESCRIPTIONS[sweep["over"]].format(sweep["asset"] or "every asset of the legs")))
        sweep_table, *of_greeks = tables.sweep_tables(sweep)
        if with_plots and _has_errors(sweep.get("points", ())):
            blocks.append(plot(functools.partial(charts.draw_sweep, sweep=sweep), f"{sweep_table.title}."))
        blocks += table_blocks(sweep_table, None)
        blocks += [block for each in of_greeks for block in table_blocks(each, each.title)]
    return blocks


def _has_errors(points: Sequence[Entry]) -> bool:
    return any(each.get("relative_error") is not None for p in points for each in p["approximations"].values())


def table_blocks(content: tables.TextTable, title: str | None) -> list[Block]:
    blocks = [subheading(title)] if title else []
    blocks += _fitted(content.header, content.rows) if content.rows else []
    return blocks + [paragraph(note, small=True) for note in content.notes]


def _fitted(header: Sequence[str], rows: Sequence[Sequence[Any]], caption: str | None = None) -> list[Block]:
    """Returns a table that is too wide for the page as several, each of which repeats the first two columns."""
    blocks: list[Block] = []
    for start in range(2, len(header), _MAX_METHOD_COLUMNS):
        lines = [[*line[:2], *line[start : start + _MAX_METHOD_COLUMNS]] for line in (header, *rows)]
        blocks.append(table(lines[0], lines[1:], None if blocks else caption))
    return blocks


def _method_blocks(method: Method, entries: Sequence[Entry]) -> list[Block]:
    """Describes the reference simulation, the grades and each approximation."""
    edges = [f"{100 * edge:g}%" for edge in BAND_EDGES]
    bands = [f"below {edges[0]}", *map("{} to {}".format, edges, edges[1:]), f"{edges[-1]} or more"]
    described = [
        [name, "Supplied by the user." if tables.is_own(entries, name) else _METHOD_DESCRIPTIONS.get(name, "")]
        for name in tables.measured(entries)
    ]
    backends = ", ".join(sorted({entry["backend"] for entry in entries}))
    return [
        paragraph(
            "The reference samples the model exactly at the fixing times, so it has no time-step error. Its interval "
            f"comes from independent randomisations. Values include the quantity. Backend: {backends or 'none'}."
        ),
        inputs.method_block(method),
        paragraph(
            "An error is the approximation less the reference, and a relative error is that over the reference. "
            "A grade follows Herrenschmidt, §3.9: the distance from the nearer end of the reference's interval, as a "
            "share of the reference. The errors are those of the formulas within the model, not those of the model."
        ),
        table(["grade", "distance"], ([Cell(g, tables.TONES[g]), b] for g, b in zip(GRADES, bands, strict=True))),
        *([table(["approximation", "what it is"], described), paragraph(_PAPERS, small=True)] if described else []),
    ]
