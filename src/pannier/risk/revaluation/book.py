"""The first step of a VaR run: values each holding today, and builds what will value it in each scenario.

A holding is a trade at one strike, or a plain position. Its profit in a scenario is its value at the horizon less its
value today. All the work that does not depend on the scenario is done here, once, and kept in a `Pricer`:

- nested simulation, for a payoff with no formula, or for any option if `revaluation` is "nested";
- a Taylor expansion in the prices, for an option if it is "delta_gamma";
- a published approximation, for an option if it names one;
- otherwise the conditioning formula of `formula.py`, which is exact for swaps and plain positions.

Where a scenario changes a trade's vols, the formula follows them, and the others are interpolated between pricers for
several sets of vols. `profits.py` then runs the pricers over the scenarios.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import EPSILON, Ints
from pannier.core.errors import InputError
from pannier.market.market import risk_factors
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.ageing.valuation import Valuation, VolMoves
from pannier.risk.revaluation.kernel_batches import PositionBatch, ProxyBatch, position_batches
from pannier.risk.revaluation.preparation import prepare_general
from pannier.risk.revaluation.prepare_plain import prepare_plain
from pannier.risk.revaluation.pricers.position import PreparedPosition, ReportedPricing
from pannier.risk.revaluation.workers import Workers, batches

__all__ = ["SETUP_COST", "Book", "PreparedPosition", "Valuation", "holding_error", "prepare"]

SETUP_COST = 2e6  # of preparing one holding alone, in the units of `Pricer.cost`, which are roughly nanoseconds
_PLAIN_TASK = 4_096  # holdings that are aged together: enough to share their legs, and a few tenths of a second
_ROUNDING = {"double": 256 * EPSILON, "single": 2.0**-20}  # relative to the book's gross size


@dataclasses.dataclass(frozen=True, eq=False)
class Book:
    """The prepared positions, with the union of their `risk_factors`. A scenario gives a return for each of those."""

    valuation: Valuation
    positions: Sequence[PreparedPosition]
    risk_factors: DatedRiskFactors
    proxy: ProxyBatch | None = None  # which then stands in for some of the positions
    _by_vol_moves: dict[VolMoves, "Book"] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, valuation: Valuation, positions: Sequence[PreparedPosition]) -> "Book":
        distinct = {id(position.risk_factors): position.risk_factors for position in positions}
        return cls(valuation, positions, DatedRiskFactors.union(distinct.values()))

    @property
    def input_count(self) -> int:
        """The rows of a scenario: the risk factors' log returns, and any vol moves of the market's prices."""
        return len(self.risk_factors) + len(risk_factors(self.valuation.market).names) * bool(self.valuation.vol_moves)

    @functools.cached_property
    def rows(self) -> list[Ints]:
        """For each position, the rows of a scenario that its pricer reads. Those on one underlying share an array."""
        found: dict[int, Ints] = {}
        for position in self.positions:
            if id(position.risk_factors) not in found:
                rows = self.risk_factors.rows_of(position.risk_factors)
                if self.valuation.vol_moves:
                    rows = np.append(rows, len(self.risk_factors) + np.array(position.vol_prices))
                found[id(position.risk_factors)] = rows
        return [found[id(position.risk_factors)] for position in self.positions]

    @functools.cached_property
    def batches(self) -> list[PositionBatch]:
        return position_batches(self.positions, self.rows, self.proxy)

    @property
    def holdings(self) -> list[Holding]:
        return [position.holding for position in self.positions]

    @property
    def cost(self) -> float:
        """The cost of revaluing every position in one scenario, in the units of `Pricer.cost`."""
        return sum(batch.cost for batch in self.batches)

    @property
    def precision(self) -> float:
        """The rounding error of a profit, relative to the gross size."""
        return _ROUNDING[self.valuation.method.precision]

    @functools.cached_property
    def rounding(self) -> float:
        """The rounding error of the book's profit: a smaller profit cannot be told from zero."""
        return self.precision * math.fsum(position.size for position in self.positions)

    def with_vol_moves(self, workers: Workers, kind: VolMoves | None) -> "Book":
        """Returns the book with pricers that follow such vol moves. It is prepared only once."""
        if kind is None or kind == self.valuation.vol_moves:
            return self
        if kind not in self._by_vol_moves:
            self._by_vol_moves[kind] = self.prepared_again(
                workers, 0.0, dataclasses.replace(self.valuation, vol_moves=kind)
            )
        return self._by_vol_moves[kind]

    def prepared_again(self, workers: Workers, progress_share: float, valuation: Valuation) -> "Book":
        """Returns the book with pricers for another `valuation`, such as a stressed market or another revaluation.

        Base values are kept unless the revaluation changes, so the profit in a stressed market is measured from today's
        market. `progress_share` is this step's share of the run's remaining time.
        """
        if valuation == self.valuation:
            return self
        positions, is_same_method = [], valuation.revaluation == self.valuation.revaluation
        for old, new in zip(
            self.positions, prepare(workers, progress_share, valuation, self.holdings, priced=False), strict=True
        ):
            if isinstance(new, InputError):
                raise holding_error(old.holding, new)
            base_value = (old if is_same_method else new).base_value
            positions.append(dataclasses.replace(new, base_value=base_value, price=old.price, exposure=old.exposure))
        return Book(valuation, positions, self.risk_factors)


def holding_error(holding: Holding, error: InputError) -> InputError:
    """Returns `error` with the name of the holding that caused it."""
    return InputError(f"trades: {holding.name!r} cannot be valued: {error}")


def prepare(
    workers: Workers, progress_share: float, valuation: Valuation, holdings: Sequence[Holding], priced: bool = True
) -> list[PreparedPosition | InputError]:
    """Returns each holding's prepared position, or the error that prevents one.

    Unless `priced`, each `price` is just the base value, which saves a simulation.
    """
    shared = valuation, ReportedPricing.of(valuation.method, len(holdings)) if priced else None
    tasks = [holdings[start : start + _PLAIN_TASK] for start in range(0, len(holdings), _PLAIN_TASK)]
    of_plain = workers.map(prepare_plain, shared, tasks, progress_share / 4, is_python=True)
    plain = [position for positions in of_plain for position in positions]
    left = [holding for holding, position in zip(holdings, plain, strict=True) if position is None]
    tasks = [left[part] for part in batches([SETUP_COST] * len(left))] if left else []
    of_others = workers.map(prepare_general, shared, tasks, progress_share * len(left) / len(holdings), is_python=True)
    others = iter([position for positions in of_others for position in positions])
    return [next(others) if position is None else position for position in plain]
