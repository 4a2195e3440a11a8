"""The primitives that only the host runs, always in double precision: small quadratures, and the set-up of a stack.

A *stack* is many small options of one padded width. Its arrays have a row for each option, `covariance` has a matrix C
for each, and no row's bits depend on another. `estimators/stacked` says what the results are for.
"""

import abc
from typing import NamedTuple

from pannier.core.arrays import Floats
from pannier.kernels.backend import Backend

QuadratureFactors = tuple[list[float], list[list[float]], list[float]]  # slopes, factors, strengths
ProductRuleSums = tuple[int, list[float], list[float], list[float]]  # nodes, prices, absolute sums, mean crossings

DIRECTION_STEPS, ROOT_STEPS = 3, 3  # of the search for a design point: those that turn its direction, and the rest
FARTHEST_ROOT = 37.0  # standard deviations, just short of where the normal density underflows
SUBSPACE_STEPS = 3
# Each variance is raised by this share, so that a singular C has a factor. The controls' means stay those of C, so
# only the small part that is simulated moves, by about the same share.
RIDGE = 1e-12


class DesignSearch(NamedTuple):
    """Where the search for each row's design point ended. A row with no root has numbers that may not be finite."""

    direction: Floats  # a
    slopes: Floats  # b = C a / √(aᵀ C a)
    at_root: Floats  # g_k exp(b_k z − b_k² / 2)
    masses: Floats  # Φ(b_k − z), less 1 if z < 0: a tail that points away from zero keeps a far strike's digits
    roots: Floats  # z
    last_steps: Floats  # of Newton's method, in z
    variances: Floats  # aᵀ C a
    probabilities: Floats  # as `masses`, for a slope of 0


class SetUpBackend(Backend):
    """A backend on the host. Quadrature takes microseconds, so it works on lists, which cost less than small arrays."""

    @abc.abstractmethod
    async def design_search(self, forwards: Floats, strikes: Floats, covariance: Floats) -> DesignSearch:
        """Starts from a = g and z = 0. Each step sets b from a, takes one of Newton's for z, and sets a to `at_root`.

        After `DIRECTION_STEPS`, b is set once more and only z moves. Newton's method is on ln long − ln short, the
        logarithms of the two sides of Σ `at_root` = strike, which is nearly linear in z.
        """

    @abc.abstractmethod
    async def control_moments(self, covariance: Floats, slopes: Floats, of_u: Floats) -> Floats:
        """Returns the means of u², u v, v², u³ and u² v, as (5, rows), for u = Σ of_u (L − 1) and v = Σ of_u b (L − 1).

        The L_k are lognormal with a mean of 1, and their logarithms have the covariance C − b bᵀ. With M = exp of that,
        less 1, E[(L_i − 1)(L_j − 1)(L_k − 1)] = M_ij M_ik + M_ij M_jk + M_ik M_jk + M_ij M_jk M_ik.
        """

    @abc.abstractmethod
    async def residual_factors(
        self, covariance: Floats, direction: Floats, slopes: Floats, weights: Floats, starts: Floats
    ) -> tuple[Floats, Floats]:
        """Returns roots of C − b bᵀ, (rows, width, width − 1), and their first columns' shares of weighted variance.

        With C = L Lᵀ by Cholesky, and Q orthogonal with Lᵀa as its first column, the other columns of L Q are such a
        root. The next few columns of Q come from `SUBSPACE_STEPS` of subspace iteration from the rows of `starts`
        (Golub and Van Loan, *Matrix Computations*, section 8.2). They need not converge: the root is exact for any Q.
        A matrix that is not positive semi-definite gets NaN.
        """

    @abc.abstractmethod
    def quadrature_factors(self, forwards: list[float], covariance: list[list[float]]) -> QuadratureFactors | None:
        """For two to four terms, returns b, the a_j and their strengths, with C = b bᵀ + Σ a_j a_jᵀ, or None.

        None means that C is nearly singular. The slopes b have the signs of the forwards, so the sum rises with their
        normal z on every path. A factor a_j's strength is how far it moves the terms, relative to how far z moves their
        sum.
        """

    @abc.abstractmethod
    def product_rules(
        self,
        forwards: list[float],
        slopes: list[float],
        factors: list[list[float]],
        strikes: list[float],
        digital: bool,
        side: int,
        rules: list[list[bytes]],
    ) -> list[ProductRuleSums]:
        """Integrates the price of a call (`side` 1) or a put (−1) over z exactly, and over the factors by each rule.

        A rule has each factor's nodes and then its weights, as the bytes of doubles, which reach C++ soonest. Its sums
        are the number of nodes and, for each strike, the means of the price, of the absolute sum of its parts, and of
        the z at which the sum crosses the strike. That z is huge if it was not found at some node.
        """
