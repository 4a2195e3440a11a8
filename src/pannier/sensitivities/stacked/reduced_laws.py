"""The laws of an underlying that went through `reduce`, from its own `ChainRule`."""

import dataclasses

import numpy as np

from pannier.core.arrays import Floats
from pannier.market.market import Market, risk_factors
from pannier.market.volatility import VolCurve
from pannier.problem.batch.stacks import ProblemStack, Reduced, stack_of_reduced
from pannier.problem.chain_rule.forward_drifts import has_martingale_forwards
from pannier.problem.chain_rule.inputs import ChainRuleInputs
from pannier.problem.chain_rule.rule import ChainRule
from pannier.problem.chain_rule.smile import vol_shifts
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.problem.law.joint_law import joint_law
from pannier.sensitivities.figures import reported_figures
from pannier.sensitivities.methods.vanna_volga import MANY_BUMPS, SMOOTH_SHARE
from pannier.sensitivities.scales import label_units
from pannier.sensitivities.stacked.laws import Differentiable, Figures, Law, fits


def reduced_laws(
    stack: ProblemStack, row: int, source: Reduced, market: Market, wanted: frozenset[str]
) -> Differentiable | None:
    """None if it is too large, under the consistent smile, or with a normal price, whose terms all but cancel.

    Raises `InputError` if a vega is infinite.
    """
    problem, width = dataclasses.replace(source.problem, expiry=0.0), stack.forwards.shape[1]
    if problem.smile_fits or problem.covariance.drivers.normal or not len(problem.forwards):
        return None
    inputs = ChainRuleInputs(problem, source.jacobian, wanted)
    rule, has_hessian = ChainRule(inputs), "gamma" in wanted or inputs.needs_covariance_greeks
    if not fits(len(inputs.names), width, has_hessian * len(inputs.jacobian.curves), len(rule.period_bounds)):
        return None
    slopes = inputs.vol_slopes if "gamma" in wanted else None
    fixes_after_today = len(rule.period_bounds) > 0
    has_vegas = fixes_after_today and not (problem.payoff.is_linear and has_martingale_forwards(inputs))
    if len(shifts := list(vol_shifts(inputs, SMOOTH_SHARE)) if has_vegas else []) > MANY_BUMPS:
        return None
    labels, greeks = reported_figures(inputs, market, rule.maps())
    figures = Figures(labels, inputs.names, label_units(labels, market))
    laws = _law(stack, row, rule, figures, greeks), *(_bumped(inputs, figures, *each, market, width) for each in shifts)
    return Differentiable(laws, () if slopes is None else tuple(slopes.kinks()))


def _law(stack: ProblemStack, row: int, rule: ChainRule, figures: Figures, greeks: SparseMap) -> Law:
    covariance, (by_value, by_term, by_gamma, by_rate) = rule.inputs.problem.covariance, rule.dense(greeks)
    count, times = len(by_value), covariance.drivers.times[covariance.step]
    padding = np.zeros((count, stack.forwards.shape[1] - covariance.size))
    weights = np.column_stack([by_value, by_term, padding, by_gamma.reshape(count, -1), by_rate.reshape(count, -1)])
    links = np.array([covariance.term, covariance.driver, times, rule.inputs.link_elasticities, covariance.loading]).T
    terms = stack.forwards[row], stack.covariance[row], covariance.size, stack.accrued.item(row)
    decays = covariance.drivers.decay[: by_gamma.shape[1]]
    return Law(*terms, figures, weights[None].__getitem__, 0, links, decays, rule.period_bounds)


def _bumped(
    inputs: ChainRuleInputs,
    figures: Figures,
    shifts: list[Floats],
    maps: tuple[SparseMap, SparseMap],
    market: Market,
    width: int,
) -> Law:
    """The law under one of `vol_shifts`, whose only figures are what it adds to the gammas."""
    assert inputs.jacobian.smile is not None
    held = tuple(map(VolCurve.shifted, inputs.vol_curves, shifts))
    law = joint_law(inputs.jacobian.smile.products, list(inputs.names), risk_factors(market), held=held)
    problem = dataclasses.replace(inputs.problem, forwards=law.forwards, covariance=law.covariance)
    bumped, (by_price, by_pair) = ChainRule(ChainRuleInputs(problem, law.jacobian, frozenset(["delta", "vega"]))), maps
    own, gammas = bumped.maps(), np.flatnonzero([label[0] == "gamma" for label in figures.labels])
    added = by_pair @ (by_price @ SparseMap.stack([own["delta"], own["vega"]]))
    greeks = SparseMap(len(figures.labels), gammas[added.rows], added.columns, added.weights)
    return _law(stack_of_reduced([], [Reduced(problem, law.jacobian)], width), 0, bumped, figures, greeks)
