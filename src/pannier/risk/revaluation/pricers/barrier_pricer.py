"""Revalues a barrier option by interpolating its accurate values over the run's scenarios.

`barrier_values.py` gives the values, and `barrier_surface.py` one *surface* through them for the scenarios that touch
the barrier before the horizon and one for the others. If a surface's likely error is large, as just before expiry, the
trade stays with nested simulation. The self-check tests each surface against repricings on the scenarios' own markets.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from pannier.core.arrays import Bools, DeviceArray, Floats, Ints
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.problem.payoff import UnsupportedError
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.valuation import Valuation
from pannier.risk.revaluation.pricers.barrier_surface import PROBES, BarrierSurface
from pannier.risk.revaluation.pricers.barrier_values import BarrierValues
from pannier.risk.revaluation.pricers.formula import Pricer
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.pricers.position import PreparedPosition

_PATH_MULTIPLE = 16  # paths for each one that the self-check gives a smooth payoff
_FEWEST_PATHS = 512 * _PATH_MULTIPLE  # of the fit, which thus serves the self-check's first round too
_MORE_TODAY = 8  # times those, for today's value
_FEW_SCENARIOS = 16
_MOST_ERROR = 3e-2  # of a surface, over the deviation of the trade's value
_SAMPLE = 2_048  # of the scenarios, over which that deviation is taken
_FADING = 0.25  # of today's value, below which a scenario's shares less and less of its error
_BODY = 1 / 8  # how much an error matters outside the tail
_VALUE_COST, _TERM_COST = 5e6, 25  # of one value, and of each of its terms on a path, in the units of `Pricer.cost`
_USUAL_SAMPLE = 64  # of the self-check's scenarios, among which the cost of a surface is shared

_BySurface: TypeAlias = Callable[[BarrierSurface, Bools], Floats]  # values these of the scenarios


@dataclasses.dataclass(frozen=True, eq=False)
class BarrierPricer:
    """A `Pricer` with `surfaces` by whether the barrier was touched. A scenario that none covers is valued by itself.

    `today` has the replicates of today's value on many paths, and `offset` what they add to those on `paths`. A value
    in a scenario shares that error, unless it is small. If there is a `rough` pricer, it takes the scenarios that no
    surface covers. In the self-check a surface may miss by `goal`, in money.
    """

    exact: BarrierValues
    surfaces: Mapping[bool, BarrierSurface]
    today: Floats
    offset: Floats
    paths: int
    deviation: float = 0.0  # of its value over the scenarios
    rough: Pricer | None = None
    goal: float = 0.0
    tail: Ints | None = None  # the scenarios that set VaR and the shortfall
    required: Sequence[int] = ()  # those of them that weigh too much in a figure to be interpolated

    @property
    def error(self) -> float:
        return max((each.error for each in self.surfaces.values()), default=0.0)

    @property
    def cost(self) -> float:
        return 100.0 + 10 * sum(each.moves.shape[1] for each in self.surfaces.values())

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        return backend.xp.asarray(self._replicates(backend, on_host(backend, moves)).mean(axis=0))

    def reference_profits(self, backend: Backend, indices: Ints, moves: Floats, paths: int, place: int) -> Floats:
        """Returns (scrambles, scenarios). The surfaces' error joins their spread, independently for each `place`."""
        pricer, exact, paths = self, self.exact, max(self.paths, paths * _PATH_MULTIPLE)
        if paths > self.paths:
            coarse = exact.today(backend, paths)
            today = self.today if paths < _MORE_TODAY * self.paths else coarse
            surfaces = {touched: each.on_paths(backend, paths) for touched, each in self.surfaces.items()}
            pricer = dataclasses.replace(self, surfaces=surfaces, today=today, offset=today - coarse, paths=paths)
        relevance = np.ones(len(indices)) if self.tail is None else np.where(np.isin(indices, self.tail), 1.0, _BODY)
        spread = np.random.default_rng(place).standard_normal((SCRAMBLES, 1))
        spread = (spread - spread.mean()) / spread.std(ddof=1) * math.sqrt(SCRAMBLES)  # its standard error is 1
        profits = pricer._replicates(backend, moves) - pricer.today[:, None]
        goal = max(self.goal, math.sqrt(profits.var(axis=0, ddof=1).mean() / SCRAMBLES))  # at least the paths' noise

        def checked(surface: BarrierSurface, own: Bools) -> Floats:
            is_required = np.isin(indices[own], self.required)
            values, errors = surface.checked(backend, moves[:, own], relevance[own], is_required, goal)
            return values + spread * errors

        return pricer._replicates(backend, moves, checked) - pricer.today[:, None]

    def _replicates(self, backend: Backend, moves: Floats, by_surface: _BySurface | None = None) -> Floats:
        """Returns the values: (scrambles, scenarios). Any `by_surface` gives those that a surface covers."""
        exact, values = self.exact, np.empty((SCRAMBLES, moves.shape[1]))
        is_touched, inputs = exact.inputs.is_touched(moves), exact.inputs(moves)
        for touched in (False, True):
            is_left = is_touched == touched
            if (rebate := exact.inputs.rebate(touched)) is not None:
                values[:, is_left] = rebate
                continue
            if (surface := self.surfaces.get(touched)) and (own := is_left & surface.covers(inputs)).any():
                values[:, own] = by_surface(surface, own) if by_surface else surface(moves[:, own], inputs[:, own])
                is_left = is_left & ~own
            if self.rough is not None and is_left.any():
                values[:, is_left] = on_host(backend, self.rough.values(backend, backend.xp.asarray(moves[:, is_left])))
            elif is_left.any():
                values[:, is_left] = exact.in_scenarios(backend, self.paths, touched, moves[:, is_left])
            own, today = is_touched == touched, self.today.mean()
            shares = np.clip(values[:, own].mean(axis=0) / (_FADING * today), 0.0, 1.0) if exact.sign and today else 1.0
            values[:, own] += self.offset[:, None] * shares
        return values


def with_barrier_pricer(
    valuation: Valuation, task: tuple[PreparedPosition, Floats], backend: Backend
) -> PreparedPosition:
    """Returns the position with a pricer that is fitted to these moves of its own, or else as it is."""
    position, moves = task
    if (exact := BarrierValues.of(MovingTrade.of(position.holding, valuation))) is None:
        return position
    try:
        pricer = _fitted(exact, moves, backend)
    except (InputError, UnsupportedError):  # a scenario has no valid market, which the revaluation will report
        return position
    if pricer is None:
        return position
    value, nodes = float(pricer.today.mean()), sum(each.moves.shape[1] + PROBES for each in pricer.surfaces.values())
    needs_value = [exact.inputs.rebate(touched) is None for touched in (True, False)]
    valued_share = float(np.where(exact.inputs.is_touched(moves), *needs_value).mean())
    values_per_scenario = (1 + nodes) / _USUAL_SAMPLE if pricer.surfaces else valued_share
    return dataclasses.replace(
        position,
        pricer=pricer,
        base_value=value,
        largest_loss=value if exact.sign > 0 else math.inf,
        price=value if position.price == position.base_value else position.price,
        reference_path_cost=values_per_scenario * _PATH_MULTIPLE * _TERM_COST * max(1, len(exact.anchor)),
        reference_setup_cost=values_per_scenario * _VALUE_COST,
    )


def _fitted(exact: BarrierValues, moves: Floats, backend: Backend) -> BarrierPricer | None:
    paths = max(_FEWEST_PATHS, 1 << (exact.trade.valuation.inner_paths - 1).bit_length())
    today = exact.today(backend, _MORE_TODAY * paths)
    one_by_one = BarrierPricer(exact, {}, today, today - exact.today(backend, paths), paths)
    if moves.shape[1] <= _FEW_SCENARIOS:
        return one_by_one
    is_touched = exact.inputs.is_touched(moves)
    surfaces = {
        touched: BarrierSurface.fitted(exact, touched, paths, moves[:, is_touched == touched], backend)
        for touched in np.unique(is_touched).tolist()
        if exact.inputs.rebate(touched) is None
    }
    pricer, some = dataclasses.replace(one_by_one, surfaces=surfaces), moves[:, :: -(-moves.shape[1] // _SAMPLE)]
    deviation = float(on_host(backend, pricer.values(backend, backend.xp.asarray(some))).std())
    return dataclasses.replace(pricer, deviation=deviation) if pricer.error <= _MOST_ERROR * deviation else None
