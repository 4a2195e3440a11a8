"""A price's vol surface as total variance by moneyness and time, and the arbitrages among its quotes.

Moneyness is the strike over the forward for the same time, both with any shift added. At a fixed moneyness, total
variance is linear in time from zero, and the last forward vol continues.
"""

import dataclasses
import functools

import numpy as np

from pannier.core import limits
from pannier.core.arrays import Bools, Floats, Ints
from pannier.market.process import Process
from pannier.market.volatility import PriceMoves, Smile, VolCurve
from pannier.problem.smiles.marginal import black_options

LEAST_VOL = 1e-4
_ARBITRAGE = 1e-6  # in money per unit of forward: less than this is the quotes' rounding


@dataclasses.dataclass(frozen=True, eq=False)
class QuotedSmile:
    """The `smile` of a lognormal or shifted lognormal `process`, seen `elapsed` years from now.

    With `moves`, whatever depends on them has a leading axis of scenarios.
    """

    process: Process
    smile: Smile
    elapsed: float = 0.0
    moves: PriceMoves | None = None

    @property
    def further(self) -> Floats | None:
        return None if self.moves is None else self.moves.further

    @functools.cached_property
    def levels(self) -> Floats:
        """The surface's strikes or moneyness."""
        return np.array(self.smile.surface.strikes if self.smile.is_by_strike else self.smile.surface.moneyness)

    def scales(self, times: Floats) -> tuple[Floats, float]:
        """The a, for each time, and the b such that a moneyness k is at the surface's level a k + b."""
        return (self.forwards(times), -self.shift) if self.smile.is_by_strike else (np.ones(len(times)), 0.0)

    @functools.cached_property
    def at_the_money(self) -> VolCurve:
        if self.moves is not None:
            return self.moved_curve(self.moves)[0]
        forwards, constant = self._pillar_scales
        return self.smile.curve(forwards + constant)

    def moved_curve(self, moves: PriceMoves) -> tuple[VolCurve, Bools]:
        """The vols at the money after the `moves`, and in which scenarios a market could have the surface."""
        forwards, constant = dataclasses.replace(self, moves=moves)._pillar_scales
        curve, is_valid = moves.curve(
            self.smile.pillars, self.smile.vols_at((forwards + constant)[..., None], slice(None))[..., 0]
        )
        lowest, highest = (f(self.smile.surface.vols) * moves.multipliers + moves.shifts for f in (np.min, np.max))
        return curve, is_valid & (lowest >= 0) & (highest <= limits.VOL)

    def forwards(self, times: Floats) -> Floats:
        """The price's forwards, with any shift added, and without what its vol adds."""
        lognormal = self.process.exponentials(times, self.elapsed)[0]
        growth = lognormal.log_growth
        if self.moves is not None and self.smile.is_by_strike:
            growth = growth + self.moves.log_returns[:, None] * lognormal.elasticity
        return lognormal.level * np.exp(np.minimum(growth, limits.LARGEST_LOG)) + np.zeros(len(times))

    @functools.cached_property
    def shift(self) -> float:
        return -sum(float(np.mean(each.level)) for each in self.process.exponentials(np.zeros(1), 0.0)[1:])

    def moneyness(self, times: Floats) -> Floats:
        """Of the surface's levels at each time: (times, levels)."""
        forwards, constant = self.scales(times)
        return np.maximum(self.levels - constant, 1e-300) / forwards[..., None]

    def variances(self, moneyness: Floats, times: Floats) -> Floats:
        """The total variance from `elapsed` to each time, at that time's row of `moneyness`."""
        total = self._from_today(moneyness, times)
        if self.elapsed:
            total = total - self._from_today(moneyness, np.full(len(times), self.elapsed))
        return np.maximum(total, LEAST_VOL**2 * (times - self.elapsed)[:, None])

    @functools.cached_property
    def arbitrages(self) -> list[tuple[int, str]]:
        """Each pillar with an arbitrage among its quotes, and the first such quotes in words."""
        pillars, surface = self.smile.pillars, self.smile.surface
        key, moneyness, found = "strike" if self.smile.is_by_strike else "moneyness", self.moneyness(pillars), []
        variances = np.maximum(surface.vols, LEAST_VOL) ** 2 * pillars[:, None]
        calls = black_options(moneyness, np.sqrt(variances))[0] + np.maximum(1 - moneyness, 0.0)
        earlier = black_options(moneyness, np.sqrt(self.variances(moneyness, np.append(1e-12, pillars[:-1]))))[0]
        losses = earlier + np.maximum(1 - moneyness, 0.0) - calls
        for pillar, (strikes, values) in enumerate(zip(moneyness, calls, strict=True)):
            gaps, falls = np.diff(strikes), -np.diff(values)
            shares = gaps[1:] / (gaps[:-1] + gaps[1:] + 1e-300)
            faults = {  # by how much each spread of so many quotes is worth less than nothing
                ("butterfly", 3): falls[1:] * (1 - shares) - falls[:-1] * shares,
                ("vertical spread", 2): np.maximum(-falls, falls - gaps),
                ("calendar spread", 1): losses[pillar],
            }
            for (name, count), sizes in faults.items():
                if sizes.max(initial=0.0) > _ARBITRAGE:
                    quotes = ", ".join(f"{level:g}" for level in self.levels[sizes.argmax() :][:count])
                    found.append(
                        (
                            pillar,
                            f"the {name} at the {key} {quotes} and the time {surface.times[pillar]}",
                        )
                    )
                    break
        return found

    @functools.cached_property
    def _pillar_scales(self) -> tuple[Floats, float]:
        return self.scales(self.smile.pillars)

    def _from_today(self, moneyness: Floats, times: Floats) -> Floats:
        pillars, (forwards, constant) = self.smile.pillars, self._pillar_scales
        later = np.minimum(pillars.searchsorted(times), len(pillars) - 1)
        starts = np.append(0.0, pillars)[later]
        share = ((times - starts) / (pillars[later] - starts))[:, None]

        def at(pillar: Ints) -> Floats:
            vols = self.smile.vols_at(moneyness * forwards[..., pillar, None] + constant, pillar)
            if self.moves is not None:
                vols = vols * self.moves.multipliers[:, None, None] + self.moves.shifts[:, None, None]
            return vols * vols

        before = at(np.maximum(later - 1, 0)) * starts[:, None] if later.any() else 0.0
        after = at(later) * pillars[later, None]
        return before + share * np.where(share > 1, np.maximum(after - before, 0.0), after - before)
