"""Reduces a trade and a market to a `Problem`. Dates, past fixings, rolls, currencies and smiles end here.

The trade gives its sums of legs and its payoff, `observations.py` turns the legs into products of prices, and
`joint_law.py` applies the models to those.
"""

import contextlib
import dataclasses
import math

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core import limits
from pannier.core.arrays import EPSILON, Floats
from pannier.core.caveats import Caveat
from pannier.core.checks.messages import show
from pannier.core.errors import InputError
from pannier.core.results import SmileFit
from pannier.market.calendars import BusinessDays
from pannier.market.day_count import SAME_TIME, date_of, describe_time, year_fraction
from pannier.market.market import Market, risk_factors, unit_caveats
from pannier.market.risk_factors import RiskFactors
from pannier.problem.correlation_caveats import correlation_caveats
from pannier.problem.law.discretisation import Discretisation, sum_moments
from pannier.problem.law.joint_law import Jacobian, JointLaw, joint_law
from pannier.problem.law.smile_reading import has_smile
from pannier.problem.legs.continuous import cells_per_span, discretised, has_spans
from pannier.problem.legs.leg_calendars import on_weekdays, weekdays_kept
from pannier.problem.legs.observations import FEW_PAIRS, Sums, observe
from pannier.problem.legs.products import Products
from pannier.problem.mean_products import on_mean_products
from pannier.problem.payoff import Instrument, Payoff, Vanilla
from pannier.problem.problem import Problem
from pannier.problem.smiles.convention import by_strike_caveats, fallback_caveat, skewed_smiles, wants_consistent


def reduce(trade: Trade, market: Market, *, elapsed: float = 0.0, means_apart: bool = False) -> Problem:
    """The problem today, or `elapsed` years from now with the market unmoved.

    A fixing that falls in between is then taken at the current price. With `means_apart`, a vanilla's long mean price
    times a mean rate is not multiplied out, so the problem is smaller but has a `VanillaOnMeanProducts`.
    """
    return reduce_with_jacobian(trade, market, elapsed=elapsed, means_apart=means_apart)[0]


def reduce_with_jacobian(
    trade: Trade, market: Market, *, elapsed: float = 0.0, means_apart: bool = False
) -> tuple[Problem, Jacobian]:
    """As `reduce`, with the problem's dependence on the risk factors."""
    risk_factors(market)  # checks that it is a market
    sums, payoff = _sums_and_payoff(trade, market, elapsed)
    most_pairs = _most_pairs(payoff, means_apart)
    try:
        return _reduce(trade, sums, payoff, market, elapsed, most_pairs)
    except InputError as error:
        # A strip's calendar can move a date past the expiry, or onto a day with no recorded price.
        if (written := on_weekdays(sums, market)) == sums:
            raise
        try:
            problem, jacobian = _reduce(trade, written, payoff, market, elapsed, most_pairs)
        except InputError:
            raise error from None
        caveats = (*problem.caveats, weekdays_kept("schedule", str(error).partition(";")[0]))
        return dataclasses.replace(problem, caveats=caveats), jacobian


def _reduce(
    trade: Trade, sums: Sums, payoff: Payoff, market: Market, elapsed: float, most_pairs: float
) -> tuple[Problem, Jacobian]:
    if has_spans(sums):
        fine, jacobian = _reduce(trade, discretised(sums, market), payoff, market, elapsed, most_pairs)
        coarse, _ = _reduce(trade, discretised(sums, market, coarse=True), payoff, market, elapsed, most_pairs)
        moments = [sum_moments(each.forwards, each.covariance, each.sum_index, each.accrued) for each in (fine, coarse)]
        variance = float(fine.covariance.variances.max(initial=0.0))
        error = Discretisation.between(moments[0], moments[1], variance, cells_per_span(sums))
        return dataclasses.replace(fine, discretisation=error), jacobian
    products, accrued = observe(sums, market, most_pairs)
    payoff.check(accrued, products.sum_index)
    compared = products.in_own_sums()
    if compared.sums > 1:
        compared = dataclasses.replace(compared, sum_index=payoff.compared(compared.sum_index))
    law, payoff, of_smiles, fits = _apply_models(products, accrued, payoff, sums, market, elapsed)
    if len(accrued) < len(law.constants):
        accrued = np.pad(accrued, (0, len(law.constants) - len(accrued)))
    expiry, discount = discounting(trade, products.last_fixing, market, elapsed)
    of_correlation = correlation_caveats(compared, law.jacobian.names, payoff.is_linear, market)
    of_models = tuple(caveat for each in law.jacobian.processes for caveat in each.caveats)
    problem = Problem(
        forwards=law.forwards,
        covariance=law.covariance,
        sum_index=law.sum_index,
        accrued=accrued + law.constants,
        payoff=payoff,
        expiry=expiry,
        discount=discount,
        quantity=trade.quantity,
        caveats=products.caveats + of_smiles + of_correlation + of_models + unit_caveats(market),
        smile_fits=fits,
    )
    if payoff.clearance is not None:
        of_steps = Discretisation(0.0, 0.0, EPSILON, payoff.step_error) if payoff.step_error else None
        problem = dataclasses.replace(problem, payoff=payoff.given(problem), discretisation=of_steps)
    return problem, law.jacobian


def _most_pairs(payoff: Payoff, means_apart: bool) -> float:
    """The largest product of means to multiply out. Only a vanilla gains by that, and a ladder shares its cost."""
    return FEW_PAIRS * len(payoff.strikes) if means_apart or not isinstance(payoff, Vanilla) else math.inf


def split_ladder(trade: Trade, market: Market, *, means_apart: bool = False) -> list[Trade]:
    """The trade alone, or one for each strike of a ladder whose strikes cannot share one problem."""
    if not isinstance(trade, Trade) or len(trade.ladder) < 2:
        return [trade]
    if not trade.is_vanilla:
        return trade.by_strike()
    factors = risk_factors(market)
    if any(leg.fx_schedule is not None for leg in trade.all_legs()):
        sums, payoff = _sums_and_payoff(trade, market)
        try:
            if observe(sums, market, _most_pairs(payoff, means_apart))[0].mean_products:
                return trade.by_strike()
        except InputError:  # each strike then meets the cause on its own
            return trade.by_strike()
    if not has_smile(factors.processes.values()):
        return [trade]
    sums, payoff = _sums_and_payoff(trade, market)
    with contextlib.suppress(InputError):  # each strike then meets the cause on its own
        if not has_smile(factors.processes[name] for name in _price_names(observe(sums, market)[0], sums, factors)):
            return [trade]
        if wants_consistent(payoff, market):
            reduce(trade, market)
            return [trade]
    return trade.by_strike()


def _apply_models(
    products: Products, accrued: Floats, payoff: Payoff, sums: Sums, market: Market, elapsed: float
) -> tuple[JointLaw, Payoff, tuple[Caveat, ...], dict[str, SmileFit] | None]:
    """The law of the terms under the trade's smile convention, the payoff on them, its caveats and any fits."""
    factors, caveats = risk_factors(market), tuple[Caveat, ...]()
    names, smiles = _price_names(products, sums, factors), skewed_smiles(products, factors)
    strikes = payoff.strikes - accrued[0] if isinstance(payoff, Vanilla) else None
    whole = on_mean_products(payoff, products.mean_products)
    if smiles and wants_consistent(payoff, market):
        from pannier.problem.smiles.consistent import fit_smiles  # it needs SciPy, which is slow to import

        try:
            fitted = fit_smiles(products, smiles, market, None if payoff.is_linear else strikes)
            separate, on_sums = fitted.without_powers(products, whole, names, factors, elapsed)
            return fitted.law(separate, names, factors, elapsed), on_sums, fitted.caveats, fitted.fits
        except InputError as error:
            if market.smile == "consistent":
                raise
            caveats = (fallback_caveat(error),)
    elif smiles:
        caveats = by_strike_caveats(products, payoff, smiles, market)
    return joint_law(products, names, factors, strikes, elapsed), whole, caveats, None


def _sums_and_payoff(trade: Trade, market: Market, elapsed: float = 0.0) -> tuple[Sums, Payoff]:
    if isinstance(trade, Trade) and trade.is_composite:
        raise InputError("trade: is a strip or a structure, and this needs one payoff; give one period or one part")
    if not isinstance(trade, Instrument):
        raise InputError(
            f"trade: {show(trade)} is not a trade with a payoff; "
            "build one with pannier.Call, Put, Swap, DigitalCall or DigitalPut"
        )
    return trade.observe_from(market, elapsed)


def _price_names(products: Products, sums: Sums, factors: RiskFactors) -> list[str]:
    """The prices still to fix, with their exchange rates. A trade that has fixed keeps one, so no array is empty."""
    names = {factors.names[position] for position in set(products.asset.tolist())}
    return factors.with_exchange_rates(names or factors.prices_of(factors.asset_of[sums[0][0][1].asset], "asset")[:1])


def discounting(trade: Trade, last_fixing: float, market: Market, elapsed: float) -> tuple[float, float]:
    """The years from `elapsed` to the payment, and its discount factor over them."""
    expiry, rates = _expiry(trade, last_fixing, market), risk_factors(market).rates
    log_discount = -float(rates.integral(expiry) - (elapsed and rates.integral(min(elapsed, expiry))))
    if abs(log_discount) > limits.LARGEST_LOG:
        raise InputError(
            f"expiry: {expiry:g} years at the rate {-log_discount / expiry:g} has no discount factor; check both"
        )
    return max(expiry - elapsed, 0.0), math.exp(log_discount)


def _expiry(trade: Trade, last_fixing: float, market: Market) -> float:
    """The time of payment, in years."""
    if trade.payment_lag is not None:
        if (payment := lagged_payment(trade, trade.payment_lag, last_fixing, market)) < 0:
            paid = describe_time(payment, market.date)
            raise InputError(f"payment_lag: the trade was paid on {paid}, before today; remove the trade")
        return payment
    if trade.expiry is None:
        return max(last_fixing, 0.0)  # a trade that has finished fixing and names no payment date is due today
    expiry = year_fraction(trade.expiry, market.date, "expiry")
    if expiry < last_fixing - SAME_TIME:
        last = describe_time(last_fixing, market.date)
        raise InputError(f"expiry: {trade.expiry} is before the last fixing, {last}; move it, or leave it out")
    if expiry < -SAME_TIME:
        raise InputError(f"expiry: {trade.expiry} is before today, so the trade has been paid; remove the trade")
    return max(expiry, 0.0)


def lagged_payment(trade: Trade, lag: int, last_fixing: float, market: Market) -> float:
    """The time in years, which may be past, that is `lag` business days after the last fixing."""
    last = date_of(last_fixing, market.date)
    if last is None:
        raise InputError(
            f"payment_lag: counts business days, but the last fixing, at {last_fixing:g} years, is not a date; "
            "give the schedule as dates, or an expiry in years"
        )
    calendar = BusinessDays.of(trade.payment_calendar)
    try:
        payment = calendar.nearest(calendar.shift(last, lag), 1)
    except InputError as error:
        raise InputError(f"payment_calendar: {error}") from None
    return year_fraction(payment, market.date, "payment_lag")
