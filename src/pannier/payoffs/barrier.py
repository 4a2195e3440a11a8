"""A call, put, digital or swap with a barrier, or on the best or the worst of its legs.

`watched_sums.py` says what such a trade observes, and `problem/piecewise.py` pre-integrates it.
"""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from pannier.contracts.barriers import Barrier
from pannier.core.arrays import EPSILON, Floats, Ints
from pannier.problem.payoff import SmoothPayoff, TermLaw, UnsupportedError, Vanilla
from pannier.problem.piecewise import PiecewisePayoff, Regions

_TIE = 1e-30  # decides a condition that is exactly zero


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BarrierPayoff(PiecewisePayoff):
    """`plain` on A, subject to any `barrier`, which has not been touched before today unless it says so.

    The rows of `averages` weigh the sums into A or, with a `combine` of 1 or −1, into the legs whose largest or least
    is A. `watched` has the same rows for each date that is still to be watched: (dates, rows, sums). `row_of_sum` says
    which row each sum belongs to. It `is_remainder` if it is what a parity leaves of another trade.
    """

    plain: Vanilla
    combine: int
    averages: Floats
    row_of_sum: Ints
    barrier: Barrier | None
    watched: Floats
    is_remainder: bool = False

    can_preintegrate: ClassVar[bool] = True

    @property
    def has_jump(self) -> bool:
        return self.plain.digital or self.barrier is not None

    @property
    def watches_dates(self) -> bool:
        return self.barrier is not None and self.barrier.watch != "average"

    def compared(self, sum_index: Ints) -> Ints:
        return self.row_of_sum[sum_index]

    def value(self, *sums: Any) -> Any:
        paid = self.plain.of_excess(self._combined(self.averages[None], sums)[0] - self._strike)
        if self.barrier is None:
            return paid
        untouched = self.survival(self.barrier, sums)
        pays = 1 - untouched if self.barrier.knocks_in else untouched
        return paid * pays + self.barrier.rebate * (1 - pays)

    def survival(self, barrier: Barrier, sums: tuple[Any, ...]) -> Any:
        """The probability that the barrier is never touched, given the sums."""
        if not len(self.watched):
            return float(not barrier.touched)
        return 1.0 * (barrier.side * (self._combined(self.watched, sums) - barrier.threshold) < 0).all(axis=0)

    def pathwise(self, law: TermLaw) -> SmoothPayoff:
        raise UnsupportedError("does not cover the best or the worst of several legs")

    def regions(self) -> Regions:
        return self.regions_on_dates()

    def regions_on_dates(self) -> Regions:
        """The regions if nothing is watched between the dates."""
        return self._with_barrier(*self._plain_regions(self._one))

    def linear_part(self, is_flipped: bool) -> tuple[Regions, Self, float]:
        """The payoff as regions that have no strike, plus a multiple of an option with this barrier and no rebate.

        That option is this one or, if `is_flipped`, the opposite one: a put for a call. The legs must be summed.
        """
        assert self.barrier is not None
        plain, one = self.plain, self._one
        rest = dataclasses.replace(self, barrier=dataclasses.replace(self.barrier, rebate=0.0))
        if not is_flipped:
            return self._with_barrier([], []), rest, 1.0
        linear = one if plain.digital else plain.side * (np.append(self.averages[0], 0.0) - self._strike * one)
        rest = dataclasses.replace(rest, plain=dataclasses.replace(plain, side=-plain.side), is_remainder=True)
        return self._with_barrier([], [(linear, [])]), rest, -1.0 if plain.digital else 1.0

    def complement(self) -> Self:
        """The knock-in for a knock-out, and the reverse. With no rebate, the two add up to `plain`."""
        barrier = self.barrier
        assert barrier is not None
        kind: Any = barrier.type.rpartition("_")[0] + ("_out" if barrier.knocks_in else "_in")
        return dataclasses.replace(self, barrier=dataclasses.replace(barrier, type=kind), is_remainder=True)

    @property
    def _one(self) -> Floats:
        """The row of the constant 1."""
        return np.append(np.zeros(self.averages.shape[1]), 1.0)

    def _with_barrier(self, conditions: list[Floats], parts: list[tuple[Floats, list[int]]]) -> Regions:
        """Adds the barrier's conditions, last, and its rebate to the regions of a payoff with none."""
        one, barrier = self._one, self.barrier
        jumps = [self.plain.digital] * len(conditions)
        if barrier is not None:
            dates, rows, sums = self.watched.shape
            levels = np.column_stack([self.watched.reshape(-1, sums), np.full(dates * rows, -barrier.threshold)])
            # A date is passed if all the legs are short of the level, or else it is touched if all are beyond it.
            all_touch = bool(dates and self.combine * barrier.side < 0)
            if all_touch and dates > 1:
                raise UnsupportedError("does not cover a down barrier on the best leg, or an up barrier on the worst")
            inside = list(range(len(conditions), len(conditions) + len(levels)))
            conditions += list(levels * (barrier.side if all_touch else -barrier.side))
            jumps += [True] * len(levels)
            rebate = [(barrier.rebate * one, list[int]())] * bool(barrier.rebate)
            pays_inside = barrier.knocks_in == (all_touch or bool(barrier.touched))
            within, without = (parts, rebate) if pays_inside else (rebate, parts)
            parts = without + [(row, own + inside) for row, own in within]
            parts += [(-row, own + inside) for row, own in without]
        payoffs, members = [row for row, _ in parts], [np.array(own, np.int64) for _, own in parts]
        shape = -1, len(one)
        return Regions(np.reshape(conditions, shape), np.array(jumps, np.bool_), np.reshape(payoffs, shape), members)

    @property
    def _strike(self) -> float:
        """A digital's is raised by its rounding error, so that a mean of fixings that equal it does not exceed it."""
        strike = float(self.strikes[0])
        return strike + self.plain.digital * (8 * EPSILON * abs(strike) + _TIE)

    def _plain_regions(self, one: Floats) -> tuple[list[Floats], list[tuple[Floats, list[int]]]]:
        """The conditions of the payoff with no barrier, and what each of its regions pays, with its conditions."""
        legs, plain = np.pad(self.averages, [(0, 0), (0, 1)]), self.plain
        excesses, count = plain.side * (legs - self._strike * one), len(legs)
        if plain.digital and self.combine * plain.side > 0:  # it pays unless every leg misses
            return list(-excesses), [(one, []), (-one, list(range(count)))]
        if plain.digital:
            return list(excesses), [(one, list(range(count)))]
        conditions, parts = list[Floats](), []
        for index, excess in enumerate(excesses):
            leads = self.combine * (legs[index] - legs) + np.sign(np.arange(count) - index)[:, None] * _TIE * one
            own = [*np.delete(leads, index, axis=0), *[excess] * (not plain.linear)]
            parts.append((excess, list(range(len(conditions), len(conditions) + len(own)))))
            conditions += own
        return conditions, parts

    def _combined(self, weights: Floats, sums: tuple[Any, ...]) -> Any:
        """For each date of `weights`, the largest or the least of its rows: (dates, paths)."""
        rows = weights.reshape(-1, len(sums))
        if isinstance(sums[0], np.ndarray):
            values = rows @ np.stack(sums)
        else:  # a GPU's arrays take no matrix from the host
            pairs = ([(row[at].item(), sums[at]) for at in np.flatnonzero(row)] for row in rows)
            values = np.stack([sum((weight * part for weight, part in each), 0 * sums[0]) for each in pairs])
        values = values.reshape(*weights.shape[:2], -1)
        return values.min(axis=1) if self.combine < 0 else values.max(axis=1)
