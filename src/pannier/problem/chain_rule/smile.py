"""Total derivatives when a trade reads its vols σ from surfaces, at strikes that move with the market.

For a price, the rates or time, x, the Greek is ∂V/∂x + v · ∂σ/∂x, with v the vegas by pillar: Herrenschmidt, *Pricing
of Asian Option on Commodity Basket*, sections 4.2 and 4.3. With W = ∂σ/∂S, one more derivative gives

    gamma = ∂²V/∂S² + v · ∂²σ/∂S² + (∂²V/∂S∂σ) W + Wᵀ (∂²V/∂σ∂S) + Wᵀ (∂²V/∂σ²) W.

The chain rule has the first two parts. The rest, from vanna and volga, are central differences of deltas and vegas as
the vols move. Only the directions that W spans are bumped: one for a basket on surfaces by moneyness.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.arrays import Floats
from pannier.core.caveats import Caveat, holding_warnings, release, report
from pannier.core.errors import InputError
from pannier.market import bumps
from pannier.market.market import Market
from pannier.market.volatility import VolCurve
from pannier.problem.chain_rule.inputs import ChainRuleInputs
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.problem.law.joint_law import Jacobian
from pannier.problem.problem import Problem
from pannier.problem.reduction import reduce_with_jacobian

_Inputs = TypeVar("_Inputs", bound=ChainRuleInputs)
_Result = TypeVar("_Result")

# For a total gamma, whose cost can grow as the cube of their number, and a total rho, whose vegas cost the square.
_MOST_PRICES = {"gamma": 100, "rho": 400}
NULL_DIRECTION = 1e-10  # a singular value of W below this share of the largest is rounding error
_FARTHEST = 8.0  # standard deviations from the strike, past which the bumps shrink no further


def with_sliding_vols(inputs: ChainRuleInputs, maps: dict[str, SparseMap]) -> dict[str, SparseMap]:
    """Adds the parts that come through the vegas to `maps`, which hold the vols and are those of `ChainRule.maps`.

    Under a smile the result also has "partial_delta" and "partial_gamma". Its "gamma" lacks vanna and volga.
    """
    if (slopes := inputs.vol_slopes) is None:
        return maps
    for greek, limit in _MOST_PRICES.items():
        if greek in inputs.sliding and len(inputs.names) > limit:
            raise InputError(f"legs: name {len(inputs.names):,} assets, and the limit for that is {limit}")
    totals = maps | {f"partial_{greek}": maps[greek] for greek in ("delta", "gamma") if greek in maps}
    first = {"delta": slopes.by_price, "rho": slopes.by_rate[:, None], "theta": slopes.by_time[:, None]}
    for greek in inputs.sliding:
        by_input = slopes.by_pair(*inputs.pairs) if greek == "gamma" else first[greek]
        totals[greek] = maps[greek] + SparseMap.dense(by_input.T) @ maps["vega"]
    return totals


def holding_vols_if_refused(compute: Callable[[_Inputs], _Result], inputs: _Inputs, trade: Trade) -> _Result:
    """Returns `compute(inputs)`. Where that refuses a total gamma, rho or theta, it holds their vols and warns.

    They need vegas, which can be infinite or beyond a method when the Greeks at fixed vols are not.
    """
    if inputs.vol_slopes is not None and "gamma" in inputs.wanted:
        report(inputs.vol_slopes.kinks(), trade)
    greeks = inputs.sliding - {"delta"}
    if not greeks:
        return compute(inputs)
    try:
        with holding_warnings() as warnings:
            result = compute(inputs)
    except InputError as error:
        fewer = {"gamma"} if "gamma" in greeks else greeks
        result = holding_vols_if_refused(compute, dataclasses.replace(inputs, held=inputs.held | fewer), trade)
        for greek in sorted(fewer):
            message = (
                f"vol: {greek} holds the vols that were read from the surface, unlike bumping and repricing, since "
                f"they could not be moved ({error}); mend that cause, or leave {greek} out"
            )
            report([Caveat(f"{greek} holds the vols", message)], trade)
    else:
        release(warnings)
    return result


class VolBump(NamedTuple):
    """The trade with its vols held and then bumped, and what its partial deltas and its vegas by pillar add to gamma.

    The two `maps`, applied in turn, take the deltas followed by the vegas to a figure for each pair of prices.
    """

    problem: Problem
    jacobian: Jacobian
    market: Market
    maps: tuple[SparseMap, SparseMap]


def vol_bumps(inputs: ChainRuleInputs, trade: Trade, market: Market, share: float) -> Iterator[VolBump]:
    """Yields the trade under each of `vol_shifts`. Raises `InputError` if a vol cannot move both ways."""
    held = None
    for shifts, maps in vol_shifts(inputs, share):
        held = held or bumps.with_vol_curves(market, dict(zip(inputs.names, inputs.vol_curves, strict=True)))
        moved = {name: shift for name, shift in zip(inputs.names, shifts, strict=True) if shift.any()}
        bumped = bumps.with_vol_shifts(held, moved)
        yield VolBump(*reduce_with_jacobian(trade, bumped, means_apart=not inputs.problem.is_vanilla), bumped, maps)


def vol_shifts(inputs: ChainRuleInputs, share: float) -> Iterator[tuple[list[Floats], tuple[SparseMap, SparseMap]]]:
    """Yields the bumps that give gamma its vanna and volga: each price's shifts by pillar, and `VolBump.maps`.

    A bump is `share` of the move over which the Greeks change, so the relative error is about `share` squared.
    """
    if "gamma" not in inputs.sliding or inputs.vol_slopes is None:
        return
    slopes, (first, second) = inputs.vol_slopes.by_price, inputs.pairs
    directions, sizes, _ = np.linalg.svd(slopes * inputs.units, full_matrices=False)
    ranges = np.array([largest_pillar_move(curve, p) for curve in inputs.vol_curves for p in range(len(curve.pillars))])
    # Row i is ∂/∂S_i + ½ W_i · ∂/∂σ, as weights on the deltas and the vegas.
    by_price, pairs = SparseMap.dense(np.hstack([np.eye(len(inputs.names)), slopes.T / 2])), np.arange(len(first))
    share *= vol_scale(inputs.problem)
    for direction in directions.T[sizes > NULL_DIRECTION * sizes[0]] * slopes.any(axis=1):
        step, moves = share / np.abs(direction / ranges).max(), direction @ slopes
        for sign in (1, -1):
            weights = sign * np.array([moves[second], moves[first]]) / (2 * step)
            by_pair = SparseMap.of(len(pairs), pairs, np.array([first, second]), weights)
            yield np.split(sign * step * direction, inputs.pillar_starts[1:-1]), (by_price, by_pair)


def largest_pillar_move(curve: VolCurve, pillar: int) -> float:
    """Returns how far a pillar's vol can move before a forward variance beside it doubles or vanishes."""
    added = (curve.forward**2 * np.diff(curve.pillars, prepend=0.0))[pillar : pillar + 2]
    slope = 2 * curve.implied[pillar] * curve.pillars[pillar]
    return max(float(added.min() / slope), 1e-3 * curve.implied[pillar]) if slope else 0.01


def vol_scale(problem: Problem) -> float:
    """Returns the relative change in a vol over which the Greeks change: less for a tight spread or a far strike."""
    forwards, covariance = problem.forwards, problem.covariance
    gross = float(np.abs(forwards) @ np.sqrt(covariance.variances))
    if not problem.is_vanilla or problem.payoff.is_linear or not gross:
        return 1.0
    distance = np.abs(forwards.sum() - problem.effective_strikes).max()
    return float(vanilla_vol_scale(forwards @ covariance.matvec(forwards), gross, distance))


def vanilla_vol_scale(variance: Any, gross: Any, distance: Any) -> Floats:
    """`vol_scale` from a sum's variance, its deviation if nothing offset, and the distance to the strike."""
    deviation = np.sqrt(np.maximum(variance, (gross / 100) ** 2))
    return np.asarray(deviation / gross / (1 + np.minimum(distance / deviation, _FARTHEST) ** 2 / 4))
