"""Values holdings accurately in a few scenarios, each on that scenario's own market.

A small vanilla in one scenario is one row for the stacked pricing engines. What they do not accept goes to nested
simulation. Every value comes as `SCRAMBLES` independent replicates, from points that all scenarios share.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.errors import InputError
from pannier.estimators.stacked.engines import allows_stacking, estimate_stack
from pannier.estimators.stacked.rounds import FEWEST_PATHS, MOST_PATHS
from pannier.kernels.backend import Backend
from pannier.kernels.interleaving import completed
from pannier.problem.batch.stacks import MOST_TERMS, Member, ProblemStack, padded_width
from pannier.problem.payoff import Vanilla
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.valuation import Valuation
from pannier.risk.revaluation.book import holding_error
from pannier.risk.revaluation.plain_trades import PlainTrades, plain_trades
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.pricers.nested import nested
from pannier.risk.tail.in_scenarios import InScenarios

_MOST_HELD_TERMS = 48  # with more, and one law for all scenarios, nested simulation is quicker, as it is set up once
_MOST_FITTED_TERMS = 96  # the same for the laws of the consistent smile, which share one construction of the paths
_PATHS_SAVED = 2  # the stacked engines' control variates need this many times fewer paths, at least


class _Rows(NamedTuple):
    """The holding at `place` in every scenario: its `forwards` (scenarios, terms) and their `covariance`."""

    place: int
    payoff: Vanilla
    scale: float
    accrued: float
    forwards: Floats
    covariance: Floats  # (scenarios, terms, terms), or one matrix for all


@dataclasses.dataclass(frozen=True, eq=False)
class Repricing:
    """`moves` has a column for each scenario: the log returns of `risk_factors`, and then any vol moves.

    With no `risk_factors` there is one scenario, in which nothing moves.
    """

    valuation: Valuation
    risk_factors: DatedRiskFactors | None
    moves: Floats
    paths: int

    def values(self, holdings: Sequence[Holding], backend: Backend, to_nest: set[int]) -> Floats:
        """Returns (holdings, scrambles, scenarios).

        The holdings at the places `to_nest` go to nested simulation, and so do any that this call adds there. That
        keeps the points of a value today common with those at the horizon.
        """
        values = np.full((len(holdings), SCRAMBLES, self.moves.shape[1]), np.nan)
        stacks = allows_stacking(self.valuation.method) and self.paths <= _PATHS_SAVED * MOST_PATHS
        plain = (
            [each for stack in plain_trades(holdings, self.valuation) for each in self._plain_rows(stack)]
            if stacks
            else []
        )
        rows = [each for each in plain if each.place not in to_nest]
        general, trades = set(range(len(holdings))) - {each.place for each in plain}, dict[int, InScenarios]()
        for place in sorted(general):
            with _naming(holdings[place]):
                trades[place] = self._in_scenarios(holdings[place])
                rows += self._general_rows(place, trades[place]) if stacks and place not in to_nest else []
        self._stacked(rows, backend, values)
        for place in np.flatnonzero(np.isnan(values).any(axis=(1, 2))).tolist():
            with _naming(holdings[place]):
                self._nested(trades.get(place) or self._in_scenarios(holdings[place]), backend, values[place])
            to_nest.add(place)
        return values

    def _log_returns(self, dated: DatedRiskFactors) -> Floats:
        return np.zeros((len(dated), 1)) if self.risk_factors is None else self.moves[self.risk_factors.rows_of(dated)]

    @property
    def _vol_moves(self) -> Floats:
        return self.moves[len(self.risk_factors or ()) :]

    def _in_scenarios(self, holding: Holding) -> InScenarios:
        trade = MovingTrade.of(holding, self.valuation)
        moves = self._log_returns(trade.aged.risk_factors)
        moves = np.vstack([moves, self._vol_moves[trade.prices]]) if self.valuation.vol_moves else moves
        return InScenarios.of(trade, moves, self._vol_moves, self.risk_factors is None or not trade.moves)

    def _plain_rows(self, stack: PlainTrades) -> Iterator[_Rows]:
        later, vol_moves = stack.later, self.valuation.vol_moves
        laws, prices, shifted = later.laws, later.term_prices, None
        if vol_moves == "shifts" and not laws.fixings.sloped.keys().isdisjoint(prices.ravel().tolist()):
            shifted = np.stack([later.shifted(shifts).laws.covariance for shifts in self._vol_moves.T], axis=1)
        forwards, sizes = laws.forwards, laws.is_term.sum(axis=1).tolist()
        for trade in stack.trades:
            row, own = trade.underlying, slice(sizes[trade.underlying])
            log_returns = self._log_returns(later.risk_factors[row])[later.factor_rows[row, own]]
            covariance = laws.covariance[row, own, own] if shifted is None else shifted[row, :, own, own]
            if vol_moves and shifted is None and not trade.payoff.is_linear:
                changes = self._vol_moves[prices[row, own]].T
                multipliers = 1 + (
                    changes / laws.fixings.vols[laws.places[row, own]] if vol_moves == "shifts" else changes
                )
                covariance = multipliers[:, None] * covariance * multipliers[:, :, None]
            if trade.payoff.is_linear or vol_moves or own.stop <= _MOST_HELD_TERMS:
                moved = forwards[row, own] * np.exp(log_returns.T)
                yield _Rows(
                    trade.place, trade.payoff, trade.scales[1], laws.underlyings[row].accrued, moved, covariance
                )

    def _general_rows(self, place: int, own: InScenarios) -> list[_Rows]:
        aged, count = own.trade.aged, own.moves.shape[1]
        problem, size = aged.problem, len(aged.terms) if own.laws is None else aged.is_unfixed.sum() + 1
        most = _MOST_HELD_TERMS if own.is_held else MOST_TERMS if own.laws is None else _MOST_FITTED_TERMS
        if aged.is_simulated or not 0 < size <= most:
            return []
        if own.is_held:
            laws = aged.terms.forwards * aged.terms.multipliers(own.moves).T, problem.covariance.dense
        elif together := own.confirmed_laws():
            laws = together
        elif own.laws is not None:
            return []
        else:
            trades = [own.repriced(column) for column in range(count)]
            if any(len(each.terms) != size or each.is_simulated for each in trades):  # a smile's fit fell back
                return []
            pairs = zip(trades, np.hsplit(own.moves, count), strict=True)
            forwards = np.vstack([each.terms.forwards * each.terms.multipliers(moves).T for each, moves in pairs])
            laws = forwards, np.array([each.problem.covariance.dense for each in trades])
        return [_Rows(place, problem.vanilla, problem.scale, problem.accrued.item(0), *laws)]

    def _stacked(self, entries: Sequence[_Rows], backend: Backend, values: Floats) -> None:
        """Fills in the values that the engines accept."""
        by_width, count = dict[int, list[_Rows]](), values.shape[2]
        for each in entries:
            if each.payoff.is_linear:
                values[each.place] = each.scale * (each.forwards.sum(axis=1) + each.accrued - each.payoff.strikes[0])
            else:
                by_width.setdefault(padded_width(each.forwards.shape[1]), []).append(each)
        paths = max(FEWEST_PATHS, 1 << (self.paths // _PATHS_SAVED - 1).bit_length())
        method = dataclasses.replace(self.valuation.method, paths=paths, max_paths=None, atol=None, rtol=1e-6)
        for width, group in by_width.items():
            pairs = [(each, column) for each in group for column in range(count)]
            for start in range(0, len(pairs), step := max(1, 2 * backend.block_cells // width**2)):
                own = pairs[start : start + step]
                estimates = completed(estimate_stack(_stack_of(own, width), method, backend))
                deviations = estimates.deviations.reshape(len(own), SCRAMBLES, -1).mean(axis=2)
                found = np.where(estimates.is_done, estimates.values, np.nan)[:, None] + deviations
                values[[each.place for each, _ in own], :, [column for _, column in own]] = found

    def _nested(self, own: InScenarios, backend: Backend, values: Floats) -> None:
        """Fills in a holding's missing values, or all of them if its law is the same in every scenario."""
        method = self.valuation.method
        if own.is_held:
            values[:] = nested(own.trade.aged, method).reference(backend, own.moves, self.paths)
        else:
            own.simulate(backend, self.paths, values)
        if not np.isfinite(values).all():
            raise InputError(
                f"its reference value overflows {backend.precision} precision; check the vols and the moves"
            )


@contextlib.contextmanager
def _naming(holding: Holding) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise holding_error(holding, error) from None


def _stack_of(pairs: Sequence[tuple[_Rows, int]], width: int) -> ProblemStack:
    """Returns a stack with an underlying and a member for each of these holdings in one scenario."""
    forwards, covariance, members = np.zeros((len(pairs), width)), np.zeros((len(pairs), width, width)), []
    sizes = [each.forwards.shape[1] for each, _ in pairs]
    for row, ((each, column), size) in enumerate(zip(pairs, sizes, strict=True)):
        forwards[row, :size] = each.forwards[column]
        covariance[row, :size, :size] = (
            each.covariance[column % len(each.covariance)] if each.covariance.ndim == 3 else each.covariance
        )
        members.append(Member.of(row, each.payoff, each.scale))
    return ProblemStack(
        members, forwards, covariance, np.array(sizes), np.array([each.accrued for each, _ in pairs]), []
    )
