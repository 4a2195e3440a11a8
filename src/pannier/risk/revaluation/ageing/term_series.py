"""Separates a trade's random terms into what depends on the scenario and what depends on the inner path.

A term's logarithm has a part X_v for each multiplier u_v of its vols, with the covariance C. With u = c + δ,

    exp(u·X − uᵀCu/2) = exp(c·X − cᵀCc/2) Σ_α δ^α h_α(X − Cc),    Σ_α δ^α h_α(y) = exp(δ·y − δᵀCδ/2).

The h_α are Hermite polynomials over α!. They are orthogonal, so a series that stops at the degree n keeps the term's
mean exactly, and is out on average by at most about εⁿ⁺¹ / √(n+1)! of it, with ε the standard deviation of δ·X. The
*centre* c is 1, unless a scenario's vols are far from today's. With vols held, only α = 0 is left.

A *term* is one weighted lognormal fixing. A *family* is the terms that have the same multipliers and risk factors.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from pannier.core.arrays import DeviceArray, Floats, Ints
from pannier.kernels.backend import Backend
from pannier.problem.law.covariance import Covariance
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, ScenarioTerms, label_rows
from pannier.risk.revaluation.ageing.vol_response import VolResponse

_MOST_PARTS = 3  # of one term: the number of polynomials grows as the degree to this power
_TRUNCATION = 2e-6  # the series' mean error on a path, over the term's standard deviation. It averages to zero
_MOST_DEGREE = 24  # never reached: a centre keeps ε below 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """The unfixed `terms`, whose rows in `TermSeries.covariance` are `parts`, with a column for each of `drivers`.

    Those with the same label have the same multiplier of their forward in every scenario, that of `distinct[label]`.
    """

    terms: Ints
    parts: Ints
    drivers: Ints
    covariances: Floats  # (terms, parts, parts)
    labels: Ints
    distinct: ScenarioTerms
    drifts: Floats  # of the distinct terms, as in `VolResponse`

    @functools.cached_property
    def deviations(self) -> Floats:
        """Each part's largest standard deviation, as a column."""
        return np.sqrt(self.covariances.diagonal(axis1=1, axis2=2).max(axis=0))[:, None]

    def expansion(
        self, moves: Floats, vols: Floats, centre: Floats, response: VolResponse | None
    ) -> tuple[Floats, Floats, Callable[..., Iterator[DeviceArray]]]:
        """Returns the multipliers of the `distinct` terms, the series' coefficients, and what yields its functions."""
        multipliers, centre = self.distinct.multipliers(moves), centre[self.drivers]
        if response is not None and self.drifts.size:
            multipliers *= np.exp(self.drifts @ (vols[response.pairs].prod(axis=1) - 1))
        indices, monomials = self.monomials(vols[self.drivers] - centre[:, None])
        return multipliers, monomials, functools.partial(self.polynomials, centre=centre, indices=indices)

    def monomials(self, steps: Floats) -> tuple[list[tuple[int, ...]], Floats]:
        """Returns the α that the `steps` δ need, and δ^α for each. It is zero in a scenario that does without it."""
        sizes, least = (np.abs(steps) * self.deviations).sum(axis=0), _TRUNCATION * self.deviations.sum()
        powers = {(0,) * len(steps): np.ones(steps.shape[1])}
        moving = np.flatnonzero(steps.any(axis=1)).tolist()
        for degree in range(1, _MOST_DEGREE):
            is_needed = sizes > (least * math.sqrt(math.factorial(degree))) ** (1 / degree) * (degree > 1)
            if not is_needed.any():
                break
            for chosen in itertools.combinations_with_replacement(moving, degree):
                index = tuple(map(chosen.count, range(len(steps))))
                powers[index] = powers[_lowered(index, chosen[0])] * steps[chosen[0]] * is_needed
        return list(powers), np.array(list(powers.values()))

    def polynomials(
        self, backend: Backend, log_moves: DeviceArray, centre: Floats, indices: list[tuple[int, ...]]
    ) -> Iterator[DeviceArray]:
        """Yields exp(c·X − cᵀCc/2) h_α for each α of `monomials`, as (terms, paths)."""
        xp, means = backend.xp, self.covariances @ centre
        parts = [log_moves[backend.constant(self.parts)[:, at]] for at in range(len(centre))]
        exponents = functools.reduce(
            xp.add, (each * c if c != 1 else each for each, c in zip(parts, centre.tolist(), strict=True))
        )
        found = {indices[0]: backend.terms(np.exp(means @ centre / -2), exponents)}
        yield found[indices[0]]
        for part, mean in zip(parts, means.T if len(indices) > 1 else (), strict=False):
            part -= xp.asarray(mean[:, None], dtype=backend.dtype)
        for index in indices[1:]:  # α_i h_α = y_i h_(α − e_i) − Σ_j C_ij h_(α − e_i − e_j)
            first = next(at for at, power in enumerate(index) if power)
            lower = _lowered(index, first)
            found[index] = values = parts[first] * found[lower]
            for second in (at for at, power in enumerate(lower) if power):
                values -= backend.constant(self.covariances)[:, first, second, None] * found[_lowered(lower, second)]
            values *= 1 / index[first]
            yield values


@dataclasses.dataclass(frozen=True, eq=False)
class TermSeries:
    """The families of an aged trade's unfixed terms. `covariance` is that of all their parts, each of `term_of`."""

    response: VolResponse | None
    covariance: Covariance
    term_of: Ints
    families: list[Family]

    @classmethod
    def of(cls, aged: AgedTrade, response: VolResponse | None) -> "TermSeries":
        """Check `can_expand` first, if there is a `response`."""
        whole, terms = aged.unfixed_covariance, aged.terms[aged.is_unfixed]
        if not len(terms):
            return cls(response, whole, np.zeros(0, np.int64), [])
        part, term_of, driver_of = _parts(whole, response)
        order, is_split = part.argsort(kind="stable"), len(term_of) > len(terms)
        links = (each[order] for each in (part, whole.driver, whole.step, whole.loading))
        covariance = Covariance(whole.drivers, *links) if is_split else whole
        starts, counts = term_of.searchsorted(np.arange(len(terms))), np.bincount(term_of)
        drivers = np.full((len(terms), counts.max()), -1)
        drivers[term_of, np.arange(len(term_of)) - starts[term_of]] = driver_of
        drifts = np.zeros((len(terms), 0)) if response is None else response.drifts[aged.is_unfixed]
        labels, families = label_rows(np.hstack([drivers, terms.factor_rows]))[0], []
        for own in np.split(labels.argsort(kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
            parts = starts[own, None] + np.arange(counts[own[0]])
            is_one = parts.shape[1] == 1
            within = covariance.variances[parts, None] if is_one else covariance.dense[parts[..., None], parts[:, None]]
            alike, firsts = label_rows(np.hstack([terms.elasticities[own], drifts[own]]))
            distinct = terms[own[firsts]], drifts[own[firsts]]
            families.append(Family(own, parts, driver_of[parts[0]], within, alike, *distinct))
        return cls(response, covariance, term_of, families)

    def centres(self, multipliers: Floats) -> Floats:
        """Returns the centre of each driver's `multipliers`, which leaves its part of ε at most a half."""
        return 1 + np.round((multipliers - 1) * self._deviations[:, None]) / self._deviations[:, None]

    @functools.cached_property
    def _deviations(self) -> Floats:
        deviations = np.full(len(self.covariance.drivers.names), 1e-300)
        for family in self.families:
            np.maximum.at(deviations, family.drivers, family.deviations[:, 0])
        return deviations


def can_expand(aged: AgedTrade, response: VolResponse) -> bool:
    """Whether each term has few enough multipliers. A geometric mean over many contracts may not."""
    return not aged.is_unfixed.any() or np.bincount(_parts(aged.unfixed_covariance, response)[1]).max() <= _MOST_PARTS


def _parts(covariance: Covariance, response: VolResponse | None) -> tuple[Ints, Ints, Ints]:
    """Returns each link's part, and each part's term and driver. Drivers with one multiplier count as the first."""
    drivers = np.zeros(len(covariance.term), np.int64)
    if response is not None:
        is_scaled = response.vol_moves == "multipliers"
        follows = response.follows * (response.smile is not None or not is_scaled)
        keys = np.column_stack([follows, response.price_of * is_scaled])
        drivers = (keys[:, None] == keys).all(axis=2).argmax(axis=1)[covariance.driver]
    part, firsts = label_rows(np.column_stack([drivers, covariance.term]))
    return part, covariance.term[firsts], drivers[firsts]


def _lowered(index: tuple[int, ...], at: int) -> tuple[int, ...]:
    return (*index[:at], index[at] - 1, *index[at + 1 :])
