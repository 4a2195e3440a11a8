"""The default cap on paths and the default tolerance of estimators that may never reach the usual one.

Work is counted in *cells*: the number of values that one path holds, summed over the paths.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats
from pannier.core.caveats import warn_user
from pannier.core.method import Method, rtol_or
from pannier.estimators.estimator import Estimator, Run
from pannier.problem.payoff import Payoff
from pannier.problem.piecewise import PiecewisePayoff

_DEFAULT = Method()
_PATH_OVERHEAD = 16  # the fixed cost of a path, in cells
_FEWEST_PATHS = 1 << 13
_ROUGH_PRICE_CELLS = 1 << 29  # the budget for a price whose integrand has discontinuities or rare events


class Tolerance(NamedTuple):
    """The relative error to `aim` at, and the `loosest` that is accepted once the budget of paths is spent."""

    aim: float
    loosest: float

    @property
    def leeway(self) -> float:
        return self.loosest / self.aim if self.aim else 1.0

    def reported(self, run: Run, sizes: Floats, method: Method, *, has_bias: bool = False) -> Run:
        """Gives a finished run the round `rtol` that its intervals meet, as shares of `sizes`, if not the method's.

        If it `has_bias` that was added after the stopping rule's test, the method's own is tested again too.
        """
        needed = float((run.half_widths / np.maximum(sizes, 1e-200)).max(where=run.half_widths > run.atol, initial=0.0))
        is_usual = run.converged and needed <= method.rtol and run.rtol is None
        if (self.loosest == method.rtol and not has_bias) or is_usual:
            return run
        if run.converged and needed > self.loosest and method.paths is None:
            warn_user(
                f"not converged: after {run.paths:,} paths the size of the bumps or of the time steps is what is left, "
                f"with an interval {needed / (self.loosest or 1e-200):.3g} times as wide as the tolerance; "
                "loosen rtol or atol"
            )
        if self.loosest == method.rtol:
            return dataclasses.replace(run, converged=False)
        rtol = rounded_up(min(max(needed, run.rtol or self.aim), self.loosest))
        return dataclasses.replace(run, converged=run.converged and needed <= rtol, rtol=rtol)


_ROUGH_PRICE, _ROUGH_GREEKS = Tolerance(2e-4, 5e-3), Tolerance(1e-3, 5e-2)


def with_path_budget(method: Method, estimator: Estimator, cells: int) -> Method:
    """Returns `method` with `max_paths` set to cost about `cells`, unless the user chose a tolerance or a budget."""
    if estimator.integrand is None or not _stops_by_default(method):
        return method
    paths = cells // (estimator.integrand.cells + _PATH_OVERHEAD)
    return dataclasses.replace(method, max_paths=max(_FEWEST_PATHS, paths))


def default_tolerance(method: Method, payoff: Payoff, *, of_greeks: bool = False) -> Tolerance:
    """A barrier, best-of or worst-of keeps kinks after pre-integration, so the usual default is out of its reach."""
    if not isinstance(payoff, PiecewisePayoff) or not _stops_by_default(method):
        return Tolerance(method.rtol, method.rtol)
    if of_greeks:
        return bumped_tolerance(method)
    aim = _ROUGH_PRICE.aim if payoff.has_jump else method.rtol
    return Tolerance(rtol_or(method, aim), rtol_or(method, _ROUGH_PRICE.loosest))


def bumped_tolerance(method: Method) -> Tolerance:
    """The tolerance of Greeks that are differences of prices, whose steps leave few more digits than the aim."""
    aim = rtol_or(method, _ROUGH_GREEKS.aim)
    return Tolerance(aim, rtol_or(method, _ROUGH_GREEKS.loosest) if _stops_by_default(method) else aim)


def rounded_up(rtol: float) -> float:
    """The next of 1, 2, 5, 10, … times a power of ten."""
    power = math.floor(math.log10(rtol))
    return next(each for digit in (1, 2, 5, 10) if (each := float(f"{digit}e{power}")) >= rtol)


def _stops_by_default(method: Method) -> bool:
    return (method.rtol, method.atol, method.paths, method.max_paths) == (_DEFAULT.rtol, None, None, None)


def with_price_budget(method: Method, estimator: Estimator) -> Method:
    """Returns `method` with a budget if the integrand has discontinuities or rare events, as it is then slow."""
    is_rough = np.any(estimator.event_size) or np.any(estimator.unsampled_value)
    return with_path_budget(method, estimator, _ROUGH_PRICE_CELLS) if is_rough else method
