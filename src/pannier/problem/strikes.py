"""Sets a trade's strikes against its forward: it fixes those written as ATM, and doubts those on another scale.

Entry functions call `with_checked_strikes` first, on today's market, so no later move of the market moves a strike.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pannier.contracts.strikes import StrikeFromForward, multiple_and_offset
from pannier.contracts.trades import Structure, Trade
from pannier.core.arrays import Floats
from pannier.core.caveats import Caveat, report
from pannier.core.checks.spelling import Percentage
from pannier.core.errors import InputError
from pannier.market.bumps import with_smile
from pannier.market.market import Market, risk_factors
from pannier.problem.legs.observations import Sums
from pannier.problem.mean_products import OnMeanProducts
from pannier.problem.payoff import Instrument, Payoff, Vanilla
from pannier.problem.problem import Problem
from pannier.problem.reduction import reduce
from pannier.problem.strip_periods import unpaid_periods

_Trade = TypeVar("_Trade")

# A strike is on another scale if it is `_FAR` times from the forward and `_FAR_DEVIATIONS` standard deviations, or
# `_ALWAYS_FAR` times, which takes in gallons for barrels (42) and cents for dollars at any vol.
_FAR, _FAR_DEVIATIONS, _ALWAYS_FAR = 10.001, 4.0, 30.0
_FAR_PERCENTAGE = 1.5  # for a strike written with a percent sign, on a forward that is this many times 1
_NOMINAL = 0.01  # a strike up to this, and under a thousandth of the forward, stands for zero
_SMILE_ROUNDS = 3  # of K ← F(K). Only convexity makes F depend on the strike, so each gains several digits


class Underlying(NamedTuple):
    """The sum A that a trade is on. `deviation` is its standard deviation, to first order in the covariance."""

    forward: float
    deviation: float
    discount: float
    is_positive: bool  # it cannot go below zero


@dataclasses.dataclass(frozen=True)
class _SumOf(Instrument):
    """Observes the sum of `trade` as a swap at `level`, or with none reads smiles at the money."""

    trade: Any = None
    level: float | None = None

    def observe(self, market: Market) -> tuple[Sums, Payoff]:
        sums = [[(f"legs[{index}]", leg) for index, leg in enumerate(self.trade.all_legs())]]
        return sums, Payoff() if self.level is None else Vanilla(strikes=np.array([self.level]), linear=True)


def underlying_of(trade: Trade, market: Market) -> Underlying:
    """The forward is the strike at which a swap on the trade's legs is worth nothing.

    For a strip that is one strike for all its unpaid periods: the mean of their forwards, weighted by discount factor.
    For the best or the worst of several legs it is only a scale: that of the leg with the best or the worst forward.
    """
    if trade.is_strip:
        periods = [underlying_of(each, market) for each in unpaid_periods(trade, market).values()]
        discount = math.fsum(each.discount for each in periods)
        forward = math.fsum(each.discount * each.forward for each in periods) / discount
        deviation, is_positive = max(each.deviation for each in periods), all(each.is_positive for each in periods)
        return Underlying(forward, deviation, discount, is_positive)
    if (combine := getattr(trade, "combine", "sum")) != "sum":
        each_leg = (underlying_of(trade.with_legs([leg], combine="sum"), market) for leg in trade.all_legs())
        return max(each_leg) if combine == "max" else min(each_leg)
    payment = {key: getattr(trade, key) for key in ("expiry", "payment_lag", "payment_calendar")}
    problem = reduce(_SumOf(trade, **payment), with_smile(market, "by_strike"))
    forward, terms = mean_and_gradient(problem)
    for _ in range(_SMILE_ROUNDS if risk_factors(market).skewed else 0):
        swap, previous = reduce(_SumOf(trade, forward, **payment), market, means_apart=True), forward
        if not swap.is_vanilla and not isinstance(
            swap.payoff, OnMeanProducts
        ):  # the consistent smile has no closed form for a geometric mean
            break
        forward = mean_and_gradient(swap)[0]
        if math.isclose(forward, previous, rel_tol=1e-14):
            break
    variance = float(terms @ problem.covariance.matvec(terms)) if len(terms) else 0.0
    is_positive = bool((terms > 0).all() and problem.accrued.min() >= 0)
    return Underlying(forward, math.sqrt(max(variance, 0.0)), problem.discount, is_positive)


def mean_and_gradient(problem: Problem) -> tuple[float, Floats]:
    """The mean of the trade's sum, and its derivatives by the logarithms of the terms' forwards."""
    if not isinstance(problem.payoff, OnMeanProducts):
        return math.fsum([problem.accrued[0], *problem.forwards]), problem.forwards
    gradient, mean = problem.payoff.mean_gradient(problem)
    return problem.accrued[0] + mean, gradient


def with_fixed_strikes(trade: _Trade, market: Market) -> _Trade:
    """The trade with each strike that is written against the forward turned into a price."""
    if not isinstance(trade, Trade) or not _has_open_strikes(trade):
        return trade
    if isinstance(trade, Structure):
        parts = [with_fixed_strikes(part, market) for part in trade.components().values()]
        return dataclasses.replace(trade, parts=parts, quantity=1.0)
    if getattr(trade, "combine", "sum") != "sum":
        raise InputError(
            "strike: is against the forward, and the best or the worst of several legs has no one forward; give a price"
        )
    forward = underlying_of(trade, market).forward

    def fixed(strike: float | str) -> float:
        if not isinstance(strike, str):
            return strike
        multiple, offset = multiple_and_offset(strike) or (math.nan, math.nan)
        return StrikeFromForward(multiple * forward + offset)

    return trade.with_strikes([fixed(strike) for strike in trade.strikes])


def _has_open_strikes(trade: Trade) -> bool:
    return type(getattr(trade, "strike", None)) is not float and any(
        isinstance(strike, str) for strike in trade.strikes
    )


def with_checked_strikes(trade: _Trade, market: Market) -> _Trade:
    """As `with_fixed_strikes`, with a warning if the strikes are on another scale than the underlying."""
    if not isinstance(trade, Trade):
        return trade
    if type(strike := getattr(trade, "strike", None)) is float and _is_in_scale(trade, strike, market):
        return trade  # nearly every trade, at a fraction of the cost of what follows
    fixed = with_fixed_strikes(trade, market)
    if not fixed.has_own_parts:  # each of a structure's parts is checked as `parts_of` reaches it
        for strikes in [fixed.strikes] if fixed.ladder else zip(fixed.strikes):
            if caveat := _scale_caveat(fixed, strikes, market):
                report([caveat], trade)
    return fixed


def _is_in_scale(trade: Trade, strike: float, market: Market) -> bool:
    """Whether today's prices alone show that the strike needs no caveat."""
    rough = None if trade.far_strike else _rough_forward(trade, market)
    return rough is None or rough / 3 < strike < 3 * rough


def _scale_caveat(trade: Trade, written: Sequence[Any], market: Market) -> Caveat | None:
    """A caveat if every strike but zero is far to one side of the forward. A spread has no scale of its own."""
    strikes = [strike for strike in written if strike]
    if not strikes or trade.far_strike or _rough_forward(trade, market) is None:
        return None
    if any(isinstance(strike, StrikeFromForward) or strike < 0 for strike in strikes):
        return None
    if any(_is_in_scale(trade, strike, market) and not isinstance(strike, Percentage) for strike in strikes):
        return None
    try:
        forward, deviation, _, is_positive = underlying_of(trade, market)
    except InputError:  # pricing it says why
        return None
    if forward <= (0.0 if is_positive else 2 * deviation) or min(strikes) < forward < max(strikes):
        return None
    strike = max(strikes) if strikes[0] < forward else min(strikes)
    ratio, log_deviation = max(strike / forward, forward / strike), math.log1p((deviation / forward) ** 2) ** 0.5
    is_far = ratio > _ALWAYS_FAR or (ratio > _FAR and math.log(ratio) > _FAR_DEVIATIONS * log_deviation)
    is_percentage = isinstance(strike, Percentage) and forward > _FAR_PERCENTAGE * max(strike, 1.0)
    if not is_percentage and (not is_far or strike <= min(_NOMINAL, 1e-3 * forward)):
        return None
    remedy = f'write "{100 * strike:g}% ATM" for a share of the forward' if 0.5 <= strike <= 2 else "check its units"
    return Caveat(
        "strike on another scale",
        f"strike: {strike:g} is on another scale than the underlying, whose forward is {forward:.6g}, and is taken "
        f"as a price; {remedy}, or set far_strike to true if it is meant",
    )


def _rough_forward(trade: Trade, market: Market) -> float | None:
    """The legs at today's prices, which spares most trades a reduction. None for a spread, or an unknown asset."""
    factors, total = risk_factors(market), 0.0
    for leg in trade.all_legs():
        name, weights = leg.asset, leg.schedule_weights
        if (strip := factors.strips.get(name)) is not None:
            name = strip.names[strip.front]
        if leg.weight < 0 or (weights and min(weights) < 0) or name not in factors.asset_of:
            return None
        price = factors.processes[name].price if name in factors.processes else 0.0
        if leg.fx == "composite" and (rate := factors.exchange_rate(name)):
            price *= factors.processes[rate].price
        total += leg.weight * (sum(weights) if weights else 1.0) * price
    return total
