"""The exact law of a trade under the consistent smile, in many scenarios at once.

A *term* is one weighted lognormal, and a fitted price makes four of each fixing. A scenario's fit changes only their
forwards, their loadings and the drivers' vols. So those of today's reduction are rescaled, which gives what a reduction
on the scenario's market would, at a small share of the cost.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.errors import InputError
from pannier.market.day_count import SAME_TIME
from pannier.market.market import risk_factors
from pannier.market.volatility import NO_MOVES, PriceMoves
from pannier.problem.law.covariance import Covariance
from pannier.problem.law.joint_law import Jacobian, term_forwards
from pannier.problem.law.terms import Terms
from pannier.problem.smiles.exponent import driver_curves
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, with_law
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.vol_response import has_vols_in_forwards

_MOST_CELLS = 1 << 23  # numbers in a temporary array
_PARTS = 4  # the exponentials of a fitted price. Any after those is its model's own constant


@dataclasses.dataclass(frozen=True, eq=False)
class MovedLaws:
    """The trade `aged`, with a row for each scenario in its `forwards`, its links' `loadings` and its drivers' `vols`.

    A scenario's log returns must still multiply those forwards. Where no market `is_valid`, the law is today's.
    """

    aged: AgedTrade
    forwards: Floats
    loadings: Floats
    vols: Floats  # (scenarios, steps, drivers)
    is_valid: Bools

    def __len__(self) -> int:
        return len(self.forwards)

    def __getitem__(self, which: Ints | slice) -> "MovedLaws":
        return MovedLaws(self.aged, self.forwards[which], self.loadings[which], self.vols[which], self.is_valid[which])

    def after_today(self) -> "MovedLaws":
        """Returns the laws with today's before them."""
        aged = self.aged
        today = aged.terms.forwards, aged.jacobian.links.loading, aged.problem.covariance.drivers.vols
        forwards, loadings, vols = (
            np.concatenate([first[None], rest])
            for first, rest in zip(today, (self.forwards, self.loadings, self.vols), strict=True)
        )
        return MovedLaws(aged, forwards, loadings, vols, np.append(True, self.is_valid))

    @property
    def are_small(self) -> bool:
        """Whether the `unfixed_covariances` and their tables take little memory."""
        covariance = self.aged.unfixed_covariance
        cells = len(covariance.term) ** 2 + covariance.drivers.vols.size * len(covariance.drivers.names)
        return len(self) * cells <= _MOST_CELLS

    def unfixed_covariances(self, padding: int) -> Floats:
        """Returns those of the terms that are still random, with so many rows and columns of zeros after them."""
        aged = self.aged
        loadings = (self.loadings * aged.jacobian.links.power)[:, aged.is_unfixed[aged.problem.covariance.term]]
        unit = dataclasses.replace(aged.unfixed_covariance, loading=np.ones(loadings.shape[1]))
        return np.pad(unit.under_vols(self.vols.transpose(1, 0, 2), loadings), [(0, 0), (0, padding), (0, padding)])

    def trade(self, at: int) -> AgedTrade:
        aged, (covariance, jacobian) = self.aged, self._law(at)
        problem, terms = with_law(aged.problem, self.forwards[at], covariance), aged.terms
        terms = dataclasses.replace(terms, forwards=self.forwards[at])
        return dataclasses.replace(aged, problem=problem, terms=terms, jacobian=jacobian)

    def _law(self, at: int) -> tuple[Covariance, Jacobian]:
        covariance, jacobian, loadings = self.aged.problem.covariance, self.aged.jacobian, self.loadings[at]
        drivers = dataclasses.replace(covariance.drivers, vols=self.vols[at])
        return (
            dataclasses.replace(covariance, drivers=drivers, loading=loadings * jacobian.links.power),
            dataclasses.replace(jacobian, links=dataclasses.replace(jacobian.links, loading=loadings)),
        )


def has_moved_laws(trade: MovingTrade) -> bool:
    """Not if the payoff or its buckets depend on the fit, or if the trade reads a smile that it has not fitted."""
    aged, fits = trade.aged, trade.aged.problem.smile_fits
    if not (fits and trade.moves) or aged.unbucketed is not None or trade.has_fitted_payoff:
        return False
    return fits.keys() >= risk_factors(trade.valuation.market).skewed.keys() & aged.jacobian.names


def moved_laws(trade: MovingTrade, moves: Floats) -> MovedLaws | None:
    """Returns the laws for these `moves` of the trade's own, or None if each scenario must be reduced on its market."""
    try:
        return _moved_laws(trade, moves) if has_moved_laws(trade) else None
    except InputError:  # the scenario at fault then meets the cause
        return None


def _moved_laws(trade: MovingTrade, moves: Floats) -> MovedLaws:
    aged, horizon, count = trade.aged, trade.valuation.horizon, moves.shape[1]
    jacobian, links, drivers = aged.jacobian, aged.jacobian.links, aged.problem.covariance.drivers
    vols, middles = np.empty((count, *drivers.vols.shape)), horizon + drivers.times - drivers.lengths / 2
    (levels, loadings), is_valid = np.ones((2, count, len(links.term))), np.ones(count, bool)
    for price, (name, own) in enumerate(zip(jacobian.names, _price_moves(trade, moves), strict=True)):
        is_open = (links.price == price) & (links.time > horizon + SAME_TIME) & (links.part < _PARTS)
        is_still = (np.array(own) == NO_MOVES).all(axis=0)
        is_moved = not is_still.all()
        if is_moved and name not in (aged.problem.smile_fits or ()):
            quoted = jacobian.quoted_curves[price]
            curve, valid = own.curve(quoted.pillars, quoted.implied)
        elif is_moved and is_open.any():
            fitted, part = trade.valuation.moved_price(name, own), links.part[is_open]
            times, at = np.unique(links.time[is_open], return_inverse=True)
            law = fitted.law(times, horizon)
            levels[:, is_open] = np.where(links.factor[is_open], 1.0, law.levels[:, at, part])
            loadings[:, is_open], curve, valid = law.loadings[:, at, part], law.vol, fitted.is_valid
        else:  # it stays as it is, or has fixed by the horizon
            vols[:, :, jacobian.price_of == price] = drivers.vols[:, jacobian.price_of == price]
            continue
        is_valid &= valid
        curves = driver_curves(jacobian.processes[price], curve, links.time, horizon, own.further)
        for driver, each in zip(np.flatnonzero(jacobian.price_of == price).tolist(), curves, strict=True):
            vols[:, :, driver] = each.forward[:, each.segments(middles)]
            vols[is_still, :, driver] = drivers.vols[:, driver]
        # A scenario that leaves this price alone keeps today's digits, whichever scenarios come with it.
        levels[np.ix_(is_still, is_open)] = loadings[np.ix_(is_still, is_open)] = 1.0
    forwards = aged.terms.forwards * np.multiply.reduceat(levels, aged.problem.covariance.first_links, axis=1)
    laws = MovedLaws(aged, forwards, loadings * links.loading, vols, is_valid)
    if has_vols_in_forwards(aged):
        terms = Terms(np.ones(len(aged.terms)), aged.problem.sum_index, links, np.zeros(0))
        forwards /= term_forwards(terms, aged.problem.covariance, jacobian)
        forwards *= [term_forwards(terms, *laws._law(at)) for at in range(count)]
    return laws


def _price_moves(trade: MovingTrade, moves: Floats) -> list[PriceMoves]:
    """The contracts of a strip share the multiplier of their further drivers, as in `bumps.with_vol_multipliers`."""
    names, kind = trade.aged.jacobian.names, trade.valuation.vol_moves
    multiplied, shifts, log_returns = np.zeros((3, len(names), moves.shape[1]))
    if kind:
        (shifts if kind == "shifts" else multiplied)[:] = moves[len(trade.aged.risk_factors) :]
    log_returns[trade.sliding] = trade.total_moves(moves)[trade.sliding]
    assets = np.array([risk_factors(trade.valuation.market).asset_of[name] for name in names])
    is_alike = (
        (assets[:, None] == assets) * np.array([len(each.drivers) > 1 for each in trade.aged.jacobian.processes]) * 1.0
    )
    further = is_alike @ multiplied / np.maximum(is_alike @ (multiplied != 0), 1)
    return list(map(PriceMoves, 1 + multiplied, shifts, 1 + further, log_returns))
