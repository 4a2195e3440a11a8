"""Pannier: Monte Carlo and quasi-Monte Carlo prices of Asian, basket and spread options.

The names in `__init__.pyi`, and those of `pannier.qmc`, are public. Every other module is internal. Each name is
imported on first use, so that a command pays only for what it runs.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
