"""A barrier option's value over the scenarios that have touched the barrier, or over the others, by `kriging.py`."""

import dataclasses
import math
from typing import Self

import numpy as np

from pannier.core.arrays import Bools, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.pricers.barrier_values import BarrierValues
from pannier.risk.revaluation.pricers.kriging import Axes, Kriging

MOST_NODES = 80
PROBES = 6  # scenarios in the self-check's first batch
_AIM, _ENOUGH = 1e-4, 5e-4  # errors with one axis, over the value's deviation: see `Kriging.fitted`
_ENOUGH_IF_REFITTED = 6e-3  # where the vols move under the consistent smile, whose fit is not smooth in them
_NEGLIGIBLE = 0.02  # of the goal. Scenarios that are missed by less, such as worthless ones, only mislead the fit
_UNCORRECTED = 0.6  # of a batch's miss: the standard error that is left once it has joined the nodes


@dataclasses.dataclass(frozen=True, eq=False)
class BarrierSurface:
    """`moves` are those of the nodes, which are valued on `paths`. `error` is the likely one, in money."""

    exact: BarrierValues
    touched: bool
    paths: int
    kriging: Kriging
    moves: Floats
    error: float

    @classmethod
    def fitted(cls, exact: BarrierValues, touched: bool, paths: int, moves: Floats, backend: Backend) -> Self:
        if (is_clear := exact.inputs.is_clear(touched, moves)).any():
            moves = moves[:, is_clear]
        axes, (rebate, units) = (
            Axes.of(points := exact.inputs(moves), exact.inputs.lead),
            exact.inputs.scales(touched, moves),
        )

        def function(columns: Ints) -> Floats:
            return (exact.at_nodes(backend, paths, touched, moves[:, columns]) - rebate) / units[columns]

        # A further digit costs more with each axis.
        count, is_rough = len(axes.ends), exact.trade.is_refitted and exact.trade.valuation.vol_moves
        aims = _AIM * min(count, 4) ** 2, _ENOUGH_IF_REFITTED if is_rough else _ENOUGH * min(count, 2) ** 2
        first = [] if touched else exact.inputs.most_sensitive_to_vols(moves)
        kriging, nodes, error = Kriging.fitted(function, axes, points, units, aims, MOST_NODES, first)
        return cls(exact, touched, paths, kriging, moves[:, nodes], error)

    def covers(self, inputs: Floats) -> Bools:
        return self.kriging.axes.covers(inputs)

    def __call__(self, moves: Floats, inputs: Floats) -> Floats:
        """Returns (scrambles, scenarios). Where an option is worth almost nothing, a wrong sign becomes zero."""
        rebate, units = self.exact.inputs.scales(self.touched, moves)
        values = rebate + units * self.kriging(inputs)
        return np.asarray(values * (self.exact.sign * values.sum(axis=0) >= 0))

    def on_paths(self, backend: Backend, paths: int) -> Self:
        """The surface with the same nodes, valued on these paths."""
        rebate, units = self.exact.inputs.scales(self.touched, self.moves)
        values = (self.exact.at_nodes(backend, paths, self.touched, self.moves) - rebate) / units
        return dataclasses.replace(self, paths=paths, kriging=dataclasses.replace(self.kriging, values=values))

    def checked(
        self, backend: Backend, moves: Floats, relevance: Floats, is_required: Bools, goal: float
    ) -> tuple[Floats, Floats]:
        """Values batches of the scenarios on their own markets, until the surface misses one by less than `goal`.

        Each batch then joins the nodes. A scenario's `relevance`, at most 1, weighs its error and its chance to be
        valued, and any that `is_required` is in the first batch. Returns the values, and the standard errors of those
        that are still interpolated. The last batch has corrected what it shares with them, and the rest partly averages
        out, so those are a share of its miss.
        """
        surface, inputs, errors = self, self.exact.inputs(moves), np.zeros(len(relevance))
        values, (rebate, units) = self(moves, inputs), self.exact.inputs.scales(self.touched, moves)
        left, miss = values.mean(axis=0).argsort(), math.inf
        while len(left) and miss * relevance[left].max() > goal:
            # A systematic sample, in order of value.
            count, totals = max(PROBES, (len(relevance) - len(left)) // 2), relevance[left].cumsum()
            places = totals.searchsorted((np.arange(count) + 0.5) / count * totals[-1])
            places = np.union1d(places, np.flatnonzero(is_required[left]))
            batch, left = left[places], np.delete(left, places)
            found = self.exact.in_scenarios(backend, self.paths, self.touched, moves[:, batch])
            misses, values[:, batch] = np.abs((found - values[:, batch]).mean(axis=0)), found
            miss, new = math.sqrt(np.mean(misses**2)), batch[misses > _NEGLIGIBLE * goal]
            if len(left) and len(new) and surface.kriging.nodes.shape[1] < 2 * MOST_NODES:
                kriging = surface.kriging.with_nodes(inputs[:, new], (values[:, new] - rebate) / units[new], units[new])
                surface = dataclasses.replace(surface, kriging=kriging)
                values[:, left] = surface(moves[:, left], inputs[:, left])
        errors[left] = _UNCORRECTED * miss
        return values, errors
