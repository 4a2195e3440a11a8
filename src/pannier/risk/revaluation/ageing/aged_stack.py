"""Many aged trades' underlyings with a leading axis, so that the formula's tables are built for all of them at once.

A *term* is one weighted lognormal fixing, and is *open* if it is still random at the horizon and the payoff is not
linear in it. Underlyings with fewer terms than the stack's width are padded with forwards of zero.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.problem.batch.stacks import MOST_TERMS, padded_width
from pannier.problem.law.covariance import Covariance
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade

# A matrix for each underlying, or for a stack of one large underlying, a covariance that is never formed.
Covariances: TypeAlias = Floats | Covariance


@dataclasses.dataclass(frozen=True, eq=False)
class MovingVols:
    """How the scenarios' vols reach the terms. `sources` and `coefficients` are as in `VolTables`.

    With several links, `parts` is the covariance of the parts of the terms' logarithms, term by term. Where vols move a
    forward, its logarithm gains `drifts` times the inputs `drift_sources`. In a stack each array has a leading axis.
    """

    sources: Ints  # (terms, links)
    coefficients: Floats  # (terms, links, 2)
    parts: Floats | None
    drift_sources: Ints  # (terms, drifts)
    drifts: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class AgedStack:
    """The arrays of `AgedTrade` and its `ScenarioTerms`, each with a row for each underlying."""

    forwards: Floats  # (underlyings, terms)
    factor_rows: Ints  # (underlyings, terms, slots), as are the next two
    elasticities: Floats
    powers: Floats
    is_open: Bools
    covariance: Covariances
    vols: MovingVols | None
    parts: Ints | None = None  # which of its fitted price's exponentials each term is, if any trade has such a price

    @property
    def variances(self) -> Floats:
        if isinstance(self.covariance, Covariance):
            return self.covariance.variances[None]
        return self.covariance.diagonal(axis1=1, axis2=2)

    def matvec(self, vectors: Floats) -> Floats:
        """Returns each underlying's covariance times its own columns: (underlyings, terms, columns)."""
        if isinstance(self.covariance, Covariance):
            return self.covariance.matvec(vectors[0])[None]
        return self.covariance @ vectors

    @property
    def is_mean_reverting(self) -> Bools:
        """By underlying, whether later fixings respond less to a price's return than earlier ones."""
        return np.asarray((self.elasticities != self.powers).any(axis=(1, 2)))


def stacks_of(trades: Sequence[tuple[AgedTrade, MovingVols | None]]) -> Iterator[tuple[list[int], AgedStack]]:
    """Stacks the vanillas of like shape, and yields each stack with its trades' places in the list."""
    by_shape: dict[tuple[int, ...], list[int]] = {}
    for index, (aged, vols) in enumerate(trades):
        size, slots = aged.terms.factor_rows.shape
        shape = (padded_width(size), slots) if size <= MOST_TERMS else (size, slots, -1 - index)
        by_shape.setdefault(shape + ((vols.sources.shape[1], vols.drifts.shape[1]) if vols else ()), []).append(index)
    for (width, *_), places in by_shape.items():
        yield places, _stack([trades[at] for at in places], width)


def _stack(trades: Sequence[tuple[AgedTrade, MovingVols | None]], width: int) -> AgedStack:
    def padded(arrays: Sequence[Floats], *sizes: int) -> Floats:
        sizes = sizes or (width,)
        stacked = np.zeros((len(arrays), *sizes, *arrays[0].shape[len(sizes) :]), arrays[0].dtype)
        for row, array in zip(stacked, arrays, strict=True):
            row[tuple(map(slice, array.shape))] = array
        return stacked

    aged, moving = [each for each, _ in trades], [vols for _, vols in trades if vols is not None]
    covariance: Covariances = aged[0].problem.covariance
    if width <= MOST_TERMS:
        none = np.zeros((0, 0))
        covariance = padded([each.problem.covariance.dense if each.is_option else none for each in aged], width, width)
    vols = None
    if moving:
        parts, size = [each.parts for each in moving if each.parts is not None], width * moving[0].sources.shape[1]
        vols = MovingVols(
            padded([each.sources for each in moving]),
            padded([each.coefficients for each in moving]),
            padded(parts, size, size) if parts else None,
            padded([each.drift_sources for each in moving]),
            padded([each.drifts for each in moving]),
        )
    return AgedStack(
        padded([each.terms.forwards for each in aged]),
        padded([each.terms.factor_rows for each in aged]),
        padded([each.terms.elasticities for each in aged]),
        padded([each.powers for each in aged]),
        padded([each.is_unfixed & each.is_option for each in aged]),
        covariance,
        vols,
        padded([parts_of(each) for each in aged]) if any(each.problem.smile_fits for each in aged) else None,
    )


def parts_of(aged: AgedTrade) -> Ints:
    """Returns the trade's row of `AgedStack.parts`."""
    if not aged.problem.smile_fits or aged.unbucketed is not None:
        return np.zeros(len(aged.terms), np.int64)
    return aged.jacobian.links.part[aged.problem.covariance.first_links]
