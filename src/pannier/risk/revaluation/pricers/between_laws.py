"""Revalues a trade whose consistent smile changes with the scenario, between its laws in a few of the scenarios.

`state_polynomial.py` chooses those *nodes*, and `moved_laws.py` gives their laws. A formula's values are interpolated
(`formula_polynomial.py`), and a simulated payoff's paths (`law_series.py`).
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import DeviceArray, Floats
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.ageing.law_series import DriverStates, Nodes, law_families
from pannier.risk.revaluation.ageing.moved_laws import moved_laws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.state_polynomial import StatePolynomial
from pannier.risk.revaluation.ageing.states import ScaledMarketMoves
from pannier.risk.revaluation.pricers.formula import FormulaPricer, Pricer, quadrature_nodes
from pannier.risk.revaluation.pricers.formula_polynomial import FormulaPolynomial
from pannier.risk.revaluation.pricers.interpolation import InterpolatedPricer
from pannier.risk.revaluation.pricers.nested import NestedPricer
from pannier.risk.revaluation.pricers.plain_average import PlainAverage

# Of a `StatePolynomial`. The usual one keeps a value's error near 2e-4 of its deviation.
_LOOSE, _USUAL, _TIGHT = 1e-3, 1e-4, 5e-6
# What its smallest monomials may add to a value, over its deviation. The error is mostly a few times less.
_SMALL_CHANGE, _MOST_CHANGE = 5e-3, 3e-2
_MOST_COST = 10.0  # of a formula's polynomial, over that of the lattice, which also builds many pricers as it goes
_FEW_RETURNS = 4  # a formula on more risk factors seldom has series in them that would cut that cost


@dataclasses.dataclass(frozen=True, eq=False)
class BetweenLaws:
    """A `Pricer` that gives the scenarios which its `polynomials` cover to `within`, and the others to `beyond`."""

    states: ScaledMarketMoves
    polynomials: Sequence[StatePolynomial]
    within: FormulaPolynomial | NestedPricer
    beyond: InterpolatedPricer

    @property
    def cost(self) -> float:
        return self.within.cost

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        states = self.states.of(on_host(backend, moves))
        is_covered = np.all([each.covers(states) for each in self.polynomials], axis=0)
        if is_covered.all():
            return self.within.values(backend, moves)
        values = backend.xp.empty(len(is_covered))
        for pricer, own in ((self.within, np.flatnonzero(is_covered)), (self.beyond, np.flatnonzero(~is_covered))):
            if len(own):
                values[backend.xp.asarray(own)] = pricer.values(backend, moves[:, backend.xp.asarray(own)])
        return values


class NoNodesError(Exception):
    """A polynomial would need too many nodes, or one that has no law."""


def formulas_of(pricer: Pricer) -> Sequence[FormulaPricer]:
    """Returns the formulas that a pricer is, or interpolates by a polynomial. Any other kind has none."""
    if isinstance(pricer, BetweenLaws) and isinstance(pricer.within, FormulaPolynomial):
        return pricer.within.pricers
    return [pricer] if isinstance(pricer, FormulaPricer) else []


def most_quadrature_nodes(pricer: Pricer) -> float:
    return max(map(quadrature_nodes, formulas_of(pricer)), default=np.inf)


def can_interpolate_paths(trade: MovingTrade) -> bool:
    """Whether it is simulated, and its payoff is the same under every law. A continuous barrier's is not."""
    aged = trade.aged
    return aged.is_simulated and aged.problem.payoff.clearance is None and trade.can_scale and aged.is_option


def between_laws(
    lattice: InterpolatedPricer, moves: Floats, sample: Floats, count: int, backend: Backend
) -> BetweenLaws | None:
    """Returns a pricer for `count` scenarios, or None if the `lattice` serves them better.

    `moves` span those scenarios, and `sample` has a few typical ones.
    """
    states = lattice.scaled_states
    assert states is not None
    if isinstance(origin := lattice.origin, NestedPricer):
        return _on_paths(lattice, states, origin, moves, backend) if can_interpolate_paths(states.trade) else None
    cloud = states.of(moves)

    def fitted(tolerance: float) -> tuple[FormulaPolynomial, float, float] | None:
        polynomial = StatePolynomial.of(states, cloud, tolerance)
        if polynomial is None or not (is_covered := polynomial.covers(states.of(sample))).any():
            return None
        if states.first_vol_row > _FEW_RETURNS and len(polynomial.nodes) * origin.cost > _MOST_COST * lattice.cost:
            return None
        if (laws := moved_laws(states.trade, polynomial.node_moves(moves))) is None or not laws.is_valid.all():
            return None
        pricer = FormulaPolynomial.of(states, polynomial, laws)
        return pricer, *pricer.deviation_and_change(backend, sample[:, is_covered])

    if (found := fitted(_USUAL)) is not None and found[2] > _SMALL_CHANGE * found[1]:
        found = fitted(_TIGHT) or found
    if (found := found or fitted(_LOOSE)) is None or found[2] > _MOST_CHANGE * found[1]:
        return None
    within = found[0].with_series(backend, sample, count, found[1])
    return (
        BetweenLaws(states, [within.polynomial], within, lattice) if within.cost <= _MOST_COST * lattice.cost else None
    )


def _on_paths(
    lattice: InterpolatedPricer, states: ScaledMarketMoves, origin: NestedPricer, moves: Floats, backend: Backend
) -> BetweenLaws | None:
    trade, cloud, polynomials = states.trade, states.of(moves), list[StatePolynomial]()
    method, drivers = trade.valuation.method, DriverStates.of(trade.aged, trade.valuation.horizon)
    owners = np.append(trade.aged.risk_factors.prices, trade.prices)[: len(moves)]

    @functools.cache
    def nodes_of(prices: tuple[int, ...]) -> Nodes:
        if (polynomial := StatePolynomial.of(states, cloud, _USUAL, prices)) is None:
            raise NoNodesError
        is_own = np.isin(owners, trade.prices[list(prices)])[:, None]  # the other prices then need no fits
        if (laws := moved_laws(trade, polynomial.node_moves(moves) * is_own)) is None or not laws.is_valid.all():
            raise NoNodesError
        polynomials.append(polynomial)
        return Nodes(laws, functools.partial(node_weights, states, polynomial))

    try:
        inner = (
            PlainAverage(trade.aged, method).on_states(drivers, method).with_families(law_families(drivers, nodes_of))
        )
    except NoNodesError:
        return None
    return BetweenLaws(states, polynomials, origin.on_other_paths(inner, len(moves), backend), lattice)


def node_weights(states: ScaledMarketMoves, polynomial: StatePolynomial, moves: Floats) -> Floats:
    return polynomial.weights(states.of(moves))
