"""An underlying with its chain rule, as a matrix on the partials of `kernels/stacked_greeks.py`."""

from collections.abc import Callable
from typing import NamedTuple

from pannier.core.arrays import Floats, Ints
from pannier.core.caveats import Caveat
from pannier.kernels.stacked_greeks import MOST_PARTIALS
from pannier.sensitivities.figures import Label

_MOST_PRICES = 64  # with no Hessian. Beyond it, a matrix costs more than the general estimator's sparse map


class Figures(NamedTuple):
    """What is reported for a trade on the prices `names`."""

    labels: tuple[Label, ...]
    names: tuple[str, ...]
    units: tuple[Ints, Floats]  # as from `label_units`


class Law(NamedTuple):
    """One underlying of `size` terms, padded as in its stack.

    `rule` takes some laws' `place`s to their figures' weights, for a payment today, as (laws, figures, partials). Those
    are large, and so are made only when needed.
    """

    forwards: Floats
    covariance: Floats
    size: int
    accrued: float
    figures: Figures
    rule: Callable[[Ints], Floats]
    place: int
    links: Floats  # a row for each, in order of term: its term, driver, time, elasticity and loading
    decays: Floats  # of each driver, or none if the Hessian is not needed
    bounds: Floats  # today, and the end of each period of constant forward vols; none if no Greek moves the covariance


class Differentiable(NamedTuple):
    """An underlying's own law, and then any at bumped vols, whose figures add vanna and volga to its gamma."""

    laws: tuple[Law, ...]
    caveats: tuple[Caveat, ...] = ()


def partial_count(width: int, drivers: int, columns: int) -> int:
    return 1 + width + drivers * drivers * (1 + columns)


def fits(prices: int, width: int, drivers: int, columns: int) -> bool:
    """Whether a law of these sizes is small enough for a stack."""
    return prices <= _MOST_PRICES and partial_count(width, drivers, columns) <= MOST_PARTIALS
