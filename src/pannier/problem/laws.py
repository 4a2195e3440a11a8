"""Each model's log price: ln S(t) = trend(t) + loading(t) y(t) − the drifts that come from vols."""

import dataclasses

import numpy as np

from pannier.arrays import Floats
from pannier.market.assets import FX, GBM, Black, Schwartz
from pannier.market.clock import year_fraction
from pannier.market.market import Market


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """One entry for each time asked for. The last three are derivatives of `trend`, for the Greeks."""

    trend: Floats
    loading: Floats
    by_log_price: Floats
    by_rate: Floats
    by_ageing: Floats  # per year that passes while the fixing's date stays


def decay_of(name: str, market: Market) -> float:
    asset = market.assets[name]
    return asset.mean_reversion if isinstance(asset, Black | Schwartz) else 0.0


def law_of(name: str, times: Floats, market: Market) -> Law:
    asset = market.assets[name]
    zeros, ones = np.zeros(len(times)), np.ones(len(times))
    if isinstance(asset, Black):
        loading = ones
        if asset.maturity is not None:
            remaining = np.maximum(year_fraction(asset.maturity, market.date, "maturity") - times, 0.0)
            loading = np.exp(-asset.mean_reversion * remaining)
        return Law(np.log(asset.forward) + zeros, loading, ones, zeros, zeros)
    if isinstance(asset, Schwartz):
        memory = np.exp(-asset.mean_reversion * times)
        excess = (np.log(asset.spot) - asset.log_mean) * memory
        return Law(asset.log_mean + excess, ones, memory, zeros, asset.mean_reversion * excess * (times > 0))
    own_yield = asset.dividend_yield if isinstance(asset, GBM) else asset.rate
    home = market.assets.get(market._fx_names.get(name, ""))
    growth = (home.rate if isinstance(home, FX) else market.rate) - own_yield
    return Law(np.log(asset.spot) + growth * times, ones, ones, zeros if home else times, -growth * (times > 0))
