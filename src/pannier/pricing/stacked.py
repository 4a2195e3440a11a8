"""Turns the small vanillas among some trades into stacks of problems, and the stacks' estimates into prices."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.caveats import Caveat
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.results import Price, figure, unbiased_price
from pannier.estimators.stacked.engines import allows_stacking, estimate_stack
from pannier.estimators.stacked.options import RowEstimates
from pannier.kernels.backend import Backend
from pannier.kernels.interleaving import Interleaving
from pannier.market.market import Market, risk_factors
from pannier.pricing.price import joined_rungs
from pannier.problem.batch.reduction import reduce_batch
from pannier.problem.batch.stacks import ProblemStack
from pannier.problem.law.smile_reading import has_smile
from pannier.problem.reduction import split_ladder

_MOST_TERMS = 256  # a year of daily fixings. Beyond it the general estimator is quicker


class Priced(NamedTuple):
    """A trade's place among those given, its price, and what it must warn of."""

    trade: int
    price: Price
    caveats: tuple[Caveat, ...]


def stacked_prices(
    trades: Sequence[Trade], market: Market, method: Method, backend: Backend, check: Callable[[], object] | None = None
) -> Iterator[list[Priced]]:
    """Yields the prices of one stack after another. A trade that gets none is for the general estimator.

    A price's `seconds` are its share of the time of the reduction and of its stack. `check` may raise to stop the run.
    """
    if not trades or not allows_stacking(method):
        return
    (problems, owners), rungs = with_rungs(trades, market), dict[int, dict[int, Priced]]()
    interleaving: Interleaving[tuple[ProblemStack, RowEstimates | None]] = Interleaving(check)
    meanwhile = interleaving.poll if backend.overlaps_kernels else None
    stacks = reduce_batch(problems, market, reads_smiles=True, most_terms=_MOST_TERMS, meanwhile=meanwhile)

    async def estimated(stack: ProblemStack) -> tuple[ProblemStack, RowEstimates | None]:
        try:
            with backend.translating_memory_errors():
                return stack, await estimate_stack(stack, method, backend)
        except InputError:  # the device is full, and each trade alone may fit
            return stack, None

    for (stack, estimates), spent in interleaving.results(map(estimated, stacks)):
        if estimates is None:
            continue
        seconds = interleaving.preparing_seconds / len(problems) + spent / len(stack.members)
        simple = _prices(stack, estimates, backend.name, seconds)
        if not owners:
            yield simple
            continue
        priced = []
        for each in simple:
            if each.trade < len(trades):
                priced.append(each)
                continue
            owner = owners[each.trade - len(trades)]
            rungs.setdefault(owner, {})[each.trade] = each
            if len(rungs[owner]) == len(trades[owner].ladder):
                found = [rung for _, rung in sorted(rungs.pop(owner).items())]
                prices, caveats = [rung.price for rung in found], [c for rung in found for c in rung.caveats]
                priced.append(Priced(owner, joined_rungs(prices, sum(one.seconds for one in prices)), tuple(caveats)))
        yield priced


def with_rungs(trades: Sequence[Trade], market: Market) -> tuple[list[Trade | None], list[int]]:
    """The trades, and after them each strike of the ladders whose strikes read different vols, with its ladder's place.

    Such a ladder leaves None in its own place.
    """
    problems, owners = list[Trade | None](trades), list[int]()
    ladders = [index for index, trade in enumerate(trades) if isinstance(trade, Trade) and len(trade.ladder) > 1]
    for index in ladders if ladders and has_smile(risk_factors(market).processes.values()) else ():
        with contextlib.suppress(InputError):
            if len(rungs := split_ladder(trades[index], market)) > 1:
                problems[index] = None
                problems += rungs
                owners += [index] * len(rungs)
    return problems, owners


def _prices(stack: ProblemStack, estimates: RowEstimates, backend: str, seconds: float) -> list[Priced]:
    """The price of each member whose strikes are all done."""
    _allow_for_normal_prices(stack, estimates)
    values, half_widths = estimates.values + 0.0, estimates.half_widths
    figures = np.array([values, estimates.stderr, values - half_widths, values + half_widths])
    rows, end, priced = figures.T.tolist(), 0, []
    paths, converged, is_done = estimates.paths.tolist(), estimates.converged.tolist(), estimates.is_done.tolist()
    for member in stack.members:
        start, end, fits = end, end + len(member.strikes), member.smile_fits
        if member.ladder:
            value, stderr, low, high = (figure(row, ladder=True) for row in figures[:, start:end])
            done, used, met = all(is_done[start:end]), max(paths[start:end]), all(converged[start:end])
        else:
            (value, stderr, low, high), done, used, met = rows[start], is_done[start], paths[start], converged[start]
        if done:
            price = unbiased_price(value, stderr, low, high, used, met, backend, seconds)
            if fits is not None:
                price = dataclasses.replace(price, smile_fit=fits)
            priced.append(Priced(member.trade, price, member.caveats))
    return priced


def _allow_for_normal_prices(stack: ProblemStack, estimates: RowEstimates) -> None:
    """Widens the intervals by the error of standing in for a normal price with two lognormals."""
    if not isinstance(stack.source, list):
        return
    end = 0
    for member in stack.members:
        rows, problem = slice(end, end + len(member.strikes)), stack.source[member.underlying].problem
        end = rows.stop
        if problem.covariance.drivers.normal and not member.linear and estimates.is_done[rows].all():
            own = dataclasses.replace(problem, payoff=member.payoff, quantity=member.quantity)
            estimates.widen(rows, own.normal_bias(estimates.values[rows]))
