"""A holding whose law may change from one scenario to the next: its vols move, or it reads them from a smile.

`repriced` reduces it again on a scenario's market, which is exact and slow. For many scenarios, `response` gives a
multiplier for each vol instead. A trade that `is_refitted` has none, and is interpolated between repriced ones.
"""

import dataclasses
import functools

import numpy as np

from pannier.contracts.positions import Position
from pannier.core.arrays import Floats, Ints
from pannier.market.market import Market, risk_factors
from pannier.market.volatility import Smile, VolCurve, forward_vols
from pannier.payoffs.continuous_barrier import ContinuousBarrier
from pannier.problem.law.joint_law import joint_law
from pannier.problem.law.smile_reading import level_parts
from pannier.problem.reduction import reduce_with_jacobian
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, aged_from, with_law
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.ageing.scenario_smile import ScenarioSmile
from pannier.risk.revaluation.ageing.term_series import can_expand
from pannier.risk.revaluation.ageing.touches import Touches
from pannier.risk.revaluation.ageing.valuation import Moves, Valuation
from pannier.risk.revaluation.ageing.vol_response import VolResponse, has_vols_in_forwards

_MOST_PARTS = 2_048  # of all the terms' logarithms, if each has several: their covariance is formed as a matrix


@dataclasses.dataclass(frozen=True, eq=False)
class MovingTrade:
    """The holding `today`, and `aged` to the horizon of the `valuation`."""

    holding: Holding
    valuation: Valuation
    today: AgedTrade
    aged: AgedTrade

    @classmethod
    def of(cls, holding: Holding, valuation: Valuation) -> "MovingTrade":
        today, aged = holding.aged_trades(valuation.market, valuation.horizon)
        if valuation.draws_touches and (touches := Touches.of(today, aged, valuation.horizon)):
            aged = dataclasses.replace(aged, is_touched=touches)
        return cls(holding, valuation, today, aged)

    @functools.cached_property
    def prices(self) -> Ints:
        """The positions in the market of its prices, whose vol moves follow its log returns."""
        return np.array([risk_factors(self.valuation.market).positions[name] for name in self.aged.jacobian.names])

    @property
    def input_count(self) -> int:
        return len(self.aged.risk_factors) + len(self.prices) * bool(self.valuation.vol_moves)

    @functools.cached_property
    def sliding(self) -> list[int]:
        """The trade's prices that have a smile along which a scenario's log returns move it."""
        aged, skewed = self.aged, risk_factors(self.valuation.market).skewed
        smiles = {at: skewed[name] for at, name in enumerate(aged.jacobian.names) if name in skewed}
        # A fitted smile scales with its price, but for the floor under a geometric mean and a barrier's bridges.
        reading = aged.jacobian.smile
        is_by_level = (reading is not None and reading.strike is not None) or self.has_fitted_payoff
        return [at for at, smile in smiles.items() if smile.is_by_strike or is_by_level]

    @property
    def has_fitted_payoff(self) -> bool:
        """Whether a fitted smile enters its payoff, as a geometric mean's floor or a continuous barrier's bridges."""
        if not self.aged.problem.smile_fits:
            return False
        from pannier.problem.smiles.geometric import OnGeometricMeans  # it needs SciPy, which is slow to import

        return isinstance(self.aged.problem.payoff, OnGeometricMeans | ContinuousBarrier)

    @functools.cached_property
    def moves(self) -> bool:
        """Whether a scenario can change more than its forwards' multipliers."""
        aged = self.aged
        if isinstance(self.holding.item, Position) or not (self.valuation.vol_moves or self.sliding):
            return False
        is_random = bool((aged.jacobian.links.time > self.valuation.horizon).any())
        return is_random and (not aged.problem.payoff.is_linear or bool(aged.unbucketed) or has_vols_in_forwards(aged))

    @functools.cached_property
    def is_refitted(self) -> bool:
        """Whether it moves in a way that no multipliers of its vols can follow, as under the consistent smile."""
        return self.moves and (bool(self.aged.problem.smile_fits) or not self.can_scale)

    @functools.cached_property
    def can_scale(self) -> bool:
        """Whether its vols can be given multipliers: none is a zero that is shifted, and it is not too large."""
        jacobian, covariance = self.aged.jacobian, self.aged.problem.covariance
        has_zero = self.valuation.vol_moves == "shifts" and not all(
            each.implied.all() for each in jacobian.quoted_curves
        )
        most_links = min(int(np.bincount(covariance.term).max()), len(jacobian.price_of))
        is_large = self.aged.unbucketed is not None or (most_links > 1 and most_links * covariance.size > _MOST_PARTS)
        return not (has_zero or is_large)

    @functools.cached_property
    def smile(self) -> ScenarioSmile | None:
        """How it reads its surfaces by strike, if a scenario changes that."""
        if not self.sliding or self.aged.problem.smile_fits or self.aged.unbucketed:
            return None
        return ScenarioSmile.of(self.aged, self.prices.tolist(), self.valuation.horizon)

    @functools.cached_property
    def response(self) -> VolResponse | None:
        if not self.moves or self.is_refitted:
            return None
        return VolResponse.of(self.aged, self.smile, self.valuation.vol_moves, self.valuation.horizon)

    @functools.cached_property
    def is_expanded(self) -> bool:
        """Whether it is simulated, and one set of inner paths can follow its `response` through every scenario."""
        return self.aged.is_simulated and self.response is not None and can_expand(self.aged, self.response)

    @property
    def has_proportional_vols(self) -> bool:
        """Whether each price's vols change in one proportion, which a shift or a smile spoils on a term structure."""
        is_bent = self.smile is not None or self.valuation.vol_moves == "shifts"
        return not is_bent or all(len(curve.pillars) == 1 for curve in self.aged.jacobian.quoted_curves)

    @functools.cached_property
    def _level_weights(self) -> Floats:
        """For each price, the weights on the log returns that give the move of its level, as this trade sees it.

        Under mean reversion a later forward takes only a share of a driver's move, while a moved market may pass on
        all of it. So the level is the one that moves the trade's open fixings as far as the scenario does, on average.
        """
        aged, links, dated = self.aged, self.aged.jacobian.links, self.aged.risk_factors
        weights = np.zeros((len(self.prices), len(dated)))
        weights[:, dated.latest] = dated.prices[dated.latest] == self.prices[:, None]
        sizes = np.abs(links.power * aged.jacobian.weights[links.term] * links.loading) * (
            links.time > self.valuation.horizon
        )
        responses = (
            links.response if self.valuation.horizon else np.where(links.factor, links.response, links.elasticity)
        )
        for price, row in np.argwhere(weights).tolist():
            own = sizes * (links.price == price) * (links.factor == 0)
            firsts = np.flatnonzero(own)
            if (whole := own @ links.elasticity) and (responses != links.elasticity)[links.price == price].any():
                weights[price, row] = own[firsts] @ responses[firsts + dated.factors[row]] / whole
        return weights

    def total_moves(self, log_returns: Floats) -> Floats:
        """Returns the move of the level of each of its prices."""
        return self._level_weights @ log_returns[: len(self.aged.risk_factors)]

    def log_returns_of(self, totals: Floats) -> Floats:
        """Returns log returns whose `total_moves` are these, for the `sliding` prices."""
        dated, weights = self.aged.risk_factors, self._level_weights[self.sliding]
        each = (dated.drivers[:, None] == dated.drivers[np.abs(weights).argmax(axis=1)]) * 1.0
        return each @ (totals / np.maximum(weights.max(axis=1, initial=0.0), 1e-300))

    def _named(self, moves: Floats) -> tuple[Moves, Moves]:
        """Returns one scenario's vol moves, and the moves of the `sliding` prices."""
        names, totals = self.aged.jacobian.names, self.total_moves(moves).tolist() if self.sliding else []
        vol_moves = list(zip(names, moves[len(self.aged.risk_factors) :].tolist(), strict=False))
        return vol_moves, [(names[at], totals[at]) for at in self.sliding]

    def fit_together(self, moves: Floats) -> None:
        """Fits any consistent smiles for all these scenarios at once, which `repriced` then finds ready."""
        if self.aged.problem.smile_fits:
            self.valuation.fit_together(self.aged.jacobian.names, [self._named(each) for each in moves.T])

    def repriced(self, moves: Floats, with_vols: Market | None = None) -> AgedTrade:
        """Returns the aged trade on the market of one scenario, with forwards that its log returns must still multiply.

        `with_vols` is a market whose vols have made that scenario's moves, if there is one already.
        """
        valuation, aged, names = self.valuation, self.aged, self.aged.jacobian.names
        if not moves.any() and self.is_refitted:
            return aged
        (vol_moves, price_moves), totals = self._named(moves), np.zeros(len(names))
        totals[self.sliding] = [move for _, move in price_moves]
        market = valuation.moved_market(vol_moves, price_moves) if with_vols is None else with_vols
        if self.smile is None:
            problem, jacobian = reduce_with_jacobian(
                self.holding.item, market, elapsed=valuation.horizon, means_apart=True
            )
        else:
            factors, curves = risk_factors(market), self._curves_read_on(market, self.smile, moves)
            law = joint_law(self.smile.reading.products, list(names), factors, None, valuation.horizon, curves)
            problem, jacobian = with_law(aged.problem, law.forwards, law.covariance), law.jacobian
        links = jacobian.links
        growth = np.bincount(links.term, links.power * links.elasticity * totals[links.price])
        problem = dataclasses.replace(problem, forwards=problem.forwards * np.exp(-growth))
        moved = aged_from(self.today, problem, jacobian, valuation.market, valuation.horizon)
        return moved if aged.is_touched is None else dataclasses.replace(moved, is_touched=aged.is_touched)

    def _curves_read_on(self, market: Market, smile: ScenarioSmile, moves: Floats) -> tuple[VolCurve, ...]:
        """Reads the moved market's surfaces with the code that prices the trade."""
        processes, horizon, curves = risk_factors(market).processes, self.valuation.horizon, []
        for price, moneyness in enumerate(smile.repriced_moneyness(moves).tolist()):
            process = processes[self.aged.jacobian.names[price]]
            if isinstance(vol := process.drivers[0].vol, Smile):
                forwards, constant, _ = level_parts(process, vol, horizon)
                levels = moneyness * forwards + constant
                if len(process.drivers) > 1 or (horizon and process.drivers[0].decay):  # no market's curve moves so
                    levels = smile.levels(price, np.array([moneyness]), moves[:, None])[:, 0]
                # A calendar arbitrage leaves a forward vol of zero, which `tail/arbitrages.py` reports.
                implied = np.maximum(vol.read(levels)[0], 0.0)
                vol = VolCurve(vol.pillars, implied, forward_vols(vol.pillars, implied)[0])
            curves.append(vol)
        return tuple(curves)
