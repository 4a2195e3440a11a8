"""Prepares any holding: ages it alone, and chooses its pricer as the first lines of `book.py` list.

The formula's tables are still built for a batch of holdings together.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Sequence

import numpy as np

from pannier.approx.names import NAMES
from pannier.contracts.positions import Position
from pannier.core import limits
from pannier.core.caveats import HeldWarning, gathering_caveats, holding_warnings, release, report
from pannier.core.errors import InputError
from pannier.core.progress import each_trade
from pannier.kernels.backend import Backend
from pannier.market.market import Market, risk_factors
from pannier.pricing.price import general_price
from pannier.pricing.stacked import stacked_prices
from pannier.problem.piecewise import PiecewisePayoff
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, on_host, with_law
from pannier.risk.revaluation.ageing.discretisation import DiscretisationError
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.ageing.moved_laws import has_moved_laws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.valuation import Valuation
from pannier.risk.revaluation.ageing.vol_response import has_vols_in_forwards
from pannier.risk.revaluation.pricers import exposures
from pannier.risk.revaluation.pricers.approximations import approximation_pricer
from pannier.risk.revaluation.pricers.delta_gamma import DeltaGammaPricer
from pannier.risk.revaluation.pricers.exposures import BUMP, Exposure
from pannier.risk.revaluation.pricers.formula import FormulaPricer, Pricer, formula, formulas, quadrature_nodes
from pannier.risk.revaluation.pricers.interpolation import InterpolatedPricer
from pannier.risk.revaluation.pricers.nested import NestedPricer, SampledPricer, nested, reference_cost
from pannier.risk.revaluation.pricers.plain_average import PLAIN_PATHS
from pannier.risk.revaluation.pricers.position import STACKED_ROW_COST, PreparedPosition, ReportedPricing

_REPRICING_COST, _REFITTING_COST = 3e6, 1e7  # of one trade in one scenario, roughly in nanoseconds
_MOVED_LAW_COST = 5e5  # the same, where `moved_laws.py` gives its law
_SAMPLING_COST = 4  # of one term on one path, where each scenario draws its own


@dataclasses.dataclass(frozen=True, eq=False)
class _Views:
    """One holding at the horizon, today with vols that can be shifted, and perhaps today at lower correlations."""

    later: MovingTrade
    today: MovingTrade
    lowered: MovingTrade | None
    warnings: list[HeldWarning]


def prepare_general(
    shared: tuple[Valuation, ReportedPricing | None], holdings: Sequence[Holding], backend: Backend
) -> list[PreparedPosition | InputError]:
    """One task for a thread or a cluster's worker. A holding that fails has its error in its place."""
    valuation, pricing = shared
    today = dataclasses.replace(valuation, horizon=0.0, vol_moves="shifts")
    lowered = None if pricing is None else exposures.with_lower_correlations(valuation.market)
    views = list(each_trade(holdings, lambda holding, _: _views(holding, valuation, today, lowered)))
    trades = [
        each
        for own in views
        if isinstance(own, _Views)
        for each in (own.later, own.today, own.lowered)
        if each is not None
    ]
    by_formula, unpriced = _formula_pricers(trades), list[int]()

    def work(place: int, _: object) -> PreparedPosition:
        if isinstance(own := views[place], InputError):
            raise own
        with holding_warnings() as held, gathering_caveats(own.later.holding.item):
            position, nodes = _prepare_one(own, by_formula, backend)
        unaged = own.today.aged
        is_exact = not unaged.is_option and unaged.unbucketed is None
        if pricing is not None and not is_exact and not pricing.keeps_base_value(unaged.is_simulated, nodes):
            unpriced.append(place)
        return dataclasses.replace(position, warnings=tuple(held)) if held else position

    outcomes = list(each_trade(range(len(views)), work, guard=backend.translating_memory_errors))
    if pricing is not None:
        wanted = [each for place in unpriced if isinstance(each := outcomes[place], PreparedPosition)]
        for place, outcome in zip(unpriced, with_reported_prices(wanted, valuation, pricing, backend), strict=True):
            outcomes[place] = outcome
    return outcomes


def with_reported_prices(
    positions: Sequence[PreparedPosition], valuation: Valuation, pricing: ReportedPricing, backend: Backend
) -> list[PreparedPosition | InputError]:
    """Returns the positions, each with the `price` that the pricing engines give."""
    trades, market = [position.holding.item for position in positions], valuation.market
    stacks = stacked_prices(trades, market, valuation.method, backend)
    prices = {each.trade: float(each.price.value) for stack in stacks for each in stack}

    def work(place: int, _: object) -> PreparedPosition:
        position = positions[place]
        if place in prices:
            return dataclasses.replace(position, price=prices[place])
        with holding_warnings() as held, gathering_caveats(trades[place]):
            price = float(
                general_price(trades[place], market, pricing.general_method, backend, None, time.perf_counter()).value
            )
        return dataclasses.replace(position, price=price, warnings=(*position.warnings, *held))

    return list(each_trade(range(len(positions)), work, guard=backend.translating_memory_errors))


def _views(holding: Holding, valuation: Valuation, today: Valuation, lowered: Market | None) -> _Views:
    with holding_warnings() as held:
        later, other = MovingTrade.of(holding, valuation), None
    unaged = later.today
    unaged.problem.covariance.drivers.check_precision(valuation.method.precision)
    if lowered is not None and len(unaged.jacobian.names) > 1 and not isinstance(holding.item, Position):
        aged = _at_correlations(later, lowered)
        other = MovingTrade(holding, dataclasses.replace(today, vol_moves=None), aged, aged)
    return _Views(later, MovingTrade(holding, today, unaged, unaged), other, held)


def _at_correlations(trade: MovingTrade, market: Market) -> AgedTrade:
    """Returns today's trade in a market of other correlations. Most need only their drivers' matrix changed."""
    today, covariance = trade.today, trade.today.problem.covariance
    if today.unbucketed or has_vols_in_forwards(today) or len(today.jacobian.price_of) > len(today.jacobian.names):
        return trade.holding.aged_trades(market, 0.0)[0]
    prices = [risk_factors(market).positions[name] for name in today.jacobian.names]
    drivers = dataclasses.replace(
        covariance.drivers, correlation=risk_factors(market).correlation[np.ix_(prices, prices)]
    )
    problem = with_law(today.problem, today.problem.forwards, dataclasses.replace(covariance, drivers=drivers))
    return dataclasses.replace(today, problem=problem)


def _formula_pricers(trades: Sequence[MovingTrade]) -> dict[MovingTrade, FormulaPricer]:
    """Returns the pricers of those trades that the formula can follow through every scenario."""
    trades = [each for each in trades if not each.aged.is_simulated and not each.is_refitted]
    pricers = formulas(
        [(each.aged, each.response.for_formula(each.aged) if each.response else None) for each in trades]
    )
    return {
        each: dataclasses.replace(pricer, derived=each.response.derived)
        if each.response and each.response.needs_derived
        else pricer
        for each, pricer in zip(trades, pricers, strict=True)
    }


def _prepare_one(
    views: _Views, by_formula: dict[MovingTrade, FormulaPricer], backend: Backend
) -> tuple[PreparedPosition, float]:
    """Returns the position, whose base value is by its pricer's own method, and the quadrature nodes of that value."""
    trade, valuation, today, aged = views.later, views.later.valuation, views.later.today, views.later.aged
    release(views.warnings)
    report(today.problem.caveats, trade.holding.item)
    revaluation, today_pricer = valuation.revaluation, _default_pricer(views.today, by_formula, backend)
    value, exposure = _value_and_exposure(views, today_pricer, by_formula, backend)
    nodes = quadrature_nodes(today_pricer)
    if today.is_simulated or revaluation == "nested":
        value, nodes = nested(today, valuation.method).base_value(backend, len(today.risk_factors)), 1.0
    elif today.is_option and revaluation in NAMES:
        value, nodes = _unmoved(_held_pricer(valuation, today, backend), len(today.risk_factors), backend), np.inf
    pricer: Pricer
    if revaluation == "delta_gamma" and today.is_option and not aged.is_simulated:
        unaged = MovingTrade(trade.holding, dataclasses.replace(valuation, horizon=0.0), today, today)
        now = _default_pricer(unaged, _formula_pricers([unaged]), backend)
        pricer = DeltaGammaPricer.of(trade, now, _default_pricer(trade, by_formula, backend), backend)
    elif trade in by_formula and (revaluation == "conditioning" or not aged.is_option):
        pricer = by_formula[trade]
    elif trade.is_expanded and trade.response:
        pricer = NestedPricer.following_vols(aged, trade.response, valuation.method, valuation.inner_paths, backend)
    elif trade.moves:
        pricer = InterpolatedPricer.of(trade, functools.partial(_held_pricer, valuation), False, backend)
    else:
        pricer = _held_pricer(valuation, aged, backend)
    # An option that fixes before the horizon is checked only in its value today, which costs far less.
    path_cost = reference_cost(aged) or reference_cost(today) / 16 or float(trade.moves)
    setup_cost = STACKED_ROW_COST * bool(path_cost)
    if trade.is_expanded:  # its matrix products are longer, and each scenario may need a short simulation of its own
        path_cost *= 1.5 if trade.has_proportional_vols else 2.5
        setup_cost = setup_cost if trade.has_proportional_vols else _REPRICING_COST
    if trade.moves and (trade.is_refitted or (aged.is_simulated and not trade.is_expanded)):
        path_cost += PLAIN_PATHS * _SAMPLING_COST * len(aged.terms) * aged.is_simulated
        fits = len(aged.problem.smile_fits or ())  # with vols held, the trades on a price share more of them
        setup_cost = _REFITTING_COST * (fits if valuation.vol_moves else 1) if fits else _REPRICING_COST
    if has_moved_laws(trade):  # the scenarios' fits are made together, and no scenario has to be reduced
        setup_cost, path_cost = _MOVED_LAW_COST, 2 * reference_cost(aged)
    prices, size = tuple(trade.prices.tolist()), today.size(value)
    costs = path_cost, setup_cost
    return PreparedPosition(
        trade.holding,
        pricer,
        aged.risk_factors,
        prices,
        aged.gradients(),
        value,
        value,
        size,
        *costs,
        exposure,
        backend.name,
        discretisation=DiscretisationError.of(today, aged),
        is_piecewise=isinstance(today.problem.payoff, PiecewisePayoff),
    ), nodes


def _held_pricer(valuation: Valuation, aged: AgedTrade, backend: Backend) -> Pricer:
    """Returns the pricer that the valuation asks for, of a trade whose law is the same in every scenario."""
    if aged.is_simulated or (aged.is_option and valuation.revaluation == "nested"):
        return NestedPricer.of(aged, valuation.method, valuation.inner_paths, backend)
    if not aged.is_option or valuation.revaluation not in NAMES:
        return formula(aged)
    try:
        return approximation_pricer(valuation.revaluation, aged)
    except InputError as error:
        raise InputError(f"revaluation: {valuation.revaluation!r} {error}") from None


def _default_pricer(trade: MovingTrade, by_formula: dict[MovingTrade, FormulaPricer], backend: Backend) -> Pricer:
    """Returns a pricer for a few small moves, which takes no account of the valuation's `revaluation`."""
    if trade in by_formula:
        return by_formula[trade]
    build = functools.partial(_quick_pricer, trade.valuation)
    return InterpolatedPricer.of(trade, build, True, backend) if trade.moves else build(trade.aged, backend)


def _quick_pricer(valuation: Valuation, aged: AgedTrade, _: Backend) -> Pricer:
    return SampledPricer(nested(aged, valuation.method)) if aged.is_simulated else formula(aged)


def _unmoved(pricer: Pricer, inputs: int, backend: Backend) -> float:
    return float(on_host(backend, pricer.values(backend, backend.xp.zeros((inputs, 1)))).item())


def _value_and_exposure(
    views: _Views, pricer: Pricer, by_formula: dict[MovingTrade, FormulaPricer], backend: Backend
) -> tuple[float, Exposure]:
    """A normal price's 1%, and the point of its vol, are hundredths of the larger of that price and that vol."""
    trade, aged = views.today, views.today.aged
    dated, processes, count = aged.risk_factors, aged.jacobian.processes, len(trade.prices)
    sizes = np.array([1.0 if each.normal_vol is None else max(abs(each.price), each.normal_vol) for each in processes])
    units = np.array([1.0 if each.normal_vol is None else each.unit for each in processes])
    is_level = dated.drivers[:, None] == [
        at + each.level_driver * limits.DRIVERS for at, each in zip(trade.prices, processes, strict=True)
    ]
    moves = np.zeros((trade.input_count, 1 + 2 * count))
    moves[: len(dated), 1 : 1 + count], moves[len(dated) :, 1 + count :] = (
        is_level * BUMP * sizes / units,
        np.diag(BUMP * sizes),
    )
    # A consistent smile's vega takes a fit, and matters only for vols that are held: `not_modelled.py` asks again.
    has_vegas = not (views.later.valuation.vol_moves and aged.problem.smile_fits)
    values, lowered = np.zeros(moves.shape[1]), None
    # A bump may lead to no valid market, which is no reason to refuse the trade.
    for column in (
        [slice(None)]
        if isinstance(pricer, FormulaPricer | SampledPricer)
        else (slice(at, at + 1) for at in range(len(values) if has_vegas else 1 + count))
    ):
        with contextlib.suppress(InputError) if column.start else contextlib.nullcontext():
            values[column] = values[0]
            values[column] = on_host(backend, pricer.values(backend, backend.xp.asarray(moves[:, column])))
    value, *changes = (values - np.append(0.0, [values[0]] * 2 * count)).tolist()
    if views.lowered is not None:
        other = by_formula.get(views.lowered) or _quick_pricer(trade.valuation, views.lowered.aged, backend)
        lowered = _unmoved(other, len(dated), backend)
    exposure = Exposure(
        tuple(trade.prices.tolist()),
        changes[:count],
        changes[count:] if has_vegas else None,
        0.0 if lowered is None else value - lowered,
        None,
    )
    if (
        exposures.curve_prices(trade.valuation.market).isdisjoint(exposure.prices)
        or not len(aged.terms)
        or aged.unbucketed
    ):
        return value, exposure
    links, gain, unit = aged.jacobian.links, 0.0, 1.0
    if isinstance(pricer, FormulaPricer):
        gain = _unmoved(exposures.with_lower_strike(pricer), trade.input_count, backend) - value
        unit = pricer.unit
    amounts = aged.terms.forwards[links.term] * links.power * links.elasticity * (sizes / units)[links.price]
    return value, exposure._replace(
        dated=exposures.dated_deltas(exposure, trade.prices[links.price], links.time, amounts, gain, unit)
    )
