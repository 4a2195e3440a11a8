"""Simulates a trade under each sampled scenario's own fit of the consistent smile.

All the laws share one construction of the drivers' paths (`law_series.py`), which would cost more than the paths
themselves if each had its own. Every value is an unbiased estimate under its scenario's law. The fast revaluation
has the same paths, so they are used only if they give the extreme scenarios' covariances.
"""

import functools

import numpy as np

from pannier.core.arrays import Floats
from pannier.kernels.backend import Backend
from pannier.qmc.constructions import Construction, construct
from pannier.qmc.stages import dense_map
from pannier.risk.revaluation.ageing.law_series import DriverStates, Nodes, law_families
from pannier.risk.revaluation.ageing.moved_laws import MovedLaws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.state_polynomial import StatePolynomial
from pannier.risk.revaluation.ageing.states import ScaledMarketMoves
from pannier.risk.revaluation.pricers.between_laws import NoNodesError, can_interpolate_paths, node_weights
from pannier.risk.revaluation.pricers.nested import preintegrated
from pannier.risk.revaluation.pricers.plain_average import PlainAverage

_TOLERANCE = 2e-3  # of a `StatePolynomial` that is only a control variate
_PATHS_SAVED, _FEWEST_PATHS = 32, 16  # in the difference from that control
_TOGETHER = 16  # laws whose tables are held at once
_MOST_DENSE = 1 << 16  # terms times states, above which each law had better have a sparse construction of its own


def simulate_on_laws(
    trade: MovingTrade, laws: MovedLaws, moves: Floats, backend: Backend, paths: int, values: Floats
) -> None:
    """Fills in the missing `values`, (scrambles, scenarios), if the trade allows it."""
    if not (can_interpolate_paths(trade) or (trade.aged.is_option and not trade.aged.is_simulated)):
        return
    states, levels = DriverStates.of(trade.aged, trade.valuation.horizon), laws.vols.sum(axis=(1, 2))
    if not states.reproduces(laws[np.array([levels.argmin(), levels.argmax()])]):
        return
    if trade.aged.is_simulated:
        values[:] = _plain(trade, states, laws, moves, backend, paths)
    else:
        missing = np.flatnonzero(np.isnan(values).any(axis=0))
        values[:, missing] = _preintegrated(trade, states, laws[missing], moves[:, missing], backend, paths)


def _preintegrated(
    trade: MovingTrade, states: DriverStates, laws: MovedLaws, moves: Floats, backend: Backend, paths: int
) -> Floats | float:
    """Each law integrates exactly the normal along its own gradient, which is near that of today's law."""
    aged, method = trade.aged, trade.valuation.method
    terms, weights = np.flatnonzero(aged.is_unfixed), states.gradients[0]
    if len(terms) * len(weights) > _MOST_DENSE:
        return np.nan
    common, values = construct(states.covariance, method, weights, direction=weights), []
    if common.slopes is None or not (common.slopes.any() and common.factor.inputs and common.complete):
        return np.nan
    multipliers = aged.terms[terms].multipliers(moves)
    for first in range(0, len(laws), _TOGETHER):
        needed, loadings = states.loadings(laws[first : first + _TOGETHER], terms)
        roots = loadings @ np.column_stack([common.slopes, common.columns])[needed]
        for at, root in enumerate(roots, first):
            if not np.array_equal((own := laws.trade(at)).is_unfixed, aged.is_unfixed):  # a vol has become zero
                return np.nan
            slopes, columns = _turned(root, own.terms.forwards[terms] * multipliers[:, at])
            construction = Construction(dense_map(columns), slopes, (columns * columns).sum(axis=1), False, columns)
            values.append(preintegrated(own, construction, method).reference(backend, moves[:, [at]], paths))
    return np.hstack(values)


def _turned(root: Floats, forwards: Floats) -> tuple[Floats, Floats]:
    """Returns the first column and the others, once a reflection has put the sum's gradient on the first normal."""
    axis = forwards @ root
    axis[0] += np.copysign(np.linalg.norm(axis), axis[0])  # Householder's vector
    turned = root - np.outer(root @ axis, 2 * axis / max(float(axis @ axis), 1e-300))
    return turned[:, 0] * np.copysign(1.0, -axis[0]), np.ascontiguousarray(turned[:, 1:])


def _plain(
    trade: MovingTrade, drivers: DriverStates, laws: MovedLaws, moves: Floats, backend: Backend, paths: int
) -> Floats:
    """The paths between a few of these laws are a control variate, so that each law itself needs few paths."""
    method, states = trade.valuation.method, ScaledMarketMoves(trade)
    held = PlainAverage(trade.aged, method)
    common, unmoved = held.on_states(drivers, method), np.zeros((len(moves), 1))

    @functools.cache
    def nodes_of(prices: tuple[int, ...]) -> Nodes:
        if (polynomial := StatePolynomial.of(states, states.of(moves), _TOLERANCE, prices)) is None:
            raise NoNodesError
        return Nodes(laws.after_today()[polynomial.nodes + 1], functools.partial(node_weights, states, polynomial))

    def exact(own: slice, count: int) -> Floats:
        nodes = Nodes(laws[own], lambda given: np.eye(given.shape[1]))
        return common.with_families(law_families(drivers, lambda _: nodes)).reference(backend, moves[:, own], count)

    parts = [slice(first, first + _TOGETHER) for first in range(0, len(laws), _TOGETHER)]
    try:
        control, few = common.with_families(law_families(drivers, nodes_of)), max(_FEWEST_PATHS, paths // _PATHS_SAVED)
    except NoNodesError:
        return np.hstack([exact(own, paths) for own in parts])
    values = control.reference(backend, np.hstack([unmoved, moves]), paths)
    rest = np.hstack([exact(own, few) for own in parts]) - control.reference(backend, moves, few)
    # Today's value has nearly the paths of `held`, so with this term their errors mostly cancel in a profit.
    return values[:, 1:] + rest + (held.reference(backend, unmoved, paths) - values[:, :1])
