"""The dates at which a continuous barrier's price is simulated. `continuous_barrier.py` bridges them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.contracts.legs import Average
from pannier.contracts.schedules import Span
from pannier.core.errors import InputError
from pannier.market.day_count import in_years
from pannier.market.market import Market, risk_factors
from pannier.market.process import Process
from pannier.payoffs.continuous_barrier import INSTANT
from pannier.problem.law.terms import expand
from pannier.problem.legs.continuous import breaks_of
from pannier.problem.legs.fixings import roll_times
from pannier.problem.legs.observations import Sums, observe

_STEPS, _STEPS_PER_DECAY, _MOST_STEPS = 32, 32, 256  # where a bridge is not exact; more for each e-fold of reversion
# For `Discretisation.relative`, times the square of the steps. They cover the errors measured on no-touch options,
# against a backward equation and finer steps. The second is for each squared e-fold of mean reversion.
_ERROR, _ERROR_OF_DECAY = 0.2, 0.05
_ERROR_OF_SMILE = 0.05  # times the steps, not squared


class WatchedSpan(NamedTuple):
    """From `start` to `end`, in years. `times` are the dates to simulate, and `error` is 0 if the bridges are exact.

    The dates before `anchor` move on as time passes, and the rest stay.
    """

    start: float
    end: float
    times: list[float]
    error: float
    anchor: float


def watched_span(
    schedule: Span, legs: Sequence[Average], fixings: Sequence[float], market: Market, elapsed: float
) -> WatchedSpan:
    """The dates include the `fixings`, since a bridge must be conditional on all that the payoff sees."""
    factors = risk_factors(market)
    if len({(leg.asset, leg.nearby, leg.roll_offset, leg.fx) for leg in legs}) > 1:
        raise InputError("barrier.schedule: is continuous, which needs a single asset; watch this trade daily")
    if any(isinstance(leg.schedule, Span) or leg.fx_schedule is not None for leg in legs):
        raise InputError(
            "barrier.schedule: is continuous, which a continuous average or a leg with an fx_schedule cannot take; "
            "give the barrier or the average dates"
        )
    years, leg = in_years(schedule, market.date, "barrier.schedule"), legs[0]
    start, end = years.times
    if end <= start:
        raise InputError("barrier.schedule: its end is not after its start; a continuous one needs a span")
    if end < 4 * INSTANT:
        return WatchedSpan(start, end, [], 0.0, end)
    over_span = Average(leg.asset, schedule, fx=leg.fx, nearby=leg.nearby, roll_offset=leg.roll_offset)
    inside, first = {*fixings, *breaks_of(over_span, market, "barrier").tolist()}, max(start, 0.0)
    now = min(max(start, elapsed + INSTANT), end)
    if leg.asset in factors.strips:
        rolls = roll_times(over_span, years._replace(first=first), market, "barrier")[1]
        inside.update(time + INSTANT for time in rolls)
    anchor = min([end, *(time for time in inside if time > now + INSTANT)])
    names = factors.with_exchange_rates(factors.prices_of(factors.asset_of[leg.asset], "asset"))
    processes, error = [factors.processes[name] for name in names], 0.0
    has_smile = not factors.skewed.keys().isdisjoint(names)
    if has_smile or not all(_is_straight(each, inside, first, end) for each in processes):
        decay = max(driver.decay for each in processes for driver in each.drivers)
        steps = min(math.ceil(_STEPS * (1 + has_smile) + _STEPS_PER_DECAY * decay * (end - first)), _MOST_STEPS)
        error = (_ERROR + _ERROR_OF_DECAY * (decay * (end - first)) ** 2) / steps**2
        error += has_smile * _ERROR_OF_SMILE / steps
        # A smile changes fastest at the shortest expiries.
        grid = first + (end - first) * np.linspace(0, 1, steps + 1) ** (2 if has_smile and start <= 0 else 1)
        is_apart = np.abs(grid[:, None] - list(inside)).min(axis=1) > np.gradient(grid) / 4
        grid += np.maximum(anchor - grid, 0.0) / (anchor - first) * (now - first)
        inside.update(grid[1:-1][is_apart[1:-1]].tolist())
    ends = {start, now, end} if start > INSTANT else {now, end}
    return WatchedSpan(start, end, sorted({*ends, *(time for time in inside if first < time < end)}), error, anchor)


def _is_straight(process: Process, breaks: set[float], first: float, end: float) -> bool:
    """Whether it has one driver with no mean reversion, and grows at a constant rate between the breaks."""
    if len(process.drivers) > 1 or process.drivers[0].decay:
        return False
    ends = np.array(sorted({first, end, *(time for time in breaks if first < time < end)}))
    times = np.minimum(ends[:-1] + np.diff(ends) * [[0.25], [0.5], [0.75]], process.last_time)
    part = process.exponentials(times.ravel(), 0.0)[0]
    logs = (np.log(np.abs(part.level)) + part.log_growth + 0 * times.ravel()).reshape(times.shape)
    is_normal_curve = process.normal_vol is not None and len(process.kinks()) > 0  # its growth is in a constant
    return not is_normal_curve and bool(np.abs(logs[0] - 2 * logs[1] + logs[2]).max() < 1e-10)


def value_today(prices: Sums, market: Market) -> float:
    """One sum of prices at the time 0: as recorded, or else as they stand in the market."""
    factors, (products, accrued) = risk_factors(market), observe(prices, market)
    if not len(products.weights):
        return float(accrued[0])
    names = factors.with_exchange_rates({factors.names[position] for position in products.asset.tolist()})
    terms = expand(products, names, factors)
    return float(accrued[0] + terms.constants[0] + terms.forwards_without_vol().sum())
