"""The laws of a stack's sums of plain legs. Those that are alike in their sizes get their chain rules together."""

import bisect
import dataclasses
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.market.market import Market, risk_factors
from pannier.market.volatility import Smile
from pannier.problem.batch.lognormal_laws import LognormalLaws
from pannier.problem.batch.stacks import ProblemStack
from pannier.problem.chain_rule.smile import vanilla_vol_scale
from pannier.problem.law.smile_slopes import PillarLevels
from pannier.sensitivities.figures import FigurePart, figure_parts
from pannier.sensitivities.methods.vanna_volga import MANY_BUMPS, SMOOTH_SHARE
from pannier.sensitivities.scales import label_units
from pannier.sensitivities.stacked.laws import Differentiable, Figures, Law, fits
from pannier.sensitivities.stacked.plain_rules import PlainRules
from pannier.sensitivities.stacked.plain_smiles import SmileReadings, VolBumps, read_smiles, vol_bumps


class _Prices(NamedTuple):
    """What all the sums on one set of prices share."""

    figures: Figures
    parts: list[FigurePart]
    units: list[float]
    by_pillar: Floats  # its time, its vol unless it has a smile, and then the fields of `PillarLevels`
    knots: list[float]  # the times at which a forward vol changes
    counts: tuple[int, ...]  # of each price's pillars
    layout: Hashable


class PlainLaws:
    """Makes the laws of one run's sums."""

    def __init__(self, market: Market, wanted: frozenset[str]) -> None:
        self._market, self._factors, self._wanted = market, risk_factors(market), wanted
        self._prices: dict[tuple[int, ...], _Prices] = {}
        self._pillars: dict[int, Floats] = {}

    def of(self, stack: ProblemStack, source: LognormalLaws) -> dict[int, Differentiable]:
        """Returns the stack's underlyings by row. One that is left out is for the general estimator."""
        wanted, width, found = self._wanted, stack.forwards.shape[1], dict[int, Differentiable]()
        alike: dict[tuple[Hashable, int, int, bool], list[int]] = {}
        for row, is_linear in {member.underlying: member.linear for member in stack.members}.items():
            each = source.underlyings[row]
            has_rates = each.has_smile or not wanted.isdisjoint(("vega", "cega", "theta"))
            drivers = len(each.prices) if has_rates or "gamma" in wanted else 0
            if not fits(len(each.prices), width, drivers, 0):  # before its pairs are listed
                continue
            own = self._prices.get(each.prices) or self._add(each.prices, each.has_smile)
            columns = has_rates * (2 + bisect.bisect_left(own.knots, each.last_fixing))
            if fits(len(each.prices), width, drivers, columns):
                is_bumped = each.has_smile and "gamma" in wanted and not is_linear
                alike.setdefault((own.layout, drivers, columns, is_bumped), []).append(row)
        for (_, drivers, columns, is_bumped), rows in alike.items():
            own_sums = [source.underlyings[row] for row in rows]
            sums = LognormalLaws(source.fixings, own_sums, source.places[rows], source.is_term[rows])
            found |= dict(self._alike(stack, rows, sums, drivers, columns, is_bumped))
        return found

    def _alike(
        self, stack: ProblemStack, rows: list[int], sums: LognormalLaws, drivers: int, columns: int, is_bumped: bool
    ) -> Iterator[tuple[int, Differentiable]]:
        fixings, places, sets = sums.fixings, sums.places, [self._prices[each.prices] for each in sums.underlyings]
        prices, by_pillar = np.array([each.prices for each in sums.underlyings]), np.array([s.by_pillar for s in sets])
        rules, readings = self._rules(sums, sets, prices, by_pillar, drivers, columns), None
        forwards, times, is_left = stack.forwards[rows], fixings.times[places], np.zeros(len(rows), np.bool_)
        if sums.underlyings[0].has_smile:
            strikes = np.array([each.strike for each in sums.underlyings])
            rules, readings = read_smiles(rules, forwards, times > 0, strikes, by_pillar[:, 2:], prices, fixings.smiles)
            is_left |= readings.is_on_edge
        if columns:
            is_left |= rules.stalls
        slots = rules.is_own.argmax(axis=1)
        terms = np.broadcast_to(np.arange(places.shape[1]), places.shape)
        links = np.stack([terms, slots, times, rules.by_term[:, 0], fixings.links.loading[places]], axis=2)
        decays = np.take_along_axis(fixings.decays[places], rules.is_own.argmax(axis=2), 1)[:, :drivers]
        rule = functools.partial(_weights, rules, readings, sets, "gamma" in self._wanted)
        laws, sizes, accrued = [], stack.sizes.tolist(), stack.accrued.tolist()
        for at, (row, own) in enumerate(zip(rows, sets, strict=True)):
            sum_of_terms = forwards[at], stack.covariance[row], sizes[row], accrued[row]
            laws.append(
                [Law(*sum_of_terms, own.figures, rule, at, links[at, : sizes[row]], decays[at], rules.bounds[at])]
            )
        if is_bumped and readings is not None:
            shares = SMOOTH_SHARE * _vol_scales(forwards, stack.covariance[rows], readings.strikes)
            for bumps in vol_bumps(rules, readings.by_price(rules), shares):
                at_rows, bumped = bumps.rows, bumps.rules
                is_left[at_rows] |= ((bumped.implied < 0) | (bumped.added_variances < 0)).any(axis=1)
                moved = dataclasses.replace(sums, places=places[at_rows], is_term=sums.is_term[at_rows])
                vols = np.take_along_axis(bumped.vols, slots[at_rows, None], 2).transpose(1, 0, 2)
                covariance = moved.covariance_under(bumped.bounds.T, vols)
                rule = functools.partial(_added_weights, bumps, sets[0].figures)
                for place, at in enumerate(at_rows.tolist()):
                    laws[at].append(laws[at][0]._replace(covariance=covariance[place], rule=rule, place=place))
        for row, own_laws, left in zip(rows, laws, is_left.tolist(), strict=True):
            if not left and len(own_laws) <= 1 + MANY_BUMPS:
                yield row, Differentiable(tuple(own_laws))

    def _rules(
        self, sums: LognormalLaws, sets: Sequence[_Prices], prices: Ints, by_pillar: Floats, drivers: int, columns: int
    ) -> PlainRules:
        links, places, counts = sums.fixings.links, sums.places, sets[0].counts
        by_term = [each[places] for each in (links.elasticity, links.curvature, links.by_rate, links.by_ageing)]
        bounds = [
            [0.0, *own.knots[: columns - 2], each.last_fixing] if columns else []
            for own, each in zip(sets, sums.underlyings, strict=True)
        ]
        present = np.flatnonzero(np.bincount(prices.ravel()))
        (correlation, ageing), at = self._factors.aged_correlation(present, 0.0), present.searchsorted(prices)
        pairs = at[:, :drivers, None], at[:, None, :drivers]
        return PlainRules(
            np.arange(len(counts)).repeat(counts),
            drivers,
            (sums.fixings.prices[places][:, None] == prices[:, :, None]) * (sums.is_term[:, None] * 1.0),
            np.stack(by_term, axis=1) * sums.is_term[:, None],
            np.array([own.units for own in sets]),
            correlation[pairs],
            (0 * correlation if ageing is None else ageing)[pairs],
            by_pillar[:, 0],
            by_pillar[:, 1],
            np.array(bounds),
        )

    def _add(self, prices: tuple[int, ...], has_smile: bool) -> _Prices:
        names = tuple(self._factors.names[price] for price in prices)
        processes, tables = [self._factors.processes[name] for name in names], list(map(self._pillars_of, prices))
        parts = figure_parts(names, processes, self._wanted, has_smile, self._market)
        labels, counts = tuple(label for part in parts for label in part.labels), tuple(len(each.T) for each in tables)
        self._prices[prices] = _Prices(
            Figures(labels, names, label_units(labels, self._market)),
            parts,
            [process.unit for process in processes],
            np.concatenate(tables, axis=1),
            sorted({knot for table in tables for knot in table[0, :-1].tolist()}),
            counts,
            (counts, has_smile, *((part.labels[0][0], len(part.labels), part.price) for part in parts)),
        )
        return self._prices[prices]

    def _pillars_of(self, price: int) -> Floats:
        if price not in self._pillars:
            process = self._factors.processes[self._factors.names[price]]
            vol = process.drivers[0].vol
            table = self._pillars[price] = np.zeros((2 + len(PillarLevels._fields), len(vol.pillars)))
            table[0] = vol.pillars
            if isinstance(vol, Smile):
                table[2:] = PillarLevels.of(process, vol)
            else:
                table[1] = vol.implied
        return self._pillars[price]


def _weights(
    rules: PlainRules, readings: SmileReadings | None, sets: Sequence[_Prices], with_gamma: bool, places: Ints
) -> Floats:
    """`Law.rule`, with the figures of `reported_figures`."""
    rules, blocks = rules.select(places), []
    maps = rules.maps(with_gamma)
    if readings is not None:
        maps = readings.select(places).with_sliding_vols(rules, maps)
    if "vega" in maps:
        maps |= {"vega": rules.is_owner @ maps["vega"], "pillar_vega": maps["vega"]}
    for at, (_, source, price, buckets) in enumerate(sets[0].parts):
        rows = maps[source] if price is None else maps[source][:, rules.owners == price]
        blocks.append(rows if buckets is None else np.array([sets[each].parts[at].buckets for each in places]) @ rows)
    return np.concatenate(blocks, axis=1)


def _added_weights(bumps: VolBumps, figures: Figures, places: Ints) -> Floats:
    """`Law.rule` under a bump of the vols, where the only figures are what it adds to the gammas."""
    added = bumps.added_gammas(places)
    weights = np.zeros((len(places), len(figures.labels), added.shape[2]))
    weights[:, [label[0] == "gamma" for label in figures.labels]] = added
    return weights


def _vol_scales(forwards: Floats, covariance: Floats, strikes: Floats) -> Floats:
    """`vol_scale` for each sum."""
    gross = (np.abs(forwards) * np.sqrt(covariance.diagonal(axis1=1, axis2=2))).sum(axis=1)
    variances = (forwards * (covariance @ forwards[:, :, None])[:, :, 0]).sum(axis=1)
    scales = vanilla_vol_scale(variances, np.where(gross > 0, gross, 1.0), np.abs(forwards.sum(axis=1) - strikes))
    return np.where(gross > 0, scales, 1.0)
