"""The consistent smile of one price, fitted again in many scenarios at once.

Each scenario gets the fit that its moved market would. They share every step's array operations, no market is built,
and only the times that a trade's fixings need are fitted.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Bools, Floats
from pannier.market.volatility import NO_MOVES, PriceMoves, VolCurve
from pannier.problem.smiles.fit import Solver
from pannier.problem.smiles.process import ConsistentPrice, driver_vol, shape_of
from pannier.problem.smiles.surface import FittedSurface, fitted_tables, table_to_fit
from pannier.problem.smiles.targets import Targets

_MOST_KEPT = 32  # laws of one price, for trades on the same dates


class MovedLaw(NamedTuple):
    """Each has a leading axis of scenarios. The first two are ratios to the unmoved price's `Shape`.

    They multiply the `levels` and the `loadings` of each fixing's exponentials. `vol` is that of the first driver.
    """

    levels: Floats
    loadings: Floats
    vol: VolCurve


@dataclasses.dataclass(frozen=True, eq=False)
class MovedPrice:
    """A `price` after each of its `moves`. One that would leave no market that `is_valid` is taken as none."""

    price: ConsistentPrice
    moves: PriceMoves
    is_valid: Bools
    solver: Solver | None
    # By the time elapsed and the time fitted: four parameters and the damping, for each scenario.
    _fits: dict[tuple[float, float], Floats] = dataclasses.field(default_factory=dict)
    _laws: dict[tuple[bytes, float], MovedLaw] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, price: ConsistentPrice, moves: PriceMoves, solver: Solver | None = None) -> "MovedPrice":
        is_valid = price.quotes.moved_curve(moves)[1]
        return cls(price, PriceMoves(*np.where(is_valid, moves, NO_MOVES)), is_valid, solver)

    def law(self, times: Floats, elapsed: float) -> MovedLaw:
        """For fixings at these rising `times`, which are after `elapsed`. A move with no fit raises `InputError`."""
        if (found := self._laws.get(key := (times.tobytes(), elapsed))) is None:
            if len(self._laws) >= _MOST_KEPT:
                self._laws.clear()
            found = self._laws[key] = self._law(times, elapsed)
        return found

    def _law(self, times: Floats, elapsed: float) -> MovedLaw:
        quotes, known = self.price.quotes, self.price.surface(times[-1], elapsed).times
        around = known[max(int(known.searchsorted(times[0], "right")) - 1, 0) : known.searchsorted(times[-1]) + 1]
        pillars = self.price.drivers[0].vol.pillars
        if self.price.implied_fit(quotes.at_the_money, times, elapsed) is None:  # which may read every expiry
            pillars = pillars[: pillars.searchsorted(times[-1]) + 1]
        today, later = self._surfaces([(0.0, pillars), (elapsed, around)])
        vol = driver_vol(today)
        moved, unmoved = shape_of(later, vol, times), self.price.shape(times, elapsed)
        levels = moved.shares / unmoved.shares * np.exp(moved.convexity - unmoved.convexity)[..., None]
        return MovedLaw(levels, moved.multiples / np.where(unmoved.multiples, unmoved.multiples, 1.0), vol)

    def _surfaces(self, wanted: list[tuple[float, Floats]]) -> list[FittedSurface]:
        smiles = {at: dataclasses.replace(self.price.quotes, elapsed=at, moves=self.moves) for at, _ in wanted}
        keys = sorted({(at, time) for at, times in wanted for time in times.tolist() if (at, time) not in self._fits})
        missing = ((smile, [time for own, time in keys if own == at]) for at, smile in smiles.items())
        if targets := [Targets(smile, np.array(times)) for smile, times in missing if times]:
            for each, parameters in zip(
                targets, fitted_tables([*map(table_to_fit, targets)], self.solver), strict=True
            ):
                table = np.concatenate([parameters, each.damping + 0 * parameters[..., :1]], axis=-1)
                for time, own in zip(each.times.tolist(), table.transpose(1, 0, 2), strict=True):
                    self._fits[each.quotes.elapsed, time] = own
        tables = (np.stack([self._fits[at, time] for time in times.tolist()], axis=1) for at, times in wanted)
        return [
            FittedSurface(smiles[at], times, table[..., :4], table[..., 4:])
            for (at, times), table in zip(wanted, tables, strict=True)
        ]
