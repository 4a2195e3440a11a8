"""Chooses the scenarios that the self-check re-prices, and imputes the errors of the others from theirs.

The sorted losses are cut into strata: a band around each VaR, the ranges above and between the bands, and the body
below them. A systematic sample of each stratum is re-priced, and its other scenarios take the sample's mean error.
Where errors vary enough to carry scenarios across VaR, a mean would hide that, so each takes the error of a sampled
neighbour instead (donor imputation).

The *self-check* measures a fast revaluation's error in VaR by re-pricing some scenarios accurately. A scenario's
*error*, or *correction*, is its accurate loss less its fast one.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.risk.tail.quantiles import LossSample

SMALLEST_SAMPLE = 8  # the smallest sample of a stratum; every sample size is a multiple of it
_BAND = 0.8  # the band around VaR covers the tail probabilities from 0.8 p to p / 0.8
_SPARSE_BAND = 64  # the most scenarios in a band whose three around VaR are always re-priced


@dataclasses.dataclass(frozen=True, eq=False)
class Stratum:
    """A range of the sorted losses. `unsampled` has the indices of its scenarios that are not re-priced.

    `sampled` and `donors` index the re-priced scenarios. `sampled` runs from the worst, and repeats a scenario of large
    weight. `donors` has an entry for each unsampled scenario, which takes that error if `uses_donors`.
    """

    unsampled: Ints
    sampled: Ints
    donors: Ints
    unsampled_fraction: float  # the fraction of the stratum's weight that was not re-priced
    uses_donors: bool = False

    def imputed_errors(self, corrections: Floats) -> Floats:
        """Returns the errors of the unsampled scenarios, given the `corrections` of all the re-priced ones."""
        return (
            corrections[self.donors]
            if self.uses_donors
            else np.full(len(self.unsampled), corrections[self.sampled].mean())
        )

    def variances(self, corrections: Floats) -> tuple[float, float]:
        """Returns the errors' variance about their trend along the stratum, and by how much imputation misstates it."""
        if not len(self.unsampled):
            return 0.0, 0.0
        sampled_errors = corrections[self.sampled]
        # Half the mean squared successive difference, which a smooth trend hardly affects.
        variance = float(np.mean(np.diff(sampled_errors) ** 2)) / 2
        imputed_variance = (
            float(sampled_errors.reshape(-1, SMALLEST_SAMPLE).var(axis=1, ddof=1).mean()) * self.uses_donors
        )
        return variance, abs(imputed_variance - variance)

    def error_weights(self, weights: Floats, count: int) -> Floats:
        """Returns the coefficient of each of the `count` re-priced errors in Σ weights × imputed errors."""
        if self.uses_donors:
            return np.bincount(self.donors, weights[self.unsampled], count)
        return np.bincount(self.sampled, minlength=count) * (weights[self.unsampled].sum() / len(self.sampled))


def var_band(loss_sample: LossSample, probability: float) -> slice:
    """Returns the range of places in `loss_sample.order` around VaR."""
    rank = loss_sample.rank(probability)
    first = min(loss_sample.rank(probability * _BAND), rank - 3)
    last = max(loss_sample.rank(probability / _BAND), rank + 4)
    return slice(max(0, first), min(len(loss_sample.order), last))


def stratified_sample(
    loss_sample: LossSample, probabilities: Floats, sample_size: int, depth: float | None
) -> tuple[Ints, list[Stratum]]:
    """Returns the increasing indices of the scenarios to re-price, and the strata from the worst losses down.

    Each stratum gets `sample_size` scenarios, but the body only `SMALLEST_SAMPLE`. With a `depth`, in money, the body
    is cut at each doubling of the tail probability, and the parts with a loss within `depth` of VaR get the full size.
    """
    bands, widest = [var_band(loss_sample, each) for each in probabilities.tolist()], float(probabilities.max())
    body, floor = max(each.stop for each in bands), loss_sample.var(widest) - (depth or 0.0)
    ranks = {0, len(loss_sample.order), *(each.start for each in bands), *(each.stop for each in bands)}
    if depth is not None:
        cuts = widest / _BAND * 2.0 ** np.arange(1, 24)
        ranks |= {max(body, loss_sample.rank(cut)) for cut in cuts[cuts < 0.7].tolist()}
    members = [loss_sample.order[start:stop] for start, stop in itertools.pairwise(sorted(ranks))]
    chosen, places = [], []
    for stratum, start in zip(members, sorted(ranks), strict=False):
        size = sample_size if start < body or loss_sample.losses[stratum[0]] > floor else SMALLEST_SAMPLE
        cumulative = np.cumsum(loss_sample.ratios[stratum])
        middles = (np.arange(size) + 0.5) / size * cumulative[-1]
        chosen.append(stratum if len(stratum) <= size else stratum[cumulative.searchsorted(middles)])
        places.append(np.minimum(cumulative / cumulative[-1] * size, size - 1).astype(np.int64))
    # In a sparse band VaR has the whole error of the scenario that sets it, which a sample of the others cannot show.
    ranks_of_var = [
        loss_sample.rank(each)
        for each, band in zip(probabilities.tolist(), bands, strict=True)
        if band.stop - band.start <= _SPARSE_BAND
    ]
    around_var = [loss_sample.order[max(rank - 1, 0) : rank + 2] for rank in ranks_of_var]
    indices, strata = np.unique(np.concatenate(chosen + around_var)), []
    for stratum, picked, place in zip(members, chosen, places, strict=True):
        is_unsampled, sampled = ~np.isin(stratum, indices), indices.searchsorted(picked)
        unsampled, turns = stratum[is_unsampled], np.arange(is_unsampled.sum()) % SMALLEST_SAMPLE
        # An unsampled scenario's donor is one of the `SMALLEST_SAMPLE` sampled ones around it, taken in turn.
        donors = sampled[place[is_unsampled] // SMALLEST_SAMPLE * SMALLEST_SAMPLE + turns]
        strata.append(
            Stratum(unsampled, sampled, donors, loss_sample.ratios[unsampled].sum() / loss_sample.ratios[stratum].sum())
        )
    return indices, strata


def choose_imputation(
    loss_sample: LossSample, probabilities: Floats, strata: Sequence[Stratum], corrections: Floats
) -> list[Stratum]:
    """Returns the strata, with `uses_donors` set where the errors could carry a scenario across a VaR.

    That is where their range is large against both the stratum's distance from that VaR and the width of its band.
    """
    figures = np.array([loss_sample.var(each) for each in probabilities.tolist()])
    widths = np.array(
        [np.ptp(loss_sample.losses[loss_sample.order[var_band(loss_sample, each)]]) for each in probabilities.tolist()]
    )

    def uses_donors(stratum: Stratum) -> bool:
        if not len(stratum.unsampled):
            return False
        distances = np.maximum(
            figures - loss_sample.losses[stratum.unsampled[0]], loss_sample.losses[stratum.unsampled[-1]] - figures
        )
        return bool(2 * np.ptp(corrections[stratum.sampled]) > np.maximum(distances, widths / 4).min())

    return [dataclasses.replace(stratum, uses_donors=uses_donors(stratum)) for stratum in strata]


def error_weights(indices: Ints, strata: Sequence[Stratum], weights: Floats) -> Floats:
    """Returns the coefficient of each re-priced scenario's error in Σ weights × corrections over all scenarios."""
    return weights[indices] + sum(stratum.error_weights(weights, len(indices)) for stratum in strata)
