"""The covariance C of the terms' logarithms, kept as loadings on the drivers and formed densely only on request.

For t ≤ u, Cov(y_i(t), y_j(u)) = exp(−α_j (u − t)) Cov(y_i(t), y_j(t)). So a product C v takes two sweeps over the
dates, and time linear in their number.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.problem.law.drivers import Drivers, accumulate

_CHUNK_CELLS = 1 << 22  # numbers in a temporary array
_LARGEST_TABLE = 1 << 24  # numbers in the table of the drivers' covariances
_FEW_PAIRS = 1 << 10  # pairs of links that are always cheap to list
_LEAST_MOVE = 1e-8  # a floor that keeps the range of weights made from `move_sizes` within that of doubles


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """X_k = Σ loading · y_driver(times[step]) over the *links* whose `term` is k, with y as in `Drivers`.

    Links are sorted by term, and every term has one or more: a plain fixing has one, a fixing converted into
    another currency has two, and a geometric average has one for each date.
    """

    drivers: Drivers
    term: Ints
    driver: Ints
    step: Ints
    loading: Floats

    @functools.cached_property
    def first_links(self) -> Ints:
        """Each term's first link, which is to its leg's own asset."""
        return self.term.searchsorted(np.arange(self.size))

    @property
    def size(self) -> int:
        return self.term.item(-1) + 1 if len(self.term) else 0

    @property
    def one_link_each(self) -> bool:
        return self.size == len(self.term)

    @functools.cached_property
    def variances(self) -> Floats:
        """The diagonal of C."""
        drivers = self.drivers
        if self.one_link_each:
            return self.loading**2 * drivers.integral(drivers.vols**2, 2 * drivers.decay)[self.step, self.driver]
        variances = np.zeros(self.size)
        for left, right in self.links_within_terms():
            variances += np.bincount(self.term[left], self.between_links(left, right), self.size)
        for term, weights in self.long_terms():
            variances[term] = np.vdot(weights, drivers.matvec(weights))
        return np.maximum(variances, 0.0)

    @functools.cached_property
    def move_sizes(self) -> Floats:
        """By term: 1, or if normal prices alone move it, its tiny vol. Its forward times this is of the usual size."""
        drivers = self.drivers
        if not drivers.normal or not self.size:
            return np.ones(self.size)
        largest = np.zeros(len(drivers.names))
        np.maximum.at(largest, self.driver, np.abs(self.loading))
        by_driver = np.where(np.isin(np.arange(len(largest)), drivers.normal), largest * drivers.vols.max(axis=0), 1.0)
        sizes = np.maximum.reduceat(by_driver[self.driver], self.first_links)
        return np.where(sizes > 0, np.maximum(sizes, _LEAST_MOVE), 1.0)

    @functools.cached_property
    def dense(self) -> Floats:
        """C itself, read-only. For a large problem use `matvec` or `row_blocks`."""
        matrix = self.rows(slice(0, self.size))
        matrix.flags.writeable = False
        return matrix

    def rows(self, terms: slice) -> Floats:
        """C[terms, :]."""
        start, stop, _ = terms.indices(self.size)
        if self.one_link_each and self.drivers.vols.size * len(self.drivers.names) <= _LARGEST_TABLE:
            return self._between(np.arange(start, stop)[:, None], np.arange(self.size))
        return self.matvec(np.eye(self.size, stop - start, -start)).T

    def under_vols(self, vols: Floats, multipliers: Floats | None = None) -> Floats:
        """C for each of several `vols`, (steps, sets, drivers), and with any `multipliers` of each link's loading."""
        drivers, links = self.drivers, np.arange(len(self.term))
        steps = vols[..., None] * vols[:, :, None] * (drivers.correlation * drivers.step_lengths(slice(None)))[:, None]
        tables = accumulate(steps, drivers.times, drivers.pair_decay).transpose(1, 0, 2, 3).reshape(vols.shape[1], -1)
        pairs = tables.take(self.pair_cells(links[:, None], links), axis=1)
        pairs *= self.decayed_loadings(links[:, None], links)
        if multipliers is not None:
            pairs *= multipliers[:, None]
            pairs *= multipliers[:, :, None]
        if self.one_link_each:
            return pairs
        return np.add.reduceat(np.add.reduceat(pairs, self.first_links, axis=1), self.first_links, axis=2)

    def row_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """All of C, a few megabytes of rows at a time."""
        height = max(1, _CHUNK_CELLS // 4 // max(1, self.size))
        if height >= self.size:
            yield slice(0, self.size), self.dense
            return
        for start in range(0, self.size, height):
            terms = slice(start, min(start + height, self.size))
            yield terms, self.rows(terms)

    def matvec(self, vectors: Floats) -> Floats:
        """C @ vectors, for a vector or a matrix, without forming C."""
        if "dense" in self.__dict__ and self.size <= 512:
            return self.dense @ vectors
        if vectors.ndim == 1:
            return self.matvec(vectors[:, None])[:, 0]
        width = max(1, _CHUNK_CELLS // max(self.drivers.vols.size, len(self.term)))
        blocks = [vectors[:, start : start + width] for start in range(0, max(1, vectors.shape[1]), width)]
        return np.hstack([self.from_grid(self.drivers.matvec(self.to_grid(block))) for block in blocks])

    def to_grid(self, weights: Floats) -> Floats:
        """Σ weights[k] X_k as weights on the states: (terms, columns) to (steps, drivers, columns)."""
        steps, count = self.drivers.vols.shape
        grid = np.zeros((steps * count, weights.shape[1]))
        loaded = self.loading[:, None] * weights[self.term]
        if self._states_are_distinct:
            grid[self.state] = loaded
        else:
            cells = self.state[:, None] * grid.shape[1] + np.arange(grid.shape[1])
            np.add.at(grid.reshape(-1), cells.ravel(), loaded.ravel())  # many times faster on flat arrays
        return grid.reshape(steps, count, -1)

    def from_grid(self, states: Floats) -> Floats:
        """X from the states: (steps, drivers, columns) to (terms, columns)."""
        links = self.loading[:, None] * states[self.step, self.driver]
        return links if self.one_link_each else np.add.reduceat(links, self.first_links)

    def select(self, keep: Bools) -> "Covariance":
        """The covariance of the terms marked in `keep`."""
        links = keep[self.term]
        term = (np.cumsum(keep) - 1)[self.term[links]]
        return Covariance(self.drivers, term, self.driver[links], self.step[links], self.loading[links])

    def links_within_terms(self) -> Iterator[tuple[Ints, Ints]]:
        """Every ordered pair of links of one term, in batches, for all but the `long_terms`."""
        counts = np.where(self._is_long, 0, np.bincount(self.term))[self.term]
        batch = max(1, _CHUNK_CELLS // int(counts.max(initial=1)))
        for start in range(0, len(self.term), batch):
            repeats = counts[start : start + batch]
            left = np.repeat(np.arange(start, start + len(repeats)), repeats)
            offset = np.arange(len(left)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            yield left, self.first_links[self.term[left]] + offset

    def long_terms(self) -> Iterator[tuple[int, Floats]]:
        """Each term whose pairs of links would cost more than a pass over the grid, with its weights on the grid."""
        for term in np.flatnonzero(self._is_long).tolist():
            yield term, self.to_grid(np.eye(self.size, 1, -term))

    def decayed_loadings(self, left: Ints, right: Ints) -> Floats:
        """The product of two links' loadings, the later one decayed back to the earlier one's time."""
        product = self.loading[left] * self.loading[right]
        if self.drivers.decays:
            times, decay = self.drivers.times[self.step], self.drivers.decay[self.driver]
            gap = times[right] - times[left]
            product *= np.exp(np.minimum(-decay[right] * gap, decay[left] * gap))
        return product

    def pair_cells(self, left: Ints, right: Ints) -> Ints:
        """Where two links meet in a flattened (steps, drivers, drivers) table: at the earlier one's step."""
        count = len(self.drivers.names)
        cells: Ints = np.minimum(self.step[left] * count**2, self.step[right] * count**2)
        cells += self.driver[left] * count
        cells += self.driver[right]
        return cells

    @functools.cached_property
    def state(self) -> Ints:
        """Each link's place in a flattened (steps, drivers) grid."""
        return self.step * len(self.drivers.names) + self.driver

    @functools.cached_property
    def _states_are_distinct(self) -> bool:
        return bool(np.bincount(self.state).max(initial=0) <= 1)

    @functools.cached_property
    def _is_long(self) -> Bools:
        return np.bincount(self.term) ** 2 > max(_FEW_PAIRS, self.drivers.vols.size * len(self.drivers.names))

    def between_links(self, left: Ints, right: Ints) -> Floats:
        """The covariance of each two links, integrating only the pairs of drivers that occur."""
        drivers, count = self.drivers, len(self.drivers.names)
        pairs, column = np.unique(self.driver[left] * count + self.driver[right], return_inverse=True)
        first, second = np.divmod(pairs, count)
        rates = drivers.correlation[first, second] * drivers.vols[:, first] * drivers.vols[:, second]
        table = drivers.integral(rates, drivers.decay[first] + drivers.decay[second])
        return self.decayed_loadings(left, right) * table[np.minimum(self.step[left], self.step[right]), column]

    def _between(self, left: Ints, right: Ints) -> Floats:
        """The covariance of each two links, from the table of all pairs of drivers."""
        covariance = self.decayed_loadings(left, right)
        covariance *= self.drivers.covariances.take(self.pair_cells(left, right))
        return covariance
