"""What each date of a schedule fixes: which driver, after any roll, and the price if it is already recorded."""

import dataclasses
import datetime

import numpy as np

from pannier.arrays import Floats, Ints
from pannier.contracts.legs import Average
from pannier.errors import InputError
from pannier.market.assets import Black
from pannier.market.clock import DAYS_PER_YEAR, SAME_TIME, date_of, describe_time
from pannier.market.market import Market
from pannier.market.quotes import Strip


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """An entry for each of `times`. `recorded` is NaN where a fixing is open, and None if all are."""

    times: Floats
    driver: Ints  # a position in the market; it means nothing where the fixing is recorded
    recorded: Floats | None


def leg_series(leg: Average, times: Floats, market: Market, field: str) -> Series:
    """The fixings of a leg's own asset: a single price, a whole strip, or one contract of a strip."""
    if leg.asset in market._strips:
        held = _held_contracts(leg, times, market, field)
        series = _contract_series(leg.asset, held, times, market, f"{field}.schedule")
        if series.recorded is not None:
            by_contract = (times < 0) & (series.recorded != _look_up(leg.asset, times, market))
            _check_strip_reaches_back(market._strips[leg.asset], times[by_contract], market, f"{field}.schedule")
        return series
    if leg.nearby != 1 or leg.roll_offset:
        key = "roll_offset" if leg.roll_offset else "nearby"
        raise InputError(f"{field}.{key}: is for a futures strip, and {leg.asset!r} is a single price; remove it")
    if leg.asset not in market._contracts:
        return plain_series(leg.asset, times, market, f"{field}.schedule")
    asset, place = market._contracts[leg.asset]
    if times.max() > (expiry := market._strips[asset].expiries[place]) + SAME_TIME:
        raise InputError(
            f"{field}.schedule: {describe_time(times.max(), market.date)} is after the expiry of {leg.asset!r}, "
            f"{describe_time(expiry, market.date)}; fix a later contract, or {asset!r} to roll"
        )
    return _contract_series(asset, np.full(len(times), place), times, market, f"{field}.schedule")


def plain_series(name: str, times: Floats, market: Market, field: str) -> Series:
    check_last_time(name, times, market, field)
    recorded = None
    if times.min() <= 0:
        recorded = _look_up(name, times, market)
        if (missing := np.isnan(recorded) & (times < 0)).any():
            raise _missing(repr(name), times[missing], market, field)
    return Series(times, np.full(len(times), market._positions[name]), recorded)


def check_last_time(name: str, times: Floats, market: Market, field: str) -> None:
    quote = market._quotes[name]
    if quote.last_time < np.inf and times.max() > quote.last_time + SAME_TIME:
        last, end = describe_time(times.max(), market.date), describe_time(quote.last_time, market.date)
        if isinstance(quote.model, Black):
            raise InputError(f"{field}: {last} is after the maturity of {name!r}, {end}; fix a later contract")
        raise InputError(f"{field}: {last} is after the last forward of {name!r}, at {end}; extend its curve")


def _held_contracts(leg: Average, times: Floats, market: Market, field: str) -> Ints:
    """The place in the strip of each fixing's contract. A contract is held up to and including its roll date."""
    strip = market._strips[leg.asset]
    held = np.searchsorted(strip.expiries, times - SAME_TIME)
    if leg.roll_offset:
        first, rolls = int(held.min()), list[float]()
        while first + len(rolls) < len(strip.names) and (not rolls or rolls[-1] < times.max() - SAME_TIME):
            rolls.append(_roll_time(strip, first + len(rolls), leg.roll_offset, market.date, field))
        held = first + np.searchsorted(rolls, times - SAME_TIME)
    held += leg.nearby - 1
    if (beyond := held >= len(strip.names)).any():
        raise InputError(
            f"{field}.schedule: the fixing at {describe_time(times[beyond].min(), market.date)} needs a contract "
            f"after {strip.names[-1]!r}, the last one listed; add it to the strip"
        )
    return held


def _roll_time(strip: Strip, place: int, offset: int, today: datetime.date | None, field: str) -> float:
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


def _contract_series(asset: str, held: Ints, times: Floats, market: Market, field: str) -> Series:
    """A contract's fixing is under its own name or, on the days when it is the front one, under the strip's."""
    strip = market._strips[asset]
    driver = held + (market._positions[strip.names[strip.front]] - strip.front)
    if times.min() > 0:
        return Series(times, driver, None)
    own = np.full(len(times), np.nan)
    for place in np.unique(held[times <= 0]).tolist():
        own[held == place] = _look_up(strip.names[place], times[held == place], market)
    is_front = held == np.searchsorted(strip.expiries, times - SAME_TIME)
    front = np.where(is_front, _look_up(asset, times, market), np.nan)
    if (clash := np.abs(own - front) > 0).any():
        at = int(np.argmax(clash))
        raise InputError(
            f"{field}: at {describe_time(times[at], market.date)} the front contract, {strip.names[held[at]]!r}, fixed "
            f"at {own[at]:g} but {asset!r} at {front[at]:g}; correct one, or list the contract that was then the front"
        )
    recorded = np.where(np.isnan(own), front, own)
    if (missing := np.isnan(recorded) & (times < 0)).any():
        at = int(np.argmax(missing))
        keys = repr(strip.names[held[at]]) + (f" or {asset!r}" if is_front[at] else "")
        raise _missing(keys, times[missing], market, field)
    return Series(times, driver, recorded)


def _check_strip_reaches_back(strip: Strip, times: Floats, market: Market, field: str) -> None:
    """Without the contracts that have expired since, a roll would take a later contract's old price for the front's."""
    if len(strip.names) > 1 and (times < strip.expiries[0] - np.diff(strip.expiries).max() - SAME_TIME).any():
        raise InputError(
            f"{field}: {describe_time(times.min(), market.date)} is more than one contract before {strip.names[0]!r}, "
            "the first one listed; add the contracts that have expired since, each with just its expiry"
        )


def _look_up(name: str, times: Floats, market: Market) -> Floats:
    """The prices recorded under `name`, and NaN where there is none."""
    if name not in market._recorded:
        return np.full(len(times), np.nan)
    recorded, prices = market._recorded[name]
    nearest = np.minimum(np.searchsorted(recorded, times - SAME_TIME), len(recorded) - 1)
    return np.where((np.abs(recorded[nearest] - times) <= SAME_TIME) & (times <= 0), prices[nearest], np.nan)


def _missing(keys: str, times: Floats, market: Market, field: str) -> InputError:
    others = f" (and {len(times) - 1} more)" if len(times) > 1 else ""
    return InputError(
        f"{field}: the past fixing of {keys} at {describe_time(times[0], market.date)}{others} "
        "is missing; add it to market.fixings"
    )
