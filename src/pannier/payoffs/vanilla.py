"""Calls, puts, digitals and swaps on one sum of legs."""

import dataclasses
from collections.abc import Hashable
from dataclasses import field
from typing import Literal

import numpy as np

from pannier.contracts.barriers import Barrier
from pannier.contracts.legs import CombinedLegs, Extremum
from pannier.contracts.strikes import Strikes
from pannier.contracts.trades import Trade
from pannier.core.checks.messages import suggest
from pannier.core.checks.spec import spec
from pannier.core.errors import InputError
from pannier.market.market import Market
from pannier.payoffs.watched_sums import observe_watched
from pannier.problem.legs.observations import Sums
from pannier.problem.payoff import Instrument, Payoff, Vanilla

# Whether each type of option is a digital, and the side of the strike on which it pays.
OPTIONS = {"call": (False, 1), "put": (False, -1), "digital_call": (True, 1), "digital_put": (True, -1)}


@spec
class VanillaTrade(Instrument):
    """A payoff on A, the sum of `legs`, and the `strike` K. A list of strikes is a ladder.

    "ATM", "110% ATM" and "ATM+5" are set from the forward of A in the market that is given with the trade.
    With `combine` as "max" or "min", A is the largest or the least of the legs. A `barrier` knocks it in or out.
    """

    legs: CombinedLegs
    strike: Strikes
    type: str = field(default="", kw_only=True, repr=False)
    combine: Literal["sum", "max", "min"] = field(default="sum", kw_only=True, repr=False)
    barrier: Barrier | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if isinstance(extremum := self.legs, Extremum):
            if self.combine not in ("sum", extremum.combine):
                raise InputError(f"combine: {self.combine!r} contradicts {type(extremum).__name__}; remove it")
            object.__setattr__(self, "combine", extremum.combine)
            object.__setattr__(self, "legs", extremum.legs)
        Trade.__post_init__(self)

    @property
    def is_vanilla(self) -> bool:
        return self.barrier is None and self.combine == "sum"

    @property
    def ladder(self) -> tuple[float, ...]:
        return self.strike if isinstance(self.strike, tuple) else ()

    def by_strike(self) -> list[Trade]:
        # A ladder's scale is judged as a whole.
        return [dataclasses.replace(self, strike=each, quotes={}, far_strike=True) for each in self.ladder] or [self]

    def payoff_key(self) -> Hashable:
        if type(self) not in _OWN_TYPES or type(self.strike) is not float or self.barrier is not None:
            return None
        return self.type, self.combine, self.expiry, self.payment_lag, self.payment_calendar, self.settlement

    def observe(self, market: Market) -> tuple[Sums, Payoff]:
        return self.observe_from(market, 0.0)

    def observe_from(self, market: Market, elapsed: float) -> tuple[Sums, Payoff]:
        if self.type != "swap" and self.type not in OPTIONS:
            known = suggest(self.type, ["swap", *OPTIONS])
            raise InputError(f"type: {self.type!r} is not a payoff that Pannier knows; {known}")
        if type(self.strike) is not float and any(isinstance(strike, str) for strike in self.strikes):
            raise InputError(f"strike: {self.strike!r} is against the forward, and this needs a price; give one")
        digital, side = OPTIONS.get(self.type, (False, 1))
        strikes, is_swap = np.array(self.strike, ndmin=1), self.type == "swap"
        payoff = Vanilla(strikes=strikes, ladder=bool(self.ladder), side=side, digital=digital, linear=is_swap)
        if self.is_vanilla:
            return [[(f"legs[{index}]", leg) for index, leg in enumerate(self.all_legs())]], payoff
        return observe_watched(self.all_legs(), self.combine, self.barrier, payoff, market, elapsed)


@spec
class Call(VanillaTrade):
    """Pays max(A − K, 0)."""

    type: Literal["call"] = field(default="call", kw_only=True, repr=False)


@spec
class Put(VanillaTrade):
    """Pays max(K − A, 0)."""

    type: Literal["put"] = field(default="put", kw_only=True, repr=False)


@spec
class Swap(VanillaTrade):
    """Pays A − K."""

    type: Literal["swap"] = field(default="swap", kw_only=True, repr=False)


@spec
class DigitalCall(VanillaTrade):
    """Pays 1 if A > K."""

    type: Literal["digital_call"] = field(default="digital_call", kw_only=True, repr=False)


@spec
class DigitalPut(VanillaTrade):
    """Pays 1 if A ≤ K."""

    type: Literal["digital_put"] = field(default="digital_put", kw_only=True, repr=False)


_OWN_TYPES = frozenset({Call, Put, Swap, DigitalCall, DigitalPut})  # another subclass may have terms of its own
