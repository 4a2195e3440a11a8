"""rising_prices.h in NumPy: the price given everything but z, at each quadrature node."""

import numpy as np
from scipy.special import ndtr

from pannier.arrays import Floats
from pannier.cpu_fallback.arrays.crossings import terms_at
from pannier.kernels.rising_prices import RisingPrices

_FARTHEST, _UNSETTLED, _CLOSE_ENOUGH = 40.0, 1e30, 3e-8


def evaluate(plan: RisingPrices, nodes: Floats) -> Floats:
    terms, slopes, is_long = plan.levels[:, None] * np.exp(plan.columns @ nodes), plan.slopes[:, None], plan.slopes > 0
    readings = np.array([is_long, is_long * plan.slopes, is_long - 1.0, (is_long - 1.0) * plan.slopes])
    outputs = np.empty((3, len(plan.strikes), nodes.shape[1]))
    for index, strike in enumerate(plan.strikes):
        z = np.zeros(nodes.shape[1])
        for _ in range(30):  # Newton's method on ln(long side / short side), which is nearly straight
            longs, long_slope, shorts, short_slope = readings @ terms_at(terms, slopes, z)
            longs, shorts = longs + max(-strike, 0.0), shorts + max(strike, 0.0)
            step = np.log(longs / shorts) / (long_slope / longs - short_slope / shorts)
            z, previous = np.clip(z - step, -_FARTHEST, _FARTHEST), z
            if not (moving := np.abs(z - previous) > _CLOSE_ENOUGH).any():
                break
        chance = ndtr(-plan.side * z)
        parts = (
            [chance]
            if plan.digital
            else plan.side * np.vstack([terms * ndtr(plan.side * (slopes - z)), -strike * chance])
        )
        outputs[:, index] = np.sum(parts, axis=0), np.abs(parts).sum(axis=0), np.where(moving, _UNSETTLED, z)
    return outputs.reshape(plan.outputs, -1)
