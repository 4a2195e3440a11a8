"""Result types: estimates and prices. For a ladder (a list of strikes) each figure is a read-only array."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Figure: TypeAlias = Any  # a float, or an array along a ladder
_JSON_SCALARS = frozenset({float, int, bool, str, type(None)})
OPTIONAL = {"optional": True}  # the metadata of a field that JSON leaves out when it is None


def figure(values: Any, ladder: bool) -> Figure:
    """Returns `values` as a result holds them: a read-only array for a ladder, and otherwise one float."""
    array = np.array(values, dtype=float).reshape(-1) + 0.0  # adding zero clears the sign of -0.0
    array.flags.writeable = False
    return array if ladder else float(array[0])


def plain(value: Any) -> Any:
    """Converts a result, or any part of one, to JSON's types."""
    if isinstance(value, dict):
        return {key: entry if type(entry) in _JSON_SCALARS else plain(entry) for key, entry in value.items()}
    if isinstance(value, (list, tuple)):
        return [entry if type(entry) in _JSON_SCALARS else plain(entry) for entry in value]
    kind: Any = type(value)
    if (fields := _fields_of(kind)) is None:
        return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else value
    return {
        name: entry if type(entry) in _JSON_SCALARS else plain(entry)
        for name, is_optional in fields
        if (entry := getattr(value, name)) is not None or not is_optional
    }


@functools.lru_cache(maxsize=256)
def _fields_of(kind: Any) -> list[tuple[str, bool]] | None:
    """The name of each field of a dataclass, and whether it is `OPTIONAL`. None for any other class."""
    if not dataclasses.is_dataclass(kind):
        return None
    return [(field.name, bool(field.metadata)) for field in dataclasses.fields(kind)]


def by_strike(entry: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Splits the JSON of a ladder's result into one result for each strike. Any other result is kept whole."""
    strikes = entry.get("strike")
    if not isinstance(strikes, list):
        return [dict(entry)]

    def at_strike(value: Any, index: int) -> Any:
        if isinstance(value, Mapping):
            return {key: at_strike(part, index) for key, part in value.items()}
        if isinstance(value, list) and any(isinstance(part, Mapping | list) for part in value):
            return [at_strike(part, index) for part in value]
        return value[index] if isinstance(value, list) and len(value) == len(strikes) else value

    return [at_strike(entry, index) for index in range(len(strikes))]


def plus_minus(value: float, half_width: float) -> str:
    """Formats `21.81265 ± 0.00005`: the half-width rounded up to one digit, and the value to the same place."""
    if half_width <= 1e-12 * abs(value):
        return f"{value:.12g}"
    place = math.floor(math.log10(half_width))
    rounded = math.ceil(half_width / 10.0**place - 1e-9) * 10.0**place
    if place < -10:
        digits = max(0, math.floor(math.log10(abs(value))) - place) if value else 0
        return f"{value:.{digits}e} ± {rounded:.0e}"
    return f"{value:.{max(0, -place)}f} ± {rounded:.{max(0, -place)}f}"


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """A `value`, its standard error, and the confidence interval from `low` to `high`."""

    value: Figure
    stderr: Figure
    low: Figure
    high: Figure

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if np.ndim(self.value) == 0:
            return plus_minus(self.value, (self.high - self.low) / 2)
        return "[" + ", ".join(map(plus_minus, self.value, (self.high - self.low) / 2)) + "]"

    def to_dict(self) -> dict[str, Any]:
        """Returns the result as the commands print it."""
        entry: dict[str, Any] = plain(self)
        return entry


@dataclasses.dataclass(frozen=True, repr=False)
class PeriodEstimate(Estimate):
    """The value of one `period` of a strip, such as "2027-01" or "2027-Q1"."""

    period: str

    def __repr__(self) -> str:
        return f"{self.period}: {Estimate.__repr__(self)}"


@dataclasses.dataclass(frozen=True)
class SmileFit:
    """How the consistent smile fits one price's quotes.

    `error` is its largest error in implied vol from 10 to 90 delta, at the expiries that bear on the trade.
    `negative_probability` is the chance that it takes the price, plus any shift, below zero at the last fixing.
    """

    error: float
    negative_probability: float


@dataclasses.dataclass(frozen=True, repr=False)
class Price(Estimate):
    """An estimate and how it was reached.

    `paths` is 0 where the price has a closed form. `converged` says whether the interval meets the tolerance.
    `rtol` is that tolerance, if the method gave none and a looser one than the usual default was used.
    `biased` marks a method whose interval leaves out a systematic error, such as a `variance_fraction` below 1.
    `smile_fit` has an entry for each price whose smile was fitted, and is None unless the consistent smile was used.
    `strike`, or a collar's `put_strike` and `call_strike`, is the price that a strike such as "ATM" came to. For a
    structure `strikes` has those of all its parts, in order.
    `periods` has the value of each period of a strip that is still to be paid, and is None for any other trade.
    """

    paths: int
    converged: bool
    backend: str
    seconds: float
    biased: bool
    rtol: float | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)
    smile_fit: Mapping[str, SmileFit] | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)
    strike: Figure | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)
    strikes: tuple[float, ...] | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)
    put_strike: float | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)
    call_strike: float | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)
    periods: tuple[PeriodEstimate, ...] | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)

    def to_dict(self) -> dict[str, Any]:
        """Returns the result as the commands print it."""
        own = self.__dict__  # one from `unbiased_price` holds only the required fields, which are plain already
        return own.copy() if len(own) == _REQUIRED_FIELDS and type(self.value) is float else super().to_dict()


_REQUIRED_FIELDS = sum(not field.metadata for field in dataclasses.fields(Price))


def unbiased_price(
    value: Figure, stderr: Figure, low: Figure, high: Figure, paths: int, converged: bool, backend: str, seconds: float
) -> Price:
    """A `Price` that leaves its optional fields to their defaults on the class, which a long book makes far sooner."""
    price = object.__new__(Price)
    vars(price).update(
        value=value,
        stderr=stderr,
        low=low,
        high=high,
        paths=paths,
        converged=converged,
        backend=backend,
        seconds=seconds,
        biased=False,
    )
    return price


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives. `fraction` is a forecast of the share done, and never falls."""

    fraction: float
    paths: int
    estimate: Estimate | None


def loosest_rtol(results: Iterable[Any]) -> float | None:
    """The `rtol` of several results together."""
    return max((each.rtol for each in results if each.rtol is not None), default=None)


def joint_backend(results: Sequence[Any]) -> str:
    """The `backend` of several results together. Under `auto`, some may have used a GPU and others not."""
    return "gpu" if any(each.backend == "gpu" for each in results) else str(results[0].backend)
