"""Lays out the JSON of a backtest: as tables of text, and as a page with each day's profit against its VaR."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.method import Method
from pannier.core.text_tables import amount, places_for
from pannier.market.market import Market
from pannier.reports.blocks import facts, heading, notice, paragraph, warning_notices
from pannier.reports.colours import BODY, INK, TAIL
from pannier.reports.inputs import job_blocks, market_blocks, method_block
from pannier.reports.page import page
from pannier.reports.plots import plot, style_axes
from pannier.risk.report import book_table, risk_section
from pannier.risk.results import percent
from pannier.risk.settings import Risk
from pannier.risk.tables import TextTable, history_summary, table_blocks

_MOST_ROWS = 200
_CONVENTION = (
    "Each day's profit is that of today's book on that day's move, and its VaR comes from the days before. An "
    "exception is a loss above VaR. A p-value below 0.05 rejects the model: Kupiec's for the number of exceptions, and "
    "Christoffersen's because they cluster. The zone is the Basel Committee's."
)


def summary(result: Mapping[str, Any]) -> dict[str, str]:
    """Returns the run's headline facts, by label."""
    model = f"the {result['window']:,} returns before each day"
    return {
        "Days tested": f"{result['days']:,}, from {result['dates'][0]} to {result['dates'][-1]}",
        "VaR from": model + ("" if result["filter"] is None else f", filtered with a decay of {result['filter']:g}"),
        **history_summary(result["history"]),
    }


def grades_table(result: Mapping[str, Any]) -> TextTable:
    rows = [
        [
            *(percent(each["confidence"]), f"{each['exceptions']:,}", f"{each['expected']:,.1f}"),
            *(f"{each[key]:.4f}" for key in ("kupiec", "christoffersen", "conditional_coverage")),
            each["zone"],
        ]
        for each in result["measures"]
    ]
    header = ["confidence", "exceptions", "expected", "Kupiec", "Christoffersen", "both", "zone"]
    return TextTable("Exceptions, with the p-values of their tests", header, rows)


def exceptions_table(result: Mapping[str, Any], most: int) -> TextTable:
    """Tabulates the `most` exceptions that went furthest beyond VaR, by date."""
    pnl, var, days = result["pnl"], result["var"], result["exception_days"]
    shown = sorted(sorted(days, key=lambda day: pnl[day] + var[day])[:most])
    places = places_for(pnl[day] for day in shown)
    rows = [[result["dates"][day], amount(-pnl[day], places), amount(var[day], places)] for day in shown]
    title = "The exceptions" if len(shown) == len(days) else f"The {most} largest exceptions"
    return TextTable(f"{title} at {percent(result['confidence'])}", ["date", "loss", "VaR"], rows)


def report(result: Mapping[str, Any], market: Market, trades: Sequence[Trade], method: Method, risk: Risk) -> str:
    """Returns the page's HTML. `result` is the JSON that `pannier backtest` prints."""
    caption = f"Each day's profit against its {percent(result['confidence'])} VaR, with the exceptions marked."
    blocks = [
        *(notice(f"{each['id']} is left out: {each['error']}", "bad") for each in result["errors"]),
        *warning_notices(result),
        heading("Result"),
        facts(summary(result)),
        *table_blocks(grades_table(result)),
        paragraph(_CONVENTION),
        plot(functools.partial(draw_record, result), caption, height=4.2),
        *table_blocks(exceptions_table(result, _MOST_ROWS)),
        heading("Inputs"),
        *market_blocks(market),
        book_table(trades, risk),
        method_block(method),
        *job_blocks(market, trades, method, risk=risk_section(risk)),
    ]
    return page("Backtest", blocks)


def draw_record(result: Mapping[str, Any], figure: Any) -> None:
    axes, dates = figure.subplots(), np.array(result["dates"], dtype="datetime64[D]")
    pnl, days = np.array(result["pnl"]), list(result["exception_days"])
    axes.vlines(dates, 0, pnl, color=BODY, linewidth=min(2.0, max(0.4, 400 / len(dates))), label="profit")
    label = f"{percent(result['confidence'])} VaR, as a loss"
    axes.step(dates, -np.array(result["var"]), where="mid", color=INK, linewidth=1, label=label)
    axes.plot(dates[days], pnl[days], "o", color=TAIL, markersize=4, label=f"exceptions: {len(days):,}")
    figure.legend(frameon=False, fontsize=9, ncols=3, loc="outside upper left")
    axes.yaxis.set_major_formatter("{x:z,.10g}")
    axes.margins(x=0.01)
    style_axes(axes, "", "profit")
