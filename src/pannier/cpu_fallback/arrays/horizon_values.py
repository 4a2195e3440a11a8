"""horizon_values.h in NumPy: options' profits at a risk horizon, in each scenario.

Given the normal z that drives it to first order, the sum has the mean M(z) and the variance v(z). The call on M has a
closed form in the roots of M(z) = K (Curran, 1994), and to first order in v each root adds φ(z) v / (2 |M′|).

The inputs are the scenarios' moves. A *term* is one weighted fixing: `settled` if it is known at the horizon, and
otherwise `open`. `HorizonUnderlying` describes the tables.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from pannier.core.arrays import Floats, Ints
from pannier.cpu_fallback.arrays.crossings import OUTWARD_TOLERANCE, OutwardSearch, column_dots, terms_at
from pannier.kernels.horizon import HorizonTrade, HorizonUnderlying, HorizonValues, Smiles

_TINY = 1e-300
_CHUNK_CELLS = 1 << 15  # arrays of this size stay in the cache


def evaluate(plan: HorizonValues, inputs: Floats) -> Floats:
    outputs = np.zeros((plan.outputs, inputs.shape[1]))
    for index, trade in enumerate(plan.trades):
        width = max(256, _CHUNK_CELLS // max(1, len(trade.underlying.levels)))
        for first in range(0, inputs.shape[1], width):
            values = _values(trade, inputs[trade.rows, first : first + width].astype(float))
            outputs[index // plan.per_output, first : first + width] += (values - trade.base) * trade.scale
    return outputs


def _values(trade: HorizonTrade, moves: Floats) -> Floats:
    plan = trade.underlying
    logarithms = sum(
        moves[rows] * weights[:, None] for rows, weights in zip(plan.sources.T, plan.elasticities.T, strict=True)
    )
    terms = plan.levels[:, None] * np.exp(np.minimum(logarithms, 700.0))
    strikes, forwards = trade.strike - terms[: plan.settled].sum(axis=0), terms[plan.settled :]
    excess = forwards.sum(axis=0) - strikes
    if trade.side == 0:
        return excess
    if plan.open:
        law = _Law(plan, moves, terms)
        options = (_ScenarioOptions(law, trade.digital, forwards * each, strikes) for each in law.node_multipliers())
        call = plan.node_weights @ np.array([option.calls() for option in options])
    else:
        # With nothing open, a difference at rounding level is a tie.
        call = np.where(excess > 2e-15 * abs(trade.strike), 1.0 if trade.digital else excess, 0.0)
    if trade.digital:
        call = np.clip(call, 0.0, 1.0)
    return call if trade.side > 0 else 1 - call if trade.digital else call - excess


def _smile_multipliers(plan: HorizonUnderlying, smiles: Smiles, terms: Floats, changes: Floats) -> Floats:
    """horizon_smiles.h: returns each open term's vol multiplier, from its price's smile."""
    excess, forwards, multipliers = smiles.strike - terms.sum(axis=0), terms[plan.settled :], list[Floats]()
    sides = np.maximum([forwards, -forwards], 0.0)
    wholes = sides.sum(axis=1) + _TINY
    for k, smile in enumerate(smiles.by_term):
        if k and smile is smiles.by_term[k - 1]:
            multipliers.append(multipliers[-1])
            continue
        longs, shorts = sides[:, [each is smile for each in smiles.by_term]].sum(axis=1)
        levels = 1 + excess * (longs / wholes[0] - shorts / wholes[1]) / (longs + shorts)
        levels *= forwards[k] / plan.levels[plan.settled + k] if smile.is_by_strike else 1.0
        vols = smile.cubics[:, :1] + changes[k] * smiles.is_shifted
        for first in range(1, smile.cubics.shape[1], 5):
            slope, offset, linear, square, cube = smile.cubics.T[first : first + 5, :, None]
            t = np.clip(slope * levels + offset, 0.0, 1.0)
            vols += ((cube * t + square) * t + linear) * t
        multipliers.append(np.sqrt(np.maximum(smile.weights @ vols**2, 0.0)))
    return np.array(multipliers)


class _Law:
    """The open terms' law in each scenario. `vols` has the multipliers of their parts: (terms, links, scenarios)."""

    def __init__(self, plan: HorizonUnderlying, moves: Floats, terms: Floats) -> None:
        self.plan, self.vols = plan, np.ones((plan.open, 1, 1))
        if plan.vols is not None:
            changes, (linear, square) = moves[plan.vols.sources], np.moveaxis(plan.vols.coefficients, 2, 0)[..., None]
            self.vols = np.sqrt(np.maximum((changes * square + linear) * changes + 1, 0.0))
            if plan.smiles is not None:
                self.vols *= _smile_multipliers(plan, plan.smiles, terms, changes[:, 0])[:, None]
        self.by_part = plan.covariance.reshape(self.vols.shape[:2] * 2)
        self.variances = np.einsum("kas,kakb,kbs->ks", self.vols, self.by_part, self.vols)
        self.fallback_slopes = (self.vols * plan.fallback_slopes.reshape(plan.open, -1, 1)).sum(axis=1)

    def node_multipliers(self) -> Iterator[Floats]:
        """The factors that the rule integrates grow with the vols, as does their Itô drift."""
        tables, vols = self.plan.vols, self.vols
        if tables is None:
            yield from self.plan.node_multipliers[:, :, None]
            return
        variances = np.einsum("kas,kab,kbs->ks", vols, tables.integrated_covariance, vols)
        drifts = (variances - tables.integrated_covariance.sum(axis=(1, 2))[:, None]) / 2
        for row, logarithms in zip(self.plan.node_multipliers, tables.node_logarithms, strict=True):
            yield row[:, None] * np.exp(((vols - 1) * logarithms[:, :, None]).sum(axis=1) - drifts)

    def matvec(self, forwards: Floats) -> Floats:
        by_part = self.vols * forwards[:, None]
        products = self.plan.covariance @ by_part.reshape(len(self.plan.covariance), -1)
        return np.asarray((self.vols * products.reshape(by_part.shape)).sum(axis=1))

    def rows(self, scenarios: Ints | slice) -> Iterator[Floats]:
        """Yields each term's covariances with the terms up to it, in these scenarios."""
        vols = self.vols if self.plan.vols is None else self.vols[:, :, scenarios]
        for k, row in enumerate(self.by_part):
            yield (np.tensordot(row[:, : k + 1], vols[k], (0, 0)) * vols[: k + 1]).sum(axis=1)


class _ScenarioOptions:
    """The call on the open terms in each scenario, at one node of the quadrature."""

    def __init__(self, law: _Law, digital: bool, forwards: Floats, strikes: Floats) -> None:
        self.law, self.plan, self.digital, self.forwards, self.strikes = law, law.plan, digital, forwards, strikes
        products = law.matvec(forwards)
        variance, term_variances = column_dots(forwards, products), (law.variances * forwards**2).sum(axis=0)
        least = 1e-11 * term_variances  # less is rounding error
        self.is_random = variance > least
        if not self.is_random.all():  # identical long and short terms cancel to second order too
            second_order = sum(
                forwards[k] * ((row**2 * forwards[: k + 1]).sum(axis=0) - row[k] ** 2 * forwards[k] / 2)
                for k, row in enumerate(law.rows(slice(None)))
            )
            self.is_random = variance + second_order > least
        first_order = products / np.sqrt(np.maximum(variance, _TINY))
        is_strong = variance > self.plan.least_variance_ratio * term_variances
        self.slopes = np.where(is_strong, first_order, law.fallback_slopes)

    def calls(self) -> Floats:
        """Returns the linear payoff if it pays where the search began, corrected at each crossing."""
        search = OutwardSearch(self.plan.long_count, self.strikes, self.forwards, self.slopes)
        values = np.zeros(len(self.strikes))
        for scenarios, z, direction, sign in search.crossings(self.is_random):
            values[scenarios] += self._crossing_values(scenarios, z, direction, sign)
        linear = 1.0 if self.digital else search.longs.total - search.shorts.total
        return values + (search.start_signs > 0) * linear

    def _crossing_values(self, scenarios: Ints, z: Floats, direction: Floats, sign: Floats) -> Floats:
        """Returns what roots near `z` add: the tail in `direction`, where M − K has `sign`, and the correction."""
        slopes = self.slopes[:, scenarios]
        means = terms_at(self.forwards[:, scenarios], slopes, z)
        covariances = np.zeros_like(means)  # each term's covariance with the sum, given z
        for k, row in enumerate(self.law.rows(scenarios)):
            residual = row - slopes[: k + 1] * slopes[k]
            expm1 = residual * (1 + residual * (1 / 2 + residual / 6))  # to third order
            covariances[k] += column_dots(expm1, means[: k + 1])
            covariances[:k] += expm1[:k] * means[k]
        covariances *= means
        variance = np.maximum(covariances.sum(axis=0), 0.0)
        derivative, second_derivative = column_dots(means, slopes), column_dots(means * slopes, slopes)
        newton = (means.sum(axis=0) - self.strikes[scenarios]) * derivative / (derivative * derivative + 1e-30)
        z = z - np.clip(newton, -OUTWARD_TOLERANCE, OUTWARD_TOLERANCE)
        # M′², regularised so that the correction stays finite where M only touches the strike.
        square = np.sqrt(np.maximum(derivative**4 + variance * (2.4 * second_derivative**2 + 0.25 * variance), _TINY))
        weight, probability = np.exp(-z * z / 2) / np.sqrt(8 * math.pi * square), ndtr(-direction * z)
        if self.digital:
            inverse = derivative / square
            variance_derivative = 2 * column_dots(covariances, slopes)
            correction = weight * inverse * (variance_derivative - variance * (z + second_derivative * inverse))
            return sign * probability - correction
        tail = (
            column_dots(self.forwards[:, scenarios], ndtr(direction * (slopes - z)))
            - self.strikes[scenarios] * probability
        )
        return sign * tail + weight * variance
