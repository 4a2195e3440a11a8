"""What an inner simulation provides. A *reference* value is an accurate one, against which faster ones are checked."""

import abc

import numpy as np

from pannier.core.arrays import Floats
from pannier.estimators.estimator import PILOT_SCRAMBLE
from pannier.kernels.backend import Backend
from pannier.kernels.plans import Block

SCRAMBLES = 8  # independent randomisations behind a reference value
FIRST_SCRAMBLE = PILOT_SCRAMBLE + 1_000  # clear of the scrambles of the scenarios and their pilots
TABLE_CELLS = 1 << 17  # terms × scenarios in one table of multipliers
_BASE_PATHS = 4_096  # for the value in the base scenario


class InnerEstimator(abc.ABC):
    """Estimates an aged trade's value in given scenarios from a block of inner paths."""

    path_multiple = 1  # paths taken for each one that a pre-integrated estimator would take

    @abc.abstractmethod
    def means(self, backend: Backend, log_returns: Floats, block: Block) -> Floats:
        """Returns the value in money from each of the block's scrambles: (scrambles, scenarios)."""

    def reference(self, backend: Backend, log_returns: Floats, paths: int) -> Floats:
        """Returns independent values, (`SCRAMBLES`, scenarios), jointly as good as `paths` pre-integrated paths."""
        scrambles = range(FIRST_SCRAMBLE + 1, FIRST_SCRAMBLE + 1 + SCRAMBLES)
        return self.means(backend, log_returns, Block(scrambles, 0, paths * self.path_multiple // SCRAMBLES))

    def base_value(self, backend: Backend, risk_factor_count: int) -> float:
        """Returns an accurate value in the base scenario, where no price has moved."""
        return float(self.reference(backend, np.zeros((risk_factor_count, 1)), _BASE_PATHS).mean())


def split_block(block: Block, most: int) -> list[Block]:
    """Splits a block into consecutive ones of at most `most` paths."""
    return [Block(block.scrambles, start, min(most, block.count - start)) for start in range(0, block.count, most)]
