"""Reads a trade's vol surfaces again in each scenario, as `problem/law/smile_reading.py` would at the horizon.

The trade's moneyness follows the scenario's prices, and fixings inside the horizon count as accrued. On a surface by
strike, each pillar's forward moves too. A *term* is one weighted lognormal fixing.
"""

import dataclasses
import functools

import numpy as np

from pannier.core.arrays import Floats
from pannier.market.day_count import SAME_TIME
from pannier.market.volatility import Smile
from pannier.problem.law.smile_reading import SmileReading, level_parts, value_shares
from pannier.problem.law.terms import Terms
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, ScenarioTerms


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioSmile:
    """`reading` has the trade's terms at the horizon, in the base scenario, with their times counted from there.

    `pillars` has, for each price with a surface, its pillars' forwards as terms, and the constant of `level_parts`.
    """

    reading: SmileReading
    terms: ScenarioTerms
    pillars: dict[int, tuple[ScenarioTerms, Floats]]

    @classmethod
    def of(cls, aged: AgedTrade, positions: list[int], horizon: float) -> "ScenarioSmile":
        """`positions` are those of the trade's prices in the market."""
        jacobian, dated, pillars = aged.jacobian, aged.risk_factors, {}
        assert jacobian.smile is not None
        links = dataclasses.replace(jacobian.links, time=jacobian.links.time - (horizon and horizon + SAME_TIME))
        terms = Terms(jacobian.weights, aged.problem.sum_index, links, jacobian.smile.terms.constants)
        for price, process in enumerate(jacobian.processes):
            if isinstance(smile := process.drivers[0].vol, Smile):
                forwards, constant, law = level_parts(process, smile, horizon)
                rows = dated.latest[dated.prices[dated.latest] == positions[price]]
                responses = [*(law.responses or [law.elasticity] * len(process.drivers))]
                responses[0] = responses[0] if horizon else law.elasticity
                elasticities = np.zeros((len(forwards), len(rows)))
                for column, factor in enumerate(dated.factors[rows].tolist()):
                    elasticities[:, column] = responses[factor]
                pillars[price] = ScenarioTerms(forwards, np.tile(rows, (len(forwards), 1)), elasticities), constant
        return cls(dataclasses.replace(jacobian.smile, terms=terms), aged.terms, pillars)

    def levels(self, price: int, moneyness: Floats, log_returns: Floats, pillars: slice = slice(None)) -> Floats:
        """Returns the strikes or moneyness at which a price's `pillars` are read: (pillars, scenarios)."""
        forwards, constant = self.pillars[price]
        own = forwards[np.arange(len(forwards))[pillars]]
        growth = own.multipliers(log_returns) if own.elasticities.any() else 1.0
        return moneyness * (own.forwards[:, None] * growth) + constant[pillars, None]

    def repriced_moneyness(self, log_returns: Floats) -> Floats:
        """Returns each price's moneyness in one scenario, by the code that prices the trade."""
        weights = self.reading.terms.weights * self.terms.multipliers(log_returns[:, None])[:, 0]
        return dataclasses.replace(
            self.reading, terms=dataclasses.replace(self.reading.terms, weights=weights)
        ).moneyness

    def moneyness(self, log_returns: Floats) -> Floats:
        """Returns the same in every scenario at once: (prices, scenarios)."""
        count = self.reading.count
        if self.reading.strike is None:
            return np.ones((count, log_returns.shape[1]))
        merged, table = self._values
        values = table @ merged.multipliers(log_returns)
        excess, longs, shorts = self.reading.strike - values[0], values[1 : 1 + count], values[1 + count :]
        if not table[1 + count :].any():  # with no short side, each price that is held has the moneyness of the whole
            return 1 + excess / np.maximum(longs.sum(axis=0), 1e-300) * table[1 : 1 + count].any(axis=1, keepdims=True)
        net = longs / np.maximum(longs.sum(axis=0), 1e-300) - shorts / np.maximum(shorts.sum(axis=0), 1e-300)
        return 1 + excess * (net / np.maximum(longs + shorts, 1e-300))

    @functools.cached_property
    def _values(self) -> tuple[ScenarioTerms, Floats]:
        """The terms that move alike, and what each adds to the sum, to each price's long value and to its short."""
        terms, count = self.reading.terms, self.reading.count
        links, forwards, (merged, labels) = terms.links, terms.forwards_without_vol(), self.terms.merged()
        table, own = np.zeros((1 + 2 * count, len(merged))), forwards[links.term]
        table[0] = np.bincount(labels, forwards)
        held = np.abs(own) * value_shares(self.reading.products, links, count)
        np.add.at(table, (1 + links.price + count * (own < 0), labels[links.term]), held)
        return merged, table
