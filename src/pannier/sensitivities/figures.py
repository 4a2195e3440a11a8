"""The figures that a result reports (the value, and each entry of each Greek), as one linear map with labelled rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from pannier.core.arrays import Floats
from pannier.kernels.greeks import ChainRulePlan
from pannier.market.market import Market
from pannier.market.process import Process
from pannier.problem.chain_rule.inputs import ChainRuleInputs
from pannier.problem.chain_rule.rule import ChainRule, vega_by_price
from pannier.problem.chain_rule.smile import with_sliding_vols
from pannier.problem.chain_rule.sparse import SparseMap
from pannier.sensitivities.buckets import bucket_map
from pannier.sensitivities.request import GreeksRequest

# Where a figure stands in a result, such as ("rho",) or ("gamma", "WTI", "HO"). A matrix lists one triangle.
Label: TypeAlias = tuple[Any, ...]


class ReportedFigures(NamedTuple):
    """`greeks` has a row for each of `labels`. The first is the value."""

    labels: tuple[Label, ...]
    greeks: SparseMap


def figures_and_plan(request: GreeksRequest, *, in_logs: bool = False) -> tuple[ReportedFigures, ChainRulePlan]:
    """Returns the figures as a map of the chain rule's raw figures, and the plan with which a kernel applies it."""
    rule = ChainRule(request, in_logs)
    figures = reported_figures(request, request.market, rule.maps())
    return figures, rule.kernel_plan(figures.greeks)


def reported_figures(request: ChainRuleInputs, market: Market, maps: dict[str, SparseMap]) -> ReportedFigures:
    """Stacks the wanted `maps`, laid out as by `ChainRule.maps`, with total derivatives, buckets and vegas by price."""
    maps, blocks = with_sliding_vols(request, maps), []
    if "vega" in request.wanted:
        maps = maps | {"vega": vega_by_price(request, maps["vega"]), "pillar_vega": maps["vega"]}
    has_partials = "partial_delta" in maps or "partial_gamma" in maps  # as under either smile
    parts = figure_parts(request.names, request.jacobian.processes, request.wanted, has_partials, market)
    for labels, source, price, buckets in parts:
        rows = maps[source] if buckets is None else SparseMap.dense(buckets) @ maps[source]
        blocks.append(rows if price is None else SparseMap.copying(request.pillar_starts[price], len(labels)) @ rows)
    return ReportedFigures(tuple(label for part in parts for label in part.labels), SparseMap.stack(blocks).merged())


class FigurePart(NamedTuple):
    """Some figures: all those of the kind `source`, or the pillars of one `price`, or their product with `buckets`."""

    labels: list[Label]
    source: str
    price: int | None = None
    buckets: Floats | None = None


def figure_parts(
    names: Sequence[str], processes: Sequence[Process], wanted: frozenset[str], has_smile: bool, market: Market
) -> list[FigurePart]:
    """Lists the figures of a trade on the prices `names`, in order."""
    parts = [FigurePart([("value",)], "value")]

    def add_with_buckets(greek: Any) -> None:
        parts.append(FigurePart([(greek, name) for name in names], greek))
        if (buckets := bucket_map(market, names, greek)) is not None:
            parts.append(FigurePart([(f"bucket_{greek}", name) for name in buckets[0]], greek, buckets=buckets[1]))

    if "delta" in wanted:
        add_with_buckets("delta")
        if has_smile:
            parts.append(FigurePart([("partial_delta", name) for name in names], "partial_delta"))
    if "vega" in wanted:
        add_with_buckets("vega")
        for price, (name, process) in enumerate(zip(names, processes, strict=True)):
            if times := getattr(process.quoted_vol, "times", ()):
                parts.append(FigurePart([("pillar_vega", name, time) for time in times], "pillar_vega", price))
    for greek in ("gamma", *["partial_gamma"] * has_smile, "cega"):
        if greek.removeprefix("partial_") in wanted:
            parts.append(FigurePart([(greek, a, b) for i, a in enumerate(names) for b in names[: i + 1]], greek))
    return parts + [FigurePart([(greek,)], greek) for greek in ("rho", "theta") if greek in wanted]
