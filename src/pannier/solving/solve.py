"""`solve`: the strike, vol or correlation at which a trade is worth a target, or why there is no single one."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.caveats import Caveat, gathering_caveats, release, report
from pannier.core.checks.messages import suggest
from pannier.core.checks.spec import parse, require
from pannier.core.errors import InputError
from pannier.core.method import Method, checked_method
from pannier.core.progress import ProgressCallback, share_of
from pannier.core.results import OPTIONAL, Estimate, figure, loosest_rtol, plus_minus
from pannier.market.market import Market, risk_factors
from pannier.problem.parts import parts_of
from pannier.problem.strikes import with_checked_strikes, with_fixed_strikes
from pannier.solving.market_inputs import correlation_unknown, vol_unknown
from pannier.solving.objective import Objective
from pannier.solving.request import SolveRequest
from pannier.solving.roots import JumpError, Root, Search, Value
from pannier.solving.strikes import chosen_strikes, strike_unknown, with_strike
from pannier.solving.unknown import Unknown


@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Estimate):
    """The value of the unknown. Its interval is that of the trade's price, divided by the price's slope.

    `name` says whose strike, vol or correlation it is, and `others` are any further solutions of a trade with one
    strike. `converged`, `rtol` and `biased` are those of the price there. `pricings` counts the values tried.
    """

    name: str
    others: tuple[Estimate, ...]
    converged: bool
    biased: bool
    pricings: int
    seconds: float
    rtol: float | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)


def solve(
    trade: Trade,
    market: Market,
    unknown: str,
    target: float | str | Sequence[float] = 0.0,
    method: Method | None = None,
    *,
    asset: str | None = None,
    pair: Sequence[str] | None = None,
    part: int | str | None = None,
    between: Sequence[float] | None = None,
    progress: ProgressCallback | None = None,
    client: Any = None,
) -> Solution:
    """The "strike", "put_strike", "call_strike", "vol" or "correlation" at which `trade` is worth `target`.

    `target` includes the quantity. It may name one of the trade's `quotes`, and for a ladder is a list. `asset`, `pair`
    or a structure's `part` says whose input it is, where there is a choice. With no solution it raises `InputError`.
    With several it warns, and returns the nearest to the value as given; `between` limits the search.
    """
    keys = {"unknown": unknown, "target": target, "asset": asset, "pair": pair, "part": part, "between": between}
    return solve_request(trade, market, parse(SolveRequest, keys, ""), checked_method(method), progress, client)


def solve_request(
    trade: Trade, market: Market, request: SolveRequest, method: Method, progress: ProgressCallback | None, client: Any
) -> Solution:
    """As `solve`, with arguments that are already checked."""
    require("trade", trade, Trade, "build one with pannier.Call, Collar or the like, and solve a list one at a time")
    risk_factors(market)  # checks that it is a market
    name = request.require_unknown("unknown")
    with gathering_caveats(trade):
        if name.endswith("strike"):
            chosen = chosen_strikes(trade, name, request.part)
            trade = with_fixed_strikes(trade, market)
            unknown = strike_unknown(trade, market, name, chosen).within(request.between)
            solution = _solution(unknown, market, _targets(trade, request)[0], method, progress, client)
            parts_of(with_checked_strikes(with_strike(trade, chosen, solution.value), market), market)  # for warnings
            return solution
        solutions, targets = [], _targets(trade, request)
        for done, (rung, target) in enumerate(
            zip(with_checked_strikes(trade, market).by_strike(), targets, strict=True)
        ):
            if name == "vol":
                unknown = vol_unknown(rung, market, request.asset)
            else:
                unknown = correlation_unknown(rung, market, request.pair)
            share = share_of(progress, done, len(targets))
            solutions.append(_solution(unknown.within(request.between), market, target, method, share, client))
    return _along_ladder(solutions) if trade.ladder else solutions[0]


def _targets(trade: Trade, request: SolveRequest) -> list[float]:
    """The target at each strike of a ladder, or else the one target."""
    given: Any = request.target
    if isinstance(given, str):
        if given not in trade.quotes:
            remedy = suggest(given, trade.quotes) if trade.quotes else "give a number"
            raise InputError(f"target: {given!r} is not a number or one of the trade's quotes; {remedy}")
        given = trade.quotes[given]
    targets, count = np.ravel(given).tolist(), len(trade.ladder) or 1
    if len(targets) != count:
        raise InputError(f"target: has {len(targets)} for a trade with {count} values; give one for each strike")
    return list(targets)


def _solution(
    unknown: Unknown, market: Market, target: float, method: Method, progress: ProgressCallback | None, client: Any
) -> Solution:
    started, objective = time.perf_counter(), Objective(unknown, market, target, method, progress, client)
    search = Search(objective, unknown.scale)
    brackets = search.brackets(unknown.grid, unknown.start, unknown.direction)
    try:
        roots = [search.root(*bracket) for bracket in brackets]
    except JumpError as jump:
        raise InputError(
            f"target: there is no solution, as the trade's value jumps past {target:.10g} where the {unknown.name} is "
            f"{jump.args[0]:.7g}"
        ) from None
    roots += search.root_at_end(unknown.grid) if unknown.includes_ends else []
    if not roots:
        raise _no_solution(unknown, search, target)
    nearest, *others = sorted(roots, key=lambda root: abs(root.x - unknown.start))
    prices, held = objective.behind(nearest.at)
    release(held)
    if others:
        listed = " and ".join(f"{root.x:.6g}" for root in sorted(roots))
        message = (
            f"target: has more than one solution, as the trade is worth {target:.10g} where the {unknown.name} is "
            f"{listed}. The nearest to {unknown.start:.6g}, {nearest.x:.6g}, is taken; choose with between"
        )
        report([Caveat("several solutions", message)], unknown)
    return Solution(
        **vars(_estimate(nearest)),
        name=unknown.name,
        others=tuple(map(_estimate, sorted(others))),
        converged=all(each.converged for each in prices),
        biased=any(each.biased for each in prices),
        pricings=objective.pricings,
        seconds=time.perf_counter() - started,
        rtol=loosest_rtol(prices),
    )


def _estimate(root: Root) -> Estimate:
    return Estimate(root.x + 0.0, root.stderr, root.x - root.half, root.x + root.half)


def _no_solution(unknown: Unknown, search: Search, target: float) -> InputError:
    """Says which values the trade can have, or else why it could not be priced."""
    if search.refusal is not None and len(search.scanned) < 2:
        return search.refusal
    least, most = min(search.scanned.values()), max(search.scanned.values())
    low, high = (_figure(each, target, most.f - least.f) for each in (least, most))
    if most.f - least.f <= 2 * (least.half + most.half):
        count = "no solution" if least.sign else "no single solution"
        return InputError(f"target: there is {count}, as the trade is worth {low} whatever the {unknown.name}")
    is_touched = not (least.sign and most.sign)
    verdict = f"no single solution, as {target:.10g} is the limit of its range" if is_touched else "no solution"
    remedy = "" if unknown.includes_ends else ", or search further with between"
    return InputError(
        f"target: there is {verdict}. The trade is worth from {low} to {high} as the {unknown.name} goes from "
        f"{min(search.scanned):.6g} to {max(search.scanned):.6g}; give a target inside that range, with the quantity "
        f"and its sign{remedy}"
    )


def _figure(value: Value, target: float, extent: float) -> str:
    """The trade's value to seven digits, or with its error if that is larger. `extent` is the width of its range."""
    worth = value.f + target
    if abs(worth) + value.half < 1e-12 * extent:
        return "0"
    return plus_minus(worth, value.half) if value.half > 1e-7 * abs(worth) else f"{worth:.7g}"


def _along_ladder(solutions: Sequence[Solution]) -> Solution:
    columns = zip(*((each.value, each.stderr, each.low, each.high) for each in solutions), strict=True)
    value, stderr, low, high = (figure(column, ladder=True) for column in columns)
    converged, biased = all(each.converged for each in solutions), any(each.biased for each in solutions)
    pricings, seconds = sum(each.pricings for each in solutions), sum(each.seconds for each in solutions)
    return Solution(
        value,
        stderr,
        low,
        high,
        solutions[0].name,
        (),
        converged,
        biased,
        pricings,
        seconds,
        rtol=loosest_rtol(solutions),
    )
