"""The market: assets, their correlation, the discount rate and recorded fixings."""

import functools
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import field
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from pannier.core import limits
from pannier.core.caveats import Caveat
from pannier.core.checks.fields import Checked, Date, Moment, Name, to_number, to_time
from pannier.core.checks.messages import show, suggest
from pannier.core.checks.spec import FrozenDict, require, spec
from pannier.core.checks.spelling import nearest_spelling
from pannier.core.errors import InputError
from pannier.files.history import PriceHistory
from pannier.market.correlation import Correlation, columns_of
from pannier.market.day_count import DAYS_PER_YEAR, SAME_TIME, describe_time, year_fractions
from pannier.market.model import Asset
from pannier.market.rates import Rates
from pannier.market.risk_factors import RiskFactors
from pannier.market.unit_caveats import past_price_caveats, percentage_caveats


def _count_assets(assets: Any) -> Any:
    if isinstance(assets, Mapping) and not 1 <= len(assets) <= limits.ASSETS:
        raise InputError(f"has {len(assets):,} entries; give from 1 up to the limit of {limits.ASSETS:,}")
    return assets


class ConfirmedFixings(FrozenDict[Moment, float]):
    """Fixings from a file that says `invert: false`, which are not doubted however far they are from spot."""


def _to_history(history: Any) -> FrozenDict[Moment, float]:
    if not hasattr(history, "items"):
        raise InputError(f"{show(history)} is not a table of times and prices; write it as one")
    prices: dict[Moment, float] = {}
    for written, value in history.items():
        try:
            time, price = to_time(written), to_number(value)
        except InputError as error:
            raise InputError(f"at {show(written)}, {error}") from None
        if prices.setdefault(time, price) != price:
            raise InputError(f"{time} has both {prices[time]:g} and {price:g}; keep one")
    return ConfirmedFixings(prices) if isinstance(history, ConfirmedFixings) else FrozenDict(prices)


def _by_asset(fixings: Any) -> Any:
    """A DataFrame has dates down, assets across, and blanks where an asset did not fix."""
    if not hasattr(fixings, "columns"):
        return fixings
    return {name: column.dropna() for name, column in columns_of(fixings).items()}


History = Annotated[
    Mapping[Moment, float], Checked(_to_history, {"type": "object", "additionalProperties": {"type": "number"}})
]
SmileConvention: TypeAlias = Literal["auto", "by_strike", "consistent"]


@spec
class Market:
    """Everything that a price depends on but the contract. `rate` is continuously compounded.

    `fixings` are by asset. Those of a futures strip are its front contract's; any contract's go under "WTI:2027-03".
    `smile` says how vol surfaces are used: "by_strike" reads one vol for each trade, "consistent" fits a model to
    each surface, and "auto" takes the first for calls, puts and swaps, and the second for all else.
    """

    assets: Annotated[Mapping[Name, Asset], BeforeValidator(_count_assets), AfterValidator(FrozenDict)]
    correlation: Correlation | None = None
    rate: Rates = 0.0
    date: Date | None = field(default=None, kw_only=True)
    currency: Name | None = field(default=None, kw_only=True)
    fixings: Annotated[Mapping[Name, History], BeforeValidator(_by_asset), AfterValidator(FrozenDict)] = field(
        default_factory=FrozenDict, kw_only=True
    )
    smile: SmileConvention = field(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        _ = self._risk_factors, self._recorded  # each checks its input as it converts it

    @functools.cached_property
    def _risk_factors(self) -> RiskFactors:
        return RiskFactors.of(self.assets, self.correlation, self.rate, self.date, self.currency)

    @functools.cached_property
    def _recorded(self) -> dict[str, tuple[list[float], list[float]]]:
        """Each asset's recorded times, rising, and its prices then."""
        return {name: self._sorted_history(name) for name, history in self.fixings.items() if history}

    @functools.cached_property
    def _unit_caveats(self) -> tuple[Caveat, ...]:
        latest = {
            name: (times[-1], prices[-1])
            for name, (times, prices) in self._recorded.items()
            if not isinstance(self.fixings[name], ConfirmedFixings)
        }
        factors = self._risk_factors
        return (*percentage_caveats(self.rate, factors), *past_price_caveats("fixings", latest, factors, self.date))

    def _sorted_history(self, name: str) -> tuple[list[float], list[float]]:
        where, history, factors = f"fixings.{name}", self.fixings[name], self._risk_factors
        if name not in factors.asset_of:
            remedy = suggest(name, factors.asset_of)
            if name.rpartition(":")[0] in factors.strips:
                remedy = f"list it among the contracts, with just its expiry if it has expired, or else: {remedy}"
            raise InputError(f"fixings: {name!r} is not in assets; {remedy}")
        times = year_fractions(history, self.date, where)
        order = np.argsort(times, kind="stable")
        times, prices = times[order], np.array(list(history.values()))[order]
        if times[-1] > 0:
            when = describe_time(times[-1], self.date)
            raise InputError(f"{where}: {when} is after today; remove it, or move market.date")
        clash = (np.diff(times) < SAME_TIME) & (np.diff(prices) != 0)
        if clash.any():
            when = describe_time(times[np.argmax(clash)], self.date)
            raise InputError(f"{where}: {when} has two different prices; keep one")
        return times.tolist(), prices.tolist()


def risk_factors(market: Market) -> RiskFactors:
    """The index of everything in the market that can move."""
    if not isinstance(market, Market):  # a book asks several times for each trade
        require("market", market, Market, "build one with pannier.Market")
    return market._risk_factors


def unit_caveats(market: Market) -> tuple[Caveat, ...]:
    """What every result on this market must warn of: its probable slips of unit."""
    return market._unit_caveats


def history_caveats(history: PriceHistory | None, market: Market) -> list[Caveat]:
    """Warns of an exchange rate whose history is upside down, which would turn the sign of its correlations.

    Any other price may be in another unit, since only its returns are used.
    """
    if history is None or market.date is None:
        return []
    latest, today = {}, market.date.toordinal()
    for name in (name for name, asset in market.assets.items() if asset.is_exchange_rate):
        if (
            nearest_spelling(name, history.assets) in history.assets
            and (past := history.select([name], market.date)).dates
        ):
            latest[name] = ((past.days[-1] - today) / DAYS_PER_YEAR, past.prices[-1, 0])
    return list(past_price_caveats("history", latest, market._risk_factors, market.date))


def recorded_price(market: Market, name: str, time: float) -> float | None:
    """The fixing recorded under `name` at `time`, if there is one."""
    times, prices = market._recorded.get(name, ((), ()))
    at = bisect_left(times, time - SAME_TIME)
    return prices[at] if at < len(times) and times[at] <= time + SAME_TIME else None
