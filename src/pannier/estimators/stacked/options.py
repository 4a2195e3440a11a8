"""Takes a stack of problems apart into *rows*, one for each strike of each trade, and holds the estimates of those."""

import dataclasses
import itertools
from typing import Any, Self

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.estimators.error_bars import SCRAMBLES
from pannier.problem.batch.stacks import Member, ProblemStack


@dataclasses.dataclass(frozen=True, eq=False)
class ByRow:
    """The base of a record whose fields are all arrays with an entry for each row."""

    def select(self, keep: Bools) -> Self:
        return self if keep.all() else type(self)(*[column[keep] for column in vars(self).values()])


@dataclasses.dataclass(frozen=True, eq=False)
class Options(ByRow):
    """Each row is worth `scale` times the expected payoff of Σ forwards exp(X − variances / 2) against its strike.

    Terms with no variance have moved into the strike, and have a forward of zero. `row` is its place among all the
    stack's rows, `underlying` is its row of the stack's arrays, and `size` is `Problem.size`.
    """

    row: Ints
    underlying: Ints
    terms: Ints  # before padding
    forwards: Floats
    variances: Floats
    strikes: Floats
    written_strikes: Floats
    side: Floats
    digital: Bools
    linear: Bools
    scale: Floats
    size: Floats

    @classmethod
    def of(cls, stack: ProblemStack) -> "Options":
        members: Any = Member._make(zip(*stack.members, strict=True))  # with a tuple in each field
        strikes = np.fromiter(itertools.chain.from_iterable(members.strikes), float)
        columns = np.array(
            [members.underlying, members.side, members.digital, members.linear, members.discount, members.quantity],
            float,
        )
        if len(strikes) > len(stack.members):
            columns = columns.repeat(list(map(len, members.strikes)), axis=1)
        underlying, (digital, linear) = columns[0].astype(np.int64), columns[2:4] > 0
        variances, forwards = stack.covariance.diagonal(axis1=1, axis2=2)[underlying], stack.forwards[underlying]
        random = forwards * (variances > 0)
        known = (forwards - random).sum(axis=1)
        size = np.where(digital, 1.0, np.abs(random).sum(axis=1) + np.abs(stack.accrued[underlying] + known))
        return cls(
            np.arange(len(strikes)),
            underlying,
            stack.sizes[underlying],
            random,
            variances * (random != 0),
            stack.effective_strikes(underlying, strikes, known),
            strikes,
            columns[1],
            digital,
            linear,
            columns[4] * columns[5],
            size,
        )

    def intrinsic_values(self) -> Floats:
        """The payoff at the forward, before `scale`."""
        excess = self.forwards.sum(axis=1) - self.strikes
        pays = self.linear | ((excess > 0) == (self.side > 0))
        return np.where(self.digital, 1.0, self.side * excess) * pays


class RowEstimates:
    """The figures of each row, which count only where it `is_done`. The interval is `values` ± `half_widths`."""

    def __init__(self, rows: int) -> None:
        self.values, self.stderr, self.half_widths = np.zeros((3, rows))
        self.paths = np.zeros(rows, np.int64)
        self.deviations = np.zeros((rows, SCRAMBLES))  # with the paths fixed, each scramble's value less the mean
        self.converged, self.is_done = np.zeros((2, rows), np.bool_)

    def record(
        self, rows: Any, values: Any, stderr: Any, quantile: float, paths: int, converged: Bools | bool = True
    ) -> None:
        self.values[rows], self.stderr[rows], self.half_widths[rows] = values, stderr, quantile * stderr
        self.paths[rows], self.converged[rows], self.is_done[rows] = paths, converged, True

    def widen(self, rows: slice, errors: Floats) -> None:
        """Adds `errors` to the half-widths, and to the standard errors in proportion."""
        half_widths = self.half_widths[rows]
        self.stderr[rows] += errors * np.divide(
            self.stderr[rows], half_widths, out=np.full(len(errors), 0.5), where=half_widths > 0
        )
        self.half_widths[rows] += errors
