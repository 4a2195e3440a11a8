"""Lays out trades of one shape as arrays with a *row* for each strike of each of their laws."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.estimators.stacked.options import Options
from pannier.kernels.stacked_greeks import StackedLinks
from pannier.problem.batch.stacks import Member, ProblemStack
from pannier.problem.chain_rule.rule import discounting_rates
from pannier.problem.law.drivers import period_lengths
from pannier.sensitivities.scales import FIGURE_KINDS, GreekScales, sizes_by_kind, spread_of
from pannier.sensitivities.stacked.laws import Law, partial_count


class Shape(NamedTuple):
    """What sets the sizes of a trade's arrays. It depends on that trade alone, and so do the bits of their sums."""

    width: int
    links: int
    drivers: int  # 0 if the Hessian is not needed
    columns: int
    figures: int
    laws: int

    @classmethod
    def of(cls, member: Member, laws: Sequence[Law]) -> "Shape":
        law = laws[0]
        width = len(law.forwards)
        drivers, columns = (0, 0) if member.linear else (len(law.decays), len(law.bounds))
        return cls(width, -(-len(law.links) // width) * width, drivers, columns, len(law.figures.labels), len(laws))

    @property
    def partials(self) -> int:
        return partial_count(self.width, self.drivers, self.columns)

    @property
    def cells(self) -> int:
        """Roughly the numbers in the largest array of one strike."""
        return self.laws * max(self.links * self.links, self.partials * max(self.figures, 32))


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The rows of one strike's `laws` are consecutive. `maps` take a row's partials to its figures, before any scale.

    `forwards` and `strikes` keep the terms that have no variance, as those have deltas. `scales` has a row for each
    strike.
    """

    options: Options
    forwards: Floats
    strikes: Floats
    covariance: Floats
    links: StackedLinks
    maps: Floats  # (rows, partials, figures)
    scales: GreekScales
    laws: int

    @classmethod
    def of(cls, shape: Shape, trades: Sequence[tuple[Member, Sequence[Law]]], short_rate: float) -> "Rows":
        """A trade with several laws has one strike."""
        laws = list({id(law): law for _, own in trades for law in own}.values())
        places = {id(law): place for place, law in enumerate(laws)}
        members = [Member(each.trade, places[id(law)], *each[2:]) for each, own in trades for law in own]
        forwards, covariance, sizes, accrued = map(np.array, zip(*[law[:4] for law in laws], strict=True))
        stack = ProblemStack(members, forwards, covariance, sizes, accrued, [])
        options, own = Options.of(stack), slice(None, None, shape.laws)
        at, table = options.underlying, _link_table(shape, laws)
        maps = _maps(shape, laws)[at]
        expiries = np.repeat([each.expiry for each, _ in trades], [len(each.strikes) for each, _ in trades])
        kinds, divisors = (np.array([law.figures.units[part] for law in laws])[at[own]] for part in range(2))
        for greek, rates in discounting_rates(expiries[:, None], short_rate).items():
            maps[own, 0] += rates * (kinds == FIGURE_KINDS.index(greek))
        deviation, gross, by_kind = (each[at[own]] for each in _sizes(stack, laws, table))
        units = np.take_along_axis(by_kind, kinds, 1) / divisors
        scales = GreekScales(units, options.digital[own, None], deviation[:, None], gross[:, None], 1.0, 1.0)
        strikes, links = stack.effective_strikes(at, options.written_strikes), _links(shape, laws, table).select(at)
        return cls(options, stack.forwards[at], strikes, stack.covariance[at], links, maps, scales, shape.laws)

    def figures(self, partials: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Maps (rows, samples, partials) to (strikes, samples, figures). `rows` must have all of a strike's laws."""
        return self.by_strike(partials @ self.maps[rows])

    def by_strike(self, by_row: Floats) -> Floats:
        return by_row if self.laws == 1 else by_row.reshape(-1, self.laws, *by_row.shape[1:]).cumsum(axis=1)[:, -1]


def _maps(shape: Shape, laws: Sequence[Law]) -> Floats:
    maps = np.zeros((len(laws), shape.partials, shape.figures))
    by_rule: dict[int, list[int]] = {}
    for at, law in enumerate(laws):
        by_rule.setdefault(id(law.rule), []).append(at)
    for own in by_rule.values():
        weights = laws[own[0]].rule(np.array([laws[at].place for at in own]))
        maps[own] = weights[:, :, : shape.partials].transpose(0, 2, 1)
    return maps


def _link_table(shape: Shape, laws: Sequence[Law]) -> Floats:
    """`Law.links` as (fields, laws, links), with zeros for padding."""
    table = np.zeros((len(laws), shape.links, 5))
    for own, law in zip(table, laws, strict=True):
        own[: len(law.links)] = law.links
    return np.ascontiguousarray(table.transpose(2, 0, 1))


def _links(shape: Shape, laws: Sequence[Law], table: Floats) -> StackedLinks:
    order = np.argsort(-table[2], axis=1, kind="stable")
    terms, drivers, times, elasticities, loadings = table[:, np.arange(len(laws))[:, None], order]
    decays, weights = np.array([law.decays[: shape.drivers] for law in laws]), np.zeros((*times.shape, 0, 0))
    if shape.drivers:
        weights = np.zeros((*times.shape, shape.drivers, shape.columns))
    if shape.columns:
        pair_decays = np.take_along_axis(decays, drivers.astype(np.int64), 1)[:, :, None] + decays[:, None]
        bounds = np.array([law.bounds for law in laws])
        weights[..., 0] = np.exp(-pair_decays * times[:, :, None]) * (times[:, :, None] > 0)
        weights[..., 1:] = period_lengths(bounds[:, None, None], times[:, :, None, None], pair_decays[..., None])
    counts = np.array([len(law.links) for law in laws]) * (shape.drivers > 0)
    places = terms.astype(np.int64), drivers.astype(np.int64)
    return StackedLinks(counts, *places, times, elasticities, loadings, decays, weights)


def _sizes(stack: ProblemStack, laws: Sequence[Law], table: Floats) -> tuple[Floats, Floats, Floats]:
    """Each law's `deviation` and `gross`, as in `GreekScales`, and its `sizes_by_kind`."""
    terms, drivers, times = table[:3]
    gross = np.abs(stack.forwards).sum(axis=1)
    signed = stack.forwards / np.where(gross, gross, 1.0)[:, None]
    weights, variances = np.abs(signed), (signed * (stack.covariance @ signed[:, :, None])[:, :, 0]).sum(axis=1)
    mean_deviation = (weights * np.sqrt(stack.covariance.diagonal(axis1=1, axis2=2))).sum(axis=1)
    by_link = np.take_along_axis(weights, terms.astype(np.int64), 1) * (np.diff(terms, axis=1, prepend=-1) > 0)
    count = int(drivers.max()) + 1
    cells = (np.arange(len(laws))[:, None] * count + drivers).astype(np.int64)
    largest = np.bincount(cells.ravel(), by_link.ravel(), len(laws) * count).reshape(-1, count).max(axis=1)
    deviation = spread_of(variances, mean_deviation)
    return deviation, gross, sizes_by_kind(deviation, mean_deviation, (by_link * times).sum(axis=1), largest)
