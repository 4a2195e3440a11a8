"""Adds the assets' vols to the Gaussian law of simulated scenarios.

Over the horizon h, an asset's vols are multiplied by exp(ν √h Z − ν² h / 2), with ν its `vol_of_vol` and

    Z = ρ R + √(1 − ρ²) W.

R is the asset's standardised log return, and ρ its `vol_correlation`. The remainders W are independent of all prices,
and correlate with each other as the prices do. A strip's R is that of its first contract that outlasts the horizon.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pannier.core import limits
from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.market.market import risk_factors
from pannier.market.risk_factors import RiskFactors
from pannier.problem.law.covariance import Covariance
from pannier.problem.law.drivers import Drivers
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.book import Book
from pannier.risk.scenarios.law import mean_and_covariance

ByAsset = float | Mapping[str, float]


class VolLaw(NamedTuple):
    """The settings `vol_of_vol` and `vol_correlation`."""

    vol_of_vol: ByAsset
    correlation: ByAsset


@dataclasses.dataclass(frozen=True, eq=False)
class VolRows:
    """Turns the Gaussian rows of a scenario into its moves. The log multipliers follow `first` log returns.

    The market's price i takes the one in row `rows[i]`, up to `most[i]`, which keeps its vols within their limit.
    """

    first: int
    rows: Ints
    is_moved: Floats
    most: Floats

    def moves(self, backend: Backend, gaussians: DeviceArray) -> DeviceArray:
        xp = backend.xp
        changes = xp.expm1(gaussians[self.first :])[backend.constant(self.rows)] * backend.constant(self.is_moved)
        return xp.concatenate([gaussians[: self.first], xp.minimum(changes, backend.constant(self.most))])


def law_with_vols(book: Book, drift: ByAsset | None, law: VolLaw | None) -> tuple[Floats, Covariance, VolRows | None]:
    """Returns the mean and covariance of the book's log returns, followed by those of the log multipliers."""
    market, horizon, dated = book.valuation.market, book.valuation.horizon, book.risk_factors
    factors = risk_factors(market)
    leaders, by_price, sizes, correlations = _vol_factors(book, factors, law)
    if not leaders:
        return *mean_and_covariance(dated, market, horizon, drift), None
    counts = [len(factors.processes[factors.names[at]].drivers) for at in leaders]
    owner, factor = np.repeat(np.arange(len(leaders)), counts), np.concatenate([np.arange(each) for each in counts])
    own, own_rows = DatedRiskFactors.of(np.array(leaders)[owner], factor, np.full(len(owner), horizon))
    both = DatedRiskFactors.union([dated, own])
    means, prices = mean_and_covariance(both, market, horizon, drift)
    kept, returns = both.rows_of(dated), both.rows_of(own)[own_rows]

    members = np.zeros((len(both), len(leaders)))
    members[returns, owner] = 1.0
    deviations = np.sqrt((members * prices.matvec(members)).sum(axis=0))
    correlations = correlations * (deviations > 0)  # a price with no vol has no return to follow
    on_returns = sizes * math.sqrt(horizon) * correlations / np.where(deviations > 0, deviations, 1.0)
    drivers, count = prices.drivers, len(prices.drivers.names)
    matrix = np.zeros((count + len(leaders),) * 2)
    matrix[:count, :count], matrix[count:, count:] = drivers.correlation, factors.correlation[np.ix_(leaders, leaders)]
    extended = Drivers(
        (*drivers.names, *(f"{factors.names[at]} (vol)" for at in leaders)),
        np.append(drivers.decay, np.zeros(len(leaders))),
        matrix,
        drivers.times,
        np.hstack([drivers.vols, np.ones((len(drivers.times), len(leaders)))]),
        drivers.normal,
    )
    every, links = np.arange(len(leaders)), np.append(kept, returns)
    term = np.concatenate([np.arange(len(dated)), len(dated) + owner, len(dated) + every])
    driver = np.append(prices.driver[links], count + every)
    step = np.append(prices.step[links], np.full(len(leaders), prices.step[returns[0]]))
    loading = np.concatenate(
        [prices.loading[kept], prices.loading[returns] * on_returns[owner], sizes * np.sqrt(1 - correlations**2)]
    )
    order = term.argsort(kind="stable")
    order = order[(loading[order] != 0) | (term[order] < len(dated))]
    covariance = Covariance(extended, term[order], driver[order], step[order], loading[order])
    rows = VolRows(
        len(dated), np.maximum(by_price, 0), (by_price[:, None] >= 0) * 1.0, _largest_moves(factors)[:, None]
    )
    return np.append(means[kept], -(sizes**2) * horizon / 2), covariance, rows


def _vol_factors(book: Book, factors: RiskFactors, law: VolLaw | None) -> tuple[list[int], Ints, Floats, Floats]:
    """Returns each Z's price, each price's Z or −1, and each Z's ν and ρ. Contracts with equal ν and ρ share a Z."""
    by_price, found = np.full(len(factors.names), -1), dict[tuple[str, float, float], int]()
    if law is None:
        return [], by_price, np.zeros(0), np.zeros(0)
    sizes, correlations = (
        factors.by_price(law.vol_of_vol, "vol_of_vol"),
        factors.by_price(law.correlation, "vol_correlation"),
    )
    held = {factors.asset_of[factors.names[at]] for position in book.positions for at in position.vol_prices}
    leaders: list[int] = []
    for at, (name, process) in enumerate(factors.processes.items()):
        if sizes[at] and factors.asset_of[name] in held and process.last_time > book.valuation.horizon:
            by_price[at] = found.setdefault((factors.asset_of[name], sizes.item(at), correlations.item(at)), len(found))
            leaders += [at] * (len(found) > len(leaders))
    return leaders, by_price, sizes[leaders], correlations[leaders]


def _largest_moves(factors: RiskFactors) -> Floats:
    """Returns the relative rise that takes each price's largest vol nearly to the limit. A normal price has none."""
    processes = factors.processes.values()
    largest = [
        np.max(getattr(each.quoted_vol, "vols", each.quoted_vol)) * (each.normal_vol is None) for each in processes
    ]
    return np.maximum(0.99 * limits.VOL / np.maximum(largest, 1e-6) - 1, 0.0)
