"""Resolves each distinct leg of a batch once, if it is *plain*: an arithmetic mean of lognormal prices of one driver.

Such legs need no grid of times, so `lognormal_laws.py` can form their laws for many trades together. Every other leg,
and every error and doubt that depends on the whole trade, is left to `reduce`.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pannier.contracts.legs import Average
from pannier.core.caveats import Caveat
from pannier.core.errors import InputError
from pannier.market.market import Market, risk_factors, unit_caveats
from pannier.market.process import Process
from pannier.market.volatility import Smile, vol_curve
from pannier.problem.correlation_caveats import moves_as_one, unused_correlation
from pannier.problem.legs.observations import observe, observe_leg
from pannier.problem.legs.products import Products, ProductsBuilder
from pannier.problem.payoff import Vanilla
from pannier.problem.smiles.convention import by_strike_caveats, skewed_smiles, wants_consistent

_TODAY, _ANY_CURVE = np.zeros(1), vol_curve(1.0, None, "vol")  # with which to ask a model what kind it is


class PlainUnderlying(NamedTuple):
    """A sum of plain legs. `fixings` are the places of its open fixings in `PlainLegs.products()`."""

    fixings: list[int]
    prices: tuple[int, ...]  # their distinct positions among the risk factors, rising
    accrued: float
    last_fixing: float
    caveats: tuple[Caveat, ...]
    leg_caveats: int  # how many of those, at the start, are the legs' own
    has_smile: bool
    strike: float = 0.0  # less what has accrued: where its smiles are read


class _Leg(NamedTuple):
    fixings: range
    prices: set[int]
    known: list[float]
    last_fixing: float
    caveats: list[Caveat]
    is_long: bool


class PlainLegs:
    """The open fixings of all the plain legs met so far. A leg may have a vol surface only if it `reads_smiles`."""

    def __init__(self, market: Market, reads_smiles: bool) -> None:
        self._reads_smiles, self._smiles = reads_smiles, set[int]()
        self.market, self.factors = market, risk_factors(market)
        self._legs: dict[tuple[str, Average], _Leg | None] = {}
        self._price_caveats: dict[tuple[int, ...], tuple[Caveat, ...] | None] = {}
        self._smile_caveats: dict[Hashable, tuple[Caveat, ...]] = {}
        self._is_plain: dict[int, bool] = {}
        self._weights: list[float] = []
        self._assets: list[int] = []
        self._times: list[float] = []

    @property
    def count(self) -> int:
        """How many fixings there are."""
        return len(self._times)

    def underlying(self, entries: Sequence[tuple[str, Average]]) -> PlainUnderlying | None:
        """The sum of these legs, each with the field that names it, or None if `reduce` must take it."""
        legs = []
        for entry in entries:
            if (leg := self._legs.get(entry, False)) is False:
                leg = self._legs[entry] = self._resolve(*entry)
            if not isinstance(leg, _Leg):
                return None
            legs.append(leg)
        fixings: list[int] = []
        held: set[int] = set()
        known: list[float] = []
        own: list[Caveat] = []
        for leg in legs:
            fixings += leg.fixings
            held |= leg.prices
            known += leg.known
            own += leg.caveats
        prices = tuple(sorted(held))
        if prices not in self._price_caveats:
            self._price_caveats[prices] = self._caveats_of(prices)
        caveats = self._price_caveats[prices]
        if caveats is None or (len(legs) > 1 and self._offset_each_other(entries, legs, fixings)):
            return None
        accrued, last = math.fsum(known), max([leg.last_fixing for leg in legs])
        has_smile = not self._smiles.isdisjoint(prices)
        return PlainUnderlying(fixings, prices, accrued, last, (*own, *caveats), len(own), has_smile)

    def read_at_strike(
        self, legs: tuple[tuple[str, Average], ...], underlying: PlainUnderlying, payoff: Vanilla
    ) -> PlainUnderlying | None:
        """The underlying with its smiles read for this payoff, or None if they are not read by one strike."""
        if len(payoff.strikes) > 1 or wants_consistent(payoff, self.market):
            return None
        kind, strike = (legs, payoff.linear), payoff.strikes.item(0) - underlying.accrued
        if kind not in self._smile_caveats:
            self._smile_caveats[kind] = ()
            if len(legs) > 1 and self.market.smile == "auto":  # one plain leg is always served well
                products = observe([legs], self.market)[0]
                if smiles := skewed_smiles(products, self.factors):
                    self._smile_caveats[kind] = by_strike_caveats(products, payoff, smiles, self.market)
        own, caveats = underlying.leg_caveats, underlying.caveats
        return underlying._replace(strike=strike, caveats=caveats[:own] + self._smile_caveats[kind] + caveats[own:])

    def products(self) -> Products:
        """Every fixing, in one sum."""
        weights, times = (np.fromiter(each, float, len(each)) for each in (self._weights, self._times))
        assets = np.fromiter(self._assets, np.int64, len(times))
        term, ones = np.arange(len(times)), np.ones(len(times))
        return Products(weights, np.zeros_like(term), term, assets, times, ones, ones < 0, float(times.max()), 1)

    def _resolve(self, field: str, leg: Average) -> _Leg | None:
        terms = ProductsBuilder(1)
        try:
            observe_leg(leg, 0, terms, self.market, field)
        except InputError:
            return None
        if (found := terms.single_prices()) is None:
            return None
        weights, assets, times, known = found
        prices, distinct = set(assets), weights[:1] if leg.schedule_weights is None else weights
        least, most = min(distinct, default=1.0), max(distinct, default=1.0)
        if least <= 0 <= most or not all(map(self._has_plain_law, prices)):
            return None
        start = len(self._times)
        self._weights += weights
        self._assets += assets
        self._times += times
        return _Leg(range(start, len(self._times)), prices, known, terms.last_fixing, terms.caveats, least > 0)

    def _has_plain_law(self, position: int) -> bool:
        if position not in self._is_plain:
            name = self.factors.names[position]
            process, is_domestic = self.factors.processes[name], self.factors.exchange_rate(name) is None
            if has_smile := isinstance(process.drivers[0].vol, Smile):
                self._smiles.add(position)
            self._is_plain[position] = is_domestic and (self._reads_smiles or not has_smile) and _is_plain(process)
        return self._is_plain[position]

    def _caveats_of(self, prices: tuple[int, ...]) -> tuple[Caveat, ...] | None:
        """What `reduce` warns of for any trade on these prices. With no price left to fix, it takes the trade."""
        if not prices:
            return None
        names = [self.factors.names[position] for position in prices]
        of_models = [caveat for name in names for caveat in self.factors.processes[name].caveats]
        of_correlation = unused_correlation(self.market) + self.factors.correlation_caveats(names)
        return (*of_correlation, *of_models, *unit_caveats(self.market))

    def _offset_each_other(self, entries: Sequence[tuple[str, Average]], legs: list[_Leg], fixings: list[int]) -> bool:
        """Whether two legs share a fixing, which is netted, or are a spread in a strip with no stated correlation."""
        factors = self.factors
        assets = [factors.asset_of[leg.asset] for _, leg in entries]
        if len(set(assets)) == len(assets):
            return False
        sides = {(asset, leg.is_long) for asset, leg in zip(assets, legs, strict=True) if asset in factors.strips}
        if any((asset, not side) in sides and moves_as_one(asset, factors) for asset, side in sides):
            return True
        return len({(self._assets[index], self._times[index]) for index in fixings}) < len(fixings)


def _is_plain(process: Process) -> bool:
    """Whether it is one exponential of one driver, with the vols as quoted and a forward that they do not move."""
    driver = process.drivers[0]
    if len(process.drivers) > 1 or driver.reverts_spot:
        return False
    if process.steady_growth is not None:
        return True
    try:
        first, *others = process.exponentials(_TODAY, 0.0)
        is_lognormal = not others and len(first.loadings) == 1 and np.min(first.level) > 0
        return bool(is_lognormal) and process.implied_fit(_ANY_CURVE, _TODAY, 0.0) is None
    except InputError:
        return False
