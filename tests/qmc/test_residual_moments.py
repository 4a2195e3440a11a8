"""The series for expm1(C − bbᵀ) against the dense matrix."""

import numpy as np
import pytest

import pannier as pn
from pannier.problem.reduction import reduce
from pannier.qmc import residual_moments
from tests.qmc.cases import CASES, assets, basket, problem_of

WITHOUT_SERIES = "dependent terms", "converted and geometric", "zero and tiny vols"


def check(problem):
    dense, forwards = problem.covariance.dense, problem.forwards
    slopes = dense @ forwards / np.sqrt(forwards @ dense @ forwards)
    vectors = np.column_stack([forwards, forwards * slopes, np.cos(np.arange(len(slopes)))])
    products = residual_moments.residual_moments_times(problem.covariance, slopes, vectors)
    errors = np.abs(products - np.expm1(dense - np.outer(slopes, slopes)) @ vectors)
    assert (errors <= 1e-14 * dense.max() * np.abs(vectors).sum(axis=0)).all()


@pytest.mark.parametrize("name", sorted(CASES.keys() - set(WITHOUT_SERIES)))
def test_the_series_is_the_dense_product(name, monkeypatch):
    monkeypatch.setattr(residual_moments, "_has_quicker_series", lambda covariance: True)
    monkeypatch.setattr(residual_moments, "_CHUNK_CELLS", 5000)
    check(problem_of(name))


def test_sums_of_links_and_high_variances_take_the_dense_product():
    for name in WITHOUT_SERIES:
        check(problem_of(name))
    check(reduce(*basket(assets(1, lambda i: pn.Black(100, 4.0)), 252)))
