"""Reduces a batch of vanilla trades to `ProblemStack`s: problems with a leading axis, grouped by their padded size.

Trades on the same legs share one *underlying*: its forwards and dense covariance. Plain legs are resolved once each
and their laws formed together. Any other underlying goes through `reduce`, once. Which route a trade takes, its padding
and every bit of its numbers depend on that trade alone.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from pannier.contracts.legs import Average
from pannier.contracts.trades import Trade
from pannier.core.arrays import EPSILON, Floats, Ints
from pannier.core.caveats import Caveat
from pannier.core.errors import InputError
from pannier.core.results import SmileFit
from pannier.market.market import Market, risk_factors
from pannier.problem.batch.lognormal_laws import LognormalLaws, PlainFixings
from pannier.problem.batch.plain_legs import PlainLegs, PlainUnderlying
from pannier.problem.law.joint_law import Jacobian
from pannier.problem.law.smile_reading import has_smile
from pannier.problem.legs.continuous import has_spans
from pannier.problem.legs.observations import count_fixings
from pannier.problem.payoff import Instrument, Vanilla
from pannier.problem.problem import Problem
from pannier.problem.reduction import discounting, reduce_with_jacobian

_Underlying = TypeVar("_Underlying")
MOST_TERMS = 128  # dense algebra costs the cube of this
_STACK_CELLS = 1 << 19  # strikes times width squared: the numbers in one array of a stack, sized for the cache
_TRADE_CELLS = 1 << 20  # the same for one ladder, above which its strikes had better share their paths


class Member(NamedTuple):
    """One trade of a stack: its place in the batch, the row of its `underlying`, and the rest of its `Problem`."""

    trade: int
    underlying: int
    payoff: Vanilla
    expiry: float
    discount: float
    quantity: float
    caveats: tuple[Caveat, ...]
    smile_fits: Mapping[str, SmileFit] | None


class Reduced(NamedTuple):
    """An underlying that went through `reduce`. The payoff and the quantity are those of the first trade on it."""

    problem: Problem
    jacobian: Jacobian


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemStack:
    """Vanilla problems of one padded width. The arrays have a row for each underlying, and mean what `Problem`'s do.

    Terms are in the order that `reduce` gives them. Those from `sizes` on are padding, with no forward or variance.
    `source` says how the terms depend on the market: for all the rows together, or for each.
    """

    members: list[Member]
    forwards: Floats  # (underlyings, width)
    covariance: Floats  # (underlyings, width, width)
    sizes: Ints
    accrued: Floats
    source: LognormalLaws | list[Reduced]

    def effective_strikes(self, underlying: Ints, strikes: Floats, known: Floats | float = 0.0) -> Floats:
        """As in `Problem`, for pairs of an underlying and a strike, with the `known` terms counted as accrued."""
        accrued = self.accrued[underlying] + known
        net: Floats = strikes - accrued
        return np.where(np.abs(net) <= 8 * EPSILON * np.abs(accrued), 0.0, net)


def padded_width(size: int) -> int:
    """The width of the stack that holds a problem of `size` terms."""
    step = 4 if size <= 4 else 8 if size <= 64 else 16
    return max(step, -(-size // step) * step)


def reduce_batch(
    trades: Sequence[Trade | None],
    market: Market,
    *,
    elapsed: float = 0.0,
    reads_smiles: bool = False,
    most_terms: int = MOST_TERMS,
) -> Iterator[ProblemStack]:
    """Yields the problems of the small vanillas among `trades`, today or `elapsed` years on, a few megabytes at a time.

    It raises nothing for a trade. One that is in no stack is too large, not a vanilla, or refused: `reduce` says which.
    With `reads_smiles`, today's plain legs may have vol surfaces that are read by strike. That is far quicker than
    `reduce`, but their `source` does not say how the reading moves with the market.
    """
    batch = _Batch(market, elapsed, reads_smiles and not elapsed, most_terms)
    for index, trade in enumerate(trades):
        try:
            batch.add(index, trade)
        except InputError:
            continue
    return batch.stacks()


class _Batch:
    """The distinct underlyings met so far, each with its trades."""

    def __init__(self, market: Market, elapsed: float, reads_smiles: bool, most_terms: int) -> None:
        self.market, self.factors, self.elapsed, self.most_terms = market, risk_factors(market), elapsed, most_terms
        self.legs = PlainLegs(market, reads_smiles)
        self.plain: dict[Hashable, tuple[PlainUnderlying, list[Member]] | None] = {}
        self.reduced: dict[Hashable, tuple[Reduced, list[Member]] | None] = {}
        self.smiles: dict[str, bool] = {}

    def add(self, index: int, trade: Trade | None) -> None:
        if not isinstance(trade, Instrument) or trade.runs_user_code or trade.is_composite:
            return
        sums, payoff = trade.observe(self.market)
        if type(payoff) is not Vanilla or len(sums) != 1:
            return
        legs = tuple(sums[0])
        if (plain := self.plain.get(legs, False)) is False:
            # Most of the fixings may be in the past.
            if has_spans(sums) or sum([count_fixings(leg) for _, leg in legs]) > self.most_terms + 3 * MOST_TERMS:
                return
            underlying = self.legs.underlying(legs)
            plain = self.plain[legs] = None if underlying is None else (underlying, [])
        if isinstance(plain, tuple) and plain[0].has_smile:
            plain = self._read_at_strike(legs, plain[0], payoff)
        if isinstance(plain, tuple):
            underlying, members = plain
            if self._fits(len(underlying.fixings), payoff):
                expiry, discount = discounting(trade, underlying.last_fixing, self.market, self.elapsed)
                members.append(Member(index, 0, payoff, expiry, discount, trade.quantity, underlying.caveats, None))
            return
        key: Hashable = legs, payoff.linear, trade.expiry, trade.payment_lag, trade.payment_calendar
        if any(self._has_smile(leg.asset) for _, leg in legs):
            key = key, payoff.digital, payoff.strikes.tobytes()
        if key not in self.reduced:
            self.reduced[key] = None
            self.reduced[key] = Reduced(*reduce_with_jacobian(trade, self.market, elapsed=self.elapsed)), []
        if (found := self.reduced[key]) is not None:
            (problem, _), members = found
            if problem.is_vanilla and len(problem.accrued) == 1 and self._fits(len(problem.forwards), payoff):
                timing, notes = (problem.expiry, problem.discount), (problem.caveats, problem.smile_fits)
                members.append(Member(index, 0, payoff, *timing, trade.quantity, *notes))

    def stacks(self) -> Iterator[ProblemStack]:
        plain = [each for each in self.plain.values() if each and each[1]]
        try:
            fixings = PlainFixings.of(self.legs.products(), self.factors, self.elapsed) if plain else None
        except InputError:  # a fault of the market, which `reduce` will report
            fixings = None
        if fixings is not None:
            for width, underlyings, members in _grouped(plain, [len(each.fixings) for each, _ in plain]):
                laws = LognormalLaws.of(fixings, underlyings, width)
                valid, accrued = laws.in_range.tolist(), np.array([each.accrued for each in underlyings])
                if members := [member for member in members if valid[member.underlying]]:
                    yield ProblemStack(members, laws.forwards, laws.covariance, laws.is_term.sum(axis=1), accrued, laws)
        reduced = [each for each in self.reduced.values() if each and each[1]]
        for width, sources, members in _grouped(reduced, [len(each.problem.forwards) for each, _ in reduced]):
            yield stack_of_reduced(members, sources, width)

    def _read_at_strike(
        self, legs: tuple[tuple[str, Average], ...], underlying: PlainUnderlying, payoff: Vanilla
    ) -> tuple[PlainUnderlying, list[Member]] | None:
        read = self.legs.read_at_strike(legs, underlying, payoff)
        return read and self.plain.setdefault((legs, payoff.linear, read.strike), (read, []))

    def _has_smile(self, name: str) -> bool:
        """Whether the law of a leg on `name` may depend on the trade's strike."""
        if name not in self.smiles:
            factors = self.factors
            factors.require_known(name, "asset")
            prices = factors.with_exchange_rates(factors.prices_of(factors.asset_of[name], "asset"))
            self.smiles[name] = has_smile(factors.processes[price] for price in prices)
        return self.smiles[name]

    def _fits(self, size: int, payoff: Vanilla) -> bool:
        strikes = len(payoff.strikes)
        return size <= self.most_terms and (strikes == 1 or strikes * padded_width(size) ** 2 <= _TRADE_CELLS)


def _grouped(
    entries: Sequence[tuple[_Underlying, list[Member]]], sizes: Sequence[int]
) -> Iterator[tuple[int, list[_Underlying], list[Member]]]:
    """Yields the width, the underlyings and the members of each stack."""
    by_width: dict[int, list[tuple[_Underlying, list[Member]]]] = {}
    for entry, size in zip(entries, sizes, strict=True):
        by_width.setdefault(padded_width(size), []).append(entry)
    for width, group in by_width.items():
        underlyings, members, strikes = list[_Underlying](), list[Member](), 0
        for underlying, own in group:
            for member in own:
                if strikes * width * width >= _STACK_CELLS:
                    yield width, underlyings, members
                    underlyings, members, strikes = [], [], 0
                if not underlyings or underlyings[-1] is not underlying:
                    underlyings.append(underlying)
                members.append(Member(member.trade, len(underlyings) - 1, *member[2:]))
                strikes += len(member.payoff.strikes)
        yield width, underlyings, members


def stack_of_reduced(members: list[Member], sources: list[Reduced], width: int) -> ProblemStack:
    forwards, covariance = np.zeros((len(sources), width)), np.zeros((len(sources), width, width))
    sizes = [len(problem.forwards) for problem, _ in sources]
    for row, ((problem, _), size) in enumerate(zip(sources, sizes, strict=True)):
        if size:
            forwards[row, :size], covariance[row, :size, :size] = problem.forwards, problem.covariance.rows(slice(size))
    accrued = np.array([problem.accrued[0] for problem, _ in sources])
    return ProblemStack(members, forwards, covariance, np.array(sizes), accrued, sources)
