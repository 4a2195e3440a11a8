"""Turns a book's losses into the reported results: VaR, shortfall, contributions, worst scenarios and stresses.

A position's contribution is its mean loss over the book's tail, E[L_i | L ≥ VaR], so the contributions add up to the
expected shortfall. Its contribution to VaR is E[L_i | L = VaR], from a local linear regression on the book's loss.
Confidence intervals cover both the sampling of scenarios and the error of the revaluation.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.books import NO_GROUP
from pannier.core.caveats import warn_user
from pannier.core.checks.spec import FrozenDict
from pannier.core.distributions import student_quantile
from pannier.core.results import Estimate
from pannier.market.market import risk_factors
from pannier.risk.results import Distribution, RevaluationError, RiskMeasure, StressResult, WorstScenario, percent
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.ageing.model_returns import price_returns
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.scenarios.stress import Scenario
from pannier.risk.scenarios.user import user_scenarios
from pannier.risk.tail.quantiles import LossSample
from pannier.risk.tail.reference import reference_profits
from pannier.risk.tail.scenario_caveats import warn_of_arbitrages
from pannier.risk.tail.self_check import SelfCheck
from pannier.risk.tail.strata import var_band

_WORST, _BINS, _TAIL_POINTS = 10, 80, 40  # how many worst scenarios, histogram bins and tail quantiles are reported
_STRESS_PATHS = 4_096


def measures(
    workers: Workers,
    book: Book,
    scenarios: ScenarioSet,
    loss_sample: LossSample,
    levels: Sequence[float],
    check: SelfCheck | None,
) -> tuple[RiskMeasure, ...]:
    """Returns VaR, shortfall and contributions at each confidence level.

    `loss_sample` is the self-check's corrected sample or the uncorrected one. The intervals include any error that the
    check measured and did not correct.
    """
    confidence, results = book.valuation.method.confidence, []
    contributions = _contributions(workers, book, scenarios, loss_sample, levels, check)
    groups = [position.holding.group for position in book.positions]
    for row, level in enumerate(levels):
        estimates = [
            each(1 - level, scenarios.batch_starts, confidence)
            for each in (loss_sample.var_estimate, loss_sample.shortfall_estimate)
        ]
        if check is not None:
            errors = check.errors[row] * (loss_sample is check.uncorrected)
            estimates = list(map(_widened, estimates, errors, check.uncertainties[row], [confidence] * 2))
        if not loss_sample.losses.any():
            estimates = [_widened(each, 0.0, _hidden_by_rounding(book), confidence) for each in estimates]
        own = contributions[:, len(levels) + row], contributions[:, row]
        estimates = [_with_discretisation(each, book, losses) for each, losses in zip(estimates, own, strict=True)]
        names = [position.holding.name for position in book.positions]
        by_trade, at_var = (_totals_by_name(names, contributions[:, at]) for at in (row, len(levels) + row))
        by_group = (
            _totals_by_name((group or NO_GROUP for group in groups), contributions[:, row])
            if any(groups)
            else FrozenDict()
        )
        results.append(RiskMeasure(level, estimates[0], estimates[1], by_trade, by_group, var_contributions=at_var))
    return tuple(results)


def with_undrawn_excess(missed: float, measure: RiskMeasure, tolerance: float) -> RiskMeasure:
    """Widens the shortfall's interval for losses too rare to be drawn, and warns if they dominate it.

    `missed` is the mean excess over the worst scenario. The shortfall lacks the excess over VaR, which is larger, so
    the interval allows twice as much.
    """
    es, gap = measure.es, missed / (1 - measure.confidence)
    if gap > max(es.high - es.value, tolerance * abs(es.value)):
        warn_user(
            f"scenarios: losses too rare to be drawn may add about {gap:.3g} to the {percent(measure.confidence)} "
            f"shortfall of {es.value:.3g}, and its interval allows for that; set importance to true to measure them",
            cause=f"rare losses at {measure.confidence}",
        )
    high = es.value + math.hypot(es.high - es.value, 2 * gap)
    return dataclasses.replace(measure, es=Estimate(es.value, math.hypot(es.stderr, gap), es.low, high))


def revaluation_errors(check: SelfCheck, levels: Sequence[float], confidence: float) -> tuple[RevaluationError, ...]:
    """Returns the self-check's errors in VaR and shortfall, with their intervals, at each confidence level."""
    rows = zip(levels, check.errors.tolist(), check.uncertainties.tolist(), strict=True)
    return tuple(
        RevaluationError(level, *map(_symmetric_estimate, errors, widths, [confidence] * 2))
        for level, errors, widths in rows
    )


def worst_scenarios(
    workers: Workers, book: Book, scenarios: ScenarioSet, loss_sample: LossSample
) -> tuple[WorstScenario, ...]:
    """Returns the scenarios with the largest losses, worst first, with each price's return."""
    indices, valuation = np.sort(loss_sample.order[:_WORST]), book.valuation
    moves = host_log_returns(workers, scenarios.generator, indices)
    returns = price_returns(book.risk_factors, moves, valuation.market, valuation.horizon)
    returns_by_scenario = {
        index: FrozenDict({name: float(row[column]) for name, row in returns.items()})
        for column, index in enumerate(indices.tolist())
    }
    return tuple(
        WorstScenario(
            at,
            scenarios.names[at] if scenarios.names else None,
            float(loss_sample.losses[at]) + 0.0,
            returns_by_scenario[at],
        )
        for at in loss_sample.order[:_WORST].tolist()
    )


def distribution(loss_sample: LossSample) -> Distribution:
    """Returns a histogram of the profits, and the loss quantiles for a plot of the tail.

    The histogram leaves out the best and the worst 0.01%, which could stretch it a long way.
    """
    least = float(loss_sample.cumulative_ratios[min(2, len(loss_sample.cumulative_ratios) - 1)]) / len(
        loss_sample.losses
    )
    total = float(loss_sample.cumulative_ratios[-1]) / len(loss_sample.losses)
    low, high = -loss_sample.var(1e-4), -loss_sample.var(total - 1e-4)
    margin = 0.0 if high - low > 1e-9 * abs(low) else max(abs(low), 1.0) / 100
    masses, edges = np.histogram(-loss_sample.losses, _BINS, (low - margin, high + margin), weights=loss_sample.ratios)
    beyond = np.geomspace(0.5, np.clip(least, 1e-9, 0.25), _TAIL_POINTS).tolist()
    shares = masses / len(loss_sample.losses)
    return Distribution(
        tuple(edges.tolist()), tuple(shares.tolist()), tuple(beyond), tuple(map(loss_sample.var, beyond))
    )


def instant_scenarios(stresses: Sequence[Scenario], book: Book) -> tuple[Book, ScenarioSet]:
    """Returns the book with no horizon and a risk factor for each driver, and the stresses as its scenarios."""
    valuation = dataclasses.replace(book.valuation, horizon=0.0)
    processes = risk_factors(valuation.market).processes
    drivers = [(at, factor) for at, each in enumerate(processes.values()) for factor in range(len(each.drivers))]
    prices, factors = np.transpose(drivers)
    dated = DatedRiskFactors.of(prices, factors, np.zeros(len(drivers)))[0]
    scenarios = user_scenarios(stresses, dated, valuation.market, 0.0, "stresses", book.risk_factors)
    return Book(valuation, book.positions, dated), scenarios


def stress_results(workers: Workers, book: Book, scenarios: ScenarioSet) -> tuple[StressResult, ...]:
    """Returns the loss in each stress, by repricing, since stresses are few and far from today's market."""
    reference = reference_profits(workers, 0.5, book, scenarios, np.arange(scenarios.count), _STRESS_PATHS)
    warn_of_arbitrages(workers, book, scenarios, np.arange(scenarios.count), "stresses")
    confidence, results = book.valuation.method.confidence, []
    for index, name in enumerate(scenarios.names or ()):
        losses = -reference.replicates[:, index] * (np.abs(reference.replicates[:, index]).max() > book.rounding)
        width = student_quantile(confidence, SCRAMBLES - 1) * losses.std(ddof=1) / math.sqrt(SCRAMBLES)
        least = book.rounding if losses.any() else _hidden_by_rounding(book)
        loss = _symmetric_estimate(float(losses.mean()), max(float(width), least), confidence)
        loss = _with_discretisation(loss, book, -reference.by_position[:, index])
        by_trade = _totals_by_name(
            (position.holding.name for position in book.positions), -reference.by_position[:, index]
        )
        results.append(StressResult(name or f"stress-{index + 1}", loss, by_trade))
    return tuple(results)


def _contributions(
    workers: Workers,
    book: Book,
    scenarios: ScenarioSet,
    loss_sample: LossSample,
    levels: Sequence[float],
    check: SelfCheck | None,
) -> Floats:
    """Returns each position's share of each shortfall, and then of each VaR, by revaluing the tail again."""
    sums = np.zeros((len(book.positions), 2 * len(levels)))
    if not loss_sample.losses.any():
        return sums
    is_needed = loss_sample.losses >= loss_sample.var(1 - min(levels))
    for level in levels:
        is_needed[loss_sample.order[var_band(loss_sample, 1 - level)]] = True
    correcting = check if check is not None and loss_sample is check.corrected else None
    if correcting:
        is_needed[correcting.indices] = True
    indices = np.flatnonzero(is_needed)
    weights = np.empty((len(indices), 2 * len(levels)))
    weightings = itertools.product((LossSample.shortfall_weights, _var_weights), levels)
    for column, (weighting, level) in enumerate(weightings):
        tail_weights = weighting(loss_sample, 1 - level)
        if correcting:
            # A position's correction is its reference profit less its revalued one, weighted as the book's is.
            error_weights = correcting.error_weights(tail_weights)
            sums[:, column] = correcting.reference.by_position @ error_weights
            tail_weights[correcting.indices] -= error_weights
        weights[:, column] = tail_weights[indices]
    return -(sums + scenarios.position_profits(workers, 0.5, book, indices, weights))


def _var_weights(loss_sample: LossSample, probability: float) -> Floats:
    """Returns the weights that give a regression's value at VaR, over the band around it. They give VaR itself exactly.

    If several scenarios tie at VaR, as a digital's do, they alone count.
    """
    var, weights = loss_sample.var(probability), np.zeros(len(loss_sample.losses))
    near = np.flatnonzero(loss_sample.losses == var)
    near = near if len(near) > 1 else loss_sample.order[var_band(loss_sample, probability)]
    shares, excesses = loss_sample.ratios[near] / loss_sample.ratios[near].sum(), loss_sample.losses[near] - var
    mean = shares @ excesses
    variance = shares @ (excesses - mean) ** 2
    weights[near] = shares * (1 - mean * (excesses - mean) / variance) if variance else shares
    return weights


def _with_discretisation(estimate: Estimate, book: Book, losses: Floats) -> Estimate:
    """Extends the interval by the positions' allowances for discretisation, at these `losses`."""
    bias = math.fsum(
        position.discretisation.allowance(position.base_value, loss, not book.valuation.horizon)
        for position, loss in zip(book.positions, losses.tolist(), strict=True)
        if position.discretisation is not None
    )
    stderr = estimate.stderr + _symmetric_estimate(0.0, bias, book.valuation.method.confidence).stderr
    return Estimate(estimate.value, stderr, estimate.low - bias, estimate.high + bias)


def _hidden_by_rounding(book: Book) -> float:
    """Returns the half-width for a loss that rounds to zero. Only single precision can hide a real risk in this way."""
    return book.rounding if book.valuation.method.precision == "single" else 0.0


def _totals_by_name(names: Iterable[str], amounts: Floats) -> FrozenDict[str, float]:
    totals: dict[str, float] = {}
    for name, amount in zip(names, amounts.tolist(), strict=True):
        totals[name] = totals.get(name, 0.0) + amount
    return FrozenDict(totals)


def _symmetric_estimate(value: float, half_width: float, confidence: float) -> Estimate:
    """Returns `value` ± `half_width`, with the standard error of a t interval on the reference's scrambles."""
    stderr = half_width / student_quantile(confidence, SCRAMBLES - 1)
    return Estimate(value + 0.0, stderr, value - half_width + 0.0, value + half_width + 0.0)


def _widened(estimate: Estimate, error: float, uncertainty: float, confidence: float) -> Estimate:
    """Adds an independent half-width `uncertainty` to the interval, and extends it to allow for a known `error`."""
    value = estimate.value
    below = math.hypot(value - estimate.low, uncertainty) + max(float(error), 0.0)
    above = math.hypot(estimate.high - value, uncertainty) + max(-float(error), 0.0)
    stderr = math.hypot(estimate.stderr, _symmetric_estimate(0.0, uncertainty, confidence).stderr, error)
    return Estimate(value, stderr, value - below, value + above)
