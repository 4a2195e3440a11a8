"""Keeps a forward a martingale where a spot price's move fades along its curve.

The spot's log move x to the horizon has the variance V and the mean −V / 2, and a later forward takes the share f of
it. Since E[exp(f x)] = exp(−f (1 − f) V / 2), the forward in the base scenario is higher by the inverse of that.
"""

import dataclasses

import numpy as np

from pannier.market.market import Market, risk_factors
from pannier.problem.law.drivers import decayed_length
from pannier.problem.law.joint_law import Jacobian
from pannier.problem.problem import Problem


def with_curve_convexity(aged: Problem, jacobian: Jacobian, today: Jacobian, market: Market, horizon: float) -> Problem:
    """Returns the problem at the horizon with that factor. `today` has the vols that hold until then."""
    links = jacobian.links
    fades = (links.response != 1) & (links.elasticity == 1)
    fades &= jacobian.move_sizes[links.price] == 1  # a normal price is linear in its move
    if not fades.any():
        return aged
    decays, variances = aged.covariance.drivers.decay, np.zeros(len(today.names))
    for price in np.unique(links.price[fades]).tolist():
        curve, rate = today.curves[price], 2 * decays[price]
        ends = np.minimum(np.append(curve.pillars[:-1], horizon), horizon)
        spans = decayed_length(rate, np.diff(ends, prepend=0.0)) * np.exp(-rate * (horizon - ends))
        spot = risk_factors(market).processes[today.names[price]].exponentials(np.array([horizon]), 0.0)[0]
        variances[price] = np.mean(spot.loadings[0]) ** 2 * (curve.forward**2 @ spans)
    share, price = links.response[fades], links.price[fades]
    logs = links.power[fades] * share * (1 - share) * variances[price] / 2
    growth = np.exp(np.bincount(links.term[fades], logs, len(aged.forwards)))
    return dataclasses.replace(aged, forwards=aged.forwards * growth)
