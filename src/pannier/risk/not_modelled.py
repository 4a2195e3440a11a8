"""Finds the risks that a book has and that its scenarios do not move, each with its size in money.

vol           the change in value for one vol point, netted for each asset and added over the assets
correlation   the change for one point of every correlation, netted over the trades on the same assets
curve shape   the change if the months that the book is long rise by 1% against those that it is short, where the
              scenarios move them all in proportion. Only the part that offsets counts, since the rest is in VaR.
"""

import collections
import dataclasses
import math

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.errors import InputError
from pannier.market.market import risk_factors
from pannier.risk.results import NotModelled
from pannier.risk.revaluation.book import Book, holding_error, prepare
from pannier.risk.revaluation.pricers.exposures import Exposure, curve_prices
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet

_SAMPLE = 2_048  # simulated scenarios that show what moves; of any others, all are looked at, so many at a time
_AS_ONE = 1e-6  # two prices move as one if the squared sine of the angle between their moves is below this
_NEGLIGIBLE = 1e-10  # a smaller share of the book's gross size is rounding error


def not_modelled(workers: Workers, book: Book, scenarios: ScenarioSet) -> tuple[NotModelled, ...]:
    factors, dated = risk_factors(book.valuation.market), book.risk_factors
    assets = [factors.asset_of[name] for name in factors.names]
    vegas, deltas = np.zeros((2, len(assets))).tolist()
    correlations, by_month = (
        collections.defaultdict[frozenset[str], float](float),
        collections.defaultdict[tuple[int, int], float](float),
    )
    products, vol_moves = _moves_seen(workers, book, scenarios)
    for exposure in _exposures(workers, book, vol_moves):
        own_vegas = exposure.vegas or [0.0] * len(exposure.prices)
        for price, delta, vega in zip(exposure.prices, exposure.deltas, own_vegas, strict=True):
            deltas[price] += delta
            vegas[price] += vega
        if exposure.correlation:
            correlations[frozenset(assets[price] for price in exposure.prices)] += exposure.correlation
        for price, month, delta in exposure.dated or ():
            by_month[price, month] += delta

    by_asset = collections.defaultdict[str, float](float)
    for asset, vega, moves in zip(assets, vegas, vol_moves.tolist(), strict=True):
        by_asset[asset] += vega * (not moves)
    offsets = [_offsetting([deltas[at] for at in together]) for together in _moving_as_one(book, products)]
    for price in curve_prices(book.valuation.market) & set(dated.prices.tolist()):
        if not factors.processes[factors.names[price]].drivers[0].decay:
            offsets.append(_offsetting([delta for (own, _), delta in by_month.items() if own == price]))
    sizes = {
        "vol": math.fsum(map(abs, by_asset.values())),
        "correlation": math.fsum(map(abs, correlations.values())) * (len(scenarios.markets) == 1),
        "curve shape": math.fsum(offsets),
    }
    least = max(book.rounding, _NEGLIGIBLE * math.fsum(position.size for position in book.positions))
    return tuple(NotModelled(risk, size) for risk, size in sizes.items() if size > least)


def _exposures(workers: Workers, book: Book, vol_moves: Floats) -> list[Exposure]:
    """Returns each position's. One that was prepared without its vegas gets them if any of its vols stay still."""
    found = [position.exposure for position in book.positions]
    places = [at for at, each in enumerate(found) if each.vegas is None and not vol_moves[list(each.prices)].all()]
    held, holdings = dataclasses.replace(book.valuation, vol_moves=None), [book.positions[at].holding for at in places]
    for at, position in zip(places, prepare(workers, 0.0, held, holdings, priced=False) if places else (), strict=True):
        if isinstance(position, InputError):
            raise holding_error(book.positions[at].holding, position)
        found[at] = position.exposure
    return found


def _moves_seen(workers: Workers, book: Book, scenarios: ScenarioSet) -> tuple[Floats, Floats]:
    """Returns the products of each two prices' moves over the scenarios, and whether each price's vols ever move."""
    dated, count = book.risk_factors, len(risk_factors(book.valuation.market).names)
    is_simulated, prices = scenarios.source == "simulation", np.unique(dated.prices)
    totals, products, vol_moves = (
        (dated.prices[dated.latest] == prices[:, None]) * 1.0,
        np.zeros((len(prices),) * 2),
        np.zeros(count, bool),
    )
    end = min(scenarios.count, _SAMPLE // 8) if is_simulated else scenarios.count
    for start in range(0, end, _SAMPLE):
        moves = host_log_returns(workers, scenarios.generator, np.arange(start, min(start + _SAMPLE, end)))
        returns = totals @ moves[dated.latest]
        returns -= returns.mean(axis=1, keepdims=True) * is_simulated  # their drifts differ, and are no risk
        products += returns @ returns.T
        vol_moves |= moves[len(dated) :].any(axis=1) if len(moves) > len(dated) else False
    return products, vol_moves


def _moving_as_one(book: Book, products: Floats) -> list[list[int]]:
    """Returns the sets of a strip's contracts whose moves are all in proportion, or that do not move."""
    factors, sets = risk_factors(book.valuation.market), list[tuple[str, int, list[int]]]()
    for row, price in enumerate(np.unique(book.risk_factors.prices).tolist()):
        asset = factors.asset_of[factors.names[price]]
        for own, first, members in sets:
            if (
                own == asset
                and products[row, first] ** 2 >= (1 - _AS_ONE) * products[row, row] * products[first, first]
                and (products[row, row] > 0) == (products[first, first] > 0)
            ):
                members.append(price)
                break
        else:
            sets.append((asset, row, [price]))
    return [members for _, _, members in sets]


def _offsetting(deltas: list[float]) -> float:
    return min(sum(each for each in deltas if each > 0), -sum(each for each in deltas if each < 0))
