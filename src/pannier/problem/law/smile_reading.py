"""Chooses the strike at which a trade reads each vol surface, after Herrenschmidt (2006), section 4.1.

With L and S the forward values of the long and the short fixings that are still random, and K the strike less
everything else, the long side is read at the moneyness (K + S) / L and the short side at (L − K) / S: each at the level
that would put the trade at the money if the other side stayed at its forward. With no short side that is his K / A(0).
A price on both sides takes the mean of the two, weighted by its value on each. One that only converts is read at 1.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from pannier.core import limits
from pannier.core.arrays import Floats
from pannier.core.errors import InputError
from pannier.market.process import Exponential, Process
from pannier.market.volatility import Smile, VolCurve
from pannier.problem.law.terms import Links, Terms
from pannier.problem.legs.products import Products


@dataclasses.dataclass(frozen=True, eq=False)
class SmileReading:
    """Where a trade read the surfaces. `strike` is net of all that is known, or None if they are read at the money."""

    products: Products
    terms: Terms
    strike: float | None
    count: int  # of prices

    @property
    def moneyness(self) -> Floats:
        """The moneyness at which each price is read."""
        return self.moneyness_and_slopes[0]

    @functools.cached_property
    def moneyness_and_slopes(self) -> tuple[Floats, Floats]:
        """Each price's moneyness, and a row of its derivatives: by each price in its unit, by rates, and by time."""
        if self.strike is None:
            return np.ones(self.count), np.zeros((self.count, self.count + 2))
        return _moneyness(self.products, self.terms, self.strike, self.count)


def has_smile(processes: Iterable[Process]) -> bool:
    return any(isinstance(process.drivers[0].vol, Smile) for process in processes)


def read_vols(
    names: Sequence[str], processes: Sequence[Process], products: Products, terms: Terms, strikes: Floats | None
) -> tuple[tuple[VolCurve, ...], SmileReading | None]:
    """Each price's vol curve for a trade with these `strikes`, less its accrued part. None reads at the money."""
    vols = [process.drivers[0].vol for process in processes]
    curves = [vol for vol in vols if isinstance(vol, VolCurve)]
    if len(curves) == len(vols):
        return tuple(curves), None
    if strikes is not None and len(strikes) > 1:
        smiling = next(name for name, vol in zip(names, vols, strict=True) if isinstance(vol, Smile))
        raise InputError(
            f"strike: each of the {len(strikes)} strikes reads another vol from the smile of {smiling!r}, "
            "so they cannot share a simulation; make one trade for each strike"
        )
    strike = None if strikes is None else float(strikes[0] - terms.constants[0])
    reading = SmileReading(products, terms, strike, len(names))
    return tuple(map(_read, processes, reading.moneyness.tolist())), reading


def _read(process: Process, moneyness: float) -> VolCurve:
    vol = process.drivers[0].vol
    if isinstance(vol, VolCurve):
        return vol
    forwards, constant, _ = level_parts(process, vol)
    return vol.curve(moneyness * forwards + constant)


def level_parts(process: Process, smile: Smile, elapsed: float = 0.0) -> tuple[Floats, Floats, Exponential]:
    """Each pillar is read at moneyness × F + c. Returns F, c, and the exponential that has the derivatives of ln F."""
    forwards, constant = np.ones(len(smile.pillars)), np.zeros(len(smile.pillars))
    if not smile.is_by_strike:
        return forwards, constant, Exponential(1.0, elasticity=0.0)
    lognormal, *constants = process.exponentials(smile.pillars, elapsed)
    forwards = forwards * lognormal.level * np.exp(np.minimum(lognormal.log_growth, limits.LARGEST_LOG))
    for each in constants:
        constant = constant + each.level
    return forwards, constant, lognormal


def value_shares(products: Products, links: Links, count: int) -> Floats:
    """By link, its share of its term's value: that goes to the leg's own lognormal prices that are still random."""
    is_lognormal = np.bincount(links.price, links.elasticity < 0, count) == 0
    is_own = ~products.converts[links.observation] & (links.time > 0) & is_lognormal[links.price]
    share = np.abs(links.power) * (is_own & (links.factor == 0) & ((links.loading != 0) | (links.elasticity != 0)))
    total = np.bincount(links.term, share)
    return share / np.where(total > 0, total, 1.0)[links.term]


def _moneyness(products: Products, terms: Terms, strike: float, count: int) -> tuple[Floats, Floats]:
    """See `SmileReading.moneyness_and_slopes`. Forwards here leave out all that vols add."""
    links, size = terms.links, len(terms.weights)
    term, forwards, share = links.term, terms.forwards_without_vol(), value_shares(products, links, count)
    elasticities = np.zeros((size, count + 2))
    np.add.at(elasticities, (term, links.price), links.power * links.elasticity)
    elasticities[:, -2] = np.bincount(term, links.power * links.by_rate, size)
    elasticities[:, -1] = np.bincount(term, links.power * links.by_ageing, size)
    for each in products.mean_products:  # as if multiplied out: each price takes the whole mean rate
        is_price, is_rate = terms.sum_index == each.prices, terms.sum_index == each.rates
        known_price, known_rate = each.known + terms.constants[[each.prices, each.rates]]
        rate = known_rate + forwards[is_rate].sum()
        elasticities[is_price] += forwards[is_rate] @ elasticities[is_rate] / rate
        forwards = forwards * np.where(is_price, rate, np.where(is_rate, known_price, 1.0))
        strike -= known_price * known_rate
    shares = np.zeros((count, size))
    np.add.at(shares, (links.price, term), share)
    return moneyness_with_slopes(forwards, shares, elasticities, np.array(strike))


def moneyness_with_slopes(
    forwards: Floats, shares: Floats, elasticities: Floats, strike: Floats
) -> tuple[Floats, Floats]:
    """Each price's moneyness and its derivatives, for one sum or for any leading axes of them.

    `shares` is (prices, terms), as from `value_shares`, and `elasticities` is (terms, the inputs that move them).
    """
    excess, excess_slope = (strike - forwards.sum(axis=-1))[..., None, None], -forwards[..., None, :] @ elasticities
    net, net_slope, gross, gross_slope = (np.zeros(1),) * 4  # L_i / L − S_i / S, and L_i + S_i
    for side in (1.0, -1.0):
        held = shares * np.maximum(side * forwards, 0.0)[..., None, :]
        value, slope = held.sum(axis=-1, keepdims=True), held @ elasticities
        whole = value.sum(axis=-2, keepdims=True)
        whole = np.where(whole > 0, whole, 1.0)
        net = net + side * value / whole
        net_slope = net_slope + side * (slope - value / whole * slope.sum(axis=-2, keepdims=True)) / whole
        gross, gross_slope = gross + value, gross_slope + slope
    gross = np.where(gross > 0, gross, 1.0)
    per_excess = net / gross
    per_excess_slope = (net_slope - per_excess * gross_slope) / gross
    return 1 + (excess * per_excess)[..., 0], per_excess * excess_slope + excess * per_excess_slope
