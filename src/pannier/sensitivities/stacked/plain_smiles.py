"""The total derivatives of `problem/chain_rule/smile.py`, for many sums of plain legs that read smiles by strike."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.market.process import Process
from pannier.market.volatility import Smile
from pannier.problem.chain_rule.inputs import lower_triangle
from pannier.problem.chain_rule.smile import NULL_DIRECTION
from pannier.problem.law.smile_reading import moneyness_with_slopes
from pannier.problem.law.smile_slopes import STEP, PillarLevels, edges, smile_curvatures
from pannier.sensitivities.stacked.plain_rules import PlainRules


class SmileReadings(NamedTuple):
    """Where some sums read their smiles, with a row for each. A pillar that has no smile has no slope."""

    forwards: Floats
    shares: Floats  # (sums, prices, terms): whether each term is random and on each price
    strikes: Floats
    levels: Floats  # (sums, the fields of `PillarLevels`, pillars)
    vol_slopes: Floats  # σ′ and σ″ of each pillar
    vol_curvatures: Floats
    gradients: Floats  # as from `PillarLevels`
    is_on_edge: Bools  # whether a sum reads an outermost quote, where its Greeks may jump

    def select(self, rows: Ints) -> "SmileReadings":
        return SmileReadings(*[each[rows] for each in self])

    def by_price(self, rules: PlainRules) -> Floats:
        """∂σ/∂S, as (sums, pillars, prices)."""
        return self.vol_slopes[:, :, None] * self.gradients[:, :, :-2] / rules.units[:, None]

    def with_sliding_vols(self, rules: PlainRules, maps: dict[str, Floats]) -> dict[str, Floats]:
        """Adds the parts that come through the vegas to `maps`, which are those of `rules`."""
        by_input = {"delta": self.by_price(rules)}
        by_input["rho"], by_input["theta"] = (
            self.vol_slopes[:, :, None] * self.gradients[:, :, [at]] for at in (-2, -1)
        )
        if "gamma" in maps:
            by_input["gamma"] = self._by_pair(rules)
        totals = {greek: maps[greek] + _combined(slopes, maps["vega"]) for greek, slopes in by_input.items()}
        return maps | totals | {f"partial_{greek}": maps[greek] for greek in ("delta", "gamma") if greek in maps}

    def _by_pair(self, rules: PlainRules) -> Floats:
        """∂²σ/∂S_i∂S_j, as (sums, pillars, pairs)."""
        first, second = lower_triangle(rules.units.shape[1])

        def moved(price: int, step: float) -> Floats:
            move, by_term = step * rules.is_own[:, price], rules.by_term.copy()
            forwards = self.forwards * np.exp(move * by_term[:, 0])
            by_term[:, 0] += move * by_term[:, 1]
            return _moneyness(forwards, self.shares, self.strikes, rules.is_own, by_term)[1][:, :, :-2]

        hessians = np.stack([moved(j, STEP) - moved(j, -STEP) for j in range(rules.units.shape[1])], axis=3) / (
            2 * STEP
        )
        reading = _moneyness(self.forwards, self.shares, self.strikes, rules.is_own, rules.by_term)
        bends = PillarLevels(*self.levels.transpose(1, 0, 2)).by_pair(rules.owners, *reading, hessians, first, second)
        result = self.vol_slopes[:, :, None] * bends
        result += self.vol_curvatures[:, :, None] * self.gradients[:, :, first] * self.gradients[:, :, second]
        return np.asarray(result / (rules.units[:, first] * rules.units[:, second])[:, None])


def read_smiles(
    rules: PlainRules,
    forwards: Floats,
    is_random: Bools,
    strikes: Floats,
    levels: Floats,
    prices: Ints,
    smiles: Mapping[int, tuple[Process, Smile]],
) -> tuple[PlainRules, SmileReadings]:
    """Returns `rules` with the vols that are read. `prices` is (sums, prices), and some of those have `smiles`."""
    shares, parts, owners = rules.is_own * is_random[:, None], PillarLevels(*levels.transpose(1, 0, 2)), rules.owners
    moneyness, slopes = _moneyness(forwards, shares, strikes, rules.is_own, rules.by_term)
    where, by_pillar = moneyness[:, owners] * parts.forwards + parts.constants, prices[:, owners]
    implied, (vol_slopes, curvatures, on_edge) = rules.implied.copy(), np.zeros((3, *where.shape))
    own_pillars = np.arange(len(owners)) - owners.searchsorted(owners)
    for price in smiles.keys() & set(prices.ravel().tolist()):
        at, smile = np.nonzero(by_pillar == price), smiles[price][1]
        own, pillars = where[at], own_pillars[at[1]]
        implied[at], vol_slopes[at] = smile.read(own, pillars)
        curvatures[at] = smile_curvatures(smile, own, pillars)
        on_edge[at] = sum(np.abs(own - edge) <= STEP * abs(edge) for edge in edges(smile))
    gradients = parts.gradients(owners, moneyness, slopes)
    readings = SmileReadings(forwards, shares, strikes, levels, vol_slopes, curvatures, gradients, on_edge.any(axis=1))
    return dataclasses.replace(rules, implied=np.maximum(implied, 0.0)), readings


class VolBumps(NamedTuple):
    """The sums at `rows` with their vols moved one way along one direction, as by `vol_shifts`.

    `by_price` is W before the bump, and `moves` are what each price moves the vols by, in units of twice the bump.
    """

    rows: Ints
    rules: PlainRules
    by_price: Floats
    moves: Floats

    def added_gammas(self, places: Ints) -> Floats:
        """The weights of what some of these sums add to their gammas, as (sums, pairs, partials)."""
        maps, moves = self.rules.select(places).maps(with_gamma=False), self.moves[places, :, None]
        by_price = maps["delta"] + _combined(self.by_price[places] / 2, maps["vega"])
        first, second = lower_triangle(moves.shape[1])
        return moves[:, second] * by_price[:, first] + moves[:, first] * by_price[:, second]


def vol_bumps(rules: PlainRules, by_price: Floats, shares: Floats) -> Iterator[VolBumps]:
    """Yields the bumps of `vol_shifts`, each of which is `shares` of how far its sum's vols can move."""
    directions, sizes, _ = np.linalg.svd(by_price * rules.units[:, None], full_matrices=False)
    added, slopes = np.maximum(rules.added_variances, 0.0), 2 * rules.implied * rules.pillars
    added[:, :-1] = np.minimum(added[:, :-1], np.where(rules.follows[1:], added[:, 1:], np.inf))
    # As in `largest_pillar_move`.
    ranges = np.where(slopes > 0, np.maximum(added / np.where(slopes > 0, slopes, 1.0), 1e-3 * rules.implied), 0.01)
    for column in range(sizes.shape[1]):
        if not len(rows := np.flatnonzero(sizes[:, column] > NULL_DIRECTION * sizes[:, 0])):
            return
        own, held = rules.select(rows), by_price[rows]
        direction = directions[rows, :, column] * held.any(axis=2)
        step, moves = (
            shares[rows] / np.abs(direction / ranges[rows]).max(axis=1),
            _combined(direction[:, :, None], held),
        )
        for signed in (step[:, None], -step[:, None]):
            bumped = dataclasses.replace(own, implied=own.implied + signed * direction)
            yield VolBumps(rows, bumped, held, moves[:, 0] / (2 * signed))


def _moneyness(
    forwards: Floats, shares: Floats, strikes: Floats, is_own: Floats, by_term: Floats
) -> tuple[Floats, Floats]:
    elasticities = np.concatenate([is_own * by_term[:, :1], by_term[:, 2:]], axis=1)
    return moneyness_with_slopes(forwards, shares, np.ascontiguousarray(elasticities.transpose(0, 2, 1)), strikes)


def _combined(weights: Floats, by_pillar: Floats) -> Floats:
    """Σ weights[p, i] by_pillar[p] for each sum. With both contiguous, no sum's bits depend on how many there are."""
    return np.ascontiguousarray(weights.transpose(0, 2, 1)) @ np.ascontiguousarray(by_pillar)
