"""Averages, and the sums of them that trades are written on."""

import dataclasses
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field
from typing import Annotated, Any, ClassVar, Literal, TypeAlias

from pydantic import BeforeValidator, GetPydanticSchema, WrapValidator

from pannier.contracts.schedules import Fixings, FixingsOrSpan, Span, rule_that_matters, rule_without_calendar
from pannier.core import limits
from pannier.core.checks.direct import Direct, NotPlainError, builder
from pannier.core.checks.fields import Name, Number, Numbers, integer
from pannier.core.checks.sharing import shared
from pannier.core.checks.spec import spec
from pannier.core.errors import InputError


class _Linear:
    """`+`, `-`, `*` and `/` for anything that iterates over its legs."""

    __array_ufunc__ = None  # a NumPy scalar on the left defers to `__rmul__`

    def __iter__(self) -> Iterator["Average"]:
        return iter(self.legs if isinstance(self, Basket) else (self,))  # type: ignore[arg-type]

    def __add__(self, other: "Average | Basket") -> "Basket":
        return Basket((*self, *other)) if isinstance(other, _Linear) else NotImplemented

    def __radd__(self, other: int) -> "Basket":
        return Basket(tuple(self)) if other == 0 else NotImplemented  # `sum` starts from 0

    def __sub__(self, other: "Average | Basket") -> "Basket":
        return self + -other if isinstance(other, _Linear) else NotImplemented

    def __mul__(self, factor: float) -> "Basket":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Basket(tuple(dataclasses.replace(leg, weight=leg.weight * factor) for leg in self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Basket":
        return self * (1 / divisor)

    def __neg__(self) -> "Basket":
        return self * -1.0


@spec
class Average(_Linear):
    """A leg: `weight` times the mean of `asset` over `schedule`.

    `schedule_weights` replaces the equal 1/n; in a geometric mean they are the exponents.
    A foreign asset says `fx="quanto"` (paid one for one) or `"composite"` (each fixing at that day's rate).
    With an `fx_schedule`, a composite leg is the mean price times the mean rate over that schedule.
    On a futures strip each fixing is of the `nearby`-th contract, rolled `roll_offset` business days before expiry.
    `accrued` is the mean of the fixings before today, which then need no record. It is before `weight`, and it is
    converted if each fixing is.
    """

    asset: Name
    schedule: FixingsOrSpan
    weight: Number = 1.0
    schedule_weights: Numbers | None = field(default=None, kw_only=True)
    mean: Literal["arithmetic", "geometric"] = field(default="arithmetic", kw_only=True)
    fx: Literal["quanto", "composite"] | None = field(default=None, kw_only=True)
    fx_schedule: Fixings | None = field(default=None, kw_only=True, repr=False)
    nearby: Annotated[int, integer(1, limits.DRIVERS)] = field(default=1, kw_only=True, repr=False)
    roll_offset: Annotated[int, integer(0, limits.BUSINESS_DAYS)] = field(default=0, kw_only=True, repr=False)
    accrued: Number | None = field(default=None, kw_only=True, repr=False)

    def __eq__(self, other: object) -> bool:
        """Equal dates are not enough, since a rule may take its strip's calendar or draw a caveat, unlike a list."""
        if not isinstance(other, Average):
            return NotImplemented
        own, theirs = self.schedule, other.schedule
        return (own is theirs or rule_that_matters(own) == rule_that_matters(theirs)) and vars(self) == vars(other)

    def __hash__(self) -> int:
        """A few of its times stand for the schedule, since a book looks up each leg several times."""
        times: Any = self.schedule
        ends = len(times), times[0], times[len(times) // 2], times[-1]
        return hash((self.asset, self.weight, ends, self.schedule_weights, self.nearby, self.accrued))

    def __post_init__(self) -> None:
        if self.accrued is not None and self.accrued < 0 and self.mean == "geometric":
            raise InputError(f"accrued: {self.accrued:g} is negative; a geometric mean needs prices above 0")
        if self.fx_schedule is not None and self.fx != "composite":
            raise InputError('fx_schedule: is for a leg that is converted; say fx "composite", or remove it')
        if self.schedule_weights is not None and isinstance(self.schedule, Span):
            raise InputError("schedule_weights: a continuous average has no fixings to weight; use a leg for each span")
        if self.schedule_weights is not None and len(self.schedule_weights) != len(self.schedule):
            raise InputError(
                f"schedule_weights: has {len(self.schedule_weights)} entries for {len(self.schedule)} fixings; "
                "give one for each" + (", or name the calendar" if rule_without_calendar(self.schedule) else "")
            )


@dataclasses.dataclass(frozen=True)
class Basket(_Linear):
    """A sum of averages: what `+`, `-` and `*` return."""

    legs: tuple[Average, ...]


class Extremum:
    """The largest or the least of several averages, to be given as a trade's `legs`."""

    combine: ClassVar[str]

    def __init__(self, *legs: Average | Basket) -> None:
        name = type(self).__name__
        if len(legs) < 2:
            raise InputError(f"{name}: has {len(legs)} legs; give two or more, each as an argument of its own")
        for index, leg in enumerate(legs):
            if not isinstance(leg, _Linear) or len(tuple(leg)) != 1:
                raise InputError(f"{name}: entry {index} is not one average; to compare sums, write a CustomPayoff")
        self.legs = tuple(each for leg in legs for each in leg)

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.legs!r}"


class Max(Extremum):
    """The largest of several averages, each times its weight: the `legs` of a best-of trade."""

    combine = "max"


class Min(Extremum):
    """The least of several averages, each times its weight: the `legs` of a worst-of trade."""

    combine = "min"


def _flatten(legs: Any) -> Any:
    if isinstance(legs, _Linear):
        return tuple(legs)
    if isinstance(legs, Extremum):
        raise InputError(f"{type(legs).__name__} is for a call, put, digital or swap; give each leg on its own")
    if not isinstance(legs, (list, tuple)):
        return legs
    if not 1 <= len(legs) <= limits.FIXINGS_PER_TRADE:
        raise InputError(f"has {len(legs):,} entries; give from 1 up to the limit of {limits.FIXINGS_PER_TRADE:,}")
    return [leg for entry in legs for leg in (entry.legs if isinstance(entry, Basket) else (entry,))]


def _to_leg(value: Any, convert: Callable[[Any], Average]) -> Average:
    return value if isinstance(value, Average) else shared("leg", convert, value)


def _plain_legs(value: Any) -> tuple[Average, ...]:
    if type(value) is not list or not 1 <= len(value) <= limits.FIXINGS_PER_TRADE:
        raise NotPlainError
    build = builder(Average)
    return tuple([shared("leg", build, leg) for leg in value])


# Any of these forms is held as a tuple of averages.
Legs: TypeAlias = Annotated[
    Average | Basket | Sequence[Average],
    GetPydanticSchema(lambda _, handler: handler(tuple[Annotated[Average, WrapValidator(_to_leg)], ...])),
    BeforeValidator(_flatten),
    Direct(_plain_legs),
]
# The trade turns an `Extremum` into its legs and its `combine`.
CombinedLegs: TypeAlias = Annotated[
    Average | Basket | Extremum | Sequence[Average],
    GetPydanticSchema(lambda _, handler: handler(tuple[Annotated[Average, WrapValidator(_to_leg)], ...])),
    WrapValidator(lambda legs, convert: legs if isinstance(legs, Extremum) else convert(_flatten(legs))),
    Direct(_plain_legs),
]
