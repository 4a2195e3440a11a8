"""Revaluation by the delta-gamma approximation, V ≈ V₀ + δᵀr + rᵀΓr / 2, for the prices' simple returns r.

Where vols move, their moves are among the r, which adds vega, vanna and volga.

δ and Γ are those of the valuation date, and V₀ is the value at the horizon if no price moves, which accounts for time
decay. See Glasserman, Monte Carlo Methods in Financial Engineering, section 9.1.
"""

import dataclasses
import math

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.aged_trade import on_host
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.pricers.formula import Pricer

_STEPS = {"double": 0.01, "single": 0.05}  # the finite-difference step, in standard deviations
_LARGEST_DEVIATION = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class DeltaGammaPricer:
    """A quadratic in the moves' `rows`: first the `prices`, each at the horizon or its last fixing, then any vols."""

    base_value: float
    deltas: Floats
    gammas: Floats
    rows: Ints
    prices: int

    @classmethod
    def of(cls, trade: MovingTrade, unaged_pricer: Pricer, aged_pricer: Pricer, backend: Backend) -> "DeltaGammaPricer":
        """Takes central differences of the trade's pricer for today, and V₀ from that for the horizon."""
        unaged, aged = trade.today, trade.aged
        deviation = min(math.sqrt(unaged.problem.covariance.variances.max()), _LARGEST_DEVIATION)
        deviations = np.where(unaged.move_sizes < 1, _LARGEST_DEVIATION, deviation)
        step = np.maximum(deviations * _STEPS[backend.precision], 1e-4) * unaged.move_sizes
        vol_rows, prices = np.arange(len(aged.risk_factors), trade.input_count), len(step)
        least = np.zeros((0, 1))
        if len(vol_rows):
            vols = np.array([curve.implied.min() for curve in unaged.jacobian.quoted_curves])
            sizes = vols if trade.valuation.vol_moves == "shifts" else np.ones(len(vols))
            step = np.append(step, _STEPS[backend.precision] * np.where(sizes > 0, sizes, 1.0))
            least = np.where(sizes > 0, -np.inf, 0.0)[:, None]  # a vol of zero can only rise
        count = len(step)

        def values(returns: Floats) -> Floats:
            moves = np.vstack([np.log1p(returns[:prices]), np.maximum(returns[prices:], least)])
            return on_host(backend, unaged_pricer.values(backend, backend.xp.asarray(moves)))

        steps, centre = step * np.eye(count), values(np.zeros((count, 1)))
        ups, downs = values(steps), values(-steps)
        second_differences = ups + downs - 2 * centre
        paired = np.array(
            [values(steps + bump[:, None]) + values(-steps - bump[:, None]) - 2 * centre for bump in steps]
        )
        gammas = (paired - second_differences - second_differences[:, None]) / 2
        np.fill_diagonal(gammas, second_differences)
        base_value = on_host(backend, aged_pricer.values(backend, backend.xp.zeros((trade.input_count, 1)))).item()
        rows = np.append(aged.risk_factors.latest, vol_rows)
        return cls(base_value, (ups - downs) / (2 * step), gammas / np.outer(step, step), rows, prices)

    @property
    def cost(self) -> float:
        """The cost of one scenario, very roughly in nanoseconds of one core."""
        return 10 * len(self.deltas) + self.gammas.size / 4

    def values(self, backend: Backend, moves: DeviceArray) -> DeviceArray:
        returns = moves[backend.constant(self.rows)]
        returns[: self.prices] = backend.xp.expm1(returns[: self.prices])
        mean_deltas = backend.constant(self.deltas)[:, None] + backend.constant(self.gammas) @ returns / 2
        return (mean_deltas * returns).sum(axis=0, dtype=np.float64) + self.base_value
