"""Checks trades on one asset whose consistent smile changes only with its vols, without a fit in every scenario.

A formula is re-priced with today's vols, which measures its error, and `revaluation/vol_polynomial.py`
supplies the effect of the vols' move. A simulated payoff is re-priced on the few markets that it is interpolated
between. A few scenarios of the tail, the *probes*, are also re-priced on their own moved markets. The largest
difference between the two there is taken as the error that the sample has not measured.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from pannier.core.arrays import Floats, Ints
from pannier.core.caveats import holding_warnings
from pannier.core.errors import InputError
from pannier.kernels.backend import Backend
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade, on_host
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade
from pannier.risk.revaluation.book import Book, holding_error
from pannier.risk.revaluation.pricers.formula import Pricer
from pannier.risk.revaluation.pricers.inner_estimator import SCRAMBLES
from pannier.risk.revaluation.pricers.interpolation import InterpolatedPricer
from pannier.risk.revaluation.pricers.nested import NestedPricer, nested
from pannier.risk.revaluation.pricers.position import STACKED_ROW_COST
from pannier.risk.revaluation.profits import host_log_returns
from pannier.risk.revaluation.vol_polynomial import VolPolynomial
from pannier.risk.revaluation.workers import PIECE_COST, Workers, batches
from pannier.risk.scenarios.scenario_set import ScenarioSet
from pannier.risk.tail.quantiles import LossSample
from pannier.risk.tail.reference import ReferenceProfits, reference_profits

_TAIL = 1.25  # times the tail's probability, which takes in the scenarios around VaR
_TRADES_PER_TASK = 32  # for formulas; a simulated payoff is a task of its own
_FEWEST_SCENARIOS = 24  # with fewer, each is simply re-priced on its own market

_Probed: TypeAlias = tuple[MovingTrade, VolPolynomial | InterpolatedPricer, Ints]  # with its rows of a scenario


def can_probe(book: Book, scenarios: ScenarioSet) -> bool:
    """Whether there are enough scenarios, and the book's own pricers value all of them."""
    is_one_market = len(scenarios.markets) == 1 and scenarios.markets[0] is book.valuation.market
    return is_one_market and scenarios.vol_moves == book.valuation.vol_moves and scenarios.count >= _FEWEST_SCENARIOS


class _Sample(NamedTuple):
    """The book's `moves` in the sampled scenarios, of which those at the places `probes` are probes."""

    moves: Floats
    probes: Ints
    paths: int


@dataclasses.dataclass(frozen=True, eq=False)
class Probing:
    """The positions that are `probed`, by their places. In `book` a formula costs what held vols would."""

    book: Book
    probed: dict[int, _Probed]

    @classmethod
    def of(cls, book: Book, scenarios: ScenarioSet) -> "Probing | None":
        positions, probed = list(book.positions), dict[int, _Probed]()
        for at, position in enumerate(book.positions if can_probe(book, scenarios) else ()):
            if isinstance(pricer := position.pricer, VolPolynomial):
                held = dataclasses.replace(position, pricer=pricer.pricers[0], reference_setup_cost=STACKED_ROW_COST)
                positions[at], probed[at] = held, (pricer.trade, pricer, book.rows[at])
            elif isinstance(pricer, InterpolatedPricer) and (own := pricer.one_vol_states) and pricer.vol_axes is None:
                probed[at] = own.trade, pricer, book.rows[at]  # a simulated payoff
        return cls(Book(book.valuation, positions, book.risk_factors), probed) if probed else None

    def reference(
        self, workers: Workers, scenarios: ScenarioSet, sample: LossSample, tails: Floats, indices: Ints, paths: int
    ) -> ReferenceProfits:
        """Returns the profits in the scenarios `indices`. `tails` are the probabilities beyond each VaR."""
        book, moves = self.book, host_log_returns(workers, scenarios.generator, indices)
        replicates, by_position = np.zeros((SCRAMBLES, len(indices))), np.empty((len(book.positions), len(indices)))
        if others := [at for at in range(len(book.positions)) if at not in self.probed]:
            rest = Book(book.valuation, [book.positions[at] for at in others], book.risk_factors)
            found = reference_profits(workers, 0.3, rest, scenarios, indices, paths)
            replicates, by_position[others] = found.replicates, found.by_position
        shared = _Sample(moves, self._probes(moves, sample.losses[indices], sample, tails), paths)
        listed, misses = list(self.probed.values()), np.zeros(len(shared.probes))
        shares = [1.0 if trade.aged.is_simulated else 1 / _TRADES_PER_TASK for trade, _, _ in listed]
        tasks = [listed[part] for part in batches([PIECE_COST * each for each in shares])]
        results = (each for own in workers.map(_each_probed, shared, tasks, 0.3) for each in own)
        for at, (profits, missed) in zip(self.probed, results, strict=True):
            replicates, by_position[at], misses = replicates + profits, profits.mean(axis=0), misses + missed
        return ReferenceProfits(replicates, by_position, float(np.abs(misses).max()))

    def _probes(self, moves: Floats, losses: Floats, sample: LossSample, tails: Floats) -> Ints:
        """They are the nearest to each VaR, and the one with the largest vol moves in the rest of the tail."""
        chosen = [np.abs(losses - sample.var(each)).argmin() for each in tails.tolist()]
        vol_rows = sorted({rows.item(-1) for _, _, rows in self.probed.values()})
        sizes = np.linalg.norm(moves[vol_rows], axis=0) * (losses >= sample.var(min(_TAIL * tails.max(), 0.75)))
        sizes[chosen] = 0.0
        return np.unique([*chosen, sizes.argmax()])


def _each_probed(sample: _Sample, task: Sequence[_Probed], backend: Backend) -> list[tuple[Floats, Floats]]:
    found = []
    for trade, pricer, rows in task:
        try:
            with backend.translating_memory_errors(), holding_warnings():  # today's have been passed on
                found.append(_probed(trade, pricer, sample.moves[rows], sample, backend))
        except InputError as error:
            raise holding_error(trade.holding, error) from None
    return found


def _probed(
    trade: MovingTrade, pricer: VolPolynomial | InterpolatedPricer, moves: Floats, sample: _Sample, backend: Backend
) -> tuple[Floats, Floats]:
    """Returns one trade's profits, (scrambles, scenarios), and by how much they miss its repricing in each probe."""

    def reference(aged: AgedTrade, log_returns: Floats) -> Floats:
        return nested(aged, trade.valuation.method).reference(backend, log_returns, sample.paths)

    def simulated(vertex: Pricer, own: Floats) -> Floats:
        return cast("NestedPricer", vertex).inner.reference(backend, own, sample.paths)

    if isinstance(pricer, VolPolynomial):
        both = np.hstack([moves, moves])
        both[len(trade.aged.risk_factors) :, moves.shape[1] :] = 0.0
        moved, held = on_host(backend, pricer.values(backend, backend.xp.asarray(both))).reshape(2, -1)
        values = reference(trade.aged, moves) + moved - held
    else:
        values = pricer.interpolated(backend, moves, simulated, SCRAMBLES)
    trade.fit_together(moves[:, sample.probes])
    exact = [reference(trade.repriced(each), each[:, None]).mean() for each in moves.T[sample.probes]]
    today = reference(trade.today, np.zeros((len(trade.today.risk_factors), 1)))
    return values - today, exact - values[:, sample.probes].mean(axis=0)
