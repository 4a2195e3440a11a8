"""Builds scenarios from a user's own returns, vol shifts and correlations.

A return r over the horizon h gives a price at time t ≤ h the log return (t / h) ln(1 + r).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pannier.core.checks.messages import suggest
from pannier.core.errors import InputError
from pannier.market.market import Market
from pannier.market.market import risk_factors as market_factors
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.ageing.model_returns import ReturnsToMoves, check_returns
from pannier.risk.revaluation.profits import StoredReturns
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.scenarios.stress import Scenario
from pannier.risk.scenarios.stressed_correlation import with_contract_pairs
from pannier.risk.scenarios.vol_shifts import vol_shifts_of


def user_scenarios(
    given: Any,
    risk_factors: DatedRiskFactors,
    market: Market,
    horizon: float,
    field: str,
    held: DatedRiskFactors | None = None,
) -> ScenarioSet:
    """Returns the scenarios of a list of `Scenario` or of a table of returns. `field` names them in errors.

    `held` are the book's own risk factors, if they are fewer.
    """
    fractions = risk_factors.times / horizon if horizon else np.ones(len(risk_factors))
    factors, to_moves = market_factors(market), ReturnsToMoves.of(risk_factors, market)
    if isinstance(given, Mapping):
        assets = [name for name in given if name != "name"]
        returns = np.array([*(given[name] for name in assets), np.zeros(len(given[assets[0]]))])
        columns, count = factors.match(assets, field), returns.shape[1]
        for (name, process), column in zip(factors.processes.items(), columns.tolist(), strict=True):
            check_returns(process, name, returns[column], f"{field}: under {assets[column]!r}, at index {{}},")
        generator = StoredReturns(returns, columns[risk_factors.prices], fractions, to_moves)
        return ScenarioSet("own", count, generator, np.arange(count), [market], names=given.get("name"))
    returns, markets, market_indices = np.empty((len(factors.names), len(given))), [market], []
    known: dict[Any, int] = {None: 0}
    for index, scenario in enumerate(given):
        where, key = f"{field}[{index}]", scenario.correlation
        returns[:, index] = factors.by_price(scenario.returns, f"{where}.returns")
        market_indices.append(known.setdefault(key, len(known)))
        if len(known) > len(markets):
            markets.append(_stressed_market(market, scenario, where, held or risk_factors))
    for (name, process), own in zip(factors.processes.items(), returns, strict=True):
        check_returns(process, name, own, field + "[{}].returns:")
    prices, rows = np.unique(risk_factors.prices, return_inverse=True)
    generator, names = StoredReturns(returns[prices], rows, fractions, to_moves), [scenario.name for scenario in given]
    found = ScenarioSet("own", len(given), generator, np.arange(len(given)), markets, np.array(market_indices), names)
    shifts = vol_shifts_of(given, market, field)
    return found if shifts is None else found.with_vol_moves("shifts", shifts, np.arange(len(shifts)))


def _stressed_market(market: Market, scenario: Scenario, where: str, held: DatedRiskFactors) -> Market:
    """Returns the market with the scenario's correlations."""
    factors = market_factors(market)
    correlation: Any = scenario.correlation
    of_contracts: dict[tuple[str, str], float] = {}
    if isinstance(correlation, Mapping):
        places, matrix = {name: at for at, name in enumerate(market.assets)}, factors.asset_correlation.copy()
        known = [*places, *factors.names]
        for name, row in correlation.items():
            for label in (label for label in (name, *row) if label not in known):
                raise InputError(f"{where}.correlation: {label!r} is not in assets; {suggest(label, known)}")
            for other, entry in row.items():
                if name not in places or other not in places:
                    of_contracts[name, other] = entry
                    continue
                # A pair given in both orders keeps both entries, so that the market can refuse them if they differ.
                matrix[places[other], places[name]] = correlation.get(other, {}).get(name, entry)
                matrix[places[name], places[other]] = entry
        correlation = matrix
    try:
        market = market if correlation is None else dataclasses.replace(market, correlation=correlation)
    except InputError as error:
        raise InputError(f"{where}: gives a market that is not valid: {error}") from None
    if not of_contracts:
        return market
    names = [factors.names[at] for at in np.unique(held.prices).tolist()]
    return with_contract_pairs(market, of_contracts, names, f"{where}.correlation")
