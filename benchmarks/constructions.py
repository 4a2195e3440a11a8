"""Dahl's findings on path constructions (2002, tables 3.1 and 3.2) and on effective dimension (chapter 4).

Each variance is that of a plain average of payoffs, over seeds. His runs are of unscrambled points, with 1,000 to
10,000 paths; his 64 assets are from the Oslo exchange, and these are made up.
"""

import math

import numpy as np

import pannier as pn
from benchmarks.timing import print_table

PATHS, SEEDS, RATE = 4096, 24, 0.05
TABLE_3_1 = {  # plain, recursive, bridge, SVD
    4: (0.088, 4.8e-4, 3.1e-4, 2.2e-4),
    32: (0.079, 0.021, 3.0e-4, 2.2e-4),
    256: (0.049, 0.26, 3.1e-4, 2.2e-4),
}
TABLE_3_2_GAIN = 0.0486269 / 0.000391925
EFFECTIVE_DIMENSIONS = {8: 7, 32: 16, 64: 19, 256: 21}


def even(dates: int) -> np.ndarray:
    return np.arange(1, dates + 1) / dates


def price_variance(market: pn.Market, dates: int, sequence: str, construction: str) -> float:
    def price(seed: int) -> float:
        method = pn.Method(sequence=sequence, construction=construction, seed=seed)
        chunks = pn.simulate(market, even(dates), PATHS, method, chunk=1024)
        return math.exp(-RATE) * sum(np.maximum(chunk.mean(axis=(1, 2)) - 100, 0).sum() for chunk in chunks) / PATHS

    return float(np.var([price(seed) for seed in range(SEEDS)], ddof=1))


def single_asset_rows():
    market = pn.Market({"S": pn.GBM(100, 0.4)}, rate=RATE)
    for dates, published in TABLE_3_1.items():
        yield dates, "Dahl", *published
        plain = price_variance(market, dates, "random", "cholesky")
        for sequence in ("halton", "sobol"):
            variances = [price_variance(market, dates, sequence, kind) for kind in ("cholesky", "bridge", "pca")]
            yield dates, sequence, plain, *variances


def basket_rows():
    random = np.random.default_rng(0)
    vols, betas = random.uniform(0.25, 0.6, 64), random.uniform(0.4, 0.8, 64)
    correlation = np.outer(betas, betas) + np.diag(1 - betas**2)
    market = pn.Market({f"S{i}": pn.GBM(100, vol) for i, vol in enumerate(vols)}, correlation, RATE)
    yield "Dahl", 0.0486, 0.000392, TABLE_3_2_GAIN
    for sequence in ("halton", "sobol"):
        recursive, kronecker = (price_variance(market, 32, sequence, kind) for kind in ("cholesky", "kronecker"))
        yield sequence, recursive, kronecker, recursive / kronecker


def dimension_rows():
    market = pn.Market({"F": pn.Black(100, 0.4)})
    for dates, published in EFFECTIVE_DIMENSIONS.items():
        spectrum = pn.qmc.effective_dimension(pn.Call(pn.Average("F", even(dates)), 100), market)
        yield dates, published, spectrum.dimension, spectrum.decay


if __name__ == "__main__":
    print_table(["dates", "points", "plain", "recursive", "bridge", "SVD"], single_asset_rows())
    print()
    print_table(["64 assets, 32 dates", "recursive", "Kronecker", "ratio"], basket_rows())
    print()
    print_table(["dates", "Dahl's dimension", "dimension", "decay"], dimension_rows())
