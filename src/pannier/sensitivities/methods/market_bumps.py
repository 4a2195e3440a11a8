"""The moves of the market that give vanna, volga and rho by currency."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pannier.core.errors import InputError
from pannier.market.bumps import with_foreign_rate_shift, with_rate_shift, with_vol_shifts
from pannier.market.market import Market, risk_factors
from pannier.problem.chain_rule.smile import largest_pillar_move, vol_scale
from pannier.sensitivities.figures import Label
from pannier.sensitivities.request import GreeksRequest
from pannier.sensitivities.results import own_currency
from pannier.sensitivities.scales import greek_scales


class Bump(NamedTuple):
    """An input that `moved` shifts. `figures` maps each figure that this gives to the one that it is the slope of."""

    moved: Callable[[float], Market]
    span: float  # the move over which the Greeks change
    figures: dict[Label, Label]


def market_bumps(request: GreeksRequest, market: Market, wanted: frozenset[str]) -> Iterator[Bump]:
    sources = {"vanna": "delta", "volga": "vega"}
    for name, curve in zip(request.names, request.vol_curves, strict=True):
        if figures := {(kind, name): (source, name) for kind, source in sources.items() if kind in wanted}:
            span = min(largest_pillar_move(curve, pillar) for pillar in range(len(curve.pillars)))
            span = span if len(curve.pillars) == 1 else max(span, float(curve.implied.min()) / 4)
            yield Bump(functools.partial(_with_vol_shift, market, name), span * vol_scale(request.problem), figures)
    if "rho_by_currency" in wanted:
        years = float(request.problem.covariance.drivers.times[-1])
        span = min(greek_scales(request, ()).deviation, 1.0) / max(years, 1.0)
        yield Bump(
            functools.partial(with_rate_shift, market), span, {("rho_by_currency", own_currency(market)): ("value",)}
        )
        for name in request.names:
            if risk_factors(market).assets[asset := risk_factors(market).asset_of[name]].is_exchange_rate:
                label = "rho_by_currency", vars(market.assets[asset])["currency"]
                yield Bump(functools.partial(with_foreign_rate_shift, market, asset), span, {label: ("value",)})


def _with_vol_shift(market: Market, name: str, shift: float) -> Market:
    try:
        return with_vol_shifts(market, {name: shift})
    except InputError as error:
        raise InputError(f"only: vanna and volga move the vol of {name!r} both ways, and it cannot ({error})") from None
