"""Separates a simulated payoff's terms into what depends on the scenario and on the path, under the consistent smile.

On one path of the drivers' Brownian motions, a fixing is a smooth function of its own price's state. So each *term* (a
weighted lognormal) is interpolated, path by path, between its values under the laws of a few nodes. That keeps every
forward exactly, and a scenario still costs one payoff for each path.

The paths are those of the drivers under today's vols. If a law multiplies a driver's vol by r_j up to the time t_j,
then with the decay α that driver is

    y′(t_i) = r_i y(t_i) + Σ_{j < i} (r_j − r_{j+1}) exp(−α (t_i − t_j)) y(t_j),

and r changes only at the quoted expiries. A *family* is the terms that have the same prices and risk factors.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Bools, DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.problem.law.covariance import Covariance
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, ScenarioTerms, label_rows
from pannier.risk.revaluation.ageing.moved_laws import MovedLaws

_FEW_SUMS = 8  # a barrier has more, one for each date
_LEAD = 30.0  # the weight of a sum's gradient in a PCA, over that of all its states
_BLOCK = 128  # terms whose logarithms come from one matrix product, which reads only the states that they need
_TESTED, _ROUNDING = 16, 1e-9  # terms whose covariance is compared with a law's own, and the relative gap allowed


class Nodes(NamedTuple):
    """The `laws` at the nodes, and what gives their `weights` in scenarios with given moves: (nodes, scenarios)."""

    laws: MovedLaws
    weights: Callable[[Floats], Floats]


@dataclasses.dataclass(frozen=True, eq=False)
class DriverStates:
    """The states of the drivers that a trade's laws need: those that it observes, and those where a vol changes.

    `covariance` has a term for each. The trade's terms that fix after the horizon are those that `is_open` marks.
    """

    aged: AgedTrade
    is_open: Bools
    covariance: Covariance
    is_knot: Bools

    @classmethod
    def of(cls, aged: AgedTrade, horizon: float) -> "DriverStates":
        whole, drivers = aged.problem.covariance, aged.problem.covariance.drivers
        middles = horizon + drivers.times - drivers.lengths / 2
        spans = np.transpose([curve.segments(middles) for curve in aged.jacobian.curves])
        is_used = np.zeros(drivers.vols.shape, bool)
        is_used[whole.step, whole.driver] = True
        is_knot = (np.diff(spans, axis=0, append=spans[-1:]) != 0) & (is_used[::-1].cumsum(axis=0)[::-1] > 0)
        is_used[0] = is_knot[0] = False
        step, driver = np.nonzero(is_used | is_knot)
        drivers = dataclasses.replace(drivers, vols=np.where(drivers.vols > 0, drivers.vols, 1.0))
        covariance = Covariance(drivers, np.arange(len(step)), driver, step, np.ones(len(step)))
        return cls(
            aged,
            (np.bincount(whole.term, whole.step) > 0) & (aged.terms.forwards != 0),
            covariance,
            is_knot[step, driver],
        )

    @functools.cached_property
    def gradients(self) -> Floats:
        """How much each state moves each of the trade's sums, or their total if they are many: (sums, states)."""
        problem, count = self.aged.problem, len(self.aged.problem.accrued)
        is_in = problem.sum_index[:, None] == np.arange(count) if count <= _FEW_SUMS else 1.0
        grid = problem.covariance.to_grid(self.aged.terms.forwards[:, None] * is_in)
        return grid[self.covariance.step, self.covariance.driver].T

    def led_by_sums(self) -> tuple[Covariance, Floats]:
        """Returns the covariance with a term after the states for each gradient, and the terms' weights in a PCA.

        The gradients outweigh the states, so the first normals move the sums, as they would in a PCA of the fixings.
        """
        own, gradients = self.covariance, self.gradients[self.gradients.any(axis=1)]
        sizes, (sums, states) = np.abs(gradients).sum(axis=1), np.nonzero(gradients)
        added = own.size + sums, own.driver[states], own.step[states], gradients[sums, states] / sizes[sums]
        links = map(np.append, (own.term, own.driver, own.step, own.loading), added)
        return Covariance(own.drivers, *links), np.append(np.abs(gradients).sum(axis=0), _LEAD * sizes)

    def loadings(self, laws: MovedLaws, terms: Ints) -> tuple[Ints, Floats]:
        """Returns the states that these rising terms need, and their logarithms' loadings: (laws, terms, states)."""
        whole, own, drivers = self.aged.problem.covariance, self.covariance, self.covariance.drivers
        links = np.flatnonzero(np.isin(whole.term, terms))
        gaps = whole.step[links, None] - own.step
        link, state = np.nonzero(
            (whole.driver[links, None] == own.driver) & ((gaps == 0) | ((gaps > 0) & self.is_knot))
        )
        link, step, driver, ratios = links[link], own.step[state], own.driver[state], laws.vols / drivers.vols
        later = ratios[:, np.minimum(step + 1, whole.step[link]), driver] * (step < whole.step[link])
        fading = np.exp(drivers.decay[driver] * (drivers.times[step] - drivers.times[whole.step[link]]))
        amounts = (
            (ratios[:, step, driver] - later) * fading * laws.loadings[:, link] * self.aged.jacobian.links.power[link]
        )
        needed, column = np.unique(state, return_inverse=True)
        table = np.zeros((len(laws), len(terms), len(needed)))
        np.add.at(table, (np.arange(len(laws))[:, None], terms.searchsorted(whole.term[link]), column), amounts)
        return needed, table

    def reproduces(self, laws: MovedLaws) -> bool:
        """Whether the `loadings` give a few of the open terms the covariance that each of these laws gives them."""
        opened = np.flatnonzero(self.is_open)
        terms = opened[np.unique(np.linspace(0, len(opened) - 1, _TESTED).astype(np.int64))] if len(opened) else opened
        needed, loadings = self.loadings(laws, terms)
        found = loadings @ _between(self.covariance, needed) @ loadings.transpose(0, 2, 1)
        columns = (np.arange(len(self.is_open))[:, None] == terms) * 1.0
        expected = np.array([laws.trade(at).problem.covariance.matvec(columns)[terms] for at in range(len(laws))])
        return bool((np.abs(found - expected) <= _ROUNDING * np.abs(expected).max(initial=0.0)).all())


@dataclasses.dataclass(frozen=True, eq=False)
class LawFamily:
    """The `terms`, by their places among the open ones. `labels` and `distinct` are as in `term_series.Family`.

    Each of `blocks` has some of the terms' `DriverStates.loadings`, and `levels` their values where those states are 0,
    over today's forwards.
    """

    terms: Ints
    labels: Ints
    distinct: ScenarioTerms
    weights: Callable[[Floats], Floats]
    blocks: list[tuple[Ints, Floats]]
    levels: Floats

    def expansion(self, moves: Floats, *_: object) -> tuple[Floats, Floats, Callable[..., Iterator[DeviceArray]]]:
        """As in `term_series.Family`, with a function of the path for each node."""
        return self.distinct.multipliers(moves), self.weights(moves), self._at_nodes

    def _at_nodes(self, backend: Backend, states: DeviceArray) -> Iterator[DeviceArray]:
        needed = [states[backend.constant(rows)] for rows, _ in self.blocks]
        for node, levels in enumerate(self._levels):
            logs = [backend.constant(table)[node] @ own for (_, table), own in zip(self.blocks, needed, strict=True)]
            yield backend.terms(levels, logs[0] if len(logs) == 1 else backend.xp.concatenate(logs))

    @functools.cached_property
    def _levels(self) -> list[Floats]:
        return list(self.levels)  # the same objects each time, of which a device keeps its copies


def law_families(states: DriverStates, nodes_of: Callable[[tuple[int, ...]], Nodes]) -> list[LawFamily]:
    """`nodes_of` gives the nodes for the terms whose law depends on these prices of the trade."""
    aged, opened, families = states.aged, np.flatnonzero(states.is_open), []
    jacobian, links = aged.jacobian, aged.jacobian.links
    depends = np.zeros((len(aged.terms), len(jacobian.names) + 1), bool)  # the last column is for no exchange rate
    depends[links.term, links.price] = depends[links.term, jacobian.quanto_driver[links.price]] = True
    labels = label_rows(np.hstack([depends[:, :-1], aged.terms.factor_rows])[opened])[0]
    for own in np.split(labels.argsort(kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        terms = opened[own]
        laws, weights = nodes_of(tuple(np.flatnonzero(depends[terms[0], :-1]).tolist()))
        blocks = [states.loadings(laws, terms[first : first + _BLOCK]) for first in range(0, len(terms), _BLOCK)]
        variances = np.hstack([_variances(states.covariance, *each) for each in blocks])
        levels = laws.forwards[:, terms] / aged.terms.forwards[terms] * np.exp(variances / -2)
        alike, firsts = label_rows(aged.terms.elasticities[terms])
        families.append(LawFamily(own, alike, aged.terms[terms[firsts]], weights, blocks, levels))
    return families


def _variances(covariance: Covariance, states: Ints, loadings: Floats) -> Floats:
    return ((loadings @ _between(covariance, states)) * loadings).sum(axis=2)


def _between(covariance: Covariance, states: Ints) -> Floats:
    first, second = (each.ravel() for each in np.meshgrid(states, states))
    return covariance.between_links(first, second).reshape(len(states), len(states))
