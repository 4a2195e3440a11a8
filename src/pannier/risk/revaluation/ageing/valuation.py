"""What a book is valued with, and the markets that its scenarios lead to."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import numpy as np

from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.cpu_fallback import compiled
from pannier.market import bumps
from pannier.market.market import Market, risk_factors
from pannier.market.process import Process
from pannier.market.risk_factors import RiskFactors
from pannier.market.volatility import PriceMoves, Smile
from pannier.problem.law.smile_reading import level_parts

if TYPE_CHECKING:  # it needs SciPy, which is slow to import
    from pannier.problem.smiles.moved import MovedPrice
    from pannier.problem.smiles.process import ConsistentPrice

# What a scenario's move y in a price's vols means: they are multiplied by 1 + y, or y is added to its quoted vols.
VolMoves: TypeAlias = Literal["multipliers", "shifts"]
Moves: TypeAlias = Sequence[tuple[str, float]]  # by the name of a price


@dataclasses.dataclass(frozen=True)
class Valuation:
    """The market and the methods by which holdings are valued.

    `horizon` is in years, `revaluation` names the kind of pricer, and `inner_paths` is for nested simulation. With
    `vol_moves`, each scenario's log returns are followed by a vol move for each of the market's prices.
    """

    market: Market
    method: Method
    horizon: float
    revaluation: str
    inner_paths: int
    vol_moves: VolMoves | None = None
    draws_touches: bool = False  # of continuous barriers, between the dates of a scenario
    _moved: dict[object, Market] = dataclasses.field(default_factory=dict, init=False, compare=False, repr=False)
    _fits: dict[object, dict[int, dict[str, Process]]] = dataclasses.field(
        default_factory=dict, init=False, compare=False, repr=False
    )
    _mean_vols: dict[str, float] = dataclasses.field(default_factory=dict, init=False, compare=False, repr=False)
    _moved_prices: dict[tuple[str, bytes], "MovedPrice"] = dataclasses.field(
        default_factory=dict, init=False, compare=False, repr=False
    )

    def moved_price(self, name: str, moves: PriceMoves) -> "MovedPrice":
        """Returns a fitted price after these moves. Each is kept, so that the other trades share its fits."""
        from pannier.problem.smiles.moved import MovedPrice

        if (key := (name, np.array(moves).tobytes())) not in self._moved_prices:
            price = cast("ConsistentPrice", risk_factors(self.market).fitted[name])
            is_compiled = self.method.backend != "numpy" and compiled.why_unavailable() is None
            self._moved_prices[key] = MovedPrice.of(price, moves, compiled.fit_smiles if is_compiled else None)
        return self._moved_prices[key]

    def mean_vol(self, asset: str) -> float:
        """Returns the mean of the asset's quoted vols at the money, over its prices and their expiries."""
        if asset not in self._mean_vols:
            factors, means = risk_factors(self.market), []
            for process in (factors.processes[name] for name in factors.prices_of(asset, "asset")):
                if isinstance(vol := process.drivers[0].vol, Smile):
                    forwards, constant, _ = level_parts(process, vol, 0.0)
                    means.append(vol.read(forwards + constant)[0].mean())
                else:
                    means.append(vol.implied.mean())
            self._mean_vols[asset] = float(np.mean(means))
        return self._mean_vols[asset]

    def moved_market(self, vol_moves: Moves, price_moves: Moves = ()) -> Market:
        """Returns the market after these moves, by price. Each is kept for the other trades."""
        vols, prices = (tuple(each for each in moves if each[1]) for moves in (vol_moves, price_moves))
        if (market := self._moved.get((vols, prices))) is None:
            market, processes = self.market, risk_factors(self.market).processes
            if prices:
                changes = {name: processes[name].unit * processes[name].change_of(np.array(x)) for name, x in prices}
                levels = {name: processes[name].price + float(change) for name, change in changes.items()}
                market = bumps.with_prices(self.moved_market(vols), levels)
            elif vols and self.vol_moves == "shifts":
                market = bumps.with_vol_shifts(market, dict(vols))
            elif vols:
                market = bumps.with_vol_multipliers(market, {name: 1 + move for name, move in vols})
            self._moved[vols, prices] = market
        self._share_fits(market, dict(vols), dict(prices))
        return market

    def fit_together(self, names: Sequence[str], scenarios: Sequence[tuple[Moves, Moves]]) -> None:
        """Fits the consistent smiles of these prices on the `moved_market` of each scenario, in one batch."""
        today, markets = risk_factors(self.market), list[tuple[RiskFactors, dict[str, float], dict[str, float]]]()
        for vols, prices in scenarios:
            with contextlib.suppress(InputError):  # whoever values a trade there meets the cause
                markets.append((risk_factors(self.moved_market(vols, prices)), dict(vols), dict(prices)))
        alike: dict[tuple[str, float | None, float | None], list[RiskFactors]] = {}
        for (factors, own_vols, own_prices), name in itertools.product(markets, today.fitted.keys() & names):
            if name not in factors.fitted and name in factors.skewed:
                alike.setdefault((name, own_vols.get(name), own_prices.get(name)), []).append(factors)
        moved = [
            (cast("ConsistentPrice", today.fitted[name]), homes[0].processes[name], homes[0].skewed[name])
            for (name, _, _), homes in alike.items()
        ]
        with contextlib.suppress(InputError):
            fits = moved[0][0].refitted(moved, self.horizon) if moved else []
            for fitted, ((name, _, _), homes) in zip(fits, alike.items(), strict=True):
                for factors in homes:
                    factors.fitted.setdefault(name, fitted)

    def _share_fits(self, market: Market, vols: dict[str, float], prices: dict[str, float]) -> None:
        """A smile's fit takes milliseconds, and depends only on its own price's moves, so markets share them."""
        factors, today = risk_factors(market), risk_factors(self.market)
        moved_assets = {factors.asset_of[name] for name in (*vols, *prices)}
        for name in factors.skewed.keys() - factors.fitted.keys():
            if name in vols or name in prices:
                homes = self._fits.setdefault((name, vols.get(name), prices.get(name)), {})
                homes[id(factors.fitted)] = factors.fitted
                if found := [home[name] for home in list(homes.values()) if name in home]:
                    factors.fitted[name] = found[0]
            elif name in today.fitted and factors.asset_of[name] not in moved_assets:
                factors.fitted[name] = today.fitted[name]
