"""A continuous barrier's Brownian bridges, as factors in the quadrature of `problem/markov_chain.py`.

If the price is a Markov chain, the steps before the first fixing matter only through the probability of no touch given
the price on that date. The quadrature gives that function, and those steps need not be simulated.
"""

import contextlib
import dataclasses
import functools

import numpy as np

from pannier.core.arrays import Floats
from pannier.payoffs.continuous_barrier import ContinuousBarrier, EarlierSurvival
from pannier.problem.markov_chain import Bridge, MarkovChain
from pannier.problem.payoff import UnsupportedError
from pannier.problem.problem import Problem

_EXACT_FIT = 1e-9  # the fit's error must be below this, or else lost in the allowance for the steps
_FEWEST_STEPS = 8  # that are worth taking out
_FITTED_REACH, _DEGREE = 5.5, 30  # of the fit: in standard deviations of the state, and its Chebyshev polynomial's


def chain_bridges(problem: Problem, chain: MarkovChain) -> dict[int, Bridge]:
    """The bridge into each date of the chain that ends a step. A barrier on dates has none."""
    payoff = problem.payoff
    if not isinstance(payoff, ContinuousBarrier) or payoff.barrier is None:
        return {}
    rows = _gap_rows(problem, payoff)
    dates = [chain.date_of(row) for row in rows]
    if (np.diff(dates) != 1).any():
        raise UnsupportedError("needs a state for each date that is watched")

    def bridge(step: int, before: Floats, after: Floats) -> Floats:
        return np.asarray(
            payoff.bridge(step, chain.values(rows[step], before), chain.values(rows[step + 1], after)[:, None])
        )

    return {date: functools.partial(bridge, step) for step, date in enumerate(dates[1:])}


def without_early_steps(problem: Problem) -> Problem:
    """The same trade with the steps before its first fixing integrated out, or else `problem` itself."""
    payoff = problem.payoff
    if not isinstance(payoff, ContinuousBarrier) or payoff.barrier is None or payoff.bridges is None:
        return problem
    if len(payoff.watched) <= _FEWEST_STEPS or not problem.covariance.variances.any():
        return problem
    with contextlib.suppress(UnsupportedError):
        chain, rows = MarkovChain.of(problem.forwards, problem.covariance), _gap_rows(problem, payoff)
        is_averaged = payoff.averages[0, problem.sum_index] != 0
        first, start = int(chain.dates[is_averaged].min(initial=len(chain.carries))), chain.date_of(rows[0])
        if not _FEWEST_STEPS <= (steps := first - start) < len(rows):
            return problem
        conditions = -payoff.barrier.side * rows[: steps + 1]
        states, survival = chain.survival(conditions, chain_bridges(problem, chain), first, _FITTED_REACH)
        if len(states) < 2 * _DEGREE:
            return problem
        gaps = chain.values(rows[steps], states)
        earlier = EarlierSurvival.fitted(gaps, survival, _DEGREE)
        if np.abs(earlier(gaps) - survival).max() > max(payoff.step_error / 10, _EXACT_FIT):
            return problem
        kept = is_averaged | (rows[steps:, :-1] != 0).any(axis=0)
        later = dataclasses.replace(
            payoff, watched=payoff.watched[steps:], bridges=payoff.bridges[:, steps:], earlier=earlier
        )
        return dataclasses.replace(
            problem,
            forwards=problem.forwards[kept],
            covariance=problem.covariance.select(kept),
            sum_index=problem.sum_index[kept],
            payoff=later,
        )
    return problem


def _gap_rows(problem: Problem, payoff: ContinuousBarrier) -> Floats:
    """S − B on each watched date: a weight for each term, and then a constant."""
    assert payoff.barrier is not None
    watched = payoff.watched[:, 0]
    return np.column_stack([watched[:, problem.sum_index], watched @ problem.accrued - payoff.barrier.threshold])
