"""The tables of the kernels that revalue trades at a VaR horizon, in each scenario of price moves.

A *term* is one weighted lognormal fixing, and the trade pays on their sum. horizon_values.h and scenario_conditioning.h
in per_path/ give the equations.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.kernels.conditioning import Conditioning
from pannier.kernels.plans import Packed, pack

# What a block of GPU threads keeps in its 48 kB of shared memory: scratch rows, and one underlying's tables.
SHARED_ROWS, SHARED_REALS, SHARED_INTS = 40, 768, 256


class VolTables(NamedTuple):
    """How a scenario moves the vols of the open terms, whose logarithms are each a sum of `links` *parts*.

    With y the input `sources[k, a]`, that part is multiplied by √(1 + c₁ y + c₂ y²), for its two `coefficients`. The
    factors of the quadrature add `node_logarithms` to the parts, and have the `integrated_covariance` within a term.
    """

    sources: Ints  # (open, links)
    coefficients: Floats  # (open, links, 2)
    node_logarithms: Floats  # (nodes, open, links)
    integrated_covariance: Floats  # (open, links, links)


class PriceSmile(NamedTuple):
    """A price's vol multiplier is √(Σ weights × σ²), over the vols σ that are read from some pillars of its surface.

    They are read at x: the moneyness, times the price's growth if the surface `is_by_strike`. A row of `cubics` has the
    vol at the first knot, and then m, k, c₁, c₂, c₃ for each piece, which adds c₁t + c₂t² + c₃t³ at t = mx + k, kept
    between 0 and 1. A vol with no smile has no pieces.
    """

    weights: Floats
    cubics: Floats
    is_by_strike: bool


class Smiles(NamedTuple):
    """The smiles that each scenario reads at `strike`, `by_term` for the open terms, which have one part each.

    With `is_shifted`, the input in a term's `VolTables.sources` is added to the vols that it reads.
    """

    strike: float
    is_shifted: bool
    by_term: Sequence[PriceSmile]

    def tables(self) -> tuple[list[int], list[Floats]]:
        """Each term's ints are where its price's reals start, its pillars, its pieces and `is_by_strike`."""
        ints, reals, starts, end = list[int](), [np.array([self.strike, self.is_shifted])], dict[int, int](), 2
        for smile in self.by_term:
            if id(smile) not in starts:
                reals += smile.weights, smile.cubics
                starts[id(smile)], end = end, end + smile.weights.size + smile.cubics.size
            ints += starts[id(smile)], len(smile.weights), smile.cubics.shape[1] // 5, smile.is_by_strike
        return ints, reals


@dataclasses.dataclass(frozen=True, eq=False)
class HorizonUnderlying:
    """A sum of the terms levels[k] exp(Σ_j elasticities[k, j] inputs[sources[k, j]]), at the horizon.

    The inputs are a scenario's moves. The first `settled` terms are known at the horizon. The other `open` terms are
    still random, and are listed long before short. At each node of a quadrature they are scaled by a row of
    `node_multipliers`, and their logarithms, or with `vols` the parts of those, have `covariance` left.

    The kernel conditions on the normal along the sum's gradient. Where that explains at most `least_variance_ratio`
    times the sum of the terms' own variances, it conditions on the normal with the loadings `fallback_slopes` instead.

    With `smiles`, the vols are also multiplied by what each scenario reads from those.
    """

    levels: Floats
    sources: Ints
    elasticities: Floats
    covariance: Floats
    fallback_slopes: Floats
    least_variance_ratio: float
    node_weights: Floats
    node_multipliers: Floats
    vols: VolTables | None = None
    smiles: Smiles | None = None

    @property
    def open(self) -> int:
        return int(self.node_multipliers.shape[1])

    @property
    def settled(self) -> int:
        return len(self.levels) - self.open

    @property
    def long_count(self) -> int:
        return int(np.count_nonzero(self.levels[self.settled :] > 0))

    @property
    def links(self) -> int:
        return 0 if self.vols is None else int(self.vols.sources.shape[1])

    @property
    def scratch(self) -> int:
        return (4 + self.links) * self.open  # each open term's value, forward at a node, slope, mean and vols

    @functools.cached_property
    def cost(self) -> float:
        """The cost of one option in one scenario, very roughly in nanoseconds of one core."""
        per_node = 5 + self.open * (2 + self.open * max(1, self.links**2) / 8)
        reading = sum(each.cubics.size for each in self.smiles.by_term) / 25 if self.smiles else 0.0
        return 1 + self.sources.size / 2 + reading + len(self.node_weights) * per_node

    @functools.cached_property
    def fits_shared_memory(self) -> bool:
        header, sources, reals = self.tables
        return self.scratch <= SHARED_ROWS and len(reals) <= SHARED_REALS and len(header + sources) <= SHARED_INTS

    @functools.cached_property
    def tables(self) -> tuple[list[int], list[int], Floats]:
        """The sizes with the smiles' ints, the sources, which follow them, and the reals."""
        smile_ints, smile_reals = self.smiles.tables() if self.smiles else ([], [])
        sizes = [self.settled, self.open, self.long_count, self.sources.shape[1], len(self.node_weights), self.links]
        sources = _repeats_marked(self.sources, self.elasticities)
        reals: list[Any] = [self.least_variance_ratio, self.elasticities, self.levels, self.covariance]
        reals += [self.fallback_slopes, self.node_weights, self.node_multipliers]
        if self.vols is not None:
            sources += _repeats_marked(self.vols.sources.reshape(-1, 1), self.vols.coefficients.reshape(-1, 2))
            reals += [*self.vols[1:], *smile_reals]
        return [*sizes, len(smile_ints), *smile_ints], sources, np.concatenate(reals, axis=None)


def _repeats_marked(sources: Ints, numbers: Floats) -> list[int]:
    """The sources in one list, with −1 in a row that equals the last, whose result the kernel then uses again."""
    marked, last = list[int](), None
    for row in zip(sources.tolist(), numbers.tolist(), strict=True):
        marked += [-1] * len(row[0]) if row == last else row[0]
        last = row
    return marked


class HorizonTrade(NamedTuple):
    """Its profit is `scale` × (the expected payoff − `base`). `side` is 1 for a call, −1 for a put and 0 for a swap.

    The underlying's input i is the kernel's input `rows[i]`.
    """

    underlying: HorizonUnderlying
    rows: Ints
    strike: float
    side: int
    digital: bool
    scale: float
    base: float


@dataclasses.dataclass(frozen=True, eq=False)
class HorizonValues:
    """Each output is the sum of the profits of `per_output` successive `trades`.

    Neighbours with the same underlying and the same `rows` object share their tables, and some of the work.
    """

    trades: Sequence[HorizonTrade]
    per_output: int = 1

    name = "horizon_values"

    @property
    def outputs(self) -> int:
        return -(-len(self.trades) // self.per_output)

    @functools.cached_property
    def scratch(self) -> int:
        return max(trade.underlying.scratch for trade in self.trades)

    @functools.cached_property
    def fits_shared_memory(self) -> bool:
        return all(trade.underlying.fits_shared_memory for trade in self.trades)

    def by_trade(self) -> "HorizonValues":
        """Returns the kernel with an output for each trade. It shares the tables."""
        kernel, ints = HorizonValues(self.trades), self.packed.ints.copy()
        ints[1] = 1
        vars(kernel)["packed"] = Packed(ints, self.packed.reals)
        return kernel

    @functools.cached_property
    def packed(self) -> Packed:
        """A header, a record for each trade as `HorizonTrade` in horizon_values.h reads it, and the underlyings."""
        count, records, ints, reals = len(self.trades), list[int](), list[int](), []
        first_int, reals_end, last, places = 2 + 6 * count, 3 * count, None, (0, 0, 0, 0)
        for trade in self.trades:
            if last is None or trade.underlying is not last.underlying or trade.rows is not last.rows:
                (header, sources, own_reals), rows = trade.underlying.tables, [*trade.rows.tolist(), -1]
                places = first_int + len(ints), len(header) + len(sources), reals_end, len(own_reals)
                ints += header + [rows[source] for source in sources]
                reals.append(own_reals)
                reals_end += len(own_reals)
            records += [*places, trade.digital, trade.side]
            last = trade
        amounts = [(trade.strike, trade.scale, trade.base) for trade in self.trades]
        return pack([[count, self.per_output], records, ints], [amounts, *reals])


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioConditioning(Conditioning):
    """Pre-integration in several scenarios: each has one strike, and scales a path's terms by its `multipliers`."""

    multipliers: Floats = dataclasses.field(kw_only=True)

    name = "scenario_conditioning"

    @property
    def scratch(self) -> int:  # type: ignore[override]
        return len(self.slopes)

    @functools.cached_property
    def mean_sums(self) -> Floats:
        return (self.root_factors * self.multipliers) @ self.forwards

    @functools.cached_property
    def mean_slopes(self) -> Floats:
        return np.where(self.is_single, (self.root_factors * self.multipliers) @ (self.forwards * self.slopes), 1.0)

    @functools.cached_property
    def packed(self) -> Packed:
        ints, reals = Conditioning.packed.func(self)  # type: ignore[attr-defined]
        return pack([[len(reals)], ints], [reals, self.multipliers])

    def scenario(self, index: int) -> Conditioning:
        """Returns one scenario's kernel, for terms that have been multiplied already."""
        own = ("strikes", "mean_roots", "is_single", "above_at_zero", "region_masses", "coefficients")
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Conditioning)}
        fields |= {name: fields[name][index : index + 1] for name in own}
        return Conditioning(**fields | {"forwards": self.forwards * self.multipliers[index]})
