"""Finds probable slips of unit in a market: a percentage written as a plain number, or prices quoted another way."""

import datetime
import math
from collections.abc import Iterator, Mapping
from typing import Any

from pannier.core import limits
from pannier.core.caveats import Caveat
from pannier.core.checks.spelling import Percentage
from pannier.market.day_count import DAYS_PER_YEAR, describe_time
from pannier.market.risk_factors import RiskFactors

# A past price is far from today's beyond 5 standard deviations and 10%. A week is added to its age, which allows for
# a roll or a jump. An exchange rate that the reciprocal fits better needs only 3 standard deviations.
_FAR_DEVIATIONS, _INVERTED_DEVIATIONS, _LEAST_FAR, _ADDED_YEARS = 5, 3, 0.1, 7 / DAYS_PER_YEAR


def percentage_caveats(rate: Any, factors: RiskFactors) -> Iterator[Caveat]:
    """Yields a caveat for the first rate, and for the first vol, that is too large to be a likely fraction."""
    rates, vols = {"rate": rate}, {}
    for name, asset in factors.assets.items():
        rates |= {f"assets.{name}.{key}": getattr(asset, key, 0.0) for key in ("rate", "dividend_yield")}
    for name, process in factors.processes.items():
        owner = factors.asset_of[name]
        if not _is_normal(asset := factors.assets[owner]):
            is_shared = process.quoted_vol is getattr(asset, "vol", None)
            contract = "" if is_shared or name == owner else f".contracts.{name[len(owner) + 1 :]}"
            vols[f"assets.{owner}{contract}.vol"] = process.quoted_vol
    for key, fields, usual in (("rates", rates, limits.USUAL_RATE), ("vols", vols, limits.USUAL_VOL)):
        found = {
            field: large for field, value in fields.items() if (large := _beyond(getattr(value, key, value), usual))
        }
        for field, number in list(found.items())[:1]:
            others = f" (and {len(found) - 1} more)" * (len(found) > 1)
            message = (
                f"{field}: {number:g} is read as {100 * number:g}% a year{others}; "
                f'write {number:g}% as {number / 100:g}, or if {100 * number:g}% is meant, write "{100 * number:g}%"'
            )
            yield Caveat(f"{key} as percentages", message, of_market=True)


def past_price_caveats(
    key: str, latest: Mapping[str, tuple[float, float]], factors: RiskFactors, today: datetime.date | None
) -> Iterator[Caveat]:
    """Yields a caveat for each asset whose `latest` time and price, in its "fixings" or "history", is far from spot."""
    for name, (time, price) in latest.items():
        process = factors.processes.get(factors.strips[name].live[0] if name in factors.strips else name)
        if process is None:  # an expired contract
            continue
        asset, spot = factors.assets[factors.asset_of[name]], process.price
        deviation = max(_numbers(getattr(process.quoted_vol, "vols", process.quoted_vol))) * math.sqrt(
            _ADDED_YEARS - time
        )
        shift = getattr(asset, "shift", None) or 0.0
        if _is_normal(asset):
            is_far, is_inverted = abs(price - spot) > max(_FAR_DEVIATIONS * deviation, _LEAST_FAR * abs(spot)), False
        elif price + shift > 0:
            distance = abs(math.log((price + shift) / (spot + shift)))
            is_far = distance > max(_FAR_DEVIATIONS * deviation, _LEAST_FAR)
            is_inverted = price * spot > 0 and abs(math.log(price * spot)) < min(
                distance / 2, _FAR_DEVIATIONS * deviation
            )
            is_far |= is_inverted and asset.is_exchange_rate and distance > _INVERTED_DEVIATIONS * deviation > 0
        else:
            continue  # a price that went below zero says nothing of its unit
        if is_far and (is_inverted or key == "fixings"):
            cause = (
                f"and near its reciprocal, {1 / spot:.6g}, so the prices may be upside down; "
                f"set `invert` to [{name}] on their file"
                if is_inverted
                else "so check their unit and their asset; if they are right, set `invert` to false on their file"
            )
            message = (
                f"{key}.{name}: the latest price, {price:.6g} at {describe_time(time, today)}, "
                f"is far from today's {spot:.6g}, {cause}"
            )
            yield Caveat(f"{key} of {name} far from spot", message, of_market=True)


def _is_normal(asset: Any) -> bool:
    """Whether the asset's vol is in units of price."""
    return bool(asset.model == "bachelier" or getattr(asset, "normal", False))


def _beyond(value: Any, usual: float) -> float | None:
    """Returns the first number in `value` that is beyond ±`usual` and was not written with a percent sign."""
    return next((each for each in _numbers(value) if abs(each) > usual and not isinstance(each, Percentage)), None)


def _numbers(value: Any) -> Iterator[float]:
    """Yields the numbers of a flat value, a curve or a surface."""
    if isinstance(value, tuple):
        for entry in value:
            yield from _numbers(entry)
    elif isinstance(value, float):
        yield value
