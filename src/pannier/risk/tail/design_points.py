"""Finds a book's design points: the likeliest scenarios, in the space of the normals, that lose more than a threshold.

They are sought along rays from the origin: the gradient of each option's underlying, and of each price. Importance
sampling centres mixture components on them. A pilot sample cannot replace this search: a short option far out of the
money may pay in none of its scenarios, and still be most of the shortfall.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.profits import book_profits
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.simulated import SimulatedReturns, t_scales

_MOST_COORDINATES = 1_024  # the leading normals in which rays are sought
_COORDINATES_PER_CALL = 128
_FEWEST_RAYS, _MOST_RAYS, _SCENARIOS_PER_RAY = 32, 512, 128
_PARALLEL_COSINE = 0.99  # two directions with a larger cosine count as one
_MOST_POINTS, _LEAST_SHARE = 256, 2.0**-14  # how many design points are kept, and the least share of one

Gradient = tuple[Ints, Floats]  # rows of the book's risk factors, and an underlying's derivative by each


class DesignPoints(NamedTuple):
    """`centres` has each point's leading normals in a row, and `shares` its rough share of the tail."""

    centres: Floats
    shares: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class _RayReturns:
    """A `ScenarioGenerator` of points at `radii` along `rays`, which are unit rows.

    Scenario i is on ray i // len(radii). `generator` maps the normals to log returns.
    """

    generator: SimulatedReturns
    rays: Floats
    radii: Floats

    @functools.cached_property
    def angles(self) -> Floats:
        """For Student's t, the angle that splits each radius between the scale's normal and the ray.

        It is the one that moves prices the most. For normal returns it is 0.
        """
        if self.generator.degrees is None:
            return np.zeros(len(self.radii))
        angles = np.linspace(0, math.pi / 2, 33)
        return_sizes = t_scales(np.outer(self.radii, np.sin(angles)), self.generator.degrees) * np.cos(angles)
        return angles[return_sizes.argmax(axis=1)]

    def points(self, indices: Ints) -> Floats:
        """Returns the scenarios' normals: (scenarios, leading coordinates)."""
        rays, steps = np.divmod(indices, len(self.radii))
        radii, angles = self.radii[steps, None], self.angles[steps, None]
        points = self.rays[rays] * radii * np.cos(angles)
        return points if self.generator.degrees is None else np.hstack([radii * np.sin(angles), points])

    def draw(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        points, normals = self.points(indices).T, np.zeros((self.generator.dimensions, len(indices)))
        normals[: len(points)] = points
        return self.generator.to_log_returns(backend, backend.xp.asarray(normals, dtype=backend.dtype)), np.ones(
            len(indices)
        )


def find_design_points(
    workers: Workers, book: Book, generator: SimulatedReturns, count: int, loss: float, radii: Floats
) -> DesignPoints:
    """Returns the likeliest points at these `radii` that lose more than `loss`.

    The number of rays is in proportion to `count`, the number of scenarios in the run.
    """
    most = int(np.clip(count // _SCENARIOS_PER_RAY, _FEWEST_RAYS, _MOST_RAYS))
    (rays,) = workers.map(
        _rays, (generator, list(itertools.islice(_candidate_gradients(book, generator), 4 * most))), [most], 0.0
    )
    none = DesignPoints(np.zeros((0, 0)), np.zeros(0))
    if not len(rays):
        return none
    search, paths_before = _RayReturns(generator, np.vstack([rays, -rays]), radii), workers.paths
    # 0.03 is this step's share of the progress bar.
    profits, _ = book_profits(workers, 0.03, book, search, np.arange(len(search.rays) * len(radii)))
    workers.paths, excesses = paths_before, np.maximum(-profits - loss, 0.0).reshape(-1, len(radii))
    probabilities = np.exp(radii**2 / -2) / radii  # the normal tail probability, up to a constant (Mills' ratio)
    if (probabilities * excesses).max() <= probabilities[0] * book.rounding:
        return none
    # Each ray gives two points: its likeliest one beyond the loss, for VaR, and the one with the largest
    # probability × excess over the loss, for the shortfall.
    shares = np.zeros(excesses.shape)
    for scores in (probabilities * (excesses > book.rounding), probabilities * excesses):
        shares[np.arange(len(scores)), scores.argmax(axis=1)] += scores.max(axis=1) / (2 * scores.max(axis=1).sum())
    # Rounding hides the backends' differences in the last digits, so that all of them draw the same scenarios.
    shares = np.exp2(np.round(np.log2(np.maximum(shares.ravel(), _LEAST_SHARE)) - 0.01))
    chosen = np.argsort(-shares, kind="stable")[: min(_MOST_POINTS, np.count_nonzero(shares > _LEAST_SHARE))]
    return DesignPoints(np.round(search.points(chosen) * 64) / 64, shares[chosen])


def _candidate_gradients(book: Book, generator: SimulatedReturns) -> Iterator[Gradient]:
    """Yields the gradients to search along, taking in turn an option, largest first, and a single vol or price."""
    positions = sorted(zip(book.positions, book.rows, strict=True), key=lambda pair: -float(f"{pair[0].size:.3g}"))
    distinct = {id(rows): (position, rows) for position, rows in positions if len(position.gradients)}.values()
    options = ((rows[: len(slopes)], slopes) for position, rows in distinct for slopes in position.gradients)
    singles = np.append(np.arange(len(book.risk_factors), len(generator.means)), book.risk_factors.latest)
    prices = ((rows, np.ones(1)) for rows in singles[:, None])
    return (each for pair in itertools.zip_longest(options, prices) for each in pair if each is not None)


def _rays(shared: tuple[SimulatedReturns, list[Gradient]], most: int, backend: Backend) -> Floats:
    """Returns the gradients as unit rows in the space of the normals: at most `most`, and none parallel to another."""
    generator, by_factor = shared
    parts = [
        np.array([slopes @ columns[rows] for rows, slopes in by_factor])
        for columns in _leading_columns(generator, backend)
    ]
    gradients = np.hstack([np.zeros((len(by_factor), 0)), *parts])
    rays, found = np.empty((most, gradients.shape[1])), 0
    for gradient, length in zip(gradients, np.linalg.norm(gradients, axis=1), strict=True):
        if found < most and length > 1e-6 and (np.abs(rays[:found] @ gradient) < _PARALLEL_COSINE * length).all():
            rays[found], found = gradient / length, found + 1
    return rays[:found]


def _leading_columns(generator: SimulatedReturns, backend: Backend) -> Iterator[Floats]:
    """Yields the derivatives of the log returns by the leading normals, in blocks of (risk factors, normals)."""
    if generator.slopes is not None:
        yield generator.slopes[:, None]
    leading = min(generator.factor.inputs, _MOST_COORDINATES)
    for first in range(0, leading, _COORDINATES_PER_CALL):
        units = np.eye(generator.factor.inputs, min(_COORDINATES_PER_CALL, leading - first), -first)
        yield on_host(backend, backend.transform(generator.factor, backend.xp.asarray(units, dtype=backend.dtype)))
