"""Reduces a batch of vanilla trades to `ProblemStack`s, grouped by their padded size.

Trades on the same legs share one *underlying*: its forwards and dense covariance. Plain legs are resolved once each
and their laws formed together. Any other underlying goes through `reduce`, once. Which route a trade takes, its padding
and every bit of its numbers depend on that trade alone.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pannier.contracts.legs import Average
from pannier.contracts.trades import Trade
from pannier.core.errors import InputError
from pannier.market.market import Market, risk_factors
from pannier.problem.batch.lognormal_laws import LognormalLaws, PlainFixings
from pannier.problem.batch.plain_legs import PlainLegs, PlainUnderlying
from pannier.problem.batch.stacks import MOST_TERMS, Member, ProblemStack, Reduced, padded_width, stack_of_reduced
from pannier.problem.law.smile_reading import has_smile
from pannier.problem.legs.continuous import has_spans
from pannier.problem.legs.observations import count_fixings
from pannier.problem.payoff import Instrument, Vanilla
from pannier.problem.reduction import discounting, reduce_with_jacobian

_STACK_CELLS = 1 << 19  # strikes times width squared: the numbers in one array of a stack, sized for the cache
_TRADE_CELLS = 1 << 20  # the same for one ladder, above which its strikes had better share their paths
_UNDERLYINGS_A_CALL = 32  # between calls of `meanwhile`, or about half a millisecond
# Applying the models takes every fixing so far. To repeat that before the end, there must be this many times more.
_GROWTH = 4


def reduce_batch(
    trades: Sequence[Trade | None],
    market: Market,
    *,
    elapsed: float = 0.0,
    reads_smiles: bool = False,
    most_terms: int = MOST_TERMS,
    meanwhile: Callable[[], object] | None = None,
) -> Iterator[ProblemStack]:
    """Yields the problems of the small vanillas among `trades`, today or `elapsed` years on, a few megabytes at a time.

    It raises nothing for a trade. One that is in no stack is too large, not a vanilla, or refused: `reduce` says which.
    With `reads_smiles`, today's plain legs may have vol surfaces that are read by strike. That is far quicker than
    `reduce`, but their `source` does not say how the reading moves with the market. With `meanwhile`, which is called
    often, full stacks come early, so that they can be simulated while the rest is reduced.
    """
    batch = _Batch(market, elapsed, reads_smiles and not elapsed, most_terms)
    by_legs: dict[Hashable, list[tuple[int, Instrument]]] = {}
    for index, trade in enumerate(trades):
        if isinstance(trade, Instrument) and not trade.runs_user_code:
            by_legs.setdefault(tuple(trade.all_legs()), []).append((index, trade))
    for count, on_same_legs in enumerate(by_legs.values(), 1):
        batch.add(on_same_legs)
        if meanwhile is not None and not count % _UNDERLYINGS_A_CALL:
            meanwhile()
            yield from batch.early_stacks()
    yield from batch.last_stacks()


@dataclasses.dataclass(eq=False)
class _Filling:
    """A stack that is being filled. Its `underlyings` are all plain, or all `Reduced`."""

    width: int
    is_plain: bool
    room: int  # for strikes
    underlyings: list[Any] = dataclasses.field(default_factory=list)
    members: list[Member] = dataclasses.field(default_factory=list)


class _Placed(NamedTuple):
    """A trade's underlying, of `size` terms. Its `member` has no row yet.

    If it `is_for_any_strike`, as where no smile is read, trades with the same `payoff_key` can reuse it.
    """

    underlying: PlainUnderlying | Reduced
    size: int
    member: Member
    is_for_any_strike: bool


class _Batch:
    """The distinct underlyings met so far, and the stacks that have not been yielded."""

    def __init__(self, market: Market, elapsed: float, reads_smiles: bool, most_terms: int) -> None:
        self.market, self.factors, self.elapsed, self.most_terms = market, risk_factors(market), elapsed, most_terms
        self.legs = PlainLegs(market, reads_smiles)
        self.smiles: dict[str, bool] = {}
        self.open: dict[tuple[int, bool], _Filling] = {}
        self.full: list[_Filling] = []
        self.fixings: PlainFixings | None = None
        self.fixings_count = 0

    def add(self, trades: Sequence[tuple[int, Instrument]]) -> None:
        """Adds some trades with their places in the batch. Only these share underlyings."""
        underlyings, alike = dict[Hashable, Any](), dict[Hashable, _Placed | None]()
        by_underlying: dict[int, list[tuple[_Placed, int, tuple[float, ...], float]]] = {}
        for index, trade in trades:
            if (placed := alike.get(key := trade.payoff_key())) is not None:
                strikes: Any = trade.strikes
            elif (placed := self._placed(trade, underlyings)) is not None:
                strikes = placed.member.strikes
                alike[key] = placed if key is not None and placed.is_for_any_strike else None
            else:
                continue
            by_underlying.setdefault(id(placed.underlying), []).append((placed, index, strikes, trade.quantity))
        for entries in by_underlying.values():
            self._fill(entries)

    def early_stacks(self) -> Iterator[ProblemStack]:
        if self.full and self.legs.count >= _GROWTH * self.fixings_count:
            yield from self._emptied(self.full)

    def last_stacks(self) -> Iterator[ProblemStack]:
        """The widest come first, since they take the most rounds."""
        return self._emptied(sorted([*self.full, *self.open.values()], key=lambda each: -each.width))

    def _fill(self, entries: Sequence[tuple[_Placed, int, tuple[float, ...], float]]) -> None:
        """Puts the trades on one underlying into stacks."""
        underlying, size = entries[0][0][:2]
        width, is_plain = shape = padded_width(size), type(underlying) is PlainUnderlying
        filling, row = None, 0
        for placed, index, strikes, quantity in entries:
            if filling is None:
                if (filling := self.open.get(shape)) is None:
                    filling = self.open[shape] = _Filling(width, is_plain, _STACK_CELLS // width**2)
                row = len(filling.underlyings)
                filling.underlyings.append(underlying)
            filling.members.append(Member._make((index, row, strikes, quantity, *placed.member[4:])))
            filling.room -= len(strikes)
            if filling.room <= 0:
                self.full.append(self.open.pop(shape))
                filling = None

    def _emptied(self, fillings: list[_Filling]) -> Iterator[ProblemStack]:
        while fillings:
            filling = fillings.pop(0)
            underlyings, members = filling.underlyings, filling.members
            if not filling.is_plain:
                yield stack_of_reduced(members, underlyings, filling.width)
            elif (fixings := self._plain_fixings()) is not None:
                laws = LognormalLaws.of(fixings, underlyings, filling.width)
                if not all(valid := laws.in_range.tolist()):
                    members = [member for member in members if valid[member.underlying]]
                sizes, accrued = laws.is_term.sum(axis=1), np.array([each.accrued for each in underlyings])
                if members:
                    yield ProblemStack(members, laws.forwards, laws.covariance, sizes, accrued, laws)

    def _plain_fixings(self) -> PlainFixings | None:
        if self.fixings_count < self.legs.count:
            self.fixings_count = self.legs.count
            try:
                self.fixings = PlainFixings.of(self.legs.products(), self.factors, self.elapsed)
            except InputError:  # a fault of the market, which `reduce` will report
                self.fixings = None
        return self.fixings

    def _placed(self, trade: Instrument, known: dict[Hashable, Any]) -> _Placed | None:
        """None if the trade is for no stack. `known` keeps the underlyings that it may share."""
        if trade.is_composite:
            return None
        try:
            sums, payoff = trade.observe(self.market)
            if type(payoff) is not Vanilla or len(sums) != 1:
                return None
            legs = tuple(sums[0])
            if (plain := known.get(legs, False)) is False:
                # Most of the fixings may be in the past.
                if has_spans(sums) or sum([count_fixings(leg) for _, leg in legs]) > self.most_terms + 3 * MOST_TERMS:
                    return None
                plain = known[legs] = self.legs.underlying(legs)
            if plain is not None and plain.has_smile:
                plain = self.legs.read_at_strike(legs, plain, payoff)
                plain = plain and known.setdefault((legs, payoff.linear, plain.strike), plain)
            if plain is None:
                return self._reduced(trade, legs, payoff, known)
            if not self._fits(size := len(plain.fixings), payoff):
                return None
            expiry, discount = discounting(trade, plain.last_fixing, self.market, self.elapsed)
        except InputError:
            return None
        return _Placed(plain, size, Member.of(0, payoff, 1.0, expiry, discount, plain.caveats), not plain.has_smile)

    def _reduced(
        self, trade: Instrument, legs: tuple[tuple[str, Average], ...], payoff: Vanilla, known: dict[Hashable, Any]
    ) -> _Placed | None:
        key: Hashable = legs, payoff.linear, trade.expiry, trade.payment_lag, trade.payment_calendar
        if reads_strike := any(self._has_smile(leg.asset) for _, leg in legs):
            key = key, payoff.digital, payoff.strikes.tobytes()
        if key not in known:
            known[key] = None
            known[key] = Reduced(*reduce_with_jacobian(trade, self.market, elapsed=self.elapsed))
        if (found := known[key]) is None:
            return None
        problem, size = found.problem, len(found.problem.forwards)
        if not problem.is_vanilla or len(problem.accrued) != 1 or not self._fits(size, payoff):
            return None
        member = Member.of(0, payoff, 1.0, problem.expiry, problem.discount, problem.caveats, problem.smile_fits)
        return _Placed(found, size, member, not reads_strike)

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
