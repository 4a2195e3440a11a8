"""Simulates scenarios from the market's own models, by randomised quasi-Monte Carlo.

The log returns of the risk factors, and of any vols, are μ + W A z, with z standard normal and A Aᵀ their covariance. W
is 1, or √((ν − 2) / χ²) for a multivariate Student's t with ν degrees of freedom (Glasserman, Monte Carlo Methods in
Financial Engineering, section 9.3). A is chosen so that the first normal follows the gradient of the book's profit,
since the first coordinates of the points are the most evenly spread.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from pannier.core.arrays import Bools, DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Block, LinearMap, Mixture, Stream
from pannier.qmc.constructions import construct
from pannier.qmc.streams import make_stream
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.profits import book_profits
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.vol_factors import VolLaw, VolRows, law_with_vols

SCRAMBLES = 32
_DRAWN_CELLS = 1 << 21  # the most normals drawn in one call
_LARGEST_T_LOG_RETURN = math.log(100.0)  # uncapped, the exponential of a t variable has no mean


@dataclasses.dataclass(frozen=True, eq=False)
class SimulatedReturns:
    """A `ScenarioGenerator` of means + W (slopes z₀ + factor(z₁, …)), where W is 1 unless `degrees` is set.

    Scramble `first_scramble + r` supplies the scenarios from `batch_starts[r]` on. A point's coordinates are, where
    present: one that selects a component of the `mixture` proposal, one for W, and then the z.
    """

    means: Floats
    slopes: Floats | None
    factor: LinearMap
    deviations: Floats
    degrees: float | None
    stream: Stream
    mixture: Mixture
    batch_starts: Ints
    first_scramble: int = 0
    vols: VolRows | None = None

    @property
    def dimensions(self) -> int:
        """The number of normals in a scenario, without the one that selects the mixture's component."""
        return (self.degrees is not None) + (self.slopes is not None) + self.factor.inputs

    def normals(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        """Returns the scenarios' normals under the mixture proposal, and their likelihood ratios."""
        scrambles = np.searchsorted(self.batch_starts, indices, side="right") - 1
        places, most = indices - self.batch_starts[scrambles], max(1, _DRAWN_CELLS // self.stream.dimensions)
        # One call takes all the scrambles, if the device has room for the points that are not wanted.
        is_whole = (np.ptp(scrambles) + 1) * (np.ptp(places) + 1) * self.stream.dimensions <= 4 * backend.block_cells
        cuts, parts = np.flatnonzero((np.diff(scrambles) | np.diff(places // most)) * (not is_whole)) + 1, []
        for own_places, own in zip(
            np.split(places, cuts), np.split(scrambles + self.first_scramble, cuts), strict=True
        ):
            start, span = int(own_places.min()), int(np.ptp(own_places)) + 1
            points = backend.normals(self.stream, Block(range(own.item(0), own.item(-1) + 1), start, span))
            columns = (own - own[0]) * span + own_places - start
            parts.append(points if points.shape[1] == len(columns) else points[:, backend.xp.asarray(columns)])
        normals = backend.xp.ascontiguousarray(backend.xp.concatenate(parts, axis=1) if len(parts) > 1 else parts[0])
        ratios = on_host(backend, backend.apply_mixture(self.mixture, normals))
        return normals[self.mixture.selectors :], ratios

    def draw(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        normals, ratios = self.normals(backend, indices)
        return self.to_log_returns(backend, normals), ratios

    def to_log_returns(self, backend: Backend, normals: DeviceArray) -> DeviceArray:
        """Maps normals, (dimensions, scenarios), to log returns, (risk factors, scenarios), and any vol moves."""
        xp, inputs = backend.xp, normals[self.dimensions - self.factor.inputs :]
        if self.factor.inputs:
            log_returns = backend.transform(self.factor, inputs)
        else:
            log_returns = xp.zeros((self.factor.outputs, normals.shape[1]), backend.dtype)
        if self.slopes is not None:
            log_returns += backend.constant(self.slopes)[:, None] * normals[int(self.degrees is not None)]
        if self.degrees is not None:
            log_returns *= xp.asarray(t_scales(on_host(backend, normals[0]), self.degrees), dtype=backend.dtype)
            cap = xp.asarray(np.maximum(_LARGEST_T_LOG_RETURN, 8 * self.deviations)[:, None], dtype=backend.dtype)
            log_returns = xp.minimum(xp.maximum(log_returns, -cap), cap)
        log_returns += backend.constant(self.means)[:, None]
        return log_returns if self.vols is None else self.vols.moves(backend, log_returns)


def simulate(
    workers: Workers,
    book: Book,
    count: int,
    drift: float | Mapping[str, float] | None,
    degrees: float | None,
    vols: VolLaw | None = None,
) -> SimulatedReturns:
    """Returns a generator of `count` scenarios for the book, without importance sampling.

    The first normal follows the gradient of the book's profit, and the next ones the risk factors that matter most.
    """
    method = dataclasses.replace(book.valuation.method, construction="auto")
    means, covariance, vol_rows = law_with_vols(book, drift, vols)
    deviations = np.sqrt(covariance.variances)
    direction, weights = (
        _profit_gradient(workers, book, _BumpedReturns(means, 2 * deviations, vol_rows))
        if 2 * len(means) <= count
        else (None, means * 0)
    )
    construction = construct(covariance, method, weights, direction=direction)
    slopes = construction.slopes if construction.slopes is not None and construction.slopes.any() else None
    dimensions = (degrees is not None) + (slopes is not None) + construction.factor.inputs
    batch_starts = np.arange(SCRAMBLES) * count // SCRAMBLES
    stream, mixture = make_stream(method, max(dimensions, 1)), Mixture.widening(np.empty(0))
    return SimulatedReturns(
        means, slopes, construction.factor, deviations, degrees, stream, mixture, batch_starts, vols=vol_rows
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _BumpedReturns:
    """A `ScenarioGenerator` that bumps one risk factor: k up in scenario 2k, down in 2k + 1, and none in the last."""

    means: Floats
    steps: Floats
    vols: VolRows | None

    def draw(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        is_bumped: Bools = np.arange(len(self.means))[:, None] == indices // 2
        log_returns = self.means[:, None] + is_bumped * self.steps[:, None] * (1 - 2 * (indices % 2))
        moves = backend.xp.asarray(log_returns, dtype=backend.dtype)
        return moves if self.vols is None else self.vols.moves(backend, moves), np.ones(len(indices))


def _profit_gradient(workers: Workers, book: Book, bumped: _BumpedReturns) -> tuple[Floats | None, Floats]:
    """Returns the direction of the profit's gradient, or None if it is flat, and each risk factor's importance.

    Both come from bumps of two standard deviations.
    """
    paths_before, means, deviations = workers.paths, bumped.means, bumped.steps / 2
    profits, _ = book_profits(workers, 0.01, book, bumped, np.arange(2 * len(means) + 1))
    workers.paths, changes = paths_before, profits[:-1] - profits[-1]
    largest = np.abs(changes).max()
    if largest <= book.rounding:
        return None, np.ones(len(means))
    # Rounding hides the backends' differences in the last digits, so that all of them draw the same scenarios.
    ups, downs = np.round(changes / largest * 1024).reshape(-1, 2).T / np.where(deviations > 0, deviations, np.inf)
    return (ups - downs if (ups != downs).any() else None), np.abs(ups) + np.abs(downs)


def t_scales(normals: Floats, degrees: float) -> Floats:
    """Maps normals, increasingly, to √((ν − 2) / χ²): the scale that turns a normal into a t of the same variance."""
    from scipy.special import gammaincinv, ndtr

    return np.sqrt((degrees - 2) / (2 * gammaincinv(degrees / 2, ndtr(-normals))))
