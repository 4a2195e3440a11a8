"""Every method by name, as a function of any problem."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from pannier.approx.borovkova import borovkova
from pannier.approx.borovkova_permana import borovkova_permana
from pannier.approx.bounds import arbitrage_flag
from pannier.approx.curran import curran
from pannier.approx.gentle import gentle
from pannier.approx.geometric import geometric
from pannier.approx.ju import ju
from pannier.approx.kirk import kirk
from pannier.approx.levy import levy
from pannier.approx.lower_bound import lower_bound
from pannier.approx.outcome import NotApplicable, Outcome
from pannier.approx.sophis import sophis
from pannier.approx.vorst_gentle import vorst_gentle
from pannier.approx.vorst_levy import vorst_levy
from pannier.checks.spec import FrozenDict
from pannier.problem.problem import Problem

# Each of these takes an option whose terms all have variance, and returns expected payoffs.
_FORMULAS: tuple[Callable[..., Outcome], ...] = (
    sophis,
    gentle,
    levy,
    ju,
    curran,
    vorst_levy,
    vorst_gentle,
    borovkova,
    borovkova_permana,
    lower_bound,
    kirk,
    geometric,
)
WITH_SHIFT = ("borovkova", "borovkova_permana")


def _evaluate(formula: Callable[..., Outcome], problem: Problem, **options: bool) -> Outcome:
    """The values in money, checked against the no-arbitrage bounds."""
    if problem.payoff.kind == "custom":
        raise NotApplicable("covers calls, puts, swaps and digitals on one sum of legs; simulate this payoff")
    random = problem.random_part()
    with np.errstate(all="ignore"):  # an overflow is reported below
        if problem.payoff.kind == "swap" or not len(random.forwards):  # the forward settles it, in every method
            outcome = Outcome(problem.payoff.of_excess(random.forwards.sum() - random.effective_strikes))
        else:
            outcome = formula(random, **options)
        values = problem.scale * outcome.values
    if not np.isfinite(values).all():
        raise NotApplicable(
            f"its moments overflow at a total variance of {random.covariance.variances.max():.4g}; simulate this trade"
        )
    flags = [flag for flag in (arbitrage_flag(random, values), outcome.flag) if flag]
    return Outcome(values, outcome.parameters, "; ".join(flags) or None)


# `METHODS[name](problem)` has the values in money, or raises `NotApplicable`. Those in `WITH_SHIFT` take `shift=False`.
METHODS: Mapping[str, Callable[..., Outcome]] = FrozenDict(
    {formula.__name__: functools.partial(_evaluate, formula) for formula in _FORMULAS}
)
