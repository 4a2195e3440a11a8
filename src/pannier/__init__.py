"""Pannier: Monte Carlo and quasi-Monte Carlo prices of Asian, basket and spread options.

The names listed here and in `pannier.qmc` are public. Every other module is internal.
"""

from pannier.contracts.legs import Average
from pannier.contracts.trades import Call, CustomPayoff, DigitalCall, DigitalPut, Put, Swap
from pannier.errors import ConvergenceWarning, InputError
from pannier.market.assets import FX, GBM, Black, Schwartz
from pannier.market.market import Market
from pannier.market.volatility import ImpliedVols
from pannier.method import Method
from pannier.results import Estimate, Price, Progress

__version__ = "0.1.0"

__all__ = [
    "FX",
    "GBM",
    "Average",
    "Black",
    "Call",
    "ConvergenceWarning",
    "CustomPayoff",
    "DigitalCall",
    "DigitalPut",
    "Estimate",
    "ImpliedVols",
    "InputError",
    "Market",
    "Method",
    "Price",
    "Progress",
    "Put",
    "Schwartz",
    "Swap",
]
