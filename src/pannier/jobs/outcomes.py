"""Builds a command's `results`: one entry for each trade, which is `{"id", "error"}` if the trade failed."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from pannier.contracts.books import entry_of
from pannier.contracts.trades import Trade
from pannier.core.books import group_totals
from pannier.core.caveats import gathering_caveats
from pannier.core.errors import InputError
from pannier.core.progress import ProgressCallback, each_trade
from pannier.core.results import plain
from pannier.jobs.job import Failure, Job, Runtime

Outcome: TypeAlias = Any  # a result, a dict of results or an `InputError`


class FinishedResult(dict[str, Any]):
    """A command's JSON that holds only JSON's types and finite numbers, so that nothing need go through it again."""


def result_entries(job: Job, outcomes: Iterable[Outcome]) -> list[dict[str, Any]]:
    """Returns a JSON entry for every trade in the job's order, given an outcome for each of `job.valid_trades`.

    For a ladder (a list of strikes) each figure is a list, and the entry includes `strike`.
    """
    remaining = iter(outcomes)
    return [
        {"id": trade.id, "error": trade.error} if isinstance(trade, Failure) else _entry(trade, next(remaining))
        for trade in job.trades
    ]


def book_entries(job: Job, outcomes: Sequence[Outcome], add: Callable[[Sequence[Any]], Outcome]) -> dict[str, Any]:
    """Returns the `results`, with their `total` and `groups` by `add`. A total lists any trades that are `left_out`."""
    results, remaining = result_entries(job, outcomes), iter(outcomes)
    own = [None if isinstance(trade, Failure) else next(remaining) for trade in job.trades]
    failed = {place for place, entry in enumerate(results) if "error" in entry}

    def total(places: Sequence[int]) -> dict[str, Any]:
        counted = [own[place] for place in places if place not in failed]
        left_out = [results[place]["id"] for place in sorted(failed.intersection(places))]
        return (_figures(add(counted)) if counted else {}) | ({"left_out": left_out} if left_out else {})

    groups = group_totals([trade.group for trade in job.trades], range(len(own)), total)
    return {"results": results, "total": total(range(len(own))), "groups": dict(groups)}


def for_each_trade(
    job: Job, runtime: Runtime, work: Callable[[Trade, ProgressCallback | None], Outcome]
) -> list[Outcome]:
    """Calls `work` on each valid trade, on a worker if there is a cluster. Each call reports progress from 0 to 1."""

    def of_trade(trade: Trade, share: ProgressCallback | None) -> Outcome:
        with gathering_caveats(trade):
            return work(trade, share)

    if runtime.client is None:
        return list(each_trade(job.valid_trades, of_trade, runtime.progress))
    from pannier.cluster.batches import map_batches

    return map_batches(
        lambda batch, own: each_trade(batch, of_trade, own),
        job.valid_trades,
        job.method,
        runtime.progress,
        runtime.client,
    )


def failures(result: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Returns the failed trades in a command's JSON. A command with no entry per trade lists them in `errors`."""
    return [entry for key in ("results", "errors") for entry in result.get(key, ()) if "error" in entry]


def is_finite(value: Any) -> bool:
    """Returns whether every float in nested JSON data is finite."""
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else (value,):
        if isinstance(each, float):
            if not math.isfinite(each):
                return False
        elif isinstance(each, (dict, list)) and not is_finite(each):
            return False
    return True


def _entry(trade: Trade, outcome: Outcome) -> dict[str, Any]:
    if isinstance(outcome, InputError):
        return {"id": trade.id, "error": str(outcome)}
    figures = _figures(outcome)
    if not (getattr(outcome, "is_surely_finite", False) or is_finite(figures)):
        return {"id": trade.id, "error": "the result is not finite; check the sizes of the prices, weights and vols"}
    return entry_of(trade, trade.id) | figures


def _figures(outcome: Outcome) -> Any:
    if hasattr(outcome, "to_dict"):
        return outcome.to_dict()
    return {key: _figures(each) for key, each in outcome.items()} if isinstance(outcome, Mapping) else plain(outcome)
