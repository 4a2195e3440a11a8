"""The ladder: delta, gamma, vega and theta by asset and month, in the units that a desk reads.

A row's gamma is the change in its delta when every contract of its asset rises by 1, so the rows add up to the gamma
of a parallel move. Theta belongs to a payoff and not to a price: each payoff's is shared among its prices in proportion
to |delta × price|. That is the share of each in ½ Σᵢⱼ Γᵢⱼ FᵢFⱼ σᵢσⱼ ρᵢⱼ when they move as one.
"""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

from pannier.contracts.descriptions import first_and_last_month
from pannier.contracts.trades import Trade
from pannier.core.arrays import Floats
from pannier.core.books import gathered
from pannier.core.results import OPTIONAL, Estimate, plain
from pannier.core.text_tables import amount, heading, is_zero, margin, places_for, table_lines, without_blank_columns
from pannier.market.day_count import DAYS_PER_YEAR
from pannier.market.market import Market, risk_factors
from pannier.models.forward_curve import ForwardCurve
from pannier.sensitivities.figures import Label

# The Greek behind each field of a row, with the field's heading and its factor.
_FIELDS = {
    "delta": ("delta", "delta", 1.0),
    "gamma": ("gamma", "gamma", 1.0),
    "vega": ("vega_per_point", "vega a point", 0.01),
    "theta": ("theta_per_day", "theta a day", 1 / DAYS_PER_YEAR),
}
HEADINGS = {field: title for field, title, _ in _FIELDS.values()}
_IN_MONEY = ("vega_per_point", "theta_per_day")  # so they add up across assets
_NO_ASSET = "(no price)"
_NOTHING = (0.0, 0.0, 0.0)

_Place = tuple[str | None, str | None]  # an asset and a month
# What one simple trade adds to a row: a value, its standard error and its half-width for each Greek, in its own units.
LadderPart: TypeAlias = tuple[_Place, dict[str, Sequence[float]]]


@dataclasses.dataclass(frozen=True)
class LadderRow:
    """The Greeks of one `month` of an `asset`: a futures contract's label, or the months that fix on a forward curve.

    An asset with one price has no month. Theta that no price bears, as when all fixings are past, has no asset.
    """

    asset: str | None
    month: str | None
    delta: Estimate | None = dataclasses.field(default=None, metadata=OPTIONAL)
    gamma: Estimate | None = dataclasses.field(default=None, metadata=OPTIONAL)
    vega_per_point: Estimate | None = dataclasses.field(default=None, metadata=OPTIONAL)
    theta_per_day: Estimate | None = dataclasses.field(default=None, metadata=OPTIONAL)


@dataclasses.dataclass(frozen=True, repr=False)
class Ladder(Sequence[LadderRow]):
    """The `rows` that have any risk, in the order of the market's assets and then of time. It counts every strike."""

    rows: tuple[LadderRow, ...]
    date: datetime.date | None
    currency: str | None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __repr__(self) -> str:
        lines = table_lines(*without_blank_columns(ladder_cells(self.to_list()))) if self.rows else ["No risk"]
        return "\n".join([heading(self.date, self.currency), *lines])

    def to_list(self) -> list[dict[str, Any]]:
        """Returns the rows as the command prints them. `pandas.json_normalize` makes a DataFrame of them."""
        return list(plain(self.rows))

    @classmethod
    def of(cls, parts: Iterable[LadderPart], market: Market) -> Self:
        """Adds up the parts of each asset and month."""
        factors, by_place = risk_factors(market), dict[_Place, list[dict[str, Sequence[float]]]]()
        for place, sums in parts:
            by_place.setdefault(place, []).append(sums)
        order = {asset: at for at, asset in enumerate([*market.assets, None])}

        def position(place: _Place) -> tuple[int, int, str]:
            return order[place[0]], factors.positions.get(f"{place[0]}:{place[1]}", 0), place[1] or ""

        rows = ((place, _sum(by_place[place])) for place in sorted(by_place, key=position))
        has_risk = (LadderRow(asset, month, **sums) for (asset, month), sums in rows if any(map(float, sums.values())))
        return cls(tuple(has_risk), market.date, market.currency)


class LadderParts:
    """Shares the Greeks of simple trades among the rows of the ladder, in one market."""

    def __init__(self, market: Market) -> None:
        self._market, self._factors = market, risk_factors(market)
        self._sources: dict[tuple[Label, ...], tuple[dict[str, None], list[tuple[str, str, int]]]] = {}

    def of(self, labels: tuple[Label, ...], figures: Floats, trade: Trade) -> list[LadderPart]:
        """Returns the parts of one simple trade, from the `labels` and `figures` of its `GreeksTable`."""
        rows = (figures[:, 0] if figures.shape[1] == 1 else figures.sum(axis=1)).T.tolist()
        wanted, sources = self._sources.get(labels) or self._sources.setdefault(labels, self._sources_of(labels))
        found: dict[str | None, dict[str, Sequence[float]]] = {}
        for name, greek, column in sources:
            sums, row = found.get(name) or found.setdefault(name, dict.fromkeys(wanted, _NOTHING)), rows[column]
            so_far = sums[greek]
            sums[greek] = so_far[0] + row[0], so_far[1] + row[1], so_far[2] + row[2]
        if "theta" in wanted:
            value, error, half = rows[labels.index(("theta",))]
            for bearer, share in self._theta_shares(found if "delta" in wanted else {}, trade).items():
                sums = found.get(bearer) or found.setdefault(bearer, dict.fromkeys(wanted, _NOTHING))
                sums["theta"] = share * value, share * error, share * half
        return [(_place(name, trade, self._market), sums) for name, sums in found.items()]

    def _sources_of(self, labels: Sequence[Label]) -> tuple[dict[str, None], list[tuple[str, str, int]]]:
        """The ladder's Greeks among `labels`, and the price, the Greek and the column of each figure that it adds."""
        asset_of, used = self._factors.asset_of, [each for each in enumerate(labels) if each[1][0] in _FIELDS]
        return dict.fromkeys(label[0] for _, label in used), [
            (name, greek, column)
            for column, (greek, *names) in used
            if names and asset_of[names[0]] == asset_of[names[-1]]
            for name in dict.fromkeys(names)
        ]

    def _theta_shares(self, found: Mapping[Any, Mapping[str, Any]], trade: Trade) -> dict[str | None, float]:
        factors, converting = self._factors, set[str | None]()
        if factors.exchange_rates:
            named = set(trade.named_assets())
            converting = {factors.exchange_rate(name) for name in named} - named
        exposures = {
            name: abs(sums["delta"][0] * factors.processes[name].price)
            for name, sums in found.items()
            if name in factors.processes and name not in converting
        }
        gross = sum(exposures.values())
        return {name: each / gross for name, each in exposures.items()} if gross else {None: 1.0}


def _place(name: str | None, trade: Trade, market: Market) -> _Place:
    factors = risk_factors(market)
    if name in factors.contracts:
        asset, at = factors.contracts[name]
        return asset, factors.strips[asset].labels[at]
    if name is not None and isinstance(market.assets[name], ForwardCurve):
        months = first_and_last_month([leg for leg in trade.all_legs() if leg.asset == name])
        return name, " to ".join(f"{month:%Y-%m}" for month in months) or None
    return name, None


def _sum(parts: Sequence[Mapping[str, Sequence[float]]]) -> dict[str, Estimate]:
    """Errors add, as in any total."""
    sums = {}
    for greek, (field, _, factor) in _FIELDS.items():
        if rows := [part[greek] for part in parts if greek in part]:
            value, error, half = [factor * sum(column) + 0.0 for column in zip(*rows, strict=True)]
            sums[field] = Estimate(value, error, value - half, value + half)
    return sums


def column_places(title: str, by_asset: Sequence[Sequence[float]]) -> int:
    """Money is to the cent at least. Each asset has its own unit, so its largest delta and gamma get four digits."""
    if title in ("delta", "gamma"):
        return max((places_for(own, digits=4, least=0) for own in by_asset), default=0)
    return places_for(value for own in by_asset for value in own)


def ladder_cells(rows: Sequence[Mapping[str, Any]], level: str = "") -> list[dict[str, str] | None]:
    """The text of a ladder's JSON, with each asset's total, the total of the money, and the widest half-widths.

    None stands for a rule. A row that would show only zeros is left out, but counts in the totals.
    """
    fields = [field for field in HEADINGS if any(field in row for row in rows)]
    by_asset = gathered([row["asset"] or _NO_ASSET for row in rows], rows)
    places = {
        field: column_places(
            HEADINGS[field], [[row[field]["value"] for row in own if field in row] for own in by_asset.values()]
        )
        for field in fields
    }
    widest = dict.fromkeys(fields, 0.0)

    def cells(asset: str, month: str, members: Sequence[Mapping[str, Any]], shown: Sequence[str]) -> dict[str, str]:
        texts = {"asset": asset, "month": month}
        for field in shown:
            value, low, high = (
                sum(row[field][key] for row in members if field in row) for key in ("value", "low", "high")
            )
            widest[field] = max(widest[field], (high - low) / 2)
            texts[HEADINGS[field]] = amount(value, places[field])
        return texts

    lines: list[dict[str, str] | None] = []
    totals = []
    for asset, members in by_asset.items():
        own = [cells(asset, row["month"] or "", [row], fields) for row in members]
        lines += [line for line in own if not all(is_zero(line[HEADINGS[field]]) for field in fields)]
        if len(members) > 1:
            totals.append(cells(asset, "total", members, fields))
    if len(by_asset) > 1 and (money := [field for field in fields if field in _IN_MONEY]):
        totals.append(cells("total", "", rows, money))
    margins = {HEADINGS[field]: margin(widest[field], places[field]) for field in fields}
    if not all(map(is_zero, margins.values())):
        totals.append({"asset": f"± {level}".rstrip(), **margins})
    return lines + ([None, *totals] if totals else [])
