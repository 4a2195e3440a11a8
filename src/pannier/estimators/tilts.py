"""Where to draw the residual factors, so that no part of the remainder is too rare for the error bar to see."""

import math

import numpy as np

from pannier.arrays import Floats
from pannier.kernels.plans import Tilt

WIDENED, WIDENING = 3, 1.5
COVERED = 2.0  # the squared distance from a centre that its own points reach often enough
_MOST_CENTRES = 64


def covering_centres(targets: Floats) -> tuple[Floats, Floats]:
    """Some rows of `targets`, farthest first, and every row's squared distance from them and the origin."""
    gaps, chosen = (targets * targets).sum(axis=1), []
    while len(chosen) < _MOST_CENTRES and gaps.max(initial=0.0) > COVERED:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, ((targets - targets[chosen[-1]]) ** 2).sum(axis=1))
    return targets[chosen], gaps


def mixture(centres: Floats, inputs: int, widened: int = WIDENED, widening: float = WIDENING) -> Tilt:
    """Half of the points or more about the origin, and the rest about `centres`, with the leading factors widened.

    The shares are powers of two, so that each centre gets a whole net of Sobol's points.
    """
    widened = min(widened, inputs)
    if not len(centres):
        return Tilt.widening(np.full(widened, widening))
    beyond = np.cumsum(centres[:, ::-1] ** 2, axis=1).max(axis=0)[::-1]
    tilted = max(widened, np.count_nonzero(beyond > 0.1))
    share = 0.5 ** (1 + math.ceil(math.log2(len(centres))))
    shifts = np.zeros((1 + len(centres), tilted))
    shifts[1:, : centres.shape[1]] = centres[:, :tilted]
    shares = np.array([1 - share * len(centres)] + [share] * len(centres))
    return Tilt(np.where(np.arange(tilted) < widened, widening, 1.0), shifts, shares)
