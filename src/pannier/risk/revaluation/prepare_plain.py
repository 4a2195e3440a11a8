"""Prepares the holdings of `plain_trades.py` a stack at a time. The formula values them all."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.caveats import HeldWarning, gathering_caveats, holding_warnings, report
from pannier.kernels.backend import Backend
from pannier.market.market import risk_factors
from pannier.risk.revaluation.ageing.aged_stack import AgedStack
from pannier.risk.revaluation.ageing.aged_trade import on_host, sums_and_ratios
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.ageing.valuation import Valuation
from pannier.risk.revaluation.plain_smiles import plain_underlyings
from pannier.risk.revaluation.plain_trades import PlainTrade, PlainTrades, plain_trades
from pannier.risk.revaluation.preparation import with_reported_prices
from pannier.risk.revaluation.pricers import exposures
from pannier.risk.revaluation.pricers.exposures import BUMP, Exposure
from pannier.risk.revaluation.pricers.formula import FormulaPricer, Underlying, each_value, underlyings
from pannier.risk.revaluation.pricers.nested import preintegration_costs
from pannier.risk.revaluation.pricers.position import STACKED_ROW_COST, PreparedPosition, ReportedPricing


def prepare_plain(
    shared: tuple[Valuation, ReportedPricing | None], holdings: Sequence[Holding], backend: Backend
) -> list[PreparedPosition | None]:
    """One task for a thread or a cluster's worker. A holding that this route does not take has None in its place."""
    (valuation, pricing), positions, unpriced = shared, dict[int, PreparedPosition](), []
    stacks = list(plain_trades(holdings, valuation, valuation.revaluation == "conditioning", with_smiles=True))
    with backend.translating_memory_errors():
        for stack, today in zip(stacks, _values_today(stacks, valuation, backend), strict=True):
            for trade, position, nodes in _positions(stack, today, holdings, valuation, backend.name):
                positions[trade.place] = position
                if pricing is not None and not trade.payoff.is_linear and not pricing.keeps_base_value(False, nodes):
                    unpriced.append(trade.place)
    if pricing is not None:
        priced = with_reported_prices([positions.pop(at) for at in unpriced], valuation, pricing, backend)
        positions |= {at: each for at, each in zip(unpriced, priced, strict=True) if isinstance(each, PreparedPosition)}
    return [positions.get(place) for place in range(len(holdings))]


@dataclasses.dataclass(frozen=True, eq=False)
class _Today:
    """A stack's underlyings today, and a row of `values` for each trade.

    A row has the base value, then the values with each of its inputs bumped, then with lower correlations, and last
    with a lower strike.
    """

    underlyings: list[Underlying]
    values: Floats


def _values_today(stacks: Sequence[PlainTrades], valuation: Valuation, backend: Backend) -> list[_Today]:
    """Values all the stacks' trades in one call."""
    if not stacks:
        return []
    lowered = risk_factors(exposures.with_lower_correlations(valuation.market)).correlation
    has_curves, tables, pricers, rows = bool(exposures.curve_prices(valuation.market)), [], list[FormulaPricer](), []
    for stack in stacks:
        tables.append(own := plain_underlyings(stack.today, "shifts"))
        is_correlated = [len(each.prices) > 1 for each in stack.today.laws.underlyings] & ~stack.today.linear
        other = underlyings(stack.today.with_fixings(correlation=lowered).aged(None)) if is_correlated.any() else own
        first = len(pricers)
        pricers += [own[each.underlying].pricer(each.payoff, each.strike, each.scales[0]) for each in stack.trades]
        places = np.arange(first, len(pricers))[:, None].repeat(3, axis=1)
        for at, each in enumerate(stack.trades):
            if is_correlated[each.underlying]:
                places[at, 1] = len(pricers)
                pricers.append(other[each.underlying].pricer(each.payoff, each.strike, each.scales[0]))
        if has_curves:
            places[:, 2] = len(pricers) + np.arange(len(places))
            pricers += map(exposures.with_lower_strike, pricers[first : first + len(places)])
        rows.append(places)
    count = 2 * max(len(each.prices) for stack in stacks for each in stack.today.laws.underlyings)
    values = on_host(backend, each_value(pricers, backend, backend.xp.asarray(BUMP * np.eye(count, count + 1, 1))))
    return [
        _Today(own, np.hstack([values[at[:, 0]], values[at[:, 1:], 0]])) for own, at in zip(tables, rows, strict=True)
    ]


def _positions(
    stack: PlainTrades, today: _Today, holdings: Sequence[Holding], valuation: Valuation, backend: str
) -> Iterator[tuple[PlainTrade, PreparedPosition, float]]:
    """Yields each trade with its position, and the quadrature nodes of its base value."""
    later, laws, curves = (
        stack.later.aged(None),
        stack.today.laws,
        exposures.curve_prices(valuation.market),
    )
    tables, dated, forwards = (
        plain_underlyings(stack.later, valuation.vol_moves),
        stack.later.risk_factors,
        laws.forwards,
    )
    gradients, sizes = _gradients(later, [len(each) for each in dated]), np.abs(forwards).sum(axis=1).tolist()
    # An option that fixes before the horizon is checked only in its value today, which costs far less.
    open_forwards = later.forwards * later.is_open
    costs = preintegration_costs(open_forwards, later.variances, later.matvec(open_forwards[:, :, None])[:, :, 0])
    costs = (costs * np.where(later.is_open.any(axis=1), 1.0, 1 / 16) * ~stack.today.linear).tolist()
    for trade, (value, *bumped) in zip(stack.trades, today.values.tolist(), strict=True):
        row, holding, payoff = trade.underlying, holdings[trade.place], trade.payoff
        source, changes = laws.underlyings[row], [each - value for each in bumped]
        count = len(source.prices)
        exposure = Exposure(source.prices, changes[:count], changes[count : 2 * count], -changes[-2], None)
        if not curves.isdisjoint(source.prices):
            fixings = stack.today.term_prices[row], laws.fixings.times[laws.places[row]], forwards[row]
            exposure = exposure._replace(
                dated=exposures.dated_deltas(exposure, *fixings, changes[-1], today.underlyings[row].unit)
            )
        held: list[HeldWarning] = []
        if source.caveats:
            with holding_warnings() as held, gathering_caveats(holding.item):
                report(source.caveats, holding.item)
        size = 1.0 if payoff.is_digital else sizes[row] + abs(source.accrued) + abs(payoff.strikes.item(0))
        position = PreparedPosition(
            holding,
            tables[row].pricer(payoff, trade.strike, trade.scales[1]),
            dated[row],
            source.prices,
            gradients[row][: 0 if payoff.is_linear else None],
            value,
            value,
            abs(trade.scales[0]) * size,
            costs[row],
            STACKED_ROW_COST * bool(costs[row]),
            exposure,
            backend,
            tuple(held),
        )
        yield trade, position, max(1, len(today.underlyings[row].tables.node_weights))


def _gradients(stack: AgedStack, counts: list[int]) -> list[Floats]:
    """Returns each underlying's `AgedTrade.gradients`. It has `counts` risk factors."""
    derivatives = np.zeros((len(counts), max(counts)))
    np.add.at(derivatives, (np.arange(len(counts))[:, None], stack.factor_rows[:, :, 0]), stack.forwards)
    both = np.stack(sums_and_ratios(derivatives), axis=1)
    heights = np.where(both[:, 1].any(axis=1), 2, 1).tolist()
    return [rows[:height, :count] for rows, height, count in zip(both, heights, counts, strict=True)]
