"""The bumped markets of the finite difference method, and the weights that turn their prices into derivatives.

Differences are central and of fourth order. Where the market cannot move both ways, as at a vol of zero or a
correlation of 1, they are one-sided and of third order.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.errors import InputError
from pannier.market import bumps
from pannier.market.market import Market
from pannier.problem.chain_rule.covariance_rates import CovarianceRates
from pannier.problem.chain_rule.smile import largest_pillar_move
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.problem.problem import Problem
from pannier.problem.reduction import reduce
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.scales import fixings_of, greek_scales

Row = dict[int, float]  # a weight for each of some bumped problems, by index
Moves = tuple[tuple[int, float], ...]  # the index of each price that moves, and by how much
Stencil = Mapping[int, float]  # the weight of the price at each of some whole numbers of steps


class Stencils(NamedTuple):
    """For a first derivative, central and one-sided, and for a second."""

    central: Stencil
    forward: Stencil
    second: Stencil


DERIVATIVES = Stencils(
    {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12},
    {0: -11 / 6, 1: 3.0, 2: -3 / 2, 3: 1 / 3},
    {-2: -1 / 12, -1: 16 / 12, 0: -30 / 12, 1: 16 / 12, 2: -1 / 12},
)
# Those less the stencils of second order on the inner points: an upper estimate of their truncation error.
TRUNCATION = Stencils(
    {-2: 1 / 12, -1: -2 / 12, 1: 2 / 12, 2: -1 / 12},
    {0: -1 / 3, 1: 1.0, 2: -1.0, 3: 1 / 3},
    {-2: -1 / 12, -1: 4 / 12, 0: -6 / 12, 1: 4 / 12, 2: -1 / 12},
)
BUMP_SHARE = 1 / 16  # a step's share of the scale on which the price curves; the bias is about 1e-6 of a Greek


@dataclasses.dataclass(eq=False)
class BumpedProblems:
    """Builds the stencils, collecting in `problems` the bumped problems that they need. The first is not bumped."""

    request: GreeksRequest
    share: float = BUMP_SHARE
    problems: list[Problem] = dataclasses.field(default_factory=list)
    _places: dict[Hashable, int] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.problems.append(self.request.problem)

    def maps(self, stencils: Stencils = DERIVATIVES) -> dict[str, SparseMap]:
        """Returns maps from the prices of `problems` to the value and the Greeks, laid out as by `ChainRule.maps`."""
        request, wanted = self.request, self.request.wanted
        indices, names = range(len(request.names)), request.names
        maps = {"value": to_map([{0: 1.0}])} | self.by_prices(self.at_prices, stencils)
        if request.needs_vegas:
            if len(request.problem.covariance.drivers.times) > 1:
                CovarianceRates(request).require_finite_vegas()
            pillars = [(i, p) for i in indices for p in range(len(request.vol_curves[i].pillars))]
            maps["vega"] = to_map([self.vega(i, p, stencils) for i, p in pillars])
        if "cega" in wanted:
            maps["cega"] = to_map([self._cega(names[i], names[j], stencils) if i != j else {} for i, j in self._pairs])
        if "rho" in wanted:
            step = self.share * self._relative_deviation / max(request.problem.expiry, 1.0) / 2
            bumped = functools.partial(bumps.with_rate_shift, self.market)
            maps["rho"] = to_map([self._first_derivative(("rho",), "rho", bumped, step, stencils)])
        if "theta" in wanted:
            maps["theta"] = to_map([self._theta(stencils.forward)])
        return maps

    def by_prices(self, build: Callable[[Moves], Problem], stencils: Stencils) -> dict[str, SparseMap]:
        """Returns the maps to those of delta and gamma that are wanted. `build` gives the problem at moved prices."""

        def along(prices: Sequence[int], stencil: Stencil, divisor: float) -> Row:
            row = {}
            for node, weight in stencil.items():
                moves = tuple((price, node * self._price_step(price)) for price in prices)
                row[self._place((build, moves), functools.partial(build, moves)) if node else 0] = weight / divisor
            return row

        def gamma(i: int, j: int) -> Row:
            """A cross gamma is half of the second difference along i + j, less those along i and along j."""
            area = self._price_step(i) * self._price_step(j)
            if i == j:
                return along([i], stencils.second, area)
            row = along([i, j], stencils.second, 2 * area)
            for price in (i, j):
                for scenario, weight in along([price], stencils.second, 2 * area).items():
                    row[scenario] = row.get(scenario, 0.0) - weight
            return row

        maps, prices = {}, range(len(self.request.names))
        if "delta" in self.request.wanted:
            maps["delta"] = to_map([along([i], stencils.central, self._price_step(i)) for i in prices])
        if "gamma" in self.request.wanted:
            maps["gamma"] = to_map([gamma(i, j) for i, j in self._pairs])
        return maps

    @functools.cached_property
    def market(self) -> Market:
        """The market that is bumped. Each surface is replaced by the curve that the trade read, so the vols hold."""
        request = self.request
        return bumps.with_vol_curves(request.market, dict(zip(request.names, request.vol_curves, strict=True)))

    def reduced(self, market: Market, elapsed: float = 0.0) -> Problem:
        return reduce(self.request.trade, market, elapsed=elapsed)

    def at_prices(self, moves: Moves) -> Problem:
        request = self.request
        prices = {request.names[i]: request.jacobian.processes[i].price + move for i, move in moves}
        return self.reduced(bumps.with_prices(self.market, prices))

    def vega(self, price: int, pillar: int, stencils: Stencils) -> Row:
        name, curve = self.request.names[price], self.request.vol_curves[price]
        unit = np.arange(len(curve.pillars)) == pillar
        step = self.share * self._net_risk_share * largest_pillar_move(curve, pillar)

        def bumped(shift: float) -> Market:
            return bumps.with_vol_shifts(self.market, {name: shift * unit})

        return self._first_derivative((name, pillar), f"vega of {name!r}", bumped, step, stencils)

    @property
    def time_step(self) -> float:
        """Theta's step. Three of them must end before the first fixing or pillar."""
        times = self.request.problem.covariance.drivers.times
        return float(self.share * (times[1] if len(times) > 1 else self.request.problem.expiry) / 4)

    @functools.cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(zip(*(part.tolist() for part in self.request.pairs), strict=True))

    @functools.cached_property
    def _relative_deviation(self) -> float:
        """The underlying's standard deviation as a share of its gross forward, which sets the size of a bump."""
        is_random = self.request.problem.covariance.variances.any()
        return min(greek_scales(self.request, ()).deviation, 0.5) if is_random else 1e-3

    @functools.cached_property
    def _net_risk_share(self) -> float:
        """The underlying's standard deviation as a share of its fixings' own: small for a tight spread."""
        forwards, deviations, _ = fixings_of(self.request)
        own = np.average(deviations, weights=np.abs(forwards))
        return min(1.0, self._relative_deviation / own) if own else 1.0

    def _place(self, key: Hashable, build: Callable[[], Problem]) -> int:
        """Returns the index of the problem with this `key`, which is built the first time."""
        if key not in self._places:
            self.problems.append(build())
            self._places[key] = len(self.problems) - 1
        return self._places[key]

    def _price_step(self, price: int) -> float:
        size = self.request.units[price] * self.request.jacobian.move_sizes[price]
        return float(self.share * self._price_scale * size)

    @functools.cached_property
    def _price_scale(self) -> float:
        """The relative move over which the price curves. A barrier's is that up to the nearest date that it watches."""
        if (clearance := self.request.problem.payoff.clearance) is not None:  # no step may cross a continuous one
            return self._relative_deviation * min(clearance, 1.0)
        if not self.request.problem.payoff.watches_dates:
            return self._relative_deviation
        deviations = fixings_of(self.request)[1]
        return float(deviations[deviations > 0].min(initial=self._relative_deviation))

    def _first_derivative(
        self, key: tuple[Hashable, ...], what: str, bumped: Callable[[float], Market], step: float, stencils: Stencils
    ) -> Row:
        """Returns the first stencil whose markets are all valid: central, then forward, then backward."""

        def problem(node: int) -> Problem:
            return self.reduced(bumped(node * step))

        for stencil in (stencils.central, stencils.forward, {-at: -weight for at, weight in stencils.forward.items()}):
            with contextlib.suppress(InputError):
                return {
                    self._place((*key, node), functools.partial(problem, node)) if node else 0: weight / step
                    for node, weight in stencil.items()
                }
        analytic = ', or use "auto"' * self.request.problem.payoff.can_preintegrate
        raise InputError(
            f'greeks: "finite_difference" has no {what}, since the market is not valid if that input moves either way; '
            f"ask only for the other Greeks{analytic}"
        )

    def _cega(self, first: str, second: str, stencils: Stencils) -> Row:
        bumped = functools.partial(bumps.with_correlation_shift, self.market, first, second, among=self.request.names)
        step = self.share * min(self._net_risk_share**2, self._correlation_scale(first, second)) / 2
        what = f"cega of {first!r} and {second!r}"
        with contextlib.suppress(InputError):
            return self._first_derivative((first, second), what, bumped, step, stencils)
        # Neighbouring futures contracts are so correlated that only a much smaller step leaves the matrix valid.
        return self._first_derivative((first, second, "smaller"), what, bumped, step / 64, stencils)

    def _correlation_scale(self, first: str, second: str) -> float:
        """A barrier sees the jump between two prices, as at a roll, whose variance is 2 (1 − |ρ|) of their own."""
        problem, names = self.request.problem, self.request.names
        drivers = problem.covariance.drivers
        if not (problem.payoff.watches_dates or problem.payoff.clearance is not None) or len(drivers.times) < 2:
            return 1.0
        gap = 1 - abs(drivers.correlation[names.index(first), names.index(second)])
        return float(2 * gap + np.median(np.diff(drivers.times)) / drivers.times[-1])

    def _theta(self, stencil: Stencil) -> Row:
        step = self.time_step
        return {
            self._place(("theta", node), functools.partial(self.reduced, self.market, node * step))
            if node
            else 0: weight / step
            for node, weight in (stencil.items() if step else ())
        }


def to_map(rows: list[Row]) -> SparseMap:
    index = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    columns = np.array([scenario for row in rows for scenario in row], dtype=np.int64)
    return SparseMap(len(rows), index, columns, np.array([weight for row in rows for weight in row.values()]))
