"""A trade's Greeks before they are laid out, either as `Greeks` or as JSON. A job goes straight to the JSON."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pannier.core.checks.spec import FrozenDict
from pannier.core.results import Estimate, figure, joint_backend
from pannier.market.market import Market, risk_factors
from pannier.sensitivities.figures import Label
from pannier.sensitivities.ladder import Ladder, LadderPart
from pannier.sensitivities.results import Greeks, GreeksTable, total

_FIELDS = [field.name for field in dataclasses.fields(Greeks)]
_RUN = ("paths", "converged", "backend", "seconds", "biased", "method")


class TradeGreeks(NamedTuple):
    """`names` are the table's assets in the market's order, and `others` are any further fields of `Greeks`."""

    table: GreeksTable
    names: tuple[str, ...]
    has_strikes: bool  # whether each figure is a list, with an entry for each strike
    backend: str
    seconds: float
    ladder_parts: Sequence[LadderPart]
    others: Mapping[str, Any]

    @classmethod
    def of(cls, table: GreeksTable, market: Market, has_strikes: bool, backend: str, *rest: Any) -> "TradeGreeks":
        names = tuple(sorted(table.assets, key=risk_factors(market).positions.__getitem__))
        return cls(table, names, has_strikes, "gpu" if table.on_gpu else backend, *rest)

    def result(self, market: Market | None) -> Greeks:
        """Returns them as users get them. Without the market they have no `ladder`."""
        table = self.table
        if self.has_strikes:
            values, stderr, half = np.pad(table.figures, ((0, 0), (0, 0), (0, 1))) + 0.0
            columns = np.array([values, stderr, values - half, values + half]).transpose(2, 0, 1)
            estimates = [Estimate(*(figure(part, True) for part in column)) for column in columns]
        else:
            estimates = [Estimate(value, error, value - half, value + half) for value, error, half in self._rows()]
        fields = {**_filled(_layout(table.labels, self.names), estimates), **self.others}
        price = vars(fields.pop("value"))
        fields["smile_fit"] = FrozenDict(table.smile_fits) or None
        fields["rtol"] = table.rtol
        fields["ladder"] = None if market is None else Ladder.of(self.ladder_parts, market)
        return Greeks(**price, **dict(zip(_RUN, self._run(), strict=True)), **fields)

    def to_dict(self) -> dict[str, Any]:
        """Returns `Greeks.to_dict`. For a book, building the objects first would take longer than the simulation."""
        if not self._is_plain:
            return self.result(None).to_dict()
        estimates = [
            {"value": value, "stderr": error, "low": value - half, "high": value + half}
            for value, error, half in self._rows()
        ]
        fields = _filled_json(_layout(self.table.labels, self.names), estimates)
        return {**fields.pop("value"), **dict(zip(_RUN, self._run(), strict=True)), **fields}

    @property
    def is_surely_finite(self) -> bool:
        """Whether every number of `to_dict` is known to be finite without a look at each."""
        return self._is_plain and math.isfinite(np.abs(self.table.figures).max().item() * 2)

    @property
    def _is_plain(self) -> bool:
        return not (self.has_strikes or self.others or self.table.smile_fits or self.table.rtol)

    def _rows(self) -> list[list[float]]:
        """Each figure's value, standard error and half-width, and then those of a figure that is zero."""
        return [*(self.table.figures[:, 0].T + 0.0).tolist(), [0.0, 0.0, 0.0]]

    def _run(self) -> tuple[Any, ...]:
        table, methods = self.table, ", ".join(sorted(self.table.methods)) or "auto"
        return table.paths, table.converged, self.backend, self.seconds, table.biased, methods


def sum_of_greeks(chosen: Sequence[TradeGreeks], market: Market) -> TradeGreeks:
    """The total over some trades and all their strikes."""
    table, seconds = total([each.table for each in chosen]), sum(each.seconds for each in chosen)
    parts = [part for each in chosen for part in each.ladder_parts]
    return TradeGreeks.of(table, market, False, joint_backend(chosen), seconds, parts, {})


@functools.lru_cache(maxsize=1024)
def _layout(labels: tuple[Label, ...], names: tuple[str, ...]) -> dict[str, Any]:
    """Returns the fields of `Greeks` with each figure's place among `labels`, or −1 for an asset that has none."""
    by_kind: dict[str, dict[Label, int]] = {}
    for place, label in enumerate(labels):
        by_kind.setdefault(label[0], {})[label[1:]] = place
    return {kind: _nested(kind, by_kind[kind], names) for kind in _FIELDS if kind in by_kind}


def _nested(kind: str, found: Mapping[Label, int], names: Sequence[str]) -> Any:
    if () in found:
        return found[()]
    if kind in ("gamma", "partial_gamma", "cega"):
        return {a: {b: found.get((a, b)) or found.get((b, a), -1) for b in names} for a in names}
    if kind == "pillar_vega":
        by_name: dict[str, dict[Any, int]] = {}
        for (name, time), place in found.items():
            by_name.setdefault(name, {})[time] = place
        return {name: by_name[name] for name in names if name in by_name}
    listed = [name for (name,) in found] if kind.startswith(("bucket", "rho")) else names
    return {name: found.get((name,), -1) for name in listed}


def _filled(layout: dict[Any, Any], estimates: Sequence[Estimate]) -> FrozenDict[Any, Any]:
    return FrozenDict({key: estimates[at] if type(at) is int else _filled(at, estimates) for key, at in layout.items()})


def _filled_json(layout: dict[Any, Any], estimates: Sequence[dict[str, float]]) -> dict[str, Any]:
    filled = {}
    for key, at in layout.items():
        filled[str(key)] = estimates[at].copy() if type(at) is int else _filled_json(at, estimates)
    return filled
