"""Applies the models: multiplies out products of prices into products of exponentials of the drivers.

Each price is a sum of exponentials (`market/process.py`), so a product of prices is a sum of terms, one for each choice
of an exponential from each price. With lognormal prices there is one choice, and a product is one term.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pannier.core import limits
from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.errors import InputError
from pannier.market.process import Exponential
from pannier.market.risk_factors import RiskFactors
from pannier.problem.legs.products import Products

_SCALARS = 7  # rows of the table of exponentials before the loadings and responses
_LEAST_LEVEL = 1e-60  # for a constant of zero times an exchange rate, so that a bump leaves the terms as they are


@dataclasses.dataclass(frozen=True, eq=False)
class Links:
    """An entry for each link: a term's dependence on one driver at one time. They are sorted by term.

    The links of one exponential follow each other, with `factor` counting its price's drivers from 0. The fields from
    `level` on are those of `Exponential`, before `power`. The level has no sign. All but the loading and the response
    stand on an exponential's first link alone.
    """

    term: Ints
    observation: Ints  # the link of `Products` that it came from
    part: Ints  # which of that price's exponentials it belongs to
    price: Ints  # its place among the problem's prices
    factor: Ints
    time: Floats
    power: Floats
    level: Floats
    log_growth: Floats
    elasticity: Floats
    curvature: Floats
    by_rate: Floats
    by_ageing: Floats
    loading: Floats
    response: Floats

    def select(self, keep: Bools) -> "Links":
        """The links of the terms marked in `keep`, with those terms numbered afresh."""
        links = Links(*(column[keep[self.term]] for column in vars(self).values()))
        return dataclasses.replace(links, term=(np.cumsum(keep) - 1)[links.term])

    def pairs_within_exponentials(self) -> tuple[Ints, Ints]:
        """Each two links that belong to one exponential, the earlier one first."""
        later, rank = _counted(self.factor)
        return later - 1 - rank, later


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """Term k is weights[k] times the product of its links' exponentials, each to its power.

    `constants` has, for each sum, what the models' known constants add to it.
    """

    weights: Floats
    sum_index: Ints
    links: Links
    constants: Floats

    def forwards_without_vol(self) -> Floats:
        """The terms' forwards if every vol were zero."""
        links = self.links
        logs = np.bincount(links.term, links.power * (np.log(links.level) + links.log_growth), len(self.weights))
        return self.weights * np.exp(np.minimum(logs, limits.LARGEST_LOG))


def expand(products: Products, names: Sequence[str], factors: RiskFactors, elapsed: float = 0.0) -> Terms:
    """The terms of `products`, whose prices are among `names`, as seen from `elapsed` years after today."""
    price = np.array([factors.positions[name] for name in names]).searchsorted(products.asset)
    order = price.argsort(kind="stable")
    times, ends = products.time[order], np.bincount(price, minlength=len(names)).cumsum().tolist()
    spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    laws = [factors.processes[name].exponentials(times[span], elapsed) for name, span in zip(names, spans, strict=True)]
    table = _tabulate(laws, spans, [factors.exchange_rate(name) is None for name in names])
    column = np.empty_like(order)
    column[order] = np.arange(len(order))
    if table.shape[:2] != (_SCALARS + 2, 1) or table[0].min(initial=1.0) <= 0:
        return _multiplied_out(products, price, table[:, :, column], np.array([len(law) for law in laws])[price], names)
    level, growth, elasticity, curvature, by_rate, by_ageing, _, loading, response = table[:, 0].take(column, axis=1)
    first = np.zeros_like(price)
    where = products.term, np.arange(len(price)), first, price, first, products.time, products.power
    by_ageing = by_ageing * (products.time > 0)
    links = Links(*where, level, growth, elasticity, curvature, by_rate, by_ageing, loading, response)
    return Terms(products.weights, products.sum_index, links, np.zeros(products.sums))


def _tabulate(laws: Sequence[Sequence[Exponential]], spans: Sequence[slice], is_domestic: Sequence[bool]) -> Floats:
    """(fields, exponentials, observations): six scalars, the count of drivers, and each driver's loading and response.

    Only a domestic asset's currency has the rates that rho moves.
    """
    width = max(1, *(len(part.loadings) for law in laws for part in law))
    table = np.zeros((_SCALARS + 2 * width, max(map(len, laws)), spans[-1].stop))
    for law, span, domestic in zip(laws, spans, is_domestic, strict=True):
        for index, (level, growth, loadings, elasticity, curvature, by_rate, by_ageing, responses) in enumerate(law):
            rows = table[:, index, span]
            rows[0], rows[1] = level, growth
            if not loadings:
                continue
            rows[2], rows[3] = elasticity, -elasticity if curvature is None else curvature
            rows[4], rows[5], rows[6] = by_rate if domestic else 0.0, by_ageing, len(loadings)
            for factor, loading in enumerate(loadings):
                rows[_SCALARS + 2 * factor] = loading
                rows[_SCALARS + 2 * factor + 1] = elasticity if responses is None else responses[factor]
    return table


def _multiplied_out(products: Products, price: Ints, table: Floats, choices: Ints, names: Sequence[str]) -> Terms:
    """The general case, in which observation i has `choices[i]` exponentials."""
    for observation in np.flatnonzero((choices > 1) & (products.power != 1))[:1]:
        raise InputError(
            f"mean: a geometric mean needs the logarithm of {names[price[observation]]!r}, and its model lets the "
            "price go below zero; use an arithmetic mean, or a lognormal model"
        )
    source, term, observation, part = _choose(products, choices)
    level, growth, _, _, _, _, width = table[:_SCALARS, part, observation]
    signs = np.where(np.bincount(term, level < 0, len(source)) % 2, -1.0, 1.0)
    weights, sum_index = products.weights[source] * signs, products.sum_index[source]

    repeats = np.maximum(width, 1).astype(np.int64)  # a constant keeps one link, with no loading
    owner, factor = _counted(repeats)
    at, is_first = (part[owner], observation[owner]), factor == 0
    where = term[owner], at[1], at[0], price[at[1]], factor, products.time[at[1]], products.power[at[1]]
    log_growth, elasticity, curvature, by_rate, by_ageing = table[1 : _SCALARS - 1, *at] * is_first
    size, by_ageing = (
        np.where(is_first, np.maximum(np.abs(level[owner]), _LEAST_LEVEL), 1.0),
        by_ageing * (products.time[at[1]] > 0),
    )
    loading, response = table[_SCALARS + 2 * factor, *at], table[_SCALARS + 2 * factor + 1, *at]
    links = Links(*where, size, log_growth, elasticity, curvature, by_rate, by_ageing, loading, response)

    is_known = np.bincount(term, width, len(source)) == 0
    is_void = np.bincount(term, (level == 0) & (width > 0), len(source)) > 0
    amounts = weights.copy()
    np.multiply.at(amounts, term, np.where(is_known[term], np.abs(level) * np.exp(growth * is_known[term]), 0.0))
    keep = ~is_known & ~is_void
    return Terms(weights[keep], sum_index[keep], links.select(keep), np.bincount(sum_index, amounts, products.sums))


def _choose(products: Products, choices: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Every way to choose one exponential for each price of a product, counted in mixed radix.

    Returns each new term's product, and then for each chosen exponential its term, its observation and its index.
    """
    sizes = np.bincount(products.term, minlength=len(products.weights))
    firsts, logs = np.cumsum(sizes) - sizes, np.log(choices)
    counts = np.exp(np.minimum(np.bincount(products.term, logs, len(sizes)), 50.0)).round()
    if counts.sum() > limits.TERMS_PER_TRADE:
        raise InputError(
            f"legs: their models make {counts.sum():,.0f} terms of the fixings, above the limit of "
            f"{limits.TERMS_PER_TRADE:,}; use fewer fixings"
        )
    before = np.cumsum(logs) - logs
    strides = np.exp(before - before[firsts[products.term]]).round().astype(np.int64)
    source, rank = _counted(counts.astype(np.int64))
    term, offset = _counted(sizes[source])
    observation = firsts[source[term]] + offset
    return source, term, observation, rank[term] // strides[observation] % choices[observation]


def _counted(repeats: Ints) -> tuple[Ints, Ints]:
    """Each index i, `repeats[i]` times, and beside it the count from 0 within that run."""
    index = np.repeat(np.arange(len(repeats)), repeats)
    return index, np.arange(len(index)) - (np.cumsum(repeats) - repeats)[index]
