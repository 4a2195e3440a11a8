"""Borovkova and Permana: a two-moment lognormal for each asset's average, then `borovkova` on that basket.

Azzopardi, *Basket & Asian Option Pricing*, §4.1.2. The three moments are the simplified basket's, not the trade's.
For assets that are each long or short, and average over much the same period. Its cost is quadratic in each one's
fixings.
"""

from pannier.approx.borovkova import borovkova
from pannier.approx.items import matched_items
from pannier.approx.outcome import Outcome
from pannier.problem.problem import Problem


def borovkova_permana(problem: Problem, shift: bool = True) -> Outcome:
    return borovkova(matched_items(problem), shift)
