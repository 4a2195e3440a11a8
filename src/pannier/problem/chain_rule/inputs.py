"""What the chain rule starts from, and the order in which it lists prices, pairs and vol pillars.

A *driver* is a Gaussian state behind a price, and a *link* is a term's loading on one driver at one time. Each price's
first driver has the price's own index, so the pairs of prices are the first pairs of drivers.
"""

import dataclasses
import functools
from typing import TypeVar

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.market.volatility import VolCurve
from pannier.problem.law.joint_law import Jacobian
from pannier.problem.law.smile_slopes import VolSlopes
from pannier.problem.problem import Problem

_Inputs = TypeVar("_Inputs", bound="ChainRuleInputs")


@dataclasses.dataclass(frozen=True, eq=False)
class ChainRuleInputs:
    """A problem, how it came from the market, and the names of the Greeks that are `wanted`.

    Those that are `held` keep the vols as they were read from any surfaces.
    """

    problem: Problem
    jacobian: Jacobian
    wanted: frozenset[str]
    held: frozenset[str] = dataclasses.field(default=frozenset(), kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the prices."""
        return self.jacobian.names

    @property
    def units(self) -> Floats:
        """The unit in which each price's elasticities are measured: for a lognormal, the price itself."""
        return self.jacobian.units

    @property
    def vol_curves(self) -> tuple[VolCurve, ...]:
        """Each price's quoted vol curve: for a vol surface, the one that the trade read from it."""
        return self.jacobian.quoted_curves

    @property
    def has_smile(self) -> bool:
        return self.jacobian.smile is not None

    @functools.cached_property
    def vol_slopes(self) -> VolSlopes | None:
        """How the vols that were read from surfaces move with the market. None if there is no surface."""
        smile = self.jacobian.smile
        return None if smile is None else VolSlopes(self.jacobian, smile, self.pillar_starts)

    @functools.cached_property
    def sliding(self) -> frozenset[str]:
        """The wanted Greeks whose input also moves the vols that were read, unless they are `held`."""
        if (slopes := self.vol_slopes) is None:
            return frozenset()
        moves = {
            "delta": slopes.by_price.any(),
            "gamma": slopes.move_with_prices,
            "rho": slopes.by_rate.any(),
            "theta": slopes.by_time.any(),
        }
        return self.wanted.intersection(greek for greek in moves if moves[greek]) - self.held

    @property
    def needs_vegas(self) -> bool:
        """Whether vegas are wanted, for themselves or for the total derivatives under a smile."""
        return "vega" in self.wanted or bool(self.sliding)

    @property
    def needs_covariance_greeks(self) -> bool:
        """Whether any wanted Greek moves the covariance, as vega, cega and theta do."""
        return self.needs_vegas or not self.wanted.isdisjoint(("cega", "theta"))

    @property
    def has_zero_forward_vol(self) -> bool:
        """Whether some vol curve, other than one that is zero throughout, has a zero forward vol before the end."""
        end = self.problem.covariance.drivers.times[-1]
        sloped = (curve for curve in self.jacobian.curves if len(curve.pillars) > 1 and curve.implied.any())
        return not all(curve.forward[: curve.segments(end) + 1].all() for curve in sloped)

    @functools.cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The indices i and j of every pair of prices with i ≥ j: a lower triangle, row by row."""
        return lower_triangle(len(self.names))

    @functools.cached_property
    def driver_pairs(self) -> tuple[Ints, Ints]:
        """The same for the drivers."""
        count = len(self.jacobian.curves)
        return self.pairs if count == len(self.names) else lower_triangle(count)

    @functools.cached_property
    def pillar_starts(self) -> Ints:
        """Where each price's vol pillars start in the list of all pillars, followed by that list's length."""
        return np.cumsum([0, *(len(curve.pillars) for curve in self.vol_curves)])

    @functools.cached_property
    def pillar_prices(self) -> Ints:
        """The price of each pillar in that list."""
        return np.repeat(np.arange(len(self.names)), np.diff(self.pillar_starts))

    @functools.cached_property
    def link_elasticities(self) -> Floats:
        """Each link's part in ∂ ln g / ∂ ln S, with g its term's forward and S its price, in that price's unit."""
        return self.jacobian.links.power * self.jacobian.links.elasticity

    @functools.cached_property
    def elasticities(self) -> Floats:
        """The matrix J_ki = ∂ ln g_k / ∂ ln S_i: (terms, prices)."""
        covariance = self.problem.covariance
        matrix = np.zeros((covariance.size, len(self.names)))
        np.add.at(matrix, (covariance.term, self.jacobian.links.price), self.link_elasticities)
        return matrix

    def restricted(self: _Inputs, problem: Problem, kept_terms: Bools) -> _Inputs:
        """Returns the inputs of `problem`, whose terms are those of this one that are marked in `kept_terms`."""
        jacobian = dataclasses.replace(self.jacobian, links=self.jacobian.links.select(kept_terms))
        return dataclasses.replace(self, problem=problem, jacobian=jacobian)


def pair_index(first: Ints, second: Ints | int) -> Ints:
    """Returns the place of a pair, given in either order, in `ChainRuleInputs.pairs` or `driver_pairs`."""
    high, low = np.maximum(first, second), np.minimum(first, second)
    return high * (high + 1) // 2 + low


def lower_triangle(count: int) -> tuple[Ints, Ints]:
    first = np.repeat(np.arange(count), np.arange(1, count + 1))
    return first, np.arange(len(first)) - pair_index(first, 0)
