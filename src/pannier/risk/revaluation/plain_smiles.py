"""The tables with which the formula's kernel reads the smiles of plain trades again in each scenario.

The rule is that of `scenario_smile.py`, and a price's vol multiplier that of `vol_response.py`: u² = Σ W_p σ_p², with
weights W for which that is 1 at the vols that were read when the trade was aged.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import Floats
from pannier.kernels.horizon import PriceSmile, Smiles
from pannier.problem.batch.lognormal_laws import PlainFixings
from pannier.problem.law.smile_reading import level_parts
from pannier.risk.revaluation.ageing.valuation import VolMoves
from pannier.risk.revaluation.plain_trades import PlainStack
from pannier.risk.revaluation.pricers.formula import Underlying, underlyings


def plain_underlyings(stack: PlainStack, vol_moves: VolMoves | None) -> list[Underlying]:
    """Returns the formula's tables for each underlying, with its smiles if it has any."""
    if not stack.has_smiles:
        return underlyings(stack.aged(vol_moves))
    found, by_price = underlyings(stack.aged("multipliers")), _price_smiles(stack)
    for row, ((tables, unit), source) in enumerate(zip(found, stack.laws.underlyings, strict=True)):
        if (vols := tables.vols) is not None:
            own = [by_price[row, source.prices[at]] for at in vols.sources[:, 0] - len(stack.risk_factors[row])]
            vols = vols._replace(
                sources=vols.sources * bool(vol_moves), coefficients=vols.coefficients * (vol_moves == "multipliers")
            )
            smiles = Smiles(source.strike / unit, vol_moves == "shifts", own)
            found[row] = Underlying(dataclasses.replace(tables, vols=vols, smiles=smiles), unit)
    return found


def _price_smiles(stack: PlainStack) -> dict[tuple[int, int], PriceSmile]:
    """Returns the table of each price that is still random, by its underlying's row and its place in the market."""
    laws, prices, found = stack.laws, stack.term_prices, {}
    times, pairs = laws.fixings.times[laws.places], stack.pair_weights
    variances = (pairs * laws.covariance).sum(axis=2)
    # Two fixings' covariance is the total variance up to the earlier, so each pair's weight goes to that one.
    by_term = (pairs * (1 + np.sign(times[:, None] - times[:, :, None]))).sum(axis=2)
    for price in np.unique(prices).tolist():
        is_own = prices == price
        rows = np.flatnonzero((is_own & (variances != 0)).any(axis=1))
        pillars, cubics, is_by_strike = _cubics(laws.fixings, price)
        ends = np.maximum(np.append(pillars[:-1], np.inf) - laws.fixings.elapsed, 0.0)
        up_to = ((by_term * is_own)[rows, None] @ np.minimum(times[rows, :, None], ends))[:, 0]
        per_year = np.diff(up_to, prepend=0.0) / np.diff(pillars, prepend=0.0)
        weights = -np.diff(per_year, append=0.0) * pillars / (variances * is_own)[rows].sum(axis=1, keepdims=True)
        is_used = np.abs(weights) > 1e-12 * np.abs(weights).max(axis=1, keepdims=True)
        for row, own, used in zip(rows.tolist(), weights, is_used, strict=True):
            found[row, price] = PriceSmile(own[used], cubics[used], is_by_strike)
    return found


def _cubics(fixings: PlainFixings, price: int) -> tuple[Floats, Floats, bool]:
    """Returns a price's pillars, and the last two fields of its `PriceSmile`."""
    if price in fixings.sloped:
        return fixings.sloped[price].pillars, fixings.sloped[price].implied[:, None], False
    if price not in fixings.smiles:
        return np.ones(1), fixings.vols[fixings.prices == price][:1, None], False
    process, smile = fixings.smiles[price]
    (knots, (a, b, c, d)), forwards = smile.cubics, level_parts(process, smile, fixings.elapsed)[0]
    widths = np.diff(knots)[:, None]
    pieces = np.broadcast_arrays(
        forwards / widths, -knots[:-1, None] / widths, c * widths, b * widths**2, a * widths**3
    )
    return smile.pillars, np.column_stack([d[0], np.transpose(pieces).reshape(len(forwards), -1)]), smile.is_by_strike
