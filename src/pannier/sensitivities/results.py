"""A trade's Greeks as users get them, and as the flat table in which they are computed and added up."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.arrays import Floats
from pannier.core.books import Book
from pannier.core.errors import InputError
from pannier.core.extras import install_hint
from pannier.core.results import Estimate, Price, SmileFit, loosest_rtol, plain
from pannier.market.market import Market, risk_factors
from pannier.sensitivities.figures import Label
from pannier.sensitivities.ladder import Ladder

ByAsset: TypeAlias = Mapping[str, Estimate]
ByPair: TypeAlias = Mapping[str, Mapping[Any, Estimate]]

KINDS = (
    *("delta", "partial_delta", "bucket_delta", "gamma", "partial_gamma"),
    *("vega", "pillar_vega", "bucket_vega", "cega", "rho", "theta"),
    *("vanna", "volga", "rho_by_currency"),
)
# What a portfolio adds for a trade that has no figures of the first kind.
_FALLBACKS = {"partial_delta": "delta", "partial_gamma": "gamma", "bucket_delta": "delta", "bucket_vega": "vega"}


@dataclasses.dataclass(frozen=True, repr=False)
class Greeks(Price):
    """A price and its derivatives, each an `Estimate`. What was not asked for, or does not apply, is None.

    They are per unit of a forward or spot, per 1.00 of vol, rate or correlation, and per year that passes.
    Under a smile they are what bumping and repricing gives, while `partial_delta` and `partial_gamma` hold the vols.
    `pillar_vega` is by the times of a vol curve, and the buckets are by the pillar contracts of a futures strip.
    `ladder` has delta, gamma, vega a point and theta a day by asset and month.
    """

    method: str
    delta: ByAsset | None = None
    partial_delta: ByAsset | None = None
    bucket_delta: ByAsset | None = None
    gamma: ByPair | None = None
    vega: ByAsset | None = None
    pillar_vega: ByPair | None = None
    bucket_vega: ByAsset | None = None
    cega: ByPair | None = None
    rho: Estimate | None = None
    theta: Estimate | None = None
    partial_gamma: ByPair | None = dataclasses.field(default=None, kw_only=True)
    vanna: ByAsset | None = dataclasses.field(default=None, kw_only=True)
    volga: ByAsset | None = dataclasses.field(default=None, kw_only=True)
    rho_by_currency: Mapping[str, Estimate] | None = dataclasses.field(default=None, kw_only=True)
    ladder: Ladder | None = dataclasses.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        if self.ladder and any(row.month for row in self.ladder) and not np.ndim(self.value):
            return f"{self.ladder!r}\nvalue  {Estimate.__repr__(self)}"
        rows = [(" ".join(map(str, label)), Estimate.__repr__(estimate)) for label, estimate in self._listed()]
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:{width}}  {text}" for name, text in rows)

    def to_dict(self) -> dict[str, Any]:
        return {name: _json(entry) for name, entry in vars(self).items() if entry is not None and name != "ladder"}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each figure, and for a ladder each `rung`. It needs the extra `tables`."""
        try:
            import pandas
        except ImportError:
            raise InputError(f"to_frame: needs pandas; {install_hint('tables')}, or use to_dict()") from None
        rows = []
        for label, estimate in self._listed():
            where = dict(zip(("greek", "asset", "other"), (*label, None, None), strict=False))
            parts = np.reshape([estimate.value, estimate.stderr, estimate.low, estimate.high], (4, -1))
            for rung, numbers in enumerate(parts.T.tolist()):
                place = {"rung": rung} if np.ndim(self.value) else {}
                rows.append(where | place | dict(zip(("value", "stderr", "low", "high"), numbers, strict=True)))
        return pandas.DataFrame(rows)

    def _listed(self) -> Iterator[tuple[Label, Estimate]]:
        """Yields every estimate with its label, the value first."""
        yield ("value",), self
        for kind in KINDS:
            yield from _leaves((kind,), getattr(self, kind))


@dataclasses.dataclass(frozen=True, repr=False)
class BookGreeks(Greeks):
    """The total Greeks of a list of trades, with the `results` of each trade and the totals of their `groups`."""

    book: Book[Greeks] = dataclasses.field(kw_only=True)

    @property
    def results(self) -> tuple[Greeks, ...]:
        return self.book.results

    @property
    def total(self) -> Greeks:
        return self.book.total

    @property
    def groups(self) -> Mapping[str, Greeks]:
        return self.book.groups

    def to_dict(self) -> dict[str, Any]:
        return self.total.to_dict() | self.book.to_dict() | {"ladder": self.ladder.to_list() if self.ladder else []}


def _leaves(label: Label, entry: Any) -> Iterator[tuple[Label, Estimate]]:
    if isinstance(entry, Mapping):
        for key, part in entry.items():
            yield from _leaves((*label, key), part)
    elif entry is not None:
        yield label, entry


def _json(entry: Any) -> Any:
    if type(entry) is Estimate and type(entry.value) is float:
        return vars(entry).copy()
    return {str(key): _json(part) for key, part in entry.items()} if isinstance(entry, dict) else plain(entry)


@dataclasses.dataclass(frozen=True, eq=False)
class GreeksTable:
    """Greeks as a flat array. `figures` is (3, strikes, labels): the values, standard errors and half-widths.

    `assets` are those that the trades name, including any whose fixings are all past.
    """

    labels: tuple[Label, ...]
    figures: Floats
    assets: frozenset[str]
    paths: int
    converged: bool
    biased: bool
    methods: frozenset[str]
    smile_fits: Mapping[str, SmileFit]
    on_gpu: bool = False
    rtol: float | None = None

    def value(self) -> Estimate:
        """The price alone, with an entry for each strike."""
        value, stderr, half = self.figures[:, :, self.labels.index(("value",))]
        return Estimate(value, stderr, value - half, value + half)


def own_currency(market: Market) -> str:
    """The market's own key in `rho_by_currency`."""
    return market.currency or "domestic"


def listed_assets(trade: Trade, prices: Iterable[str], market: Market) -> frozenset[str]:
    """Returns the assets that a result lists: those that the trade names, their exchange rates, and its `prices`."""
    factors = risk_factors(market)
    named = [name for name in trade.named_assets() if name in factors.processes]
    return frozenset([*factors.with_exchange_rates(named), *prices])


def along_ladder(tables: Sequence[GreeksTable]) -> GreeksTable:
    """Joins the tables of one trade's strikes, which were computed a few at a time."""
    return _joined(tables, tables[0].labels, np.concatenate([table.figures for table in tables], axis=1))


def total(tables: Sequence[GreeksTable], ladder: bool = False) -> GreeksTable:
    """Returns the sum over all the trades and all their strikes, or for the parts of a `ladder` at each strike.

    They share their points, so their errors may be correlated in any way. Adding the errors covers every case.
    """
    by_labels: dict[tuple[Label, ...], list[Floats]] = {}
    for table in tables:
        by_labels.setdefault(table.labels, []).append(table.figures)
    kinds = {label[0] for labels in by_labels for label in labels}
    sources = {labels: _with_fallbacks(labels, kinds) for labels in by_labels}
    places = {label: place for place, label in enumerate(dict.fromkeys(itertools.chain(*sources.values())))}
    sums = np.zeros((3, tables[0].figures.shape[1] if ladder else 1, len(places)))
    for own, columns in zip(by_labels.values(), sources.values(), strict=True):
        figures = np.sum(own, axis=0) if ladder else np.concatenate(own, axis=1).sum(axis=1, keepdims=True)
        sums[:, :, [places[label] for label in columns]] += figures.take(list(columns.values()), axis=2)
    return _joined(tables, tuple(places), sums)


def _with_fallbacks(labels: Sequence[Label], kinds: set[str]) -> dict[Label, int]:
    """Returns each label's column, and columns for any `kinds` that the labels lack.

    Without a smile a delta or gamma is its own partial one, and without pillars an asset is its own bucket.
    """
    columns = {label: at for at, label in enumerate(labels)}
    for kind in sorted((kinds & _FALLBACKS.keys()) - {label[0] for label in labels}):
        columns |= {(kind, *label[1:]): at for at, label in enumerate(labels) if label[0] == _FALLBACKS[kind]}
    return columns


def _joined(tables: Sequence[GreeksTable], labels: tuple[Label, ...], figures: Floats) -> GreeksTable:
    fits: dict[str, SmileFit] = {}
    for name, fit in (each for table in tables for each in table.smile_fits.items()):  # the worst over the trades
        fits[name] = SmileFit(*map(max, dataclasses.astuple(fit), dataclasses.astuple(fits.get(name, fit))))
    return GreeksTable(
        labels,
        figures,
        assets=frozenset().union(*(table.assets for table in tables)),
        paths=max(table.paths for table in tables),
        converged=all(table.converged for table in tables),
        biased=any(table.biased for table in tables),
        methods=frozenset().union(*(table.methods for table in tables)),
        smile_fits=fits,
        on_gpu=any(table.on_gpu for table in tables),
        rtol=loosest_rtol(tables),
    )
