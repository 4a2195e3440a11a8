"""Estimates a large book's revaluation error cheaply, by re-pricing only a sample of its positions.

Options that the formula values with little or no quadrature have small errors, so they are sampled with probability
proportional to size: averages and baskets in one sample, and spreads, whose errors are larger, in another. Every other
position that can have an error is re-priced. Dividing each error by its inclusion probability estimates the book's
total (Horvitz and Thompson 1952).

To *re-price* is to value by accurate simulation, the *reference*, where the run used a fast *revaluation*.
"""

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.pricers.between_laws import formulas_of, most_quadrature_nodes
from pannier.risk.revaluation.pricers.formula import Pricer
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.tail.reference import ReferenceProfits, reference_profits

_SAMPLE = 40  # the expected number of sampled options of each kind
_MOST_NODES = 9  # an option with a finer quadrature may have a large error, and is always re-priced


def screen(
    workers: Workers, book: Book, scenarios: ScenarioSet, indices: Ints, profits: Floats, paths: int
) -> ReferenceProfits | None:
    """Estimates the book's reference profits in the scenarios `indices`, where the revaluation gave `profits`.

    It returns None if sampling would save little.
    """
    can_have_error = np.array([position.reference_path_cost > 0 for position in book.positions])
    sizes = np.array([position.size for position in book.positions]) * can_have_error
    inclusion = can_have_error * 1.0
    for weights in np.transpose([_sampling_weights(position.pricer) for position in book.positions]) * sizes:
        if weights.any():
            inclusion = np.where(weights > 0, np.minimum(1.0, _SAMPLE * weights / weights.sum()), inclusion)
    # Systematic sampling: a position is drawn where the running sum of the probabilities passes a half-integer.
    drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(inclusion % 1) + 0.5), prepend=0.0))
    chosen = np.concatenate([drawn, np.flatnonzero(inclusion == 1)])
    if len(drawn) < 2 * SCRAMBLES or 2 * len(chosen) > can_have_error.sum():
        return None
    sampled_book = Book(book.valuation, [book.positions[at] for at in chosen], book.risk_factors)
    weights = 1 / inclusion[chosen]
    reference = reference_profits(workers, 0.2, sampled_book, scenarios, indices, paths, weights)
    revalued = scenarios.position_profits(workers, 0.0, sampled_book, indices, np.eye(len(indices)))
    # Each scramble's replicate also gets the deviation of one subsample of the positions. The replicates' spread then
    # measures the error of sampling positions as well as that of the paths.
    errors = (weights[:, None] * (reference.by_position - revalued))[: len(drawn)]
    subsample_totals = np.array([SCRAMBLES * errors[first::SCRAMBLES].sum(axis=0) for first in range(SCRAMBLES)])
    return ReferenceProfits(
        profits + (reference.replicates - weights @ revalued) + (subsample_totals - errors.sum(axis=0)),
        reference.by_position,
    )


def _sampling_weights(pricer: Pricer) -> tuple[float, float]:
    """Returns the weight in the first sample and in the second. A spread's error grows with its residual factors."""
    if (nodes := most_quadrature_nodes(pricer)) > _MOST_NODES:
        return 0.0, 0.0
    underlying = formulas_of(pricer)[0].underlying
    if nodes <= 1 and underlying.long_count in (0, underlying.open):
        return 1.0, 0.0
    return 0.0, float(min(underlying.open, 4) - 1) ** 2
