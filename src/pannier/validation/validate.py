"""`validate`: simulates a trade's reference price, and measures each approximation's error against it."""

import dataclasses
import functools
import importlib
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

import numpy as np

from pannier.approx.approximate import approximate
from pannier.approx.approximation import Approximation
from pannier.approx.names import BY_STRIKE, NAMES, RESERVED_NAMES, WITH_GREEKS, GradedNames
from pannier.approx.sums import sum_by_name
from pannier.contracts.books import book_of, require_some
from pannier.contracts.positions import Position
from pannier.contracts.trades import Structure, Trade
from pannier.core.arrays import EPSILON, Floats
from pannier.core.books import Book, sum_of_prices
from pannier.core.caveats import gathering_caveats, holding_warnings, messages_of, release
from pannier.core.checks.spec import FrozenDict, parse
from pannier.core.errors import InputError
from pannier.core.method import Method, checked_method
from pannier.core.progress import each_trade, share_of
from pannier.core.results import Estimate, Price, Progress, loosest_rtol
from pannier.market.bumps import with_smile
from pannier.market.market import Market
from pannier.pricing.batch import Outcome
from pannier.pricing.entry import price
from pannier.problem.parts import parts_of
from pannier.problem.problem import Problem
from pannier.problem.reduction import reduce, split_ladder
from pannier.problem.strikes import with_fixed_strikes
from pannier.validation.comparison import compare
from pannier.validation.greeks import Differences, Label, graded, nested, own_figures, reference_figures, summed_greeks
from pannier.validation.own import (
    Formula,
    Own,
    as_approximation,
    check_names,
    formula_values,
    named_formulas,
    quoted_values,
)
from pannier.validation.requests import GradedGreeks
from pannier.validation.results import Validation


# The overloads only tell the two result types apart.
@overload
def validate(trade: Trade, market: Market, method: Method | None = None, **options: Any) -> Validation: ...
@overload
def validate(
    trade: Sequence[Trade], market: Market, method: Method | None = None, **options: Any
) -> Book[Validation]: ...
def validate(  # type: ignore[misc]
    trade: Any,
    market: Market,
    method: Method | None = None,
    *,
    approximations: str | Sequence[str] | None = None,
    own: Own = None,
    greeks: str | Sequence[str] = (),
    progress: Callable[[Progress], object] | None = None,
    client: Any = None,
) -> Validation | Book[Validation]:
    """The simulated price of `trade`, with the error, time and grade of the `approximations` named, or of all.

    `own` adds a function `f(trade, market)`, or a mapping of names to them. The trade's `quotes` join in too.
    Against a price under the consistent smile it also grades `by_strike`, and naming that asks for such a price.
    `greeks` lists any of "delta", "gamma" and "vega", which are then graded too, under each approximation's `greeks`.
    A strip or a structure is graded as a whole, and `own` is called on each of its parts. A list gives a `Book`.
    """

    def of_trade(each: Trade, share: Callable[[Progress], object] | None) -> Validation:
        return validate_one(each, market, method, approximations, own, share, client, greeks=greeks)

    if not isinstance(trade, list | tuple):
        return of_trade(trade, progress)
    trades = require_some(trade)
    if client is not None and own is None:  # the user's formulas stay here, where they need not pickle
        return book_of(
            trades, _on_cluster(trades, market, checked_method(method), approximations, progress, client), _total
        )
    with gathering_caveats():
        return book_of(trades, list(each_trade(trades, of_trade, progress)), _total)


def validate_one(
    trade: Trade,
    market: Market,
    method: Method | None,
    approximations: str | Sequence[str] | None,
    own: Own,
    progress: Callable[[Progress], object] | None,
    client: Any,
    priced: Outcome | None = None,
    *,
    greeks: str | Sequence[str] = (),
) -> Validation:
    """`validate` for one trade. `priced` is its outcome in the `reference_market`, if a batch has found that."""
    kinds = parse(GradedGreeks, greeks, "greeks")
    with gathering_caveats(trade) as held:
        fixed = with_fixed_strikes(trade, market)
        validation = _validation(
            fixed, market, method, approximations, own, share_of(progress, 0, 2) if kinds else progress, client, priced
        )
        if kinds:
            modelled = reference_market(market, approximations)
            validation = _with_greeks(
                validation, kinds, modelled, named_formulas(own), share_of(progress, 1, 2), client
            )
    return dataclasses.replace(validation, warnings=messages_of(held))


def _with_greeks(
    validation: Validation,
    kinds: Sequence[str],
    modelled: Market,
    formulas: Mapping[str, Formula],
    progress: Callable[[Progress], object] | None,
    client: Any,
) -> Validation:
    """Adds the Greeks simulated in the market `modelled`, and the errors of each approximation's."""
    from pannier.sensitivities.greeks import greeks  # validating prices alone need not import it

    trade, market, method = validation.trade, validation.market, validation.method
    simulated = greeks(trade, modelled, method, only=kinds, progress=progress, client=client)
    references, by_strike = reference_figures(simulated, kinds), with_smile(market, "by_strike")
    labels = list(references)
    differences = Differences(market, min((each.expiry for each in problems_of(trade, market)), default=0.0))

    def value_in(name: str, moved: Market) -> Floats:
        if name in formulas:
            found = as_approximation(formula_values(name, formulas[name], trade, moved), [], True)
        else:
            found = approximate(trade, with_smile(moved, "by_strike"), name)
        if found.value is None:
            raise InputError(f"in a bumped market {found.skipped}")
        return np.atleast_1d(found.value)

    def figures(name: str, is_own: bool) -> Mapping[Label, Any]:
        if name in trade.quotes:
            raise InputError("a quote is one price, and has no Greeks")
        if name == BY_STRIKE and not is_own:
            return own_figures(greeks(trade, by_strike, method, only=kinds, client=client), labels)
        if (
            name in WITH_GREEKS
            and not (analytic := approximate(trade, by_strike, [name], greeks=True)[name]).greeks_skipped
        ):
            return own_figures(analytic, labels)
        return differences.figures(functools.partial(value_in, name), labels)

    compared = dict(validation.approximations)
    for name, each in validation.approximations.items():
        if not each.skipped:
            try:
                compared[name] = dataclasses.replace(
                    each, greeks=graded(figures(name, bool(each.own)), references, each.own)
                )
            except InputError as error:
                compared[name] = dataclasses.replace(each, greeks_skipped=str(error))
    flags: dict[str, Any] = {
        "converged": validation.converged and simulated.converged,
        "rtol": loosest_rtol([validation, simulated]),
        "biased": validation.biased or simulated.biased,
    }
    return dataclasses.replace(validation, approximations=FrozenDict(compared), greeks=nested(references), **flags)


def reference_market(market: Market, approximations: str | Sequence[str] | None) -> Market:
    """The market of the reference price. Naming `by_strike` asks for the consistent smile."""
    is_asked = BY_STRIKE in _names(approximations) and market.smile == "auto"
    return with_smile(market, "consistent") if is_asked else market


def _names(approximations: str | Sequence[str] | None) -> tuple[str, ...]:
    return tuple(NAMES if approximations is None else parse(GradedNames, approximations, "approximations"))


def _on_cluster(
    trades: Sequence[Trade],
    market: Market,
    method: Method,
    approximations: str | Sequence[str] | None,
    progress: Callable[[Progress], object] | None,
    client: Any,
) -> list[Validation | InputError]:
    from pannier.cluster.batches import map_batches

    def of_trade(trade: Trade, share: Callable[[Progress], object] | None) -> Validation:
        return validate(trade, market, method, approximations=approximations, progress=share)

    return map_batches(lambda batch, own: each_trade(batch, of_trade, own), trades, method, progress, client)


def _total(validations: Sequence[Validation]) -> Validation:
    """Grades the sum of each approximation that every trade has, against the sum of the references."""
    reference, first, compared = sum_of_prices(validations), validations[0], {}
    with holding_warnings():  # each trade has given its own
        rounding = sum(_rounding(problems_of(each.trade, each.market)) for each in validations)
    for name, summed in sum_by_name([each.approximations for each in validations]).items():
        if (
            len({each.approximations[name].own for each in validations}) > 1
        ):  # a quote for some, and a formula for others
            continue
        seconds = sum(each.approximations[name].seconds or 0.0 for each in validations)
        compared[name] = compare(summed, reference, rounding, seconds or None, own=first.approximations[name].own)
    references = {
        label: Estimate(*each.tolist())
        for label, each in summed_greeks([each.greeks or {} for each in validations]).items()
    }
    for name, each in compared.items():
        by_trade = [one.approximations[name].greeks for one in validations]
        if references and None not in by_trade:
            compared[name] = dataclasses.replace(
                each, greeks=graded(summed_greeks([one or {} for one in by_trade]), references, each.own)
            )
    whole = Structure([rung for each in validations for rung in each.trade.by_strike()], id="total")
    inputs: dict[str, Any] = {"trade": whole, "market": first.market, "method": first.method}
    warnings = tuple(dict.fromkeys(message for each in validations for message in each.warnings))
    return Validation(
        **vars(reference),
        approximations=FrozenDict(compared),
        **inputs,
        warnings=warnings,
        greeks=nested(references) or None,
    )


def problems_of(trade: Trade, market: Market) -> list[Problem]:
    """The problems that the formulas see: one for each part, or for each strike if they read different vols."""
    by_strike, problems = with_smile(market, "by_strike"), list[Problem]()
    for part in parts_of(trade, market):
        with part.locating_errors():
            if not isinstance(part.trade, Position):
                problems += (reduce(rung, by_strike) for rung in split_ladder(part.trade, by_strike))
    return problems


def _rounding(problems: Sequence[Problem]) -> float:
    """A few ulps of the underlyings' value."""
    return 8 * EPSILON * sum(problem.size * abs(problem.scale) for problem in problems)


def _validation(
    trade: Trade,
    market: Market,
    method: Method | None,
    approximations: str | Sequence[str] | None,
    own: Own,
    progress: Callable[[Progress], object] | None,
    client: Any,
    priced: Outcome | None,
) -> Validation:
    names = _names(approximations)
    by_strike = with_smile(market, "by_strike")
    problems = problems_of(trade, market)
    formulas = named_formulas(own)
    if approximations is None:  # the user's own takes the place of a formula that was not asked for by name
        names = tuple(name for name in names if name in RESERVED_NAMES or name not in (*formulas, *trade.quotes))
    check_names(names, formulas, trade)
    quotes = {name: quoted_values(name, trade) for name in trade.quotes}

    method = Method() if method is None else method
    if priced is None:
        reference = price(trade, reference_market(market, approximations), method, progress=progress, client=client)
    elif isinstance(priced, InputError):
        raise priced
    else:
        reference = priced[0]
        release(priced[1])
    is_ladder = np.ndim(reference.value) > 0
    rounding, bounded = _rounding(problems), [] if trade.is_composite else problems  # the bounds are for one payoff
    importlib.import_module("scipy.special")  # or the first method's time would include the import
    compared = {}
    if reference.smile_fit and BY_STRIKE not in (*formulas, *quotes):
        names = tuple(dict.fromkeys([BY_STRIKE, *names]))
    for name in names:  # one call each, so that no method's time benefits from another's cached work
        start = time.perf_counter()
        if name != BY_STRIKE:
            approximation = approximate(trade, by_strike, [name])[name]
        elif reference.smile_fit:
            approximation = Approximation(price(trade, by_strike, method, client=client).value)
        else:
            approximation = Approximation(skipped="the reference price does not use the consistent smile")
        compared[name] = compare(approximation, reference, rounding, time.perf_counter() - start)
    for name, formula in formulas.items():
        start = time.perf_counter()
        values = formula_values(name, formula, trade, market)
        seconds = time.perf_counter() - start
        compared[name] = compare(as_approximation(values, bounded, is_ladder), reference, rounding, seconds, own=True)
    for name, quoted in quotes.items():
        compared[name] = compare(as_approximation(quoted, bounded, is_ladder), reference, rounding, None, own=True)
    figures = {field.name: getattr(reference, field.name) for field in dataclasses.fields(Price)}
    return Validation(**figures, approximations=FrozenDict(compared), trade=trade, market=market, method=method)
