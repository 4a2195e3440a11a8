"""Turns the small vanillas among some trades into rows of one shape at a time, and their estimates into tables."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pannier.contracts.trades import Trade
from pannier.core.books import slices_by_cost
from pannier.core.caveats import Caveat
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.estimators.stacked.engines import allows_stacking
from pannier.kernels.backend import Backend
from pannier.kernels.interleaving import Interleaving
from pannier.market.market import Market, risk_factors
from pannier.pricing.stacked import with_rungs
from pannier.problem.batch.lognormal_laws import LognormalLaws
from pannier.problem.batch.reduction import reduce_batch
from pannier.problem.batch.stacks import Member, ProblemStack
from pannier.sensitivities.results import GreeksTable, along_ladder, listed_assets
from pannier.sensitivities.stacked.engine import estimate_rows
from pannier.sensitivities.stacked.laws import Differentiable
from pannier.sensitivities.stacked.plain_laws import PlainLaws
from pannier.sensitivities.stacked.reduced_laws import reduced_laws
from pannier.sensitivities.stacked.rounds import FigureEstimates
from pannier.sensitivities.stacked.rows import Rows, Shape

_HELD_STACKS = 24  # that are held at once, at a few megabytes each, so that their trades share groups
_GROUP_CELLS = 1 << 19  # the numbers in one array of a group of trades
_AUTO = frozenset(["auto"])


class _Group(NamedTuple):
    shape: Shape
    members: list[tuple[Member, Differentiable]]


class Tabled(NamedTuple):
    """A trade's place among those given, its Greeks, what it must warn of, and its share of the time."""

    trade: int
    table: GreeksTable
    caveats: tuple[Caveat, ...]
    seconds: float


def stacked_tables(
    trades: Sequence[Trade],
    market: Market,
    method: Method,
    wanted: frozenset[str],
    backend: Backend,
    check: Callable[[], object],
) -> Iterator[list[Tabled]]:
    """Yields the Greeks of one group after another. A trade that gets none is for the general estimator.

    `check` is called between spells of work, and may raise to stop the run.
    """
    if not trades or method.greeks != "auto" or not allows_stacking(method):
        return
    problems, owners = with_rungs(trades, market)
    simple, rungs = [*trades, *(trades[owner] for owner in owners)], dict[int, list[Tabled]]()
    short_rate = risk_factors(market).rates.short_rate
    interleaving: Interleaving[tuple[_Group, FigureEstimates | None]] = Interleaving(check)

    def meanwhile() -> None:
        check()
        interleaving.poll()

    async def estimated(group: _Group) -> tuple[_Group, FigureEstimates | None]:
        rows = Rows.of(group.shape, [(member, each.laws) for member, each in group.members], short_rate)
        try:
            with backend.translating_memory_errors():
                return group, await estimate_rows(rows, method, backend, check)
        except InputError:  # the device is full, and each trade alone may fit
            return group, None

    stacks = reduce_batch(
        problems, market, reads_smiles=True, meanwhile=meanwhile if backend.overlaps_kernels else None
    )
    groups = _groups(stacks, market, wanted, meanwhile)
    for (group, estimates), spent in interleaving.results(map(estimated, groups)):
        if estimates is None:
            continue
        paths, converged, is_done = estimates.paths.tolist(), estimates.converged.tolist(), estimates.is_done.tolist()
        end, found, seconds = 0, [], interleaving.preparing_seconds / len(problems) + spent / len(group.members)
        for member, (laws, caveats) in group.members:
            own = slice(end, end := end + len(member.strikes))
            if not all(is_done[own]):
                continue
            figures, run = laws[0].figures, (max(paths[own]), all(converged[own]), False, _AUTO)
            assets = listed_assets(simple[member.trade], figures.names, market)
            table = GreeksTable(figures.labels, estimates.figures[:, own], assets, *run, {})
            tabled = Tabled(member.trade, table, member.caveats + caveats, seconds)
            if member.trade < len(trades):
                found.append(tabled)
                continue
            owner = owners[member.trade - len(trades)]
            rungs.setdefault(owner, []).append(tabled)
            if len(rungs[owner]) == len(trades[owner].ladder):
                _, tables, notes, times = zip(*sorted(rungs.pop(owner), key=lambda each: each.trade), strict=True)
                found.append(Tabled(owner, along_ladder(tables), tuple(itertools.chain(*notes)), sum(times)))
        yield found


def _groups(
    remaining: Iterator[ProblemStack], market: Market, wanted: frozenset[str], check: Callable[[], object]
) -> Iterator[_Group]:
    """The first stack goes at once, and then the widest, so that kernels run while the chain rules are built."""
    plain, count = PlainLaws(market, wanted), 1
    while stacks := list(itertools.islice(remaining, count)):
        count = _HELD_STACKS
        widths = [stack.forwards.shape[1] for stack in stacks]
        for width in sorted(set(widths), reverse=True):
            by_shape: dict[Shape, list[tuple[Member, Differentiable]]] = {}
            for stack in (stack for stack, own in zip(stacks, widths, strict=True) if own == width):
                check()
                found = _underlyings(stack, plain, market, wanted)
                for member in stack.members:
                    if (each := found.get(member.underlying)) is not None:
                        by_shape.setdefault(Shape.of(member, each.laws), []).append((member, each))
            for shape, members in by_shape.items():
                strikes = [len(member.strikes) for member, _ in members]
                for part in slices_by_cost(strikes, _GROUP_CELLS // shape.cells):
                    yield _Group(shape, members[part])


def _underlyings(
    stack: ProblemStack, plain: PlainLaws, market: Market, wanted: frozenset[str]
) -> Mapping[int, Differentiable | None]:
    """By row. One that is left out, or is None, is for the general estimator."""
    if isinstance(stack.source, LognormalLaws):
        return plain.of(stack, stack.source)
    found = {}
    for row in {member.underlying for member in stack.members}:
        with contextlib.suppress(InputError):
            found[row] = reduced_laws(stack, row, stack.source[row], market, wanted)
    return found
