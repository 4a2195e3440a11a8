"""A short cut from a European basket or spread on flat vols straight to its quadrature.

`reduce` takes ten times as long as that quadrature. The short cut takes only what is plainly valid, and leaves every
other trade, every error and every warning to `reduce`.
"""

import math
import time

import numpy as np

from pannier.contracts.legs import Average
from pannier.contracts.schedules import RuleDates
from pannier.contracts.trades import Trade
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.results import Price, figure, unbiased_price
from pannier.estimators.conditional.quadrature import MOST_TERMS, FewTerms, allows_quadrature, intervals
from pannier.market.day_count import SAME_TIME, year_fraction
from pannier.market.market import Market, risk_factors, unit_caveats
from pannier.market.risk_factors import RiskFactors
from pannier.payoffs.vanilla import OPTIONS, VanillaTrade
from pannier.problem.correlation_caveats import moves_as_one, unused_correlation

_LARGEST_GROWTH = 10.0  # in logs


def european_price(trade: Trade, market: Market, method: Method, backend_name: str, started: float) -> Price | None:
    """The price of a European basket or spread, or None if it is not one or quadrature misses the tolerance."""
    terms = _european_terms(trade, market)
    if terms is None or not allows_quadrature(method) or (found := intervals(terms, method, backend_name)) is None:
        return None
    value, half = map(np.array, found[:2]) if trade.ladder else (found.values[0], found.half_widths[0])
    figures = value, half / 2, value - half, value + half
    value, stderr, low, high = [figure(each, True) for each in figures] if trade.ladder else figures
    return unbiased_price(value, stderr, low, high, found.nodes, True, backend_name, time.perf_counter() - started)


def _european_terms(trade: Trade, market: Market) -> FewTerms | None:
    """The terms of an option on one future fixing each of different stocks and futures, with flat vols and rates."""
    legs: tuple[Average, ...] = getattr(trade, "legs", ())
    if not 1 < len(legs) <= MOST_TERMS or not isinstance(trade, VanillaTrade) or len(legs[0].schedule) > 1:
        return None
    if trade.type not in OPTIONS or not trade.is_vanilla or trade.payment_lag is not None:
        return None
    if not isinstance(market, Market) or not isinstance(market.rate, float):
        return None
    factors = risk_factors(market)
    try:
        fixings = [fixing for leg in legs if (fixing := _single_fixing(leg, market, factors))]
        if len(fixings) < len(legs):
            return None
        positions, times, _, forwards = zip(*fixings, strict=True)
        if len(set(positions)) < len(legs):
            return None
        last = max(times)
        expiry = last if trade.expiry is None else year_fraction(trade.expiry, market.date, "expiry")
    except InputError:
        return None
    if expiry < last or abs(market.rate * expiry) > _LARGEST_GROWTH or unit_caveats(market):
        return None
    if factors.strips and _may_have_correlation_caveats(legs, market, factors):
        return None
    correlation = factors.correlation.item
    covariance = [
        [correlation(i, j) * vol_i * vol_j * (time_i if time_i < time_j else time_j) for j, time_j, vol_j, _ in fixings]
        for i, time_i, vol_i, _ in fixings
    ]
    return FewTerms(
        list(forwards),
        covariance,
        list(map(float, trade.strikes)),
        *OPTIONS[trade.type],
        math.exp(-market.rate * expiry) * trade.quantity,
    )


def _may_have_correlation_caveats(legs: tuple[Average, ...], market: Market, factors: RiskFactors) -> bool:
    """Whether `correlation_caveats` may find any for these legs."""
    if unused_correlation(market) or factors.correlation_caveats([leg.asset for leg in legs]):
        return True
    longs = {factors.asset_of[leg.asset] for leg in legs if leg.weight > 0}
    spread = longs.intersection(factors.asset_of[leg.asset] for leg in legs if leg.weight < 0)
    return any(moves_as_one(asset, factors) for asset in spread)


def _single_fixing(leg: Average, market: Market, factors: RiskFactors) -> tuple[int, float, float, float] | None:
    """The price's position, the time, the vol and the weighted forward of a leg that is one plain lognormal fixing."""
    process, settings = factors.processes.get(leg.asset), (leg.schedule_weights, leg.fx, leg.nearby, leg.roll_offset)
    if process is None or process.steady_growth is None or len(leg.schedule) != 1 or settings != (None, None, 1, 0):
        return None
    if leg.accrued is not None or isinstance(leg.schedule, RuleDates):  # the market may change or query these
        return None
    time, vol = year_fraction(next(iter(leg.schedule)), market.date, "schedule"), process.quoted_vol
    growth = process.steady_growth * time
    if not isinstance(vol, float) or not SAME_TIME < time <= process.last_time or abs(growth) > _LARGEST_GROWTH:
        return None
    forward = leg.weight * process.price * math.exp(growth)
    is_plain = vol > 1e-6 and abs(forward) > 1e-30 and not process.caveats and factors.exchange_rate(leg.asset) is None
    return (factors.positions[leg.asset], time, vol, forward) if is_plain else None
