"""One holding in the scenarios that are re-priced, where each scenario may change its law.

Reducing a trade on a moved market takes a millisecond, so many scenarios are treated together, with code that the fast
revaluation uses too. That counts only if the pricing code agrees on the moved markets of the extreme scenarios.
Otherwise every scenario is reduced on its own market.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.market.market import risk_factors
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade
from pannier.risk.revaluation.ageing.moved_laws import MovedLaws, moved_laws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.vol_response import VolResponse
from pannier.risk.revaluation.pricers.nested import nested
from pannier.risk.revaluation.pricers.payoff_rows import follows_variance
from pannier.risk.revaluation.pricers.plain_average import PlainAverage
from pannier.risk.tail.on_laws import simulate_on_laws
from pannier.risk.tail.scenario_laws import scenario_laws, unfixed_laws

_FEW_SCENARIOS = 4  # up to here, each is simply reduced on its own market
_ROUNDING = 1e-9  # two laws that differ by less, relative to their largest figure, are the same
_FIT_ROUNDING = 1e-6  # the same for two fits of a smile, which may stop one step apart
_PATHS_SAVED, _FEWEST_PATHS = 16, 64  # in the difference from a control variate
_MOST_NOISE = 4.0  # of that difference, over the control's own: with more, the scenario is simulated in full


class InScenarios(NamedTuple):
    """A holding with its own `moves`, and the `vol_moves` of the whole market. If it `is_held`, its law stays.

    Under the consistent smile it may have `laws`, which the pricing code has confirmed.
    """

    trade: MovingTrade
    moves: Floats
    vol_moves: Floats
    is_held: bool
    laws: MovedLaws | None

    @classmethod
    def of(cls, trade: MovingTrade, moves: Floats, vol_moves: Floats, is_held: bool) -> "InScenarios":
        laws = None if is_held or moves.shape[1] <= _FEW_SCENARIOS else _confirmed(trade, moves, vol_moves)
        if laws is None and not is_held:
            trade.fit_together(moves)
        return cls(trade, moves, vol_moves, is_held, laws)

    def repriced(self, column: int) -> AgedTrade:
        """All the holdings that read no smile share a scenario's market with its vols moved."""
        trade, valuation = self.trade, self.trade.valuation
        if self.laws is not None:
            return self.laws.trade(column)
        if trade.sliding or trade.aged.problem.smile_fits:
            return trade.repriced(self.moves[:, column])
        named = zip(risk_factors(valuation.market).names, self.vol_moves[:, column].tolist(), strict=False)
        return trade.repriced(self.moves[:, column], valuation.moved_market(list(named)))

    def confirmed_laws(self) -> tuple[Floats, Floats] | None:
        """Returns the `scenario_laws`, if there are any and the moved markets have the same."""
        if self.laws is not None:
            return unfixed_laws(self.laws, self.moves) if self.laws.are_small else None
        if self.moves.shape[1] <= _FEW_SCENARIOS or (laws := scenario_laws(self.trade, self.moves)) is None:
            return None
        for column in self._extremes(self.moves):
            moved = self.repriced(column)
            forwards = moved.terms.forwards * moved.terms.multipliers(self.moves[:, column, None])[:, 0]
            if not (_agree(laws[0][column], forwards) and _agree(laws[1][column], moved.problem.covariance.dense)):
                return None
        return laws

    def simulate(self, backend: Backend, paths: int, values: Floats) -> None:
        """Fills in the missing `values`, (scrambles, scenarios), by nested simulation."""
        trade, method, response = self.trade, self.trade.valuation.method, self.trade.response
        if self.laws is not None:
            simulate_on_laws(trade, self.laws, self.moves, backend, paths, values)
        control = None
        if trade.is_expanded and response is not None and self.moves.shape[1] > _FEW_SCENARIOS:
            if not trade.has_proportional_vols:
                control = PlainAverage(trade.aged, method, response) if paths > _FEWEST_PATHS else None
            elif self._has_scaled_laws(response):
                values[:] = PlainAverage(trade.aged, method, response).reference(backend, self.moves, paths)
        # Where multipliers only approximate each law, they are a control variate, and the rest needs fewer paths.
        few = max(_FEWEST_PATHS, paths // _PATHS_SAVED)
        scaled, rough = (control.reference(backend, self.moves, each) if control else values for each in (paths, few))
        for column in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
            inner, moves = nested(self.repriced(column), method), self.moves[:, column, None]
            if control:
                rest = inner.reference(backend, moves, few)[:, 0] - rough[:, column]
                if rest.std() <= _MOST_NOISE * scaled.std(axis=0).mean():
                    values[:, column] = scaled[:, column] + rest
                    continue
            values[:, column] = inner.reference(backend, moves, paths)[:, 0]

    @staticmethod
    def _extremes(table: Floats) -> set[int]:
        """Returns the scenarios with the least and the largest entry in any row."""
        return {int(table.min(axis=0).argmin()), int(table.max(axis=0).argmax())} if table.size else set()

    def _has_scaled_laws(self, response: VolResponse) -> bool:
        aged = self.trade.aged
        for column in self._extremes(self.moves):
            scaled = response.scaled(aged, response.multipliers(self.moves[:, column, None])[:, 0])
            if not all(map(_agree, _signature(scaled), _signature(moved := self.repriced(column)))):
                return False
            if not follows_variance(aged.problem.payoff, moved.problem.payoff):
                return False
        return True


def _confirmed(trade: MovingTrade, moves: Floats, vol_moves: Floats) -> MovedLaws | None:
    """Returns the `moved_laws` if all have a market, and if that of the largest move has the same law."""
    if (laws := moved_laws(trade, moves)) is None or not laws.is_valid.all():
        return None
    valuation, own_vols, market = trade.valuation, moves[len(trade.aged.risk_factors) :], None
    column = int(np.linalg.norm(np.vstack([own_vols, trade.total_moves(moves)[trade.sliding]]), axis=0).argmax())
    shared = int(np.linalg.norm(vol_moves, axis=0).argmax())
    # Where only its own vols matter, one market with all the vols moved serves the whole book, with one batch of fits.
    if not trade.sliding and len(trade.aged.jacobian.price_of) == len(own_vols) and own_vols[:, shared].all():
        names = risk_factors(valuation.market).names
        named = list(zip(names, vol_moves[:, shared].tolist(), strict=True))
        with contextlib.suppress(InputError):  # which another price's move may raise
            market, column = valuation.moved_market(named), shared
            valuation.fit_together(names, [(named, ())])
    if market is None:
        trade.fit_together(moves[:, [column]])
    found, expected = map(_fitted_signature, (laws.trade(column), trade.repriced(moves[:, column], market)))
    return laws if all(_agree(*each, _FIT_ROUNDING) for each in zip(found, expected, strict=True)) else None


def _fitted_signature(aged: AgedTrade) -> list[Floats]:
    """Returns each fixing's first Hermite coefficients along the sum. A fit fixes those better than its own terms."""
    forwards, covariance = aged.terms.forwards, aged.problem.covariance
    fixings, slopes = aged.jacobian.links.observation[covariance.first_links], covariance.matvec(forwards)
    slopes /= np.sqrt(max(float(forwards @ slopes), 1e-300))
    coefficients = [np.bincount(fixings, forwards * slopes**power) for power in range(5)]
    return [coefficients[0], np.array(coefficients[1:])]


def _signature(aged: AgedTrade) -> tuple[Floats, Floats, Floats]:
    """Returns figures that tell one law from another, with no dense covariance."""
    forwards, covariance = aged.terms.forwards, aged.problem.covariance
    return forwards, covariance.variances, covariance.matvec(np.abs(forwards))


def _agree(first: Floats, second: Floats, rounding: float = _ROUNDING) -> bool:
    allowed = rounding * np.abs(second).max(initial=0.0)
    return first.shape == second.shape and bool((np.abs(first - second) <= allowed).all())
