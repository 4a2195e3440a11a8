"""What rising_prices.h reads."""

import dataclasses
import functools

from pannier.arrays import Floats
from pannier.kernels.plans import Packed, pack


@dataclasses.dataclass(frozen=True, eq=False)
class RisingPrices:
    """At a node x the terms are levels · exp(columns @ x). Each has the sign of its slope, so the sum rises with z."""

    levels: Floats
    slopes: Floats
    columns: Floats
    strikes: Floats
    digital: bool
    side: int

    name = "rising_prices"

    @property
    def outputs(self) -> int:
        return 3 * len(self.strikes)

    @property
    def scratch(self) -> int:
        return len(self.levels)

    @functools.cached_property
    def packed(self) -> Packed:
        sizes = [len(self.levels), len(self.strikes), self.digital, self.side]
        return pack([sizes], [self.levels, self.slopes, self.columns, self.strikes])
