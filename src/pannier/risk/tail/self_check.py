"""The self-check: measures the revaluation's error in VaR and shortfall, and corrects the losses for it.

A stratified sample of the scenarios (`strata.py`) is re-priced by the reference estimator (`reference.py`), and the
other scenarios' errors are imputed from it. The measured error is uncertain for two reasons: the reference's finite
paths, and the sampling of scenarios. Both sizes grow until it is known well enough, or the budget is spent.

The *revaluation* is the fast formula that valued every scenario, and the *reference* is a repricing. *Screening*
first tries re-pricing only a sample of the positions.
"""

import dataclasses
import math

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.core.distributions import student_quantile
from pannier.risk.revaluation.book import SETUP_COST, Book
from pannier.risk.revaluation.pricers.between_laws import most_quadrature_nodes
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.tail.quantiles import LossSample
from pannier.risk.tail.reference import ReferenceProfits, reference_profits
from pannier.risk.tail.screening import screen
from pannier.risk.tail.strata import (
    SMALLEST_SAMPLE,
    Stratum,
    choose_imputation,
    error_weights,
    stratified_sample,
    var_band,
)

_FIRST_PATHS, _MOST_PATHS = 512, 1 << 20  # inner paths in each re-priced scenario
_MOST_SAMPLE = 2_048  # re-priced scenarios in one stratum
_ROUNDS = 3  # the most times that the sample is re-priced
_BUDGET = 1.5e9  # for one round, in the units of `Pricer.cost`; the revaluation's own cost if that is more
# The fraction of each half-width that is expected to remain with twice the paths, and with twice the sample.
_PATHS_SHRINKAGE, _SAMPLE_SHRINKAGE = 0.65, 0.75
_GOAL = 0.25  # the fraction of the tolerance that each of the two half-widths should reach
_GOAL_WITH_LEEWAY = 0.7
_TIE = 1e-10  # of a loss: enough to order equal ones
_SCREENING_GOAL = 0.7  # screening is enough if it bounds the error by this fraction of the tolerance


@dataclasses.dataclass(frozen=True, eq=False)
class SelfCheck:
    """The result of re-pricing the scenarios `indices`, which turns the `uncorrected` losses into `corrected`.

    The four arrays of figures have a row for each confidence level, with VaR's and then the shortfall's. An error is
    the uncorrected figure less the corrected one. The half-widths are those of its interval, from the reference's paths
    and from the sampling of scenarios. `allowed` is the tolerance in money.
    """

    uncorrected: LossSample
    corrected: LossSample
    indices: Ints
    paths: int
    strata: list[Stratum]
    reference: ReferenceProfits
    errors: Floats
    path_half_widths: Floats
    sampling_half_widths: Floats
    allowed: Floats

    @property
    def uncertainties(self) -> Floats:
        """The half-width of each error's interval, from both sources."""
        return np.hypot(self.path_half_widths, self.sampling_half_widths)

    @property
    def position_count(self) -> int:
        """The number of positions that were re-priced."""
        return len(self.reference.by_position)

    def error_weights(self, weights: Floats) -> Floats:
        """Returns the coefficient of each re-priced scenario's error in Σ weights × corrections over all scenarios."""
        return error_weights(self.indices, self.strata, weights)


def self_check(
    workers: Workers,
    book: Book,
    scenarios: ScenarioSet,
    loss_sample: LossSample,
    probabilities: Floats,
    tolerance: float,
    may_refine: bool,
    has_leeway: bool = False,
) -> SelfCheck:
    """Measures the revaluation's error in VaR and shortfall at the tail `probabilities`.

    Without `may_refine` there is one round, which is enough to warn about a revaluation that will not be corrected.
    A tolerance that `has_leeway` may be loosened afterwards, so it needs less margin.
    """
    is_nested = book.valuation.revaluation == "nested"
    fewest_paths = max(_FIRST_PATHS, 4 * book.valuation.inner_paths * is_nested)
    sample_size, paths = SMALLEST_SAMPLE * (1 if may_refine else 4), fewest_paths
    budget = max(_BUDGET, book.cost * scenarios.count)
    path_cost = sum(position.reference_path_cost for position in book.positions)
    setup_cost = sum(position.reference_setup_cost for position in book.positions)
    # Any pricer but the formula without quadrature may have large errors in a few scenarios, even far below VaR.
    # `depth` is how far below VaR, in money, strata get a full sample. None leaves those losses as one stratum.
    depth = None if all(most_quadrature_nodes(position.pricer) <= 1 for position in book.positions) else 0.0

    def cost(sample_size: int, paths: int) -> float:
        indices = stratified_sample(loss_sample, probabilities, sample_size, depth)[0]
        return (
            len(indices) * (paths * path_cost + setup_cost)
            + len(scenarios.market_groups(indices)) * len(book.positions) * SETUP_COST
        )

    indices, strata = stratified_sample(loss_sample, probabilities, sample_size, depth)
    if may_refine and (screened := screen(workers, book, scenarios, indices, -loss_sample.losses[indices], paths)):
        result = _measure_errors(book, loss_sample, probabilities, tolerance, indices, paths, strata, screened)
        if (np.abs(result.errors) + result.uncertainties <= _SCREENING_GOAL * result.allowed).all():
            return result
    for round_ in range(_ROUNDS):
        indices, strata = stratified_sample(loss_sample, probabilities, sample_size, depth)
        reference = reference_profits(workers, 0.5, book, scenarios, indices, paths)
        result = _measure_errors(book, loss_sample, probabilities, tolerance, indices, paths, strata, reference)
        # Each half-width over its goal, at the worst figure.
        path_ratio, sampling_ratio = (
            float((part / result.allowed).max()) / (_GOAL_WITH_LEEWAY if has_leeway else _GOAL)
            for part in (result.path_half_widths, result.sampling_half_widths)
        )
        if not may_refine or round_ + 1 == _ROUNDS or max(path_ratio, sampling_ratio) <= 1:
            break
        if any(stratum.uses_donors for stratum in result.strata):
            depth = 2 * float(np.ptp(result.corrected.losses - loss_sample.losses))
        # Size the next round: from the fewest paths, keep doubling the sample or the paths, whichever errs more.
        sizes, path_ratio = (
            (sample_size, fewest_paths),
            path_ratio / _PATHS_SHRINKAGE ** math.log2(paths / fewest_paths),
        )
        while max(path_ratio, sampling_ratio) > 1:
            doubled = (2 * sizes[0], sizes[1]) if sampling_ratio > path_ratio else (sizes[0], 2 * sizes[1])
            if doubled[0] > _MOST_SAMPLE or doubled[1] > _MOST_PATHS or cost(*doubled) > budget:
                break
            if sampling_ratio > path_ratio:
                is_exhaustive = cost(*doubled) == cost(2 * doubled[0], doubled[1])
                sampling_ratio *= 0.0 if is_exhaustive else _SAMPLE_SHRINKAGE
            else:
                path_ratio *= _PATHS_SHRINKAGE
            sizes = doubled
        if sizes[0] == sample_size and sizes[1] <= paths:
            break
        sample_size, paths = sizes
    return result


def _measure_errors(
    book: Book,
    loss_sample: LossSample,
    probabilities: Floats,
    tolerance: float,
    indices: Ints,
    paths: int,
    strata: list[Stratum],
    reference: ReferenceProfits,
) -> SelfCheck:
    """Corrects the losses by the `reference` profits, and returns the change in each figure with its uncertainty."""
    replicates = -reference.replicates - loss_sample.losses[indices]
    # Differences within rounding are not errors. Nor is the reference's Monte Carlo noise on a fully hedged book.
    noise_allowance = 0.0 if loss_sample.losses.any() else 8 * replicates.std(axis=0, ddof=1) / math.sqrt(SCRAMBLES)
    differences = np.abs(replicates if loss_sample.losses.any() else replicates.mean(axis=0))
    if (differences <= book.rounding + noise_allowance).all():
        replicates = np.zeros_like(replicates)
    corrections, losses = replicates.mean(axis=0), loss_sample.losses.copy()
    losses[indices] += corrections
    strata = choose_imputation(loss_sample, probabilities, strata, corrections)
    for stratum in strata:
        losses[stratum.unsampled] += stratum.imputed_errors(corrections)
    if (premium := sum(position.largest_loss for position in book.positions)) < math.inf:
        # An imputed error cannot take a loss beyond it. The many losses that reach it keep their order.
        order, steps = loss_sample.order, np.linspace(0.0, _TIE * premium, len(losses))
        losses[order] = np.minimum(losses[order], premium - steps)
    corrected = LossSample(losses, loss_sample.ratios)
    figures, confidence = corrected.figures(probabilities), book.valuation.method.confidence

    variances, misstated = np.array([stratum.variances(corrections) for stratum in strata]).T
    finite_population = np.array([min(1.0, 2 * stratum.unsampled_fraction) for stratum in strata])
    quantile = student_quantile(
        confidence, min(max(SMALLEST_SAMPLE, *(len(stratum.sampled) for stratum in strata)), 64) - 1
    )
    path_half_widths, sampling_half_widths = np.zeros((2, len(probabilities), 2))
    for row, (probability, (var, shortfall)) in enumerate(zip(probabilities.tolist(), figures, strict=True)):
        near, var_weights = corrected.order[var_band(corrected, probability)], np.zeros(len(losses))
        var_weights[near] = loss_sample.ratios[near] / loss_sample.ratios[near].sum()
        for column, weights in enumerate((var_weights, corrected.shortfall_weights(probability))):
            stderr = (replicates @ error_weights(indices, strata, weights)).std(ddof=1) / math.sqrt(SCRAMBLES)
            path_half_widths[row, column] = student_quantile(confidence, SCRAMBLES - 1) * stderr
            parts = np.array([stratum.error_weights(weights, len(indices)) for stratum in strata])
            sampling_stderr = math.sqrt(((parts**2).sum(axis=1) * finite_population) @ variances)
            # Extra variance in the losses shifts a quantile by variance × hazard rate / 2, and the hazard rate at
            # VaR is about 1 / (shortfall − VaR). So a misstated variance of the imputed errors is a bias.
            misstated_variance = float(parts.sum(axis=1) @ misstated)
            bias = min(misstated_variance / (2 * max(shortfall - var, 1e-300)), 2 * math.sqrt(misstated_variance))
            sampling_half_widths[row, column] = quantile * sampling_stderr + bias

    # The tolerance is relative to the figure, or to the losses' standard deviation if that is larger.
    allowed = np.maximum(tolerance * np.maximum(np.abs(figures), corrected.deviation), max(book.rounding, 1e-300))
    errors = loss_sample.figures(probabilities) - figures
    return SelfCheck(
        loss_sample,
        corrected,
        indices,
        paths,
        strata,
        reference,
        errors,
        path_half_widths,
        sampling_half_widths,
        allowed,
    )
