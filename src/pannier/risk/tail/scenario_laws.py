"""The exact law of a small trade's terms in many scenarios at once, where their vols move or are read again.

Each scenario has its own vol curves, pillar by pillar, and so its own covariance, as in `problem/law/drivers.py`. That
is what a reduction on its market would give, at a small share of the cost. A *term* is one weighted lognormal fixing.
"""

import numpy as np

from pannier.core.arrays import Floats
from pannier.market.volatility import Smile, forward_vols
from pannier.risk.revaluation.ageing.moved_laws import MovedLaws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade

_MOST_CELLS = 1 << 15  # pairs of links, and cells of the drivers' table, in one scenario


def scenario_laws(trade: MovingTrade, moves: Floats) -> tuple[Floats, Floats] | None:
    """Returns the forwards, (scenarios, terms), and their covariances, or None if each scenario must be reduced."""
    aged, response = trade.aged, trade.response
    jacobian, covariance = aged.jacobian, aged.problem.covariance
    cells = max(len(covariance.term) ** 2, covariance.drivers.vols.size * len(jacobian.price_of))
    if response is None or aged.is_simulated or cells > _MOST_CELLS:
        return None
    # Solved vols, and vols within forwards, follow exactly only if all of a price's vols change in one proportion.
    if trade.smile is not None or trade.valuation.vol_moves == "shifts":
        is_sloped = any(len(curve.pillars) > 1 for curve in jacobian.quoted_curves)
        if jacobian.fits or (is_sloped and len(response.pairs)):
            return None
    forwards = aged.terms.forwards * aged.terms.multipliers(moves).T
    if len(response.pairs):
        forwards *= np.exp(response.drifts @ response.derived(moves)[-len(response.pairs) :]).T
    return forwards, covariance.under_vols(_step_vols(trade, moves))


def unfixed_laws(laws: MovedLaws, moves: Floats) -> tuple[Floats, Floats]:
    """Returns the same under the consistent smile, with all the terms that are not random added into a last one."""
    forwards, is_unfixed = laws.forwards * laws.aged.terms.multipliers(moves).T, laws.aged.is_unfixed
    return np.column_stack([forwards[:, is_unfixed], forwards[:, ~is_unfixed].sum(axis=1)]), laws.unfixed_covariances(1)


def _step_vols(trade: MovingTrade, moves: Floats) -> Floats:
    """Returns each driver's vol in each step of the grid: (steps, scenarios, drivers)."""
    jacobian, drivers, valuation = trade.aged.jacobian, trade.aged.problem.covariance.drivers, trade.valuation
    changes = moves[len(trade.aged.risk_factors) :] if valuation.vol_moves else np.zeros((len(jacobian.names), 1))
    vols, is_shift = np.repeat(drivers.vols[:, None], moves.shape[1], axis=1), valuation.vol_moves == "shifts"
    moneyness = trade.smile.moneyness(moves) if trade.smile else None
    for price, curve in enumerate(jacobian.quoted_curves if trade.smile or is_shift else ()):
        implied = curve.implied[:, None]
        if (
            trade.smile
            and moneyness is not None
            and isinstance(smile := jacobian.processes[price].drivers[0].vol, Smile)
        ):
            implied = np.maximum(smile.vols_at(trade.smile.levels(price, moneyness[price], moves), slice(None)), 0.0)
        spans = curve.segments(valuation.horizon + drivers.times - drivers.lengths / 2)
        vols[:, :, price] = forward_vols(curve.pillars, (implied + changes[price] * is_shift).T)[0].T[spans]
    return vols if is_shift else vols * (1 + changes[jacobian.price_of].T)
