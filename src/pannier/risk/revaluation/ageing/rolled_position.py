"""A position named by its strip holds the front contract, and rolls into the next as each one expires.

Its profit is the sum of each contract's change in price while it is held, converted at the last day's exchange rate.
"""

from typing import NamedTuple

from pannier.core.caveats import Caveat, report
from pannier.market.day_count import SAME_TIME, describe_time
from pannier.market.market import Market, risk_factors


class Tenure(NamedTuple):
    """The contract `name` is held from `start` to `end`, in years."""

    name: str
    start: float
    end: float


def tenures(asset: str, market: Market, horizon: float) -> list[Tenure]:
    """The contracts that are held up to the horizon. One that expires today has been rolled already."""
    factors, held, start = risk_factors(market), list[Tenure](), 0.0
    for name in factors.strips[asset].live:
        if (expiry := factors.processes[name].last_time) > SAME_TIME:
            held.append(Tenure(name, start, min(expiry, horizon)))
            start = expiry
        if start > max(horizon - SAME_TIME, 0.0):
            return held
    message = (
        f"asset: {asset!r} has no contract to roll into after {describe_time(start, market.date)}, so the position "
        f"ends then; list the next contract, or hold {name!r} by name"
    )
    report([Caveat(f"no contract to roll into in {asset}", message)])
    return held or [Tenure(name, 0.0, 0.0)]
