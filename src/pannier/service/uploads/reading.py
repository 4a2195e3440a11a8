"""Says how an upload was read: what each file and sheet was taken for, and the trades and market as understood."""

from collections.abc import Iterable
from typing import Any

from pannier.contracts.descriptions import payoff_of, strike_text, underlying_of, unit_quantity
from pannier.contracts.trades import Trade
from pannier.core.checks.messages import show
from pannier.core.errors import InputError
from pannier.core.results import plain
from pannier.jobs.job import Failure, Job
from pannier.jobs.summaries import MOST_ROWS, row_blocks
from pannier.problem.legs.leg_calendars import on_strip_calendar
from pannier.reports.blocks import Block, facts, notice
from pannier.reports.inputs import as_data, estimation_notices, market_blocks, one_line, records_table
from pannier.service.uploads.loading import Loaded
from pannier.service.uploads.request import JOB_TEXT

_MOST_WEIGHTS = 4


def reading_of(loaded: Loaded) -> dict[str, Any]:
    """The JSON of a reading. If there is an `error`, only the files' roles are known."""
    files = [{"name": file.name, "role": file.role} for file in loaded.files if file.name != JOB_TEXT]
    known = {"files": files, "error": loaded.error, "warnings": list(loaded.warnings)}
    if (job := loaded.job) is None:
        return known
    book, market = job.with_positions(), job.market
    return known | {
        "warnings": [*loaded.warnings, *_missing_assets(book)],
        "tables": [table._asdict() for table in job.tables],
        "trades": len(book.valid_trades),
        "errors": [{"id": each.id, "error": each.error} for each in job.trades if isinstance(each, Failure)],
        "assets": list(market.assets),
        "valuation_date": as_data(market.date),
        "rate": as_data(market.rate),
        "currency": market.currency,
        "html": {
            "sources": markup(_source_blocks(job)),
            "trades": markup(_trade_blocks(book)),
            "market": markup([*estimation_notices(plain(job.report)), *market_blocks(market), *_risk_blocks(job)]),
        },
    }


def markup(blocks: Iterable[Block]) -> str:
    return "\n".join(block.markup for block in blocks)


def _missing_assets(job: Job) -> list[str]:
    """Warns of the trades that a run would fail because the market lacks their assets."""
    named, assets = (
        dict.fromkeys(name for trade in job.valid_trades for name in trade.named_assets()),
        job.market.assets,
    )
    if not (missing := [name for name in named if name not in assets and name.rpartition(":")[0] not in assets]):
        return []
    return [f"trades: the market lacks {show(missing)}, so the trades on them will fail; it has {show(list(assets))}"]


def _source_blocks(job: Job) -> list[Block]:
    rows = [
        {"file": each.file, "sheet": each.sheet or "", "read as": each.kind.replace("_", " ")} for each in job.tables
    ]
    return row_blocks(rows, "Files and sheets")


def _trade_blocks(job: Job) -> list[Block]:
    failed = [
        {"trade": each.id, "reason": each.error.replace("\n", " | ")}
        for each in job.trades
        if isinstance(each, Failure)
    ]
    alerts = [notice(f"Trades that cannot be read: {len(failed):,}.", "bad")] if failed else []
    trades = job.valid_trades
    rows = [_trade_cells(trade, job) for trade in trades[:MOST_ROWS]]
    caption = f"The first {len(rows)} of {len(trades):,} trades" if len(trades) > len(rows) else "Trades and positions"
    return [*alerts, *row_blocks(failed, "Trades that cannot be read"), *row_blocks(rows, caption)]


def _trade_cells(trade: Trade, job: Job) -> dict[str, str]:
    quantity, legs = unit_quantity(trade), trade.all_legs()
    strikes = f" {', '.join(map(strike_text, trade.strikes))}" if trade.ladder else ""
    weights = [f"{leg.weight:g}" for leg in legs] if any(leg.weight != 1 for leg in legs) else []
    settlement = getattr(trade, "settlement", None)
    return {
        "trade": str(trade.id),
        "group": trade.group or "",
        "payoff": payoff_of(trade) + strikes,
        "on": underlying_of(trade),
        "weights": ", ".join(weights[:_MOST_WEIGHTS]) + ", …" * (len(weights) > _MOST_WEIGHTS),
        "quantity": "" if quantity is None else f"{quantity:,.10g}",
        "settled": settlement if isinstance(settlement, str) else "",
        "fixings": _fixings(trade, job),
    }


def _fixings(trade: Trade, job: Job) -> str:
    """The first and last fixings, on the calendar that the market gives them."""
    try:
        times = [time for leg in trade.all_legs() for time in on_strip_calendar(leg, job.market, "legs")[0].schedule]
        ends = dict.fromkeys([min(times), max(times)]) if times else ()
    except (InputError, TypeError):  # a run names the fault; or dates and years are mixed, and have no order
        return ""
    return " to ".join(one_line(as_data(end)) for end in ends)


def _risk_blocks(job: Job) -> list[Block]:
    risk = job.sections.get("risk")
    histories = {"Price history": job.history or (risk and risk.history), "Vol history": risk and risk.vol_history}
    spans = {
        label: f"{len(each.dates):,} dates from {each.dates[0]} to {each.dates[-1]}, of {one_line(list(each.assets))}"
        for label, each in histories.items()
        if each and each.dates
    }
    stresses = as_data(risk.stresses[:MOST_ROWS] if risk else ())
    return [*([facts(spans)] if spans else []), *([records_table(stresses, "Stresses")] if stresses else [])]
