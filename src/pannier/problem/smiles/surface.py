"""Fits a whole vol surface: a marginal at each of its expiries and at times around them, interpolated in between.

The points that are fitted stand still on the surface as the price moves, and their weights move smoothly, so that the
fit has smooth derivatives by every input.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Bools, Floats
from pannier.core.distributions import normal_cdf, normal_density
from pannier.core.errors import InputError
from pannier.problem.smiles.fit import Solver, fit_marginals
from pannier.problem.smiles.marginal import Marginals, black_options
from pannier.problem.smiles.quotes import QuotedSmile
from pannier.problem.smiles.targets import Targets

_TEN_DELTA, _ONE_DELTA = 1.2816, 2.3263  # the size of d₁ at those deltas
_BEFORE, _AFTER = (1 / 16, 1 / 4, 1 / 2), (1.5, 2.5, 4.0, 8.0)  # further times, over the first and the last expiry
_WIDEST_RATIO = 2.0  # of two times that are fitted in turn
_SUBDIVISIONS = 3
_HALF_POINTS, _SPACING = 16, 1 / 4  # the points on each side of the money, and their spacing in total vols
_BEYOND_QUOTES = 0.02  # the weight of the flat vols outside the surface's strikes
_LARGEST_TOTAL_VOL = 30.0  # the fitted strikes lie around exp(its square / 2), which soon overflows


class Check(NamedTuple):
    """The fit at one time. Errors are in implied vol, and `vol` is at the money."""

    error: float  # the largest within the quoted strikes and from 10 to 90 delta
    vol: float
    negative_probability: float
    strikes: Floats
    errors: Floats  # at `strikes`, from 1 to 99 delta
    is_quoted: Bools  # which of `strikes` lie within the surface's


@dataclasses.dataclass(frozen=True, eq=False)
class FittedSurface:
    """The `parameters` of a `Marginals` at each of `times`, in years from today, and the `damping` there."""

    quotes: QuotedSmile
    times: Floats
    parameters: Floats
    damping: Floats
    checks: dict[float, Check] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, quotes: QuotedSmile, beyond_quotes: bool) -> "FittedSurface":
        """The fit up to the price's maturity. Unless `beyond_quotes`, it also stops at the last quoted expiry."""
        targets, table = cls._to_fit(quotes, beyond_quotes)
        return cls(quotes, targets.times, _fit_once(table.tobytes(), len(targets.times)), targets.damping)

    @classmethod
    def each_of(cls, smiles: Sequence[tuple[QuotedSmile, bool]]) -> list["FittedSurface"]:
        """As `of` for each, in a fraction of the time."""
        targets, tables = zip(*itertools.starmap(cls._to_fit, smiles), strict=True)
        parts = fitted_tables(tables)
        return [cls(each.quotes, each.times, own, each.damping) for each, own in zip(targets, parts, strict=True)]

    @staticmethod
    def _to_fit(quotes: QuotedSmile, beyond_quotes: bool) -> tuple[Targets, Floats]:
        """The times to fit, and their `table_to_fit`."""
        pillars, last_time = quotes.smile.pillars, quotes.process.last_time
        times = _fitting_times(pillars, last_time if beyond_quotes else min(last_time, pillars[-1]), quotes.elapsed)
        if quotes.process.drivers[0].decay and quotes.process.implied_fit(quotes.at_the_money, times, 0.0):
            times = _subdivided(times, last_time)
        targets = Targets(quotes, times)
        return targets, table_to_fit(targets)

    def marginals(self, targets: Targets) -> Marginals:
        """At any times after `elapsed`. The mean and the deviation of b are interpolated linearly in √t.

        Towards `elapsed` the skew and that deviation vanish, as they do for a martingale with fixed exponents.
        """
        quotes, table, times = self.quotes, self.parameters.copy(), targets.times
        table[..., 2] = np.copysign(np.sqrt(np.abs(table[..., 2])), table[..., 2])
        table[..., 1:3] /= self.damping  # a seasonal vol jumps between the times that were fitted
        table = np.concatenate([table[..., :1, :] * [0, 0, 0, 1], table], axis=-2)
        known = np.sqrt(np.append(0.0, self.times - quotes.elapsed))
        places = np.interp(np.sqrt(times - quotes.elapsed), known, np.arange(len(known)))
        before = np.minimum(places.astype(np.int64), len(known) - 2)
        shares = (places - before)[:, None]
        parameters = (1 - shares) * table[..., before, :] + shares * table[..., before + 1, :]
        parameters[..., 1:3] *= targets.damping
        parameters[..., 2] *= np.abs(parameters[..., 2])
        return Marginals.of(parameters, targets.at_the_money[..., 0])

    def check(self, time: float) -> Check:
        if time not in self.checks:
            self.checks[time] = self._check(np.array([time]))
        return self.checks[time]

    def _check(self, times: Floats) -> Check:
        quotes, targets = self.quotes, Targets(self.quotes, times)
        marginals, at_the_money, quoted = self.marginals(targets), targets.at_the_money, targets.quoted_moneyness
        grid = np.exp(at_the_money * np.linspace(-4, 4.5, 86))
        strikes = np.sort(np.hstack([grid, quoted]))
        is_quoted = ((strikes >= quoted[:, :1]) & (strikes <= quoted[:, -1:]))[0]
        values, d1 = black_options(strikes, targets.total_vols(strikes))
        roots, root_time = marginals.roots(np.hstack([strikes, [[0.0]]])), math.sqrt(times[0] - quotes.elapsed)
        errors = np.abs(marginals.options(strikes, roots[:, :-1])[0] - values) / (normal_density(d1) + 1e-12)
        errors, distances, negative = errors[0] / root_time, np.abs(d1[0]), normal_cdf(roots[:, -1]).item()
        return Check(
            error=float((errors * (is_quoted & (distances <= _TEN_DELTA))).max()),
            vol=at_the_money.item() / root_time,
            negative_probability=negative if marginals.values(roots[:, -1:])[0].item() < 1e-3 else 0.0,
            strikes=strikes[0] * targets.forwards - quotes.shift,
            errors=errors * (distances <= _ONE_DELTA),
            is_quoted=is_quoted,
        )


def table_to_fit(targets: Targets) -> Floats:
    """For each time: the strikes, their total vols and their weights, and the total vol at the money."""
    if not targets.at_the_money.max() < _LARGEST_TOTAL_VOL:
        raise InputError(
            f"{targets.quotes.smile.field}: has a total variance of {targets.at_the_money.max() ** 2:.4g}, too much "
            "for a smile to be fitted; check that vols are fractions, and times are years"
        )
    strikes, weights = _points(targets)
    total_vols = targets.total_vols(strikes)
    d1 = total_vols / 2 - np.log(strikes) / total_vols
    squares = d1 * d1
    # Little weight is left beyond 10 delta.
    weights *= (1 + 0.3 * squares) / (1 + (squares / 1.42**2) ** 6) + 0.02 / (1 + (squares / 2.5**2) ** 4)
    return np.stack([strikes, total_vols, weights + 1e-12, targets.at_the_money + 0 * strikes])


def fitted_tables(tables: Sequence[Floats], solver: Solver | None = None) -> list[Floats]:
    """The parameters for each `table_to_fit`, from one call: a fit takes many small steps, which they share."""
    rows = [each.reshape(4, -1, each.shape[-1]) for each in tables]
    strikes, total_vols, weights, at_the_money = np.concatenate(rows, axis=1)
    parameters = fit_marginals(strikes, total_vols, weights, at_the_money[:, 0], solver)
    parts = np.split(parameters, np.cumsum([each.shape[1] for each in rows])[:-1])
    return [own.reshape(*table.shape[1:-1], -1) for own, table in zip(parts, tables, strict=True)]


def _fitting_times(pillars: Floats, last_time: float, elapsed: float) -> Floats:
    """The expiries after `elapsed` and times around them, up to the first expiry or time that is past `last_time`."""
    between = [
        np.geomspace(start, end, 1 + math.ceil(math.log(end / start) / math.log(_WIDEST_RATIO) - 0.05))[1:-1]
        for start, end in itertools.pairwise(pillars.tolist())
    ]
    times = np.sort(np.concatenate([pillars, *between, pillars[-1] * np.array(_AFTER)]))
    end = pillars[pillars.searchsorted(last_time)] if last_time <= pillars[-1] else last_time
    times = times[: times.searchsorted(end) + 1]
    times = times[times > elapsed + 1e-6] if times[-1] > elapsed + 1e-6 else np.array([elapsed + pillars[-1]])
    return np.append(elapsed + (times[0] - elapsed) * np.array(_BEFORE), times)


def _subdivided(times: Floats, maturity: float) -> Floats:
    """With more times between these, and the maturity. A σ solved from options jumps, which bends the variance."""
    times = np.union1d(times, np.clip(maturity, times[0], times[-1]))
    count = _SUBDIVISIONS * (len(times) - 1) + 1
    return np.interp(np.arange(count) / _SUBDIVISIONS, np.arange(len(times)), times)


def _points(targets: Targets) -> tuple[Floats, Floats]:
    """Each time's points, as moneyness on a lattice that is tied to the surface's levels, and their weights."""
    quoted = np.log(targets.quoted_moneyness)
    vols = targets.total_vols(np.exp(quoted))
    spacing = _SPACING * np.maximum(vols.min(axis=-1), vols.mean(axis=-1) / 4)[..., None]
    centre, origin = targets.at_the_money**2 / 2, quoted[..., quoted.shape[-1] // 2, None]
    logs = origin + spacing * (np.round((centre - origin) / spacing) + np.arange(-_HALF_POINTS, _HALF_POINTS + 1))
    window = np.maximum(1 - np.square((logs - centre) / (spacing * (_HALF_POINTS - 0.5))) ** 4, 0.0) ** 2
    inside = np.clip(np.minimum(logs - quoted[..., :1], quoted[..., -1:] - logs) / spacing + 0.6, 0.0, 1.0)
    return np.exp(logs), window * (_BEYOND_QUOTES + (1 - _BEYOND_QUOTES) * inside)


@functools.lru_cache(maxsize=1024)  # bumped markets and the contracts of a strip repeat the same smiles
def _fit_once(table: bytes, times: int) -> Floats:
    strikes, total_vols, weights, at_the_money = np.frombuffer(table).reshape(4, times, -1)
    return fit_marginals(strikes, total_vols, weights, at_the_money[:, 0])
