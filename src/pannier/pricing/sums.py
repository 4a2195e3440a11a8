"""Adds up the parts of strips and structures. The tolerance applies to each sum.

Parts that offset are priced again, in a batch for each tighter tolerance. A sum's own parts decide which that is.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.arrays import Floats
from pannier.core.books import period_estimates, sum_of_prices
from pannier.core.caveats import HeldWarning, gathering_caveats, release, warn_user
from pannier.core.errors import ConvergenceWarning, InputError
from pannier.core.method import TIGHTEST_RTOL, Method
from pannier.core.progress import ProgressCallback
from pannier.core.results import Price, Progress
from pannier.estimators.path_budget import rounded_up
from pannier.market.market import Market
from pannier.pricing.batch import Outcome, price_batch
from pannier.problem.parts import Part

# A zero-cost collar has no relative error to meet. So with no `atol`, a sum's value counts as at least this share of
# its parts' gross value, and no part is asked for much more than one further digit.
_LEAST_NET_SHARE = 0.1
_MARGIN = 0.9  # of the tolerance, which moves a little with the second estimate


@dataclasses.dataclass(eq=False)
class SumOfParts:
    """A composite `trade`, with its parts' prices. `counted` marks, by part and strike, errors that count."""

    trade: Trade
    parts: Sequence[Part]
    prices: list[Price]
    held: list[HeldWarning]
    method: Method
    counted: Any

    @classmethod
    def of(
        cls, trade: Trade, parts: Sequence[Part], outcomes: Sequence[Outcome], method: Method
    ) -> "SumOfParts | InputError":
        prices, held = list[Price](), list[HeldWarning]()
        for part, outcome in zip(parts, outcomes, strict=True):
            if isinstance(outcome, InputError):
                return part.located(outcome)
            prices.append(outcome[0])
            held += [each for each in outcome[1] if each.category is not ConvergenceWarning]  # the sum's is what counts
        values, half_widths = _figures(prices)
        # An error that is only rounding does not count, since paths cannot cut it.
        is_within = half_widths <= np.maximum(method.rtol * np.abs(values), method.atol or 0.0)
        converged, paths = np.array([(price.converged, price.paths) for price in prices]).T[:, :, None]
        return cls(trade, parts, prices, held, method, (converged == 0) | ((paths > 0) & is_within))

    def tighter_runs(self) -> list[tuple[int, Method]]:
        """The parts to price again, each with the method under which the sum would meet its tolerance."""
        method, (values, half_widths) = self.method, _figures(self.prices)
        if method.paths is not None or not self._excess(values, half_widths * self.counted) > 1:
            return []
        # Each part's share of the tolerance goes by its value. One that is within its share leaves the rest to others.
        allowed, sizes = _MARGIN * self._allowed(values), np.abs(values) * self.counted
        is_over = self.counted & (half_widths * sizes.sum(axis=0) >= allowed * sizes)
        allowed -= (half_widths * (self.counted & ~is_over)).sum(axis=0)
        gross = np.maximum((sizes * is_over).sum(axis=0), 1e-200)
        share = 1.0 if method.atol is None else 0.5  # the most of `allowed` that the parts' rtol takes
        rtol = _rounded_down(share * (allowed / gross).min(), _MARGIN * _LEAST_NET_SHARE * method.rtol or 1.0)
        rtol = float(max(min(rtol, method.rtol), TIGHTEST_RTOL[method.precision]))  # and not a `DefaultTolerance`
        if method.atol is None:  # the default would stop a tiny part too soon, but a ladder's far strikes may need it
            atol = None if self.trade.ladder else 0.0
        else:
            atol = _rounded_down(
                np.maximum(allowed - rtol * gross, share * allowed).min() / is_over.any(axis=1).sum(), 1.0
            )
        is_wide = (is_over & (half_widths > np.maximum(rtol * np.abs(values), atol or 0.0))).any(axis=1)
        tighter = dataclasses.replace(method, rtol=rtol, atol=atol)
        return [(at, tighter) for at in np.flatnonzero(is_wide).tolist() if self.prices[at].converged]

    def replace_part(self, at: int, price: Price) -> None:
        self.prices[at] = dataclasses.replace(price, seconds=price.seconds + self.prices[at].seconds)

    def total(self) -> Price:
        """Returns the trade's price, and raises its warnings."""
        prices, ladder = self.prices, bool(self.trade.ladder)
        total, (values, half_widths) = sum_of_prices(prices, ladder), _figures(prices)
        excess = self._excess(values, half_widths * self.counted)
        with gathering_caveats(self.trade):
            release(self.held)
            if excess > 1 and self.method.paths is None:
                warn_user(
                    f"not converged: after {total.paths:,} paths the sum of its parts has an interval "
                    f"{excess:.3g} times as wide as the tolerance; loosen rtol or atol, or raise max_paths"
                )
        rtol = total.rtol
        if rtol is not None and (net := self._excess(values, half_widths) * self.method.rtol):
            rtol = max(rtol, rounded_up(net))  # the parts may offset
        fits = [(name, fit) for price in prices for name, fit in (price.smile_fit or {}).items()]
        return dataclasses.replace(
            total,
            converged=excess <= 1,
            rtol=rtol,
            periods=period_estimates([part.period for part in self.parts], prices, ladder),
            smile_fit=dict(sorted(fits, key=lambda each: each[1].error)) or None,
            **self.trade.strikes_shown(),
        )

    def _allowed(self, values: Floats) -> Floats:
        rtol, atol = self.method.rtol, self.method.atol
        least = _LEAST_NET_SHARE * rtol * np.abs(values).sum(axis=0) if atol is None else atol
        return np.maximum(np.maximum(rtol * np.abs(values.sum(axis=0)), least), 1e-200)

    def _excess(self, values: Floats, half_widths: Floats) -> float:
        """The largest ratio, over the strikes, of the sum's half-width to its tolerance."""
        return float((half_widths.sum(axis=0) / self._allowed(values)).max())


def tighten(sums: Sequence[SumOfParts], market: Market, progress: ProgressCallback | None) -> None:
    """Prices again the parts that keep a sum from its tolerance. One for which that fails stays as it was."""
    by_method: dict[Method, list[tuple[SumOfParts, int]]] = {}
    for each in sums:
        for at, method in each.tighter_runs():
            by_method.setdefault(method, []).append((each, at))
    at_end = None if progress is None else lambda own: progress(Progress(1.0, own.paths, None))  # so it can be stopped
    for method, places in by_method.items():
        outcomes = price_batch([each.parts[at].trade for each, at in places], market, method, at_end, None)
        for (each, at), outcome in zip(places, outcomes, strict=True):
            if not isinstance(outcome, InputError):
                each.replace_part(at, outcome[0])


def _figures(prices: Sequence[Price]) -> tuple[Floats, Floats]:
    """The values and the half-widths, each as (parts, strikes)."""
    values, widths = np.array([(price.value, price.high - price.low) for price in prices]).swapaxes(0, 1)
    return values.reshape(len(prices), -1), widths.reshape(len(prices), -1) / 2


def _rounded_down(tolerance: float, usual: float) -> float:
    """Rounds down to `usual` times a power of √2, so that a book's sums have few tolerances between them."""
    steps = math.floor(2 * math.log2(max(tolerance / usual, 1e-300)) + 1e-9)  # rounding must not cost a step
    return float(usual * 2 ** (steps / 2))
