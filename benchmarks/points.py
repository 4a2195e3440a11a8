"""Nanoseconds for each coordinate of scrambled points and of normals, set-up included, beside SciPy and NumPy."""

import functools

import numpy as np
import sobol_seq
from scipy import special, stats

import pannier as pn
from benchmarks.timing import best_seconds, print_table

POINTS, DIMENSIONS = 4096, 256


def nanoseconds(work) -> float:
    return best_seconds(work, 3) / (POINTS * DIMENSIONS) * 1e9


def rows():
    peers = {
        "sobol": lambda: stats.qmc.Sobol(DIMENSIONS).random(POINTS),
        "halton": lambda: stats.qmc.Halton(DIMENSIONS).random(POINTS),
        "random": lambda: np.random.default_rng(0).random((POINTS, DIMENSIONS)),
    }
    for name, peer in peers.items():
        draw = functools.partial(getattr(pn.qmc, name), POINTS, DIMENSIONS)
        best, fallback, other = map(nanoseconds, (draw, functools.partial(draw, backend="numpy"), peer))
        yield name, best, fallback, other, other / best
    slow = best_seconds(lambda: sobol_seq.i4_sobol_generate(40, 256), 3) / (40 * 256) * 1e9  # its most dimensions
    best = nanoseconds(lambda: pn.qmc.sobol(POINTS, DIMENSIONS))
    yield "sobol, beside sobol-seq", best, "", slow, slow / best
    uniforms = pn.qmc.sobol(POINTS, DIMENSIONS)
    best, other = nanoseconds(lambda: pn.qmc.inverse_normal(uniforms)), nanoseconds(lambda: special.ndtri(uniforms))
    yield "inverse_normal", best, "", other, other / best


if __name__ == "__main__":
    print_table(["function", "auto", "numpy backend", "peer", "peer / auto"], rows())
