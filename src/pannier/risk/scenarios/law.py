"""The Gaussian law of the risk factors' log returns under the market's own models.

A price's log return up to time t is Σ_f loading_f(t) y_f(t) over its drivers, plus the mean that makes its expectation
the forward, or with a `drift` μ today's price times exp(μt). Returns are measured from the base scenario.
"""

from collections.abc import Mapping

import numpy as np

from pannier.core.arrays import Floats
from pannier.market.market import Market, risk_factors
from pannier.problem.law.covariance import Covariance
from pannier.problem.law.joint_law import joint_law
from pannier.problem.law.terms import expand
from pannier.problem.legs.products import Products
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors, label_rows


def mean_and_covariance(
    dated: DatedRiskFactors, market: Market, horizon: float, drift: float | Mapping[str, float] | None
) -> tuple[Floats, Covariance]:
    """Returns the mean and the covariance of the log returns of `dated`. Smiles are read at the money."""
    factors = risk_factors(market)
    observation, firsts = label_rows(np.column_stack([dated.times, dated.prices]))  # a price at a time
    prices, times = dated.prices[firsts], dated.times[firsts]
    names = factors.with_exchange_rates({factors.names[position] for position in prices.tolist()})
    products = Products.of_prices(prices, times)
    law = joint_law(products, names, factors)

    # A price moves as its first exponential does, and that has a link to each of its drivers.
    leading = law.sum_index.searchsorted(np.arange(len(prices)))
    whole, links = law.covariance, law.covariance.first_links[leading[observation]] + dated.factors
    covariance = Covariance(
        whole.drivers, np.arange(len(dated)), whole.driver[links], whole.step[links], whole.loading[links]
    )

    base = expand(products, names, factors, horizon)
    base_terms = base.forwards_without_vol()
    units = np.bincount(base.sum_index, np.abs(base_terms))
    expected = np.bincount(law.sum_index, law.forwards) + law.constants
    if drift is not None:
        rates, today = factors.by_price(drift, "drift", np.nan), [each.price for each in factors.processes.values()]
        expected = np.where(np.isnan(rates[prices]), expected, np.array(today)[prices] * np.exp(rates[prices] * times))
    changes = (expected - np.bincount(base.sum_index, base_terms) - base.constants) / units
    totals, variances = np.empty(len(prices)), whole.variances[leading]
    for position in np.unique(prices).tolist():
        own = prices == position
        totals[own] = factors.processes[factors.names[position]].move_of(changes[own], variances[own])

    # Each further driver has its own Itô drift, and the first has the rest of the price's mean.
    means = -covariance.variances / 2 * (dated.factors > 0)
    means += (totals - np.bincount(observation, means))[observation] * (dated.factors == 0)
    return means * (dated.times > 0), covariance
