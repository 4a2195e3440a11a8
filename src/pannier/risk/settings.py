"""The settings of a VaR run, with their validation: a job's `risk` section, or the options of `value_at_risk`."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any

from pydantic import AfterValidator

from pannier.approx.names import NAMES
from pannier.contracts.positions import Position
from pannier.core.checks.by_asset import by_asset
from pannier.core.checks.fields import (
    PROBABILITY,
    Checked,
    Flag,
    integer,
    is_sequence,
    to_number,
    to_probability,
    to_rate,
    to_tuple,
)
from pannier.core.checks.messages import show, suggest
from pannier.core.checks.spec import parse, spec
from pannier.core.checks.spelling import fold, nearest_spelling
from pannier.core.errors import InputError
from pannier.core.method import DefaultTolerance
from pannier.files.history import PriceHistory
from pannier.market.estimation import ReturnKinds
from pannier.risk.history.filtering import Decay
from pannier.risk.history.period import End, Period, Start, Window
from pannier.risk.horizon import WrittenHorizon
from pannier.risk.scenarios.stress import MOST_SCENARIOS, Scenario, to_table

REVALUATIONS = ("conditioning", "nested", "delta_gamma", *NAMES)
DEFAULT_SCENARIOS = 65_536
_MOST_LEVELS, _MOST_VOL_OF_VOL = 32, 10
_SCENARIO_COUNT = integer(1, MOST_SCENARIOS)


def _to_level(value: Any) -> float:
    level = to_probability(value)
    if level < 0.5:
        raise InputError(f"{level:g} is below one half; for the worst {100 * level:g}% of outcomes write {1 - level:g}")
    return level


def _to_tolerance(value: Any) -> float:
    return value if isinstance(value, DefaultTolerance) else float(PROBABILITY.convert(value))


def _to_levels(value: Any) -> tuple[float, ...]:
    """Parses one confidence level, a list of them, or text such as "0.95,0.99"."""
    is_list = isinstance(value, str) and ("." in value or value.count("%") > 1)  # else a comma is a decimal one
    written = [part.strip() for part in value.split(",")] if is_list else value
    return to_tuple(written if is_sequence(written) else [written], _to_level, _MOST_LEVELS)


def _to_scenarios(value: Any) -> Any:
    """Parses "history", a table of returns, a list of scenarios, or a number of scenarios to simulate."""
    if isinstance(value, str) and fold(value) == "history":
        return "history"
    if isinstance(value, Mapping):
        return to_table(value)
    if is_sequence(value):
        return to_tuple(value, lambda each: parse(Scenario, each, ""), MOST_SCENARIOS)
    return _SCENARIO_COUNT.convert(value)


def _to_revaluation(value: Any) -> str:
    name = nearest_spelling(value, REVALUATIONS)
    if not isinstance(name, str) or name not in REVALUATIONS:
        raise InputError(f"{show(value)} is unknown; {suggest(value, REVALUATIONS)}")
    return name


def _to_degrees(value: Any) -> float:
    degrees = to_number(value)
    if not 2 < degrees <= 1_000:
        raise InputError(f"{degrees:g} degrees of freedom are out of range; give above 2, up to 1,000")
    return degrees


def _to_history(value: Any) -> PriceHistory:
    if not isinstance(value, PriceHistory):
        raise InputError(f"{show(value)} is not price history; give a file, or {{asset: {{date: price}}}}")
    return value


def _to_vol_of_vol(value: Any) -> float | str:
    if isinstance(value, str) and fold(value) == "history":
        return "history"
    size = to_number(value)
    if not 0 <= size <= _MOST_VOL_OF_VOL:
        raise InputError(
            f"{size:g} is out of range; give a yearly vol from 0 to {_MOST_VOL_OF_VOL}, such as 0.8 for 80%"
        )
    return size


def _to_vol_correlation(value: Any) -> float:
    if abs(correlation := to_number(value)) > 1:
        raise InputError(f"{correlation:g} is not a correlation; give a number from -1 to 1")
    return correlation


_VOL_OF_VOL = Checked(
    _to_vol_of_vol, {"anyOf": [{"type": "number", "minimum": 0, "maximum": _MOST_VOL_OF_VOL}, {"const": "history"}]}
)
_VOL_CORRELATION = Checked(_to_vol_correlation, {"type": "number", "minimum": -1, "maximum": 1})
_LEVELS_SCHEMA = {
    "anyOf": [dict(PROBABILITY.schema), {"type": "array", "items": dict(PROBABILITY.schema), "minItems": 1}]
}
_SCENARIOS_SCHEMA = {
    "anyOf": [
        dict(_SCENARIO_COUNT.schema),
        {"type": "string"},
        {"type": "array", "items": {"type": "object"}},
        {"type": "object"},
    ],
    "description": 'How many to simulate, "history", a list of scenarios, or a table of returns by asset.',
}


@spec
class Risk:
    """The options of `value_at_risk`, with the `positions` that a job holds beside its trades.

    `pnl` adds each scenario's profit to a job's result.
    """

    _: KW_ONLY
    horizon: WrittenHorizon = 10 / 252
    confidence: Annotated[float | Sequence[float], Checked(_to_levels, _LEVELS_SCHEMA)] = (0.99,)
    scenarios: Annotated[Any, Checked(_to_scenarios, _SCENARIOS_SCHEMA)] | None = None
    history: Annotated[PriceHistory, Checked(_to_history, {"type": "object"})] | None = None
    drift: Annotated[float | Mapping[str, float], by_asset(Checked(to_rate, {"type": "number"}))] | None = None
    student_t: Annotated[float, Checked(_to_degrees, {"type": "number", "exclusiveMinimum": 2})] | None = None
    vol_of_vol: Annotated[Any, by_asset(_VOL_OF_VOL)] | None = None
    vol_correlation: Annotated[float | Mapping[str, float], by_asset(_VOL_CORRELATION)] | None = None
    importance: Flag | None = None
    revaluation: Annotated[str, Checked(_to_revaluation, {"enum": list(REVALUATIONS)})] = "conditioning"
    inner_paths: Annotated[int, integer(16, 2**24)] = 512
    check: Flag = True
    tolerance: Annotated[float, Checked(_to_tolerance, PROBABILITY.schema)] = DefaultTolerance(1e-3)
    stresses: Annotated[Sequence[Scenario], AfterValidator(tuple)] = ()
    positions: Annotated[Sequence[Position], AfterValidator(tuple)] = ()
    skip_failed: Flag = False
    pnl: Flag = False
    window: Window | None = None
    start: Start | None = None
    end: End | None = None
    returns: ReturnKinds | None = None
    filter: Decay | None = None
    vol_history: Annotated[PriceHistory, Checked(_to_history, {"type": "object"})] | None = None

    def __post_init__(self) -> None:
        Period.of(self)  # checks the order of its dates
        if self.history is not None and self.scenarios not in (None, "history"):
            raise InputError("scenarios: is given as well as a history, whose returns are the scenarios; keep one")
        if not self.is_simulated:
            for key in ("drift", "student_t", "importance", "vol_of_vol", "vol_correlation"):
                if getattr(self, key) is not None:
                    raise InputError(f"{key}: shapes simulated scenarios, and these are given; remove it")
        if self.estimates_vol_of_vol and self.vol_history is None:
            raise InputError('vol_of_vol: is "history", and there is no vol_history; give a table of implied vols')
        if self.vol_correlation is not None and self.vol_of_vol is None:
            raise InputError("vol_correlation: has no effect without vol_of_vol; add that, or remove this")

    @property
    def is_simulated(self) -> bool:
        return self.history is None and (self.scenarios is None or isinstance(self.scenarios, int))

    @property
    def estimates_vol_of_vol(self) -> bool:
        given = self.vol_of_vol
        return "history" in (given.values() if isinstance(given, Mapping) else [given])

    @property
    def history_keys(self) -> list[str]:
        """The keys that are set and need a price history. An estimate of `vol_of_vol` can use most of them instead."""
        keys = ["filter"] if self.estimates_vol_of_vol else ["window", "start", "end", "filter", "vol_history"]
        return [key for key in keys if getattr(self, key) is not None]

    @property
    def levels(self) -> tuple[float, ...]:
        """The confidence levels, always as a tuple."""
        return _to_levels(self.confidence)
