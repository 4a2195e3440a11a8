"""Effective dimension against Dahl's figures and the closed-form spectrum of a random walk."""

import numpy as np
import pytest

import pannier as pn
from pannier.problem.reduction import reduce
from pannier.qmc.constructions import construct
from tests.qmc.cases import CASES, assets


def asian(dates, power=1.0):
    return pn.Call(pn.Average("A0", (np.arange(1, dates + 1) / dates) ** power), 50), assets(1)


def walk_eigenvalues(dates):
    return 0.25 / dates / np.sin((2 * np.arange(dates) + 1) * np.pi / (4 * dates + 2)) ** 2


@pytest.mark.parametrize(("dates", "dimension"), [(8, 7), (32, 16), (64, 19), (256, 21)])
def test_dahls_effective_dimensions(dates, dimension):
    spectrum = pn.qmc.effective_dimension(*asian(dates))
    assert spectrum.dimension == dimension
    np.testing.assert_allclose(spectrum.eigenvalues, 0.2**2 * walk_eigenvalues(dates), rtol=1e-9)


@pytest.mark.parametrize(("power", "decay"), [(1.0, -1.37), (0.5, -1.55), (0.1, -2.38)])
def test_dahls_decay_exponents(power, decay):
    assert pn.qmc.effective_dimension(*asian(64, power)).decay == pytest.approx(decay, abs=0.01)


def test_a_large_index_has_the_products_of_two_spectra():
    market = assets(40, lambda i: pn.Black(100, 1.0), correlation=0.3)
    trade = pn.Call([pn.Average(name, np.arange(1, 253) / 252) for name in market.assets], 4000)
    expected = np.sort(np.outer([0.7 + 40 * 0.3] + [0.7] * 39, walk_eigenvalues(252)), axis=None)[::-1]
    np.testing.assert_allclose(pn.qmc.effective_dimension(trade, market).eigenvalues, expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["spread", "rolling futures", "zero and tiny vols"])
def test_the_dimension_is_what_variance_fraction_simulates(name):
    problem = reduce(*CASES[name]()).random_part()
    construction = construct(problem.covariance, pn.Method(variance_fraction=0.97), problem.forwards)
    assert pn.qmc.effective_dimension(*CASES[name](), 0.97).dimension == construction.factor.inputs


def test_too_few_factors_have_no_decay():
    certain = pn.qmc.effective_dimension(asian(5)[0], assets(1, lambda i: pn.Black(50, 0)))
    single = pn.qmc.effective_dimension(*asian(1))
    assert (certain.dimension, certain.decay, single.dimension, single.decay) == (0, None, 1, None)


def test_a_share_out_of_range_is_refused():
    with pytest.raises(pn.InputError, match="variance_fraction: 99 is out of range"):
        pn.qmc.effective_dimension(*asian(8), 99)
