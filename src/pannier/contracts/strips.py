"""Cuts the legs of a strip into periods, and recognises legs that were written one for each period."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from pannier.contracts.legs import Average
from pannier.contracts.schedules import PeriodLength, period_labels, split_by_period
from pannier.core.errors import InputError

_ROUNDED = 0.02  # how far from 1 rounded weights may add up to: twelve of 0.083 make 0.996


def leg_by_period(leg: Average, length: PeriodLength) -> dict[str, Average]:
    """The leg of each period in which `leg` fixes, with that period's weights and exchange rates, and no `accrued`."""
    # Equal dates can come from different rules, which may put them in different periods.
    rules: Any = [(type(each), *getattr(each, "__dict__", {}).values()) for each in (leg.schedule, leg.fx_schedule)]
    return _leg_by_period(leg, length, *rules).copy()


@functools.lru_cache(maxsize=256)  # a book repeats a few strips many times
def _leg_by_period(leg: Average, length: PeriodLength, *_rules: object) -> dict[str, Average]:
    schedules, rates = _split("schedule", leg.schedule, length), {}
    if leg.fx_schedule is not None:
        rates = _split("fx_schedule", leg.fx_schedule, length)
        if unmatched := sorted(schedules.keys() ^ rates.keys()):
            raise InputError(
                f"fx_schedule: and the schedule do not both fix in {unmatched[0]}, so that period of the strip cannot "
                "be converted; give both the same periods"
            )
    weights: dict[str, list[float]] = {}
    if leg.schedule_weights is not None:
        for label, weight in zip(period_labels(leg.schedule, length), leg.schedule_weights, strict=True):
            weights.setdefault(label, []).append(weight)
        if len(weights) > 1 and _is_about_one(math.fsum(leg.schedule_weights)):
            raise InputError(
                "schedule_weights: add up to 1 over the whole strip, but each period takes its own as they are; "
                "make them add up to 1 in each period"
            )
    return {
        label: dataclasses.replace(
            leg, schedule=dates, schedule_weights=weights.get(label), fx_schedule=rates.get(label), accrued=None
        )
        for label, dates in schedules.items()
    }


def repeated_by_period(legs: Sequence[Average], asset_of: Callable[[str], str]) -> list[list[Average]]:
    """The legs of each period, if `legs` repeat one underlying at full weight on several schedules. Otherwise nothing.

    Their sum is then several times the underlying. Legs whose weights make it a mean over the periods do not count.
    """
    if len({asset_of(leg.asset) for leg in legs}) == len(legs):
        return []
    by_schedule: dict[Any, list[Average]] = {}
    for leg in legs:
        by_schedule.setdefault(tuple(leg.schedule), []).append(leg)
    periods = list(by_schedule.values())
    if len(periods) < 2:
        return []
    underlyings = [sorted((asset_of(leg.asset), leg.weight) for leg in period) for period in periods]
    if any(one != other for one, other in itertools.pairwise(underlyings)):
        return []
    weights = [abs(leg.weight * math.fsum(leg.schedule_weights or [1.0])) for leg in periods[0]]
    is_mean = not any(map(_is_about_one, weights)) and (
        max(weights) * len(periods) < 1 or any(_is_about_one(weight * len(periods)) for weight in weights)
    )
    return [] if is_mean else periods


def _split(field: str, schedule: Any, length: PeriodLength) -> dict[str, Any]:
    try:
        return split_by_period(schedule, length)
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def _is_about_one(weight: float) -> bool:
    return abs(weight - 1) < _ROUNDED
