"""The cases of the self-test: small plans that between them run every kernel. The numbers are arbitrary.

A case returns raw sums from a backend, with a column for each output. A path kernel's case has that kernel's name.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.distributions import normal_cdf
from pannier.core.method import Method
from pannier.gpu.spreading import MANY_TERMS
from pannier.kernels.backend import Backend
from pannier.kernels.chebyshev import ChebyshevSeries, ChebyshevSums
from pannier.kernels.conditioning import CONTROL_POWERS, Conditioning
from pannier.kernels.exercise_region import ExerciseRegion
from pannier.kernels.greeks import ChainRuleKernel, ChainRulePlan, ConditionalGreeks, CovarianceTables, ExpectedShares
from pannier.kernels.horizon import (
    HorizonTrade,
    HorizonUnderlying,
    HorizonValues,
    PriceSmile,
    ScenarioConditioning,
    Smiles,
    VolTables,
)
from pannier.kernels.interleaving import completed
from pannier.kernels.intervals import IntervalValues
from pannier.kernels.plans import Block, DenseStage, LinearMap, Mixture, PathKernel, Sampler, SparseStage
from pannier.kernels.stacked import StackedOptions
from pannier.kernels.stacked_greeks import StackedGreeks, StackedLinks
from pannier.kernels.vanilla import VanillaKernel
from pannier.qmc.streams import make_stream

_TERMS = 5
_BLOCK = Block(range(2, 5), 500, 45)  # it fills no whole block of threads, and crosses a tile's edge
_MIXTURE = Mixture(np.array([1.2, 1.0]), np.array([[0.0, 0.0], [1.0, -0.5]]), np.array([0.7, 0.3]))


def _numbers(*shape: int) -> Floats:
    """Irregular numbers from 0.5 to 1.5: the multiples of the golden ratio, modulo 1."""
    return 0.5 + (np.arange(1, np.prod(shape) + 1) * 0.6180339887 % 1).reshape(shape)


def _factor(terms: int) -> LinearMap:
    """A product by cuBLAS, a thin one that adds, and a recursion in a long run and two short ones."""
    first, inputs = terms - 2, 4
    sources = inputs + np.array([*range(first), first - 1, first, first, first + 1])
    starts = np.array([*range(first + 1), first + 2, first + 4])
    stages = (
        DenseStage(0.2 * (_numbers(terms, inputs) - 1), 0, inputs),
        DenseStage(0.03 * _numbers(terms, 1), 0, inputs, adds=True),
        SparseStage(inputs, starts, sources, _numbers(len(sources)), np.array([0, first, first + 1, terms])),
    )
    return LinearMap(inputs, terms, inputs + terms, stages)


def _conditioning(terms: int, kind: type[Conditioning] = Conditioning, **more: Any) -> Conditioning:
    """The first strike is solved by the Taylor series, and the second by the general search."""
    forwards, slopes, roots = _numbers(terms) / terms, np.linspace(0.2, 0.4, terms), np.array([0.15, 0.9])
    strikes = np.exp((roots[:, None] - slopes / 2) * slopes) @ forwards
    regions = np.array([1.0, 0.0]), np.zeros(2), 0.3 * _numbers(2, terms + 1)
    return kind(
        forwards, slopes, strikes, False, -8.0, 8.0, roots, *regions, 0.01 * _numbers(2, len(CONTROL_POWERS)), **more
    )


def _chain_rule() -> ChainRulePlan:
    """Two drivers, so three pairs, over four steps in one period. Each partial derivative is an output."""
    pairs, steps, links = 3, 4, np.arange(_TERMS)
    lengths = np.array([[0.0], [0.2], [0.3], [0.5]])  # the first step is today
    by_step = (
        np.exp(-lengths * _numbers(2)),
        np.array([0, steps]),
        np.zeros(pairs, np.int64),
        lengths,
        lengths.cumsum(axis=0),
    )
    covariance = CovarianceTables(*by_step, _numbers(1, pairs, 3), np.array([[0, 1]]), 2, _numbers(pairs))
    count = 1 + _TERMS + 2 * pairs + 2 + 1
    greeks = SparseStage(count, np.arange(count + 1), np.arange(count), _numbers(count), np.array([0, count]))
    link_steps, (elasticities, loadings) = 1 + links // 2, _numbers(2, _TERMS)
    return ChainRulePlan(_TERMS, 2, links, links % 2, link_steps, elasticities, loadings, True, covariance, greeks)


def _conditional_greeks() -> ConditionalGreeks:
    rule = _chain_rule()
    return ConditionalGreeks(_conditioning(_TERMS), rule, np.empty((0, _TERMS)), True, np.zeros(2 * rule.outputs))


def _horizon_values(count: int) -> HorizonValues:
    """A call and a digital on one settled term and a spread of `count` open ones, at two nodes. Then the vols move, and
    last they are read from smiles.
    """
    levels = np.array([0.2, *(1.8 * _numbers(count - 1) / (count - 1)), -0.6])
    terms = levels, np.arange(count + 1)[:, None] % 4, _numbers(count + 1, 1)
    nodes = np.array([0.4, 0.6]), 0.9 + 0.1 * _numbers(2, count)
    held = HorizonUnderlying(*terms, 0.05 * (0.5 + np.eye(count)), np.full(count, 0.15), 1e-3, *nodes)
    vols = VolTables(
        terms[1][1:].repeat(2, axis=1), _numbers(count, 2, 2), 0.1 * _numbers(2, count, 2), 0.01 * _numbers(count, 2, 2)
    )
    moved = HorizonUnderlying(*terms, 0.01 * (0.5 + np.eye(2 * count)), np.full(2 * count, 0.05), 1e-3, *nodes, vols)
    vols = VolTables(terms[1][1:], _numbers(count, 1, 2), 0.1 * _numbers(2, count, 1), 0.01 * _numbers(count, 1, 1))
    cubics = np.array([[0.8, 2.0, -1.0, 0.1, -0.2, 0.3], [0.7, 0.5, 0.1, -0.1, 0.2, 0.1]])
    first, last = PriceSmile(np.array([0.6, 0.3]), cubics, True), PriceSmile(np.ones(1), cubics[:1], False)
    read = dataclasses.replace(held, vols=vols, smiles=Smiles(1.7, True, [first] * (count - 1) + [last]))
    rows, kinds = np.arange(4), [(held, False), (held, True), (moved, False), (read, False)]
    return HorizonValues([HorizonTrade(each, rows, 1.7, 1, digital, 1.5, -0.1) for each, digital in kinds], 2)


def _chebyshev_sums(count: int) -> ChebyshevSums:
    """A series in one coordinate, and one in three whose coefficients of high degree are zero."""
    three = _numbers(5, count, 2) * (np.indices((5, count, 2)).sum(axis=0) < 3)
    return ChebyshevSums(
        [
            ChebyshevSeries(np.array([2]), np.array([-0.2]), _numbers(1, 1), _numbers(4)),
            ChebyshevSeries(np.array([3, 0, 1]), -0.4 * _numbers(3), _numbers(3, 3), three),
        ]
    )


def _fused(kernel: PathKernel, terms: int, backend: Backend, block: Block = _BLOCK) -> Floats:
    sampler = Sampler(make_stream(Method(), 5), _MIXTURE, _factor(terms), _numbers(terms) / terms)
    return backend.kernel_sums(sampler, kernel, block)


def _evaluated(kernel: PathKernel, rows: int, backend: Backend) -> Floats:
    """Runs the kernel on positive inputs of about 0.3, which come from the unfused primitives."""
    normals = backend.normals(make_stream(Method(), 4), _BLOCK)
    inputs = backend.terms(0.3 * _numbers(rows), backend.transform(_factor(rows + 1), normals)[1:])
    return backend.scramble_sums(backend.evaluate(kernel, inputs), _BLOCK)


def _interval_values() -> IntervalValues:
    """A knock-out call with a rebate. Its three conditions rise, have one slope, and fall."""
    average, none = np.full(4, 0.25), np.zeros(4)
    weights = np.array([average, [-1, 0, 0, 0], [0, -1, -1, 0], average, none])
    constants, regions = np.array([-0.25, 0.5, 0.9, -0.25, -0.1]), [np.arange(3), np.arange(1, 3)]
    return IntervalValues(np.array([0.3, 0.3, 0.4, 0.0]), constants, weights, np.array([1, 0, -1]), regions, True)


def _exercise_region(backend: Backend) -> Floats:
    """A rising sum, which crosses the strike once. The outputs for further crossings are zero, and are left out."""
    return _evaluated(ExerciseRegion(np.array([0.4, 0.3, 0.2]), 0.9, -8.0, 8.0), 3, backend)[:, :6]


def _points(sequence: Any, backend: Backend) -> Floats:
    stream = make_stream(Method(sequence=sequence), 3)
    uniforms = backend.uniforms(stream, _BLOCK)
    parts = uniforms, backend.inverse_normal(uniforms), backend.normals(stream, _BLOCK)
    return np.hstack([backend.scramble_sums(part, _BLOCK) for part in parts])


def _stacked_options() -> StackedOptions:
    """A call on 40 terms, which take two tiles of threads, and a digital on fewer. Their crossings are at z = 0.3."""
    sizes, roots, forwards = np.array([40, _TERMS]), np.full(2, 0.3), _numbers(2, 40) / 40
    slopes = 0.3 * _numbers(40, 2).T
    strikes = (forwards * np.exp((0.3 - slopes / 2) * slopes) * (np.arange(40) < sizes[:, None])).sum(axis=1)
    return StackedOptions(
        sizes=sizes,
        digital=np.array([False, True]),
        crosses_once=np.array([True, False]),
        strikes=strikes,
        roots=roots,
        lowest=roots - 8,
        highest=roots + 8,
        probabilities=normal_cdf(-roots),
        coefficients=0.01 * _numbers(2, len(CONTROL_POWERS)),
        scales=1 + 0.1 * _numbers(2, 3),
        forwards=forwards,
        levels=forwards,
        slopes=slopes,
        masses=normal_cdf(slopes - 0.3),
        factors=0.1 * (_numbers(2, 40, 39) - 0.9),
    )


def _stacked(backend: Backend) -> Floats:
    return completed(backend.stacked_sums(_stacked_options(), np.array([1, 0]), make_stream(Method(), 39), [_BLOCK])).T


def _stacked_greeks(backend: Backend) -> Floats:
    """The same options, with a link for each term on one of two drivers."""
    options, places = _stacked_options(), np.tile(np.arange(40), (2, 1))
    is_link = places < options.sizes[:, None]
    by_link = 1 - places / 40, _numbers(2, 40) * is_link, _numbers(40, 2).T * is_link
    links = StackedLinks(options.sizes, places * is_link, places % 2, *by_link, _numbers(2, 2), _numbers(2, 40, 2, 2))
    plan, stream = StackedGreeks(options, links), make_stream(Method(), 39)
    sums = completed(backend.stacked_greek_sums(plan, np.array([1, 0]), stream, [_BLOCK]))
    return np.hstack([np.delete(sums[0], np.s_[1 + _TERMS : 41], axis=1), sums[1]])  # without the padding


CASES: dict[str, Callable[[Backend], Floats]] = {
    **{sequence: functools.partial(_points, sequence) for sequence in ("sobol", "halton", "random")},
    "vanilla": lambda backend: _fused(VanillaKernel(_TERMS, np.array([0.8, 1.0]), 1, False), _TERMS, backend),
    "conditioning": lambda backend: _fused(_conditioning(_TERMS, with_controls=True), _TERMS, backend),
    "many_terms": lambda backend: _fused(_conditioning(MANY_TERMS), MANY_TERMS, backend, Block(range(3), 0, 5)),
    "scenario_conditioning": lambda backend: _fused(
        _conditioning(_TERMS, ScenarioConditioning, multipliers=0.95 + 0.05 * _numbers(2, _TERMS)), _TERMS, backend
    ),
    "conditional_greeks": lambda backend: _fused(_conditional_greeks(), _TERMS, backend),
    "stacked": _stacked,
    "stacked_greeks": _stacked_greeks,
    "chain_rule": lambda backend: _evaluated(ChainRuleKernel(_chain_rule(), 1), 1 + 3 * _TERMS, backend),
    "expected_shares": lambda backend: _evaluated(
        ExpectedShares(0.2, 0.1, np.array([0.5, 0.8]), _numbers(2), False), 2, backend
    ),
    "chebyshev_sums": lambda backend: _evaluated(_chebyshev_sums(40), 4, backend),
    "short_chebyshev_sums": lambda backend: _evaluated(_chebyshev_sums(3), 4, backend),
    "exercise_region": _exercise_region,
    "interval_values": lambda backend: _evaluated(_interval_values(), 4, backend),
    "horizon_values": lambda backend: _evaluated(_horizon_values(12), 4, backend),
    "horizon_sums": lambda backend: _evaluated(_horizon_values(3), 4, backend),
}
