"""Greeks under the consistent smile, by differences of prices in bumped markets, each with its smiles fitted again.

The chain rule does not know how a fit moves with its quotes. So each bumped market is reduced afresh and priced on the
same points, as in Glasserman, *Monte Carlo Methods in Financial Engineering*, section 7.1. A call, put or digital is
pre-integrated first, which makes each path's value smooth in every input. So is a barrier, best-of or worst-of. Any
other payoff is taken as it is.

The outputs are the figures and then, for each, an estimate of the error from the size of the bumps.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import DeviceArray, Floats
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.estimators.conditional.conditional_mean import conditioning_bound
from pannier.estimators.conditional.preintegration import Preintegration
from pannier.estimators.degenerate import linear_estimator, normalised
from pannier.estimators.estimator import Estimator
from pannier.estimators.integrands.custom import term_weights
from pannier.estimators.variance_reduction.bridges import without_early_steps
from pannier.estimators.variance_reduction.parities import QUADRATURE_ERROR, Split, split_barrier
from pannier.kernels.backend import Backend, KernelIntegrand
from pannier.kernels.plans import LinearMap
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.problem.piecewise import PiecewiseValues, piecewise_values
from pannier.problem.problem import Problem
from pannier.qmc.common import common_construction
from pannier.sensitivities.figures import Label, reported_figures
from pannier.sensitivities.methods.combination import Part, combined
from pannier.sensitivities.methods.directions import common_directions, moved_set_up
from pannier.sensitivities.methods.estimator import discounted_estimator
from pannier.sensitivities.methods.finite_difference import with_unseen_crossings
from pannier.sensitivities.methods.path_derivatives import PayoffEvaluator, median_terms
from pannier.sensitivities.methods.refitted_markets import RefittedProblems, slides
from pannier.sensitivities.methods.stencils import DERIVATIVES, TRUNCATION, to_map
from pannier.sensitivities.request import GreeksRequest

# A step's share of the scale on which the price curves. It grows with the noise in the differences: from a smooth
# value, through a quadrature and a pre-integrated value with kinks, to a plain payoff with kinks and one with jumps.
_SMOOTH_SHARE, _EXACT_SHARE, _KINK_SHARE, _ROUGH_SHARE, _JUMP_SHARE = 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4
# By step, the multiple of the `TRUNCATION` stencils that counts as error. A small step's error is mostly the fit's
# rounding, of which they see about a third. A large step's is below a tenth of their estimate, which is itself noisy.
_ERROR_MULTIPLES = {_SMOOTH_SHARE: 3.0, _EXACT_SHARE: 1.0, _KINK_SHARE: 0.25, _ROUGH_SHARE: 0.25, _JUMP_SHARE: 0.25}


class Differences(NamedTuple):
    """For each strike, `estimator` has an output for each of `labels` and then its truncation error."""

    estimator: Estimator
    labels: tuple[Label, ...]
    problems: int


def preintegrated_differences(request: GreeksRequest, method: Method) -> Differences:
    """Returns the differences of a vanilla's pre-integrated price, without the partial delta and gamma."""
    is_linear, strikes = request.problem.payoff.is_linear, len(request.problem.payoff.strikes)
    setups = [] if is_linear else common_directions(normalised(request.problem)[0], method)
    # With several directions, no one keeps clear of paths that graze the strike.
    scenarios = RefittedProblems.of(request, _ROUGH_SHARE if len(setups) > 1 else _SMOOTH_SHARE)
    labels, stencil = _stencil(scenarios, with_partials=False)
    each_strike, parts = np.arange(strikes)[:, None], []
    for index, problem in enumerate(scenarios.problems):
        own = stencil.columns == index
        rows = each_strike * stencil.height + stencil.rows[own]
        weights = SparseMap.of(strikes * stencil.height, rows, each_strike, stencil.weights[own])
        estimator = linear_estimator(problem) if is_linear else _preintegrated_price(problem, setups[0])
        assert estimator is not None
        parts.append(Part(estimator, (weights,)))
    return Differences(combined(parts), labels, len(parts))


def _preintegrated_price(problem: Problem, common: Preintegration) -> Estimator:
    problem, unit = normalised(problem)
    setup, payoff = moved_set_up(common, problem), problem.vanilla
    integrand = KernelIntegrand(setup.sampler, setup.conditioning) if setup.construction.factor.inputs else None
    scale = problem.scale * unit * (payoff.side if payoff.is_digital else 1)
    return Estimator(integrand, *conditioning_bound(setup.conditioning, payoff.side), scale)


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A bumped problem's payoff, on the terms `levels` × exp(`factor` applied to the normals)."""

    factor: LinearMap
    levels: Floats
    payoffs: PayoffEvaluator
    preintegrated: PiecewiseValues | None = None

    def values(self, backend: Backend, log_moves: DeviceArray) -> DeviceArray:
        """Returns the payoffs, as (strikes, paths)."""
        terms = backend.terms(self.levels, log_moves)
        if self.preintegrated is not None:
            return self.preintegrated.values(backend, terms)[None]
        return self.payoffs.of_sums(backend, self.payoffs.sums(backend, terms))


@dataclasses.dataclass(frozen=True, eq=False)
class PayoffDifferences:
    """Each path's outputs from its normals. `stencil` takes the scenarios' payoffs at one strike to its outputs."""

    scenarios: tuple[Scenario, ...]
    stencil: LinearMap

    @property
    def dimensions(self) -> int:
        return self.scenarios[0].factor.inputs

    @property
    def outputs(self) -> int:
        return len(self.scenarios[0].payoffs.payoff.strikes) * self.stencil.outputs

    @property
    def cells(self) -> int:
        return self.dimensions + len(self.scenarios[0].levels) + len(self.scenarios) + self.outputs

    def __call__(self, backend: Backend, points: DeviceArray) -> DeviceArray:
        values, factor, log_moves = [], None, None
        for each in self.scenarios:
            if each.factor is not factor:
                factor, log_moves = each.factor, backend.transform(each.factor, points)
            values.append(each.values(backend, log_moves))
        by_strike = backend.xp.stack(values, axis=1)
        return backend.xp.concatenate([backend.transform(self.stencil, rows) for rows in by_strike])


def payoff_differences(request: GreeksRequest, method: Method, backend: Backend) -> Differences:
    """Returns the differences of the payoff, with the partial delta and gamma.

    "auto" takes out the part of a barrier option that has a quadrature, and pre-integrates the rest.
    """
    problem, is_auto = request.problem, method.greeks == "auto"
    split = split_barrier(problem) if is_auto and method.variance_reduction == "auto" else Split(None, problem)
    smooth = piecewise_values(problem.payoff, problem) if is_auto else None
    if smooth is not None:  # with several prices, a move of one crosses many more kinks
        share = _KINK_SHARE if split.known is not None or len(request.names) == 1 else _ROUGH_SHARE
    else:
        share = _JUMP_SHARE if problem.payoff.has_jump else _ROUGH_SHARE
    scenarios = RefittedProblems.of(request, _EXACT_SHARE if split.rest is None else share)
    labels, stencil = _stencil(scenarios, with_partials=bool(problem.smile_fits))
    discounts = np.array([each.discount for each in scenarios.problems]) / problem.discount
    stencil = dataclasses.replace(stencil, weights=stencil.weights * discounts[stencil.columns])
    known, simulated, sampled = _by_parts(split, scenarios.problems, stencil)
    gains = np.bincount(stencil.rows, np.abs(stencil.weights), stencil.height)
    estimator = Estimator(None, 0 * gains, gains * problem.size, problem.scale)
    if simulated:
        estimator = _simulated_differences(simulated, is_auto, sampled, method, backend)
    if problem.is_vanilla:
        estimator = with_unseen_crossings(estimator, request, gains, scenarios.share)
    if split.known is not None:
        errors = estimator.systematic + QUADRATURE_ERROR * split.known.gross * gains
        estimator = dataclasses.replace(estimator, offset=estimator.offset + known, systematic=errors)
    return Differences(estimator, labels, max(1, len(simulated)))


def _by_parts(split: Split, problems: Sequence[Problem], stencil: SparseMap) -> tuple[Floats, list[Problem], SparseMap]:
    """Returns each output's known part, the problems to simulate, and the map from their prices to the rest.

    An output is simulated whole if one of its bumps leaves no quadrature, as one of a single contract's vols may.
    """
    splits, count = [split, *map(split.moved, problems[1:])], len(problems)
    is_whole = np.array([each.known is None for each in splits])
    is_split = np.bincount(stencil.rows, is_whole[stencil.columns], stencil.height)[stencil.rows] == 0
    values = np.array([each.known.value if each.known else 0.0 for each in splits])
    known = np.bincount(stencil.rows, is_split * stencil.weights * values[stencil.columns], stencil.height)
    kept, candidates = ~is_split | (split.rest is not None), [*problems, *(each.rest for each in splits)]
    used, columns = np.unique((stencil.columns + count * is_split)[kept], return_inverse=True)
    weights = stencil.weights * np.where(is_split, split.weight, 1.0)
    simulated = [each for index in used.tolist() if (each := candidates[index]) is not None]
    return known, simulated, SparseMap(stencil.height, stencil.rows[kept], columns, weights[kept])


def _simulated_differences(
    problems: Sequence[Problem], preintegrates: bool, stencil: SparseMap, method: Method, backend: Backend
) -> Estimator:
    """Returns the estimator of `stencil` applied to the prices of `problems`. The first sets up the paths of all."""
    shortened = [without_early_steps(each) for each in problems] if preintegrates else problems
    problems = shortened if len({len(each.forwards) for each in shortened}) == 1 else problems
    problem, count = problems[0], len(problems)
    smooth = piecewise_values(problem.payoff, problem) if preintegrates else None
    direction = None if smooth is None else smooth.direction
    construction = common_construction(problem.covariance, method, term_weights(problem), direction=direction)
    moved = functools.cache(construction.moved)  # problems with the smile held share a covariance

    def scenario(bumped: Problem) -> Scenario:
        if smooth is None:
            built, own = moved(bumped.covariance), None
        elif (own := piecewise_values(bumped.payoff, bumped)) is not None:
            built = construction.moved(bumped.covariance, own.direction)
        else:
            raise InputError(
                'greeks: "auto" cannot pre-integrate this trade in a bumped market; use "finite_difference"'
            )
        return Scenario(built.factor, median_terms(bumped, built), PayoffEvaluator.of(bumped), own)

    linear_map = LinearMap(count, stencil.height, count + stencil.height, (stencil.stage(count),))
    function = PayoffDifferences(tuple(map(scenario, problems)), linear_map)
    gains = np.tile(np.bincount(stencil.rows, np.abs(stencil.weights), stencil.height), len(problem.payoff.strikes))
    return discounted_estimator(
        function, problem, construction, method, backend, gains * problem.size, unseen_event=gains, at_strike=True
    )


def _stencil(scenarios: RefittedProblems, with_partials: bool) -> tuple[tuple[Label, ...], SparseMap]:
    """Returns the labels, and the map from the bumped problems' prices to the figures and their truncation errors."""
    both = []
    for stencils in (DERIVATIVES, TRUNCATION):
        maps = scenarios.maps(stencils)
        if with_partials:
            build = scenarios.holding_smiles if slides(scenarios.request) else scenarios.at_prices
            maps |= {f"partial_{greek}": rows for greek, rows in scenarios.by_prices(build, stencils).items()}
        labels, rows = reported_figures(scenarios.request, scenarios.request.market, maps)
        more = scenarios.on_request(stencils)
        both.append(SparseMap.stack([rows, to_map(list(more.values()))]) if more else rows)
    errors, share = both[1], _ERROR_MULTIPLES[scenarios.share]
    errors = SparseMap.of(errors.height, errors.rows, errors.columns, share * errors.weights * (errors.rows > 0))
    return (*labels, *more), SparseMap.stack([both[0], errors])
