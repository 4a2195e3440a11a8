"""Lays out the JSON of `explain`: as tables of text, and as a page with a waterfall of the causes."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pannier.attribution.results import CAUSES, attribution_table
from pannier.contracts.trades import Trade
from pannier.core.method import Method
from pannier.core.text_tables import amount, is_zero, margin, places_for
from pannier.market.market import Market
from pannier.reports.blocks import facts, heading, notice, paragraph, subheading, warning_notices
from pannier.reports.colours import BODY, INK, TAIL
from pannier.reports.inputs import job_blocks, market_blocks, method_block
from pannier.reports.page import page
from pannier.reports.plots import plot, style_axes
from pannier.risk.tables import TextTable, table_blocks

_MOST_ROWS = 200
_CONVENTION = (
    "Time passes first, with every quote as it was. Delta and gamma are the first and second order of the prices' "
    "moves, with the fixings in between. Vols, correlations and rates then move in turn, and the book is repriced "
    "each time. What was paid in between counts as cash. A gain is positive."
)


def summary(result: Mapping[str, Any]) -> dict[str, str]:
    """Returns the headline facts, by label."""
    places = places_for([result["value_before"], result["value_after"]])
    error = margin(result["half_width"], places)
    share = f", which is {abs(result['unexplained'] / result['total']):.2%} of the change" if result["total"] else ""
    dates = {"Dates": f"{result['valuation_date']} to {result['after_date']}"} if "after_date" in result else {}
    return dates | {
        "Value before": amount(result["value_before"], places),
        "Value after": amount(result["value_after"], places) + ", with what was paid in between",
        "Change": amount(result["total"], places) + ("" if is_zero(error) else f" ± {error}"),
        "Unexplained": amount(result["unexplained"], places) + share,
    }


def tables(result: Mapping[str, Any], most: int) -> list[TextTable]:
    """The attribution by group, and of the `most` trades whose value changed most."""
    trades = [(each["id"], each) for each in result["results"] if "error" not in each]
    largest = sorted(trades, key=lambda pair: -abs(pair[1]["total"]))[:most]
    title = "By trade" if len(trades) <= most else f"The {most} trades that changed most"
    return [
        TextTable("The change in value", *attribution_table("group", [*result["groups"].items(), ("total", result)])),
        TextTable(title, *attribution_table("trade", largest * (len(trades) > 1))),
    ]


def report(result: Mapping[str, Any], before: Market, after: Market, trades: Sequence[Trade], method: Method) -> str:
    """Returns the page's HTML. `result` is the JSON that `pannier explain` prints."""
    blocks = [
        *(notice(f"{each['id']} is left out: {each['error']}", "bad") for each in result["results"] if "error" in each),
        *warning_notices(result),
        heading("Result"),
        facts(summary(result)),
        plot(functools.partial(draw_waterfall, result), "Each cause starts where the one before it ends."),
        paragraph(_CONVENTION),
        *table_blocks(*tables(result, _MOST_ROWS)),
        heading("Inputs"),
        *(subheading("The market before"), *market_blocks(before)),
        *(subheading("The market after"), *market_blocks(after)),
        method_block(method),
        *job_blocks(before, trades, method, explain={"after": after}),
    ]
    return page("Profit and loss explained", blocks)


def draw_waterfall(result: Mapping[str, Any], figure: Any) -> None:
    axes, parts = figure.subplots(), np.array([result[cause] for cause in CAUSES])
    heights, bottoms = np.append(parts, result["total"]), np.append(parts.cumsum() - parts, 0.0)
    bars = axes.bar([*CAUSES, "total"], heights, 0.6, bottoms, color=[*np.where(parts < 0, TAIL, BODY), INK])
    axes.bar_label(bars, [amount(each, places_for(heights, least=0)) for each in heights], padding=3, fontsize=9)
    axes.hlines(parts.cumsum(), np.arange(len(parts)) - 0.3, np.arange(len(parts)) + 1.3, color=INK, linewidth=0.6)
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.yaxis.set_major_formatter("{x:z,.10g}")
    axes.use_sticky_edges = False
    axes.margins(y=0.12)
    style_axes(axes, "", "profit")
