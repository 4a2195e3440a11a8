"""The bumped problems of Greeks under the consistent smile. The surfaces stay in the market, and are fitted again."""

import dataclasses
import functools
import itertools
from typing import Self

import numpy as np

from pannier.market import bumps
from pannier.market.market import Market, risk_factors
from pannier.market.process import Process
from pannier.payoffs.continuous_barrier import ContinuousBarrier
from pannier.problem.problem import Problem
from pannier.problem.smiles.geometric import OnGeometricMeans
from pannier.problem.smiles.process import ConsistentPrice
from pannier.sensitivities.figures import Label
from pannier.sensitivities.methods.market_bumps import Bump, market_bumps
from pannier.sensitivities.methods.stencils import BumpedProblems, Moves, Row, Stencils
from pannier.sensitivities.request import GreeksRequest

_LEAST_SECOND_SHARE = 1 / 64  # a second difference by a smaller step of the vols would magnify the fit's rounding


def _rates(market: Market) -> list[object]:
    return [market.rate, *(getattr(asset, "rate", None) for asset in market.assets.values())]


def slides(request: GreeksRequest) -> bool:
    """Whether a move in some price changes its smile in moneyness, as it does on a surface by strike."""
    skewed = risk_factors(request.market).skewed
    return any(skewed[name].is_by_strike for name in request.names if name in skewed)


@dataclasses.dataclass(eq=False)
class RefittedProblems(BumpedProblems):
    """A fit takes milliseconds, so the bumped markets share those of the prices that they leave alone."""

    _fits: dict[tuple[str, float], Process] = dataclasses.field(default_factory=dict)  # by name and price

    @classmethod
    def of(cls, request: GreeksRequest, share: float) -> Self:
        """Vega is by the quoted pillars, so each fitted price's vol curve is taken at the money."""
        jacobian, curves = request.jacobian, list(request.vol_curves)
        for index, process in enumerate(jacobian.processes):
            if isinstance(process, ConsistentPrice):
                curves[index] = process.quotes.at_the_money
        jacobian = dataclasses.replace(jacobian, quoted_curves=tuple(curves), smile=None)
        return cls(dataclasses.replace(request, jacobian=jacobian), share)

    @functools.cached_property
    def market(self) -> Market:
        """The convention is pinned, so that no bump falls back to another."""
        return bumps.with_smile(self.request.market, "consistent" if self.request.problem.smile_fits else "by_strike")

    def reduced(self, market: Market, elapsed: float = 0.0) -> Problem:
        factors, base = risk_factors(market), risk_factors(self.market)
        keys = {
            name: (name, factors.processes[name].price)
            for name in self.request.problem.smile_fits or ()
            if _rates(market) == _rates(self.market)
            and factors.processes[name].quoted_vol == base.processes[name].quoted_vol
        }
        self._fits |= {(name, process.price): process for name, process in base.fitted.items()}
        factors.fitted.update({name: self._fits[key] for name, key in keys.items() if key in self._fits})
        problem = super().reduced(market, elapsed)
        self._fits |= {key: factors.fitted[name] for name, key in keys.items()}
        if len(problem.payoff.strikes) == len(self.request.problem.payoff.strikes):
            return problem
        return dataclasses.replace(problem, payoff=self.request.problem.payoff)  # one part of a long ladder

    def holding_smiles(self, moves: Moves) -> Problem:
        """Returns the problem at moved prices with every smile held in moneyness, so that only its forwards change."""
        problem, links = self.request.problem, self.request.jacobian.links
        changes = np.zeros(len(self.request.names))
        for price, move in moves:
            changes[price] = move / self.request.units[price]
        change = changes[links.price]
        # The second part is zero if the forward is a power of the price.
        logs = links.elasticity * np.log1p(change) + (links.curvature + links.elasticity) * change**2 / 2
        ratios, payoff = np.exp(np.bincount(links.term, links.power * logs)), problem.payoff
        if isinstance(payoff, OnGeometricMeans):  # the level at which each price's tail starts moves with it
            by_sum = np.ones(len(problem.accrued))
            by_sum[problem.sum_index] = ratios
            payoff = dataclasses.replace(payoff, tails=payoff.tails * by_sum[payoff.sums :, None] ** [1, 0])
        moved = dataclasses.replace(problem, forwards=problem.forwards * ratios)
        return dataclasses.replace(moved, payoff=payoff.given(moved))

    def vega(self, price: int, pillar: int, stencils: Stencils) -> Row:
        """A pillar after the one that covers the price's last fixing has none. A quanto's rate counts to the end."""
        jacobian = self.request.jacobian
        times = jacobian.links.time[(jacobian.links.price == price) | (price in jacobian.quanto_driver)]
        is_unused = pillar and self.request.vol_curves[price].pillars[pillar - 1] >= times.max(initial=0.0)
        return {} if is_unused else super().vega(price, pillar, stencils)

    def on_request(self, stencils: Stencils) -> dict[Label, Row]:
        """Returns the stencils of vanna, volga and rho by currency, if they are wanted."""
        rows = {}
        for index, bump in enumerate(market_bumps(self.request, self.market, self.request.wanted)):
            step = max(self.share, _LEAST_SECOND_SHARE) * bump.span / 2
            for label in bump.figures:
                if label[0] == "rho_by_currency":
                    rows[label] = self._first_derivative(label, f"rho of {label[1]}", bump.moved, step, stencils)
                    continue
                # Vanna is a quarter of the difference between the second differences along two diagonals.
                price, row = self.request.names.index(label[1]), Row()
                move = self._price_step(price)
                sides = {0: step**-2} if label[0] == "volga" else {side: side / (4 * move * step) for side in (1, -1)}
                for (side, factor), (node, weight) in itertools.product(sides.items(), stencils.second.items()):
                    build = functools.partial(self._at_vol_and_price, bump, node * step, price, node * side * move)
                    place = self._place(("vol", index, node, side), build) if node else 0
                    row[place] = row.get(place, 0.0) + factor * weight
                rows[label] = row
        return rows

    def _at_vol_and_price(self, bump: Bump, shift: float, price: int, move: float) -> Problem:
        prices = {self.request.names[price]: self.request.jacobian.processes[price].price + move}
        return self.reduced(bumps.with_prices(bump.moved(shift), prices))

    @property
    def time_step(self) -> float:
        """As long as the first fixing allows, because a short step would magnify the fit's rounding."""
        times, payoff = self.request.problem.covariance.drivers.times, self.request.problem.payoff
        first = payoff.anchor if isinstance(payoff, ContinuousBarrier) and not payoff.starts_later else times[1]
        return float(min(first, self.share * times[-1]) / 4)
