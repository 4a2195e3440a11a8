"""The mean of a linear payoff that is paid if a Gaussian Markov chain stays within bounds, by quadrature.

    V = E[(c + Σ_k w_k T_k) Π_j 1{low_j < Y_j < high_j}],    T_k = g_k exp(β_k Y_j − β_k² / 2) for a term k of date j

The states Y are standard normals, each correlated with the past only through the one before. The density of the paths
that survive is carried from date to date on Gauss-Legendre nodes that end at the bounds (Andricopoulos, Widdicks, Duck
and Newton, *Universal Option Valuation Using Quadrature Methods*, 2003). Each date's weights are multiplied by
1 + iε (its part of the payoff), so the real part of the result is the probability of survival, and the imaginary part
is εV. A derivative by ln g_k changes only the weights of date j, where it also moves the bounds.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.core.distributions import normal_density
from pannier.problem.law.covariance import Covariance
from pannier.problem.payoff import UnsupportedError

Bridge: TypeAlias = Callable[[Floats, Floats], Floats]  # the chance of surviving from a row of states to a column
_Blocks: TypeAlias = list[tuple[slice, slice, Floats]]  # the parts of a transition matrix that are not negligible

_EPSILON = 1e-30  # so small that its square is lost in rounding
_REACH = 8.5  # standard deviations, beyond which the mass is 1e-17
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_PANEL = 17.0  # the length of a panel of those nodes, in deviations of the narrowest Gaussian that it must integrate
_NEIGHBOUR = 2e-4  # in the same unit, the step of the central difference at a bound
_BLOCK_ROWS = 64
_SIGN_POINTS = 513  # states at which a condition's sign is tested, if its terms do not all move it one way
_MOST_WORK = 5e7  # entries of the transition matrices, which take a few tenths of a second
_MARKOV = 1e-11  # how closely the correlations must be those of a chain


class Derivatives(NamedTuple):
    """V and the `gross` size of its parts. `first` and `second` are by the terms' log forwards, if asked for."""

    value: float
    gross: float
    first: Floats
    second: Floats


class _Date(NamedTuple):
    """The first and the last three `nodes` surround the bounds, `step` apart, and have no weight.

    `setters` has the condition that sets each bound, if one does.
    """

    nodes: Floats
    weights: Floats
    step: float
    setters: tuple[Floats | None, Floats | None]


@dataclasses.dataclass(frozen=True, eq=False)
class MarkovChain:
    """Term k has the slope β on the state `dates[k]`. `carries[j]` is state j's correlation with the one before."""

    forwards: Floats
    dates: Ints
    slopes: Floats
    carries: Floats

    @classmethod
    def of(cls, forwards: Floats, covariance: Covariance) -> Self:
        """One price with one driver is such a chain, and often so is a leg that rolls or is converted."""
        variances, steps = covariance.variances, np.maximum.reduceat(covariance.step, covariance.first_links)
        random_steps = np.unique(steps[variances > 0])
        dates = np.minimum(random_steps.searchsorted(steps), len(random_steps) - 1)
        order = np.lexsort((variances, dates))
        leads = order[dates[order].searchsorted(np.arange(len(random_steps)), "right") - 1]
        dense, deviations = covariance.dense, np.sqrt(variances)
        slopes = dense[np.arange(len(dates)), leads[dates]] / deviations[leads[dates]]
        carries = dense[leads[:-1], leads[1:]] / deviations[leads[:-1]] / deviations[leads[1:]]
        # A smile's terms fall as well as rise with their driver, so each state takes the sign of the one before.
        slopes, carries = slopes * np.append(1.0, np.sign(carries).cumprod())[dates], np.abs(carries)
        if ((carries > 0) & (carries < 1)).all():
            logs = np.append(0.0, np.log(carries).cumsum())[dates]
            gaps = np.outer(slopes, slopes) * np.exp(-np.abs(logs - logs[:, None])) - dense
            if (np.abs(gaps) <= _MARKOV * np.outer(deviations, deviations)).all():
                return cls(forwards, dates, slopes, np.append(0.0, carries))
        raise UnsupportedError("needs the fixings to be a Markov chain")

    def date_of(self, row: Floats) -> int:
        """The one date of the terms that a row weighs. A row has a weight for each term, and then a constant."""
        dates = self.dates[row[:-1] != 0]
        if not len(dates) or np.ptp(dates):
            raise UnsupportedError("needs each condition to be on one date")
        return int(dates[0])

    def parts(self, row: Floats, terms: Ints, states: Floats) -> Floats:
        """These terms at the states, times their weights in the row: (terms, states)."""
        slopes = self.slopes[terms, None]
        return (row[terms] * self.forwards[terms])[:, None] * np.exp((states - slopes / 2) * slopes)

    def values(self, row: Floats, states: Floats) -> Floats:
        """A row on one date, at that date's states."""
        return np.asarray(self.parts(row, np.flatnonzero(row[:-1]), states).sum(axis=0) + row[-1])

    def survival(
        self, conditions: Floats, bridges: Mapping[int, Bridge], date: int, reach: float
    ) -> tuple[Floats, Floats]:
        """The nodes of `date` within `reach`, and the probability, given each, that the conditions have held so far."""
        grids = self._grids(conditions)
        if grids is None or not (is_near := np.abs(grids[date].nodes[3:-3]) < reach).any():
            raise UnsupportedError("needs some paths to survive")
        density = normal_density(grids[0].nodes)
        for index, (before, after) in enumerate(itertools.pairwise(grids[: date + 1]), 1):
            blocks, weighted = (
                self._transition(index, before.nodes, after.nodes, bridges.get(index)),
                before.weights * density,
            )
            density = np.concatenate([block @ weighted[columns] for _, columns, block in blocks])
        states = grids[date].nodes[3:-3][is_near]
        return states, density[3:-3][is_near] / normal_density(states)

    def mean(self, payoff: Floats, conditions: Floats, bridges: Mapping[int, Bridge], order: int) -> Derivatives:
        """The mean of the row `payoff` where all the rows `conditions` are positive, with derivatives to that `order`.

        `bridges` multiply the transitions into their dates, and are not differentiated.
        """
        count = len(self.forwards)
        first, second = np.zeros(count), np.zeros((count, count) if order > 1 else (0, 0))
        if not len(conditions):
            parts = payoff[:-1] * self.forwards
            value, second = parts.sum() + payoff[-1], np.diag(parts) if order > 1 else second
            return Derivatives(value, abs(payoff[-1]) + abs(parts.sum()), parts, second)
        if (grids := self._grids(conditions)) is None:
            return Derivatives(0.0, 0.0, first, second)
        owned = [np.flatnonzero(self.dates == date) for date in range(len(grids))]
        paid = [1j * _EPSILON * self.parts(payoff, own, grid.nodes) for own, grid in zip(owned, grids, strict=True)]
        factors = [1 + each.sum(axis=0) for each in paid]
        factors[0] += 1j * _EPSILON * payoff[-1]

        # Backwards: what a path at each node is worth, before that date's own weights.
        onward, transitions = [np.ones(len(grids[-1].nodes), complex)], list[_Blocks]()
        for date in range(len(grids) - 1, 0, -1):
            blocks = self._transition(date, grids[date - 1].nodes, grids[date].nodes, bridges.get(date))
            weighted = (grids[date].weights * factors[date] * onward[0]).view(float).reshape(-1, 2)
            earlier = np.zeros((len(grids[date - 1].nodes), 2))
            for rows, columns, block in blocks:
                earlier[columns] += block.T @ weighted[rows]
            onward.insert(0, earlier.view(complex)[:, 0])
            transitions.insert(0, blocks if order else [])
        densities = normal_density(grids[0].nodes)[:, None] + 0j
        total = (grids[0].weights * factors[0] * onward[0]) @ densities[:, 0]
        value, constant = total.imag / _EPSILON, payoff[-1] * total.real

        # Forwards: the density of the survivors, and then its derivative by each earlier term.
        seen = np.zeros(0, np.int64)
        for date, (grid, own) in enumerate(zip(grids, owned, strict=True) if order else ()):
            changes, within = self._changes(grid, own, paid[date], factors[date], onward[date] * densities[:, 0])
            totals = ((changes * onward[date]) @ densities).imag / _EPSILON
            first[own], weighted = totals[:, 0], (grid.weights * factors[date])[:, None] * densities
            if order > 1:
                second[own[:, None], seen], second[seen[:, None], own] = totals[:, 1:], totals[:, 1:].T
                second[own[:, None], own] = within.imag / _EPSILON
                weighted, seen = np.hstack([weighted, changes.T * densities[:, :1]]), np.append(seen, own)
            if date + 1 < len(grids):
                densities = np.zeros((len(grids[date + 1].nodes), weighted.shape[1]), complex)
                reals = np.ascontiguousarray(weighted).view(float)
                for rows, columns, block in transitions[date]:
                    densities[rows] = (block @ reals[columns]).view(complex)
        return Derivatives(value, abs(constant) + abs(value - constant), first, second)

    @property
    def _reach(self) -> float:
        """A term's mass lies about its slope."""
        return _REACH + float(np.abs(self.slopes).max())

    def _grids(self, conditions: Floats) -> Sequence[_Date] | None:
        """Each date's nodes, or None if some date has no room between its bounds."""
        count, reach = len(self.carries), self._reach
        bounds, setters = np.tile([-reach, reach], (count, 1)), np.full((count, 2), -1)
        dates = [self.date_of(row) for row in conditions]
        for index, (date, root, rises) in enumerate(zip(dates, *self._roots(conditions), strict=True)):
            side = 0 if rises else 1
            if (root > bounds[date, 0]) if rises else (root < bounds[date, 1]):
                bounds[date, side], setters[date, side] = root, index
        lengths, rests = bounds[:, 1] - bounds[:, 0], 1 - self.carries**2
        if lengths.min() <= 0:
            return None
        widths = (1 / rests + np.append(self.carries[1:] ** 2 / rests[1:], 0.0)) ** -0.5  # of a state given the others
        panels = np.ceil(lengths / widths / _PANEL).astype(np.int64)
        shares = np.minimum(2 * reach * np.sqrt(rests[1:]) / lengths[:-1] + _BLOCK_ROWS / len(_NODES) / panels[1:], 1)
        if len(_NODES) ** 2 * (panels[1:] * panels[:-1] * shares).sum() > _MOST_WORK:
            raise UnsupportedError("would take too many nodes")
        grids = []
        for (low, high), number, step, own in zip(bounds, panels, _NEIGHBOUR * widths, setters, strict=True):
            half, around = (high - low) / number / 2, step * np.arange(-1, 2)
            inner = low + half * (2 * np.arange(number)[:, None] + 1 + _NODES)
            nodes, weights = np.concatenate([low + around, inner.ravel(), high + around]), np.zeros(inner.size + 6)
            weights[3:-3] = np.tile(half * _WEIGHTS, number)
            lower, upper = (conditions[index] if index >= 0 else None for index in own)
            grids.append(_Date(nodes, weights, step, (lower, upper)))
        return grids

    def _roots(self, conditions: Floats) -> tuple[Floats, Ints]:
        """Where each condition changes sign, or an end of the reach if it does not, and whether it rises."""
        rows, terms = np.nonzero(conditions[:, :-1])
        slopes, count = self.slopes[terms], len(conditions)
        levels = conditions[rows, terms] * self.forwards[terms] * np.exp(slopes**2 / -2)
        rising, falling = (np.bincount(rows, sign * levels * slopes > 0, count) > 0 for sign in (1, -1))
        for row in np.flatnonzero(rising == falling).tolist():  # a fitted smile may have a small term against the rest
            values = self.values(conditions[row], np.linspace(-self._reach, self._reach, _SIGN_POINTS))
            if values[0] == values[-1] or np.count_nonzero(np.diff(values > 0)) > 1:
                raise UnsupportedError("needs each condition to change sign once at most")
            rising[row] = values[-1] > values[0]
        roots, step = np.zeros(count), 2 * self._reach
        for _ in range(56):  # bisection, down to rounding
            values, step = np.bincount(rows, levels * np.exp(slopes * roots[rows]), count) + conditions[:, -1], step / 2
            roots += np.where((values > 0) == rising, -step, step)
        return roots, rising.astype(np.int64)

    def _transition(self, date: int, before: Floats, after: Floats, bridge: Bridge | None) -> _Blocks:
        carry, blocks = self.carries[date], _Blocks()
        deviation = math.sqrt(1 - carry**2)
        sources, targets = carry * before / (deviation * math.sqrt(2)), after / (deviation * math.sqrt(2))
        in_order, reach = np.maximum.accumulate(sources), self._reach / math.sqrt(2)
        for start in range(0, len(after), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            columns = slice(*in_order.searchsorted([targets[rows][0] - reach, targets[rows][-1] + reach]))
            block = np.square(targets[rows, None] - sources[columns])
            np.exp(np.subtract(-math.log(deviation * math.sqrt(2 * math.pi)), block, out=block), out=block)
            if bridge is not None:
                block *= bridge(before[columns], after[rows])
            blocks.append((rows, columns, block))
        return blocks

    def _changes(self, grid: _Date, own: Ints, paid: Floats, factors: Floats, others: Floats) -> tuple[Floats, Floats]:
        """The derivatives of a date's weights by its `own` terms, and the result's second derivatives by them.

        `others` is what the other dates contribute at each node. A bound u solves Σ ρ_k(u) + constant = 0.
        """
        changes, slopes, whole = paid * grid.weights, self.slopes[own], factors * others
        within = np.diag(changes @ others)
        for at, sign, condition in zip((1, -2), (-1, 1), grid.setters, strict=True):
            if condition is None:
                continue
            parts = self.parts(condition, own, grid.nodes[[at]])[:, 0]
            rate = parts @ slopes
            moves = -parts / rate  # ∂u/∂ln g
            mixed, squares = np.outer(slopes * parts, moves), np.outer(moves, moves)
            bends = -(np.diag(parts) + mixed + mixed.T + parts @ slopes**2 * squares) / rate  # its derivatives
            crossed, slope = np.outer(moves, paid[:, at]), (whole[at + 1] - whole[at - 1]) / (2 * grid.step)
            changes[:, at] += sign * moves * factors[at]
            within += sign * (bends * whole[at] + (crossed + crossed.T) * others[at] + squares * slope)
        return changes, within
