"""The result for a list of trades, and how estimates add up.

The trades of a book share their random points, so their errors may be correlated in any way. The standard deviation of
a sum is at most the sum of the standard deviations (Minkowski), so standard errors and half-widths are added.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from pannier.core.checks.spec import FrozenDict
from pannier.core.results import Estimate, Figure, PeriodEstimate, Price, figure, joint_backend, loosest_rtol

NO_GROUP = "(none)"
Result = TypeVar("Result")
Item = TypeVar("Item")


@dataclasses.dataclass(frozen=True, repr=False)
class Book(Generic[Result]):
    """The `results` of a list of trades in its order, their `total`, and the totals of their `groups` by name.

    A total counts every strike of a ladder. Iterating gives the results, and so does indexing by place or by `id`.
    """

    results: tuple[Result, ...]
    total: Result
    groups: Mapping[str, Result]
    entries: tuple[Mapping[str, Any], ...]  # the `id` of each result and, for a ladder, its `strike`
    layout: Callable[["Book[Any]"], str] | None = dataclasses.field(default=None, compare=False)  # for the repr

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, key: int | str) -> Result:
        if not isinstance(key, str):
            return self.results[key]
        found = [result for entry, result in zip(self.entries, self.results, strict=True) if entry["id"] == key]
        if len(found) != 1:
            raise KeyError(f"{len(found)} trades have the id {key!r}")
        return found[0]

    def __float__(self) -> float:
        return float(self.total)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        if self.layout is not None:
            return self.layout(self)
        rows = [(entry["id"], result) for entry, result in zip(self.entries, self.results, strict=True)]
        rows += [*((f"group {name}", result) for name, result in self.groups.items()), ("total", self.total)]
        width = max(len(name) for name, _ in rows)
        return "\n".join(
            f"{name:{width}}  " + repr(each).replace("\n", "\n" + " " * (width + 2)) for name, each in rows
        )

    def to_dict(self) -> dict[str, Any]:
        """Returns the book as the commands print it."""
        results = [{**entry, **_as_dict(result)} for entry, result in zip(self.entries, self.results, strict=True)]
        return {"results": results, "total": _as_dict(self.total), "groups": _as_dict(self.groups)}


def _as_dict(result: Any) -> dict[str, Any]:
    return {name: _as_dict(each) for name, each in result.items()} if isinstance(result, Mapping) else result.to_dict()


def gathered(names: Sequence[str | None], items: Sequence[Item]) -> dict[str, list[Item]]:
    """The items under each name, in order of appearance. Those with no name are left out."""
    by_name: dict[str, list[Item]] = {}
    for name, item in zip(names, items, strict=True):
        if name is not None:
            by_name.setdefault(name, []).append(item)
    return by_name


def slices_by_cost(costs: Sequence[float], most: float) -> list[slice]:
    """Consecutive slices that each cost at most `most`, or hold one item that costs more."""
    slices, start, total = [], 0, 0.0
    for index, cost in enumerate(costs):
        if total and total + cost > most:
            slices.append(slice(start, index))
            start, total = index, 0.0
        total += cost
    return [*slices, slice(start, len(costs))]


def group_totals(
    groups: Sequence[str | None], items: Sequence[Item], add: Callable[[Sequence[Item]], Result]
) -> FrozenDict[str, Result]:
    """The sum of each group's items. Those with no group make one more, unless no item has a group."""
    names = [group or NO_GROUP for group in groups] if any(groups) else groups
    return FrozenDict({name: add(members) for name, members in gathered(names, items).items()})


def sum_of_figures(figures: Sequence[Figure], ladder: bool) -> Figure:
    """The sum at each strike for a `ladder`, and otherwise over all the strikes too."""
    if ladder:
        return figure(np.sum(figures, axis=0), True)
    if set(map(type, figures)) != {float}:
        figures = [float(np.sum(each)) for each in figures]
    return math.fsum(figures) + 0.0


def sum_of_estimates(estimates: Sequence[Estimate], ladder: bool = False) -> Estimate:
    columns = (
        zip(*[(each.value, each.stderr, each.low, each.high) for each in estimates], strict=True)
        if estimates
        else [()] * 4
    )
    return Estimate(*(sum_of_figures(column, ladder) for column in columns))


def sum_of_prices(prices: Sequence[Price], ladder: bool = False) -> Price:
    """The sum, with the most paths that any price took. It has converged if they all have."""
    runs = {(each.paths, each.converged, each.biased, each.backend, each.rtol): each for each in prices}.values()
    return Price(
        **vars(sum_of_estimates(prices, ladder)),
        paths=max(each.paths for each in runs),
        converged=all(each.converged for each in runs),
        backend=joint_backend(list(runs)),
        seconds=math.fsum([each.seconds for each in prices]),
        biased=any(each.biased for each in runs),
        rtol=loosest_rtol(runs),
    )


def period_estimates(
    periods: Sequence[str | None], estimates: Sequence[Estimate], ladder: bool
) -> tuple[PeriodEstimate, ...] | None:
    """The sum of the estimates of each period, in order of time, or None if none has a period."""
    by_period = sorted(gathered(periods, estimates).items())
    return (
        tuple(PeriodEstimate(**vars(sum_of_estimates(each, ladder)), period=name) for name, each in by_period) or None
    )
