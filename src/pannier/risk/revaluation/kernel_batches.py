"""Groups a book's positions into batches that each take one call: many for the formula's kernel, or any other alone."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pannier.core.arrays import DeviceArray, Ints
from pannier.kernels.backend import Backend
from pannier.kernels.chebyshev import ChebyshevSums
from pannier.kernels.horizon import HorizonValues
from pannier.risk.revaluation.pricers.formula import FormulaPricer, Pricer
from pannier.risk.revaluation.pricers.position import PreparedPosition

LOG_VOL_SCALE = 0.2  # an option bends about as much over a unit of ln vol as over this move of its log price
_BATCH_COST = 4e3  # of one scenario, in the units of `Pricer.cost`: a few hundred trades
_MOST_TRADES = 512  # in a batch, which bounds the memory of a profit for each
_PER_SUM = 32  # trades whose profits the kernel adds up in the backend's precision; each is one block's work on a GPU


@dataclasses.dataclass(frozen=True, eq=False)
class _KernelBatch:
    """The book's positions at `places`, whose `kernel` reads a scenario's `rows` and counts money in a `unit`."""

    places: list[int]
    rows: Ints
    kernel: HorizonValues
    unit: float
    cost: float

    @functools.cached_property
    def _by_position(self) -> HorizonValues:
        return self.kernel.by_trade()

    def profits(self, backend: Backend, moves: DeviceArray, by_position: bool) -> DeviceArray:
        """Returns a row of profits for each position, or else one row of their total."""
        values = backend.evaluate(self._by_position if by_position else self.kernel, moves[backend.constant(self.rows)])
        return (values.astype(np.float64) if by_position else values.sum(axis=0, dtype=np.float64)[None]) * self.unit


@dataclasses.dataclass(frozen=True, eq=False)
class _OnePosition:
    places: list[int]
    rows: Ints
    pricer: Pricer
    base_value: float
    cost: float

    def profits(self, backend: Backend, moves: DeviceArray, by_position: bool) -> DeviceArray:
        return (self.pricer.values(backend, moves[backend.constant(self.rows)]) - self.base_value)[None]


@dataclasses.dataclass(frozen=True, eq=False)
class ProxyBatch:
    """The positions at `places`, whose total profit is interpolated: see `proxy.py`.

    The kernel reads each vol's multiplier, in the rows from `first_logarithm` on, through its logarithm.
    """

    places: list[int]
    kernel: ChebyshevSums
    unit: float
    cost: float
    first_logarithm: int

    def profits(self, backend: Backend, moves: DeviceArray, by_position: bool) -> DeviceArray:
        """Returns one row of their total, with NaN in a scenario that lies outside the boxes of the interpolation."""
        assert not by_position
        total, reach = backend.evaluate(self.kernel, with_logarithms(backend.xp, moves, self.first_logarithm)).astype(
            np.float64
        )
        return backend.xp.where(reach <= 1, total * self.unit, np.nan)[None]


def with_logarithms(xp: Any, moves: DeviceArray, first: int) -> DeviceArray:
    """Returns the moves with `LOG_VOL_SCALE` ln(1 + y) for each y in the rows from `first` on."""
    if first == len(moves):
        return moves
    return xp.concatenate([moves[:first], LOG_VOL_SCALE * xp.log1p(xp.maximum(moves[first:], -0.999))])


PositionBatch = _KernelBatch | _OnePosition | ProxyBatch


def position_batches(
    positions: Sequence[PreparedPosition], rows: Sequence[Ints], proxy: ProxyBatch | None = None
) -> list[PositionBatch]:
    """Returns the batches. Positions on one underlying are kept together, and so are those that fit shared memory."""
    found: list[PositionBatch] = [proxy] if proxy else []
    proxied = set(proxy.places if proxy else ())
    by_underlying: dict[tuple[bool, int], list[tuple[int, FormulaPricer]]] = {}
    for place, position in enumerate(positions):
        if place in proxied:
            continue
        if isinstance(pricer := position.pricer, FormulaPricer) and pricer.derived is None:
            by_underlying.setdefault((pricer.underlying.fits_shared_memory, id(pricer.underlying)), []).append(
                (place, pricer)
            )
        else:
            found.append(_OnePosition([place], rows[place], pricer, position.base_value, pricer.cost))
    for is_small in (True, False):
        members, cost = list[tuple[int, FormulaPricer]](), 0.0
        for member in (each for (fits, _), own in by_underlying.items() if fits == is_small for each in own):
            members.append(member)
            cost += member[1].cost
            if cost >= _BATCH_COST or len(members) == _MOST_TRADES:
                found.append(_kernel_batch(members, cost, positions, rows))
                members, cost = [], 0.0
        found += [_kernel_batch(members, cost, positions, rows)] if members else []
    return found


def _kernel_batch(
    members: Sequence[tuple[int, FormulaPricer]],
    cost: float,
    positions: Sequence[PreparedPosition],
    rows: Sequence[Ints],
) -> _KernelBatch:
    distinct = {id(rows[place]): rows[place] for place, _ in members}
    used = np.unique(np.concatenate(list(distinct.values())))
    local = {key: used.searchsorted(own) for key, own in distinct.items()}
    unit = 2.0 ** math.frexp(max(abs(pricer.scale) for _, pricer in members))[1]  # so that no float overflows
    trades = [pricer.as_trade(local[id(rows[place])], positions[place].base_value, unit) for place, pricer in members]
    return _KernelBatch([place for place, _ in members], used, HorizonValues(trades, _PER_SUM), unit, cost)
