"""How the vols that a trade reads from its surfaces move with prices, rates and time.

Pillar p of price i has the vol σ(ℓ), read at the level ℓ = m_i F_ip + c, where m_i is the trade's moneyness
(`smile_reading`) and F_ip the pillar's forward, or 1 on a surface by moneyness. So

    ∇σ = σ′ ∇ℓ,    ∇²σ = σ″ ∇ℓ ∇ℓᵀ + σ′ ∇²ℓ.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.caveats import Caveat
from pannier.market.process import Process
from pannier.market.volatility import Smile
from pannier.problem.law.joint_law import Jacobian
from pannier.problem.law.smile_reading import SmileReading, level_parts

STEP = 1e-6  # of the central differences that turn analytic first derivatives into second ones, relative
_STILL = 1e-12  # a relative derivative of a level below this is rounding error


class PillarLevels(NamedTuple):
    """ℓ = m F + c for some pillars, with the derivatives of ln F. Any axes before the pillars' are for several sums.

    The methods take each pillar's price, and then m and its slopes by price, as from `moneyness_with_slopes`.
    """

    forwards: Floats
    constants: Floats
    elasticity: Floats  # by the price, in its unit
    curvature: Floats  # the second derivative
    by_rate: Floats
    by_ageing: Floats

    @classmethod
    def of(cls, process: Process, smile: Smile, is_domestic: bool = True) -> "PillarLevels":
        forwards, constants, law = level_parts(process, smile)
        table = np.zeros((4, len(forwards)))
        table[0], table[1] = law.elasticity, -law.elasticity if law.curvature is None else law.curvature
        table[2], table[3] = law.by_rate if is_domestic else 0.0, law.by_ageing
        return cls(forwards, constants, *table)

    def gradients(self, prices: Ints, moneyness: Floats, slopes: Floats) -> Floats:
        """∇ℓ, as (pillars, the inputs of `slopes`)."""
        own = np.zeros((*self.forwards.shape, slopes.shape[-1]))
        own[..., np.arange(len(prices)), prices] = self.elasticity
        own[..., -2], own[..., -1] = self.by_rate, self.by_ageing
        own *= moneyness[..., prices, None]
        relative = slopes[..., prices, :] + own
        return np.asarray(self.forwards[..., None] * relative * (np.abs(relative) > _STILL * (1 + np.abs(own))))

    def by_pair(
        self, prices: Ints, moneyness: Floats, slopes: Floats, hessians: Floats, first: Ints, second: Ints
    ) -> Floats:
        """∇²ℓ, as (pillars, pairs of prices). `hessians` are those of m, as (i, prices, prices)."""
        own, elasticity = prices[:, None], self.elasticity[..., None]
        is_first, is_second = first == own, second == own
        bends = hessians[..., own, first, second]
        bends = bends + elasticity * (is_first * slopes[..., own, second] + is_second * slopes[..., own, first])
        bends += moneyness[..., own] * (elasticity**2 + self.curvature[..., None]) * (is_first & is_second)
        return np.asarray(self.forwards[..., None] * bends)


class _Levels(NamedTuple):
    """Where one price's pillars are read. Derivatives are ordered as in `SmileReading.moneyness_and_slopes`."""

    prices: Ints  # that price, for each pillar
    smile: Smile
    rows: slice  # in the list of all pillars
    levels: Floats
    gradients: Floats
    parts: PillarLevels


@dataclasses.dataclass(frozen=True, eq=False)
class VolSlopes:
    """The derivatives of every pillar's vol. Each price's pillars start at its entry of `pillar_starts`."""

    jacobian: Jacobian
    reading: SmileReading
    pillar_starts: Ints

    @property
    def by_price(self) -> Floats:
        """∂σ/∂S, as (pillars, prices)."""
        return self._first[:, :-2] / self.jacobian.units

    @property
    def by_rate(self) -> Floats:
        return self._first[:, -2]

    @property
    def by_time(self) -> Floats:
        return self._first[:, -1]

    def by_pair(self, first: Ints, second: Ints) -> Floats:
        """Returns ∂²σ/∂S_i∂S_j for these pairs, as (pillars, pairs). On a quote it is the mean of the two sides."""
        moneyness, slopes = self.reading.moneyness_and_slopes
        hessians, result = self._moneyness_hessians(), np.zeros((self.pillar_starts[-1], len(first)))
        for prices, smile, rows, levels, gradients, parts in self._levels:
            bends = parts.by_pair(prices, moneyness, slopes, hessians, first, second)
            result[rows] = smile.read(levels)[1][:, None] * bends
            result[rows] += smile_curvatures(smile, levels)[:, None] * gradients[:, first] * gradients[:, second]
        return result / (self.jacobian.units[first] * self.jacobian.units[second])

    @property
    def move_with_prices(self) -> bool:
        """Whether any price moves a level that lies within its surface's quotes."""
        return any(each.gradients[_is_inside(each.smile, each.levels), :-2].any() for each in self._levels)

    def kinks(self) -> Iterator[Caveat]:
        """Yields a caveat for each surface that is read on its outermost quote, where the vol's slope jumps to zero."""
        for each in self._levels:
            for edge in edges(each.smile):
                is_on = np.abs(each.levels - edge) <= STEP * np.abs(edge)
                slopes = each.smile.read(np.full(len(is_on), edge))[1]
                if (is_on & (slopes != 0) & each.gradients[:, :-2].any(axis=1)).any():
                    key = "strikes" if each.smile.is_by_strike else "moneyness"
                    yield Caveat(
                        "smile read on its edge",
                        f"{each.smile.field}: the trade reads its outermost quote, {edge:g}, and vols are flat beyond "
                        f"it, so delta jumps there and the Greeks are those of one side; extend its {key}",
                    )

    @functools.cached_property
    def _first(self) -> Floats:
        result = np.zeros((self.pillar_starts[-1], self.reading.count + 2))
        for each in self._levels:
            result[each.rows] = each.smile.read(each.levels)[1][:, None] * each.gradients
        return result

    @functools.cached_property
    def _levels(self) -> list[_Levels]:
        (moneyness, slopes), found = self.reading.moneyness_and_slopes, []
        for price, process in enumerate(self.jacobian.processes):
            if not isinstance(smile := process.drivers[0].vol, Smile):
                continue
            parts = PillarLevels.of(process, smile, self.jacobian.quanto_driver[price] < 0)
            rows, prices = slice(*self.pillar_starts[price : price + 2]), np.full(len(smile.pillars), price)
            levels = moneyness[price] * parts.forwards + parts.constants
            found.append(_Levels(prices, smile, rows, levels, parts.gradients(prices, moneyness, slopes), parts))
        return found

    def _moneyness_hessians(self) -> Floats:
        """∂²m_i by each two prices in their units: (i, prices, prices)."""
        reading, links = self.reading, self.reading.terms.links

        def slopes(price: int, step: float) -> Floats:
            move = step * (links.price == price)
            moved = dataclasses.replace(
                links,
                log_growth=links.log_growth + move * links.elasticity,
                elasticity=links.elasticity + move * links.curvature,
            )
            terms = dataclasses.replace(reading.terms, links=moved)
            return dataclasses.replace(reading, terms=terms).moneyness_and_slopes[1][:, :-2]

        return np.stack([slopes(j, STEP) - slopes(j, -STEP) for j in range(reading.count)], axis=2) / (2 * STEP)


def edges(smile: Smile) -> tuple[float, float]:
    """The lowest and the highest quoted strike or moneyness."""
    quoted = smile.surface.strikes if smile.is_by_strike else smile.surface.moneyness
    assert quoted is not None
    return quoted[0], quoted[-1]


def _is_inside(smile: Smile, levels: Floats) -> Bools:
    lowest, highest = edges(smile)
    return (lowest <= levels) & (levels <= highest)


def smile_curvatures(smile: Smile, levels: Floats, pillars: Ints | None = None) -> Floats:
    """σ″ at each pillar's level, from the slopes just below and above it."""
    lowest, highest = edges(smile)
    step = STEP * (highest - lowest)
    below, above = (np.clip(np.clip(levels, lowest, highest) + side * step, lowest, highest) for side in (-1, 1))
    return (smile.read(above, pillars)[1] - smile.read(below, pillars)[1]) / (above - below) * _is_inside(smile, levels)
