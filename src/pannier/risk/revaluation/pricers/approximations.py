"""Revalues an option in VaR scenarios by a published approximation, when `revaluation` names one such as "levy".

At the horizon the underlying is a sum of lognormal terms, one for each fixing still to come. A scenario multiplies each
term's forward by a known factor, and leaves the covariance of the logs as it is. Fixings before the horizon only move
the strike. Terms that always share a factor, such as the fixings of one future, form a group.

With s the groups' factors, the sum's mean is linear in s, its variance is a quadratic form, and its third central
moment is a cubic form. The methods that match moments (Levy, Sophis, Gentle and Borovkova) need only those, so their
coefficients are found once, and all scenarios are valued by a few matrix products. Any other method is called once for
each scenario. The formulas and their sources are in `pannier.approx`.
"""

import dataclasses

import numpy as np

from pannier.approx.black import black
from pannier.approx.moments import covariance_of_sums
from pannier.approx.outcome import is_spread
from pannier.approx.registry import METHODS
from pannier.approx.shifted_lognormal import fit_three_moments
from pannier.core.arrays import EPSILON, DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.problem.problem import Problem
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, label_rows, on_host
from pannier.risk.revaluation.pricers.formula import Pricer

# The most groups for which moments are tabulated. The table has groups² entries, or for a third moment groups³.
_MOST_GROUPS = {"levy": 1_024, "sophis": 1_024, "gentle": 1_024, "borovkova": 32}


def approximation_pricer(name: str, aged: AgedTrade) -> Pricer:
    """Returns what values the option `aged` in any scenario by the method `name`.

    The option must still have fixings to come at the horizon. Raises `NotApplicable` if the method does not cover it.
    """
    METHODS[name](aged.problem)  # called only to raise that error before any scenario is run
    terms = aged.terms[aged.is_unfixed]
    problem = dataclasses.replace(  # the option on the fixings after the horizon alone
        aged.problem,
        forwards=terms.forwards,
        covariance=aged.unfixed_covariance,
        sum_index=np.zeros(len(terms), dtype=np.int64),
        accrued=np.zeros(1),
    )
    group_of_term, representatives = label_rows(np.hstack([terms.factor_rows, terms.elasticities]))
    # On a spread, Levy's method fits the long and short sides apart, so the whole sum's moments do not serve.
    if len(representatives) > _MOST_GROUPS.get(name, 0) or (name == "levy" and is_spread(problem)):
        return _PerScenarioPricer(name, aged, problem)
    return _MomentMatchingPricer(name, aged, problem, group_of_term, representatives)


@dataclasses.dataclass(frozen=True, eq=False)
class _PerScenarioPricer:
    """A `Pricer` that calls the approximation once for each scenario, on `problem` with moved forwards and strike."""

    name: str
    aged: AgedTrade
    problem: Problem

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds for one scenario: a call from Python, and work on each pair of terms."""
        return 5e5 + 10 * len(self.problem.forwards) ** 2

    def values(self, backend: Backend, log_returns: DeviceArray) -> DeviceArray:
        multipliers, strikes = self.aged.multipliers_and_strikes(on_host(backend, log_returns))
        values = []
        for scales, strike in zip(multipliers.T, strikes[:, None], strict=True):
            payoff = dataclasses.replace(self.problem.vanilla, strikes=strike)
            moved = dataclasses.replace(self.problem, forwards=self.problem.forwards * scales, payoff=payoff)
            values.append(METHODS[self.name](moved).values[0])
        return backend.xp.asarray(np.array(values))


class _MomentMatchingPricer:
    """A `Pricer` that matches moments in all scenarios at once.

    `representatives` has one term of each group. With s the groups' factors, the sum's mean is `means` · s, and its
    variance is sᵀ `second` s. For Sophis and Gentle, which use a geometric mean, `second` is instead Σ gᵢ gⱼ Cᵢⱼ over
    the terms of each pair of groups, with g the forwards and C the covariance of the logs. `variances` is Σ gᵢ Cᵢᵢ.
    """

    def __init__(
        self, name: str, aged: AgedTrade, problem: Problem, group_of_term: Ints, representatives: Ints
    ) -> None:
        self.name, self.aged, self.representatives = name, aged, representatives
        self.cost = 100.0 + 8 * len(aged.terms) + len(representatives) ** (3 if name == "borovkova" else 2) / 4
        covariance, forwards = problem.covariance, problem.forwards
        # A row for each term and a column for each group: the term's forward in its own group, and else 0.
        members = (group_of_term[:, None] == np.arange(len(representatives))) * forwards[:, None]
        self.means, self.variances = members.sum(axis=0), covariance.variances @ members
        is_geometric = name in ("sophis", "gentle")
        self.second = (
            members.T @ covariance.matvec(members) if is_geometric else covariance_of_sums(members, covariance)
        )
        if name == "borovkova":  # the third central moment, as a cubic form in the groups' factors
            excess = np.expm1(covariance.dense)
            with_groups = excess @ members
            self.third = 3 * np.einsum("ka,kb,kc->abc", members, with_groups, with_groups)
            for group, rows in enumerate(group_of_term == np.arange(len(representatives))[:, None]):
                self.third[group] += members.T @ (excess[:, rows] * forwards[rows] @ excess[rows] * excess) @ members

    def values(self, backend: Backend, log_returns: DeviceArray) -> DeviceArray:
        multipliers, strikes = self.aged.multipliers_and_strikes(on_host(backend, log_returns))
        return backend.xp.asarray(
            self.aged.problem.scale * self._expected_payoffs(multipliers[self.representatives], strikes)
        )

    def _expected_payoffs(self, scales: Floats, strikes: Floats) -> Floats:
        """Returns the undiscounted values, given the groups' factors `scales`: (groups, scenarios)."""
        payoff, mean = self.aged.problem.vanilla, self.means @ scales
        second = np.maximum((self.second @ scales * scales).sum(axis=0), 0.0)
        if self.name == "borovkova":  # a shifted lognormal, or the intrinsic value if the variance is only rounding
            third = sum(
                row * (form @ scales * scales).sum(axis=0) for row, form in zip(scales, self.third, strict=True)
            )
            is_random = second > 16 * EPSILON * (self.second.diagonal() @ scales**2)
            fit = fit_three_moments(mean, np.where(is_random, second, 1.0), third * is_random)
            return np.where(is_random, fit.value(payoff, strikes), payoff.of_excess(mean - strikes))
        variance = second / mean**2
        if self.name == "gentle":  # Black on the geometric mean, with the strike less the gap between the two means
            geometric = mean * np.exp((variance - self.variances @ scales / mean) / 2)
            return black(payoff, geometric, strikes - (mean - geometric), variance)
        return black(payoff, mean, strikes, np.log1p(variance) if self.name == "levy" else variance)
