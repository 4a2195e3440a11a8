"""What a payoff must provide, and the vanilla payoff that the compiled kernels integrate in closed form.

A trade type is an `Instrument`: it names the sums of fixings that it observes, and a `Payoff` on those sums.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.market.market import Market
from pannier.problem.law.covariance import Covariance
from pannier.problem.legs.observations import Sums


class UnsupportedError(Exception):
    """A payoff cannot do what an estimator asked. The text says why, in words that follow the estimator's name."""


class PathDerivatives(NamedTuple):
    """Each path's unbiased estimates of the value V, of g_k ∂V/∂g_k, and of H = g_k g_l ∂²V/∂g_k∂g_l.

    H is never formed: it is Σ (l rᵀ + r lᵀ), and `pieces` lists the vectors l, r, l, r, … H may also have a part that
    is one fixed matrix times the path's `constant_weight`.
    """

    value: DeviceArray
    first: DeviceArray
    pieces: Sequence[DeviceArray]
    constant_weight: DeviceArray | None = None


class TermLaw(Protocol):
    """The part of a `Problem` that a payoff's own estimators read."""

    @property
    def forwards(self) -> Floats: ...
    @property
    def covariance(self) -> Covariance: ...
    @property
    def sum_index(self) -> Ints: ...
    @property
    def accrued(self) -> Floats: ...


class SmoothPayoff(Protocol):
    """A payoff as a differentiable function of a path's terms, which are (terms, paths) on the backend. It pickles."""

    @property
    def direction(self) -> Floats | None:
        """The weights w of the normal z ∝ w · X that it integrates out. Terms are then means given the rest."""

    @property
    def pieces(self) -> int:
        """How many pairs l, r its second derivatives take."""

    def values(self, backend: Backend, terms: DeviceArray) -> DeviceArray:
        """One value for each path."""

    def derivatives(self, backend: Backend, terms: DeviceArray, with_second: bool) -> PathDerivatives: ...


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Payoff:
    """A function of the sums that a trade observes. It pickles.

    With `value` alone it has a price, Malliavin and finite-difference Greeks, and VaR. `pathwise` and `preintegrated`
    add the estimators of those names. It has an output for each of `strikes`: only a vanilla has more than one.
    """

    strikes: Floats = dataclasses.field(default_factory=lambda: np.zeros(1))
    ladder: bool = False
    # Only for a continuous barrier: the price's distance from it, in standard deviations at its end, and the relative
    # error of its steps.
    clearance: float | None = None
    step_error: float = 0.0

    can_preintegrate: ClassVar[bool] = False

    @property
    def is_digital(self) -> bool:
        """Whether it pays 0 or 1."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether it is its sum less the strike."""
        return False

    @property
    def has_jump(self) -> bool:
        """Whether it is known to be discontinuous."""
        return self.is_digital

    @property
    def watches_dates(self) -> bool:
        """Whether it jumps on each of several dates, so that its price curves on the scale of the nearest one."""
        return False

    def compared(self, sum_index: Ints) -> Ints:
        """A label for each of these sums. The payoff may set two against each other only if their labels differ."""
        return sum_index

    def value(self, *sums: Any) -> Any:
        """What it pays, given a NumPy or CuPy array of each sum, with an entry for each path."""
        raise TypeError(f"{type(self).__name__} must define value")

    def check(self, accrued: Floats, sum_index: Ints) -> None:
        """Raises `InputError` if recorded fixings leave it undefined. `sum_index` has the sum of each open fixing."""

    def given(self, law: TermLaw) -> Self:
        """The payoff under this law. One with a `clearance` reads the covariance, which the chain rule cannot see."""
        return self

    def pathwise(self, law: TermLaw) -> SmoothPayoff:
        """The payoff with its gradient."""
        raise UnsupportedError("needs the payoff's slope, which a function does not give")

    def preintegrated(self, law: TermLaw) -> SmoothPayoff:
        """The payoff's mean over one normal, given all else. Set `can_preintegrate` with it."""
        raise UnsupportedError("needs a formula for the payoff, and a custom one has none")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Vanilla(Payoff):
    """A call, a put, a digital or a swap on one sum A. `side` is −1 if it pays below the strike, and else 1."""

    side: int = 1
    digital: bool = False
    linear: bool = False

    can_preintegrate: ClassVar[bool] = True  # by the kernels, in `estimators/conditional`

    @property
    def is_digital(self) -> bool:
        return self.digital

    @property
    def is_linear(self) -> bool:
        return self.linear

    def value(self, *sums: Any) -> Any:
        return self.of_excess(sums[0] - float(self.strikes[0]))

    def of_excess(self, excess: Any) -> Any:
        """What it pays given A − K, a NumPy or CuPy array."""
        if self.linear:
            return excess
        pays = excess > 0 if self.side > 0 else excess <= 0
        return pays.astype(excess.dtype) if self.digital else self.side * excess * pays


class Instrument(Trade):
    """The base of the `spec` class of each trade type."""

    def observe(self, market: Market) -> tuple[Sums, Payoff]:
        """The sums of legs that the trade fixes, and its payoff on them."""
        raise TypeError(f"{type(self).__name__} must define observe")

    def observe_from(self, market: Market, elapsed: float) -> tuple[Sums, Payoff]:
        """The same, as seen `elapsed` years from now. Only continuous watching makes it differ."""
        return self.observe(market)

    def payoff_key(self) -> Hashable:
        """Trades on the same legs with equal keys, other than None, differ only in their one strike and quantity."""
        return None
