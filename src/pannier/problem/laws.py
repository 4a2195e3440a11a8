"""Each model's log price: ln S(t) = trend(t) + loading(t) y(t) − the drifts that come from vols."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from pannier.arrays import Floats, Ints
from pannier.market.assets import Schwartz
from pannier.market.market import Market


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """One entry for each time asked for. The last three are derivatives of `trend`, for the Greeks."""

    trend: Floats
    loading: Floats
    by_log_price: Floats
    by_rate: Floats  # for a parallel shift of the market's zero rates
    by_ageing: Floats  # per year that passes while the fixing's date stays


def decay_of(name: str, market: Market) -> float:
    return market._quotes[name].decay


def law_of(name: str, times: Floats, market: Market, elapsed: float = 0.0) -> Law:
    """The law of a driver at `times`, in years from the market's date.

    It is seen from `elapsed` years later, with spots and futures where they are now and curves on their dates.
    """
    quote = market._quotes[name]
    model, log_price = quote.model, math.log(quote.price)
    zeros, ones = np.zeros(len(times)), np.ones(len(times))
    start = np.minimum(times, elapsed) if elapsed else 0.0
    if quote.log_forwards is not None:
        return Law(np.interp(times, *quote.log_forwards), ones, ones, zeros, zeros)
    if isinstance(model, Schwartz):
        memory = np.exp(-model.mean_reversion * (times - start))
        excess = (log_price - model.log_mean) * memory
        return Law(model.log_mean + excess, ones, memory, zeros, model.mean_reversion * excess * (times > 0))
    if quote.own_yield is None:
        loading = np.exp(-quote.decay * np.maximum(quote.last_time - times, 0.0)) if quote.decay else ones
        return Law(log_price + zeros, loading, ones, zeros, zeros)
    paid, earned = quote.own_yield, (quote.fx and market._quotes[quote.fx].own_yield) or market._rates
    growth = earned.integral(times) - paid.integral(times)
    if elapsed:
        growth -= earned.integral(start) - paid.integral(start)
    by_ageing = (paid.short_rate - earned.short_rate) * (times > 0)
    return Law(log_price + growth, ones, ones, zeros if quote.fx else times - start, by_ageing)


def link_laws(names: Sequence[str], driver: Ints, times: Floats, market: Market, elapsed: float = 0.0) -> Law:
    """The law of `names[driver[k]]` at `times[k]`, for each k."""
    if len(names) == 1:
        return law_of(names[0], times, market, elapsed)
    table = np.empty((len(dataclasses.fields(Law)), len(times)))
    order = np.argsort(driver, kind="stable")
    bounds = np.searchsorted(driver[order], np.arange(len(names) + 1)).tolist()
    for name, start, stop in zip(names, bounds, bounds[1:], strict=False):
        links = order[start:stop]
        table[:, links] = tuple(vars(law_of(name, times[links], market, elapsed)).values())
    return Law(*table)
