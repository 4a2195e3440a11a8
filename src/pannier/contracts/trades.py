"""What every trade has, the sum of trades, and the registry of the trade types that a job accepts."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from pydantic import AfterValidator, GetPydanticSchema, PlainValidator, model_validator

from pannier.contracts.legs import Average
from pannier.contracts.schedules import names_several_months
from pannier.contracts.strikes import StrikeFromForward
from pannier.core import limits
from pannier.core.arrays import Floats
from pannier.core.caveats import Caveat
from pannier.core.checks.fields import NUMBER, Flag, Name, Number, Time, integer, one_or_list_of
from pannier.core.checks.registry import Registry
from pannier.core.checks.spec import FrozenDict, spec
from pannier.core.checks.spelling import fold
from pannier.core.errors import InputError
from pannier.core.results import figure
from pannier.market.calendars import Calendar

Quote: TypeAlias = Annotated[float | Sequence[float] | Floats, one_or_list_of(NUMBER, limits.STRIKES_PER_TRADE)]


@spec
class Trade:
    """Pays `quantity` times its payoff at `expiry`, by default the last fixing.

    In place of `expiry`, `payment_lag` counts business days of `payment_calendar` from the last fixing.
    With a monthly or quarterly `settlement` it is a strip: one trade of `quantity` on each period of its legs.
    `id` names it in results, `group` gathers its risk with others', and `quotes` are prices for `validate` to grade.
    `far_strike` confirms a strike that is on another scale than the underlying.
    """

    expiry: Time | None = field(default=None, kw_only=True)
    payment_lag: Annotated[int, integer(0, limits.BUSINESS_DAYS)] | None = field(default=None, kw_only=True, repr=False)
    payment_calendar: Calendar | None = field(default=None, kw_only=True, repr=False)
    settlement: Literal["monthly", "quarterly", "term"] | None = field(default=None, kw_only=True, repr=False)
    quantity: Number = field(default=1.0, kw_only=True)
    id: Name | None = field(default=None, kw_only=True)
    group: Name | None = field(default=None, kw_only=True, repr=False)
    quotes: Annotated[Mapping[Name, Quote], AfterValidator(FrozenDict)] = field(
        default_factory=FrozenDict, kw_only=True, repr=False
    )
    far_strike: Flag = field(default=False, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.payment_lag is not None and self.expiry is not None:
            raise InputError(f"payment_lag: {self.payment_lag} is given as well as the expiry {self.expiry}; keep one")
        if self.payment_calendar is not None and self.payment_lag is None:
            raise InputError("payment_lag: is missing, and payment_calendar only counts its days; add it")
        if not self.has_own_parts:
            self._check_settlement()

    def _check_settlement(self) -> None:
        legs: Sequence[Any] = self.all_legs()
        if self.settlement is not None and not legs:
            raise InputError(f"settlement: {self.settlement!r} is for a trade on legs, and this has none; remove it")
        for leg in legs if self.settlement is None else ():
            if names_several_months(leg.schedule):
                raise InputError(
                    f"settlement: is missing, and the period {leg.schedule.rule.month!r} spans several months; "
                    'say "monthly" or "quarterly" for a strip, or "term" for one option on the whole average'
                )

    __array_ufunc__ = None  # a NumPy scalar on the left defers to `__rmul__`

    def __add__(self, other: "Trade") -> "Structure":
        return Structure((*self._addends(), *other._addends())) if isinstance(other, Trade) else NotImplemented

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, numbers.Real) and not other else NotImplemented  # `sum` starts from 0

    def __sub__(self, other: "Trade") -> "Structure":
        return self + -other if isinstance(other, Trade) else NotImplemented

    def __mul__(self, factor: float) -> Self:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        quotes = {name: np.multiply(quote, factor).tolist() for name, quote in self.quotes.items()}
        changes: Any = {"quotes": quotes} if quotes else {}
        return dataclasses.replace(self, quantity=self.quantity * factor, **changes)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self * (1 / divisor) if isinstance(divisor, numbers.Real) else NotImplemented

    def __neg__(self) -> Self:
        return self * -1.0

    def _addends(self) -> Sequence["Trade"]:
        return (self,)

    # Trade types override what follows where they differ. A type with one sum of legs calls it `legs`.

    runs_user_code: ClassVar[bool] = False  # its payoff is a function that the user wrote
    has_own_parts: ClassVar[bool] = False  # its legs belong to other trades, which settle as they say

    @property
    def is_composite(self) -> bool:
        """Whether it is a sum of other trades, which `problem/parts.py` finds."""
        return self.settlement is not None and self.is_strip

    @property
    def is_vanilla(self) -> bool:
        """Whether it is on the plain sum of its legs, with no barrier."""
        return False

    @property
    def is_strip(self) -> bool:
        return self.settlement in ("monthly", "quarterly") and not self.has_own_parts

    def components(self) -> dict[str, "Trade"]:
        """The trades that a structure adds up, with its quantity in theirs, under the names that messages use."""
        return {}

    def caveats(self) -> list[Caveat]:
        """What is doubtful in the terms of a composite trade."""
        return []

    @property
    def ladder(self) -> tuple[float, ...]:
        """Its strikes, if it was given a list of them."""
        return ()

    @property
    def strikes(self) -> tuple[float | str, ...]:
        """Every strike that it has. One that is still against the forward is text, such as "110% ATM"."""
        strike = getattr(self, "strike", ())
        return strike if isinstance(strike, tuple) else (strike,)

    def with_strikes(self, strikes: Sequence[float | str]) -> Self:
        """A copy with these in place of its `strikes`."""
        changed: Any = {"strike": tuple(strikes) if isinstance(getattr(self, "strike", ()), tuple) else strikes[0]}
        return dataclasses.replace(self, **changed)

    def strikes_shown(self) -> dict[str, Any]:
        """The fields in which a result gives its strikes, if any was set from the forward."""
        if type(getattr(self, "strike", None)) is float or StrikeFromForward not in map(type, self.strikes):
            return {}
        return {"strike": figure(self.strikes, bool(self.ladder))}

    def by_strike(self) -> list["Trade"]:
        """One trade for each strike of a ladder, or else the trade alone."""
        return [self]

    def all_legs(self) -> Sequence[Average]:
        """Every leg that the user wrote."""
        return getattr(self, "legs", ())

    def named_assets(self) -> list[str]:
        """The assets and contracts that it names."""
        return [leg.asset for leg in self.all_legs()]

    def renamed(self, rename: Callable[[str], str]) -> Self:
        """A copy in which each of `named_assets` is spelled as `rename` says."""
        return self.with_legs([dataclasses.replace(leg, asset=rename(leg.asset)) for leg in self.all_legs()])

    def with_legs(self, legs: Sequence[Average | None], **changes: Any) -> Self:
        """A copy with `legs` in place of `all_legs`, where None removes one, and with any other `changes`."""
        changes["legs"] = [leg for leg in legs if leg is not None]
        return dataclasses.replace(self, **changes)


# What a job can hold: everything but code.
TRADE_TYPES: Registry[Trade] = Registry("type", "pannier.payoffs")
JobTrade: TypeAlias = Annotated[Trade, TRADE_TYPES]


def _to_part(value: Any) -> Trade:
    return value if isinstance(value, Trade) else TRADE_TYPES.validate(value)


# The JSON Schema takes any table as a part, since tools that walk a schema may not expect it to refer to itself.
_Part: TypeAlias = Annotated[Any, PlainValidator(_to_part, json_schema_input_type=dict[str, Any])]
_PAYMENT_KEYS = ("expiry", "payment_lag", "payment_calendar")


@spec
class Structure(Trade):
    """The sum of the trades and positions in `parts`, times `quantity`: what adding and subtracting trades returns.

    Its `settlement` and its payment terms apply to each part that has none. With no `group`, it takes any that all its
    parts share.
    """

    parts: Annotated[Sequence[Trade], GetPydanticSchema(lambda _, handler: handler(tuple[_Part, ...]))]
    type: Literal["structure"] = field(default="structure", kw_only=True, repr=False)

    has_own_parts: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _settle_parts(cls, data: Any) -> Any:
        """In a job, gives the parts its `settlement` now: one on a period such as Cal27 cannot be built without it."""
        given = {fold(key): key for key in data} if isinstance(data, Mapping) else {}
        if not given.keys() >= {"settlement", "parts"} or not isinstance(parts := data[given["parts"]], list | tuple):
            return data

        def settled(part: Any) -> Any:
            keys = set(map(fold, part)) if isinstance(part, Mapping) else set()
            is_open = keys & {"legs", "parts"} and "settlement" not in keys
            return {**part, "settlement": data[given["settlement"]]} if is_open else part

        return {**data, given["parts"]: list(map(settled, parts))}

    def __post_init__(self) -> None:
        Trade.__post_init__(self)
        if not self.parts:
            raise InputError("parts: is empty; give at least one trade")
        for index, part in enumerate(self.parts):
            if part.ladder:
                raise InputError(f"parts[{index}].strike: is a ladder, and a structure has one value; give one strike")
        if self.group is None and len(groups := {part.group for part in self.parts}) == 1:
            object.__setattr__(self, "group", groups.pop())

    @property
    def is_composite(self) -> bool:
        return True

    @property
    def strikes(self) -> tuple[float | str, ...]:
        return tuple(strike for part in self.parts for strike in part.strikes)

    def with_strikes(self, strikes: Sequence[float | str]) -> Self:
        remaining = iter(strikes)
        parts = [
            part.with_strikes([next(remaining) for _ in part.strikes]) if part.strikes else part for part in self.parts
        ]
        return dataclasses.replace(self, parts=parts)

    def strikes_shown(self) -> dict[str, Any]:
        is_shown = any(isinstance(strike, StrikeFromForward) for strike in self.strikes)
        return {"strikes": tuple(map(float, self.strikes))} if is_shown else {}

    def components(self) -> dict[str, Trade]:
        return {f"parts[{index}]": self._as_held(part) for index, part in enumerate(self.parts)}

    def all_legs(self) -> Sequence[Average]:
        return [leg for part in self.parts for leg in part.all_legs()]

    def named_assets(self) -> list[str]:
        return [name for part in self.parts for name in part.named_assets()]

    def renamed(self, rename: Callable[[str], str]) -> Self:
        return dataclasses.replace(self, parts=[part.renamed(rename) for part in self.parts])

    def _addends(self) -> Sequence[Trade]:
        """Its parts in place of itself, so that a long sum does not nest."""
        is_plain = self.quantity == 1 and all(getattr(self, key) is None for key in ("settlement", *_PAYMENT_KEYS))
        return self.parts if is_plain and not (self.group or self.far_strike) else list(self.components().values())

    def _as_held(self, part: Trade) -> Trade:
        """The part with the structure's quantity and group, and with the terms that it leaves to the structure."""
        terms: dict[str, Any] = {"quantity": self.quantity * part.quantity, "group": self.group or part.group}
        if part.all_legs():
            terms["far_strike"] = part.far_strike or self.far_strike
            terms["settlement"] = part.settlement or self.settlement
        if "expiry" in vars(part) and part.expiry is None and part.payment_lag is None:
            terms |= {key: getattr(self, key) for key in _PAYMENT_KEYS}
        changes = {key: value for key, value in terms.items() if value != getattr(part, key)}
        return dataclasses.replace(part, **changes) if changes else part
