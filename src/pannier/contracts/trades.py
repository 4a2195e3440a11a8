"""Trades: a payoff on one sum of legs, or a user's own function of several."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator

from pannier import limits
from pannier.arrays import Floats
from pannier.checks.fields import NUMBER, Name, Number, Time, one_or_list_of
from pannier.checks.spec import FrozenDict, Tagged, spec
from pannier.contracts.legs import Legs
from pannier.errors import InputError

Strike: TypeAlias = Annotated[float | Sequence[float] | Floats, one_or_list_of(NUMBER, limits.STRIKES_PER_TRADE)]


@spec
class Trade:
    """Pays `quantity` times its payoff at `expiry`, by default the last fixing.

    `id` names it in results, `group` gathers its risk with others', and `quotes` are prices for `validate` to grade.
    """

    expiry: Time | None = field(default=None, kw_only=True)
    quantity: Number = field(default=1.0, kw_only=True)
    id: Name | None = field(default=None, kw_only=True)
    group: Name | None = field(default=None, kw_only=True, repr=False)
    quotes: Annotated[Mapping[Name, Strike], AfterValidator(FrozenDict)] = field(
        default_factory=FrozenDict, kw_only=True, repr=False
    )


@spec
class StruckTrade(Trade):
    """A payoff on A, the sum of `legs`, and the `strike` K. A list of strikes is a ladder."""

    legs: Legs
    strike: Strike
    type: str = field(default="", kw_only=True, repr=False)


@spec
class Call(StruckTrade):
    """Pays max(A − K, 0)."""

    type: Literal["call"] = field(default="call", kw_only=True, repr=False)


@spec
class Put(StruckTrade):
    """Pays max(K − A, 0)."""

    type: Literal["put"] = field(default="put", kw_only=True, repr=False)


@spec
class Swap(StruckTrade):
    """Pays A − K."""

    type: Literal["swap"] = field(default="swap", kw_only=True, repr=False)


@spec
class DigitalCall(StruckTrade):
    """Pays 1 if A > K."""

    type: Literal["digital_call"] = field(default="digital_call", kw_only=True, repr=False)


@spec
class DigitalPut(StruckTrade):
    """Pays 1 if A ≤ K."""

    type: Literal["digital_put"] = field(default="digital_put", kw_only=True, repr=False)


@spec
class CustomPayoff(Trade):
    """Pays `payoff(*averages)`. It gets one NumPy or CuPy array for each average, with an entry for each path."""

    averages: Sequence[Legs]
    payoff: Callable[..., Any]

    def __post_init__(self) -> None:
        if not self.averages:
            raise InputError("averages: is empty; give at least one")
        object.__setattr__(self, "averages", tuple(self.averages))


# What a job can hold: everything but code.
JobTrade: TypeAlias = Annotated[Call | Put | Swap | DigitalCall | DigitalPut, Tagged("type")]
