"""Warns of what a run's scenarios leave undecided, where that can move its figures.

A scenario may move a trade to a part of a vol surface that holds a calendar arbitrage. And a past or a user's scenario
does not say whether a continuous barrier was touched between its dates.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from pannier.contracts.positions import Position
from pannier.contracts.schedules import Span
from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.caveats import Caveat, holding_warnings, report
from pannier.market.market import risk_factors
from pannier.market.process import Process
from pannier.market.volatility import Smile, forward_vols
from pannier.problem.law.smile_reading import level_parts
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.touches import Touches
from pannier.risk.revaluation.book import Book
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.workers import Workers
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.tail.quantiles import LossSample

_MOST_SCENARIOS = 4_096  # that are looked at, evenly spread over those that matter
_TAIL = 2.0  # times the tail's probability: the scenarios that are in it, or could be if they were valued otherwise
_NOTABLE = 0.05  # the least probability of a missed touch that is reported, as a share of the tail's
_POINTS = 16  # at which a surface is searched for an arbitrage, between each two of its strikes


def warn_of_touches(workers: Workers, book: Book, scenarios: ScenarioSet, probability: float) -> None:
    """`probability` is that of the narrowest tail."""
    valuation = book.valuation
    if valuation.draws_touches or not valuation.horizon:
        return
    barriers = ((each, getattr(each.holding.item, "barrier", None)) for each in book.positions)
    watched = [position for position, barrier in barriers if barrier and isinstance(barrier.schedule, Span)]
    moves = host_log_returns(workers, scenarios.generator, _spread(np.arange(scenarios.count))) if watched else None
    for position in watched:
        assert moves is not None
        with holding_warnings():
            today, aged = position.holding.aged_trades(valuation.market, valuation.horizon)
        if (touches := Touches.of(today, aged, valuation.horizon)) is None:
            continue
        missed = float(touches.probabilities(moves[book.risk_factors.rows_of(aged.risk_factors)]).mean())
        if missed > _NOTABLE * probability:
            message = (
                "barrier.schedule: is continuous, and these scenarios have the price on a few dates only, so they "
                f"leave out touches in between, which have a probability of about {100 * missed:.2g}% before the "
                "horizon; simulate the scenarios, which draws those touches, or give the barrier daily dates"
            )
            item = dataclasses.replace(position.holding.item, id=position.holding.name)
            report([Caveat("touches between a scenario's dates", message)], item)


def warn_of_tail_arbitrages(
    workers: Workers, book: Book, scenarios: ScenarioSet, loss_sample: LossSample, probability: float
) -> None:
    """`probability` is that of the widest tail."""
    if risk_factors(book.valuation.market).skewed:
        worst = loss_sample.order[: loss_sample.rank(min(_TAIL * probability, 0.75)) + 1]
        warn_of_arbitrages(workers, book, scenarios, _spread(np.sort(worst)), "worst scenarios")


def warn_of_arbitrages(workers: Workers, book: Book, scenarios: ScenarioSet, indices: Ints, noun: str) -> None:
    """Warns once for each surface that a trade reads at a calendar arbitrage in the scenarios `indices`."""
    valuation = dataclasses.replace(book.valuation, vol_moves=scenarios.vol_moves)
    if not (factors := risk_factors(valuation.market)).skewed:
        return
    moves, count = host_log_returns(workers, scenarios.generator, indices), len(book.risk_factors)
    shifts = moves[count:] if valuation.vol_moves == "shifts" else np.zeros((len(factors.names), len(indices)))
    reach = float(np.abs(moves[:count]).max())
    suspects = {
        factors.positions[name]
        for name, smile in factors.skewed.items()
        if _has_arbitrage(factors.processes[name], smile, valuation.horizon, shifts[factors.positions[name]], reach)
    }
    for position in book.positions if suspects else ():
        if suspects.isdisjoint(position.vol_prices) or isinstance(position.holding.item, Position):
            continue
        with holding_warnings():
            trade = MovingTrade.of(position.holding, valuation)
        own = moves[book.risk_factors.rows_of(trade.aged.risk_factors)]
        for price, smile, falls in _arbitrages_read(trade, own, shifts[trade.prices]):
            suspects.discard(trade.prices.item(price))
            expiry = smile.surface.times[int(falls.any(axis=0).argmax())]
            message = (
                f"{smile.field}: in {falls.any(axis=1).sum():,} of the {len(indices):,} {noun}, "
                f"{position.holding.name!r} reads it where total variance falls at {expiry}; that is a calendar "
                "arbitrage, which has no price, and its forward vol is taken as zero; mend the surface there"
            )
            report([Caveat(f"arbitrage in {noun} {smile.field}", message)])


def _arbitrages_read(trade: MovingTrade, log_returns: Floats, shifts: Floats) -> Iterator[tuple[int, Smile, Bools]]:
    """Yields each price that has some, with its surface and where they are: (scenarios, pillars)."""
    if not trade.moves or trade.smile is None:  # the consistent smile has reported its quotes' arbitrages
        return
    jacobian, moneyness = trade.aged.jacobian, trade.smile.moneyness(log_returns)
    for price, process in enumerate(jacobian.processes):
        if isinstance(smile := process.drivers[0].vol, Smile):
            vols = smile.vols_at(trade.smile.levels(price, moneyness[price], log_returns), slice(None)) + shifts[price]
            falls = forward_vols(smile.pillars, np.maximum(vols, 0.0).T)[1]
            # A quanto's exchange rate has no fixing of its own, and its vol counts up to the last.
            times = jacobian.links.time[jacobian.links.price == price]
            last = (times if len(times) else jacobian.links.time).max()
            falls &= np.append(0.0, smile.pillars[:-1]) < last
            falls &= np.append(smile.pillars[:-1], np.inf) > trade.valuation.horizon
            if falls.any() and last > trade.valuation.horizon:
                yield price, smile, falls


def _has_arbitrage(process: Process, smile: Smile, horizon: float, shifts: Floats, reach: float) -> bool:
    """Whether total variance falls at any moneyness. It spares the usual surface a look at every trade.

    Under mean reversion a scenario's log return, of at most `reach`, also moves the pillars' forwards apart.
    """
    forwards, constant, _ = level_parts(process, smile, horizon)
    knots = (smile.cubics[0] - constant[:, None]) / forwards[:, None]
    points = _POINTS * knots.shape[1]
    levels = np.geomspace(max(knots.min(), 1e-6), knots.max(), points) * forwards[:, None]
    tilts = np.linspace(-reach, reach, 5) if smile.is_by_strike and process.drivers[0].decay else np.zeros(1)
    vols = smile.vols_at(levels + constant[:, None], slice(None))
    for tilt in tilts.tolist():
        later = smile.vols_at(levels * np.exp(tilt) + constant[:, None], slice(None))
        for shift in {shifts.min(), shifts.max()}:
            before, after = (np.maximum(each + shift, 0.0) ** 2 * smile.pillars[:, None] for each in (vols, later))
            if (after[1:] < before[:-1]).any():
                return True
    return False


def _spread(indices: Ints) -> Ints:
    return indices[:: -(-len(indices) // _MOST_SCENARIOS)]
