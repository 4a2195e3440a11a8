"""A scenario's *state* is the few numbers that set a trade's law: its vols and, on a smile by strike, its prices.

`interpolation.py` builds pricers on a lattice of states.
"""

import abc

import numpy as np

from pannier.core.arrays import Floats
from pannier.market.market import risk_factors
from pannier.market.volatility import Smile
from pannier.problem.law.smile_reading import level_parts
from pannier.risk.revaluation.ageing.aged_trade import AgedTrade
from pannier.risk.revaluation.ageing.moved_laws import moved_laws
from pannier.risk.revaluation.ageing.moving_trade import MovingTrade

_FIRST_KNOT = 0.005  # on an axis, for each of the main axes that there is
_FIRST_SCALED_KNOTS = 0.03, 0.015  # of a vol and of a price, where each pricer scales its own vols
_USUAL_VOL = 0.3  # the unit of a shift in a lognormal vol


class States(abc.ABC):
    """A trade's states. They come in `blocks` of like numbers, such as its prices' vols.

    Each number has its first knot at its entry in `spacings`.
    """

    blocks: list[int]
    spacings: Floats

    @abc.abstractmethod
    def of(self, moves: Floats) -> Floats:
        """Returns the scenarios' states, in columns."""

    @abc.abstractmethod
    def trade_at(self, state: Floats) -> AgedTrade: ...

    def prepare(self, states: Floats) -> None:  # noqa: B027
        """Does for all these states at once whatever makes `trade_at` quicker."""

    def seen_from(self, state: Floats, states: Floats, moves: Floats) -> Floats:
        """Returns the `moves` of scenarios with these `states`, as the pricer of `state` reads them."""
        return moves


class Multipliers(States):
    """The logarithms of the multipliers of the drivers' vols."""

    def __init__(self, trade: MovingTrade) -> None:
        assert trade.response is not None
        self.aged, self.response, count = trade.aged, trade.response, len(trade.response.follows)
        self.blocks, self.spacings = [count], np.full(count, _FIRST_KNOT * min(count, 2))

    def of(self, moves: Floats) -> Floats:
        return np.log(np.maximum(self.response.multipliers(moves), 1e-6))

    def trade_at(self, state: Floats) -> AgedTrade:
        return self.response.scaled(self.aged, np.exp(state))


class MarketMoves(States):
    """The moves in the prices' vols, each relative to its size, and then those of the prices that slide on a smile."""

    def __init__(self, trade: MovingTrade) -> None:
        self.trade, self.first_vol_row = trade, len(trade.aged.risk_factors)
        self.vol_count, self.is_shift = trade.input_count - self.first_vol_row, trade.valuation.vol_moves == "shifts"
        count = self.vol_count + len(trade.sliding)
        self.blocks = [self.vol_count, len(trade.sliding)]
        self.spacings = np.full(count, _FIRST_KNOT * min(count, 2))
        self.units = np.array([each.normal_vol or _USUAL_VOL for each in trade.aged.jacobian.processes])
        self.is_linear = self.is_shift  # so that a vol of zero can be shifted. Otherwise states are logarithms
        self._prepared = dict[bytes, AgedTrade]()

    def of(self, moves: Floats) -> Floats:
        vols = moves[self.first_vol_row :]
        vols = vols / self.units[:, None] if self.is_shift else vols
        vols = vols if self.is_linear else np.log(np.maximum(1 + vols, 1e-6))
        return np.vstack([vols, self.trade.total_moves(moves)[self.trade.sliding]]) if self.trade.sliding else vols

    def trade_at(self, state: Floats) -> AgedTrade:
        """Another thread may have taken the prepared trade. It is made again in the same way, to the last digit."""
        key = state.tobytes()
        found = self._prepared.pop(key, None) or self._on_moved_laws(state[:, None]).get(key)
        return found or self.trade.repriced(self._moves_at(state))

    def prepare(self, states: Floats) -> None:
        self._prepared |= self._on_moved_laws(states)

    def _on_moved_laws(self, states: Floats) -> dict[bytes, AgedTrade]:
        """Returns the trade at each state that has `moved_laws`. If none can, it makes the fits for `repriced`."""
        states = states[:, states.any(axis=0)]  # today's law is known
        if not states.size:
            return {}
        moves = np.transpose([self._moves_at(each) for each in states.T])
        if (laws := moved_laws(self.trade, moves)) is None:
            self.trade.fit_together(moves)
            return {}
        return {states[:, at].tobytes(): laws.trade(at) for at in np.flatnonzero(laws.is_valid).tolist()}

    def _moves_at(self, state: Floats) -> Floats:
        vols, totals = np.split(state, [self.vol_count])
        vols = vols if self.is_linear else np.expm1(vols)
        return np.append(self.trade.log_returns_of(totals), vols * self.units if self.is_shift else vols)


class ScaledMarketMoves(MarketMoves):
    """Those states, for pricers that scale each price's vols by the ratio of the scenario's vol at the money to theirs.

    Only the change in the shape of each fitted smile is left to interpolate. So the knots are further apart.
    """

    def __init__(self, trade: MovingTrade) -> None:
        super().__init__(trade)
        jacobian, factors = trade.aged.jacobian, risk_factors(trade.valuation.market)
        self.spacings = np.repeat(_FIRST_SCALED_KNOTS, self.blocks)
        # Each price's vol at the money, at the quoted expiry that is nearest to the trade's last fixing.
        self.vols, self.smiles = np.zeros(len(jacobian.names)), dict[int, tuple[Smile, slice, float, float]]()
        for price, process in enumerate(factors.processes[name] for name in jacobian.names):
            vol = process.drivers[0].vol
            at = int(np.abs(vol.pillars - jacobian.links.time.max()).argmin())
            if isinstance(vol, Smile):
                forwards, constant, _ = level_parts(process, vol, trade.valuation.horizon)
                self.vols[price] = vol.read(forwards + constant)[0][at]
                if price in trade.sliding and vol.is_by_strike:
                    self.smiles[price] = vol, slice(at, at + 1), forwards.item(at), constant.item(at)
            else:
                self.vols[price] = vol.implied[at]
        # A shift's unit is the asset's mean vol at the money. It is the same for all trades, so they share the fits.
        self.assets, self.is_linear = [factors.asset_of[name] for name in jacobian.names], False
        if self.is_shift:
            self.units = np.array([trade.valuation.mean_vol(asset) for asset in self.assets])

    @property
    def total_vols(self) -> Floats:
        """Each price's vol times the root of the time to the trade's last fixing."""
        return np.maximum(self.vols * np.sqrt(self.trade.aged.jacobian.links.time.max()), 1e-6)

    def seen_from(self, state: Floats, states: Floats, moves: Floats) -> Floats:
        if not (self.smiles or self.is_shift) and self.vol_count:
            ratios = np.expm1(states[: self.vol_count] - state[: self.vol_count, None])
            return np.vstack([moves[: self.first_vol_row], ratios])
        both = np.column_stack([state, states])
        vols = np.repeat(self.vols[:, None], both.shape[1], axis=1)
        for price, (smile, pillar, forward, constant) in self.smiles.items():
            totals = both[self.vol_count + self.trade.sliding.index(price), None]
            vols[price] = smile.vols_at(forward * np.exp(totals) + constant, pillar)[0]
        if self.vol_count:
            own = both[: self.vol_count]
            vols = vols + np.expm1(own) * self.units[:, None] if self.is_shift else vols * np.exp(own)
        vols = np.maximum(vols, 1e-12)
        return np.vstack([moves[: self.first_vol_row], vols[:, 1:] / vols[:, :1] - 1])
