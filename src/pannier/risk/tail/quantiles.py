"""Estimates VaR and expected shortfall from weighted scenarios, with confidence intervals.

With p = 1 − confidence, VaR is the smallest loss that is exceeded with a probability of at most p, with no
interpolation. The expected shortfall is VaR + E[(L − VaR)⁺] / p, the mean of the worst fraction p (Acerbi and Tasche
2002). Intervals come from the spread between independent batches of scenarios: the scrambles (independent
randomisations) of a simulation, or long stretches of a history. `batch_starts` holds each batch's first scenario.
"""

import dataclasses
import functools
import math

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.core.distributions import student_quantile
from pannier.core.results import Estimate

_MOST_DEGREES = 200  # of freedom, for Student's t
_ENOUGH_TAIL_BATCHES = 10  # with this many batches beyond VaR, their own spread can be trusted
_ROUNDING_SLACK = 1 + 1e-9  # 1 − 0.9 is just below a tenth, and must still hold 10 scenarios of 100


@dataclasses.dataclass(frozen=True, eq=False)
class LossSample:
    """The loss in each of n scenarios, with its likelihood ratio. A scenario's probability is its ratio over n."""

    losses: Floats
    ratios: Floats

    @functools.cached_property
    def order(self) -> Ints:
        """The scenarios' indices, from the largest loss to the smallest."""
        return np.argsort(-self.losses, kind="stable")

    @functools.cached_property
    def cumulative_ratios(self) -> Floats:
        """The running sum of the likelihood ratios along `order`."""
        return np.cumsum(self.ratios[self.order])

    @property
    def deviation(self) -> float:
        """The losses' standard deviation."""
        mean = np.average(self.losses, weights=self.ratios)
        return math.sqrt(np.average((self.losses - mean) ** 2, weights=self.ratios))

    def rank(self, probability: float) -> int:
        """Returns the place in `order` of the loss that is exceeded with this probability."""
        beyond = int(
            np.searchsorted(self.cumulative_ratios, probability * len(self.losses) * _ROUNDING_SLACK, side="right")
        )
        return min(beyond, len(self.losses) - 1)

    def var(self, probability: float) -> float:
        return float(self.losses[self.order[self.rank(probability)]])

    def shortfall(self, probability: float) -> float:
        var, worse = self.var(probability), self.order[: self.rank(probability)]
        return var + math.fsum(self.ratios[worse] * (self.losses[worse] - var)) / (probability * len(self.losses))

    def figures(self, probabilities: Floats) -> Floats:
        """Returns VaR and shortfall, in a row for each tail probability."""
        return np.array([[self.var(each), self.shortfall(each)] for each in probabilities.tolist()])

    def shortfall_weights(self, probability: float) -> Floats:
        """Returns each scenario's weight in the shortfall. They add up to 1, and ties at VaR share the remainder."""
        var = self.var(probability)
        weights, tied = self.ratios * (self.losses > var) / (probability * len(self.losses)), self.losses == var
        weights[tied] = (1 - weights.sum()) * self.ratios[tied] / self.ratios[tied].sum()
        return weights

    def var_estimate(self, probability: float, batch_starts: Ints, confidence: float) -> Estimate:
        """Returns VaR with Woodruff's (1952) interval: that of the tail probability, mapped through the quantiles.

        Quasi-random batches can agree by chance on how many scenarios exceed VaR, so the variance has a floor: each
        batch is taken to be uncertain by one scenario.
        """
        rank, var = self.rank(probability), self.var(probability)
        deviations = self._batch_deviations(self.ratios * (self.losses > var), batch_starts)
        near = self.ratios[self.order[max(0, rank - len(batch_starts)) : rank + len(batch_starts)]]
        least = min(len(batch_starts), rank + 1) / 4 * np.mean(near**2)
        quantile = _t_quantile(confidence, batch_starts)
        margin = quantile * math.sqrt(max(deviations @ deviations, least)) / len(self.losses)
        low, high = self.var(probability + margin), self.var(max(probability - margin, 0.0))
        least_half_width = self._clustered_half_width(probability, batch_starts, confidence)
        low, high = min(low, var - least_half_width), max(high, var + least_half_width)
        # Adding 0.0 turns −0.0 into 0.0.
        return Estimate(var + 0.0, (high - low) / (2 * quantile), low + 0.0, high + 0.0)

    def shortfall_estimate(self, probability: float, batch_starts: Ints, confidence: float) -> Estimate:
        """Returns the shortfall, with an interval from the batches' mean excesses over VaR.

        Those are skewed, so Johnson's (1978) correction to the t interval lengthens the upper side.
        """
        excesses = self.ratios * np.maximum(self.losses - self.var(probability), 0.0)
        deviations = self._batch_deviations(excesses, batch_starts) / (probability * len(self.losses))
        value, stderr = self.shortfall(probability) + 0.0, float(np.hypot.reduce(deviations))
        quantile = _t_quantile(confidence, batch_starts)
        # A sample that lacks its rare large losses also looks less skewed: take an exponential's skewness at least.
        least = 2 / math.sqrt(max(self._batches_beyond(probability, batch_starts), 1))
        skewness = max(float(((deviations / stderr) ** 3).sum()), least) if stderr else 0.0
        skew_shift = skewness * (2 * quantile**2 + 1) / 6
        least_half_width = max(
            self._clustered_half_width(probability, batch_starts, confidence),
            self._discontinuity_half_width(probability, batch_starts, confidence),
        )
        stderr = stderr or least_half_width / quantile
        below = max(quantile * stderr, least_half_width)
        above = max((quantile + skew_shift + skew_shift**2) * stderr, 1.5 * least_half_width)
        return Estimate(value, stderr, value - below, value + above)

    def _clustered_half_width(self, probability: float, batch_starts: Ints, confidence: float) -> float:
        """Returns a floor on the half-width when the tail lies in a few batches, as with overlapping windows, or 0.

        The batches' spread is then unreliable. The floor is the half-width of a quantile estimated from that many draws
        of an exponential tail, whose scale is fitted to the losses below VaR.
        """
        var, batches = self.var(probability), self._batches_beyond(probability, batch_starts)
        # The tail counts as clustered if its batches average more than 1.4 of its scenarios each.
        if not 0 < batches < min(_ENOUGH_TAIL_BATCHES, np.count_nonzero(self.losses > var) / 1.4):
            return 0.0
        nearer = min(10 * probability, 0.9)
        scale = (var - self.var(nearer)) / math.log(nearer / probability)
        return student_quantile(confidence, batches + 2) * scale / math.sqrt(batches)

    def _discontinuity_half_width(self, probability: float, batch_starts: Ints, confidence: float) -> float:
        """Returns a floor on the shortfall's half-width when the tail's losses have a gap, as a digital's do.

        Quasi-random batches can all agree by chance on how many scenarios are past the gap. The total count may then
        be out by −ln((1 − confidence) / 2), as in the rule of three.
        """
        worst_to_var = self.order[len(batch_starts) // 2 : self.rank(probability) + 1]
        gap = np.max(-np.diff(self.losses[worst_to_var]) * self.ratios[worst_to_var[:-1]], initial=0.0)
        return -math.log((1 - confidence) / 2) * float(gap) / (probability * len(self.losses))

    def _batches_beyond(self, probability: float, batch_starts: Ints) -> int:
        """Returns the number of batches that have a loss above VaR."""
        return int(np.count_nonzero(np.maximum.reduceat(self.losses, batch_starts) > self.var(probability)))

    def _batch_deviations(self, values: Floats, batch_starts: Ints) -> Floats:
        """Returns each batch's sum less its expected value, scaled so that the squares sum to the total's variance."""
        sums, sizes = np.add.reduceat(values, batch_starts), np.diff(batch_starts, append=len(values))
        return (sums - sizes * (sums.sum() / len(values))) * math.sqrt(len(batch_starts) / (len(batch_starts) - 1))


def _t_quantile(confidence: float, batch_starts: Ints) -> float:
    return student_quantile(confidence, min(len(batch_starts) - 1, _MOST_DEGREES))
