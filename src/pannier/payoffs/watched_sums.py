"""What a barrier, best-of or worst-of trade observes, and whether its barrier has been touched.

The final average and the value on each watched date are weighted sums of the same fixings. Each fixing goes into just
one sum, and the payoff recombines the sums: a repeated fixing would cost time, and make the covariance singular.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pannier.contracts.barriers import Barrier
from pannier.contracts.legs import Average
from pannier.contracts.schedules import Span
from pannier.core.checks.fields import Moment
from pannier.core.errors import InputError
from pannier.market.day_count import describe_time, in_years
from pannier.market.market import Market, risk_factors
from pannier.payoffs.barrier import BarrierPayoff
from pannier.payoffs.continuous_barrier import ContinuousBarrier
from pannier.payoffs.watched_span import WatchedSpan, value_today, watched_span
from pannier.problem.legs.leg_calendars import on_strip_calendar
from pannier.problem.legs.observations import Sums, observe
from pannier.problem.payoff import Payoff, Vanilla

_MOST_WEIGHTS = 1 << 24  # in the dense table of watched values by fixings
_COMBINE = {"sum": 0, "max": 1, "min": -1}


class _Part(NamedTuple):
    """Of the leg number `leg`: its "price" at `time`, its "mean" up to `time`, its "past" fixings, or the "whole"."""

    leg: int
    kind: str
    time: float = 0.0


_Row: TypeAlias = dict[_Part, float]  # a weighted sum of parts


class _Leg:
    """A leg on the dates that fix in this market. Its parts carry its `weight`."""

    def __init__(self, index: int, written: Average, market: Market) -> None:
        self.index, self.field, self.written = index, f"legs[{index}]", written
        risk_factors(market).require_known(written.asset, f"{self.field}.asset")
        self.leg = on_strip_calendar(written, market, self.field)[0]
        self.times = in_years(self.leg.schedule, market.date, f"{self.field}.schedule").times
        self.shares = np.array(self.leg.schedule_weights or [1 / len(self.times)] * len(self.times))
        self.is_span = isinstance(written.schedule, Span)
        self.is_sum_of_prices = written.mean == "arithmetic" and written.fx_schedule is None and not self.is_span

    def mean(self, until: float = np.inf) -> _Row:
        """The mean of the fixings up to a time, scaled to the weight of them all."""
        if until >= max(self.times) and not self.is_sum_of_prices:
            return {_Part(self.index, "whole"): 1.0}
        if self.written.fx_schedule is not None or self.is_span:
            raise InputError(
                f"barrier.watch: {self.field} is continuous or has an fx_schedule, so it has no running average; "
                'watch the "price" or the "average"'
            )
        shares, row = self._shares_until(until), _Row()
        if not self.is_sum_of_prices:
            return {_Part(self.index, "mean", until): 1.0}
        for time, share, whole in zip(self.times, shares.tolist(), self.shares.tolist(), strict=True):
            if share and time < 0 <= until:
                row[_Part(self.index, "past")] = share / whole
            elif share:
                part = _Part(self.index, "price", time)
                row[part] = row.get(part, 0.0) + share
        return row

    def average(self, part: _Part) -> Average:
        """The leg that observes a part."""
        if part.kind == "whole":
            return self.written
        if part.kind == "price":
            plain: Any = {"schedule_weights": None, "mean": "arithmetic", "fx_schedule": None, "accrued": None}
            return dataclasses.replace(self.leg, schedule=(part.time,), **plain)
        is_past = np.array(self.times) < 0
        shares = self.shares * is_past if part.kind == "past" else self._shares_until(part.time)
        times = [time for time, share in zip(self.times, shares, strict=True) if share]
        accrued = self.leg.accrued if part.time >= 0 else None
        return dataclasses.replace(self.leg, schedule=times, schedule_weights=shares[shares != 0], accrued=accrued)

    def _shares_until(self, until: float) -> Any:
        if until >= max(self.times):
            return self.shares
        shares = self.shares * (np.array(self.times) <= until)
        if not shares.sum():
            raise InputError(
                f"barrier.schedule: watches the running average before {self.field} has one; "
                "start it on that leg's first fixing, or later"
            )
        return shares * (self.shares.sum() / shares.sum())


def observe_watched(
    written: Sequence[Average], combine: str, barrier: Barrier | None, plain: Vanilla, market: Market, elapsed: float
) -> tuple[Sums, Payoff]:
    """The sums and the payoff of `plain` on these legs. A trade that has been knocked in is one with no barrier."""
    legs = [_Leg(index, leg, market) for index, leg in enumerate(written)]
    sign, watched = _COMBINE[combine] * (len(legs) > 1), dict[float, list[_Row]]()
    span = None
    if barrier is not None:
        if barrier.touched:
            is_touched = True
        elif isinstance(barrier.schedule, Span):
            if sign:
                raise InputError("barrier.schedule: is continuous, which needs a single asset; watch this trade daily")
            fixings = sorted({time for leg in legs for time in leg.times})
            span = watched_span(barrier.schedule, written, fixings, market, elapsed)
            watched, is_touched = _prices(span.times, legs), _span_was_touched(barrier, span, fixings, legs, market)
        else:
            watched = _watched(barrier, legs, market)
            is_touched = _was_touched(barrier, watched, sign, legs, market)
        if is_touched:
            barrier, watched = None if barrier.knocks_in else dataclasses.replace(barrier, touched=True), {}
    if barrier is None and not sign:
        return [[(leg.field, leg.written) for leg in legs]], plain
    is_out = barrier is not None and barrier.touched
    ahead = [rows for time, rows in watched.items() if time >= 0]
    is_split = barrier is not None and barrier.watch != "average" and bool(ahead)
    final = [{} if is_out else leg.mean() if is_split else {_Part(leg.index, "whole"): 1.0} for leg in legs]
    parts, weights = _table([final, *ahead], sign)

    # Parts that enter every row alike share a sum. The first sum has the legs at no weight, for their dates and checks.
    groups: dict[bytes, list[int]] = {}
    for column in range(len(parts)):
        groups.setdefault(weights[:, :, column].tobytes(), []).append(column)
    sums = [[_observed(parts[column], legs) for column in columns] for columns in groups.values()] or [[]]
    sums[0] += [(leg.field, _dates_only(leg, bool(is_out))) for leg in legs]
    firsts = [columns[0] for columns in groups.values()]
    weights = weights[:, :, firsts] if parts else np.zeros((*weights.shape[:2], 1))
    payoff = BarrierPayoff(
        strikes=plain.strikes,
        ladder=plain.ladder,
        plain=plain,
        combine=sign,
        averages=weights[0],
        row_of_sum=np.array([parts[column].leg * abs(sign) for column in firsts] or [0]),
        barrier=barrier,
        watched=weights[1:],
    )
    if span is None or not ahead:
        return sums, payoff
    terms: dict[str, Any] = vars(payoff) | {"clearance": np.inf, "step_error": span.error}
    return sums, ContinuousBarrier(**terms, starts_later=span.start > 0, anchor=span.anchor)


def _dates_only(leg: _Leg, is_out: bool) -> Average:
    """The leg with no weight. Once the trade is knocked out only its last date matters, so it needs no past fixing."""
    if is_out and max(leg.times) >= 0 and leg.written.fx_schedule is None:
        return dataclasses.replace(leg.average(_Part(leg.index, "price", max(leg.times))), weight=0.0)
    return dataclasses.replace(leg.written, weight=0.0)


def _observed(part: _Part, legs: Sequence[_Leg]) -> tuple[str, Average]:
    leg = legs[part.leg]
    is_fixing = part.kind != "price" or (part.time in leg.times and not leg.is_span)
    return leg.field if is_fixing else "barrier", leg.average(part)


def _table(dates: Sequence[Sequence[_Row]], sign: int) -> tuple[list[_Part], Any]:
    """The parts, and their weights as (dates, rows, parts). The legs share a row unless the payoff compares them."""
    parts = list(dict.fromkeys(part for rows in dates for row in rows for part in row))
    columns, shape = {part: at for at, part in enumerate(parts)}, (len(dates), len(dates[0]) if sign else 1, len(parts))
    if np.prod(shape) > _MOST_WEIGHTS:
        raise InputError(
            f"barrier.schedule: {len(dates) - 1:,} dates on {len(parts):,} fixings need more than {_MOST_WEIGHTS:,} "
            "weights; watch fewer dates"
        )
    weights = np.zeros(shape)
    for date, rows in enumerate(dates):
        for index, row in enumerate(rows):
            weights[date, index * abs(sign), [columns[part] for part in row]] = list(row.values())
    return parts, weights


def _watched(barrier: Barrier, legs: Sequence[_Leg], market: Market) -> dict[float, list[_Row]]:
    """For each time that is watched, what each leg adds."""
    if barrier.watch == "average":
        rates = (leg.written.fx_schedule for leg in legs if leg.written.fx_schedule is not None)
        ends = [max(leg.times) for leg in legs] + [in_years(each, market.date, "fx_schedule").last for each in rates]
        return {max(ends): [{_Part(leg.index, "whole"): 1.0} for leg in legs]}
    times = _watched_times(barrier, legs, market)
    if barrier.watch == "running_average":
        return {time: [leg.mean(time) for leg in legs] for time in times}
    return _prices(times, legs)


def _prices(times: Sequence[float], legs: Sequence[_Leg]) -> dict[float, list[_Row]]:
    return {time: [{_Part(leg.index, "price", time): 1.0} for leg in legs] for time in times}


def _watched_times(barrier: Barrier, legs: Sequence[_Leg], market: Market) -> list[float]:
    """A rule with no calendar takes that of the first leg's strip. A running average starts once every leg has one."""
    if barrier.schedule is None:
        if any(leg.is_span for leg in legs):
            raise InputError(
                "barrier.schedule: is missing, and a continuous average has no fixings to watch; give dates"
            )
        start = max(min(leg.times) for leg in legs) if barrier.watch == "running_average" else -np.inf
        return sorted({time for leg in legs for time in leg.times if time >= start})
    on_dates = on_strip_calendar(Average(legs[0].written.asset, barrier.schedule), market, "barrier")[0]
    dates: Sequence[Moment] = tuple(on_dates.schedule)
    return sorted(set(in_years(dates, market.date, "barrier.schedule").times))


def _span_was_touched(
    barrier: Barrier, span: WatchedSpan, fixings: Sequence[float], legs: Sequence[_Leg], market: Market
) -> bool:
    """Today's price or a recorded fixing can show a touch, but only the user can say that there was none."""
    if span.start <= 0 <= span.end:
        now = [[_observed(_Part(leg.index, "price"), legs) for leg in legs]]
        if barrier.side * (value_today(now, market) - barrier.threshold) >= 0:
            return True
    past = _prices([time for time in fixings if span.start <= time <= span.end], legs)
    if _was_touched(barrier, past, 0, legs, market):
        return True
    if span.start < 0 and barrier.touched is None:
        raise InputError(
            f"barrier.touched: is missing, and continuous watching began at {describe_time(span.start, market.date)}; "
            "say true or false"
        )
    return False


def _was_touched(
    barrier: Barrier, watched: dict[float, list[_Row]], sign: int, legs: Sequence[_Leg], market: Market
) -> bool:
    """Whether a recorded fixing before today touches. One that is missing matters unless `touched` is false."""
    values, missing = dict[_Part, float](), None
    for time, rows in watched.items():
        if time >= 0:
            break
        try:
            for part in (part for row in rows for part in row if part not in values):
                values[part] = float(observe([[_observed(part, legs)]], market)[1][0])
        except InputError as error:
            missing = missing or error
            continue
        by_leg = [sum(weight * values[part] for part, weight in row.items()) for row in rows]
        value = (sum, max, min)[sign](by_leg)
        if barrier.side * (value - barrier.threshold) < 0:
            continue
        if barrier.touched is False:
            raise InputError(
                f"barrier.touched: is false, but the recorded fixings give {value:g} at "
                f"{describe_time(time, market.date)}, which touches {barrier.level:g}; correct one"
            )
        return True
    if missing is not None and barrier.touched is None:
        raise InputError(
            f"barrier.touched: is missing, and the recorded fixings do not settle it ({missing}); "
            "record them, or say true or false"
        )
    return False
