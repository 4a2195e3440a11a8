"""A trade and a market to a `Problem`. Dates, past fixings and currencies end here."""

import dataclasses
import math

import numpy as np

from pannier import limits
from pannier.arrays import Bools, Floats, Ints
from pannier.checks.spec import require
from pannier.contracts.legs import Average
from pannier.contracts.trades import CustomPayoff, StruckTrade, Trade
from pannier.errors import InputError
from pannier.market.assets import Schwartz, current_price
from pannier.market.clock import SAME_TIME, describe_time, year_fraction
from pannier.market.market import Market
from pannier.market.volatility import VolCurve
from pannier.problem.covariance import Covariance
from pannier.problem.drivers import Drivers
from pannier.problem.laws import Law, decay_of, law_of
from pannier.problem.observations import Products, observe
from pannier.problem.problem import Payoff, Problem

_LARGEST_LOG = 200.0  # of a forward or a variance: leaves room for squares and cubes below the largest double


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """How a problem came from the market's inputs: what the chain rule needs.

    `power` and `law` have an entry for each link of the covariance, and the other arrays one for each driver.
    """

    power: Floats
    law: Law
    prices: Floats
    curves: tuple[VolCurve, ...]
    is_spot_reverting: Bools  # Schwartz: its Itô drift decays at α, where a forward's decays at 2α
    quanto_driver: Ints  # the driver of a foreign asset's exchange rate, else −1
    short_rate: float


def reduce(trade: Trade, market: Market) -> Problem:
    return reduce_with_origin(trade, market)[0]


def reduce_with_origin(trade: Trade, market: Market) -> tuple[Problem, Origin]:
    require("market", market, Market, "build one with pannier.Market")
    sums, payoff = _sums_and_payoff(trade)
    products = observe(sums, market)
    is_open = np.bincount(products.term, minlength=len(products.weights)) > 0
    fixed = [math.fsum(products.weights[~is_open & (products.feeds == index)]) for index in range(len(sums))]
    products = products.select(is_open)

    covariance, origin = _structure(products, market, market._positions[sums[0][0].asset])
    log_growth = _log_means(covariance, origin) + covariance.variances / 2
    if not (np.abs(log_growth) < _LARGEST_LOG).all() or (covariance.variances > _LARGEST_LOG).any():
        raise InputError(
            f"legs: a fixing has a total variance of {covariance.variances.max():.4g} and a forward of "
            f"exp({log_growth[np.argmax(np.abs(log_growth))]:.4g}), and the limit for both figures is "
            f"{_LARGEST_LOG:g}; check that vols and rates are fractions, and times are years"
        )
    expiry = _expiry(trade, products.last_fixing, market)
    if abs(market.rate * expiry) > _LARGEST_LOG:
        raise InputError(f"expiry: {expiry:g} years at the rate {market.rate:g} has no discount factor; check both")
    problem = Problem(
        forwards=products.weights * np.exp(log_growth),
        covariance=covariance,
        feeds=products.feeds,
        fixed=np.array(fixed),
        payoff=payoff,
        expiry=expiry,
        discount=math.exp(-market.rate * expiry),
        quantity=trade.quantity,
    )
    return problem, origin


def _sums_and_payoff(trade: Trade) -> tuple[list[tuple[Average, ...]], Payoff]:
    if isinstance(trade, CustomPayoff):
        return [tuple(legs) for legs in trade.averages], Payoff("custom", np.zeros(1), function=trade.payoff)
    trade = require("trade", trade, StruckTrade, "build one with pannier.Call, Put, Swap, DigitalCall or DigitalPut")
    return [tuple(trade.legs)], Payoff(trade.type, np.array(trade.strike, ndmin=1), isinstance(trade.strike, tuple))


def _expiry(trade: Trade, last_fixing: float, market: Market) -> float:
    if trade.expiry is None:
        return max(last_fixing, 0.0)  # a trade that has finished fixing and names no payment date is due today
    expiry = year_fraction(trade.expiry, market.date, "expiry")
    if expiry < last_fixing - SAME_TIME:
        last = describe_time(last_fixing, market.date)
        raise InputError(f"expiry: {trade.expiry} is before the last fixing, {last}; move it, or leave it out")
    if expiry < -SAME_TIME:
        raise InputError(f"expiry: {trade.expiry} is before today, so the trade has been paid; remove the trade")
    return max(expiry, 0.0)


def _structure(products: Products, market: Market, first_asset: int) -> tuple[Covariance, Origin]:
    everything = list(market.assets)
    observed = {everything[position] for position in {first_asset, *products.asset.tolist()}}
    # A quanto's exchange rate is never observed, but its vol and correlation set the drift.
    rates = {market._fx_names[name] for name in observed if name in market._fx_names}
    names = sorted(observed | rates, key=market._positions.__getitem__)
    positions = np.array([market._positions[name] for name in names])
    curves = tuple(market._vol_curves[name] for name in names)

    knots = np.concatenate([curve.pillars[:-1] for curve in curves])
    times = np.unique(np.concatenate([[0.0], products.time, knots[knots < products.last_fixing]]))
    if len(times) * len(names) > limits.GRID_CELLS:
        raise InputError(
            f"legs: {len(names):,} assets on {len(times):,} distinct times are above the limit of "
            f"{limits.GRID_CELLS:,} for their product; put the legs on common dates"
        )
    drivers = Drivers(
        names=tuple(names),
        decay=np.array([decay_of(name, market) for name in names]),
        correlation=market._correlation_matrix[positions[:, None], positions],
        times=times,
        vols=np.stack([curve.forward[curve.segments(times)] for curve in curves], axis=1),
    )
    driver = np.searchsorted(positions, products.asset)
    law = _link_laws(names, driver, products.time, market)
    origin = Origin(
        power=products.power,
        law=law,
        prices=np.array([current_price(market.assets[name]) for name in names]),
        curves=curves,
        is_spot_reverting=np.array([isinstance(market.assets[name], Schwartz) for name in names]),
        quanto_driver=np.array([names.index(market._fx_names[n]) if n in market._fx_names else -1 for n in names]),
        short_rate=market.rate,
    )
    step = np.searchsorted(times, products.time)
    return Covariance(drivers, products.term, driver, step, products.power * law.loading), origin


def _link_laws(names: list[str], driver: Ints, times: Floats, market: Market) -> Law:
    table = np.empty((len(dataclasses.fields(Law)), len(times)))
    order = np.argsort(driver, kind="stable")
    bounds = np.searchsorted(driver[order], np.arange(len(names) + 1))
    for name, start, stop in zip(names, bounds, bounds[1:], strict=False):
        links = order[start:stop]
        table[:, links] = tuple(vars(law_of(name, times[links], market)).values())
    return Law(*table)


def _log_means(covariance: Covariance, origin: Origin) -> Floats:
    """E[ln of each term's product of prices]."""
    drivers, loading = covariance.drivers, origin.law.loading
    at = covariance.step, covariance.driver
    ito_decay = np.where(origin.is_spot_reverting, 1.0, 2.0) * drivers.decay
    means = origin.law.trend - loading**2 * drivers.integral(drivers.vols**2, ito_decay)[at] / 2
    fx = origin.quanto_driver
    if (fx >= 0).any():
        correlation = np.where(fx >= 0, drivers.correlation[np.arange(len(fx)), fx], 0.0)
        means -= loading * drivers.integral(correlation * drivers.vols * drivers.vols[:, fx], drivers.decay)[at]
    return np.bincount(covariance.term, origin.power * means, covariance.size).astype(float)
