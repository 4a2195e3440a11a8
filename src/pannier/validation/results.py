"""The results of `validate` and `sweep`. Their tables, plots and reports are built from the command's JSON form."""

import abc
import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pannier.approx.names import NAMES
from pannier.contracts.books import entry_of
from pannier.contracts.trades import Trade
from pannier.core.checks.spec import require
from pannier.core.errors import InputError
from pannier.core.extras import install_hint
from pannier.core.method import Method
from pannier.core.results import Price
from pannier.files.writing import write_tables
from pannier.market.market import Market
from pannier.reports.page import write_page
from pannier.reports.plots import new_figure
from pannier.validation import charts, rows, tables
from pannier.validation.comparison import Comparison, nested_dicts
from pannier.validation.report import DEFAULT_ID, report
from pannier.validation.requests import SweepRequest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Tabular(abc.ABC):
    """Adds DataFrame and CSV output to a result that defines `rows`."""

    @abc.abstractmethod
    def rows(self) -> list[dict[str, Any]]: ...

    def to_frame(self) -> Any:
        """Returns `rows` as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise InputError(f"to_frame: needs pandas; {install_hint('tables')}, or use rows()") from None
        return pandas.DataFrame(self.rows())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes `rows` as a CSV file, or as a workbook if the name ends in .xlsx."""
        write_tables(path, {"results": self.rows()})


@dataclasses.dataclass(frozen=True, repr=False)
class Validation(Price, _Tabular):
    """The reference price, the error of each of the `approximations` against it, the inputs and any `warnings`."""

    approximations: Mapping[str, Comparison]
    trade: Trade
    market: Market
    method: Method
    warnings: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)
    greeks: Mapping[str, Any] | None = dataclasses.field(default=None, kw_only=True)  # the simulated ones, if graded

    def __repr__(self) -> str:
        return "\n\n".join(map(str, tables.comparison_tables(self._entry())))

    def to_dict(self) -> dict[str, Any]:
        figures = Price(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Price)}).to_dict()
        figures |= {} if self.greeks is None else {"greeks": nested_dicts(self.greeks)}
        return figures | {"approximations": {name: each.to_dict() for name, each in self.approximations.items()}}

    def rows(self) -> list[dict[str, Any]]:
        """Returns a flat row for each strike and approximation."""
        return rows.comparison_rows(self._entry())

    def plot(self) -> "Figure":
        """Returns a matplotlib figure of the relative errors."""
        figure = new_figure()
        charts.draw_errors(figure, self._entry())
        return figure

    def to_html(self, path: str | os.PathLike[str], *sweeps: "Sweep") -> None:
        """Write the report, with any `sweeps` of the same trade."""
        for index, sweep in enumerate(sweeps):
            require(f"sweeps[{index}]", sweep, Sweep, "make one with pannier.sweep")
            if (sweep.trade, sweep.market, sweep.method) != (self.trade, self.market, self.method):
                raise InputError(
                    f"sweeps[{index}]: has another trade, market or method, and a report states one; use the same"
                )
        result = {
            "results": [self._entry() | {"sweeps": [sweep.to_dict() for sweep in sweeps]}],
            "warnings": list(dict.fromkeys([*self.warnings, *(each for sweep in sweeps for each in sweep.warnings)])),
        }
        published = [name for name, each in self.approximations.items() if name in NAMES and not each.own]
        requests = [SweepRequest(sweep.over, sweep.values, sweep.asset) for sweep in sweeps]  # type: ignore[arg-type]
        section = {"approximations": published, "sweeps": requests} | (
            {"greeks": list(self.greeks)} if self.greeks else {}
        )
        write_page(path, report(result, self.market, [self.trade], self.method, validation=section))

    def _entry(self) -> dict[str, Any]:
        """Returns this result as an entry of the `validate` command's `results`."""
        return entry_of(self.trade, self.trade.id or DEFAULT_ID) | self.to_dict()


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(_Tabular):
    """A validation in `points` for each of `values` of the input `over`, which may belong to one `asset`."""

    over: str
    asset: str | None
    values: tuple[float, ...]
    points: tuple[Validation, ...]
    trade: Trade
    market: Market
    method: Method
    warnings: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)

    def __repr__(self) -> str:
        return "\n\n".join(map(str, tables.sweep_tables(self.to_dict())))

    def to_dict(self) -> dict[str, Any]:
        """Returns the result as the command prints it."""
        points = [{"at": at, **point.to_dict()} for at, point in zip(self.values, self.points, strict=True)]
        return {"over": self.over, "asset": self.asset, "points": points}

    def rows(self) -> list[dict[str, Any]]:
        """Returns a flat row for each swept value and approximation."""
        return rows.sweep_rows(self.trade.id or DEFAULT_ID, self.to_dict())

    def plot(self) -> "Figure":
        """Returns a matplotlib figure of the relative errors along the sweep."""
        figure = new_figure()
        charts.draw_sweep(figure, self.to_dict())
        return figure
