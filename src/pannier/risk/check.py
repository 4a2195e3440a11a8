"""The self-check: re-prices the scenarios that decide the tail, and measures what that does to VaR and shortfall.

The losses are cut into strata: a band around each VaR, and what lies between. An evenly spread sample of each is
re-priced, and the rest of the stratum takes the sample's mean error. The sample and its paths grow until the error is
known well enough, or until the work allowed is spent.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from pannier.arrays import Floats, Ints
from pannier.estimators.distributions import student_quantile
from pannier.risk.book import SETUP_COST, Book
from pannier.risk.nested import SCRAMBLES
from pannier.risk.reference import Reference, reference_profits
from pannier.risk.scenarios import Scenarios
from pannier.risk.screening import screen
from pannier.risk.tail import Tail
from pannier.risk.workers import Workers

_BAND = 0.8  # from this share of the probability beyond VaR, to its inverse
_FIRST_SAMPLE, _FIRST_PATHS, _ROUNDS = 8, 512, 3
_MOST_SAMPLE, _MOST_PATHS = 2_048, 1 << 20
_BUDGET = 1.5e9  # of a round, as `Valuer.cost`, unless the revaluation itself cost more
_GOAL = 0.25  # of the tolerance, for each of the two uncertainties
_CLEAR = 0.7  # of the tolerance: a sample of the trades that bounds the error by this is enough


class _Stratum(NamedTuple):
    """`picks` are places among the re-priced scenarios, worst first, and repeat where a scenario weighs a lot."""

    rest: Ints
    picks: Ints
    open_share: float  # of its weight, that was not re-priced


@dataclasses.dataclass(frozen=True, eq=False)
class Check:
    """The scenarios `indices` were re-priced, which turns `plain` into `corrected`.

    `errors`, `uncertainties` and `allowed` have VaR's and the shortfall's in a row for each level. An error is the
    plain figure less the corrected one, and an uncertainty is the half-width of that error's interval.
    """

    plain: Tail
    corrected: Tail
    indices: Ints
    paths: int
    strata: list[_Stratum]
    reference: Reference
    errors: Floats
    noises: Floats
    scatters: Floats
    allowed: Floats

    @property
    def uncertainties(self) -> Floats:
        return np.hypot(self.noises, self.scatters)

    @property
    def lines(self) -> int:
        """How many were re-priced."""
        return len(self.reference.by_line)

    def loadings(self, shares: Floats) -> Floats:
        """How much each re-priced scenario's error counts in Σ shares × the corrections."""
        return _loadings(self.indices, self.strata, shares)


def check(
    workers: Workers, book: Book, scenarios: Scenarios, tail: Tail, probabilities: Floats, tolerance: float, grows: bool
) -> Check:
    """Unless it `grows`, there is one round: enough to warn, for a revaluation that is not to be corrected."""
    is_nested = book.valuation.revaluation == "nested"
    sample, paths = _FIRST_SAMPLE * (1 if grows else 4), max(_FIRST_PATHS, 4 * book.valuation.inner_paths * is_nested)
    budget, path_cost = max(_BUDGET, book.cost * scenarios.count), sum(line.check_cost for line in book.lines)

    def cost(sample: int, paths: int) -> float:
        indices = _stratified(tail, probabilities, sample)[0]
        return len(indices) * paths * path_cost + len(scenarios.cases(indices)) * len(book.lines) * SETUP_COST

    indices, strata = _stratified(tail, probabilities, sample)
    if grows and (screened := screen(workers, book, scenarios, indices, -tail.losses[indices], paths)):
        found = _judged(book, tail, probabilities, tolerance, indices, paths, strata, screened)
        if (np.abs(found.errors) + found.uncertainties <= _CLEAR * found.allowed).all():
            return found
    for round_ in range(_ROUNDS):
        indices, strata = _stratified(tail, probabilities, sample)
        reference = reference_profits(workers, 0.5, book, scenarios, indices, paths)
        found = _judged(book, tail, probabilities, tolerance, indices, paths, strata, reference)
        noise, scatter = (float((part / found.allowed).max()) / _GOAL for part in (found.noises, found.scatters))
        grown = sample, paths
        # Double whichever leaves more uncertainty. Noise falls about as paths^−0.75, and scatter as sample^−0.5.
        while grows and round_ + 1 < _ROUNDS and max(noise, scatter) > 1:
            wider = (2 * grown[0], grown[1]) if scatter > noise else (grown[0], 2 * grown[1])
            if wider[0] > _MOST_SAMPLE or wider[1] > _MOST_PATHS or cost(*wider) > budget:
                break
            if scatter > noise:
                is_whole = not any(len(stratum.rest) for stratum in _stratified(tail, probabilities, wider[0])[1][:-1])
                scatter = 0.0 if is_whole else scatter * 0.75
            else:
                noise *= 0.65
            grown = wider
        if grown == (sample, paths):
            break
        sample, paths = grown
    return found


def _stratified(tail: Tail, probabilities: Floats, sample: int) -> tuple[Ints, list[_Stratum]]:
    """The scenarios to re-price, rising, and the strata from the worst. The last is the body of the distribution."""
    count, ranks = len(tail.order), {0}
    for probability in probabilities.tolist():
        rank = tail.rank(probability)
        ranks.add(max(0, min(tail.rank(probability * _BAND), rank - 3)))
        ranks.add(min(count, max(tail.rank(probability / _BAND), rank + 4)))
    members, chosen = [], []
    for start, stop in itertools.pairwise(sorted(ranks | {count})):
        own, size = tail.order[start:stop], min(sample, _FIRST_SAMPLE) if start == max(ranks) else sample
        masses = np.cumsum(tail.ratios[own])
        members.append(own)
        chosen.append(
            own if len(own) <= size else own[masses.searchsorted((np.arange(size) + 0.5) / size * masses[-1])]
        )
    indices, strata = np.unique(np.concatenate(chosen)), []
    for own, picks in zip(members, chosen, strict=True):
        rest = own[~np.isin(own, picks)]
        strata.append(_Stratum(rest, indices.searchsorted(picks), tail.ratios[rest].sum() / tail.ratios[own].sum()))
    return indices, strata


def _loadings(indices: Ints, strata: list[_Stratum], shares: Floats) -> Floats:
    loadings = shares[indices]
    for rest, picks, _ in strata:
        np.add.at(loadings, picks, shares[rest].sum() / len(picks))
    return loadings


def _judged(
    book: Book,
    tail: Tail,
    probabilities: Floats,
    tolerance: float,
    indices: Ints,
    paths: int,
    strata: list[_Stratum],
    reference: Reference,
) -> Check:
    replicates = -reference.replicates - tail.losses[indices]
    # What rounding explains is no error, nor is the paths' own noise in a book that the revaluation finds flat.
    noise = 0.0 if tail.losses.any() else 8 * replicates.std(axis=0, ddof=1) / math.sqrt(SCRAMBLES)
    if (np.abs(replicates.mean(axis=0)) <= book.rounding + noise).all():
        replicates = np.zeros_like(replicates)
    corrections, losses = replicates.mean(axis=0), tail.losses.copy()
    losses[indices] += corrections
    for rest, picks, _ in strata:
        losses[rest] += corrections[picks].mean()
    corrected = Tail(losses, tail.ratios)
    figures, confidence = corrected.figures(probabilities), book.valuation.method.confidence

    # Successive differences leave out a trend along the stratum, which an even sample follows.
    variances = [
        float(np.mean(np.diff(corrections[picks]) ** 2)) / 2 if len(rest) else 0.0 for rest, picks, _ in strata
    ]
    noises, scatters = np.zeros((2, len(probabilities), 2))
    for row, (probability, (var, shortfall)) in enumerate(zip(probabilities.tolist(), figures, strict=True)):
        rank = tail.rank(probability)
        near = tail.order[max(0, min(tail.rank(probability * _BAND), rank - 3)) : rank + 1 + max(3, rank // 5)]
        band = np.zeros(len(losses))
        band[near] = tail.ratios[near] / tail.ratios[near].sum()
        for column, shares in enumerate((band, corrected.shares(probability))):
            spread = (replicates @ _loadings(indices, strata, shares)).std(ddof=1) / math.sqrt(SCRAMBLES)
            noises[row, column] = student_quantile(confidence, SCRAMBLES - 1) * spread
            masses = np.array([shares[rest].sum() for rest, _, _ in strata])
            sizes = np.array([len(picks) for _, picks, _ in strata])
            open_shares = np.array([stratum.open_share for stratum in strata])
            sampling = math.sqrt((masses**2 / sizes * np.minimum(1.0, 2 * open_shares)) @ variances)
            # Errors that scatter also spread the losses, which raises a quantile by variance × hazard / 2.
            unseen = float(masses @ variances)
            spreading = min(unseen / (2 * max(shortfall - var, 1e-300)), 2 * math.sqrt(unseen))
            scatters[row, column] = (
                student_quantile(confidence, int(sizes.max().clip(8, 64)) - 1) * sampling + spreading
            )

    # A figure near zero is judged against the book's usual moves.
    usual = math.sqrt(np.average((losses - np.average(losses, weights=tail.ratios)) ** 2, weights=tail.ratios))
    allowed = np.maximum(tolerance * np.maximum(np.abs(figures), usual), max(book.rounding, 1e-300))
    errors = tail.figures(probabilities) - figures
    return Check(tail, corrected, indices, paths, strata, reference, errors, noises, scatters, allowed)
