"""A simple trade or a position, as it was written on the first market, carried to a market on the later date.

What it has paid in between counts as cash that earns no interest, as it does in VaR.
"""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import Any

from pannier.attribution.markets import MarketMove
from pannier.contracts.legs import Average
from pannier.contracts.positions import Position
from pannier.contracts.schedules import Span
from pannier.contracts.trades import Trade
from pannier.core.caveats import Caveat, report
from pannier.core.checks.fields import Moment
from pannier.core.errors import InputError
from pannier.market.day_count import DAYS_PER_YEAR, SAME_TIME, describe_time, in_years, year_fraction
from pannier.market.market import Market, recorded_price, risk_factors
from pannier.market.model import replaced
from pannier.payoffs.vanilla import Swap
from pannier.problem.legs.leg_calendars import on_strip_calendar
from pannier.problem.reduction import reduce
from pannier.problem.strikes import underlying_of
from pannier.risk.revaluation.ageing.rolled_position import Tenure, tenures

_LONG_WEEKEND = 4.5 / DAYS_PER_YEAR


def has_fixed(trade: Trade, move: MarketMove) -> bool:
    """Whether the trade's last fixing is no later than the second market's date."""
    legs = [on_strip_calendar(leg, move.before, "legs")[0] for leg in trade.all_legs()]
    schedules = [each for leg in legs for each in (leg.schedule, leg.fx_schedule) if each is not None]
    if move.elapsed and not all(isinstance(each[-1], datetime.date) for each in schedules):
        message = (
            "schedule: is in years from now, which each market counts from its own date, so the trade does not age "
            "between them; give its fixings as dates"
        )
        report([Caveat("schedule in years", message)], trade)
    return bool(legs) and all(in_years(each, move.after.date, "schedule").last <= 0 for each in schedules)


def as_due(trade: Trade, is_fixed: bool, move: MarketMove) -> Trade:
    """The trade, or if it was paid between the two dates, the same payoff due on the later one."""
    has_date = isinstance(trade.expiry, datetime.date) or trade.payment_lag is not None
    if has_date and (is_fixed or not trade.all_legs()) and reduce(trade, move.before).expiry < move.elapsed - SAME_TIME:
        return dataclasses.replace(trade, expiry=None, payment_lag=None, payment_calendar=None)
    return trade


def with_barrier_reopened(trade: Trade, move: MarketMove) -> Trade:
    """The trade with a barrier that was said to be untouched left to the fixings from the first market's date on."""
    barrier = getattr(trade, "barrier", None)
    if barrier is None or barrier.touched is not False or barrier.watch == "average":
        return trade
    if isinstance(barrier.schedule, Span):
        return trade
    legs = trade.all_legs() if barrier.schedule is None else [Average(trade.all_legs()[0].asset, barrier.schedule)]
    dates = [date for leg in legs for date in on_strip_calendar(leg, move.before, "legs")[0].schedule]
    ahead = {time: date for date in dates if (time := year_fraction(date, move.before.date, "schedule")) >= 0}
    if not ahead or min(ahead) >= move.elapsed - SAME_TIME:
        return trade
    reopened = dataclasses.replace(barrier, schedule=[ahead[time] for time in sorted(ahead)], touched=None)
    return dataclasses.replace(trade, barrier=reopened)  # type: ignore[call-arg]


def with_continuous_watch_on(trade: Trade, move: MarketMove, market: Market) -> Trade:
    """The trade with a continuous barrier as untouched since the first market, unless `market` shows a touch."""
    barrier = getattr(trade, "barrier", None)
    if barrier is None or barrier.touched or not isinstance(barrier.schedule, Span):
        return trade
    start, end = in_years(barrier.schedule, move.before.date, "barrier.schedule").times
    if min(end, move.elapsed) <= max(start, 0.0):
        return trade
    undecided, untouched = (replaced(trade, barrier=replaced(barrier, touched=each)) for each in (None, False))
    try:
        reduce(undecided, market)
    except InputError:  # neither a fixing nor the price shows a touch
        message = (
            "barrier.schedule: is continuous, and is taken as untouched between the two dates, since neither the "
            "fixings nor the later price touch it; if it was touched, price the trade with `touched` set to true"
        )
        report([Caveat("continuous barrier between two markets", message)], trade)
        return untouched
    return undecided


def with_accrued_on(trade: Trade, move: MarketMove, market: Market) -> Trade:
    """The trade with each leg's `accrued` brought forward by the fixings that `market` has between the two dates."""
    legs = trade.all_legs()
    if not move.elapsed or all(leg.accrued is None and not isinstance(leg.schedule, Span) for leg in legs):
        return trade
    return trade.with_legs([dataclasses.replace(leg, accrued=_accrued(leg, move, market)) for leg in legs])


def _accrued(leg: Average, move: MarketMove, market: Market) -> float | None:
    if isinstance(leg.schedule, Span):
        return _continuous_accrued(leg, move, market)
    if (accrued := leg.accrued) is None:
        return None
    leg = on_strip_calendar(leg, move.before, "legs")[0]
    then, now = (in_years(leg.schedule, each.date, "schedule").times for each in (move.before, market))
    weights = [1.0] * len(now) if leg.schedule_weights is None else list(leg.schedule_weights)
    old = [at for at, time in enumerate(then) if time < 0]
    new = [at for at, time in enumerate(now) if time < 0 <= then[at]]
    if not old or not new:
        return accrued if old else None

    def mean(places: list[int]) -> float:
        total = math.fsum(weights[at] for at in places)
        shares = [weights[at] / total for at in places] if total else None
        return _mean(leg, [leg.schedule[at] for at in places], shares, market)

    try:
        mean(old)
    except InputError:  # they are not all recorded, which is what `accrued` is for
        total = math.fsum(weights[at] for at in (*old, *new))
        share = math.fsum(weights[at] for at in new) / total if total else 0.0
        return _joined(leg, accrued, mean(new), share)
    return None


def _continuous_accrued(leg: Average, move: MarketMove, market: Market) -> float | None:
    """No fixing records a continuous average, so the price is taken to run straight from one market to the other."""
    (start, end), (later_start, _) = (
        in_years(leg.schedule, each.date, "schedule").times for each in (move.before, market)
    )
    first, last = max(start, 0.0), min(end, move.elapsed)
    if later_start == start or last <= first:
        return leg.accrued
    if last - first > _LONG_WEEKEND:
        message = (
            "schedule: is continuous, and its price between the two dates is taken to run straight from one market to "
            "the other; explain a day at a time, with each day's `accrued`"
        )
        report([Caveat("continuous average between two markets", message)])
    then, now = (_mean(leg, [0.0], None, each) for each in (move.before, market))
    new = then + (now - then) * (first + last) / (2 * move.elapsed)
    return new if start >= 0 or leg.accrued is None else _joined(leg, leg.accrued, new, last / (last - start))


def _mean(leg: Average, schedule: Sequence[Moment], weights: Sequence[float] | None, market: Market) -> float:
    """The leg's mean over other dates, as `accrued` counts it: converted only if each fixing is."""
    fx = "quanto" if leg.fx_schedule is not None else leg.fx
    keys: Any = {"weight": 1.0, "schedule_weights": weights, "fx": fx, "fx_schedule": None, "accrued": None}
    return underlying_of(Swap([dataclasses.replace(leg, schedule=schedule, **keys)], 0.0), market).forward


def _joined(leg: Average, old: float, new: float, share: float) -> float:
    """The mean of two means, of which `new` has this `share` of the weight."""
    return float(old ** (1 - share) * new**share) if leg.mean == "geometric" else (1 - share) * old + share * new


def carried_value(position: Position, move: MarketMove, market: Market) -> float:
    """A position's value in `market`, with a future's gain since the first market, or with a stock's income."""
    then, now = risk_factors(move.before), risk_factors(market)
    name = then.prices_of(position.asset, "asset")[0]
    process, fx = then.processes[name], then.exchange_rate(name)
    scale = position.quantity * (1.0 if fx is None else _price(fx, move.elapsed, move, market))
    if not process.is_future:
        growth = 1.0 if process.income is None else math.exp(process.income.integral(move.elapsed))
        return scale * growth * _price(name, move.elapsed, move, market)
    held = [Tenure(name, 0.0, min(process.last_time, move.elapsed) if name in now.contracts else move.elapsed)]
    if position.asset in then.strips:
        held = tenures(position.asset, move.before, move.elapsed)
    costs = (_price(each.name, each.start, move, market) for each in held[1:])
    proceeds = (_price(each.name, each.end, move, market) for each in held)
    return scale * (math.fsum(proceeds) - math.fsum(costs) - then.processes[held[0].name].price)


def _price(name: str, time: float, move: MarketMove, market: Market) -> float:
    """A price at `time` from the first market's date: the quote in `market` on its own date, and a fixing before it."""
    then, now = risk_factors(move.before), risk_factors(market)
    if time > move.elapsed - SAME_TIME:
        return now.processes[now.prices_of(name, "asset")[0]].price
    is_front = time > then.processes[name].last_time - SAME_TIME  # as a contract is on its last day
    for key in (name, then.asset_of[name])[: 1 + is_front]:
        if (price := recorded_price(market, key, time - move.elapsed)) is not None:
            return price
    if time < SAME_TIME:
        return then.processes[name].price
    raise InputError(
        f"asset: the position {'leaves' if is_front else 'rolls into'} {name!r} on "
        f"{describe_time(time, move.before.date)}, and its price that day is missing; add it to the fixings"
    )
