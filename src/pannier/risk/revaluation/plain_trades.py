"""Ages many trades at once, if they are vanillas on *plain* legs: arithmetic means of lognormal prices of one driver.

Trades on the same legs share one *underlying*. Each of its *terms* (weighted fixings) then has one risk factor, with an
elasticity of 1, and `problem/batch` forms the covariances. On vol surfaces each strike has an underlying of its
own. Any other trade is aged alone, by `aged_trade.py`.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import EPSILON, Bools, Floats, Ints
from pannier.core.errors import InputError
from pannier.market.day_count import SAME_TIME
from pannier.market.volatility import VolCurve, forward_vols
from pannier.problem.batch.lognormal_laws import LognormalLaws, PlainFixings
from pannier.problem.batch.plain_legs import PlainLegs, PlainUnderlying
from pannier.problem.batch.stacks import MOST_TERMS, padded_width
from pannier.problem.legs.continuous import has_spans
from pannier.problem.legs.observations import count_fixings
from pannier.problem.payoff import Instrument, Vanilla
from pannier.problem.reduction import discounting
from pannier.risk.revaluation.ageing.aged_stack import AgedStack, MovingVols
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors, label_rows
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.ageing.valuation import Valuation, VolMoves
from pannier.risk.revaluation.ageing.vol_response import GROSS_SHARE

_STACK_CELLS = 1 << 18  # underlyings times width squared: the numbers in one array of a stack, sized for the cache
_MOST_KNOTS = 32  # of a smile that the kernel reads, which goes through every piece
_TRIAL_SHIFT = 0.1  # a variance is quadratic in a shift of the vols, so any two shifts give its coefficients


class PlainTrade(NamedTuple):
    """A holding's place in its list, the row of its underlying, and its strike net of what has accrued.

    The `scales` turn an expected payoff into money, today and at the horizon.
    """

    place: int
    underlying: int
    payoff: Vanilla
    strike: float
    scales: tuple[float, float]


@dataclasses.dataclass(frozen=True, eq=False)
class PlainStack:
    """Underlyings of one padded width, seen from one time. Those that are `linear` are held only in swaps."""

    laws: LognormalLaws
    linear: Bools

    @property
    def has_smiles(self) -> bool:
        """Whether the underlyings read vol surfaces. Either all do, or none."""
        return self.laws.underlyings[0].has_smile

    @property
    def pair_weights(self) -> Floats:
        """Each pair of terms' weight in the variance of its price's fixings, or 0 if their prices differ."""
        forwards, prices = self.laws.forwards, self.term_prices
        products = forwards[:, None] * forwards[:, :, None]
        return (prices[:, None] == prices[:, :, None]) * (products + GROSS_SHARE * np.abs(products))

    @functools.cached_property
    def term_prices(self) -> Ints:
        return self.laws.fixings.prices[self.laws.places]

    @functools.cached_property
    def factor_rows(self) -> Ints:
        """Each term's row among its underlying's `risk_factors`."""
        return self._numbered[0]

    @property
    def risk_factors(self) -> list[DatedRiskFactors]:
        return self._numbered[1]

    @functools.cached_property
    def price_rows(self) -> Ints:
        """Each term's price, by its place among its underlying's."""
        return _ranks(self.term_prices[:, :, None])[0]

    def aged(self, vol_moves: VolMoves | None) -> AgedStack:
        """Returns the stack for the formula. An underlying's inputs are its log returns, and then any vol moves."""
        forwards, covariance = self.laws.forwards, self.laws.covariance
        ones, vols = np.ones((*forwards.shape, 1)), None
        if vol_moves is not None:
            sources = self.factor_rows.max(axis=1, keepdims=True) + 1 + self.price_rows
            coefficients = self._shift_coefficients() if vol_moves == "shifts" else ones * [2.0, 1.0]
            vols = MovingVols(
                sources[:, :, None], coefficients[:, :, None], None, sources[:, :, None][..., :0], ones[..., :0]
            )
        is_open = (covariance.diagonal(axis1=1, axis2=2) > 0) & (forwards != 0) & ~self.linear[:, None]
        if self.has_smiles:  # a fixing at the horizon has accrued, which moves the strike that is read
            is_open &= self.laws.fixings.times[self.laws.places] > SAME_TIME
        return AgedStack(forwards, self.factor_rows[:, :, None], ones, ones, is_open, covariance, vols)

    def with_fixings(self, **changes: object) -> "PlainStack":
        fixings = dataclasses.replace(self.laws.fixings, **changes)  # type: ignore[arg-type]
        return PlainStack(dataclasses.replace(self.laws, fixings=fixings), self.linear)

    def shifted(self, shifts: Floats) -> "PlainStack":
        """Returns the stack with each of the market's prices' vols raised by its entry of `shifts`."""
        fixings, sloped = self.laws.fixings, {}
        for price, curve in fixings.sloped.items():
            implied = curve.implied + shifts[price]
            sloped[price] = VolCurve(curve.pillars, implied, forward_vols(curve.pillars, implied)[0])
        return self.with_fixings(vols=fixings.vols + shifts[fixings.prices], sloped=sloped)

    def _shift_coefficients(self) -> Floats:
        """By term, c₁ and c₂: a shift y multiplies the variance of its price's fixings by 1 + c₁y + c₂y²."""
        fixings, prices = self.laws.fixings, self.term_prices
        if fixings.sloped.keys().isdisjoint(prices.ravel().tolist()):
            inverses = 1 / fixings.vols[self.laws.places]
            return np.stack([2 * inverses, inverses**2], axis=2)
        is_same, weights = prices[:, None] == prices[:, :, None], self.pair_weights
        shifts = np.full(len(fixings.correlation), _TRIAL_SHIFT)
        base, once, twice = (
            (is_same @ (weights * stack.laws.covariance).sum(axis=2, keepdims=True))[:, :, 0]
            for stack in (self, self.shifted(shifts), self.shifted(2 * shifts))
        )
        squares = (twice - 2 * once + base) / (2 * _TRIAL_SHIFT**2)
        coefficients = np.stack([(once - base) / _TRIAL_SHIFT - squares * _TRIAL_SHIFT, squares], axis=2)
        return coefficients / np.where(base > 0, base, np.inf)[:, :, None]

    @functools.cached_property
    def _numbered(self) -> tuple[Ints, list[DatedRiskFactors]]:
        fixings = self.laws.fixings
        times = np.minimum(fixings.links.time[self.laws.places], fixings.elapsed)
        rows, firsts, starts = _ranks(np.stack([times, self.term_prices], axis=2))
        prices, times = self.term_prices.ravel()[firsts], times.ravel()[firsts]
        return rows, [
            DatedRiskFactors(prices[start:end], times[start:end]) for start, end in itertools.pairwise(starts)
        ]


class PlainTrades(NamedTuple):
    """Trades in order of their underlyings, and those underlyings `today` and `later`, at the horizon."""

    trades: list[PlainTrade]
    today: PlainStack
    later: PlainStack


def plain_trades(
    holdings: Sequence[Holding], valuation: Valuation, with_options: bool = True, with_smiles: bool = False
) -> Iterator[PlainTrades]:
    """Yields the plain ones among the holdings, a few megabytes at a time. It raises nothing for a holding."""
    legs = PlainLegs(valuation.market, with_smiles)
    found: dict[Hashable, tuple[PlainUnderlying, list[PlainTrade]] | None] = {}
    for place, holding in enumerate(holdings):
        with contextlib.suppress(InputError):
            _add(place, holding, valuation, with_options, legs, found)
    entries = [each for each in found.values() if each and each[1]]
    if not entries:
        return
    try:
        products = legs.products()
        both = [PlainFixings.of(products, legs.factors, elapsed) for elapsed in (0.0, valuation.horizon)]
    except InputError:  # a fault of the market, which the other route will report
        return
    # A return that fades along a curve needs `curve_convexity.py`, and no multiplier can shift a vol of zero.
    is_unfit = (both[1].links.response != 1) | (both[1].links.elasticity != 1)
    is_unfit |= (both[0].vols == 0) & ~np.isin(both[0].prices, list(both[0].smiles))
    fine = [price for price, (_, smile) in both[0].smiles.items() if len(smile.surface.vols[0]) > _MOST_KNOTS]
    unfit_with_smile = is_unfit | (both[0].decays != 0) | (both[0].links.loading != 1) | np.isin(both[0].prices, fine)
    unfit = [set(np.flatnonzero(each).tolist()) for each in (is_unfit, unfit_with_smile)]
    by_shape: dict[tuple[int, bool], list[tuple[PlainUnderlying, list[PlainTrade]]]] = {}
    for underlying, trades in entries:
        if unfit[underlying.has_smile].isdisjoint(underlying.fixings):
            shape = padded_width(len(underlying.fixings)), underlying.has_smile
            by_shape.setdefault(shape, []).append((underlying, trades))
    for (width, _), group in by_shape.items():
        for start in range(0, len(group), step := max(1, _STACK_CELLS // width**2)):
            yield from _stacked(group[start : start + step], both, width)


def _stacked(
    entries: Sequence[tuple[PlainUnderlying, list[PlainTrade]]], both: Sequence[PlainFixings], width: int
) -> Iterator[PlainTrades]:
    today = LognormalLaws.of(both[0], [underlying for underlying, _ in entries], width)
    later = dataclasses.replace(today, fixings=both[1])
    valid = today.in_range & later.in_range
    for laws in (
        (today, later) if entries[0][0].has_smile else ()
    ):  # no multiplier can raise a vol that was read as zero
        is_random = laws.is_term & (laws.fixings.times[laws.places] > 0)
        valid &= ~(is_random & (laws.covariance.diagonal(axis1=1, axis2=2) == 0)).any(axis=1)
    if not valid.all():
        if valid.any():
            yield from _stacked(
                [entry for entry, is_valid in zip(entries, valid, strict=True) if is_valid], both, width
            )
        return
    linear = np.array([trades[0].payoff.is_linear for _, trades in entries])
    trades = [PlainTrade(trade.place, row, *trade[2:]) for row, (_, own) in enumerate(entries) for trade in own]
    yield PlainTrades(trades, PlainStack(today, linear), PlainStack(later, linear))


def _add(
    place: int,
    holding: Holding,
    valuation: Valuation,
    with_options: bool,
    legs: PlainLegs,
    found: dict[Hashable, tuple[PlainUnderlying, list[PlainTrade]] | None],
) -> None:
    trade, market = holding.item, valuation.market
    if not isinstance(trade, Instrument) or trade.runs_user_code:
        return
    sums, payoff = trade.observe(market)
    if type(payoff) is not Vanilla or len(sums) != 1 or has_spans(sums) or not (with_options or payoff.is_linear):
        return
    if (entry := found.get(key := (tuple(sums[0]), payoff.is_linear), False)) is False:
        is_short = sum([count_fixings(leg) for _, leg in sums[0]]) <= 4 * MOST_TERMS  # most may be in the past
        underlying = legs.underlying(sums[0]) if is_short else None
        entry = found[key] = None if underlying is None or len(underlying.fixings) > MOST_TERMS else (underlying, [])
    if isinstance(entry, tuple) and entry[0].has_smile:
        read = legs.read_at_strike(key[0], entry[0], payoff)
        entry = read and found.setdefault((key, read.strike), (read, []))
    if isinstance(entry, tuple):
        underlying, trades = entry
        strike = payoff.strikes.item(0) - underlying.accrued
        strike *= abs(strike) > 8 * EPSILON * abs(underlying.accrued)  # a tie, as in `Problem.effective_strikes`
        today, later = (discounting(trade, underlying.last_fixing, market, at)[1] for at in (0.0, valuation.horizon))
        trades.append(PlainTrade(place, 0, payoff, strike, (today * trade.quantity, later * trade.quantity)))


def _ranks(keys: Floats) -> tuple[Ints, Ints, list[int]]:
    """Ranks each underlying's distinct `keys`, (underlyings, terms, columns), by the last column first.

    Returns each term's rank, a term of the flattened stack for each distinct key, and where each underlying's start.
    """
    count, width, _ = keys.shape
    owners = np.arange(count).repeat(width)
    labels, firsts = label_rows(np.column_stack([keys.reshape(len(owners), -1), owners]))
    starts = owners[firsts].searchsorted(np.arange(count + 1))
    return labels.reshape(count, width) - starts[:-1, None], firsts, starts.tolist()
