"""Values a call, put or digital whose consistent smile changes with the scenario, from its formula at a few nodes.

Each node's formula values the scenario's own forwards, and `state_polynomial.py` interpolates between those values. In
many scenarios, the nodes' values are themselves taken from Chebyshev series in the log returns. They are much alike, so
a few series serve them all.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import DeviceArray, Floats
from pannier.kernels.backend import Backend
from pannier.kernels.chebyshev import ChebyshevSums
from pannier.kernels.horizon import HorizonValues
from pannier.risk.revaluation.ageing.aged_stack import AgedStack, parts_of
from pannier.risk.revaluation.ageing.aged_trade import label_rows, on_host
from pannier.risk.revaluation.ageing.moved_laws import MovedLaws
from pannier.risk.revaluation.ageing.state_polynomial import StatePolynomial
from pannier.risk.revaluation.ageing.states import ScaledMarketMoves
from pannier.risk.revaluation.chebyshev_fit import MOST_AXES, TERM_COST, Box, refined
from pannier.risk.revaluation.pricers.formula import FormulaPricer, formulas, underlyings

_LEAST_SAVED = 1e6  # in the units of `Pricer.cost`, for series to be worth fitting
_SERIES_ERROR = 1e-3  # the most for each node's value, over the deviation of the trade's. It is mostly far less
_NEGLIGIBLE = 1 / 64  # a coefficient below this share of that error is dropped


@dataclasses.dataclass(frozen=True, eq=False)
class FormulaPolynomial:
    """A `Pricer` between the `pricers` at the polynomial's nodes, whose values are `loadings` times any `series`."""

    states: ScaledMarketMoves
    polynomial: StatePolynomial
    pricers: Sequence[FormulaPricer]
    series: Sequence[ChebyshevSums] = ()
    loadings: Floats | None = None

    @classmethod
    def of(cls, states: ScaledMarketMoves, polynomial: StatePolynomial, laws: MovedLaws) -> "FormulaPolynomial":
        """`laws` are those of the polynomial's nodes."""
        problem = laws.aged.problem
        if not (laws.are_small and laws.aged.is_option):
            return cls(states, polynomial, formulas([(laws.trade(at), None) for at in range(len(laws))]))
        terms = problem.vanilla, problem.effective_strikes.item(0), problem.scale
        return cls(states, polynomial, [each.pricer(*terms) for each in underlyings(_stack_of(laws))])

    @property
    def cost(self) -> float:
        of_series = sum(10 + TERM_COST * len(each.packed.reals) for each in self.series)
        return 3 * len(self.pricers) + (of_series or sum(each.cost for each in self.pricers))

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        given, log_returns = on_host(backend, moves), moves[: self.states.first_vol_row]
        monomials, inverse = self.polynomial.monomials(self.states.of(given)), self.polynomial.inverse
        values, left = np.empty(given.shape[1]), np.arange(given.shape[1])
        if self.loadings is not None:
            found = np.array([on_host(backend, backend.evaluate(each, log_returns)) for each in self.series])
            values = np.einsum("ks,ks->s", self.loadings.T @ inverse @ monomials, found[:, 0])
            left = np.flatnonzero(found[0, 1] > 1)
            monomials, log_returns = monomials[:, left], log_returns[:, backend.xp.asarray(left)]
        if len(left):
            values[left] = np.einsum("ks,ks->s", inverse @ monomials, self._at_nodes(backend, log_returns))
        return backend.xp.asarray(values)

    def deviation_and_change(self, backend: Backend, moves: Floats) -> tuple[float, float]:
        """Returns the standard deviation of the value in these scenarios, and what the smallest monomials add to it."""
        states, values = (
            self.states.of(moves),
            self._at_nodes(backend, backend.xp.asarray(moves[: self.states.first_vol_row])),
        )
        whole, changes = (
            (each(states) * values).sum(axis=0) for each in (self.polynomial.weights, self.polynomial.last_changes)
        )
        return float(whole.std()), float(np.sqrt(np.mean(changes**2)))

    def with_series(self, backend: Backend, moves: Floats, count: int, deviation: float) -> "FormulaPolynomial":
        """Returns it with series for `count` scenarios like `moves`, if they can be had and would save time."""
        rows, costs = self.states.first_vol_row, np.array([each.cost for each in self.pricers])
        if rows > MOST_AXES or self.cost * count < _LEAST_SAVED or not deviation:
            return self
        box, allowed = Box.of(moves[:rows]), _SERIES_ERROR * deviation

        def values_at(points: Floats) -> Floats:
            return self._at_nodes(backend, backend.xp.asarray(box.moves_at(points), dtype=backend.dtype))

        with np.errstate(all="ignore"):
            coefficients, is_followed = refined(
                values_at, box.first_shape, np.full(len(costs), allowed), costs, count, needs_all=True
            )
        if not is_followed.all():
            return self
        loadings, sizes, tables = np.linalg.svd(coefficients.reshape(len(costs), -1), full_matrices=False)
        rank = max(1, np.count_nonzero(sizes > _NEGLIGIBLE * allowed))
        tables = tables[:rank] * (np.abs(tables[:rank]) * sizes[:rank, None] > _NEGLIGIBLE * allowed)
        series = [ChebyshevSums([box.series(np.arange(rows), each.reshape(coefficients.shape[1:]))]) for each in tables]
        return dataclasses.replace(self, series=series, loadings=loadings[:, :rank] * sizes[:rank])

    def _at_nodes(self, backend: Backend, log_returns: DeviceArray) -> Floats:
        scales = np.array([[each.scale] for each in self.pricers])
        return on_host(backend, backend.evaluate(self._kernel, log_returns)) * scales

    @functools.cached_property
    def _kernel(self) -> HorizonValues:
        rows = np.arange(self.states.first_vol_row)
        return HorizonValues([each.as_trade(rows, 0.0, each.scale or 1.0) for each in self.pricers])


def _stack_of(laws: MovedLaws) -> AgedStack:
    """A quarter of the terms are constants of the fit. Those that move alike are added, which shrinks the matrices."""
    aged, terms, size = laws.aged, laws.aged.terms, len(laws.aged.terms)
    keys = np.column_stack(
        [terms.factor_rows, terms.elasticities, aged.powers, np.where(aged.is_unfixed, range(size), size)]
    )
    labels, firsts = label_rows(keys)  # the unfixed terms come first, in their order
    forwards = laws.forwards @ (labels[:, None] == np.arange(len(firsts)))
    covariances = laws.unfixed_covariances(len(firsts) - aged.unfixed_covariance.size)
    rows = np.tile(firsts, (len(laws), 1))
    tables = terms.factor_rows[rows], terms.elasticities[rows], aged.powers[rows], aged.is_unfixed[rows]
    return AgedStack(forwards, *tables, covariances, None, parts_of(aged)[rows])
