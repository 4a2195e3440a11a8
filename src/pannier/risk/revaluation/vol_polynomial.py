"""Values an option on one asset whose consistent smile changes only with its vols, from a few fits for the whole run.

The asset's vols have one multiplier u in a scenario, and the value is smooth in it. So the smile is fitted at a few
Chebyshev points over the scenarios' range, which all the asset's options share. Each fit's formula values the
scenario's own forwards, and V / (u + 1) is taken as the polynomial in z = (u − 1) / (u + 1) through those values. That
coordinate is about ½ ln u, but stays finite, and far out the value grows like u, as an option's does.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import DeviceArray, Floats
from pannier.core.caveats import holding_warnings
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.kernels.horizon import HorizonValues
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.states import ScaledMarketMoves
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.pricers.formula import FormulaPricer, formulas
from pannier.risk.revaluation.pricers.interpolation import InterpolatedPricer
from pannier.risk.revaluation.workers import Workers

# The widest range of z for two knots, for three, and so on. Each keeps the error near 1e-4 of an option's value.
_WIDTHS = 0.01, 0.08, 0.25, 0.5, 0.8, 1.0, 1.2, 1.35
_LEAST_MULTIPLIER = -0.5  # no market has one below zero, but a proxy's grid may
_TRADES_PER_TASK = 128


@dataclasses.dataclass(frozen=True, eq=False)
class VolPolynomial:
    """A `Pricer` between the `pricers` at the `knots` of z, the first of which is 0. A vol move is (u − 1) × `unit`."""

    trade: MovingTrade
    pricers: Sequence[FormulaPricer]
    knots: Floats
    unit: float

    @property
    def cost(self) -> float:
        return sum(each.cost + 10 for each in self.pricers)

    @functools.cached_property
    def _kernel(self) -> HorizonValues:
        rows = np.arange(len(self.trade.aged.risk_factors))
        return HorizonValues([each.as_trade(rows, 0.0, each.scale or 1.0) for each in self.pricers])

    @functools.cached_property
    def _coefficients(self) -> Floats:
        """Takes the kernel's values to the coefficients of the polynomial, from the highest power down."""
        return np.linalg.inv(np.vander(self.knots)) * (1 - self.knots) / 2 * [each.scale for each in self.pricers]

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        xp, first_vol_row = backend.xp, len(self.trade.aged.risk_factors)
        at_knots = backend.evaluate(self._kernel, moves[:first_vol_row]).astype(np.float64)
        sums = xp.maximum(2 + moves[first_vol_row].astype(np.float64) / self.unit, 1 + _LEAST_MULTIPLIER)  # u + 1
        z, (values, *lower) = 1 - 2 / sums, xp.asarray(self._coefficients) @ at_knots
        for coefficient in lower:
            values = values * z + coefficient
        return values * sums


def candidates(book: Book) -> dict[int, ScaledMarketMoves]:
    """Returns the states of the positions that may have such a pricer, by their places.

    On several assets the formula's own error changes too much with the vols for `tail/probes.py` to check it.
    """
    pricers = enumerate(position.pricer for position in book.positions)
    found = {at: each.one_vol_states for at, each in pricers if isinstance(each, InterpolatedPricer)}
    return {at: states for at, states in found.items() if states and not states.trade.aged.is_simulated}


def with_vol_polynomials(workers: Workers, book: Book, moves: Floats) -> Book:
    """Returns the book with these pricers where they serve. `moves` span the run's vol moves, price by price."""
    wanted, positions = list[tuple[int, ScaledMarketMoves, Floats]](), list(book.positions)
    for at, states in candidates(book).items():
        own = moves[states.trade.prices]
        ends = np.array([min(own.min(), 0.0), max(own.max(), 0.0)]) / states.units[0] ** states.is_shift
        if (own == own[0]).all() and ends[0] > -1 and np.ptp(ends := ends / (ends + 2)) <= _WIDTHS[-1]:
            wanted.append((at, states, _knots(*ends.tolist())))
    tasks = [wanted[start : start + _TRADES_PER_TASK] for start in range(0, len(wanted), _TRADES_PER_TASK)]
    for pricers in workers.map(_pricers, None, tasks, 0.05, is_python=True) if tasks else ():
        for at, pricer in pricers.items():
            positions[at] = dataclasses.replace(positions[at], pricer=pricer)
    return Book(book.valuation, positions, book.risk_factors)


def _knots(low: float, high: float) -> Floats:
    """Returns 0, and the Chebyshev extrema of this range but for the one that is nearest to it."""
    if low == high:
        return np.zeros(1)
    points = np.polynomial.chebyshev.chebpts2(2 + int(np.searchsorted(_WIDTHS, high - low)))
    points = low + (high - low) * (points + 1) / 2
    return np.append(0.0, np.delete(points, np.abs(points).argmin()))


def _pricers(_: None, wanted: Sequence[tuple[int, ScaledMarketMoves, Floats]], __: Backend) -> dict[int, VolPolynomial]:
    """A position that has no market at one of its knots is left out, and its scenarios then meet the cause."""
    laws = dict[int, list[AgedTrade]]()
    for at, states, knots in wanted:
        points = np.tile(2 * np.arctanh(knots), (states.vol_count, 1))
        with contextlib.suppress(InputError), holding_warnings():
            states.prepare(points)
            laws[at] = [states.trade_at(point) for point in points.T]
    pricers = iter(formulas([(aged, None) for own in laws.values() for aged in own]))
    return {
        at: VolPolynomial(each.trade, [next(pricers) for _ in knots], knots, each.units[0] ** each.is_shift)
        for at, each, knots in wanted
        if at in laws
    }
