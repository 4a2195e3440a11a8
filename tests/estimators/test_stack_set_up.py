"""The set-up of a stack meets its defining equations, with each instruction set and with NumPy."""

import itertools

import numpy as np
import pytest

from pannier.cpu_fallback.compiled import CompiledBackend, instruction_sets
from pannier.cpu_fallback.numpy_backend import NumpyBackend
from pannier.kernels.interleaving import completed


@pytest.fixture(params=["numpy", *instruction_sets()])
def host(request):
    return NumpyBackend() if request.param == "numpy" else CompiledBackend(instruction_set=request.param)


def spreads(terms, width, rows=5):
    """Options on a rising price less a smaller one, padded to `width`."""
    random = np.random.default_rng(terms)
    forwards, covariance = np.zeros((rows, width)), np.zeros((rows, width, width))
    is_short = np.arange(terms) % 3 == 2
    for row in range(rows):
        times, vols = random.uniform(0.1, 3, terms), random.uniform(0.2, 0.6, terms)
        correlation = np.where(is_short[:, None] == is_short, 1.0, 0.6)
        forwards[row, :terms] = np.where(is_short, -0.5, 1) * random.uniform(1, 2, terms)
        covariance[row, :terms, :terms] = correlation * np.outer(vols, vols) * np.minimum.outer(times, times)
    return forwards, forwards.sum(axis=1) * random.uniform(0.8, 1.3, rows), covariance


SHAPES = [(3, 4), (5, 8), (21, 24), (37, 40)]


@pytest.mark.parametrize(("terms", "width"), SHAPES)
def test_the_conditional_mean_meets_the_strike_at_the_root(host, terms, width):
    forwards, strikes, covariance = spreads(terms, width)
    found = completed(host.design_search(forwards, strikes, covariance))
    moved = np.einsum("rij,rj->ri", covariance, found.direction)
    slopes = moved / np.sqrt((moved * found.direction).sum(axis=1))[:, None]
    np.testing.assert_allclose(found.slopes, slopes, atol=1e-14)
    np.testing.assert_allclose(found.at_root, forwards * np.exp(slopes * found.roots[:, None] - slopes**2 / 2), 1e-13)
    np.testing.assert_allclose(found.at_root.sum(axis=1), strikes, 1e-12)


def test_a_row_with_no_root_leaves_the_next_as_it_was(host):
    forwards, strikes, covariance = spreads(3, 4)
    expected = completed(host.design_search(forwards, strikes, covariance))
    covariance[0] = 0
    with np.errstate(all="ignore"):
        found = completed(host.design_search(forwards, strikes, covariance))
    assert not abs(found.last_steps[0]) < 1
    np.testing.assert_array_equal(found.at_root[1:], expected.at_root[1:])


@pytest.mark.parametrize(("terms", "width"), SHAPES[:2])
def test_the_controls_means_are_sums_of_lognormal_moments(host, terms, width):
    forwards, strikes, covariance = spreads(terms, width, rows=1)
    slopes = completed(host.design_search(forwards, strikes, covariance)).slopes
    residual, u = covariance[0] - np.outer(slopes, slopes), forwards[0]
    v = u * slopes[0]

    def mean(*weights):
        """Multiplies out each Π (L − 1), by E[Π L] = exp of the sum of the pairs' covariances."""
        total = 0.0
        for at in itertools.product(range(terms), repeat=len(weights)):
            subsets = (each for size in range(len(at) + 1) for each in itertools.combinations(at, size))
            central = sum(
                (-1) ** (len(at) - len(each)) * np.exp(sum(residual[pair] for pair in itertools.combinations(each, 2)))
                for each in subsets
            )
            total += central * np.prod([row[k] for row, k in zip(weights, at, strict=True)])
        return total

    expected = [mean(u, u), mean(u, v), mean(v, v), mean(u, u, u), mean(u, u, v)]
    np.testing.assert_allclose(completed(host.control_moments(covariance, slopes, forwards))[:, 0], expected, 1e-9)


@pytest.mark.parametrize(("terms", "width"), SHAPES)
def test_the_factors_are_a_root_of_the_residual_and_the_same_on_every_host(host, terms, width):
    forwards, strikes, covariance = spreads(terms, width)
    found, starts = (
        completed(host.design_search(forwards, strikes, covariance)),
        np.random.default_rng(0).normal(size=(3, width)),
    )
    residual = covariance - found.slopes[:, None] * found.slopes[:, :, None]
    covariance[0, 0, 1] = covariance[0, 1, 0] = 10.0
    inputs = covariance, found.direction, found.slopes, np.abs(found.at_root), starts
    (factors, shares), (expected, _) = (
        completed(host.residual_factors(*inputs)),
        completed(NumpyBackend().residual_factors(*inputs)),
    )
    assert np.isnan(shares[0]).all()
    used = factors[1:, :, : terms - 1]
    np.testing.assert_allclose(used @ used.transpose(0, 2, 1), residual[1:], atol=1e-11)
    np.testing.assert_allclose(factors[1:], expected[1:], atol=1e-11)
