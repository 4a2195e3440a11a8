"""Gives each underlying of a batch its chain rule, as a matrix on the partials of `kernels/stacked_greeks.py`.

A plain term's column of that matrix depends on that term alone, and the Hessian's columns on the prices alone. So the
plain underlyings on one set of prices are *pooled* into one problem, whose chain rule is built once, and each takes its
own columns. No bit of those depends on the rest of the pool.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.core.caveats import Caveat
from pannier.core.errors import InputError
from pannier.kernels.stacked_greeks import MOST_PARTIALS
from pannier.market.market import Market, risk_factors
from pannier.market.volatility import VolCurve
from pannier.problem.batch.lognormal_laws import LognormalLaws, PlainFixings
from pannier.problem.batch.stacks import ProblemStack, Reduced, stack_of_reduced
from pannier.problem.chain_rule.forward_drifts import has_martingale_forwards
from pannier.problem.chain_rule.inputs import ChainRuleInputs
from pannier.problem.chain_rule.rule import ChainRule
from pannier.problem.chain_rule.smile import vol_shifts
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.problem.law.joint_law import joint_law
from pannier.problem.legs.products import Products
from pannier.problem.problem import Problem
from pannier.sensitivities.figures import Label, reported_figures
from pannier.sensitivities.methods.vanna_volga import MANY_BUMPS, SMOOTH_SHARE
from pannier.sensitivities.scales import label_units

_MOST_PRICES = 64  # with no Hessian. Beyond it, a matrix costs more than the general estimator's sparse map
_POOL_TERMS = 1 << 14  # bounds the memory of a pool's matrix


@dataclasses.dataclass(frozen=True, eq=False)
class DenseRule:
    """The figures named by `labels`, for a payment today, as weights on the partials.

    `links` has a row for each link, in order of term: its term, driver, time, elasticity and loading. `bounds` are the
    times at which forward vols change, from today to the last fixing.
    """

    labels: tuple[Label, ...]
    names: tuple[str, ...]
    units: tuple[Ints, Floats]  # as from `label_units`
    by_value: Floats
    by_term: Floats  # (figures, terms)
    by_gamma: Floats  # (figures, drivers, drivers), with no drivers if the Hessian is not needed
    by_rate: Floats  # (figures, drivers, theta and then each period, drivers)
    links: Floats
    first_links: Ints  # of each term, followed by the number of links
    decays: Floats
    bounds: Floats

    @classmethod
    def of(cls, rule: ChainRule, labels: tuple[Label, ...], greeks: SparseMap, market: Market) -> "DenseRule":
        inputs, covariance = rule.inputs, rule.inputs.problem.covariance
        by_value, by_term, by_gamma, by_rate = rule.dense(greeks)
        times, drivers = covariance.drivers.times[covariance.step], covariance.drivers
        links = np.array([covariance.term, covariance.driver, times, inputs.link_elasticities, covariance.loading]).T
        tables = links, np.append(covariance.first_links, len(links)), drivers.decay, rule.period_bounds
        return cls(labels, inputs.names, label_units(labels, market), by_value, by_term, by_gamma, by_rate, *tables)


class Law(NamedTuple):
    """One underlying, padded as in its stack, whose `size` terms are those of `rule` from `first` on."""

    forwards: Floats
    covariance: Floats
    size: int
    accrued: float
    rule: DenseRule
    first: int
    links: Floats
    columns: int  # those of `by_rate` that reach its last fixing

    @classmethod
    def of(cls, stack: ProblemStack, row: int, rule: DenseRule, first: int = 0) -> "Law":
        size, starts = stack.sizes.item(row), rule.first_links
        links = rule.links[starts.item(first) : starts.item(first + size)]
        columns = rule.by_rate.shape[2]
        if columns > 2:
            columns = max(2, 1 + int(rule.bounds[:-1].searchsorted(links[:, 2].max())))
        return cls(
            stack.forwards[row], stack.covariance[row], size, stack.accrued.item(row), rule, first, links, columns
        )

    @property
    def fits(self) -> bool:
        drivers = self.rule.by_gamma.shape[1]
        return 1 + len(self.forwards) + drivers * drivers * (1 + self.columns) <= MOST_PARTIALS


class Differentiable(NamedTuple):
    """An underlying's own law, and then any at bumped vols, whose figures add vanna and volga to its gamma."""

    laws: tuple[Law, ...]
    caveats: tuple[Caveat, ...] = ()


class Underlyings:
    """The underlyings of some stacks. A pool's chain rule is built when the first of its stacks is asked for."""

    def __init__(self, stacks: Sequence[ProblemStack], market: Market, wanted: frozenset[str]) -> None:
        self._stacks, self._market, self._wanted = stacks, market, wanted
        self._found = [dict[int, Differentiable]() for _ in stacks]
        self._pools: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        for at, stack in enumerate(stacks):
            if isinstance(stack.source, LognormalLaws):
                for row in {member.underlying for member in stack.members}:
                    self._pools.setdefault(stack.source.underlyings[row].prices, []).append((at, row))

    def of(self, at: int) -> dict[int, Differentiable]:
        """Returns one stack's underlyings by row. One that is left out is for the general estimator."""
        stack, found = self._stacks[at], self._found[at]
        for row in {member.underlying for member in stack.members}:
            if not isinstance(stack.source, LognormalLaws):
                with contextlib.suppress(InputError):
                    found[row] = _reduced(stack, row, stack.source[row], self._market, self._wanted)
            elif places := self._pools.pop(stack.source.underlyings[row].prices, None):
                self._build(places)
        return {row: each for row, each in found.items() if each.laws and each.laws[0].fits}

    def _build(self, places: list[tuple[int, int]]) -> None:
        step = _POOL_TERMS // max(self._stacks[at].forwards.shape[1] for at, _ in places)
        for start in range(0, len(places), step):
            for (at, row), law in _pooled(self._stacks, places[start : start + step], self._market, self._wanted):
                self._found[at][row] = Differentiable((law,))


def _rule_of(inputs: ChainRuleInputs, market: Market) -> DenseRule | None:
    """None if there are too many prices. Raises `InputError` if a vega is infinite."""
    has_hessian = "gamma" in inputs.wanted or inputs.needs_covariance_greeks
    if len(inputs.names) > _MOST_PRICES or has_hessian * len(inputs.jacobian.curves) ** 2 * 3 > MOST_PARTIALS:
        return None
    rule = ChainRule(inputs)
    return DenseRule.of(rule, *reported_figures(inputs, market, rule.maps()), market)


def _pooled(
    stacks: Sequence[ProblemStack], places: list[tuple[int, int]], market: Market, wanted: frozenset[str]
) -> Iterator[tuple[tuple[int, int], Law]]:
    """Yields the law of each plain underlying at `places`, which are pairs of a stack and a row."""
    sources = [(source, row) for at, row in places if isinstance(source := stacks[at].source, LognormalLaws)]
    own = [source.underlyings[row].fixings for source, row in sources]
    try:
        inputs = _pool(sources[0][0].fixings, np.array([each for one in own for each in one]), market, wanted)
        rule = _rule_of(inputs, market)
    except InputError:  # the cause may lie beyond the last fixing of some
        for place in places if len(places) > 1 else ():
            yield from _pooled(stacks, [place], market, wanted)
        return
    if rule is not None:
        for (at, row), first in zip(places, itertools.accumulate(map(len, own), initial=0), strict=False):
            yield (at, row), Law.of(stacks[at], row, rule, first)


def _pool(fixings: PlainFixings, chosen: Ints, market: Market, wanted: frozenset[str]) -> ChainRuleInputs:
    """The problem with a term for each of the `chosen` fixings. The chain rule reads neither weights nor payoff."""
    factors, prices = risk_factors(market), fixings.prices[chosen]
    names = [factors.names[position] for position in sorted(set(prices.tolist()))]
    law = joint_law(Products.of_prices(prices, fixings.links.time[chosen]), names, factors)
    problem = Problem(law.forwards, law.covariance, law.sum_index, law.constants, None, 0.0, 1.0, 1.0)  # type: ignore[arg-type]
    return ChainRuleInputs(problem, law.jacobian, wanted)


def _reduced(stack: ProblemStack, row: int, source: Reduced, market: Market, wanted: frozenset[str]) -> Differentiable:
    """It has no laws under the consistent smile, or with a normal price, whose terms all but cancel."""
    problem, declined = dataclasses.replace(source.problem, expiry=0.0), Differentiable(())
    if problem.smile_fits or problem.covariance.drivers.normal or not len(problem.forwards):
        return declined
    inputs = ChainRuleInputs(problem, source.jacobian, wanted)
    slopes = inputs.vol_slopes if "gamma" in wanted else None
    has_vegas = not (problem.payoff.is_linear and has_martingale_forwards(inputs))
    shifts = list(vol_shifts(inputs, SMOOTH_SHARE)) if has_vegas else []
    if len(shifts) > MANY_BUMPS or (rule := _rule_of(inputs, market)) is None:
        return declined
    laws = [
        Law.of(stack, row, rule),
        *(_bumped(inputs, rule, *each, market, stack.forwards.shape[1]) for each in shifts),
    ]
    return Differentiable(tuple(laws), () if slopes is None else tuple(slopes.kinks()))


def _bumped(
    inputs: ChainRuleInputs,
    rule: DenseRule,
    shifts: list[Floats],
    maps: tuple[SparseMap, SparseMap],
    market: Market,
    width: int,
) -> Law:
    """The law under one of `vol_shifts`, whose only figures are what it adds to the gammas of `rule`."""
    assert inputs.jacobian.smile is not None
    held = tuple(map(VolCurve.shifted, inputs.vol_curves, shifts))
    law = joint_law(inputs.jacobian.smile.products, list(inputs.names), risk_factors(market), held=held)
    problem = dataclasses.replace(inputs.problem, forwards=law.forwards, covariance=law.covariance)
    bumped, (by_price, by_pair) = ChainRule(ChainRuleInputs(problem, law.jacobian, frozenset(["delta", "vega"]))), maps
    own, gammas = bumped.maps(), np.flatnonzero([label[0] == "gamma" for label in rule.labels])
    added = by_pair @ (by_price @ SparseMap.stack([own["delta"], own["vega"]]))
    greeks = SparseMap(len(rule.labels), gammas[added.rows], added.columns, added.weights)
    alone = stack_of_reduced([], [Reduced(problem, law.jacobian)], width)
    return Law.of(alone, 0, DenseRule.of(bumped, rule.labels, greeks, market))
