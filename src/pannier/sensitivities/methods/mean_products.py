"""The default Greeks of a call, put, digital or swap on products of means, such as a mean price times a mean rate.

An option's are those of `conditional.py`: one normal is integrated in closed form, and that smooth value is
differentiated on each path. The payoff over the conditional mean's exercise region is a control, whose Greeks are
exact, as a swap's are. A swap's second derivative by a price's and a rate's log forwards is H_kl = g_k g_l exp(C_kl),
with g the forwards and C the covariance of the logarithms.
"""

import dataclasses

import numpy as np

from pannier.backends.selection import set_up_backend
from pannier.core.arrays import DeviceArray, Floats
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.estimators.conditional.preintegration import residual_sampler
from pannier.estimators.conditional.unsampled_regions import find_unsampled_regions
from pannier.estimators.estimator import PILOT_SCRAMBLE, Estimator
from pannier.estimators.mean_products.nodes import Nodes
from pannier.estimators.mean_products.preintegrated import PreintegratedProducts
from pannier.estimators.mean_products.proxy import proxy_of
from pannier.kernels.backend import Backend
from pannier.kernels.greeks import ChainRuleKernel, ChainRulePlan
from pannier.kernels.plans import Block, Sampler
from pannier.problem.mean_products import VanillaOnMeanProducts
from pannier.problem.problem import Problem
from pannier.sensitivities.figures import figures_and_plan
from pannier.sensitivities.methods.directions import choose_directions, less_widened
from pannier.sensitivities.methods.estimator import GreeksEstimator
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.scales import greek_scales

_INITIAL_PATHS = 64  # in each scramble, before convergence is first tested
_BLOCK_PATHS = 32  # the fewest at once: a path has so many numbers that the default block would be mostly overhead
_PILOT_PATHS, _WEAKEST_CONTROL = 256, 1e-5  # the controls are nearly collinear: weaker combinations are left out
_ROUNDINGS = 16  # the rounding errors allowed for in an exact figure


@dataclasses.dataclass(frozen=True, eq=False)
class ProductGreeks:
    """The integrand: each direction's Greeks on the terms that its sampler draws.

    The first direction's are less `coefficients` times its controls, which are 1 and its amounts N less their `means`.
    """

    samplers: tuple[Sampler, ...]
    payoffs: tuple[PreintegratedProducts, ...]
    plan: ChainRulePlan
    means: Floats
    coefficients: Floats
    kernels: dict[int, ChainRuleKernel] = dataclasses.field(default_factory=dict)  # by their number of pieces

    @property
    def cells(self) -> int:
        pieces = 1 + sum(each.rates.stop - each.rates.start for each in self.payoffs[0].nodes.products)
        return len(self.samplers) * self.plan.terms * (2 + pieces * self.plan.needs_hessian)

    def on_paths(self, backend: Backend, payoff: PreintegratedProducts, terms: DeviceArray) -> DeviceArray:
        value, first, pieces, _ = payoff.derivatives(backend, terms, self.plan.needs_hessian)
        kernel = self.kernels.setdefault(len(pieces), ChainRuleKernel(self.plan, len(pieces) // 2))
        return backend.evaluate(kernel, backend.xp.concatenate([value[None], first, *pieces]))

    def block_sums(self, backend: Backend, block: Block) -> Floats:
        sums = np.zeros((len(block.scrambles), self.plan.outputs))
        for sampler, payoff in zip(self.samplers, self.payoffs, strict=True):
            terms, weights = backend.sample(sampler, backend.normals(sampler.stream, block))
            greeks = self.on_paths(backend, payoff, terms)
            if payoff.with_region:
                greeks -= backend.constant(self.coefficients) @ self.controls(backend, terms)
            sums += backend.scramble_sums(greeks * weights, block)
        return sums

    def controls(self, backend: Backend, terms: DeviceArray) -> DeviceArray:
        nodes, xp = self.payoffs[0].nodes, backend.xp
        moves = nodes.totals(backend, nodes.amounts(backend, terms)) - backend.constant(self.means)[:, None]
        return xp.concatenate([xp.ones((1, terms.shape[1]), backend.dtype), moves / float(np.abs(self.means).sum())])

    def fitted(self, host: Backend) -> "ProductGreeks":
        """Returns the integrand with least-squares coefficients, from a pilot sample that adds no bias."""
        sampler, block = self.samplers[0], Block(range(PILOT_SCRAMBLE, PILOT_SCRAMBLE + 1), 0, _PILOT_PATHS)
        terms, weights = host.sample(sampler, host.normals(sampler.stream, block))
        controls, greeks = self.controls(host, terms) * weights, self.on_paths(host, self.payoffs[0], terms) * weights
        coefficients = np.linalg.lstsq(controls.T, greeks.T, rcond=_WEAKEST_CONTROL)[0]
        return dataclasses.replace(self, coefficients=np.ascontiguousarray(coefficients.T))


def mean_product_greeks(request: GreeksRequest, method: Method, backend: Backend) -> GreeksEstimator:
    """Returns the estimator, for a problem that has one term or more and a `VanillaOnMeanProducts`."""
    problem, proxy = request.problem, proxy_of(request.problem)
    (labels, _), plan = figures_and_plan(request)
    scales, host = greek_scales(request, labels), set_up_backend(backend.name)
    if proxy.is_linear:
        return GreeksEstimator(_exact_greeks(problem, plan, host), labels, scales)
    for key in ("variance_reduction", "variance_fraction"):
        if getattr(method, key) != getattr(Method(), key):
            raise InputError(
                f'{key}: cannot be set for "auto" Greeks of so long a mean price times a mean rate; remove it'
            )
    allow_tangency = not (problem.payoff.is_digital or plan.needs_hessian)
    setups = choose_directions(proxy.small, dataclasses.replace(method, construction="auto"), allow_tangency)
    samplers, payoffs, slopes = [], [], []
    for setup in setups:
        assert setup.chosen is not None
        construction, mixture = proxy.sampling(setup.chosen, method)
        assert construction.slopes is not None
        slopes.append(construction.slopes)
        samplers.append(residual_sampler(problem.forwards, construction, less_widened(mixture), method))
        payoffs.append(PreintegratedProducts.of(problem, construction.slopes, setup.chosen, method))
    known, nodes = np.zeros(plan.outputs), payoffs[0].nodes
    means = nodes.mean_totals(problem.forwards, problem.covariance, slopes[0])
    if not problem.payoff.is_digital:
        bound, masses, _ = payoffs[0].of_totals(host, means[:, None])
        payoffs[0] = dataclasses.replace(payoffs[0], control=masses[:, 0])
        known = _linear_greeks(problem, plan, host, nodes, slopes[0], masses[:-1, 0], bound[0]).sum(axis=1)
    shared = tuple(
        dataclasses.replace(payoff, other_slopes=np.delete(slopes, index, axis=0), with_region=index == 0)
        for index, payoff in enumerate(payoffs)
    )
    integrand = ProductGreeks(tuple(samplers), shared, plan, means, np.zeros(0)).fitted(host)
    offset = known + integrand.coefficients[:, 0]
    estimator = Estimator(
        integrand if samplers[0].factor.inputs else None,
        offset,
        scales.magnitudes(offset[None], np.abs(offset[:1])),
        problem.scale,
        initial_paths=_INITIAL_PATHS,
        min_block_paths=_BLOCK_PATHS,
    )
    if (regions := find_unsampled_regions(proxy.small, setups[0].conditioning)) is not None:
        gross = float(np.abs(proxy.small.forwards).sum())
        sizes = dataclasses.replace(scales, gross=gross).in_unsampled_regions(regions.depths, labels)
        estimator = regions.widen(estimator, sizes)
    return GreeksEstimator(estimator, labels, scales)


def _exact_greeks(problem: Problem, plan: ChainRulePlan, host: Backend) -> Estimator:
    """Returns the finished figures of a payoff that is linear in the sum."""
    payoff, no_slopes = problem.payoff, np.zeros(plan.terms)
    assert isinstance(payoff, VanillaOnMeanProducts)
    value, inner = payoff.inner.of_excess(payoff.mean(problem) - payoff.strikes)[0], payoff.inner
    slope = 1.0 if inner.is_linear else inner.side * float(value > 0) * (not inner.is_digital)
    parts = _linear_greeks(
        problem, plan, host, Nodes.of(problem, no_slopes, 1.0, 1.0), no_slopes, np.array([slope]), value
    )
    sizes = np.abs(parts).sum(axis=1)
    sizes[0] += abs(slope * payoff.strikes[0])
    return Estimator(None, parts.sum(axis=1), _ROUNDINGS * sizes, problem.scale)


def _linear_greeks(
    problem: Problem, plan: ChainRulePlan, host: Backend, nodes: Nodes, slopes: Floats, weights: Floats, value: float
) -> Floats:
    """Returns columns that add up to the figures of E[weights · N], for the amounts N of `nodes`, given its `value`.

    z is held fixed, so the covariance is C less bbᵀ, for the `slopes` b.
    """
    forwards, count, parts = problem.forwards[:, None], plan.terms, []
    first = nodes.gradient(host, forwards, nodes.amounts(host, forwards), weights[:, None])[:, 0]
    pieces = np.hstack(nodes.hessian_pieces(host, forwards, weights[:, None]))
    is_rate = np.count_nonzero(pieces[:, ::2], axis=1)
    for terms, rows in problem.covariance.row_blocks():
        at = terms.start + np.flatnonzero(is_rate[terms])
        if not len(at):
            continue
        independent = pieces[at, ::2] @ pieces[:, 1::2].T  # the rates' rows of H, if nothing were correlated
        excess = independent * np.expm1(rows[at - terms.start] - np.outer(slopes[at], slopes))
        first += excess.sum(axis=0)
        first[at] += excess.sum(axis=1)
        if plan.needs_hessian:  # each row is one piece of H, and the kernel takes them as its paths
            inputs = np.zeros((1 + 3 * count, len(at)))
            inputs[1 + count + at, np.arange(len(at))], inputs[1 + 2 * count :] = 1.0, (independent + excess).T
            parts.append(host.evaluate(ChainRuleKernel(plan, 1), inputs))
    return np.hstack([host.evaluate(ChainRuleKernel(plan, 0), np.append(value, first)[:, None]), *parts])
