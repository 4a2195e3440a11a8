"""What each date of a schedule fixes: which price, after any roll, and its value if it is already recorded.

Schedules are short and a book has thousands, so they stay in lists, which cost less than small arrays.
"""

import datetime
import itertools
import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from pannier.contracts.legs import Average
from pannier.core.caveats import Caveat
from pannier.core.errors import InputError
from pannier.market.day_count import DAYS_PER_YEAR, SAME_TIME, Years, date_of, describe_time
from pannier.market.market import Market, recorded_price, risk_factors
from pannier.market.model import Strip
from pannier.problem.legs.strip_gaps import missing_contracts, spacing_of


class Series(NamedTuple):
    """The time and the price of each fixing, and the values of those that are recorded, by their index."""

    times: Sequence[float]
    positions: list[int]  # among the risk factors; unused where the fixing is recorded
    recorded: dict[int, float]
    caveats: tuple[Caveat, ...] = ()


def leg_series(leg: Average, years: Years, market: Market, field: str) -> Series:
    """The fixings of a leg's own asset: a single price, a whole strip, or one contract of a strip."""
    where, times, factors = f"{field}.schedule", years.times, risk_factors(market)
    if leg.asset in factors.strips:
        return _rolling_series(leg, years, market, field)
    if leg.nearby != 1 or leg.roll_offset:
        key = "roll_offset" if leg.roll_offset else "nearby"
        raise InputError(f"{field}.{key}: is for a futures strip, and {leg.asset!r} is a single price; remove it")
    if leg.asset not in factors.contracts:
        return plain_series(leg.asset, years, market, where)
    asset, place = factors.contracts[leg.asset]
    if years.last > (expiry := factors.strips[asset].expiries[place]) + SAME_TIME:
        raise InputError(
            f"{where}: {describe_time(years.last, market.date)} is after the expiry of {leg.asset!r}, "
            f"{describe_time(expiry, market.date)}; fix a later contract, or {asset!r} to roll"
        )
    series = _contract_series(asset, [place] * len(times), years, market, where)
    borrowed = [times[at] for at in series.recorded if recorded_price(market, leg.asset, times[at]) is None]
    if not borrowed or factors.strips[asset].is_complete:
        return series
    message = (
        f"fixings: has no price of {leg.asset!r} at {describe_time(min(borrowed), market.date)}"
        f"{f' (and {len(borrowed) - 1} more)' * (len(borrowed) > 1)}, so that of the front contract, under {asset!r}, "
        f"is used; record it under {leg.asset!r}, or set assets.{asset}.complete to true if the strip lists every "
        "contract that was the front one"
    )
    return series._replace(caveats=(Caveat(f"front contract's fixings in {asset}", message),))


def _rolling_series(leg: Average, years: Years, market: Market, field: str) -> Series:
    """The fixings of a leg that names a whole strip."""
    strip, times, where = risk_factors(market).strips[leg.asset], years.times, f"{field}.schedule"
    held = _held_contracts(leg, years, market, field)
    series, from_front = _contract_series(leg.asset, held, years, market, where), set()
    for index, price in series.recorded.items():
        if price != recorded_price(market, leg.asset, times[index]):
            _check_strip_reaches_back(strip, times[index], market, where)
        elif leg.nearby == 1 and not leg.roll_offset:
            from_front.add(index)  # the front contract's price is right, whichever contract that was
    spacing = spacing_of(strip, market.date)
    if spacing is None or (not spacing.gaps and strip.expiries[0] - years.first <= spacing.shortest):
        return series
    rolled = ((time, _front(strip, time), held[at]) for at, time in enumerate(times) if at not in from_front)
    return series._replace(caveats=missing_contracts(leg.asset, strip, rolled, market.date))


def plain_series(name: str, years: Years, market: Market, field: str) -> Series:
    """The fixings of an asset that is a single price."""
    check_last_time(name, years.last, market, field)
    times, positions = years.times, [risk_factors(market).positions[name]] * len(years.times)
    if years.first > 0:
        return Series(times, positions, {})
    found = {index: recorded_price(market, name, time) for index, time in enumerate(times) if time <= 0}
    if missing := _missing(found, times):
        raise _missing_error(repr(name), times, missing, market, field)
    return Series(times, positions, _recorded(found))


def check_last_time(name: str, last_fixing: float, market: Market, field: str) -> None:
    process = risk_factors(market).processes[name]
    if last_fixing > process.last_time + SAME_TIME:
        last, end = describe_time(last_fixing, market.date), describe_time(process.last_time, market.date)
        if process.is_future:
            raise InputError(f"{field}: {last} is after the maturity of {name!r}, {end}; fix a later contract")
        raise InputError(f"{field}: {last} is after the last forward of {name!r}, at {end}; extend its curve")


def roll_times(leg: Average, years: Years, market: Market, field: str) -> tuple[int, list[float]]:
    """The place in the strip of the first front contract, and the times of the rolls from it until the last fixing."""
    strip = risk_factors(market).strips[leg.asset]
    first, rolls = _front(strip, years.first), list[float]()
    while first + len(rolls) < len(strip.names) and (not rolls or rolls[-1] < years.last - SAME_TIME):
        rolls.append(_roll_time(strip, first + len(rolls), leg.roll_offset, market.date, field))
    return first, rolls


def _held_contracts(leg: Average, years: Years, market: Market, field: str) -> list[int]:
    """The place in the strip of each fixing's contract. A contract is held up to and including its roll date."""
    strip, times = risk_factors(market).strips[leg.asset], years.times
    first, rolls = roll_times(leg, years, market, field)
    # The last time at which each contract is held. Those before the first to be held have minus infinity.
    ends = [-math.inf] * (first + leg.nearby - 1) + [roll + SAME_TIME for roll in rolls]
    held = list(map(bisect_left, itertools.repeat(ends), times))
    if bisect_left(ends, years.last) >= len(strip.names):
        beyond = min(time for time, place in zip(times, held, strict=True) if place >= len(strip.names))
        raise InputError(
            f"{field}.schedule: the fixing at {describe_time(beyond, market.date)} needs a contract "
            f"after {strip.names[-1]!r}, the last one listed; add it to the strip"
        )
    return held


def _front(strip: Strip, time: float) -> int:
    """The place in the strip of the first contract that has not expired by `time`."""
    return bisect_left(strip.expiries, time - SAME_TIME)


def _roll_time(strip: Strip, place: int, offset: int, today: datetime.date | None, field: str) -> float:
    if not offset:
        return strip.expiries[place]
    expiry = date_of(strip.expiries[place], today)
    if expiry is None or today is None:
        raise InputError(
            f"{field}.roll_offset: counts business days, but the expiry of {strip.names[place]!r} is not a date; "
            "give the expiries as dates"
        )
    try:
        return (strip.calendar.shift(expiry, -offset) - today).days / DAYS_PER_YEAR
    except InputError as error:
        raise InputError(f"{field}.roll_offset: {error}") from None


def _contract_series(asset: str, held: list[int], years: Years, market: Market, field: str) -> Series:
    factors, times = risk_factors(market), years.times
    strip = factors.strips[asset]
    first_position = factors.positions[strip.names[strip.front]] - strip.front
    positions = [first_position + place for place in held]
    if years.first > 0:
        return Series(times, positions, {})
    found = {
        index: _contract_price(asset, held[index], time, market, field) for index, time in enumerate(times) if time <= 0
    }
    if missing := _missing(found, times):
        place = held[missing[0]]
        keys = repr(strip.names[place]) + (f" or {asset!r}" if place == _front(strip, times[missing[0]]) else "")
        raise _missing_error(keys, times, missing, market, field)
    return Series(times, positions, _recorded(found))


def _contract_price(asset: str, place: int, time: float, market: Market, field: str) -> float | None:
    """A contract's fixing is under its own name or, on the days when it is the front one, under the strip's."""
    strip = risk_factors(market).strips[asset]
    own = recorded_price(market, strip.names[place], time)
    front = recorded_price(market, asset, time) if place == _front(strip, time) else None
    if own is not None and front is not None and own != front:
        raise InputError(
            f"{field}: at {describe_time(time, market.date)} the front contract, {strip.names[place]!r}, fixed "
            f"at {own:g} but {asset!r} at {front:g}; correct one, or list the contract that was then the front"
        )
    return front if own is None else own


def _check_strip_reaches_back(strip: Strip, time: float, market: Market, field: str) -> None:
    """Without the contracts that have expired since, a roll would take a later contract's old price for the front's."""
    if time >= min(strip.expiries[0], 0.0) or len(strip.names) == 1:
        return
    longest_gap = max(later - earlier for earlier, later in itertools.pairwise(strip.expiries))
    if time < strip.expiries[0] - longest_gap - SAME_TIME:
        raise InputError(
            f"{field}: {describe_time(time, market.date)} is more than one contract before {strip.names[0]!r}, "
            "the first one listed; add the contracts that have expired since, each with just its expiry"
        )


def _recorded(found: dict[int, float | None]) -> dict[int, float]:
    return {index: price for index, price in found.items() if price is not None}


def _missing(found: dict[int, float | None], times: Sequence[float]) -> list[int]:
    """The indices of past fixings with no record. Today's need not be recorded yet."""
    return [index for index, price in found.items() if price is None and times[index] < 0]


def _missing_error(keys: str, times: Sequence[float], missing: list[int], market: Market, field: str) -> InputError:
    others = f" (and {len(missing) - 1} more)" if len(missing) > 1 else ""
    return InputError(
        f"{field}: the past fixing of {keys} at {describe_time(times[missing[0]], market.date)}{others} "
        "is missing; add it to market.fixings"
    )
