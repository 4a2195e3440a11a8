"""A *stack* is many small vanilla problems of one padded width, as arrays with a leading axis."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import EPSILON, Floats, Ints
from pannier.core.caveats import Caveat
from pannier.core.results import SmileFit
from pannier.problem.batch.lognormal_laws import LognormalLaws
from pannier.problem.law.joint_law import Jacobian
from pannier.problem.payoff import Vanilla
from pannier.problem.problem import Problem

MOST_TERMS = 128  # dense algebra costs the cube of this


class Member(NamedTuple):
    """One trade of a stack: its place in the batch, the row of its `underlying`, and the rest of its `Problem`.

    The fields of its `Vanilla` are held apart, so that trades which differ only in the first four are quick to add.
    """

    trade: int
    underlying: int
    strikes: tuple[float, ...]
    quantity: float
    side: int
    digital: bool
    linear: bool
    ladder: bool
    expiry: float
    discount: float
    caveats: tuple[Caveat, ...]
    smile_fits: Mapping[str, SmileFit] | None

    @classmethod
    def of(
        cls,
        row: int,
        payoff: Vanilla,
        quantity: float,
        expiry: float = 0.0,
        discount: float = 1.0,
        caveats: tuple[Caveat, ...] = (),
        smile_fits: Mapping[str, SmileFit] | None = None,
    ) -> "Member":
        """The member whose place and whose underlying's are both `row`."""
        kind = payoff.side, payoff.digital, payoff.linear, payoff.ladder
        return cls._make(
            (row, row, tuple(payoff.strikes.tolist()), quantity, *kind, expiry, discount, caveats, smile_fits)
        )

    @property
    def payoff(self) -> Vanilla:
        strikes = np.array(self.strikes)
        return Vanilla(strikes=strikes, ladder=self.ladder, side=self.side, digital=self.digital, linear=self.linear)


class Reduced(NamedTuple):
    """An underlying that went through `reduce`. The payoff and the quantity are those of the first trade on it."""

    problem: Problem
    jacobian: Jacobian


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemStack:
    """Vanilla problems of one padded width. The arrays have a row for each underlying, and mean what `Problem`'s do.

    Terms are in the order that `reduce` gives them. Those from `sizes` on are padding, with no forward or variance.
    `source` says how the terms depend on the market: for all the rows together, or for each.
    """

    members: list[Member]
    forwards: Floats  # (underlyings, width)
    covariance: Floats  # (underlyings, width, width)
    sizes: Ints
    accrued: Floats
    source: LognormalLaws | list[Reduced]

    def effective_strikes(self, underlying: Ints, strikes: Floats, known: Floats | float = 0.0) -> Floats:
        """As in `Problem`, for pairs of an underlying and a strike, with the `known` terms counted as accrued."""
        accrued = self.accrued[underlying] + known
        net: Floats = strikes - accrued
        return np.where(np.abs(net) <= 8 * EPSILON * np.abs(accrued), 0.0, net)


def padded_width(size: int) -> int:
    """The width of the stack that holds a problem of `size` terms."""
    step = 4 if size <= 4 else 8 if size <= 64 else 16
    return max(step, -(-size // step) * step)


def stack_of_reduced(members: list[Member], sources: list[Reduced], width: int) -> ProblemStack:
    forwards, covariance = np.zeros((len(sources), width)), np.zeros((len(sources), width, width))
    sizes = [len(problem.forwards) for problem, _ in sources]
    for row, ((problem, _), size) in enumerate(zip(sources, sizes, strict=True)):
        if size:
            forwards[row, :size], covariance[row, :size, :size] = problem.forwards, problem.covariance.rows(slice(size))
    accrued = np.array([problem.accrued[0] for problem, _ in sources])
    return ProblemStack(members, forwards, covariance, np.array(sizes), accrued, sources)
