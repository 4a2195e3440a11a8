"""Historical simulation: each window of a price history that is as long as the horizon is one scenario.

In the window that starts on date d, the price at time t has the sum of the returns from d to d + t, interpolated
linearly between dates. Its vols are multiplied by their own relative change over the window. Windows overlap, so
confidence intervals use long batches of them.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.core.caveats import Caveat, report, warn_user
from pannier.core.errors import InputError, InputWarning
from pannier.kernels.backend import Backend
from pannier.market.market import Market, risk_factors
from pannier.market.process import Process
from pannier.risk.history.filtering import filtered
from pannier.risk.history.returns import PastReturns
from pannier.risk.horizon import TRADING_DAYS, Horizon
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.ageing.model_returns import ReturnsToMoves
from pannier.risk.scenarios.scenario_set import ScenarioSet

_DAILY_DATES_PER_YEAR = (235, 280)  # a history in this range is taken to be one of business days
_FEWEST_BATCHES = 3  # of windows, for any confidence interval
_HORIZON_TOLERANCE = 0.1  # how far, relatively, a window of a sparse history may differ from the horizon
_LEAST_PRICE = 1e-6  # a lognormal price cannot fall to zero, so an absolute return leaves it this share


@dataclasses.dataclass(frozen=True, eq=False)
class _HistoricalReturns:
    """A `ScenarioGenerator` of windows of a history.

    In scenario i, risk factor k has the change in `levels[rows[k]]` over `offsets[k]` steps from step `firsts[i]`.
    That is its move, except in the rows that are `converted`, where each has a process and says if it is absolute.
    """

    levels: Floats
    rows: Ints
    offsets: Floats
    firsts: Ints
    converted: tuple[tuple[Process, bool, Ints], ...]
    idle: Ints  # the drivers that a price's history does not move

    def draw(self, backend: Backend, indices: Ints) -> tuple[DeviceArray, Floats]:
        rows, offsets, firsts = self.rows[:, None], self.offsets[:, None], self.firsts[indices]
        before, after = (self.levels[rows, firsts + rounded(offsets).astype(int)] for rounded in (np.floor, np.ceil))
        moves = before - self.levels[rows, firsts] + (after - before) * (offsets % 1)
        for process, is_absolute, own in self.converted:
            moves[own] = process.move_of(price_changes(moves[own], process, is_absolute) / process.unit)
        moves[self.idle] = 0.0
        return backend.xp.asarray(moves, dtype=backend.dtype), np.ones(len(indices))


def price_changes(returns: Floats, process: Process, is_absolute: bool) -> Floats:
    """The changes in today's price for these past returns, within what its model allows."""
    if process.normal_vol is not None:
        return returns if is_absolute else process.price * np.expm1(returns)
    return np.maximum(returns, (_LEAST_PRICE - 1) * process.unit) if is_absolute else process.unit * np.expm1(returns)


def floor_caveats(name: str, process: Process, lowest: float) -> list[Caveat]:
    """Warns if the absolute return `lowest` would take a lognormal price below its model's floor."""
    if process.normal_vol is not None or lowest > -process.unit:
        return []
    message = (
        f"returns: a past fall of {-lowest:.6g} would take {name!r} from {process.price:g} to below "
        f"{process.price - process.unit:g}, the least price of its model, so it stops there and the move is "
        "understated; give the asset a shift, or a normal model"
    )
    return [Caveat("absolute return below the floor", message)]


def historical_scenarios(
    past: PastReturns, decay: float | None, dated: DatedRiskFactors, market: Market, horizon: Horizon
) -> ScenarioSet:
    """Returns every window of the horizon's length, filtered if there is a `decay`."""
    offsets, steps = _offsets(dated.times, horizon, past.per_year)
    is_gap = past.is_gap
    gaps = np.cumsum(np.append(0, is_gap))
    firsts = np.flatnonzero(gaps[steps:] == gaps[:-steps])
    # Windows overlap, so a batch of them must be several windows long to be nearly independent of the next.
    count, batch_length = len(firsts), 4 * steps - 3
    if count < _FEWEST_BATCHES * batch_length:
        raise InputError(
            f"history: has {len(is_gap) + 1:,} common dates, and an interval for windows of {steps} steps needs "
            f"{_FEWEST_BATCHES * batch_length + steps:,}{' with no gap' * bool(gaps[-1])}; "
            "give more, or shorten the horizon"
        )
    warn_of_gaps(past, len(is_gap) + 1 - steps - count, "windows")
    returns = past.prices * ~is_gap
    if decay is not None:
        returns[:, ~is_gap] = filtered(returns[:, ~is_gap], decay)
    batch_count = count // batch_length
    return dataclasses.replace(
        windows(past, returns, past.vols, firsts, steps, offsets, dated, market),
        batch_starts=np.arange(batch_count) * count // batch_count,
        names=[f"{past.starts[first]} to {past.ends[first + steps - 1]}" for first in firsts.tolist()],
    )


def windows(
    past: PastReturns,
    returns: Floats,
    vol_returns: Mapping[str, Floats],
    firsts: Ints,
    steps: int,
    offsets: Floats,
    dated: DatedRiskFactors,
    market: Market,
) -> ScenarioSet:
    """Returns a scenario for the `steps` steps from each of `firsts`, in `returns` of the prices of `past`.

    Risk factor k of `dated` moves for the first `offsets[k]` of them.
    """
    factors, rows, converted = risk_factors(market), np.zeros(len(dated), dtype=np.int64), []
    levels = np.zeros((max(len(returns), 1), returns.shape[1] + 1))
    levels[: len(returns), 1:] = returns.cumsum(axis=1)
    for row, (name, is_absolute) in enumerate(zip(past.names, past.is_absolute.tolist(), strict=True)):
        process, own = factors.processes[name], np.flatnonzero(dated.prices == factors.positions[name])
        rows[own] = row
        if is_absolute or process.normal_vol is not None:
            converted.append((process, is_absolute, own))
        for offset in np.unique(np.ceil(offsets[own])).astype(int).tolist() if is_absolute else ():
            report(floor_caveats(name, process, float(np.min(levels[row, firsts + offset] - levels[row, firsts]))))
    idle = ReturnsToMoves.of(dated, market).idle
    generator = _HistoricalReturns(levels, rows, offsets, firsts, tuple(converted), idle)
    scenarios = ScenarioSet("history", len(firsts), generator, np.arange(len(firsts)), [market], history=past.used)
    log_vols = {name: np.append(0.0, own.cumsum()) for name, own in vol_returns.items()}
    multipliers = {name: np.exp(own[firsts + steps] - own[firsts]) for name, own in log_vols.items()}
    return scenarios.with_vol_multipliers(multipliers, "vol_history") if multipliers else scenarios


def warn_of_gaps(past: PastReturns, count: int, noun: str) -> None:
    if count:
        widest = int(past.days.argmax())
        warn_user(
            f"history: {count:,} {noun} are left out, because they span a gap in the "
            f"common dates; the longest is from {past.starts[widest]} to {past.ends[widest]}",
            InputWarning,
        )


def _offsets(times: Floats, horizon: Horizon, per_year: float) -> tuple[Floats, int]:
    """Returns each time, and the horizon, in steps of the history.

    A history of business days has a step for each of the horizon's, or takes the nearest number for one in years.
    A sparser history must fit the horizon closely.
    """
    years, is_daily = horizon.years, _DAILY_DATES_PER_YEAR[0] <= per_year <= _DAILY_DATES_PER_YEAR[1]
    if is_daily and horizon.closes:
        steps = len(horizon.closes)
        return np.round(np.interp(times, [0.0, *horizon.closes], np.arange(steps + 1)), 9), steps
    exact = years * (TRADING_DAYS if is_daily else per_year)
    steps, history = round(exact), f"the history, which has {per_year:.0f} common dates a year"
    if steps < 1:
        raise InputError(
            f"horizon: {years:g} years is less than a step of {history}; lengthen it, or give more frequent prices"
        )
    if per_year < _DAILY_DATES_PER_YEAR[0] and abs(steps / exact - 1) > _HORIZON_TOLERANCE:
        raise InputError(
            f"horizon: {years:g} years is {exact:.2g} steps of {history}; give a whole number of steps, "
            f"such as {steps / per_year:.3g} years, or more frequent prices"
        )
    return np.round(times / years * steps, 9), steps
