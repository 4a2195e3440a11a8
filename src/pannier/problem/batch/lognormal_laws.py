"""The forwards and dense covariances of many sums of plain legs (`plain_legs.py`), with a leading axis.

The models are applied once to all the batch's fixings. For two of them, on prices i and j at times t and u,

    C = loading_i loading_j ρ_ij ∫₀^min(t, u) v_i(s) v_j(s) exp(−α_i (t − s) − α_j (u − s)) ds,

as in `drivers.py`. The integral is cut only where the vols of a sum's own prices change, so its bits depend on no
other sum.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from pannier.core import limits
from pannier.core.arrays import Bools, Floats, Ints
from pannier.market.process import Process
from pannier.market.risk_factors import RiskFactors
from pannier.market.volatility import Smile, VolCurve, vol_curve
from pannier.problem.batch.plain_legs import PlainUnderlying
from pannier.problem.batch.smile_readings import read_forward_vols, term_moneyness
from pannier.problem.law.drivers import decayed_length
from pannier.problem.law.terms import Links, expand
from pannier.problem.legs.products import Products

_UNREAD = vol_curve(0.0, None, "vol")


@dataclasses.dataclass(frozen=True, eq=False)
class PlainFixings:
    """Every open fixing of a batch's plain legs, `elapsed` years from now. Each is one term with one link.

    `prices` are positions among the risk factors, and `times` count from `elapsed`. `vols` are each price's first
    forward vols, and `sloped` has the curves of the prices whose vols change. A price in `smiles` has no vols
    until a sum reads them.
    """

    links: Links
    prices: Ints
    times: Floats
    forwards: Floats
    in_range: Bools
    decays: Floats
    vols: Floats
    sloped: dict[int, VolCurve]
    correlation: Floats
    elapsed: float
    smiles: dict[int, tuple[Process, Smile]]

    @classmethod
    def of(cls, products: Products, factors: RiskFactors, elapsed: float) -> "PlainFixings":
        positions = np.flatnonzero(np.bincount(products.asset)).tolist()
        names = [factors.names[position] for position in positions]
        terms, drivers = expand(products, names, factors, elapsed), [factors.processes[n].drivers[0] for n in names]
        curves = [driver.vol if isinstance(driver.vol, VolCurve) else _UNREAD for driver in drivers]
        vols = zip(positions, names, (driver.vol for driver in drivers), strict=True)
        links, every_price = terms.links, np.arange(len(factors.names))
        in_range = np.abs(np.log(links.level) + links.log_growth) < limits.LARGEST_LOG
        return cls(
            links,
            products.asset,
            np.maximum(links.time - elapsed, 0.0),
            terms.weights * (links.level * np.exp(links.log_growth * in_range)),
            in_range,
            np.array([driver.decay for driver in drivers])[links.price],
            np.array([curve.forward.item(0) for curve in curves])[links.price],
            {position: curve for position, curve in zip(positions, curves, strict=True) if len(curve.pillars) > 1},
            factors.aged_correlation(every_price, elapsed)[0] if elapsed else factors.correlation,
            elapsed,
            {position: (factors.processes[name], vol) for position, name, vol in vols if isinstance(vol, Smile)},
        )


@dataclasses.dataclass(frozen=True, eq=False)
class LognormalLaws:
    """Some sums, as their terms' places in `fixings`: (sums, width). Padding is not `is_term`, and repeats a term."""

    fixings: PlainFixings
    underlyings: Sequence[PlainUnderlying]
    places: Ints
    is_term: Bools

    @classmethod
    def of(cls, fixings: PlainFixings, underlyings: Sequence[PlainUnderlying], width: int) -> "LognormalLaws":
        lists = [each.fixings for each in underlyings]
        is_term = np.arange(width) < np.array(list(map(len, lists)))[:, None]
        places = np.zeros(is_term.shape, np.int64)
        places[is_term] = np.fromiter(itertools.chain.from_iterable(lists), np.int64)
        return cls(fixings, underlyings, np.where(is_term, places, places[:, :1]), is_term)

    @property
    def forwards(self) -> Floats:
        return self.fixings.forwards[self.places] * self.is_term

    @property
    def in_range(self) -> Bools:
        """Whether each sum's forwards and variances are numbers within the limits. `reduce` refuses any other."""
        variances = self.covariance.diagonal(axis1=1, axis2=2)
        return np.asarray((self.fixings.in_range[self.places] & (variances < limits.LARGEST_LOG)).all(axis=1))

    @functools.cached_property
    def covariance(self) -> Floats:
        return self.covariance_under(*self._vol_steps(self.fixings.prices[self.places]))

    def covariance_under(self, knots: Floats, vols: Floats) -> Floats:
        """The covariances with these vols, laid out as by `_vol_steps`."""
        fixings, places = self.fixings, self.places
        times, decays, prices = fixings.times[places], fixings.decays[places], fixings.prices[places]
        loadings, earlier = fixings.links.loading[places] * self.is_term, np.minimum(times[:, None], times[:, :, None])
        total: Floats | None = None
        for step, step_vols in enumerate(vols):
            ends = earlier if len(vols) == 1 else np.minimum(earlier, knots[step + 1][:, None, None])
            part = np.maximum(ends - knots[step][:, None, None], 0.0) if step else ends
            if decays.any():
                since = decays[:, :, None] * (times[:, :, None] - ends)
                part = decayed_length(decays[:, None] + decays[:, :, None], part)
                part *= np.exp(-since - since.transpose(0, 2, 1))
            sizes = loadings * step_vols
            part = sizes[:, None] * sizes[:, :, None] * part
            total = part if total is None else total + part
        assert total is not None
        total *= fixings.correlation.take(prices[:, None] + prices[:, :, None] * len(fixings.correlation))
        return total

    def _vol_steps(self, prices: Ints) -> tuple[Floats, Floats]:
        """The times at which each sum's vols change, (steps + 1, sums), and its terms' vols, (steps, sums, width).

        A sum with fewer steps than others has infinite times at the end, and so steps of no length.
        """
        fixings, flat = self.fixings, self.fixings.vols[self.places]
        if not fixings.sloped and not fixings.smiles:
            return np.zeros((1, len(flat))), flat[None]
        pillars = {price: curve.pillars[:-1].tolist() for price, curve in fixings.sloped.items()}
        pillars |= {price: smile.pillars[:-1].tolist() for price, (_, smile) in fixings.smiles.items()}
        own = [
            sorted(
                {t for price in each.prices for t in pillars.get(price, ()) if fixings.elapsed < t < each.last_fixing}
            )
            for each in self.underlyings
        ]
        steps = max(map(len, own)) + 1
        knots = np.array([[fixings.elapsed, *times, *[np.inf] * (steps - len(times))] for times in own]).T
        vols = np.repeat(flat[None], steps, axis=0)
        present = set(prices.ravel().tolist())
        for price in fixings.sloped.keys() & present:
            (sums, terms), curve = np.nonzero(prices == price), fixings.sloped[price]
            vols[:, sums, terms] = curve.forward[curve.pillars[:-1].searchsorted(knots[:-1, sums], "right")]
        if smiling := fixings.smiles.keys() & present:
            strikes = np.array([each.strike for each in self.underlyings])
            moneyness = term_moneyness(self.forwards, fixings.times[self.places] > 0, prices, strikes)
            for price in smiling:
                (sums, terms), (process, smile) = np.nonzero(prices == price), fixings.smiles[price]
                read = read_forward_vols(process, smile, moneyness[sums, terms])
                segments = smile.pillars[:-1].searchsorted(knots[:-1, sums], "right")
                vols[:, sums, terms] = read[np.arange(len(sums)), segments]
        return knots - fixings.elapsed, vols
