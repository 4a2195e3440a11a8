"""How a scenario changes the vols of an aged trade: as one multiplier u for each *driver* (Gaussian process).

A price's pillar p has the vol σ_p in the scenario, once its surface has been read again and its vols have moved. The
variance of the trade's fixings of that price is Σ W_p σ_p², since total variance is linear between the pillars. So

    u² = Σ W_p σ_p² / Σ W_p σ_p(today)².

That is exact if all of a price's vols change in one proportion, and otherwise it keeps that variance. The logarithm of
a *term* (a weighted lognormal fixing) has a part from each driver, which u multiplies. Where vols enter a forward, as
for a quanto or a geometric mean, its logarithm is quadratic in the u.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.market.volatility import Smile
from pannier.problem.law.covariance import Covariance
from pannier.problem.law.drivers import accumulate, decayed_length
from pannier.problem.law.joint_law import ito_drifts, quanto_drifts
from pannier.risk.revaluation.ageing.aged_stack import MovingVols
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, label_rows, with_law
from pannier.risk.revaluation.ageing.scenario_smile import ScenarioSmile
from pannier.risk.revaluation.ageing.valuation import VolMoves

GROSS_SHARE = 1e-6  # of the variance if nothing offset, which is added so that u is defined where fixings cancel
_LEAST_DRIFT = 1e-13  # a smaller dependence of a log forward on the vols is rounding error


class _Pillars(NamedTuple):
    """The pillars of one price that matter, with their `weights` W over today's variance, and today's `vols`."""

    which: slice
    weights: Floats
    vols: Floats
    smile: Smile | None  # if it must be read again


@dataclasses.dataclass(frozen=True, eq=False)
class VolResponse:
    """A scenario's moves are `first_vol_row` log returns and then, with `vol_moves`, a row for each price.

    Driver d has the multiplier of the price `follows[d]`, or if that is −1, only any multiplier of `price_of[d]`. Term
    k's log forward gains `drifts[k, j]` (u_a u_b − 1), for the two drivers in `pairs[j]`.
    """

    first_vol_row: int
    vol_moves: VolMoves | None
    smile: ScenarioSmile | None
    pillars: list[_Pillars]
    follows: Ints
    price_of: Ints
    pairs: Ints
    drifts: Floats

    @classmethod
    def of(
        cls, aged: AgedTrade, smile: ScenarioSmile | None, vol_moves: VolMoves | None, horizon: float
    ) -> "VolResponse":
        jacobian, price_of = aged.jacobian, aged.jacobian.price_of
        # Where the quotes are options' vols, they stand for all the drivers of their price together.
        follows = np.where(
            (np.arange(len(price_of)) == price_of) | np.isin(price_of, list(jacobian.fits)), price_of, -1
        )
        pillars = [_pillars(aged, price, smile is not None, horizon) for price in range(len(jacobian.names))]
        return cls(len(aged.risk_factors), vol_moves, smile, pillars, follows, price_of, *_drifts(aged))

    @property
    def needs_derived(self) -> bool:
        """Whether the formula's kernel needs the rows of `derived`, since the moves alone do not give it the u."""
        return self.smile is not None or bool(len(self.pairs))

    def multipliers(self, moves: Floats) -> Floats:
        """Returns u, as (drivers, scenarios)."""
        changes, by_price = moves[self.first_vol_row :], np.ones((len(self.pillars) + 1, moves.shape[1]))
        moneyness = self.smile.moneyness(moves) if self.smile else by_price
        for price, (which, weights, today, smile) in enumerate(self.pillars):
            vols = today[:, None]
            if self.smile is not None and smile is not None:
                vols = smile.vols_at(self.smile.levels(price, moneyness[price], moves, which), which)
            vols = vols + changes[price] if self.vol_moves == "shifts" else vols
            if len(weights) == 1:
                by_price[price] = vols[0] * weights.item() ** 0.5
            elif len(weights):
                by_price[price] = np.sqrt(np.maximum(weights @ vols**2, 0.0))
        by_driver = by_price[self.follows]  # the last row is for the drivers that follow no price
        return by_driver * (1 + changes[self.price_of]) if self.vol_moves == "multipliers" else by_driver

    def derived(self, moves: Floats) -> Floats:
        """Returns a row u − 1 for each driver, and then a row u_a u_b − 1 for each pair."""
        multipliers = self.multipliers(moves)
        return np.vstack([multipliers, multipliers[self.pairs[:, 0]] * multipliers[self.pairs[:, 1]]]) - 1

    def for_formula(self, aged: AgedTrade) -> MovingVols:
        """Returns what the formula's tables need. Its inputs are the moves, and then any `derived` rows."""
        count, first_derived = len(self.follows), self.first_vol_row + len(self.pillars) * bool(self.vol_moves)
        sources, coefficients = self.first_vol_row + self.price_of, np.tile([2.0, 1.0], (count, 1))
        if self.needs_derived:
            sources = first_derived + np.arange(count)
        elif self.vol_moves == "shifts":
            by_price = [[2 * each.weights @ each.vols, each.weights.sum()] for each in self.pillars]
            coefficients = np.array([*by_price, [0.0, 0.0]])[self.follows]
        drivers, parts = parts_of_terms(aged.problem.covariance)
        drift_sources = np.tile(first_derived + count + np.arange(len(self.pairs)), (len(drivers), 1))
        dense = parts.dense if drivers.shape[1] > 1 and aged.is_option else None
        drivers = drivers if aged.is_option else drivers[:, :1]
        return MovingVols(sources[drivers], coefficients[drivers], dense, drift_sources, self.drifts)

    def scaled(self, aged: AgedTrade, multipliers: Floats) -> AgedTrade:
        """Returns the aged trade with these u."""
        covariance = aged.problem.covariance
        drivers = dataclasses.replace(covariance.drivers, vols=covariance.drivers.vols * multipliers)
        forwards = aged.problem.forwards * np.exp(self.drifts @ (multipliers[self.pairs].prod(axis=1) - 1))
        problem = with_law(aged.problem, forwards, dataclasses.replace(covariance, drivers=drivers))
        return dataclasses.replace(aged, problem=problem, terms=dataclasses.replace(aged.terms, forwards=forwards))


def parts_of_terms(covariance: Covariance) -> tuple[Ints, Covariance]:
    """Returns the drivers of each term, (terms, links), and the covariance of the terms' parts from each in turn."""
    if covariance.one_link_each:
        return covariance.driver[:, None], covariance
    labels, firsts = label_rows(np.column_stack([covariance.driver, covariance.term]))
    terms = covariance.term[firsts]
    slots = np.arange(len(terms)) - terms.searchsorted(terms)
    drivers = np.repeat(covariance.driver[covariance.first_links, None], slots.max() + 1, axis=1)
    drivers[terms, slots] = covariance.driver[firsts]
    # Every part gets a link with no loading, since a term may have fewer drivers than the most.
    part, none = (
        np.append((terms * drivers.shape[1] + slots)[labels], np.arange(drivers.size)),
        np.zeros(drivers.size, np.int64),
    )
    order = part.argsort(kind="stable")
    driver, step, loading = (
        np.append(each, none)[order] for each in (covariance.driver, covariance.step, covariance.loading)
    )
    return drivers, Covariance(covariance.drivers, part[order], driver, step, loading)


def has_vols_in_forwards(aged: AgedTrade) -> bool:
    """Whether any forward can depend on a vol. That of one lognormal price, or of a sum of them, does not."""
    jacobian, links = aged.jacobian, aged.jacobian.links
    is_product = np.count_nonzero(links.factor == 0) > len(aged.terms) or (links.power != 1).any()
    return bool(is_product or jacobian.is_spot_reverting.any() or (jacobian.quanto_driver >= 0).any())


def _pillars(aged: AgedTrade, price: int, is_read_again: bool, horizon: float) -> _Pillars:
    jacobian, covariance = aged.jacobian, aged.problem.covariance
    curve, drivers, smile = jacobian.quoted_curves[price], covariance.drivers, jacobian.processes[price].drivers[0].vol
    weights = np.ones(1)
    if len(curve.pillars) > 1:
        # A step's variance counts with the square of the weight of the fixings after it.
        decay, forwards = drivers.decay[price : price + 1] * (price not in jacobian.fits), aged.terms.forwards
        sums = np.column_stack([forwards if aged.problem.is_vanilla else np.abs(forwards), np.abs(forwards)])
        tails = accumulate(covariance.to_grid(sums)[:, price], drivers.times, decay, backward=True)
        by_step = tails**2 @ [1.0, GROSS_SHARE] * decayed_length(2 * decay, drivers.lengths)
        middles = horizon + drivers.times - drivers.lengths / 2
        by_span = np.bincount(
            curve.segments(middles), by_step if by_step.any() else drivers.lengths, len(curve.pillars)
        )
        weights = -np.diff(by_span / np.diff(curve.pillars, prepend=0.0), append=0.0) * curve.pillars
    variance, used = weights @ curve.implied**2, np.flatnonzero(np.abs(weights) > 1e-12 * np.abs(weights).max())
    if variance <= 0:
        return _Pillars(slice(0), weights[:0], weights[:0], None)
    which = slice(used[0], used[-1] + 1)
    return _Pillars(
        which,
        weights[which] / variance,
        curve.implied[which],
        smile if is_read_again and isinstance(smile, Smile) else None,
    )


def _drifts(aged: AgedTrade) -> tuple[Ints, Floats]:
    """Splits what the vols add to each log forward (`problem/law/joint_law.py`) by pair of drivers."""
    jacobian, covariance, size = aged.jacobian, aged.problem.covariance, len(aged.terms)
    if not has_vols_in_forwards(aged):
        return np.zeros((0, 2), np.int64), np.zeros((size, 0))
    links, own = jacobian.links, covariance.driver
    alone = ito_drifts(
        covariance, dataclasses.replace(jacobian, links=dataclasses.replace(links, factor=0 * links.factor))
    )
    entries = [
        (links.term, own, own, -links.power * alone),
        (
            links.term,
            own,
            own[np.arange(len(own)) - links.factor],
            links.power * (alone - ito_drifts(covariance, jacobian)),
        ),
        (
            links.term,
            own,
            np.maximum(jacobian.quanto_driver[own], 0),
            -links.power * quanto_drifts(covariance, jacobian),
        ),
    ]
    drivers, parts = parts_of_terms(covariance)
    term, first, second = np.indices((size, drivers.shape[1], drivers.shape[1])).reshape(3, -1)
    part = term * drivers.shape[1]
    within = parts.variances if drivers.shape[1] == 1 else parts.dense[part + first, part + second]
    entries.append((term, drivers[term, first], drivers[term, second], within / 2))
    term, first, second, amounts = map(np.concatenate, zip(*entries, strict=True))
    pairs = np.sort(np.column_stack([first, second]), axis=1)
    labels, firsts = label_rows(pairs)
    drifts = np.bincount(term * len(firsts) + labels, amounts, size * len(firsts)).reshape(size, -1)
    kept = np.abs(drifts).max(axis=0) > _LEAST_DRIFT
    return pairs[firsts[kept]], drifts[:, kept]
