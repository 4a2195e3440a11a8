"""A price that reprices its vol surface: S(t) = F(t) G_t(Z_t), with G_t the marginal that is fitted for the time t.

Z_t is the Gaussian exponent of the price's own model, standardised, so a fixing is three lognormal terms and a constant
on the model's drivers. The drivers only set the correlation between dates: a Gaussian copula.

A martingale has Cov(S_s, S_t) = Var S_s. To first order in Z that holds if the driver's variance grows as E[G_t′]², so
the driver's vol is the vol at the money, scaled to do so.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats
from pannier.market.day_count import SAME_TIME
from pannier.market.implied import ImpliedFit
from pannier.market.process import Exponential, Process
from pannier.market.volatility import Smile, VolCurve
from pannier.problem.smiles.exponent import exponent_moments
from pannier.problem.smiles.quotes import LEAST_VOL, QuotedSmile
from pannier.problem.smiles.surface import FittedSurface
from pannier.problem.smiles.targets import Targets


class Shape(NamedTuple):
    """For each of a fixing's exponentials, its share of the forward and its multiple of the loadings: (times, 4).

    The last exponential is G's constant. `convexity` is what the vol adds to each log forward.
    """

    shares: Floats
    multiples: Floats
    convexity: Floats


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ConsistentPrice(Process):
    """`quotes` has the price's own model and its smile."""

    quotes: QuotedSmile
    fits: dict[tuple[float, bool], FittedSurface]
    # The last exponentials, by their times and the time elapsed. Greeks ask again for each price that a bump leaves.
    _last: dict[tuple[bytes, float], Sequence[Exponential]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, model: Process, smile: Smile) -> "ConsistentPrice":
        return cls.on(FittedSurface.of(QuotedSmile(model, smile), beyond_quotes=False))

    @classmethod
    def on(cls, surface: FittedSurface) -> "ConsistentPrice":
        """The price of a surface that has been fitted today, up to its last quote."""
        quotes, model = surface.quotes, surface.quotes.process
        drivers = [dataclasses.replace(driver, reverts_spot=False) for driver in model.drivers]
        drivers[0] = dataclasses.replace(drivers[0], vol=driver_vol(surface))
        fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Process)}
        fields |= {"drivers": tuple(drivers), "steady_growth": None}
        return cls(**fields, quotes=quotes, fits={(0.0, False): surface})

    @classmethod
    def refitted(
        cls, moved: Sequence[tuple["ConsistentPrice", Process, Smile]], elapsed: float
    ) -> list["ConsistentPrice"]:
        """Each price on a moved market's model and smile, with the fits that it has for today and for `elapsed`.

        They keep its checks of the fit, so that no scenario falls back to another convention than today's.
        """
        keys = [[key for key in list(price.fits) if key[0] in (0.0, elapsed)] for price, _, _ in moved]
        smiles = [
            (QuotedSmile(model, smile, time), is_beyond)
            for (_, model, smile), own in zip(moved, keys, strict=True)
            for time, is_beyond in own
        ]
        surfaces, prices = iter(FittedSurface.each_of(smiles)), []
        for (price, _, _), own in zip(moved, keys, strict=True):
            fits = {key: dataclasses.replace(next(surfaces), checks=dict(price.fits[key].checks)) for key in own}
            prices.append(dataclasses.replace(cls.on(fits[0.0, False]), fits=fits, _last={}))
        return prices

    @property
    def unit(self) -> float:
        return self.quotes.process.unit

    def implied_fit(self, quoted: VolCurve, fixings: Floats, elapsed: float) -> ImpliedFit | None:
        return self.quotes.process.implied_fit(quoted, fixings, elapsed)

    def surface(self, last_time: float, elapsed: float = 0.0) -> FittedSurface:
        """The fit that reaches `last_time`. Times past the last quote are fitted only if a trade needs them."""
        key = elapsed, bool(last_time > self.quotes.smile.pillars[-1] + SAME_TIME)
        if key not in self.fits:
            self.fits[key] = FittedSurface.of(dataclasses.replace(self.quotes, elapsed=elapsed), key[1])
        return self.fits[key]

    def exponentials(self, times: Floats, elapsed: float) -> Sequence[Exponential]:
        key = times.tobytes(), elapsed
        if (found := self._last.get(key)) is None:
            self._last.clear()
            found = self._last[key] = self._exponentials(times, elapsed)
        return found

    def shape(self, times: Floats, elapsed: float) -> Shape:
        """Of the fixings at `times`, which are after `elapsed`."""
        vol = self.drivers[0].vol
        assert isinstance(vol, VolCurve)
        return shape_of(self.surface(times.max(), elapsed), vol, times)

    def _exponentials(self, times: Floats, elapsed: float) -> Sequence[Exponential]:
        model, is_random = self.quotes.process, times > elapsed + SAME_TIME
        lognormal, *constants = model.exponentials(times, elapsed)
        shares, multiples, convexity = np.zeros((len(times), 4)), np.zeros((len(times), 4)), np.zeros(len(times))
        shares[:, 3] = 1.0
        if is_random.any():
            shares[is_random], multiples[is_random], convexity[is_random] = self.shape(times[is_random], elapsed)
        common = lognormal._replace(log_growth=lognormal.log_growth + convexity)
        parts = [
            common._replace(level=lognormal.level * share, loadings=tuple(multiple * each for each in common.loadings))
            for share, multiple in zip(shares.T, multiples.T, strict=True)
        ]
        return (*parts, *constants)


def shape_of(surface: FittedSurface, vol: VolCurve, times: Floats) -> Shape:
    """`vol` is that of the first driver."""
    quotes, targets = surface.quotes, Targets(surface.quotes, times)
    marginals = surface.marginals(targets)
    variances = exponent_moments(quotes.process, vol, times, quotes.elapsed, quotes.further)[0]
    shares, multiples = np.zeros((2, *variances.shape, 4))
    shares[..., :3], multiples[..., :3] = (
        marginals.weights / marginals.slopes,
        marginals.slopes / np.sqrt(variances)[..., None],
    )
    shares[..., 3] = 1 - shares.sum(axis=-1)
    return Shape(shares, multiples, targets.convexity)


def driver_vol(surface: FittedSurface) -> VolCurve:
    """The curve whose total variance at each fitted expiry is the one at the money times (E[G′] / s)²."""
    curve = surface.quotes.at_the_money
    pillars = curve.pillars[curve.pillars <= surface.times[-1]]
    scales = np.exp(surface.parameters[..., surface.times.searchsorted(pillars), 0])
    totals = np.maximum.accumulate((curve.implied[..., : len(pillars)] * scales) ** 2 * pillars, axis=-1)
    lengths = np.diff(pillars, prepend=0.0)
    forward = np.maximum(np.sqrt(np.diff(totals, prepend=0.0) / lengths), LEAST_VOL)
    return VolCurve(pillars, np.sqrt(np.cumsum(forward**2 * lengths, axis=-1) / pillars), forward)
