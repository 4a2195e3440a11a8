"""A holding once it is prepared, and how its value today is reported."""

import dataclasses
import math

from pannier.core.arrays import Floats
from pannier.core.caveats import HeldWarning
from pannier.core.method import Method
from pannier.risk.revaluation.ageing.aged_trade import DatedRiskFactors
from pannier.risk.revaluation.ageing.discretisation import DiscretisationError
from pannier.risk.revaluation.ageing.holdings import Holding
from pannier.risk.revaluation.pricers.exposures import Exposure
from pannier.risk.revaluation.pricers.formula import Pricer

STACKED_ROW_COST = 6e4  # of setting up one option in one scenario for the stacked engines, roughly in nanoseconds
_PRICE_PATHS = 2_048, 32_768  # the fewest and the most paths for one option's price today
_LARGE_BOOK = 64  # holdings: above this, today's prices come from the revaluation wherever that is accurate


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedPosition:
    """A holding that is ready to revalue. Its profit in a scenario is the `pricer`'s value less `base_value`.

    `base_value` is today's value by the pricer's own method, so that their errors mostly cancel in the profit.
    `price` is today's value as it is reported, which may come from a more accurate method.
    """

    holding: Holding
    pricer: Pricer
    risk_factors: DatedRiskFactors  # the prices, each at a time up to the horizon, whose returns the pricer reads
    vol_prices: tuple[int, ...]  # the positions in the market of its prices, whose vol moves it reads after those
    gradients: Floats  # of an option's underlying by those returns: the directions in which to look for large losses
    base_value: float
    price: float
    size: float  # the gross notional, which sets the rounding error
    reference_path_cost: float  # of one path of the simulation that checks the pricer; 0 if the pricer is exact
    reference_setup_cost: float  # of the rest of that check, in each scenario
    exposure: Exposure
    backend: str
    warnings: tuple[HeldWarning, ...] = ()  # kept as data, since a position may be prepared in another process
    discretisation: DiscretisationError | None = None
    is_piecewise: bool = False  # it is a barrier, a best-of or a worst-of
    largest_loss: float = math.inf  # if it is known that its value cannot fall below zero


@dataclasses.dataclass(frozen=True)
class ReportedPricing:
    """How each position's `price` is found. Those add up to the book's reported value.

    VaR and the shortfall do not depend on them. So an option that needs the general estimator gets a fixed number of
    paths, which falls as the book grows, unless the user's method `has_stopping_rule` of its own.
    """

    general_method: Method
    has_stopping_rule: bool
    is_large_book: bool

    @classmethod
    def of(cls, method: Method, holdings: int) -> "ReportedPricing":
        has_stopping_rule = method.rtol != Method.rtol or (method.atol, method.paths, method.max_paths) != (None,) * 3
        fewest, most = _PRICE_PATHS
        # The fewest paths in a large book, doubled each time that the book halves.
        paths = min(most, fewest << max(0, (_LARGE_BOOK // holdings).bit_length() - 1))
        method = method if has_stopping_rule else dataclasses.replace(method, paths=paths, variance_reduction="auto")
        return cls(method, has_stopping_rule, holdings > _LARGE_BOOK)

    def keeps_base_value(self, is_simulated: bool, nodes: float) -> bool:
        """Whether an option's base value is accurate enough to report. `nodes` are those of its `quadrature_nodes`."""
        return not self.has_stopping_rule and (is_simulated or (self.is_large_book and nodes <= 1))
