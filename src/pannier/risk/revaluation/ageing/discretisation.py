"""The allowance on a position's loss for the nodes of a continuous average, or the steps of a continuous barrier.

The self-check re-prices on the same nodes, so it cannot see this error. The values today and in the scenario each take
the allowance that `price` gives them. The nodes also misstate the variance that is resolved by the horizon, D₀² − D₁²,
with D the average's standard deviation today and then. If each D is out by the share s, a loss is out by the share

    (s₀ D₀² + s₁ D₁²) / (D₀² − D₁²).
"""

import dataclasses

import numpy as np

from pannier.problem.problem import Problem
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade

_MOST_SHARE = 0.02  # where the horizon resolves almost nothing, the bound above is far too large


@dataclasses.dataclass(frozen=True, eq=False)
class DiscretisationError:
    """`today` is the trade's problem, without its covariance."""

    today: Problem
    share_of_loss: float

    @classmethod
    def of(cls, today: AgedTrade, aged: AgedTrade) -> "DiscretisationError | None":
        problem = today.unbucketed or today.problem
        first, later = problem.discretisation, (aged.unbucketed or aged.problem).discretisation
        if first is None:
            return None
        share = 0.0
        if later is not None and (resolved := first.deviation**2 - later.deviation**2) > 0:
            share = min(sum(each.stretch * each.deviation**2 for each in (first, later)) / resolved, _MOST_SHARE)
        covariance = problem.covariance.select(np.zeros(problem.covariance.size, np.bool_))
        return cls(dataclasses.replace(problem, covariance=covariance), share)

    def allowance(self, value: float, loss: float, is_instant: bool) -> float:
        """Returns it for this `loss` from today's `value`."""
        of_values = float(self.today.discretisation_bias(np.array([value, value - loss])).sum())
        return of_values + self.share_of_loss * abs(loss) * (not is_instant)
