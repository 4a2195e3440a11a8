"""The plan for the derivatives of many small options in one call. stacked_greeks.h reads these tables.

With g a row's forwards, a_k = g_k ∂V/∂g_k and H_kl = g_k g_l ∂²V/∂g_k∂g_l, its *partials* are the value V, then a for
`width` terms, and then the sums of H that `StackedLinks` describes. Every Greek is linear in them. On a path they are
those of `ConditionalGreeks` (greeks.py), less the same derivatives of the price's polynomial controls.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.stacked import StackedOptions

MOST_TERMS, MOST_PARTIALS = 128, 1024  # of an option, so that a path fits in the shared memory of a GPU


@dataclasses.dataclass(frozen=True, eq=False)
class StackedLinks:
    """Each row's links, the latest first, as (rows, links). Those from `counts` on are padding, and weigh nothing.

    A *piece* of H is left rightᵀ + right leftᵀ. Its first sums are (Jᵀ left)_i (Jᵀ right)_j for each two drivers, with
    J the `elasticities`. The rest are by a driver d, a column q of `weights` and a driver e: over each link b of e and
    each link a of d that is listed no later, with half for a = b,

        Σ H_ab loading_a loading_b exp(−decay_d (time_a − time_b)) weights[b, d, q].
    """

    counts: Ints
    terms: Ints
    drivers: Ints
    times: Floats
    elasticities: Floats
    loadings: Floats
    decays: Floats  # (rows, drivers)
    weights: Floats  # (rows, links, drivers, columns)

    @property
    def sums(self) -> int:
        drivers, columns = self.weights.shape[2:]
        return int(drivers * drivers * (1 + columns))

    def select(self, rows: Any) -> "StackedLinks":
        return StackedLinks(*[column[rows] for column in vars(self).values()])

    def piece_sums(self, left: Floats, right: Floats) -> Floats:
        """Returns the sums of pieces that are given as (rows, terms, pieces), as (rows, sums, pieces)."""
        (rows, links, drivers, columns), pieces = self.weights.shape, left.shape[2]
        at_links, is_own = (np.arange(rows)[:, None], self.terms), self._is_own()
        left, right = left[at_links], right[at_links]
        by_price = is_own * self.elasticities[:, None]
        parts = [((by_price @ left)[:, :, None] * (by_price @ right)[:, None]).reshape(rows, drivers**2, pieces)]
        left, right, carried = left * self.loadings[:, :, None], right * self.loadings[:, :, None], self._carried()
        for driver in range(drivers if columns else 0):
            of_driver = carried * is_own[:, driver, None]
            by_link = left * (of_driver @ right) + right * (of_driver @ left)
            weights = self.weights[:, :, driver].transpose(0, 2, 1)[:, :, None] * is_own[:, None]
            parts.append(np.ascontiguousarray(weights).reshape(rows, -1, links) @ by_link)
        return np.concatenate(parts, axis=1)

    def hessian_sums(self, hessians: Floats) -> Floats:
        """Returns the same sums of a whole H for each row, as (rows, sums). The first ones are halves of JᵀHJ."""
        (rows, links, _, columns), width, is_own = self.weights.shape, hessians.shape[1], self._is_own()
        starts = (np.arange(rows)[:, None] * width + self.terms) * width
        by_links, by_price = (
            hessians.take(starts[:, :, None] + self.terms[:, None]),
            is_own * self.elasticities[:, None],
        )
        gammas = (by_price @ by_links @ by_price.transpose(0, 2, 1)).reshape(rows, -1) / 2
        if not columns:
            return gammas
        by_loading = (is_own * self.loadings[:, None]).transpose(0, 2, 1)
        weighted = (((by_links * self._carried()) @ by_loading)[:, :, :, None] * self.weights).reshape(rows, links, -1)
        return np.concatenate([gammas, (weighted.transpose(0, 2, 1) @ by_loading).reshape(rows, -1)], axis=1)

    def _is_own(self) -> Floats:
        """Whether each link is on each driver: (rows, drivers, links)."""
        return np.asarray((self.drivers[:, None] == np.arange(self.weights.shape[2])[:, None]) * 1.0)

    def _carried(self) -> Floats:
        """The factor on H_ab for the decay of link a until link b, or 0 if a is listed later: ([rows,] b, a)."""
        links, columns = self.weights.shape[1::2]
        carried = np.tri(links) - np.eye(links) / 2
        if not columns or not self.decays.any():
            return carried
        gaps = np.maximum(self.times[:, None] - self.times[:, :, None], 0.0)
        return np.asarray(carried * np.exp(-np.take_along_axis(self.decays, self.drivers, 1)[:, None] * gaps))


@dataclasses.dataclass(frozen=True, eq=False)
class StackedGreeks:
    """`options` and `links` have the same rows."""

    options: StackedOptions
    links: StackedLinks

    @property
    def outputs(self) -> int:
        return 1 + self.options.width + self.links.sums

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The links of a row with its padding, the drivers, and the columns of the weights."""
        _, links, drivers, columns = self.links.weights.shape
        return links, drivers, columns

    @functools.cached_property
    def tables(self) -> tuple[Any, Floats]:
        """The links as they reach C++ and CUDA: a row of int32 and a row of reals for each option."""
        links, rows = self.links, len(self.links.counts)
        gaps = np.maximum(-np.diff(links.times, axis=1, prepend=links.times[:, :1]), 0.0)
        carries = np.exp(-gaps[:, :, None] * links.decays[:, None])
        reals = [links.elasticities, links.loadings, carries.reshape(rows, -1), links.weights.reshape(rows, -1)]
        ints = np.column_stack([links.counts, links.decays.any(axis=1), links.terms, links.drivers])
        return np.ascontiguousarray(ints, np.int32), np.ascontiguousarray(np.concatenate(reals, axis=1))
