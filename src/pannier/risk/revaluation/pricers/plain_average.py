"""The mean of any payoff over *plain* inner paths, which sample every normal, in many scenarios at once.

`term_series.py` or `law_series.py` writes each *term* (a weighted lognormal fixing) as a short sum of products: a
*coefficient* that depends on the scenario, times a *basis* function of the path. Each row that the payoff reads
(`payoff_rows.py`) is then one matrix product, whether the vols move or not.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.core.method import Method
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Block
from pannier.problem.law.covariance import Covariance
from pannier.qmc.constructions import construct
from pannier.qmc.streams import make_stream
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, label_rows
from pannier.risk.revaluation.ageing.law_series import DriverStates, LawFamily
from pannier.risk.revaluation.ageing.term_series import Family, TermSeries
from pannier.risk.revaluation.ageing.vol_response import VolResponse
from pannier.risk.revaluation.pricers.inner_estimator import TABLE_CELLS, InnerEstimator, split_block
from pannier.risk.revaluation.pricers.payoff_rows import payoff_rows

PLAIN_PATHS = 32  # plain paths that are about as accurate as one pre-integrated path
_RANK_TOLERANCE = 1e-9  # on a term's multiplier, relative to the largest in its scenario
_MOST_KEPT = 1 << 16  # numbers in one trade's bases
_TILE_SCENARIOS = 16  # the fewest in one matrix product, if there are so many: with fewer it waits for memory


class _Products(NamedTuple):
    """A family's part in the rows. Entry e adds, to row `rows[e]`, a product for each of the series' `functions`.

    Its basis functions are those of the family's terms, weighted by `weights[e]`. Where there are `picks`,
    each entry has only that one term, and `weights` is a column.
    """

    functions: Callable[..., Iterator[DeviceArray]]
    rows: Ints
    picks: Ints | None
    weights: DeviceArray
    coefficients: Floats  # (functions × entries, scenarios)

    def bases(self, backend: Backend, function: DeviceArray) -> DeviceArray:
        return self.weights @ function if self.picks is None else self.weights * function[backend.constant(self.picks)]


class PlainAverage(InnerEstimator):
    """With a `response`, a scenario's log returns are followed by its vol moves, and the terms follow both."""

    path_multiple = PLAIN_PATHS
    _kept: dict[Block, Floats] | None = None

    def __init__(self, aged: AgedTrade, method: Method, response: VolResponse | None = None) -> None:
        self.aged, self.series, self.payoff = aged, TermSeries.of(aged, response), payoff_rows(aged)
        self.families: Sequence[Family | LawFamily] = self.series.families
        self.on_terms, self.is_open = (
            self.payoff.weights[:, aged.problem.sum_index] * aged.terms.forwards,
            aged.is_unfixed,
        )
        if self.families:
            self._construct(method, self.series.covariance, aged.terms.forwards[aged.is_unfixed][self.series.term_of])

    def _construct(self, method: Method, covariance: Covariance, weights: Floats) -> None:
        self.factor = construct(covariance, method, weights).factor
        self.stream, self._rows = make_stream(method, self.factor.inputs), self.factor.rows

    def on_states(self, states: DriverStates, method: Method) -> "PlainAverage":
        """Returns a copy whose paths are those of the drivers' `states`, for use `with_families`."""
        other = copy.copy(self)
        other.is_open = states.is_open
        other._construct(method, *states.led_by_sums())
        other._rows += 4 * int(states.is_open.sum())  # the terms are formed afterwards, in several passes
        return other

    def with_families(self, families: Sequence[LawFamily]) -> "PlainAverage":
        """If each family's terms move alike, its bases are the same in every scenario, and short ones are kept."""
        other = copy.copy(self)
        other.families, other._kept = families, {} if all(len(each.distinct) == 1 for each in families) else None
        return other

    def means(self, backend: Backend, log_returns: Floats, block: Block) -> Floats:
        response, count = self.series.response, log_returns.shape[1]
        vols = np.ones((len(self.series.covariance.drivers.names), count))
        vols = vols if response is None else response.multipliers(log_returns)
        centres, values = self.series.centres(vols), np.empty((len(block.scrambles), count))
        labels = label_rows(centres.T)[0] if (centres != 1).any() else np.zeros(count, np.int64)
        width = max(64, 4 * TABLE_CELLS // (len(self.aged.terms) + len(self.on_terms)) // (2 if response else 1))
        for label in range(labels.max() + 1):
            alike = np.flatnonzero(labels == label)
            for own in np.array_split(alike, -(-len(alike) // width)):
                values[:, own] = self._means(backend, log_returns[:, own], vols[:, own], centres[:, own[0]], block)
        return self.aged.problem.scale * values

    def _means(self, backend: Backend, moves: Floats, vols: Floats, centre: Floats, block: Block) -> Floats:
        xp, aged, count, is_settled = backend.xp, self.aged, moves.shape[1], ~self.is_open
        settled = self.on_terms[:, is_settled] @ aged.terms[is_settled].multipliers(moves)
        settled += (self.payoff.weights @ aged.problem.accrued)[:, None]
        self.payoff.fill(settled, moves, vols, self.series)
        if not self.families:
            known = xp.asarray(settled, dtype=backend.dtype)[:, :, None]
            payoffs = self.payoff.values(backend, [(each, xp.ones((1, 1), backend.dtype)) for each in known])
            return np.tile(backend.to_host(payoffs), (len(block.scrambles), 1))
        products = [each for family in self.families for each in self._products(backend, family, moves, vols, centre)]
        # A row's settled amount is the coefficient of a basis function equal to 1.
        rows = np.concatenate(
            [np.arange(len(settled)), *(np.resize(each.rows, len(each.coefficients)) for each in products)]
        )
        order, ends = rows.argsort(kind="stable"), np.cumsum(np.bincount(rows)).tolist()
        spans = list(itertools.starmap(slice, itertools.pairwise([0, *ends])))
        coefficients = np.vstack([settled, *(each.coefficients for each in products)])[order]
        coefficients, order = xp.asarray(coefficients, dtype=backend.dtype).T, xp.asarray(order)
        totals, cells = xp.zeros((len(block.scrambles), count)), backend.block_cells // 8
        most = max(256, min(cells // min(count, _TILE_SCENARIOS), 8 * cells // max(len(rows) // 2, self._rows)))
        for row, scramble in enumerate(block.scrambles):
            for part in split_block(Block(range(scramble, scramble + 1), 0, block.count), 1 << most.bit_length() - 1):
                bases, height = self._bases(backend, products, part)[order], max(1, cells // part.count)
                for first in range(0, count, height):
                    at = slice(first, first + height)
                    payoffs = self.payoff.values(backend, [(coefficients[at, each], bases[each]) for each in spans])
                    totals[row, at] += payoffs.reshape(-1, part.count).sum(axis=1)
        return backend.to_host(totals) / block.count

    def _products(
        self, backend: Backend, family: Family | LawFamily, moves: Floats, vols: Floats, centre: Floats
    ) -> list[_Products]:
        multipliers, monomials, functions = family.expansion(moves, vols, centre, self.series.response)
        weights = self.on_terms[:, self.is_open][:, family.terms]
        counts, found = np.count_nonzero(weights, axis=1), []

        def add(rows: Ints, picks: Ints | None, mixed: Floats, factors: Floats) -> None:
            coefficients = (monomials[:, None] * factors).reshape(-1, moves.shape[1])
            on_device = backend.xp.asarray(mixed, dtype=backend.dtype)
            found.append(_Products(functions, rows, picks, on_device, coefficients))

        if len(rows := np.flatnonzero(counts == 1)):
            picks = np.abs(weights[rows]).argmax(axis=1)
            add(rows, picks, weights[rows, picks, None], multipliers[family.labels[picks]])
        if len(rows := np.flatnonzero(counts > 1)):
            loadings, factors = _low_rank(multipliers)
            mixed = (weights[rows, None] * loadings[family.labels].T).reshape(-1, len(family.terms))
            add(np.repeat(rows, len(factors)), None, mixed, np.tile(factors, (len(rows), 1)))
        return found

    def _bases(self, backend: Backend, products: Sequence[_Products], block: Block) -> DeviceArray:
        if (kept := self._kept) is not None and block in kept:
            return backend.xp.asarray(kept[block])
        bases = self._new_bases(backend, products, block)
        if kept is not None and bases.size * (1 + len(kept)) <= _MOST_KEPT:
            kept[block] = backend.to_host(bases)
        return bases

    def _new_bases(self, backend: Backend, products: Sequence[_Products], block: Block) -> DeviceArray:
        log_moves = backend.transform(self.factor, backend.normals(self.stream, block))
        bases = [backend.xp.ones((len(self.on_terms), block.count), backend.dtype)]
        for functions, group in itertools.groupby(products, lambda each: each.functions):
            own = list(group)
            by_function = [[each.bases(backend, values) for each in own] for values in functions(backend, log_moves)]
            bases += itertools.chain(*zip(*by_function, strict=True))
        return backend.xp.concatenate(bases)


def _low_rank(table: Floats) -> tuple[Floats, Floats]:
    """Returns two thin matrices whose product is the table, by Gram-Schmidt on its columns with pivoting.

    Under mean reversion each fixing has its own multiplier, but they vary smoothly with its date.
    """
    if len(table) == 1:
        return np.ones((1, 1)), table
    rest, columns = table / table.max(axis=0), list[Floats]()
    while len(columns) < len(table):
        norms = np.einsum("ts,ts->s", rest, rest)
        if columns and not norms.max() > _RANK_TOLERANCE**2 * len(table):
            break
        column = rest[:, norms.argmax()]
        column = column - sum(
            each * (each @ column) for each in columns
        )  # rounding leaves a little of the earlier ones
        columns.append(column / np.linalg.norm(column))
        rest -= np.outer(columns[-1], columns[-1] @ rest)
    return np.transpose(columns), np.array(columns) @ table
