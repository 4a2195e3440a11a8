"""Revaluation by nested quasi-Monte Carlo: an inner simulation values the trade in each outer scenario.

A trade pays on sums of *terms*, its weighted lognormal fixings. A scenario only multiplies each term by a known number,
so all scenarios share the same inner paths. Calls, puts and digitals integrate the leading normal z in closed form
(*pre-integration*), with the payoff over the exercise region of E[sum | z] as a control variate. Other payoffs are
averaged over *plain* paths, in `plain_average.py`.

The *slopes* are the terms' loadings on z. A term is *settled* if it is known at the horizon, and otherwise *unfixed*. A
*reference* value is an accurate one, against which faster revaluations are checked.
"""

import dataclasses

import numpy as np

from pannier.core.arrays import DeviceArray, Floats
from pannier.core.distributions import normal_cdf
from pannier.core.exponential_sums import rough_roots
from pannier.core.method import Method
from pannier.estimators.conditional import mixtures
from pannier.estimators.conditional.preintegration import residual_sampler
from pannier.estimators.degenerate import without_degenerate_terms
from pannier.kernels.backend import Backend
from pannier.kernels.conditioning import CONTROL_POWERS
from pannier.kernels.horizon import ScenarioConditioning
from pannier.kernels.plans import Block, Sampler
from pannier.payoffs.barrier import BarrierPayoff
from pannier.payoffs.continuous_barrier import ContinuousBarrier
from pannier.qmc.constructions import Construction, construct
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, on_host
from pannier.risk.revaluation.ageing.vol_response import VolResponse
from pannier.risk.revaluation.pricers.formula import FormulaPricer, formula
from pannier.risk.revaluation.pricers.inner_estimator import FIRST_SCRAMBLE, TABLE_CELLS, InnerEstimator, split_block
from pannier.risk.revaluation.pricers.plain_average import PLAIN_PATHS, PlainAverage

_FEWEST_PATHS = 256
_SEARCH_MARGIN = 9.0  # crossings of the strike are sought this many standard deviations beyond the slopes


def nested(aged: AgedTrade, method: Method) -> InnerEstimator:
    """Returns the inner estimator that suits the trade."""
    if aged.is_simulated:
        return PlainAverage(aged, method)
    forwards = aged.terms.forwards[aged.is_unfixed]
    if aged.is_option and len(without_degenerate_terms(aged.problem).forwards):
        forwards = forwards / np.abs(forwards).sum()
        construction = construct(aged.unfixed_covariance, method, forwards, direction=forwards)
        if construction.factor.inputs and construction.slopes is not None:
            return preintegrated(aged, construction, method)
    return _Exact(formula(aged))


def preintegrated(aged: AgedTrade, construction: Construction, method: Method) -> InnerEstimator:
    """Returns an option's estimator, from a construction of its unfixed terms that has slopes."""
    assert construction.slopes is not None
    forwards = aged.terms.forwards[aged.is_unfixed]
    forwards = forwards / np.abs(forwards).sum()
    mixture = mixtures.defensive_mixture(np.empty((0, 0)), construction, np.abs(forwards))
    return _Preintegrated(
        aged, residual_sampler(forwards, construction, mixture, method), forwards, construction.slopes
    )


def reference_cost(aged: AgedTrade) -> float:
    """Returns the cost of one path of a reference value in one scenario, in the units of `Pricer.cost`."""
    count = int(aged.is_unfixed.sum())
    if aged.is_simulated:  # a bridge takes two logarithms and an exponential
        payoff = aged.problem.payoff
        bridges = len(payoff.watched) if isinstance(payoff, ContinuousBarrier) else 0
        return PLAIN_PATHS * (30 + count / 8 + 20 * bridges) * bool(count)
    if not aged.is_option:
        return 0.0
    forwards, covariance = aged.terms.forwards[aged.is_unfixed], aged.unfixed_covariance
    return float(preintegration_costs(forwards, covariance.variances, covariance.matvec(forwards)))


def preintegration_costs(forwards: Floats, variances: Floats, with_sum: Floats) -> Floats:
    """Returns that cost for options with terms along the last axis. `with_sum` is the covariance times `forwards`."""
    # Where the residual factors move the sum as much as the leading one, paths need the slow search for crossings.
    variance = np.maximum((forwards * with_sum).sum(axis=-1, keepdims=True), 1e-200)
    curvatures = (np.abs(forwards) * np.maximum(variances - with_sum**2 / variance, 0.0) / np.sqrt(variance)).sum(
        axis=-1
    )
    # The constants are rough nanoseconds: the search makes a path up to seven times as slow.
    return (50 + 1.5 * np.count_nonzero(forwards, axis=-1)) * (1 + 6 * np.minimum(curvatures, 1.0) ** 2)


@dataclasses.dataclass(frozen=True, eq=False)
class NestedPricer:
    """A `Pricer` on a few inner paths. `offset` removes their error in the base scenario, measured with many paths.

    A knock-out's error vanishes as its value falls to that of its rebate, and so does its offset. `fading` has that
    value, and the rough one in the base scenario.
    """

    inner: InnerEstimator
    block: Block
    base_value: float
    offset: float
    cost: float
    fading: tuple[float, float] | None

    @classmethod
    def of(cls, aged: AgedTrade, method: Method, paths: int, backend: Backend) -> "NestedPricer":
        """Returns the pricer of a trade whose law is the same in every scenario."""
        inner, count = nested(aged, method), len(aged.risk_factors)
        return cls._with_base_value(aged, inner, count, inner.base_value(backend, count), paths, backend)

    @classmethod
    def following_vols(
        cls, aged: AgedTrade, response: VolResponse, method: Method, paths: int, backend: Backend
    ) -> "NestedPricer":
        """Returns the pricer of a simulated payoff whose vols move, if `can_expand` allows it."""
        base_value = nested(aged, method).base_value(backend, len(aged.risk_factors))  # on the points of today's value
        inner = PlainAverage(aged, method, response)
        inputs = response.first_vol_row + len(response.pillars) * bool(response.vol_moves)
        return cls._with_base_value(aged, inner, inputs, base_value, paths, backend)

    def on_other_paths(self, inner: PlainAverage, inputs: int, backend: Backend) -> "NestedPricer":
        """Returns the pricer with another estimator of the same trade, which reads so many `inputs`."""
        return self._with_base_value(inner.aged, inner, inputs, self.base_value, self.block.count, backend)

    @classmethod
    def _with_base_value(
        cls, aged: AgedTrade, inner: InnerEstimator, inputs: int, base_value: float, paths: int, backend: Backend
    ) -> "NestedPricer":
        block = Block(range(FIRST_SCRAMBLE, FIRST_SCRAMBLE + 1), 0, paths)
        rough = inner.means(backend, np.zeros((inputs, 1)), block).item()
        payoff, fading = aged.problem.payoff, None
        if isinstance(payoff, BarrierPayoff) and payoff.barrier is not None and not payoff.barrier.knocks_in:
            rebate = aged.problem.scale * payoff.barrier.rebate
            fading = (rebate, rough) if rough != rebate else None
        return cls(
            inner,
            block,
            base_value,
            base_value - rough,
            100 + reference_cost(aged) / inner.path_multiple * paths,
            fading,
        )

    def values(self, backend: Backend, log_returns: DeviceArray) -> DeviceArray:
        values = self.inner.means(backend, on_host(backend, log_returns), self.block)[0]
        if self.fading is None:
            return backend.xp.asarray(values + self.offset)
        rebate, rough = self.fading
        return backend.xp.asarray(values + self.offset * np.clip((values - rebate) / (rough - rebate), 0.0, 1.0))


@dataclasses.dataclass(frozen=True, eq=False)
class SampledPricer:
    """A `Pricer` on the fewest reference paths, which is enough for the difference between two nearby values."""

    inner: InnerEstimator
    cost: float = 0.0

    def values(self, backend: Backend, log_returns: DeviceArray) -> DeviceArray:
        return backend.xp.asarray(
            self.inner.reference(backend, on_host(backend, log_returns), _FEWEST_PATHS).mean(axis=0)
        )


class _Exact(InnerEstimator):
    """The formula, where it is exact: at most one factor is left, or the random terms cancel."""

    def __init__(self, exact: FormulaPricer) -> None:
        self.exact = exact

    def means(self, backend: Backend, log_returns: Floats, block: Block) -> Floats:
        values = backend.to_host(self.exact.values(backend, backend.xp.asarray(log_returns)))
        return np.tile(values, (len(block.scrambles), 1))


class _Preintegrated(InnerEstimator):
    """Pre-integration of a call, put or digital. `forwards` are the unfixed terms', divided by their gross size."""

    def __init__(self, aged: AgedTrade, sampler: Sampler, forwards: Floats, slopes: Floats) -> None:
        self.aged, self.sampler, self.forwards, self.slopes = aged, sampler, forwards, slopes
        self.unit = float(np.abs(aged.terms.forwards[aged.is_unfixed]).sum())

    def means(self, backend: Backend, log_returns: Floats, block: Block) -> Floats:
        width = max(1, min(TABLE_CELLS // len(self.aged.terms), 512))
        parts = (log_returns[:, first : first + width] for first in range(0, log_returns.shape[1], width))
        return np.hstack([self._means(backend, part, block) for part in parts])

    def _means(self, backend: Backend, log_returns: Floats, block: Block) -> Floats:
        problem, (multipliers, strikes) = self.aged.problem, self.aged.multipliers_and_strikes(log_returns)
        payoff, forwards, strikes = problem.vanilla, multipliers.T * self.forwards, strikes / self.unit
        mean_roots, is_rising = rough_roots(forwards, self.slopes, strikes)
        masses = normal_cdf(np.append(self.slopes, 0.0) - mean_roots[:, None])
        plan = ScenarioConditioning(
            self.forwards,
            self.slopes,
            strikes,
            payoff.is_digital,
            min(0.0, float(self.slopes.min())) - _SEARCH_MARGIN,
            max(0.0, float(self.slopes.max())) + _SEARCH_MARGIN,
            mean_roots,
            is_rising,
            np.zeros(len(strikes)),
            masses,
            np.zeros((len(strikes), len(CONTROL_POWERS))),
            multipliers=multipliers.T,
        )
        most = max(64, 16 * backend.block_cells // (len(self.slopes) + len(strikes)) // len(block.scrambles))
        calls = sum(backend.kernel_sums(self.sampler, plan, part) for part in split_block(block, most)) / block.count
        if payoff.is_digital:
            calls = calls + masses[:, -1]
            return problem.scale * (calls if payoff.side > 0 else 1 - calls)
        calls = calls + ((masses[:, :-1] * forwards).sum(axis=1) - strikes * masses[:, -1])
        return problem.scale * self.unit * (calls if payoff.side > 0 else calls - (forwards.sum(axis=1) - strikes))
