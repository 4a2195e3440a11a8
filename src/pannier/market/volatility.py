"""Flat vols and term structures of implied vols."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import Discriminator, Tag

from pannier.arrays import Floats
from pannier.checks.fields import VOL, Times, list_of
from pannier.checks.spec import spec
from pannier.errors import InputError
from pannier.market.clock import year_fractions


@spec
class ImpliedVols:
    """Implied vols by expiry. Total variance is linear in time from zero, and the last forward vol continues."""

    times: Times
    vols: Annotated[Sequence[float] | Floats, list_of(VOL)]

    def __post_init__(self) -> None:
        if len(self.times) != len(self.vols):
            raise InputError(f"vols: has {len(self.vols)} entries for {len(self.times)} times; give one for each")
        if not any(isinstance(time, datetime.date) for time in self.times):
            vol_curve(self, None, "vols")  # dates have to wait for the market's


def _form(vol: Any) -> str:
    return "<curve>" if isinstance(vol, Mapping | ImpliedVols) else "<flat>"


Vol: TypeAlias = Annotated[
    Annotated[float, VOL, Tag("<flat>")] | Annotated[ImpliedVols, Tag("<curve>")], Discriminator(_form)
]


@dataclasses.dataclass(frozen=True, eq=False)
class VolCurve:
    """A vol in years: `forward[p]` holds up to `pillars[p]`, and the last one for ever. A flat vol has one pillar."""

    pillars: Floats
    implied: Floats
    forward: Floats

    def segments(self, step_ends: Floats) -> Any:
        """The index of the forward vol that holds just before each time."""
        return np.searchsorted(self.pillars[:-1], step_ends)


def vol_curve(vol: float | ImpliedVols, today: datetime.date | None, field: str) -> VolCurve:
    if not isinstance(vol, ImpliedVols):
        flat = np.array([vol])
        return VolCurve(np.ones(1), flat, flat)
    pillars, implied = year_fractions(vol.times, today, field), np.array(vol.vols)
    lengths = np.diff(pillars, prepend=0.0)
    if (lengths <= 0).any():
        at = int(np.argmax(lengths <= 0))
        raise InputError(f"{field}: the time {vol.times[at]} is out of order; times must rise, starting after today")
    total = implied**2 * pillars
    added = np.diff(total, prepend=0.0)
    if (falls := added < -1e-12 * total).any():
        at = int(np.argmax(falls))
        least = np.sqrt(total[at - 1] / pillars[at])
        raise InputError(
            f"{field}: total variance falls from {total[at - 1]:.6g} to {total[at]:.6g} at {vol.times[at]}, "
            f"a calendar arbitrage; the vol there is {implied[at]:g} and must be at least {least:.6g}"
        )
    return VolCurve(pillars, implied, np.sqrt(np.maximum(added, 0.0) / lengths))
