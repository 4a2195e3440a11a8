from ..integration import Integral as Integral
from ..integration import integrate as integrate
from ..sequences import halton as halton
from ..sequences import inverse_normal as inverse_normal
from ..sequences import random as random
from ..sequences import sobol as sobol
from .spectrum import Spectrum as Spectrum
from .spectrum import effective_dimension as effective_dimension
