"""Ages a trade to the VaR horizon, as a function of how prices have moved by then.

A *risk factor* is one price at one time up to the horizon. Where a price has several *drivers* (Gaussian processes), it
is one driver's part in that price. Its log return x is measured from the *base scenario*, in which no price moves.

A trade pays on sums of *terms*, its weighted lognormal fixings. In a scenario, term k has the forward g_k exp(Σ_j e_kj
x_j), with g_k its forward in the base scenario and e_kj its *elasticities*. The covariance that remains after the
horizon changes only if the trade's vols do, which `vol_response.py` describes.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import numpy as np

from pannier.contracts.trades import Trade
from pannier.core import limits
from pannier.core.arrays import Bools, DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.market.market import Market
from pannier.market.market import risk_factors as market_factors
from pannier.problem.law.covariance import Covariance
from pannier.problem.law.joint_law import Jacobian
from pannier.problem.mean_products import VanillaOnMeanProducts
from pannier.problem.problem import Problem
from pannier.problem.reduction import reduce_with_jacobian
from pannier.risk.revaluation.ageing.curve_convexity import with_curve_convexity

_BUCKETS = 32  # of each mean in a product of two long means


@dataclasses.dataclass(frozen=True, eq=False)
class DatedRiskFactors:
    """Risk factor k is the driver `drivers[k]` at `times[k]`. They are sorted by driver, then by time.

    Driver f of the market's price number i is numbered i + f × `limits.DRIVERS`.
    """

    drivers: Ints
    times: Floats

    @classmethod
    def of(cls, prices: Ints, factors: Ints, times: Floats) -> tuple["DatedRiskFactors", Ints]:
        """Returns the distinct ones among these, and the row of each that was given."""
        drivers = prices + factors * limits.DRIVERS
        rows, firsts = label_rows(np.column_stack([times, drivers]))
        return cls(drivers[firsts], times[firsts]), rows

    @classmethod
    def union(cls, parts: Iterable["DatedRiskFactors"]) -> "DatedRiskFactors":
        keys = np.unique(np.concatenate([part._keys for part in parts]))
        return cls(keys.real.astype(np.int64), keys.imag.copy())

    def __len__(self) -> int:
        return len(self.drivers)

    @property
    def prices(self) -> Ints:
        """Each risk factor's price, by its position in the market."""
        return self.drivers % limits.DRIVERS

    @property
    def factors(self) -> Ints:
        """Which of its price's drivers each risk factor is."""
        return self.drivers // limits.DRIVERS

    @property
    def latest(self) -> Ints:
        """The row of each driver's last risk factor."""
        return np.flatnonzero(np.diff(self.drivers, append=-1))

    def rows_of(self, part: "DatedRiskFactors") -> Ints:
        """Returns the row here of each risk factor of `part`, which must be a subset."""
        return np.searchsorted(self._keys, part._keys)

    @functools.cached_property
    def _keys(self) -> Floats:
        return self.drivers + 1j * self.times  # complex numbers sort by their real part first


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioTerms:
    """Terms as functions of a scenario: forwards[k] exp(Σ_j elasticities[k, j] log_returns[factor_rows[k, j]]).

    A term with fewer risk factors than there are columns is padded with elasticities of zero.
    """

    forwards: Floats
    factor_rows: Ints
    elasticities: Floats

    def __len__(self) -> int:
        return len(self.forwards)

    def __getitem__(self, which: Bools | Ints | tuple[Ints, Ints]) -> "ScenarioTerms":
        return ScenarioTerms(self.forwards[which], self.factor_rows[which], self.elasticities[which])

    def __add__(self, other: "ScenarioTerms") -> "ScenarioTerms":
        return ScenarioTerms(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def scaled(self, multiplier: float) -> "ScenarioTerms":
        return ScenarioTerms(self.forwards * multiplier, self.factor_rows, self.elasticities)

    def merged(self) -> tuple["ScenarioTerms", Ints]:
        """Returns the sums of the terms that have the same risk factors and elasticities, and each term's sum."""
        labels, firsts = label_rows(np.hstack([self.factor_rows, self.elasticities]))
        return dataclasses.replace(self[firsts], forwards=np.bincount(labels, self.forwards)), labels

    def multipliers(self, log_returns: Floats) -> Floats:
        """Returns each term's ratio to its forward in the base scenario, on the host: (terms, scenarios)."""
        slots = zip(self.factor_rows.T, self.elasticities.T, strict=True)
        first, *others = (log_returns[factor_rows] * elasticities[:, None] for factor_rows, elasticities in slots)
        return np.exp(sum(others, first))


@dataclasses.dataclass(frozen=True, eq=False)
class AgedTrade:
    """A trade at the horizon: its pricing `problem` in the base scenario, and how its `terms` depend on a scenario.

    The terms' `factor_rows` index the trade's own `risk_factors`. `powers` are the elasticities that they would have
    without mean reversion. `move_sizes` has, for each risk factor, that of its price in the `Jacobian`.
    """

    problem: Problem
    terms: ScenarioTerms
    powers: Floats
    risk_factors: DatedRiskFactors
    move_sizes: Floats
    jacobian: Jacobian
    unbucketed: Problem | None = None  # the exact problem, if `problem` has buckets of fixings for its terms
    is_touched: Callable[[Floats], Bools] | None = None  # by scenario, if touches before the horizon are drawn

    @functools.cached_property
    def is_unfixed(self) -> Bools:
        """Which terms are still random at the horizon. The others are settled by the scenario."""
        return (self.problem.covariance.variances > 0) & (self.terms.forwards != 0)

    @functools.cached_property
    def unfixed_covariance(self) -> Covariance:
        covariance = self.problem.covariance
        return covariance if self.is_unfixed.all() else covariance.select(self.is_unfixed)

    def size(self, value: float) -> float:
        """Returns the gross amount of money that is added and subtracted in the trade's value, a scale for rounding.

        A custom payoff's is unknown, so its `value` is used.
        """
        payoff = self.problem.payoff
        if self.is_simulated:
            return abs(value)
        return abs(self.problem.scale) * (self.problem.size + (0.0 if payoff.is_digital else abs(payoff.strikes[0])))

    def gradients(self) -> Floats:
        """Returns the gradients of an option's underlying sums by the log returns, as normalised rows.

        There are also rows for the ratio of a spread's long side to its short side, and for the ratios between several
        sums, since moving those is the likeliest way to reach a far strike. A swap has no rows.
        """
        derivatives, terms = np.zeros((len(self.problem.accrued), len(self.risk_factors))), self.terms
        if self.problem.payoff.is_linear or not len(terms):
            return derivatives[:0]
        np.add.at(
            derivatives,
            (self.problem.sum_index[:, None], terms.factor_rows),
            terms.forwards[:, None] * terms.elasticities,
        )
        sums, ratios = sums_and_ratios(derivatives)
        ratios = ratios[ratios.any(axis=1)]
        return np.vstack([sums, ratios] if len(sums) == 1 else [sums, ratios, sums - sums.mean(axis=0)])

    @property
    def is_mean_reverting(self) -> bool:
        """Whether mean reversion makes later fixings respond less to a price's return than earlier ones."""
        return bool((self.terms.elasticities != self.powers).any())

    @property
    def is_simulated(self) -> bool:
        """Whether the payoff has no formula, and so needs nested simulation."""
        return not self.problem.is_vanilla

    @property
    def is_option(self) -> bool:
        """Whether it still has optionality at the horizon, so that its value is not just its payoff on the forwards."""
        return not self.problem.payoff.is_linear and bool(self.is_unfixed.any())

    def multipliers_and_strikes(self, log_returns: Floats) -> tuple[Floats, Floats]:
        """Returns, in each scenario, the unfixed terms' multipliers and the strike net of all that is settled."""
        multipliers, settled = self.terms.multipliers(log_returns), ~self.is_unfixed
        strikes = self.problem.effective_strikes[0] - self.terms.forwards[settled] @ multipliers[settled]
        return multipliers[self.is_unfixed], strikes


def age_trade(trade: Trade, market: Market, horizon: float) -> tuple[AgedTrade, AgedTrade]:
    """Returns the trade aged by no time, with one risk factor for each price, and aged to the horizon."""
    today = _aged_trade(*reduce_with_jacobian(trade, market, means_apart=True), market, 0.0, not horizon)
    if not horizon:
        return today, today
    return today, aged_from(
        today, *reduce_with_jacobian(trade, market, elapsed=horizon, means_apart=True), market, horizon
    )


def aged_from(today: AgedTrade, problem: Problem, jacobian: Jacobian, market: Market, horizon: float) -> AgedTrade:
    """Returns the aged trade of a reduction at the horizon, in any market. Until then `today` and `market` hold."""
    if horizon:
        problem = with_curve_convexity(problem, jacobian, today.jacobian, market, horizon)
    return _aged_trade(problem, jacobian, market, horizon, not horizon)


def with_law(problem: Problem, forwards: Floats, covariance: Covariance) -> Problem:
    """Returns the problem under other vols. The payoff of a continuous barrier depends on them too."""
    problem = dataclasses.replace(problem, forwards=forwards, covariance=covariance)
    return (
        problem
        if problem.payoff.clearance is None
        else dataclasses.replace(problem, payoff=problem.payoff.given(problem))
    )


def sums_and_ratios(derivatives: Floats) -> tuple[Floats, Floats]:
    """Returns the normalised gradients of sums, and of the ratios of their long to their short sides, or else zeros."""
    sums, longs, shorts = map(_normalised, (derivatives, np.maximum(derivatives, 0), np.minimum(derivatives, 0)))
    return sums, (longs + shorts) * (longs.any(axis=1, keepdims=True) & shorts.any(axis=1, keepdims=True))


def on_host(backend: Backend, values: DeviceArray) -> Floats:
    """Returns a backend's array as a NumPy array of doubles."""
    return np.asarray(backend.to_host(values), dtype=float)


def label_rows(table: Floats) -> tuple[Ints, Ints]:
    """Returns a label for each row, from 0 and the same for equal rows, and the index of one row with each label."""
    order = np.lexsort(table.T)
    ordered = table[order]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    labels = np.empty(len(table), dtype=np.int64)
    labels[order] = np.cumsum(is_new) - 1
    return labels, order[is_new]


def _normalised(rows: Floats) -> Floats:
    """Scales each row so that its absolute values add up to 1."""
    return rows / np.maximum(np.abs(rows).sum(axis=1, keepdims=True), 1e-300)


def _aged_trade(problem: Problem, jacobian: Jacobian, market: Market, horizon: float, is_instant: bool) -> AgedTrade:
    """Finds the risk factors and elasticities of `problem`, the trade at the horizon.

    `jacobian.links` has an entry for each dependence of a term on one driver at one time.
    """
    factors, links = market_factors(market), jacobian.links
    positions = np.array([factors.positions[name] for name in jacobian.names])
    if not len(links.term):  # the trade has finished fixing; one risk factor is kept so that no array is empty
        none = np.zeros((0, 1))
        terms, dated = (
            ScenarioTerms(problem.forwards, none.astype(np.int64), none),
            DatedRiskFactors(positions[:1], np.zeros(1)),
        )
        return AgedTrade(problem, terms, none, dated, np.ones(1), jacobian)
    # A quanto's exchange rate is in no term, but its level decides where its surface is read.
    read = [at for at, name in enumerate(jacobian.names) if name in factors.skewed and at not in links.price]
    dated, factor_of_link = DatedRiskFactors.of(
        positions[np.append(links.price, read).astype(np.int64)],
        np.append(links.factor, [0] * len(read)).astype(np.int64),
        np.append(np.minimum(links.time, horizon), [horizon] * len(read)),
    )
    # An instant return moves a price as delta does, and a forward curve with it.
    responses = np.where((links.factor == 0) & is_instant, links.elasticity, links.response)
    elasticities, powers = links.power * responses, links.power * np.where(responses < 0, -1.0, 1.0)
    factor_of_link = factor_of_link[: len(links.term)]
    tables = factor_of_link[:, None], elasticities[:, None], powers[:, None]
    if not problem.covariance.one_link_each:
        tables = _by_slot(links.term, factor_of_link, elasticities, powers)
    sizes = np.ones(len(dated))
    sizes[factor_of_link] = jacobian.move_sizes[links.price]
    aged = AgedTrade(problem, ScenarioTerms(problem.forwards, *tables[:2]), tables[2], dated, sizes, jacobian)
    return _in_buckets(aged) if isinstance(problem.payoff, VanillaOnMeanProducts) else aged


def _in_buckets(aged: AgedTrade) -> AgedTrade:
    """Multiplies out a product of two long means, after replacing short runs of fixings by their geometric means.

    That keeps the forward, and moves an option's value by about 1e-5 of itself, today and in every scenario alike.
    """
    from pannier.estimators.mean_products.proxy import proxy_of

    terms = aged.terms
    proxy = proxy_of(aged.problem, _BUCKETS, label_rows(np.hstack([terms.factor_rows, aged.powers]))[0])
    firsts = proxy.buckets.firsts
    means = np.column_stack([proxy.buckets.means(each) for each in terms.elasticities.T])
    # A pair's −1 takes the row of zeros that is added to each table.
    factor_rows, elasticities, powers = (
        np.pad(table, [(0, 1), (0, 0)])[proxy.pairs].reshape(len(proxy.pairs), 2 * table.shape[1])
        for table in (terms.factor_rows[firsts], means, aged.powers[firsts])
    )
    paired = ScenarioTerms(proxy.small.forwards, factor_rows, elasticities if aged.is_mean_reverting else powers)
    return AgedTrade(proxy.small, paired, powers, aged.risk_factors, aged.move_sizes, aged.jacobian, aged.problem)


def _by_slot(term: Ints, factor_of_link: Ints, elasticities: Floats, powers: Floats) -> tuple[Ints, Floats, Floats]:
    """Turns values by link into padded tables with a row for each term and a column for each of its risk factors."""
    pairs, firsts = label_rows(np.column_stack([factor_of_link, term]))
    rows = term[firsts]
    slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
    tables = np.zeros((3, rows[-1] + 1, slots.max() + 1))
    tables[:, rows, slots] = factor_of_link[firsts], np.bincount(pairs, elasticities), np.bincount(pairs, powers)
    return tables[0].astype(np.int64), tables[1], tables[2]
