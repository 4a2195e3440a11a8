"""Legs as weighted products of prices, with the recorded fixings multiplied in."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pannier import limits
from pannier.arrays import Bools, Floats, Ints
from pannier.checks.messages import suggest
from pannier.contracts.legs import Average
from pannier.errors import InputError
from pannier.market.assets import Black
from pannier.market.clock import SAME_TIME, describe_time, year_fraction, year_fractions
from pannier.market.market import Market


@dataclasses.dataclass(frozen=True, eq=False)
class Products:
    """Term k is weights[k] times the product of price(asset, time)^power over the links whose `term` is k.

    `asset` is a position in the market. Links are sorted by term, and a term without any is already known.
    """

    weights: Floats
    feeds: Ints
    term: Ints
    asset: Ints
    time: Floats
    power: Floats
    last_fixing: float

    def select(self, keep: Bools) -> "Products":
        links = keep[self.term]
        term = (np.cumsum(keep) - 1)[self.term[links]]
        columns = self.asset[links], self.time[links], self.power[links]
        return Products(self.weights[keep], self.feeds[keep], term, *columns, self.last_fixing)


def observe(sums: Sequence[Sequence[Average]], market: Market) -> Products:
    """The terms of all the legs of every sum."""
    fixings = sum(len(leg.schedule) for legs in sums for leg in legs)
    if fixings > limits.FIXINGS_PER_TRADE:
        raise InputError(f"legs: have {fixings:,} fixings, above the limit of {limits.FIXINGS_PER_TRADE:,}; use fewer")
    parts = [
        _observe_leg(leg, feeds, market, f"legs[{index}]" if len(sums) == 1 else f"averages[{feeds}][{index}]")
        for feeds, legs in enumerate(sums)
        for index, leg in enumerate(legs)
    ]
    offsets = np.cumsum([0] + [len(part.weights) for part in parts])
    products = Products(
        weights=np.concatenate([part.weights for part in parts]),
        feeds=np.concatenate([part.feeds for part in parts]),
        term=np.concatenate([part.term + offset for part, offset in zip(parts, offsets, strict=False)]),
        asset=np.concatenate([part.asset for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        power=np.concatenate([part.power for part in parts]),
        last_fixing=max(part.last_fixing for part in parts),
    )
    return _netted(products) if len(parts) > 1 else products.select(products.weights != 0)


def _observe_leg(leg: Average, feeds: int, market: Market, field: str) -> Products:
    names = _priced_assets(leg, market, field)
    times = year_fractions(leg.schedule, market.date, f"{field}.schedule")
    _check_maturity(leg.asset, float(times.max()), market, field)
    count = len(times)
    shares = np.full(count, 1 / count) if leg.schedule_weights is None else np.array(leg.schedule_weights)
    if leg.mean == "geometric":
        weights, term, power = np.array([leg.weight]), np.zeros(count, dtype=np.int64), shares
    else:
        weights, term, power = leg.weight * shares, np.arange(count), np.ones(count)

    is_open = np.ones((count, len(names)), dtype=bool)
    if times.min() <= 0:
        for column, name in enumerate(names):
            known, prices = _recorded_prices(name, times, market, field)
            if leg.mean == "geometric" and (prices <= 0).any():
                raise InputError(
                    f"{field}.mean: {name!r} fixed at {prices.min():g}; a geometric mean needs prices above 0"
                )
            np.multiply.at(weights, term[known], prices ** power[known])
            is_open[known, column] = False
    fixing, which = np.nonzero(is_open)
    asset = np.array([market._positions[name] for name in names])[which]
    sums = np.full(len(weights), feeds)
    return Products(weights, sums, term[fixing], asset, times[fixing], power[fixing], float(times.max()))


def _priced_assets(leg: Average, market: Market, field: str) -> list[str]:
    """The assets whose prices multiply at each fixing."""
    if leg.asset not in market.assets:
        raise InputError(f"{field}.asset: {leg.asset!r} is not in the market; {suggest(leg.asset, market.assets)}")
    rate = market._fx_names.get(leg.asset)
    if rate is None:
        if leg.fx is not None:
            raise InputError(f"{field}.fx: {leg.fx!r} is for foreign assets, and {leg.asset!r} is not one; remove it")
        return [leg.asset]
    if leg.fx is None:
        raise InputError(f'{field}.fx: is missing, and {leg.asset!r} is foreign; say "quanto" or "composite"')
    return [leg.asset, rate] if leg.fx == "composite" else [leg.asset]


def _check_maturity(name: str, last: float, market: Market, field: str) -> None:
    asset = market.assets[name]
    if not isinstance(asset, Black) or asset.maturity is None:
        return
    if last > year_fraction(asset.maturity, market.date, "maturity") + SAME_TIME:
        raise InputError(
            f"{field}.schedule: {describe_time(last, market.date)} is after the maturity of {name!r}, "
            f"{asset.maturity}; fix a later contract"
        )


def _recorded_prices(name: str, times: Floats, market: Market, field: str) -> tuple[Bools, Floats]:
    """Which of `times` have a recorded fixing, and those prices. Every time before today must have one."""
    recorded, prices = market._recorded.get(name, (np.array([np.inf]), np.zeros(1)))
    nearest = np.minimum(np.searchsorted(recorded, times - SAME_TIME), len(recorded) - 1)
    known = (np.abs(recorded[nearest] - times) <= SAME_TIME) & (times <= 0)
    missing = times[~known & (times < 0)]
    if len(missing):
        others = f" (and {len(missing) - 1} more)" if len(missing) > 1 else ""
        raise InputError(
            f"{field}.schedule: the past fixing of {name!r} at {describe_time(missing[0], market.date)}{others} "
            "is missing; add it to market.fixings"
        )
    return known, prices[nearest[known]]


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
