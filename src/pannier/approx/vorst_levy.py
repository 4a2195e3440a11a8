"""Vorst-lognormal: Vorst's vol for each asset's average, then Levy's method on the basket or the spread.

Castellacci and Siclari, *Asian basket spreads and other exotic averaging options*, "Hybrid models".
For assets that are each long or short, and average over much the same period. Its cost is linear in the fixings.
"""

from pannier.approx.items import geometric_items
from pannier.approx.levy import levy
from pannier.approx.outcome import Outcome
from pannier.problem.problem import Problem


def vorst_levy(problem: Problem) -> Outcome:
    return levy(geometric_items(problem))
