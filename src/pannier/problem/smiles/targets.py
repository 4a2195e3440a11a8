"""The Black vols that a price's own model gives to European options, when each reads the surface at its strike.

They are the targets of the *consistent smile*, the one model that is fitted to the whole surface. For a plain lognormal
they are the quotes. Mean reversion, seasonality and a second factor change them. If the quoted vol at a strike is λ
times that at the money, the first factor X₁ of the log price is scaled by λ and any others X₂ are not, so

    (σ√t)² = λ² Var X₁ + 2 λ Cov(X₁, X₂) + Var X₂.

This quadratic is interpolated through the model's variances at λ = 1, 1.25 and 1.5. Moneyness is the strike over the
model's forward, which under Schwartz's (1997) mean-reverting spot depends on the vol.
"""

import dataclasses
import functools

import numpy as np

from pannier.core.arrays import Floats
from pannier.problem.law.drivers import decayed_length
from pannier.problem.smiles.exponent import exponent_moments
from pannier.problem.smiles.quotes import LEAST_VOL, QuotedSmile

_STEP = 0.25  # between the three values of λ that fix the quadratic


@dataclasses.dataclass(frozen=True, eq=False)
class Targets:
    """The smile of `quotes` at each of `times`. Tables of moneyness have a row for each."""

    quotes: QuotedSmile
    times: Floats

    @functools.cached_property
    def at_the_money(self) -> Floats:
        """The total vols at the forward, as a column."""
        return self.total_vols(np.ones((len(self.times), 1)))

    @functools.cached_property
    def damping(self) -> Floats:
        """The model's total vol at the money over the quoted one, as a column."""
        if self._is_plain:
            return np.ones((len(self.times), 1))
        return self.at_the_money / np.sqrt(self.quotes.variances(np.ones((len(self.times), 1)), self.times))

    @property
    def convexity(self) -> Floats:
        """What the vol adds to each log forward."""
        return self._moments[1] if self.quotes.process.drivers[0].reverts_spot else np.zeros(len(self.times))

    @property
    def forwards(self) -> Floats:
        """The model's forwards, with any shift added."""
        return self.quotes.forwards(self.times) * np.exp(self.convexity)

    @property
    def quoted_moneyness(self) -> Floats:
        """The quoted strikes over the model's forwards."""
        return self.quotes.moneyness(self.times) * np.exp(-self.convexity)[..., None]

    def total_vols(self, moneyness: Floats) -> Floats:
        """The σ√t of Black's formula."""
        if self._is_plain:
            return np.sqrt(self.quotes.variances(moneyness, self.times))
        quoted = moneyness * np.exp(self.convexity)[..., None]
        variances = self._remembered_variances(np.concatenate([np.ones((*quoted.shape[:-1], 1)), quoted], axis=-1))
        ratios, first = variances[..., 1:] / variances[..., :1], self._moments[0][..., None]  # λ², and σ²t at λ = 1
        if len(self.quotes.process.drivers) == 1:
            return np.sqrt(np.maximum(first * ratios, LEAST_VOL**4))
        (second, third), steps = self._variances_at_higher_vols, (np.sqrt(ratios) - 1) / _STEP
        quadratic = first + steps * (second - first + (steps - 1) / 2 * (third - 2 * second + first))  # Newton's form
        return np.sqrt(np.maximum(quadratic, LEAST_VOL**4))

    def _remembered_variances(self, moneyness: Floats) -> Floats:
        """The quoted variance up to each time, with its earlier parts faded as mean reversion fades them.

        That is ∫ σ²(s) exp(−2α (t − s)) ds, for the rate of reversion α and a forward vol σ that is flat between the
        quoted expiries. Options' implied vols include the fading already, and are taken as they are.
        """
        quotes, times, decay = self.quotes, self.times, np.array(2 * self.quotes.process.drivers[0].decay)
        if not decay or quotes.process.implied_fit(quotes.at_the_money, times, quotes.elapsed) is not None:
            return quotes.variances(moneyness, times)
        pillars, total = quotes.smile.pillars, np.zeros_like(moneyness)
        starts, before = np.full(len(times), quotes.elapsed), total
        for pillar in (*pillars[(pillars > quotes.elapsed) & (pillars < times.max())], times.max()):
            ends = np.minimum(times, pillar)
            after, lengths = quotes.variances(moneyness, ends), np.maximum(ends - starts, 1e-12)
            fading = np.exp(-decay * (times - ends)) * decayed_length(decay, lengths) / lengths
            total, starts, before = total + np.maximum(after - before, 0.0) * fading[:, None], ends, after
        return np.maximum(total, LEAST_VOL**4)

    @functools.cached_property
    def _is_plain(self) -> bool:
        first, *further = self.quotes.process.drivers
        loading = self.quotes.process.exponentials(self.times, 0.0)[0].loadings[0]
        return not further and not first.decay and bool(np.all(loading == 1.0))

    @functools.cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The log price's variance at λ = 1, and the `convexity`."""
        return self._moments_at(1.0)

    @functools.cached_property
    def _variances_at_higher_vols(self) -> list[Floats]:
        return [self._moments_at(1 + steps * _STEP)[0][..., None] for steps in (1, 2)]

    def _moments_at(self, multiplier: float) -> tuple[Floats, Floats]:
        quotes, curve = self.quotes, self.quotes.at_the_money.scaled(multiplier)
        return exponent_moments(quotes.process, curve, self.times, quotes.elapsed, quotes.further)
