"""Revalues a barrier option by interpolating its accurate values over the run's scenarios.

`barrier_values.py` gives the values, and `sparse_interpolation.py` one series for the scenarios that touch the barrier
before the horizon and one for the others. A few scenarios are also valued on their own markets, which measures the
series' error. If that is small, the series serve the self-check too, through values on more paths. If not, the
self-check values each of its scenarios. If it is large, as just before expiry, the trade stays with nested simulation.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from pannier.core.arrays import DeviceArray, Floats
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.problem.payoff import UnsupportedError
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.ageing.valuation import Valuation
from pannier.risk.revaluation.pricers.barrier_values import BarrierValues
from pannier.risk.revaluation.pricers.formula import Pricer
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.pricers.position import PreparedPosition
from pannier.risk.revaluation.pricers.sparse_interpolation import Axes, SparseSeries

_PATH_MULTIPLE = 16  # paths for each one that the self-check gives a smooth payoff
_FEWEST_PATHS = 512 * _PATH_MULTIPLE  # of the fit, which thus serves the self-check's first round too
_MORE_TODAY = 8  # times those, for today's value
_AIM, _SMALL_ERROR, _MOST_ERROR = 1e-4, 2e-3, 3e-2  # of a series, over the standard deviation of the trade's profit
_MOST_NODES, _FEW_SCENARIOS = 80, 16
_FADING = 0.25  # of today's value, below which a scenario's shares less and less of its error
_PROBES = (0.003, 0.015, 0.3, 0.7, 0.985, 0.997)  # the quantiles of the value at which a series is tested
_VALUE_COST, _TERM_COST = 5e6, 25  # of one value, and of each of its terms on a path, in the units of `Pricer.cost`
_USUAL_SAMPLE = 64  # of the self-check's scenarios, among which the cost of a series is shared


@dataclasses.dataclass(frozen=True, eq=False)
class BarrierPricer:
    """A `Pricer` with a `series` by whether the barrier was touched. A scenario that none covers is valued by itself.

    `today` has the replicates of today's value on many paths, and `offset` what they add to those on `paths`. A value
    in a scenario shares that error, unless it is small. `error` is the series' root mean square in the scenarios
    `probes`, in money, or None if it is too large for them to serve the self-check. If there is a `rough` pricer, it
    takes the scenarios that no series covers.
    """

    exact: BarrierValues
    series: Mapping[bool, SparseSeries]
    today: Floats
    offset: Floats
    probes: Floats
    paths: int
    error: float | None = None
    rough: Pricer | None = None

    @property
    def cost(self) -> float:
        return 100.0 + 5 * sum(each.degrees.size for each in self.series.values())

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        return backend.xp.asarray(self.replicates(backend, on_host(backend, moves)).mean(axis=0))

    def reference_profits(self, backend: Backend, moves: Floats, paths: int) -> Floats:
        """Returns (scrambles, scenarios). The series' error is added to their spread, as one standard error."""
        pricer, exact, paths = self, self.exact, max(self.paths, paths * _PATH_MULTIPLE)
        if paths > self.paths:
            coarse = exact.today(backend, paths)
            today = self.today if paths < _MORE_TODAY * self.paths else coarse
            pricer = dataclasses.replace(self, today=today, offset=today - coarse, paths=paths)
        if (error := self.error) is None:
            return dataclasses.replace(pricer, series={}).replicates(backend, moves) - pricer.today[:, None]
        if paths > self.paths:
            series = {
                touched: each.refitted(functools.partial(exact.at_inputs, backend, paths, touched))
                for touched, each in self.series.items()
            }
            pricer = dataclasses.replace(pricer, series=series)
            error = pricer.measured_error(backend)
        spread = np.resize([1.0, -1.0], (SCRAMBLES, 1)) * math.sqrt(SCRAMBLES - 1) * error
        has_error = np.isin(exact.is_touched(moves), list(self.series))
        return pricer.replicates(backend, moves) - pricer.today[:, None] + spread * has_error

    def measured_error(self, backend: Backend) -> float:
        if not self.probes.size:
            return 0.0
        alone = dataclasses.replace(self, series={}).replicates(backend, self.probes)
        return math.sqrt(np.mean((alone - self.replicates(backend, self.probes)).mean(axis=0) ** 2))

    def replicates(self, backend: Backend, moves: Floats) -> Floats:
        """Returns the values: (scrambles, scenarios)."""
        exact, values = self.exact, np.empty((SCRAMBLES, moves.shape[1]))
        is_touched, inputs = exact.is_touched(moves), exact.inputs(moves)
        for touched in (False, True):
            is_left = is_touched == touched
            if (rebate := exact.rebate(touched)) is not None:
                values[:, is_left] = rebate
                continue
            if (series := self.series.get(touched)) is not None:
                is_covered = is_left & series.axes.covers(inputs)
                found = series(inputs[:, is_covered])
                # Where an option is worth almost nothing, a polynomial may give it the wrong sign.
                values[:, is_covered], is_left = found * (exact.sign * found.sum(axis=0) >= 0), is_left & ~is_covered
            if self.rough is not None and is_left.any():
                values[:, is_left] = on_host(backend, self.rough.values(backend, backend.xp.asarray(moves[:, is_left])))
            for column in np.flatnonzero(is_left) if self.rough is None else ():
                values[:, column] = exact.in_scenario(backend, self.paths, touched, moves[:, column])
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
    except (InputError, UnsupportedError):  # a node lies between the scenarios, and may have no valid market
        return position
    if pricer is None:
        return position
    value, nodes = float(pricer.today.mean()), sum(len(each.degrees) + len(_PROBES) for each in pricer.series.values())
    valued_share = float(
        np.mean(np.where(exact.is_touched(moves), exact.rebate(True) is None, exact.rebate(False) is None))
    )
    values_per_scenario = valued_share if pricer.error is None else (1 + nodes) / _USUAL_SAMPLE
    return dataclasses.replace(
        position,
        pricer=pricer,
        base_value=value,
        price=value if position.price == position.base_value else position.price,
        reference_path_cost=values_per_scenario * _PATH_MULTIPLE * _TERM_COST * max(1, len(exact.anchor)),
        reference_setup_cost=values_per_scenario * _VALUE_COST,
    )


def _fitted(exact: BarrierValues, moves: Floats, backend: Backend) -> BarrierPricer | None:
    paths = max(_FEWEST_PATHS, 1 << (exact.trade.valuation.inner_paths - 1).bit_length())
    today = exact.today(backend, _MORE_TODAY * paths)
    one_by_one = BarrierPricer(exact, {}, today, today - exact.today(backend, paths), moves[:, :0], paths)
    if moves.shape[1] <= _FEW_SCENARIOS:
        return one_by_one
    is_touched, inputs, series, probes = exact.is_touched(moves), exact.inputs(moves), {}, list[int]()
    for touched in np.unique(is_touched).tolist():
        if exact.rebate(touched) is None:
            own = np.flatnonzero(is_touched == touched)
            function, points = functools.partial(exact.at_inputs, backend, paths, touched), inputs[:, own]
            axes = Axes.of(points, exact.lead)
            aim = _AIM * len(axes.knots) ** 1.5  # a further digit costs more with each axis
            series[touched] = SparseSeries.fitted(function, axes, points, aim, _MOST_NODES)
            probes += own[series[touched](points)[0].argsort()[(np.array(_PROBES) * len(own)).astype(int)]].tolist()
    pricer = dataclasses.replace(one_by_one, series=series, probes=moves[:, probes])
    error, profits = pricer.measured_error(backend), pricer.replicates(backend, moves) - today[:, None]
    deviation, noise = profits.mean(axis=0).std(), math.sqrt(profits.var(axis=0, ddof=1).mean() / SCRAMBLES)
    if error <= max(_SMALL_ERROR * deviation, noise):
        return dataclasses.replace(pricer, error=error)
    if moves.shape[1] <= _MOST_NODES:
        return one_by_one
    return pricer if error <= _MOST_ERROR * deviation else None
