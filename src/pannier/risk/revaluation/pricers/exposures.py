"""Each position's change in value for a small move of each risk, from which a run says what its scenarios leave out."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.market import bumps
from pannier.market.market import Market, risk_factors
from pannier.risk.revaluation.pricers.formula import FormulaPricer

BUMP = 0.01  # of a log price, of a vol, and of a correlation
_STRIKE_STEP = 1e-3  # as a share of the underlying's gross size


class Exposure(NamedTuple):
    """The changes for 1% on each of the market's `prices` (`deltas`), for a point of its vol, and of every correlation.

    A trade on a forward curve also has `dated`: for each fixing, its price, its month from now and its delta.
    """

    prices: tuple[int, ...]
    deltas: list[float]
    vegas: list[float] | None  # left out for a consistent smile whose vols may move
    correlation: float
    dated: list[tuple[int, int, float]] | None


def curve_prices(market: Market) -> set[int]:
    """The positions of the prices that are forward curves, each with one risk factor for all its dates."""
    factors = risk_factors(market)
    return {
        factors.positions[name]
        for name, asset in market.assets.items()
        if getattr(asset, "model", "") == "forward_curve"
    }


def with_lower_correlations(market: Market) -> Market:
    """Returns the market with every correlation a point lower or, if none can be like that, 1% nearer to zero."""
    matrix = risk_factors(market).correlation
    for lowered in (matrix - BUMP, matrix * (1 - BUMP)):
        np.fill_diagonal(lowered, 1.0)
        if lowered.min() >= -1 and np.linalg.eigvalsh(lowered)[0] >= 0:
            break
    return bumps.with_correlations(market, lowered, of_assets=False)


def with_lower_strike(pricer: FormulaPricer) -> FormulaPricer:
    return dataclasses.replace(pricer, strike=pricer.strike - _STRIKE_STEP)


def dated_deltas(
    exposure: Exposure, prices: Ints, times: Floats, amounts: Floats, gain: float, unit: float
) -> list[tuple[int, int, float]]:
    """Shares each price's delta among its fixings, whose changes for a log move of 1 are `amounts`.

    Each gets its amount times the value's slope in the sum, which `with_lower_strike` showed as the `gain` on an
    underlying of this `unit`. The rest of the delta is shared by size.
    """
    deltas = amounts * (BUMP * gain / (_STRIKE_STEP * unit))
    for price, delta in zip(exposure.prices, exposure.deltas, strict=True):
        sizes = np.abs(amounts) * (prices == price)
        deltas = deltas + (delta - deltas[prices == price].sum()) * sizes / max(sizes.sum(), 1e-300)
    return list(zip(prices.tolist(), (12 * times).astype(int).tolist(), deltas.tolist(), strict=True))
