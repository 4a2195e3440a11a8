"""Each sequence and construction, through `pn.price`, against prices from outside Pannier."""

import numpy as np
import pytest
from scipy import stats

import pannier as pn
from benchmarks.workloads import CONVERGED, workload


@pytest.mark.parametrize("sequence", ["sobol", "halton", "random"])
@pytest.mark.parametrize("construction", ["auto", "pca", "kronecker", "bridge", "cholesky"])
@pytest.mark.parametrize("name", ["basket-2x10", "asian-1x252"])
def test_every_pairing_gives_the_converged_price(name, construction, sequence):
    price = pn.price(*workload(name), pn.Method(paths=2048, sequence=sequence, construction=construction))
    assert abs(price.value - CONVERGED[name][0]) < 4 * np.hypot(price.stderr, CONVERGED[name][1])
    assert price.stderr < 1e-4 * price.value
    assert not price.biased


def test_truncation_to_one_factor_gives_that_models_price():
    times, market = np.arange(1, 13) / 12, pn.Market({"F": pn.Black(100, 0.4)})
    values, vectors = np.linalg.eigh(0.4**2 * np.minimum.outer(times, times))
    loadings = np.abs(vectors[:, -1]) * np.sqrt(values[-1])
    grid = np.linspace(-9, 9, 200_001)
    average = 100 * np.exp(np.outer(grid, loadings) - loadings**2 / 2).mean(axis=1)
    expected = (np.maximum(average - 100, 0) * stats.norm.pdf(grid)).sum() * (grid[1] - grid[0])
    price = pn.price(pn.Call(pn.Average("F", times), 100), market, pn.Method(variance_fraction=0.5))
    assert price.biased
    assert price.value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("construction", ["auto", "kronecker"])
def test_truncation_keeps_the_forward(construction):
    trade, market = workload("basket-2x10")
    method = pn.Method(variance_fraction=0.9, construction=construction, rtol=1e-6)
    call, put = (pn.price(kind(trade.legs, 170), market, method) for kind in (pn.Call, pn.Put))
    assert call.biased
    assert call.value - put.value == pytest.approx(10, abs=1e-4)
