"""The default revaluation: a closed form that conditions on each scenario's leading factor.

Let z be the normal along the gradient of the sum, M(z) the sum's conditional mean and v its conditional variance. A
call is E[(M(z) − K)⁺], the conditioning lower bound (Curran 1994; Rogers and Shi 1995), plus φ(z) v / 2|M′(z)| at each
root of M(z) = K. Residual factors with too much curvature for that expansion are first integrated by Gauss-Hermite
quadrature. This module builds the tables, for a stack of underlyings at once, and the `horizon_values` kernel evaluates
them.

The sum is of *terms*, the trade's weighted lognormal fixings. In the *base scenario* no price moves.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.kernels.horizon import HorizonTrade, HorizonUnderlying, HorizonValues, VolTables
from pannier.problem.payoff import Vanilla
from pannier.risk.revaluation.ageing.aged_stack import AgedStack, MovingVols, stacks_of
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, ScenarioTerms, label_rows, on_host
from pannier.risk.revaluation.pricers.compression import Nodes, compress
from pannier.risk.revaluation.pricers.quadrature import Quadrature, quadratures

_NONE = np.zeros((0, 0))
_NOTHING_OPEN = Quadrature(_NONE, np.zeros(0), 0.0, np.zeros(0), _NONE, _NONE, _NONE)


class Pricer(Protocol):
    """Values one trade at the horizon in any scenario. It must pickle."""

    @property
    def cost(self) -> float:
        """The cost of one scenario, very roughly in nanoseconds of one core. It sizes the tasks."""

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        """Returns the value in each scenario, in money and as doubles.

        `moves` has a column for each scenario: the log returns of the trade's own risk factors, and then, if vols move,
        the move in each of its prices' vols.
        """


class Underlying(NamedTuple):
    """The kernel's `tables` for a sum, which is counted in a `unit` near its size so that no float overflows."""

    tables: HorizonUnderlying
    unit: float

    def pricer(self, payoff: Vanilla, strike: float, scale: float) -> "FormulaPricer":
        """Returns the pricer of `scale` times this payoff. `strike` is net of what has accrued."""
        side, digital = 0 if payoff.is_linear else payoff.side, payoff.is_digital
        return FormulaPricer(
            self.tables, strike / self.unit, side, digital, scale * (1.0 if digital else self.unit), self.unit
        )


@dataclasses.dataclass(frozen=True, eq=False)
class FormulaPricer:
    """A `Pricer` that runs the formula's kernel, and converts its result to money by `scale`.

    Where the kernel needs more inputs than the moves, `derived` computes those rows from them, on the host.
    """

    underlying: HorizonUnderlying
    strike: float
    side: int
    digital: bool
    scale: float
    unit: float  # of the underlying and the strike
    derived: Callable[[Floats], Floats] | None = None

    @property
    def cost(self) -> float:
        return self.underlying.cost + 100 * (self.derived is not None)

    def as_trade(self, rows: Ints, base_value: float, unit: float) -> HorizonTrade:
        """Returns the kernel's record of the profit over `base_value`, in a `unit` of money."""
        base = base_value / self.scale if self.scale else 0.0
        return HorizonTrade(self.underlying, rows, self.strike, self.side, self.digital, self.scale / unit, base)

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        if self.derived is not None:
            given = on_host(backend, moves)
            moves = backend.xp.asarray(np.vstack([given, self.derived(given)]))
        return each_value([self], backend, moves)[0]


def each_value(pricers: Sequence[FormulaPricer], backend: Backend, inputs: DeviceArray) -> DeviceArray:
    """Returns a row of values for each pricer. All of them read the same `inputs`."""
    rows = np.arange(len(inputs))
    trades = [HorizonTrade(each.underlying, rows, each.strike, each.side, each.digital, 1.0, 0.0) for each in pricers]
    scales = backend.xp.asarray(np.array([[each.scale] for each in pricers]))
    return backend.evaluate(HorizonValues(trades), inputs).astype(np.float64) * scales


def quadrature_nodes(pricer: Pricer) -> float:
    """The nodes of the formula's quadrature, or infinity for another pricer. With 1 its error is at most about 1e-4."""
    return max(1, len(pricer.underlying.node_weights)) if isinstance(pricer, FormulaPricer) else math.inf


def formulas(trades: Sequence[tuple[AgedTrade, MovingVols | None]]) -> list[FormulaPricer]:
    """Returns the pricer of each call, put, digital or swap."""
    pricers = {}
    for places, stack in stacks_of(trades):
        for at, underlying in zip(places, underlyings(stack), strict=True):
            problem = trades[at][0].problem
            pricers[at] = underlying.pricer(problem.vanilla, problem.effective_strikes.item(0), problem.scale)
    return [pricers[at] for at in range(len(trades))]


def formula(aged: AgedTrade) -> FormulaPricer:
    """Returns one trade's pricer, with its vols held."""
    return formulas([(aged, None)])[0]


def underlyings(stack: AgedStack) -> list[Underlying]:
    """Returns the tables of each underlying of the stack."""
    terms = ScenarioTerms(stack.forwards, stack.factor_rows, stack.elasticities)
    if stack.vols is not None:
        sources = np.concatenate([stack.factor_rows, stack.vols.drift_sources], axis=2)
        terms = ScenarioTerms(stack.forwards, sources, np.concatenate([stack.elasticities, stack.vols.drifts], axis=2))
    count, is_settled = len(stack.forwards), ~stack.is_open & (stack.forwards != 0)
    owners, listed, rules = (
        np.nonzero(is_settled)[0],
        terms[is_settled],
        dict[int, tuple[Quadrature, VolTables | None]](),
    )
    opened, open_owners = listed[owners < 0], owners[:0]
    if stack.is_open.any():
        nodes = compress(stack)
        is_node, at_nodes = np.arange(nodes.forwards.shape[1]) < nodes.counts[:, None], _node_terms(stack, terms, nodes)
        # Under mean reversion the nodes miss the sum's mean slightly. The difference is added as settled terms, so
        # that put-call parity holds exactly.
        added, removed = (each & stack.is_mean_reverting[:, None] for each in (stack.is_open, is_node))
        owners = np.concatenate([owners, np.nonzero(added)[0], np.nonzero(removed)[0]])
        listed = listed + terms[added] + at_nodes[removed].scaled(-1.0)
        opened, open_owners, rules = at_nodes[is_node], np.nonzero(is_node)[0], _rules(stack, nodes)
    if len(owners):  # settled terms that move alike are added together
        labels, firsts = label_rows(np.column_stack([listed.factor_rows, listed.elasticities, owners]))
        owners, listed = (
            owners[firsts],
            dataclasses.replace(listed[firsts], forwards=np.bincount(labels, listed.forwards)),
        )
    owners = np.append(owners, open_owners)
    order = owners.argsort(kind="stable")
    owners, listed = owners[order], (listed + opened)[order]
    units = np.exp2(np.frexp(np.bincount(owners, np.abs(listed.forwards), count))[1], dtype=float)
    levels, found = listed.forwards / units[owners], []
    for row, (start, end) in enumerate(itertools.pairwise(owners.searchsorted(np.arange(count + 1)).tolist())):
        own, sources, elasticities = slice(start, end), listed.factor_rows, listed.elasticities
        rule, vols = rules.get(row, (_NOTHING_OPEN, None))
        found.append(
            Underlying(
                HorizonUnderlying(levels[own], sources[own], elasticities[own], *rule[:5], vols), units.item(row)
            )
        )
    return found


def _node_terms(stack: AgedStack, terms: ScenarioTerms, nodes: Nodes) -> ScenarioTerms:
    """A node has its group's risk factors. Elasticities that differ within a group are combined as the terms are."""
    first = terms[np.arange(len(nodes.counts))[:, None], nodes.first_terms]
    differ = stack.is_mean_reverting[:, None] | (np.arange(terms.elasticities.shape[2]) >= stack.powers.shape[2])
    combined = nodes.of_terms.transpose(0, 2, 1) @ terms.elasticities
    return ScenarioTerms(nodes.forwards, first.factor_rows, np.where(differ[:, None], combined, first.elasticities))


def _rules(stack: AgedStack, nodes: Nodes) -> dict[int, tuple[Quadrature, VolTables | None]]:
    """Returns the quadrature of each underlying that has open terms, and how its vols move."""
    vols, rules = stack.vols, dict[int, tuple[Quadrature, VolTables | None]]()
    for count in np.unique(nodes.counts[nodes.counts > 0]).tolist():
        own = np.flatnonzero(nodes.counts == count)
        forwards, covariance, links = nodes.forwards[own, :count], nodes.covariance[own, :count, :count], 1
        if vols is not None and vols.parts is not None:
            links, of_terms = vols.sources.shape[2], nodes.of_terms[own, :, :count]
            of_parts = np.einsum("ukn,ab->ukanb", of_terms, np.eye(links)).reshape(len(own), -1, count * links)
            parts = of_parts.transpose(0, 2, 1) @ vols.parts[own] @ of_parts
            # What matches the sum's variance exactly is put in the first parts.
            covariance, rest = parts, covariance - parts.reshape(len(own), count, links, count, links).sum(axis=(2, 4))
        for at, rule in quadratures(forwards / np.abs(forwards).sum(axis=1, keepdims=True), covariance):
            if links > 1:
                rule.covariance[::links, ::links] += rest[at]
            row = own.item(at)
            first = row, nodes.first_terms[row, :count]
            rules[row] = (
                rule,
                None if vols is None else VolTables(vols.sources[first], vols.coefficients[first], *rule[5:]),
            )
    return rules
