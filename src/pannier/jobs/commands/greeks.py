"""The `greeks` command: each trade's sensitivities, and their total."""

from collections.abc import Sequence
from typing import Any

from pannier.core.results import plain
from pannier.jobs.job import Job, Runtime
from pannier.jobs.outcomes import FinishedResult, book_entries, is_finite
from pannier.sensitivities.greeks import book_greeks
from pannier.sensitivities.ladder import Ladder
from pannier.sensitivities.trade_greeks import TradeGreeks, sum_of_greeks

RESUMES_COLLECTOR = True


def run(job: Job, runtime: Runtime) -> dict[str, Any]:
    """Returns each trade's Greeks, the totals and the `ladder`. With several, `portfolio` repeats the total."""
    job, only = job.with_positions(), job.section("greeks").only
    outcomes = book_greeks(
        job.valid_trades, job.market, job.method, only=only, progress=runtime.progress, client=runtime.client
    )
    totals = []

    def add(chosen: Sequence[TradeGreeks]) -> TradeGreeks:
        totals.append(sum_of_greeks(chosen, job.market))
        return totals[-1]

    book = book_entries(job, outcomes, add)
    counted = [entry["id"] for entry in book["results"] if "error" not in entry]
    by_id = dict(zip((trade.id for trade in job.valid_trades), outcomes, strict=True))
    parts = (part for name in counted for part in getattr(by_id[name], "ladder_parts", ()))
    book["ladder"] = Ladder.of(parts, job.market).to_list()
    if counted and len(job.trades) > 1:
        book["portfolio"] = {"trades": counted, **plain(book["total"])}
    is_finished = all(each.is_surely_finite for each in totals) and is_finite(book["ladder"])
    return FinishedResult(book) if is_finished else book
