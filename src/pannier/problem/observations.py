"""Legs as weighted products of prices, with the recorded fixings multiplied in."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from pannier import limits
from pannier.arrays import Bools, Floats, Ints
from pannier.checks.messages import suggest
from pannier.contracts.legs import Average
from pannier.errors import InputError
from pannier.market.clock import year_fractions
from pannier.market.market import Market
from pannier.problem.fixings import Series, leg_series, plain_series

# For each sum, its legs, each with the field that names it in messages.
Sums: TypeAlias = Sequence[Sequence[tuple[str, Average]]]


@dataclasses.dataclass(frozen=True, eq=False)
class Products:
    """Term k is weights[k] times the product of price(asset, time)^power over the links whose `term` is k.

    `asset` is a driver's position in the market, and `converts` marks a link that is a leg's exchange rate.
    Links are sorted by term, and a term without any is already known.
    """

    weights: Floats
    feeds: Ints
    term: Ints
    asset: Ints
    time: Floats
    power: Floats
    converts: Bools
    last_fixing: float

    def select(self, keep: Bools) -> "Products":
        if keep.all():
            return self
        links = keep[self.term]
        term = (np.cumsum(keep) - 1)[self.term[links]]
        columns = self.asset[links], self.time[links], self.power[links], self.converts[links]
        return Products(self.weights[keep], self.feeds[keep], term, *columns, self.last_fixing)


def observe(sums: Sums, market: Market) -> Products:
    """The terms of all the legs of every sum."""
    fixings = sum(_count_fixings(leg) for legs in sums for _, leg in legs)
    if fixings > limits.FIXINGS_PER_TRADE:
        raise InputError(
            f"legs: have {fixings:,} fixings, above the limit of {limits.FIXINGS_PER_TRADE:,}; use fewer "
            "(with an fx_schedule, each pair of a price and a rate counts)"
        )
    parts = [_observe_leg(leg, feeds, market, field) for feeds, legs in enumerate(sums) for field, leg in legs]
    if len(parts) == 1:
        return parts[0].select(parts[0].weights != 0)
    offsets = itertools.accumulate((len(part.weights) for part in parts), initial=0)
    products = Products(
        weights=np.concatenate([part.weights for part in parts]),
        feeds=np.concatenate([part.feeds for part in parts]),
        term=np.concatenate([part.term + offset for part, offset in zip(parts, offsets, strict=False)]),
        asset=np.concatenate([part.asset for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        power=np.concatenate([part.power for part in parts]),
        converts=np.concatenate([part.converts for part in parts]),
        last_fixing=max(part.last_fixing for part in parts),
    )
    assets = {asset_of(leg.asset, market) for legs in sums for _, leg in legs}
    if len(assets) == len(parts) and not products.converts.any():
        return products.select(products.weights != 0)
    return _netted(products)


def asset_of(name: str, market: Market) -> str:
    """The key in `market.assets` of what a leg names: itself, or a contract's strip."""
    return market._contracts[name][0] if name in market._contracts else name


def check_known(name: str, market: Market, field: str) -> None:
    if name not in market.assets and name not in market._contracts:
        raise InputError(
            f"{field}: {name!r} is not in the market; {suggest(name, [*market.assets, *market._contracts])}"
        )


def _count_fixings(leg: Average) -> int:
    if leg.fx_schedule is None:
        return len(leg.schedule)
    prices, rates = len(leg.schedule), len(leg.fx_schedule)
    return prices + rates if leg.mean == "geometric" else prices * rates


def _observe_leg(leg: Average, feeds: int, market: Market, field: str) -> Products:
    rate = _converting_rate(leg, market, field)
    times = year_fractions(leg.schedule, market.date, f"{field}.schedule")
    shares = np.full(len(times), 1 / len(times)) if leg.schedule_weights is None else np.array(leg.schedule_weights)
    factors = [(leg_series(leg, times, market, field), shares)]
    if rate is not None and leg.fx_schedule is None:
        factors.append((plain_series(rate, times, market, f"{field}.schedule"), shares))
    elif rate is not None and leg.fx_schedule is not None:
        rate_times = year_fractions(leg.fx_schedule, market.date, f"{field}.fx_schedule")
        rates = plain_series(rate, rate_times, market, f"{field}.fx_schedule")
        factors.append((rates, np.full(len(rate_times), 1 / len(rate_times))))
    last_fixing = max(float(series.times.max()) for series, _ in factors)

    if leg.mean == "geometric":
        _check_positive(factors, leg, field)
        weights = np.array([leg.weight])
        columns = [(series, np.zeros(len(power), dtype=np.int64), power) for series, power in factors]
    else:
        if leg.fx_schedule is not None:
            factors = _every_pair(*factors[0], *factors[1])
        weights = leg.weight * factors[0][1]
        columns = [(series, np.arange(len(weights)), np.ones(len(weights))) for series, _ in factors]

    links = []
    for index, (series, term, power) in enumerate(columns):
        link = term, series.driver, series.times, power, np.full(len(term), index > 0)
        if series.recorded is None:
            links.append(link)
            continue
        is_open = np.isnan(series.recorded)
        np.multiply.at(weights, term[~is_open], series.recorded[~is_open] ** power[~is_open])
        links.append((term[is_open], link[1][is_open], link[2][is_open], power[is_open], link[4][is_open]))
    table = links[0]
    if len(links) > 1:
        order = np.argsort(np.concatenate([link[0] for link in links]), kind="stable")
        table = tuple(np.concatenate(column)[order] for column in zip(*links, strict=True))  # type: ignore[assignment]
    return Products(weights, np.full(len(weights), feeds), *table, last_fixing)


def _converting_rate(leg: Average, market: Market, field: str) -> str | None:
    """The exchange rate that multiplies a composite leg."""
    check_known(leg.asset, market, f"{field}.asset")
    rate = market._fx_names.get(asset_of(leg.asset, market))
    if rate is None and leg.fx is not None:
        raise InputError(f"{field}.fx: {leg.fx!r} is for foreign assets, and {leg.asset!r} is not one; remove it")
    if rate is not None and leg.fx is None:
        raise InputError(f'{field}.fx: is missing, and {leg.asset!r} is foreign; say "quanto" or "composite"')
    return rate if leg.fx == "composite" else None


def _check_positive(factors: list[tuple[Series, Floats]], leg: Average, field: str) -> None:
    for name, (series, _) in zip((repr(leg.asset), "its exchange rate"), factors, strict=False):
        if series.recorded is not None and (series.recorded <= 0).any():
            lowest = np.nanmin(series.recorded)
            raise InputError(f"{field}.mean: {name} fixed at {lowest:g}; a geometric mean needs prices above 0")


def _every_pair(
    prices: Series, price_shares: Floats, rates: Series, rate_shares: Floats
) -> list[tuple[Series, Floats]]:
    """A mean price times a mean rate, multiplied out. The recorded part of each mean is one number."""
    (prices, price_shares), (rates, rate_shares) = _gathered(prices, price_shares), _gathered(rates, rate_shares)
    rows, columns = np.divmod(np.arange(len(price_shares) * len(rate_shares)), len(rate_shares))
    shares = price_shares[rows] * rate_shares[columns]
    return [(_take(prices, rows), shares), (_take(rates, columns), shares)]


def _gathered(series: Series, shares: Floats) -> tuple[Series, Floats]:
    if series.recorded is None or (is_open := np.isnan(series.recorded)).all():
        return series, shares
    known = shares[~is_open] @ series.recorded[~is_open]
    kept = _take(series, np.append(np.argmin(is_open), np.flatnonzero(is_open)))
    recorded = np.append(known, series.recorded[is_open])
    return Series(kept.times, kept.driver, recorded), np.append(1.0, shares[is_open])


def _take(series: Series, index: Ints) -> Series:
    return Series(
        series.times[index], series.driver[index], None if series.recorded is None else series.recorded[index]
    )


def _netted(products: Products) -> Products:
    """One term for each plain fixing of each sum, however many legs name it, and none that cancel."""
    single = np.flatnonzero((np.bincount(products.term)[products.term] == 1) & (products.power == 1))
    keys = np.stack([products.time[single], products.asset[single], products.feeds[products.term[single]]])
    order = np.lexsort(keys)
    terms = products.term[single[order]]
    starts = np.flatnonzero((np.diff(keys[:, order], prepend=-1.0) != 0).any(axis=0))
    weights = products.weights.copy()
    if len(starts) < len(terms):
        net, gross = np.add.reduceat(weights[terms], starts), np.add.reduceat(np.abs(weights[terms]), starts)
        weights[terms] = 0.0
        weights[terms[starts]] = np.where(np.abs(net) > 1e-15 * gross, net, 0.0)
    return dataclasses.replace(products, weights=weights).select(weights != 0)
