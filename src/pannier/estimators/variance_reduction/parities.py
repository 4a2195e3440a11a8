"""Splits a barrier option into parts that are known, and the smallest part that must be simulated.

A pre-integrated barrier still has a kink wherever the binding date changes, so its error falls slowly with the paths.
Two parities move most of those kinks into control variates whose coefficient is 1:

    call = swap + put,          and the swap with the same barrier has a quadrature (`problem/markov_chain.py`);
    knock-out = plain option − knock-in,            and the plain option is smooth.

An up-and-out call is thus a knock-out swap, plus a plain put, less a put that pays only if the price touches the
barrier and its average is still low, which is rare. If the option is on one date's price, all of it has a quadrature.
"""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.method import Method
from pannier.estimators.estimator import Estimator
from pannier.estimators.importance.proposal import MixtureProposal
from pannier.estimators.integrands.custom import summing_matrix
from pannier.estimators.integrands.functions import PointFunction
from pannier.estimators.variance_reduction.bridges import chain_bridges
from pannier.estimators.variance_reduction.techniques import sampled_estimator
from pannier.kernels.backend import Backend
from pannier.payoffs.barrier import BarrierPayoff
from pannier.problem.markov_chain import Derivatives, MarkovChain
from pannier.problem.payoff import UnsupportedError
from pannier.problem.piecewise import Regions
from pannier.problem.problem import Problem
from pannier.qmc.matrix_roots import square_root

QUADRATURE_ERROR = 1e-10  # of the parts' gross size: a bound that finer nodes confirm
_LEAST_NET_SHARE = 1e-5  # a difference of parts that is smaller would keep too few digits
_MOST_TERMS, _TRIAL_PATHS = 2_048, 1_024
_NEAREST = 100  # of those paths, which stand for the ones on the barrier
_LEAST_GAIN = 1.25  # the factor by which a parity must cut the size of what is simulated
_LEAST_SIZE = 0.01  # in deviations of the average: a smaller payoff would be lost in the errors of the controls
_RARE = 0.03  # the share of the trial paths on which a remainder pays
_WIDTHS = np.array([1.8, 1.5, 1.25, 1.15])  # the standard deviations with which its leading normals are then drawn
_LEAST_EVENT = 0.003  # what it is taken to pay on paths that no sample has reached, in deviations of the average


class Split(NamedTuple):
    """The payoff's mean is that of `known`, plus `weight` times that of `rest`. Either may be missing."""

    known: Derivatives | None
    rest: Problem | None
    weight: float = 1.0
    is_flipped: bool = False

    def moved(self, problem: Problem) -> "Split":
        """The same split of a bumped problem, with no derivatives. It is left whole if it has no quadrature."""
        with contextlib.suppress(UnsupportedError):
            if self.known is not None and not self.known.gross:
                return split_barrier(problem)
            if self.known is not None:
                chain = MarkovChain.of(problem.forwards, problem.covariance)
                return _split(problem, chain, self.is_flipped, self.rest is None)
        return Split(None, problem)

    def known_value(self, problem: Problem) -> Estimator:
        """The `known` part as an estimator, without the problem's `scale`."""
        assert self.known is not None
        size = np.array([problem.size])
        return Estimator(None, np.array([self.known.value]), size, systematic=QUADRATURE_ERROR * self.known.gross)


def split_barrier(problem: Problem, order: int = 0) -> Split:
    """Takes out what has a quadrature, with derivatives to that `order`. Any other problem is left whole."""
    payoff = problem.payoff
    if not _has_parities(problem) or not isinstance(payoff, BarrierPayoff):
        return Split(None, problem)
    if _is_worthless(problem, payoff):
        count = len(problem.forwards)
        return Split(Derivatives(0.0, 0.0, np.zeros(count), np.zeros((count, count) if order > 1 else (0, 0))), None)
    with contextlib.suppress(UnsupportedError):
        chain = MarkovChain.of(problem.forwards, problem.covariance)
        dates = chain.dates[payoff.averages[0, problem.sum_index] != 0]
        is_whole = payoff.plain.linear or len(set(dates.tolist())) <= 1
        is_flipped = not is_whole and _is_worth_flipping(problem, payoff)
        if is_whole or is_flipped or (payoff.barrier is not None and payoff.barrier.rebate):
            split = _split(problem, chain, is_flipped, is_whole, order)
            if split.known is not None and abs(split.known.value) > _LEAST_NET_SHARE * split.known.gross:
                return split
    return Split(None, problem)


def complement_of(problem: Problem) -> Problem | None:
    """For a knock-out the knock-in, and the reverse, if that is the smaller. The two add up to the plain option."""
    payoff = problem.payoff
    if not _has_parities(problem) or not isinstance(payoff, BarrierPayoff) or payoff.barrier is None:
        return None
    if payoff.barrier.rebate or not (payoff.averages[0, problem.sum_index] * problem.covariance.variances).any():
        return None
    sums, complement = _trial_sums(problem), payoff.complement()
    other = _root_mean_square(complement, sums) + _LEAST_SIZE * _size(payoff, sums)
    return (
        dataclasses.replace(problem, payoff=complement)
        if _LEAST_GAIN * other < _root_mean_square(payoff, sums)
        else None
    )


def rare_remainder(
    function: PointFunction, problem: Problem, method: Method, backend: Backend, magnitude: Floats, units: Floats
) -> Estimator | None:
    """The estimator of `function` if its `problem` is what a parity has left, and that rarely pays.

    It pays where a path strays far from its own average, in any of several shapes, so the leading normals are drawn
    with larger deviations. `units` are the sizes of the outputs where 1 is paid.
    """
    payoff = problem.payoff
    if not isinstance(payoff, BarrierPayoff) or not payoff.is_remainder:
        return None
    sums = _trial_sums(problem)
    if np.mean(np.abs(payoff.value(*sums)) > _LEAST_SIZE * (size := _size(payoff, sums))) > _RARE:
        return None
    widths, none = _WIDTHS[: function.dimensions], np.zeros((0, function.dimensions))
    proposal = MixtureProposal(none, np.zeros((1, len(none.T))), np.ones(1), np.eye(len(widths), len(none.T)), widths)
    estimator = sampled_estimator(function, proposal, backend, method, ["importance"], magnitude=magnitude)
    return dataclasses.replace(estimator, event_size=np.maximum(estimator.event_size, _LEAST_EVENT * size * units))


def plain_value(problem: Problem) -> float:
    """Roughly what a barrier option would be worth with no barrier, without its sign. It is 0 for any other payoff."""
    if not isinstance(problem.payoff, BarrierPayoff) or not 0 < len(problem.forwards) <= _MOST_TERMS:
        return 0.0
    plain = dataclasses.replace(problem.payoff, barrier=None)
    return abs(problem.scale * float(np.mean(plain.value(*_trial_sums(problem)))))


def _size(payoff: BarrierPayoff, sums: Floats) -> float:
    return 1.0 if payoff.plain.digital else float((payoff.averages[0] @ sums).std())


def _has_parities(problem: Problem) -> bool:
    payoff = problem.payoff
    if not isinstance(payoff, BarrierPayoff) or payoff.combine or not len(payoff.watched):
        return False
    is_watched = payoff.watches_dates or payoff.clearance is not None
    return is_watched and 0 < len(problem.forwards) <= _MOST_TERMS and bool(problem.covariance.variances.any())


def _is_worthless(problem: Problem, payoff: BarrierPayoff) -> bool:
    """Whether it is a knock-out whose average cannot pass the strike unless a watched price touches the barrier."""
    barrier, plain = payoff.barrier, payoff.plain
    if barrier is None or barrier.knocks_in or barrier.rebate or plain.linear or plain.side != barrier.side:
        return False
    watched, is_open = payoff.watched[:, 0], np.bincount(problem.sum_index, minlength=len(problem.accrued)) > 0
    rows, average = watched[:, is_open], payoff.averages[0, is_open]
    shares = rows @ average / np.maximum((rows * rows).sum(axis=1), 1e-300)  # exact if no two dates share a fixing
    if shares.min() < 0 or np.abs(shares @ rows - average).max() > 1e-12 * np.abs(average).max():
        return False
    farthest = shares @ (barrier.threshold - watched @ problem.accrued) + payoff.averages[0] @ problem.accrued
    return bool(plain.side * (farthest - payoff.strikes[0]) <= 0)


def _trial_sums(problem: Problem) -> Floats:
    """The sums on fixed paths, so that no choice depends on the seed."""
    root = square_root(problem.covariance.dense)
    logs = root @ _trial_normals(root.shape[1]) - problem.covariance.variances[:, None] / 2
    return summing_matrix(problem) * problem.forwards @ np.exp(logs) + problem.accrued[:, None]


def _is_worth_flipping(problem: Problem, payoff: BarrierPayoff) -> bool:
    """Whether the opposite option jumps less at the barrier, on the paths that just touch it or just miss it."""
    assert payoff.barrier is not None
    plain, sums = payoff.plain, _trial_sums(problem)
    approach = (payoff.barrier.side * (payoff.watched[:, 0] @ sums - payoff.barrier.threshold)).max(axis=0)
    excess = (payoff.averages[0] @ sums)[np.argsort(np.abs(approach))[:_NEAREST]] - payoff.strikes[0]
    own, opposite = (
        np.linalg.norm(dataclasses.replace(plain, side=side).of_excess(excess)) for side in (plain.side, -plain.side)
    )
    return bool(_LEAST_GAIN * opposite < own and _root_mean_square(payoff, sums) > _LEAST_SIZE * _size(payoff, sums))


def _root_mean_square(payoff: BarrierPayoff, sums: Floats) -> float:
    return float(np.sqrt(np.mean(payoff.value(*sums) ** 2)))


@functools.lru_cache(maxsize=4)
def _trial_normals(count: int) -> Floats:
    return np.random.default_rng(0).standard_normal((count, _TRIAL_PATHS))


def _split(problem: Problem, chain: MarkovChain, is_flipped: bool, is_whole: bool, order: int = 0) -> Split:
    payoff = problem.payoff
    assert isinstance(payoff, BarrierPayoff)
    if is_whole:
        return Split(_quadrature(problem, chain, payoff.regions_on_dates(), order), None)
    regions, rest, weight = payoff.linear_part(is_flipped)
    return Split(
        _quadrature(problem, chain, regions, order), dataclasses.replace(problem, payoff=rest), weight, is_flipped
    )


def _quadrature(problem: Problem, chain: MarkovChain, regions: Regions, order: int) -> Derivatives:
    """The barrier's conditions are the last ones. Regions with the same conditions are integrated together."""
    rows: dict[tuple[int, ...], Floats] = {}
    for row, members in zip(regions.payoffs, regions.members, strict=True):
        rows[tuple(members)] = rows.get(tuple(members), 0.0) + row
    parts = [chain.mean(np.zeros(len(problem.forwards) + 1), np.zeros((0, 0)), {}, order)]
    for key, row in rows.items():
        own = regions._replace(payoffs=row[None], members=[np.array(key, np.int64)]).on_terms(problem)
        bridges = chain_bridges(problem, chain) if len(regions.conditions) - 1 in key else {}
        parts += [chain.mean(each, own.conditions, bridges, order) for each in own.payoffs]
    return Derivatives._make(sum(each) for each in zip(*parts, strict=True))
