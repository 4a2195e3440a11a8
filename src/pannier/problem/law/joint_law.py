"""The joint lognormal law of a set of terms: their forwards g and the covariance C of their logarithms.

With X_k = Σ power × loading × y over the links of term k,

    ln |g_k| = ln |weight_k| + Σ power (ln level + log growth − quanto drift − Itô drift) + C_kk / 2.

A foreign asset's driver drifts by −ρ v v_X under the domestic measure, v_X being its exchange rate's vol (Reiner 1992).
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pannier.core import limits
from pannier.core.arrays import Bools, Floats, Ints
from pannier.core.errors import InputError
from pannier.market.implied import ImpliedFit
from pannier.market.process import Process
from pannier.market.risk_factors import RiskFactors
from pannier.market.volatility import VolCurve
from pannier.problem.law.covariance import Covariance
from pannier.problem.law.drivers import Drivers
from pannier.problem.law.factor_correlation import with_correlation_caveats
from pannier.problem.law.smile_reading import SmileReading, has_smile, read_vols
from pannier.problem.law.terms import Links, Terms, expand
from pannier.problem.legs.products import Products


@dataclasses.dataclass(frozen=True, eq=False)
class Jacobian:
    """How a problem depends on the market's risk factors: what the chain rule and the scenarios need.

    `names` and `processes` are the problem's prices. Its drivers are the first driver of each price, in the same order,
    and then any further ones. The arrays and `curves` have an entry for each driver. `quoted_curves` has each
    price's vols as vega sees them, and `fits` says by price where its first driver's were solved from those.
    """

    links: Links
    weights: Floats  # by term, before the model's own level
    names: tuple[str, ...]
    processes: tuple[Process, ...]
    curves: tuple[VolCurve, ...]
    quoted_curves: tuple[VolCurve, ...]
    fits: dict[int, ImpliedFit]
    move_sizes: Floats  # by price, the size of its exponentials' moves at a vol of 100%: 1, or tiny if it is normal
    price_of: Ints
    axes: Floats
    is_spot_reverting: Bools
    quanto_driver: Ints  # the driver of a foreign asset's exchange rate, else −1
    short_rate: float
    correlation_ageing: Floats | None = None  # by pair of prices, the change per year that passes, if there is any
    smile: SmileReading | None = None  # where `curves` were read, if any price has a vol surface

    @functools.cached_property
    def units(self) -> Floats:
        return np.array([process.unit for process in self.processes])

    @property
    def ito_multiples(self) -> Floats:
        """The multiple of each driver's decay at which its Itô drift decays."""
        return np.where(self.is_spot_reverting, 1.0, 2.0)


@dataclasses.dataclass(frozen=True, eq=False)
class JointLaw:
    """`sum_index` and `constants` are those of `Terms`."""

    forwards: Floats
    covariance: Covariance
    sum_index: Ints
    constants: Floats
    jacobian: Jacobian


def joint_law(
    products: Products,
    names: list[str],
    factors: RiskFactors,
    strikes: Floats | None = None,
    elapsed: float = 0.0,
    held: tuple[VolCurve, ...] = (),
) -> JointLaw:
    """The law of `products`, `elapsed` years from now. `names` are their prices and those prices' exchange rates.

    Smiles are read as of today, at `strikes` less what has accrued, or with none at the money. Any `held` curves
    take the place of the prices' quoted vols.
    """
    processes = tuple(factors.processes[name] for name in names)
    is_read_today = bool(elapsed) and not held and has_smile(processes)
    terms = expand(products, names, factors, 0.0 if is_read_today else elapsed)
    quoted, smile = (held, None) if held else read_vols(names, processes, products, terms, strikes)
    if is_read_today:
        terms = expand(products, names, factors, elapsed)
    links, count = terms.links, len(names)
    solved = (each.implied_fit(curve, links.time, elapsed) for each, curve in zip(processes, quoted, strict=True))
    fits = {at: fit for at, fit in enumerate(solved) if fit is not None}
    first_curves = [fits[at].curve if at in fits else curve for at, curve in enumerate(quoted)]
    further = [(at, factor) for at, process in enumerate(processes) for factor in range(1, len(process.drivers))]
    drivers = [process.drivers[0] for process in processes] + [processes[at].drivers[factor] for at, factor in further]
    price_of = np.array([*range(count), *(at for at, _ in further)])
    rates = [factors.exchange_rate(name) for name in names]
    correlation, ageing = factors.aged_correlation(np.array([factors.positions[name] for name in names]), elapsed)
    jacobian = Jacobian(
        links=links,
        weights=terms.weights,
        names=tuple(names),
        processes=processes,
        curves=(*first_curves, *(each.vol for each in drivers[count:] if isinstance(each.vol, VolCurve))),
        quoted_curves=quoted,
        fits=fits,
        move_sizes=np.array([1.0 if each.normal_vol is None else each.normal_vol / each.unit for each in processes]),
        price_of=price_of,
        axes=np.array([each.axis for each in drivers]),
        is_spot_reverting=np.array([each.reverts_spot for each in drivers]),
        quanto_driver=np.array([-1 if rate is None else names.index(rate) for rate in rates])[price_of],
        short_rate=factors.rates.short_rate,
        correlation_ageing=ageing,
        smile=smile,
    )
    driver = links.price
    if further:
        correlation = correlation[price_of[:, None], price_of] * (jacobian.axes @ jacobian.axes.T)
        np.fill_diagonal(correlation, 1.0)
        driver = np.where(links.factor > 0, count + price_of[count:].searchsorted(driver) + links.factor - 1, driver)

    link_times = np.maximum(links.time, elapsed) if elapsed else links.time
    times, vols = time_grid(jacobian.curves, link_times, elapsed)
    labels = (*names, *(f"{names[at]} (factor {factor + 1})" for at, factor in further))
    normal = tuple(at for at, price in enumerate(price_of.tolist()) if processes[price].normal_vol is not None)
    grid = Drivers(labels, np.array([each.decay for each in drivers]), correlation, times - elapsed, vols, normal)
    covariance = Covariance(grid, links.term, driver, times.searchsorted(link_times), links.power * links.loading)
    if further:
        doubted = with_correlation_caveats(processes, names, factors, covariance, price_of, jacobian.axes)
        jacobian = dataclasses.replace(jacobian, processes=doubted)
    return JointLaw(term_forwards(terms, covariance, jacobian), covariance, terms.sum_index, terms.constants, jacobian)


def time_grid(curves: Sequence[VolCurve], link_times: Floats, elapsed: float) -> tuple[Floats, Floats]:
    """Every time at which a price is fixed or a forward vol changes, and each driver's vol in the step up to it."""
    grid = {elapsed, *link_times.tolist()}
    end, sloped = max(grid), {index: curve for index, curve in enumerate(curves) if len(curve.pillars) > 1}
    grid.update(knot for curve in sloped.values() for knot in curve.pillars[:-1].tolist() if elapsed < knot < end)
    if len(grid) * len(curves) > limits.GRID_CELLS:
        raise InputError(
            f"legs: {len(curves):,} assets on {len(grid):,} distinct times are above the limit of "
            f"{limits.GRID_CELLS:,} for their product; put the legs on common dates"
        )
    times = np.array(sorted(grid))
    vols = np.array([[curve.forward.item(0) for curve in curves]]).repeat(len(times), axis=0)
    for index, curve in sloped.items():
        vols[:, index] = curve.forward[curve.segments(times)]
    return times, vols


def term_forwards(terms: Terms, covariance: Covariance, jacobian: Jacobian) -> Floats:
    """The level stays out of the exponent where it can, so that with no growth a forward is exactly as quoted."""
    links = terms.links
    drifts = links.log_growth - quanto_drifts(covariance, jacobian)
    is_plain = covariance.one_link_each and not np.count_nonzero(links.power != 1)
    if is_plain and not np.count_nonzero(jacobian.is_spot_reverting):  # the Itô drift is then just half the variance
        _check_range(np.log(links.level) + drifts, covariance.variances)
        return terms.weights * (links.level * np.exp(drifts))
    means = links.power * (drifts - ito_drifts(covariance, jacobian))
    log_growth = np.bincount(links.term, means, covariance.size) + covariance.variances / 2
    log_forwards = log_growth + np.bincount(links.term, links.power * np.log(links.level), covariance.size)
    _check_range(log_forwards, covariance.variances)
    return terms.weights * (links.level * np.exp(log_growth) if is_plain else np.exp(log_forwards))


def _check_range(log_forwards: Floats, variances: Floats) -> None:
    if np.count_nonzero(np.maximum(np.abs(log_forwards), variances) < limits.LARGEST_LOG) < len(variances):
        raise InputError(
            f"legs: a fixing has a total variance of {variances.max():.4g} and a forward of "
            f"exp({log_forwards[np.argmax(np.abs(log_forwards))]:.4g}), and the limit for both figures is "
            f"{limits.LARGEST_LOG:g}; check that vols and rates are fractions, and times are years"
        )


def ito_drifts(covariance: Covariance, jacobian: Jacobian) -> Floats:
    """By link: half the variance of its exponential, with the covariance of two drivers counted on the later link."""
    drivers, links = covariance.drivers, jacobian.links
    variances = drivers.integral(drivers.vols**2, jacobian.ito_multiples * drivers.decay)
    drifts = links.loading**2 * variances[covariance.step, covariance.driver] / 2
    if np.count_nonzero(links.factor):
        first, second = links.pairs_within_exponentials()
        unpowered = dataclasses.replace(covariance, loading=links.loading)
        drifts += np.bincount(second, unpowered.between_links(first, second), len(drifts))
    return drifts


def quanto_drifts(covariance: Covariance, jacobian: Jacobian) -> Floats | float:
    """By link: what the covariance with its exchange rate takes off the mean of its log price."""
    drivers, fx = covariance.drivers, jacobian.quanto_driver
    if max(fx.tolist()) < 0:
        return 0.0
    correlation = np.where(fx >= 0, drivers.correlation[np.arange(len(fx)), fx], 0.0)
    drifts = drivers.integral(correlation * drivers.vols * drivers.vols[:, fx], drivers.decay)
    return jacobian.links.loading * drifts[covariance.step, covariance.driver]
