"""Localized Malliavin weights for a barrier, best-of or worst-of (Fournié et al. 1999, section 5).

The payoff F is split into a continuous part S, which is differentiated on each path, and a remainder that fades away
from every jump. S replaces a region's jumps by the ramp 1 − exp(−d) inside it, with d the least of their conditions
over its width. A ramp across a jump would leave the estimator's own jump as large as it was. Each date has a weight of
its own, which is then the score y = C⁻¹X. By the terms' logarithms,

    E[∇F] = E[∇S + (F − S) y],    E[∇²F] = E[(∇S + (F − S) y) yᵀ − (F − S) C⁻¹].
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.problem.payoff import PathDerivatives, UnsupportedError
from pannier.problem.piecewise import PiecewisePayoff
from pannier.problem.problem import Problem

_WIDTH = 3.0  # in standard deviations of a condition. Less suits a jump that is small, and more one that is large


@dataclasses.dataclass(frozen=True, eq=False)
class LocalizedRegions:
    """A `Differentiator`. A row has a weight for each term, and then a constant; a condition's is over its width.

    Each region lists its conditions at which the payoff `jumps`, and those at which it only `bends`.
    """

    conditions: Floats
    payoffs: Floats
    jumps: tuple[Ints, ...]
    bends: tuple[Ints, ...]
    inverse: Floats
    second_order: bool

    @classmethod
    def of(cls, problem: Problem, inverse: Floats, second_order: bool) -> "LocalizedRegions":
        try:
            if not isinstance(problem.payoff, PiecewisePayoff):
                raise UnsupportedError("needs each fixing to enter this trade once")
            conditions, jumps, payoffs, members = problem.payoff.regions().on_terms(problem)
        except UnsupportedError as obstacle:
            raise InputError(f'greeks: "localized_malliavin" {obstacle}; use "malliavin"') from None
        parts = conditions[:, :-1] * problem.forwards
        widths = _WIDTH * np.sqrt((parts @ problem.covariance.dense * parts).sum(axis=1))
        jumping, bending = (tuple(each[kind[each]] for each in members) for kind in (jumps, ~jumps))
        return cls(conditions / widths[:, None], payoffs, jumping, bending, inverse, second_order)

    def __call__(self, backend: Backend, log_moves: DeviceArray, terms: DeviceArray) -> Iterator[PathDerivatives]:
        conditions, payoffs = backend.constant(self.conditions), backend.constant(self.payoffs)
        levels, amounts = (rows[:, :-1] @ terms + rows[:, -1:] for rows in (conditions, payoffs))
        value, remainder, slopes = 0 * terms[0], 0 * terms[0], 0 * terms
        for index, (jumps, bends) in enumerate(zip(self.jumps, self.bends, strict=True)):
            inside = (levels[backend.constant(bends)].min(axis=0) > 0) if len(bends) else 1.0
            paid, step, ramp = amounts[index] * inside, 1.0, 1.0
            if len(jumps):
                own = levels[backend.constant(jumps)]
                least = own.min(axis=0)
                step, is_least = (least > 0).astype(terms.dtype), (own == least).astype(terms.dtype)
                localizing = step * backend.xp.exp(-abs(least))
                ramp, rates = step - localizing, is_least * (paid * localizing / is_least.sum(axis=0))
                slopes += conditions[backend.constant(jumps), :-1].T @ rates
            slopes += payoffs[index, :-1, None] * (ramp * inside)
            value, remainder = value + paid * step, remainder + paid * (step - ramp)
        score = backend.constant(self.inverse) @ log_moves
        first = slopes * terms + score * remainder
        yield PathDerivatives(value, first, (first, score / 2) if self.second_order else (), remainder)
