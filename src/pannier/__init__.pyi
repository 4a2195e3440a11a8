from . import qmc as qmc
from .contracts.legs import Average as Average
from .contracts.trades import Call as Call
from .contracts.trades import CustomPayoff as CustomPayoff
from .contracts.trades import DigitalCall as DigitalCall
from .contracts.trades import DigitalPut as DigitalPut
from .contracts.trades import Put as Put
from .contracts.trades import Swap as Swap
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .jobs.run import run as run
from .market.assets import FX as FX
from .market.assets import GBM as GBM
from .market.assets import Black as Black
from .market.assets import Schwartz as Schwartz
from .market.market import Market as Market
from .market.volatility import ImpliedVols as ImpliedVols
from .method import Method as Method
from .pricing import price as price
from .results import Estimate as Estimate
from .results import Price as Price
from .results import Progress as Progress

__version__: str
