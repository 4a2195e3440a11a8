"""The checked `Job`, and the `Runtime` that a command runs it with."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pannier.contracts.books import names_of
from pannier.contracts.trades import Trade
from pannier.core.checks.spec import FrozenDict, parse
from pannier.core.method import Method
from pannier.core.results import Progress
from pannier.files.history import PriceHistory
from pannier.files.source import TableRead
from pannier.jobs import discovery
from pannier.market.market import Market


@dataclasses.dataclass(frozen=True)
class Failure:
    """The id and error of a trade that could not be read. It keeps that trade's position in the book."""

    id: str
    error: str
    group: str | None = None


@dataclasses.dataclass(frozen=True)
class Job:
    """A checked job. Every entry of `trades` has an `id`, and no two valid trades share one.

    `report` lists the market inputs that were estimated or repaired, and is added to every result. `files` are the
    files that the job was read from, `tables` what each table was taken for, and `warnings` what reading warned of.
    """

    market: Market
    trades: tuple[Trade | Failure, ...]
    method: Method
    sections: Mapping[str, Any] = dataclasses.field(default_factory=FrozenDict)
    history: PriceHistory | None = None
    report: Mapping[str, Any] = dataclasses.field(default_factory=FrozenDict)
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    tables: tuple[TableRead, ...] = ()

    @property
    def valid_trades(self) -> list[Trade]:
        return [trade for trade in self.trades if isinstance(trade, Trade)]

    def with_positions(self) -> "Job":
        """The job with the `positions` of its `risk` section moved to the end of its trades, each with an id."""
        risk = self.sections.get("risk")
        if risk is None or not risk.positions:
            return self
        names = names_of([*self.valid_trades, *risk.positions])[-len(risk.positions) :]
        held = (dataclasses.replace(each, id=name) for each, name in zip(risk.positions, names, strict=True))
        sections = FrozenDict({**self.sections, "risk": dataclasses.replace(risk, positions=())})
        return dataclasses.replace(self, trades=(*self.trades, *held), sections=sections)

    def section(self, key: str) -> Any:
        """Returns a command's own section, or that section's defaults if the job has none."""
        if key in self.sections:
            return self.sections[key]
        return parse(discovery.load(discovery.SECTIONS, key, "section").Section, {}, key)


@dataclasses.dataclass(frozen=True)
class Runtime:
    """The caller's hooks: a `progress` callback, which may raise to cancel the run, and a Dask `client`."""

    progress: Callable[[Progress], object] | None = None
    client: Any = None
