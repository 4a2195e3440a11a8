"""Kriging, on functions with closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy.special import ndtr

from pannier.risk.revaluation.pricers.kriging import Axes, Kriging

RNG = np.random.default_rng(0)
POINTS = RNG.normal(0, [[0.18], [0.07]], (2, 4_096))  # the logarithms of a vol's and of a price's ratio to today's


def black(points):
    deviation = 0.2 * np.exp(points[0])
    d1 = points[1] / deviation + deviation / 2
    return np.exp(points[1]) * ndtr(d1) - ndtr(d1 - deviation)


def fitted(values, points=POINTS, aim=1e-4):
    axes, replicates = Axes.of(points, np.eye(len(points))[1]), np.broadcast_to(values, (2, points.shape[1]))
    return Kriging.fitted(lambda at: replicates[:, at], axes, points, np.ones(points.shape[1]), (aim, aim), 80)


def test_few_nodes_give_blacks_formula_in_the_price_and_the_vol():
    kriging, nodes, error = fitted(values := black(POINTS))
    misses = kriging(POINTS)[0] - values
    assert len(nodes) < 40
    assert np.abs(misses).max() < 3e-3 * values.std()
    assert misses.std() / 3 < error < 2**0.5 * 1e-4 * values.std()  # the aim bounds each of its two parts


def test_replicates_keep_their_spread():
    values = black(POINTS) * [[0.9999], [1.0001]]
    found = fitted(values)[0](POINTS)
    assert found[1] - found[0] == pytest.approx(values[1] - values[0], rel=0.01, abs=1e-7)


def test_an_input_that_others_determine_has_no_axis():
    points = np.vstack([POINTS, POINTS[0] - POINTS[1]])
    axes = Axes.of(points, np.eye(3)[1])
    assert len(axes.ends) == 2
    assert axes.covers(points).all()
    assert not axes.covers(np.array([[0.0, 0.9, -0.9], [0, 0, 0.1]]).T).any()


@pytest.mark.parametrize("level", [0.0, -3.0])
@pytest.mark.parametrize("points", [POINTS, np.ones((2, 50))])
def test_a_constant_needs_only_the_first_nodes(level, points):
    kriging, nodes, _ = fitted(level, points)
    assert len(nodes) <= 12
    assert kriging(points) == pytest.approx(level, abs=1e-12)


def test_the_gradient_of_the_likelihood_is_that_of_finite_differences():
    kriging = fitted(black(POINTS), aim=1.0)[0]
    start = np.array([1.0, 0.8, -2.0, -9.0, 0.5, 0.9])

    def loss(parameters):
        return dataclasses.replace(kriging, parameters=parameters)._log_loss()

    differences = [(loss(start + step)[0] - loss(start - step)[0]) / 2e-5 for step in 1e-5 * np.eye(6)]
    assert loss(start)[1] == pytest.approx(differences, rel=1e-4, abs=1e-6)
