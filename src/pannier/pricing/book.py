"""Prices a book: resolves its trades into simple ones, prices those as one batch, and adds up each trade's parts.

The tolerance applies to each trade as a whole. Where its parts offset, they are priced again more tightly.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core.arrays import Floats
from pannier.core.books import period_estimates, sum_of_prices
from pannier.core.caveats import HeldWarning, gathering_caveats, release, warn_user
from pannier.core.errors import ConvergenceWarning, InputError
from pannier.core.method import TIGHTEST_RTOL, Method, checked_method
from pannier.core.progress import ProgressCallback, each_trade
from pannier.core.results import Price, Progress
from pannier.estimators.path_budget import rounded_up
from pannier.market.market import Market
from pannier.pricing.batch import Outcome, price_batch
from pannier.problem.parts import Part, parts_of
from pannier.problem.strikes import with_fixed_strikes

# A zero-cost collar has no relative error to meet. So with no `atol`, a sum's value counts as at least this share of
# its parts' gross value, and no part is asked for more than one further digit.
_LEAST_NET_SHARE = 0.1
_MARGIN = 0.9  # of the tolerance, which moves a little with the second estimate


def price_book(
    trades: Sequence[Trade],
    market: Market,
    method: Method | None = None,
    *,
    progress: ProgressCallback | None = None,
    client: Any = None,
) -> list[Price | InputError]:
    """Each trade's price, or in its place the reason that it has none. Where a trade is priced changes no digit."""
    checked = checked_method(method)
    if client is not None:
        from pannier.cluster.batches import map_batches

        return map_batches(
            lambda batch, own: price_book(batch, market, checked, progress=own), trades, checked, progress, client
        )

    def resolve(index: int, _: object) -> tuple[Trade, list[Part]]:
        with gathering_caveats(trades[index]):
            fixed = with_fixed_strikes(trades[index], market)
            return fixed, parts_of(fixed, market)

    with gathering_caveats():
        places = [index for index, trade in enumerate(trades) if trade.is_composite]
        composite, simple = dict(zip(places, each_trade(places, resolve), strict=True)), list[Trade]()
        for index, trade in enumerate(trades):
            if (each := composite.get(index)) is None:
                simple.append(trade)
            elif not isinstance(each, InputError):
                simple += [part.trade for part in each[1]]
        outcomes = iter(price_batch(simple, market, checked, progress, None))
        summing, prices = _Summing(market, checked, progress), list[Price | InputError]()
        for each in map(composite.get, range(len(trades))):
            if each is None:
                prices.append(_released(next(outcomes)))
            elif isinstance(each, InputError):
                prices.append(each)
            else:
                prices.append(summing.price(*each, list(itertools.islice(outcomes, len(each[1])))))
        return prices


def _released(outcome: Outcome) -> Price | InputError:
    """A simple trade's price or error, with its warnings handed on."""
    if isinstance(outcome, InputError):
        return outcome
    if outcome[1]:
        release(outcome[1])
    return outcome[0]


@dataclasses.dataclass(frozen=True)
class _Summing:
    """Turns the outcomes of a strip's or a structure's parts into its price."""

    market: Market
    method: Method
    progress: ProgressCallback | None

    def price(self, trade: Trade, parts: Sequence[Part], outcomes: Sequence[Outcome]) -> Price | InputError:
        prices, held = list[Price](), list[HeldWarning]()
        for part, outcome in zip(parts, outcomes, strict=True):
            if isinstance(outcome, InputError):
                return part.located(outcome)
            prices.append(outcome[0])
            held += outcome[1]
        with gathering_caveats(trade):
            release(each for each in held if each.category is not ConvergenceWarning)  # the sum's is what counts
            return dataclasses.replace(self._sum(parts, prices, bool(trade.ladder)), **trade.strikes_shown())

    def _sum(self, parts: Sequence[Part], prices: list[Price], ladder: bool) -> Price:
        counted = [self._counted(price) for price in prices]
        excess, is_fixed = self._excess(prices, counted), self.method.paths is not None
        if excess > 1 and not is_fixed:
            prices = [
                self._tightened(part.trade, price, counts, _MARGIN / excess)
                for part, price, counts in zip(parts, prices, counted, strict=True)
            ]
            excess = self._excess(prices, counted)
        total = sum_of_prices(prices, ladder)
        if excess > 1 and not is_fixed:
            warn_user(
                f"not converged: after {total.paths:,} paths the sum of its parts has an interval {excess:.3g} times "
                "as wide as the tolerance; loosen rtol or atol, or raise max_paths"
            )
        if total.rtol is not None and (
            net := self._excess(prices, [np.ones_like(each) for each in counted]) * self.method.rtol
        ):
            total = dataclasses.replace(total, rtol=max(total.rtol, rounded_up(net)))  # the parts may offset
        periods = period_estimates([part.period for part in parts], prices, ladder)
        fits = [(name, fit) for price in prices for name, fit in (price.smile_fit or {}).items()]
        worst_fits = dict(sorted(fits, key=lambda each: each[1].error)) or None
        return dataclasses.replace(total, converged=excess <= 1, periods=periods, smile_fit=worst_fits)

    def _counted(self, price: Price) -> Any:
        """At each strike, whether a part's error counts. It does not if it is only rounding, which paths cannot cut."""
        allowed = np.maximum(self.method.rtol * np.abs(price.value), self.method.atol or 0.0)
        return (not price.converged) | ((price.paths > 0) & (_half_widths(price) <= allowed))

    def _excess(self, prices: Sequence[Price], counted: Sequence[Any]) -> float:
        """The largest ratio, over the strikes, of the sum's half-width to its tolerance."""
        values, rtol, atol = (
            np.array([np.atleast_1d(price.value) for price in prices]),
            self.method.rtol,
            self.method.atol,
        )
        least = _LEAST_NET_SHARE * rtol * np.abs(values).sum(axis=0) if atol is None else atol
        allowed = np.maximum(rtol * np.abs(values.sum(axis=0)), least)
        half_widths = np.sum([_half_widths(price) for price in prices], axis=0, where=np.array(counted))
        return float(np.max(half_widths / np.maximum(allowed, 1e-200)))

    def _tightened(self, trade: Trade, price: Price, counted: Any, factor: float) -> Price:
        """The part's price with an interval `factor` times as wide, or as it was if that is out of reach."""
        if not price.converged or not counted.any():
            return price
        allowed, sizes = factor * _half_widths(price)[counted], np.abs(np.atleast_1d(price.value))[counted]
        rtol = min(float(np.min(allowed / np.maximum(sizes, 1e-200))), self.method.rtol)
        rtol = max(rtol, TIGHTEST_RTOL[self.method.precision])
        method = dataclasses.replace(self.method, rtol=rtol, atol=float(allowed.min()))
        report = self.progress
        at_end = None if report is None else lambda own: report(Progress(1.0, own.paths, None))  # so it can be stopped
        (outcome,) = price_batch([trade], self.market, method, at_end, None)
        if isinstance(outcome, InputError):
            return price
        return dataclasses.replace(outcome[0], seconds=price.seconds + outcome[0].seconds)


def _half_widths(price: Price) -> Floats:
    return np.atleast_1d(price.high - price.low) / 2
