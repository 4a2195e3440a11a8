"""Renders the result of a VaR run as one self-contained HTML page."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.method import Method
from pannier.files.history import PriceHistory
from pannier.market.market import Market
from pannier.reports.blocks import Block, facts, heading, notice, paragraph, table, warning_notices
from pannier.reports.colours import BODY, INK, TAIL
from pannier.reports.inputs import as_data, job_blocks, market_blocks, method_block
from pannier.reports.page import page
from pannier.reports.plots import literal, plot, style_axes
from pannier.risk import tables
from pannier.risk.results import percent
from pannier.risk.settings import Risk
from pannier.risk.tables import table_blocks

_MOST_ROWS, _MOST_BARS, _MOST_LEVELS = 200, 20, 4  # in a table, a bar chart and the plot of the tail
_CONVENTION = (
    "A loss is today's value less the value at the horizon, undiscounted, with cash paid in between. VaR is the "
    "smallest loss that is exceeded with a probability of at most 1 − confidence, with no interpolation. The shortfall "
    "is the mean loss over that worst share. The intervals cover the choice of scenarios and the revaluation's error, "
    "and not the model's."
)


def report(result: Mapping[str, Any], market: Market, trades: Sequence[Trade], method: Method, risk: Risk) -> str:
    """Returns the page's HTML. `result` is the JSON that `pannier var` prints."""
    level = percent(result["measures"][0]["confidence"])
    blocks = [notice(f"{each['id']} is left out: {each['error']}", "bad") for each in result["errors"]]
    blocks += warning_notices(result) + check_notices(result)
    blocks += [
        heading("Measures"),
        facts(tables.summary(result)),
        *table_blocks(tables.measures_table(result, method.confidence)),
        *map(notice, filter(None, [tables.not_modelled_line(result)])),
        *table_blocks(tables.errors_table(result)),
        paragraph(_CONVENTION),
        heading("Distribution"),
        plot(functools.partial(draw_distribution, result), f"Profit and loss, and the tail beyond the {level} VaR."),
        *table_blocks(tables.worst_table(result, _MOST_ROWS), tables.stresses_table(result)),
        heading("Contributions"),
        _contributions_plot(result["measures"][0]["contributions"], level),
        *table_blocks(
            *(
                tables.contributions_table(result, key, _MOST_ROWS)
                for key in ("groups", "contributions", "var_contributions")
            )
        ),
        heading("Inputs"),
        *market_blocks(market),
        book_table(trades, risk),
        method_block(method),
        *job_blocks(market, trades, method, risk=risk_section(risk)),
    ]
    return page("Value at risk", blocks)


def check_notices(result: Mapping[str, Any]) -> list[Block]:
    if result["check"] and not result["check"]["within_tolerance"]:
        return [notice("The revaluation's error may be above the tolerance. The intervals allow for it.")]
    return []


def draw_distribution(result: Mapping[str, Any], figure: Any) -> None:
    """Draws the histogram of profits, and beside it the tail probability of each loss on a log scale."""
    body, tail = figure.subplots(1, 2, width_ratios=[3, 2])
    distribution, measures = result["distribution"], result["measures"][:_MOST_LEVELS]
    edges, var = np.array(distribution["edges"]), measures[0]["var"]["value"]
    colours = np.where((edges[:-1] + edges[1:]) / 2 < -var, TAIL, BODY)
    body.bar(edges[:-1], 100 * np.array(distribution["probabilities"]), np.diff(edges), align="edge", color=colours)
    for name, key, style in (("VaR", "var", "-"), ("shortfall", "es", "--")):
        label = f"{percent(measures[0]['confidence'])} {name}"
        body.axvline(-measures[0][key]["value"], color=INK, linestyle=style, linewidth=1, label=label)
    body.legend(frameon=False, fontsize=9)
    style_axes(body, "profit at the horizon", "probability, %")

    tail.semilogy(distribution["losses"], distribution["beyond"], color=TAIL)
    for measure in measures:
        estimate, beyond = measure["var"], 1 - measure["confidence"]
        tail.plot([estimate["low"], estimate["high"]], [beyond, beyond], color=INK, marker="|")
        place = estimate["high"], beyond
        tail.annotate(percent(measure["confidence"]), place, (5, 3), textcoords="offset points", fontsize=9)
    style_axes(tail, "loss", "probability of a larger loss")
    for axes in (body, tail):
        _label_money(axes)


def _contributions_plot(amounts: Mapping[str, float], level: str) -> Block:
    names = tables.largest(amounts, _MOST_BARS)[::-1]

    def draw(figure: Any) -> None:
        axes, values = figure.subplots(), np.array([amounts[name] for name in names])
        labels = [literal(name if len(name) <= 40 else name[:39] + "…") for name in names]
        axes.barh(range(len(names)), values, color=np.where(values > 0, TAIL, BODY), tick_label=labels)
        axes.axvline(0, color=INK, linewidth=0.8)
        style_axes(axes, f"mean loss beyond the {level} VaR", "")
        _label_money(axes)

    return plot(draw, "The largest contributions. A negative one is a hedge.", height=1.0 + 0.28 * len(names))


def _label_money(axes: Any) -> None:
    axes.xaxis.set_major_formatter("{x:z,.10g}")
    axes.locator_params(axis="x", nbins=5)


def book_table(trades: Sequence[Trade], risk: Risk) -> Block:
    rows: list[list[object]] = []
    for trade in trades[:_MOST_ROWS]:
        data, assets = as_data(trade), trade.named_assets()
        strike = ", ".join(f"{each:.10g}" for each in np.ravel(data.get("strike", ())))
        rows.append([trade.id, trade.group, data["type"], ", ".join(dict.fromkeys(assets)), strike, trade.quantity])
    rows += [[held.id, held.group, "position", held.asset, None, held.quantity] for held in risk.positions]
    caption = "The book" + f": the first {_MOST_ROWS} of {len(trades):,} trades" * (len(trades) > _MOST_ROWS)
    return table(["id", "group", "type", "assets", "strike", "quantity"], rows, caption)


def risk_section(risk: Risk) -> dict[str, Any]:
    """Returns the settings as a job's `risk` section, so that the page is enough to repeat the run."""
    section: dict[str, Any] = as_data(dataclasses.replace(risk, history=None, vol_history=None))
    histories = {"history": risk.history, "vol_history": risk.vol_history}
    return section | {key: _prices(history) for key, history in histories.items() if history is not None}


def _prices(history: PriceHistory) -> dict[str, dict[str, float]]:
    return {
        asset: {str(date): price for date, price in zip(history.dates, column, strict=True) if not np.isnan(price)}
        for asset, column in zip(history.assets, history.prices.T.tolist(), strict=True)
    }
