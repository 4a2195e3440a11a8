"""Flat vols, term structures of implied vols, and surfaces with a smile."""

import dataclasses
import datetime
import functools
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from pydantic import AfterValidator, Discriminator, Tag

from pannier.core import limits
from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.checks.fields import (
    NON_NEGATIVE,
    NUMBER,
    VOL,
    Checked,
    Moment,
    Times,
    is_sequence,
    list_of,
    to_price,
    to_tuple,
    to_vol,
)
from pannier.core.checks.messages import show
from pannier.core.checks.spec import spec
from pannier.core.checks.spelling import fold
from pannier.core.errors import InputError
from pannier.market.day_count import check_points, pillar_years
from pannier.market.pchip import monotone_cubics

_FEW_KNOTS = 32  # up to here, counting the knots below a level is quicker than a binary search,
_LEVELS_A_KNOT = 256  # if there are so many levels to pay for each pass


@spec
class ImpliedVols:
    """Implied vols by expiry. Total variance is linear in time from zero, and the last forward vol continues."""

    times: Times
    vols: Annotated[Sequence[float] | Floats, list_of(NON_NEGATIVE)]

    def __post_init__(self) -> None:
        check_points(self.times, self.vols, "vols")
        if not any(isinstance(time, datetime.date) for time in self.times):
            vol_curve(self, None, "vols")  # dates have to wait for the market's


_Levels: TypeAlias = Annotated[
    Sequence[float] | Floats, list_of(Checked(to_price, {"type": "number", "exclusiveMinimum": 0}), limits.CURVE_POINTS)
]


@spec
class VolSurface:
    """Implied vols with a row for each of `times`, and a column for each of `strikes` or of `moneyness` (K / F).

    Between the columns vols follow a monotone cubic, and beyond them they are flat. In time they follow `ImpliedVols`.
    """

    times: Times
    vols: Annotated[Sequence[Sequence[float]] | Floats, list_of(list_of(VOL, limits.CURVE_POINTS))]
    strikes: Annotated[Sequence[float] | Floats, list_of(NUMBER, limits.CURVE_POINTS)] | None = field(
        default=None, kw_only=True
    )
    moneyness: _Levels | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_points(self.times, self.vols, "vols")
        key, levels = ("strikes", self.strikes) if self.moneyness is None else ("moneyness", self.moneyness)
        if levels is None or (self.strikes is not None and self.moneyness is not None):
            raise InputError("strikes: a surface needs either strikes or moneyness; give one of the two")
        if len(levels) < 2 or (np.diff(levels) <= 0).any():
            raise InputError(f"{key}: {show(list(levels))} cannot span a smile; give two or more, rising")
        if key == "moneyness" and levels[0] > limits.VOL:
            raise InputError(f"moneyness: starts at {levels[0]:g}; if it is a percentage, write {levels[0] / 100:g}")
        for index, row in enumerate(self.vols):
            if len(row) != len(levels):
                raise InputError(f"vols[{index}]: has {len(row)} entries for {len(levels)} {key}; give one for each")


def _form(vol: Any) -> str:
    if isinstance(vol, Mapping):
        vol = {fold(key): value for key, value in vol.items()}
        rows = vol.get("vols")
        is_table = isinstance(rows, list | tuple) and len(rows) > 0 and is_sequence(rows[0])
        return "<surface>" if is_table or "strikes" in vol or "moneyness" in vol else "<curve>"
    return "<surface>" if isinstance(vol, VolSurface) else "<curve>" if isinstance(vol, ImpliedVols) else "<flat>"


def check_lognormal_vol(vol: Any, shift: float = 0.0) -> Any:
    """Returns `vol` if it can be that of a price that is lognormal once `shift` is added."""
    if isinstance(vol, float):
        to_vol(vol)
    elif isinstance(vol, ImpliedVols):
        to_tuple(vol.vols, to_vol)
    elif vol.strikes is not None and vol.strikes[0] + shift <= 0:
        raise InputError(
            f"the strike {vol.strikes[0]:g} is not above {0.0 - shift:g}, the least price of the model; remove it"
        )
    return vol


_Curve: TypeAlias = Annotated[ImpliedVols, Tag("<curve>")]
_Surface: TypeAlias = Annotated[VolSurface, Tag("<surface>")]
# A model with one of the first two checks it itself, knowing its shift or that it is normal and has no limit on vols.
AnyVol: TypeAlias = Annotated[Annotated[float, NON_NEGATIVE, Tag("<flat>")] | _Curve | _Surface, Discriminator(_form)]
ShiftedVol: TypeAlias = Annotated[Annotated[float, VOL, Tag("<flat>")] | _Curve | _Surface, Discriminator(_form)]
Vol: TypeAlias = Annotated[ShiftedVol, AfterValidator(check_lognormal_vol)]


@dataclasses.dataclass(frozen=True, eq=False)
class VolCurve:
    """A vol in years: `forward[p]` holds up to `pillars[p]`, and the last one for ever. A flat vol has one pillar."""

    pillars: Floats
    implied: Floats
    forward: Floats

    def segments(self, step_ends: Floats) -> Any:
        """The index of the forward vol that holds just before each time."""
        return np.searchsorted(self.pillars[:-1], step_ends)

    def scaled(self, multiplier: Floats | float) -> "VolCurve":
        """The curve times a number, or for a column of numbers, a curve whose vols have a row for each."""
        return VolCurve(self.pillars, self.implied * multiplier, self.forward * multiplier)

    def shifted(self, shifts: Floats) -> "VolCurve":
        """The curve with each implied vol raised. Raises `InputError` if a vol or a forward variance turns negative."""
        if (implied := self.implied + shifts).min() < 0:
            raise InputError(f"vol: a shift takes it to {implied.min():g}, below zero")
        return _bootstrap(self.pillars, implied, self.pillars, "vol: after a shift,") if shifts.any() else self


class PriceMoves(NamedTuple):
    """One price's moves, with an entry for each scenario.

    Its quoted vols σ become `multipliers` σ + `shifts`, and those of its other drivers are multiplied by `further`.
    """

    multipliers: Floats
    shifts: Floats
    further: Floats
    log_returns: Floats

    def curve(self, pillars: Floats, implied: Floats) -> tuple[VolCurve, Bools]:
        """The curve of these `implied` vols in each scenario, and whether that is free of calendar arbitrage."""
        implied = implied * self.multipliers[:, None] + self.shifts[:, None]
        forward, falls = forward_vols(pillars, implied)
        return VolCurve(pillars, implied, forward), ~(falls | (implied < 0)).any(axis=1)


NO_MOVES = PriceMoves(np.ones(1), np.zeros(1), np.ones(1), np.zeros(1))


@dataclasses.dataclass(frozen=True, eq=False)
class Smile:
    """A `VolSurface` in years. `field` names it in messages."""

    surface: VolSurface
    pillars: Floats
    field: str

    @property
    def is_by_strike(self) -> bool:
        return self.surface.moneyness is None

    def curve(self, levels: Floats) -> VolCurve:
        """The term structure along one strike or moneyness for each pillar."""
        where = f"{self.field}: read at the {'strike' if self.is_by_strike else 'moneyness'} {levels[0]:.6g},"
        return _bootstrap(self.pillars, np.maximum(self.read(levels)[0], 0.0), self.surface.times, where)

    def read(self, levels: Floats, pillars: Ints | None = None) -> tuple[Floats, Floats]:
        """The vol of each of `pillars`, by default all in turn, at its own level, and the slope there."""
        knots, cubics = self.cubics
        inside = np.clip(levels, knots[0], knots[-1])
        piece = np.searchsorted(knots[1:-1], inside, side="right")
        a, b, c, d = cubics[:, piece, np.arange(len(levels)) if pillars is None else pillars]
        x = inside - knots[piece]
        return ((a * x + b) * x + c) * x + d, ((3 * a * x + 2 * b) * x + c) * (inside == levels)

    def vols_at(self, levels: Floats, pillars: slice | Ints) -> Floats:
        """As `read`, for many `levels` in a row for each of `pillars`, and without the slopes."""
        knots, cubics = self.cubics
        inside = np.minimum(np.maximum(levels, knots[0]), knots[-1])
        piece = (
            sum((inside >= knot).view(np.int8) for knot in knots[1:-1])
            if 2 < len(knots) <= min(_FEW_KNOTS, levels.size // _LEVELS_A_KNOT)
            else knots[1:-1].searchsorted(inside, "right")
        )
        x, cells = (
            inside - knots.take(piece),
            piece * np.intp(cubics.shape[2]) + np.arange(cubics.shape[2])[pillars, None],
        )
        a, b, c, d = (each.take(cells) for each in cubics)
        return ((a * x + b) * x + c) * x + d

    @functools.cached_property
    def cubics(self) -> tuple[Floats, Floats]:
        """The knots, and by piece and pillar the coefficients in the distance from its left knot, highest first."""
        knots = np.array(self.surface.strikes if self.is_by_strike else self.surface.moneyness)
        return knots, monotone_cubics(knots, np.transpose(self.surface.vols))


def vol_in_years(vol: float | ImpliedVols | VolSurface, today: datetime.date | None, field: str) -> VolCurve | Smile:
    if isinstance(vol, VolSurface):
        return Smile(vol, pillar_years(vol.times, today, field), field)
    return vol_curve(vol, today, field)


def vol_curve(vol: float | ImpliedVols, today: datetime.date | None, field: str) -> VolCurve:
    if not isinstance(vol, ImpliedVols):
        flat = np.array([vol])
        return VolCurve(np.ones(1), flat, flat)
    return _bootstrap(pillar_years(vol.times, today, field), np.array(vol.vols), vol.times, f"{field}:")


def forward_vols(pillars: Floats, implied: Floats) -> tuple[Floats, Bools]:
    """The forward vols of implied vols along the last axis, and where total variance falls by more than rounding."""
    total = implied**2 * pillars
    added = np.diff(total, prepend=0.0)
    return np.sqrt(np.maximum(added, 0.0) / np.diff(pillars, prepend=0.0)), added < -1e-12 * total


def _bootstrap(pillars: Floats, implied: Floats, written: Sequence[Moment] | Floats, where: str) -> VolCurve:
    forward, falls = forward_vols(pillars, implied)
    if falls.any():
        at, total = int(np.argmax(falls)), implied**2 * pillars
        least = np.sqrt(total[at - 1] / pillars[at])
        raise InputError(
            f"{where} total variance falls from {total[at - 1]:.6g} to {total[at]:.6g} at {written[at]}, "
            f"a calendar arbitrage; the vol there is {implied[at]:g} and must be at least {least:.6g}"
        )
    return VolCurve(pillars, implied, forward)
