"""What `value_at_risk` returns. Losses, VaR and shortfall are positive when money is lost."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pannier.core.arrays import Floats
from pannier.core.checks.spec import FrozenDict
from pannier.core.results import OPTIONAL, Estimate, plain
from pannier.risk.history.returns import HistoryUsed

UNITS = {"vol": "a vol point", "correlation": "a point", "curve shape": "for 1% between months"}  # of `NotModelled`


@dataclasses.dataclass(frozen=True)
class RiskMeasure:
    """VaR and expected shortfall (`es`) at one confidence level.

    `contributions` split `es` by trade, and `groups` by the trades' `group`. `var_contributions` split `var` by trade.
    """

    confidence: float
    var: Estimate
    es: Estimate
    contributions: Mapping[str, float]
    groups: Mapping[str, float]
    var_contributions: Mapping[str, float] = dataclasses.field(default_factory=FrozenDict, kw_only=True)


@dataclasses.dataclass(frozen=True)
class NotModelled:
    """A `risk` that the book has and the scenarios do not move: "vol", "correlation" or "curve shape".

    Its `size` is the money at stake in a move of one vol point, one point of correlation, or 1% between months.
    """

    risk: str
    size: float


@dataclasses.dataclass(frozen=True)
class RevaluationError:
    """The revaluation's own VaR and shortfall, less those of the reference estimator on the same scenarios."""

    confidence: float
    var: Estimate
    es: Estimate


@dataclasses.dataclass(frozen=True)
class RiskCheck:
    """The outcome of the self-check, which re-priced `trades` trades in `scenarios` scenarios on `paths` paths.

    If `corrected`, the `errors` have been removed from every result. `tolerance` is what `within_tolerance` refers
    to, if none was given and a barrier, best-of or worst-of needed a looser one than the default.
    """

    trades: int
    scenarios: int
    paths: int
    errors: tuple[RevaluationError, ...]
    corrected: bool
    within_tolerance: bool
    tolerance: float | None = dataclasses.field(default=None, kw_only=True, metadata=OPTIONAL)


@dataclasses.dataclass(frozen=True)
class WorstScenario:
    """One of the scenarios with the largest losses.

    `scenario` is its index in `pnl`. `returns` run to the horizon, or to a price's last fixing if that is earlier.
    """

    scenario: int
    name: str | None
    loss: float
    returns: Mapping[str, float]


@dataclasses.dataclass(frozen=True)
class StressResult:
    """The book's loss in one stress. `contributions` are by trade, and add up to the `loss`."""

    name: str
    loss: Estimate
    contributions: Mapping[str, float]


@dataclasses.dataclass(frozen=True)
class Distribution:
    """A histogram of the profits, and the `losses` that are exceeded with the probabilities `beyond`."""

    edges: tuple[float, ...]
    probabilities: tuple[float, ...]
    beyond: tuple[float, ...]
    losses: tuple[float, ...]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ValueAtRisk:
    """The book's `value` today, and its `measures` at each confidence over `horizon` years.

    `pnl` is each scenario's profit and `weights` its probability. `errors` are the trades that were left out, and
    `warnings` repeats what the run warned of.
    """

    value: float
    measures: tuple[RiskMeasure, ...]
    horizon: float
    source: str
    scenarios: int
    importance: bool
    revaluation: str
    check: RiskCheck | None
    worst: tuple[WorstScenario, ...]
    stresses: tuple[StressResult, ...]
    errors: tuple[Mapping[str, str], ...]
    distribution: Distribution
    backend: str
    seconds: float
    pnl: Floats
    weights: Floats
    not_modelled: tuple[NotModelled, ...] = dataclasses.field(default=(), kw_only=True)
    warnings: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)
    horizon_note: str | None = dataclasses.field(default=None, kw_only=True)  # how its days were counted
    vol_of_vol: float | Mapping[str, float] | None = dataclasses.field(default=None, kw_only=True)  # as used
    history: HistoryUsed | None = dataclasses.field(default=None, kw_only=True)

    @property
    def var(self) -> Estimate:
        """The value at risk at the first confidence level."""
        return self.measures[0].var

    @property
    def es(self) -> Estimate:
        """The expected shortfall at the first confidence level."""
        return self.measures[0].es

    def __repr__(self) -> str:
        lines = [f"{percent(each.confidence)}: VaR {each.var!r}, shortfall {each.es!r}" for each in self.measures]
        lines += [f"not modelled: {each.risk}, {each.size:,.6g} {UNITS[each.risk]}" for each in self.not_modelled]
        return "\n".join(lines + [f"left out: {entry['id']}" for entry in self.errors])

    def to_dict(self, pnl: bool = False) -> dict[str, Any]:
        """The result as `pannier var` prints it. `pnl` adds the two long vectors."""
        return {key: plain(value) for key, value in vars(self).items() if pnl or key not in ("pnl", "weights")}


def percent(confidence: float) -> str:
    return f"{100 * confidence:.10g}%"
