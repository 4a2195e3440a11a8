"""Interpolates an option's value over a sample of points, from its costly values at as few of them as it can.

    asinh(V / ε) = m + a Gaussian process with the covariance σ² exp(−|a − a′|² / 2),
    a_0 = (z_0 − c) exp(−p s) / l_0,    a_i = z_i / l_i

This is kriging (Rasmussen and Williams, *Gaussian Processes for Machine Learning*, 2006, chapters 2 and 5), at the
*nodes* where V is least certain. The z are a point's coordinates, and s is the logarithm of the deviation that its vols
give z_0 after the horizon. So a_0 counts those deviations from a level, as Black's d does, which takes up most of the
effect of the vols. The asinh turns a Gaussian tail into a parabola. The *parameters* l, c, p and ε, and a *nugget* for
whatever is not smooth, maximise the likelihood of the values.

A value is a set of independent *replicates*, and the interpolation passes their spread on.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints

_DEPENDENT = 1e-5  # an input that adds less than this share of its own deviation has no axis
_MARGIN = 0.05  # of an axis's length, by which the interpolation is trusted beyond the sample
_JUDGES, _OUTLIERS = 1_024, 64  # points among which nodes are chosen: an even sample, and the farthest
_FIRST_NODES, _USUAL_NODES = 5, 12  # for each axis
_FIRST_SURPRISE = 1e3  # the factor by which the likely error is doubted until it has been tested
_ROUNDING = 1e-9  # of the values
_HIGHEST = 20.0  # of the asinh, so that a wild forecast cannot overflow
_GROWTH = 5  # a round adds a node for each so many that there are
# Normal priors, as (mean, deviation, least, most), for c, p, ln ε over the largest value, ln nugget, and each ln l.
_PRIORS = np.array([(0, 4, -12, 12), (1, 0.5, 0, 2), (-4.5, 1.5, -9, 3), (-27, 4, -28, -4), (1.3, 1.2, -3, 7)], float)
_SHORTER = 1.2  # in ln l: how much finer a scale is tried in place of a large nugget
_FIRST_STEP, _STEPS = 0.2, 14  # of the search for the parameters, in their priors' deviations


@dataclasses.dataclass(frozen=True, eq=False)
class Axes:
    """A point is `centre` + `from_axes` @ z, and its first input is s. The sample's z are uncorrelated and standard.

    `ends` has each axis's least and largest z.
    """

    centre: Floats
    to_axes: Floats
    from_axes: Floats
    ends: Floats

    @classmethod
    def of(cls, points: Floats, lead: Floats) -> Self:
        """The first axis measures `lead` @ point, and each other what one input adds to those before it."""
        centre = points.mean(axis=1, keepdims=True)
        centred, rows, coordinates = points - centre, np.zeros((0, len(points))), np.zeros((0, points.shape[1]))
        for row in (lead, *np.eye(len(points))):
            whole = row @ centred
            shares = coordinates @ whole / len(whole)
            rest = whole - shares @ coordinates
            if (size := rest.std()) > max(_DEPENDENT * whole.std(), 1e-12 * np.abs(row @ centre).item()):
                rows, coordinates = (
                    np.vstack([rows, (row - shares @ rows) / size]),
                    np.vstack([coordinates, rest / size]),
                )
        if not len(rows):  # all the points are one
            rows, coordinates = np.zeros((1, len(points))), np.zeros((1, points.shape[1]))
        ends = np.column_stack([coordinates.min(axis=1), coordinates.max(axis=1)])
        return cls(centre, rows, centred @ coordinates.T / points.shape[1], ends)

    def coordinates(self, points: Floats) -> Floats:
        return self.to_axes @ (points - self.centre)

    def covers(self, points: Floats) -> Bools:
        """Which points are within the ends, and have no part that the axes leave out."""
        coordinates, margins = self.coordinates(points), _MARGIN * np.diff(self.ends)
        is_within = (self.ends[:, :1] - margins <= coordinates) & (coordinates <= self.ends[:, 1:] + margins)
        gaps = np.abs(self.centre + self.from_axes @ coordinates - points)
        allowed = 100 * _DEPENDENT * np.linalg.norm(self.from_axes, axis=1, keepdims=True) + 1e-9 * np.abs(self.centre)
        return np.asarray(is_within.all(axis=0) & (gaps <= allowed).all(axis=0))


class _AtNodes(NamedTuple):
    """The nodes' a, their asinh less its mean `level`, its `slopes` dV / d asinh, and their covariance over σ²."""

    places: Floats
    epsilon: float
    level: float
    heights: Floats
    slopes: Floats
    nuggets: Floats
    covariance: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class Kriging:
    """`nodes` has a point in each column, and `values` a row for each replicate, in the nodes' `units` of money."""

    axes: Axes
    nodes: Floats
    values: Floats
    units: Floats
    parameters: Floats

    @classmethod
    def fitted(
        cls,
        function: Callable[[Ints], Floats],
        axes: Axes,
        points: Floats,
        units: Floats,
        aims: tuple[float, float],
        most_nodes: int,
        first: Sequence[int] = (),
    ) -> tuple["Kriging", Ints, float]:
        """Adds nodes until the likely error is below the first of the `aims` times the deviation over the `points`.

        The second is enough once the usual number of nodes is spent, and the replicates' noise always is. `function`
        values the points in the columns that it is given, each in its own `units` of money. The columns in `first` are
        always nodes. The nodes' columns and the likely error are returned too.
        """
        distances, count = (axes.coordinates(points) ** 2).sum(axis=0), points.shape[1]
        even = np.arange(0, count, -(-count // _JUDGES))
        columns = np.append(even, np.setdiff1d([*np.argsort(distances)[-_OUTLIERS:], *first], even))
        judges, units, most_nodes = points[:, columns], units[columns], min(most_nodes, len(columns))
        shares = np.where(np.arange(len(columns)) < len(even), 1 / len(even), 1 / count)
        weights = (1 + distances[columns] / 4) ** -0.6  # falls far more slowly than the density, since tails set VaR
        own = cls(axes, judges[:, :0], np.zeros((1, 0)), units[:0], _priors(axes)[0])
        chosen = own._least_certain(
            judges, weights * (units / units.max()) ** 0.25, [], min(most_nodes, 2 + _FIRST_NODES * len(axes.ends))
        )
        chosen += [at for at in np.flatnonzero(np.isin(columns, first)).tolist() if at not in chosen]
        own, surprise = own.with_nodes(judges[:, chosen], function(columns[chosen]), units[chosen]), _FIRST_SURPRISE
        while True:
            values, deviations, slopes, roughness = own._forecast(judges)
            error = float(shares @ (units * deviations) ** 4) ** 0.25  # that norm weighs the tails
            known = own.values * own.units
            noise = math.sqrt((known - known[:, :1]).var(axis=0, ddof=1).mean() / len(known))
            aim = aims[len(chosen) >= _USUAL_NODES * len(axes.ends)] * (units * values)[: len(even)].std()
            goal, room = max(aim, noise / 2, _ROUNDING * np.abs(known).max()), most_nodes - len(chosen)
            if room <= 0 or max(error * surprise, roughness) <= goal:
                return own, columns[chosen], math.hypot(error, roughness) * (len(chosen) < count)
            own = own._finer() if roughness > error else own
            number = min(room, max(2, len(chosen) // _GROWTH))
            found = function(columns[new := own._least_certain(judges, weights * units * slopes, chosen, number)])
            # How far the new values are from their forecasts, in the deviations that were expected.
            misses = units[new] * (found.mean(axis=0) - values[new])
            surprise = max(1.0, math.hypot(*misses) / math.hypot(roughness, *(units * deviations)[new]))
            own, chosen = own.with_nodes(judges[:, new], found, units[new]), chosen + new

    def __call__(self, points: Floats) -> Floats:
        """Returns (replicates, points)."""
        at = self._at_nodes
        heights = self._weights @ _correlations(at.places, self._places(points))
        middle = np.clip(at.level + heights[0], -_HIGHEST, _HIGHEST)
        return at.epsilon * (np.sinh(middle) + np.cosh(middle) * heights[1:])

    def with_nodes(self, points: Floats, values: Floats, units: Floats) -> "Kriging":
        """Adds these, and seeks the parameters again, by Riedmiller and Braun's resilient gradient descent (1993)."""
        values = np.hstack([self.values, values]) if self.values.size else values
        own = dataclasses.replace(
            self, nodes=np.hstack([self.nodes, points]), values=values, units=np.append(self.units, units)
        )
        means, deviations, least, most = _priors(self.axes)
        best, lowest, steps, before = own, math.inf, _FIRST_STEP * deviations, np.zeros(len(means))
        for _ in range(_STEPS):
            (cost, gradient), gaps = own._log_loss(), (own.parameters - means) / deviations
            if (cost := cost + gaps @ gaps / 2) < lowest:
                best, lowest = own, cost
            signs = np.sign(gradient + gaps / deviations)
            steps = steps * np.choose((signs * before).astype(int) + 1, [0.5, 1.0, 1.2])
            before = signs * (signs * before >= 0)
            own = dataclasses.replace(own, parameters=np.clip(own.parameters - steps * before, least, most))
        return best

    def _finer(self) -> "Kriging":
        """More nodes help only if they resolve what the nugget stands for, so the search starts again from short l."""
        parameters = np.concatenate([self.parameters[:3], _PRIORS[3, :1], self.parameters[4:] - _SHORTER])
        return dataclasses.replace(self, parameters=parameters)

    def _places(self, points: Floats) -> Floats:
        places = self.axes.coordinates(points)
        places[0] = (places[0] - self.parameters[0]) * np.exp(-self.parameters[1] * (points[0] - self.axes.centre[0]))
        return places * np.exp(-self.parameters[4:, None])

    @functools.cached_property
    def _at_nodes(self) -> _AtNodes:
        values, places = self.values.mean(axis=0), self._places(self.nodes)
        epsilon = math.exp(self.parameters[2]) * max(np.abs(values).max(), 1e-100)
        heights, slopes = np.arcsinh(values / epsilon), np.hypot(values, epsilon)
        sizes = slopes * self.units
        nuggets = math.exp(self.parameters[3]) * (sizes.max() / sizes) ** 2  # the same in money at every node
        covariance = np.exp(((places[:, None] - places[:, :, None]) ** 2).sum(axis=0) / -2) + np.diag(nuggets)
        return _AtNodes(places, epsilon, heights.mean(), heights - heights.mean(), slopes, nuggets, covariance)

    @functools.cached_property
    def _whitening(self) -> Floats:
        """The inverse of the covariance's Cholesky factor."""
        return np.linalg.inv(np.linalg.cholesky(self._at_nodes.covariance))

    @functools.cached_property
    def _weights(self) -> Floats:
        """On the correlations with the nodes: a row for the mean, and one for each replicate's difference from it."""
        at = self._at_nodes
        rows = np.vstack([at.heights, (self.values - self.values.mean(axis=0)) / at.slopes])
        return rows @ self._whitening.T @ self._whitening

    def _log_loss(self) -> tuple[float, Floats]:
        """Minus the log likelihood at the likeliest σ, and its gradient by the parameters."""
        at, whitening, count = self._at_nodes, self._whitening, self.nodes.shape[1]
        white = whitening @ at.heights
        weights, variance = white @ whitening, (white @ white + 1e-30) / count
        cost = count / 2 * math.log(variance) + np.log(at.slopes / whitening.diagonal()).sum()
        by_entry = (whitening.T @ whitening - np.outer(weights, weights / variance)) / 2
        by_log_entry, by_nugget = by_entry * at.covariance, by_entry.diagonal() * at.nuggets
        by_place = 2 * (at.places @ by_log_entry - at.places * by_log_entry.sum(axis=0))
        logs, flatness = self.nodes[0] - self.axes.centre[0], (at.epsilon / at.slopes) ** 2
        by_epsilon = flatness.sum() + 2 * by_nugget @ (flatness[at.nuggets.argmin()] - flatness)
        by_epsilon -= (weights - weights.mean()) @ np.tanh(at.heights + at.level) / variance
        by_level = -by_place[0] @ np.exp(-self.parameters[1] * logs - self.parameters[4])
        by_logs = -by_place * at.places
        return cost, np.array([by_level, by_logs[0] @ logs, by_epsilon, by_nugget.sum(), *by_logs.sum(axis=1)])

    def _forecast(self, points: Floats) -> tuple[Floats, Floats, Floats, float]:
        """The values, their errors' deviations and their `slopes`, and then the deviation of the nugget in money."""
        at = self._at_nodes
        white, known = self._whitening @ at.heights, self._whitening @ _correlations(at.places, self._places(points))
        sigma, heights = math.sqrt(np.mean(white**2)), np.clip(at.level + white @ known, -_HIGHEST, _HIGHEST)
        deviations = sigma * np.sqrt(np.maximum(1 - (known**2).sum(axis=0), 0.0))
        # The slope is taken a deviation further out, where it is steeper, but not far beyond those at the nodes.
        slopes = np.minimum(at.epsilon * np.cosh(np.abs(heights) + np.minimum(deviations, 5.0)), 10 * at.slopes.max())
        return (
            at.epsilon * np.sinh(heights),
            deviations * slopes,
            slopes,
            sigma * at.slopes[0] * self.units[0] * at.nuggets[0] ** 0.5,
        )

    def _least_certain(self, points: Floats, weights: Floats, taken: list[int], count: int) -> list[int]:
        """Each has the largest weighted error once those before it are known, as in a pivoted Cholesky factor."""
        places, found = self._places(points), list[int]()
        known = self._whitening @ _correlations(places[:, taken], places) if taken else places[:0]
        variances = 1 - (known**2).sum(axis=0)
        for _ in range(min(count, len(weights) - len(taken))):
            scores = np.maximum(variances, 1e-14) * weights**2
            scores[taken + found] = -1.0
            found.append(at := int(scores.argmax()))
            row = _correlations(places[:, [at]], places)[0] - known[:, at] @ known
            row /= math.sqrt(max(variances[at], 0.0) + math.exp(self.parameters[3]))
            known, variances = np.vstack([known, row]), variances - row**2
        return found


def _priors(axes: Axes) -> Floats:
    return np.repeat(_PRIORS, [1, 1, 1, 1, len(axes.ends)], axis=0).T


def _correlations(first: Floats, second: Floats) -> Floats:
    exponents = first.T @ second
    exponents -= (first**2).sum(axis=0)[:, None] / 2
    exponents -= (second**2).sum(axis=0) / 2
    return np.exp(np.maximum(exponents, -200.0, out=exponents), out=exponents)  # subnormal results are slow
