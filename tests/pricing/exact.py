"""Prices by adaptive quadrature and root finding, which share nothing with the engine."""

import itertools
import math

import numpy as np
from scipy import integrate, optimize
from scipy.stats import norm

from tests.references import black


def one_factor_price(kind, forwards, loadings, strike):
    """Of Σ forwards exp(loadings z − loadings² / 2), however often it crosses the strike."""
    forwards, loadings = np.array(forwards, float), np.array(loadings, float)
    side = -1 if kind.endswith("put") else 1

    def excess(z):
        return side * (np.exp(np.multiply.outer(z, loadings) - loadings**2 / 2) @ forwards - strike)

    def paid(z):
        return norm.pdf(z) * (1 if kind.startswith("digital") else excess(z))

    grid = np.linspace(-14, 14, 2801)
    cells = np.flatnonzero(np.diff(excess(grid) > 0))
    edges = [-14, *(optimize.brentq(excess, grid[cell], grid[cell + 1], xtol=1e-14) for cell in cells), 14]
    paying = [(low, high) for low, high in itertools.pairwise(edges) if excess((low + high) / 2) > 0]
    return sum(integrate.quad(paid, low, high, epsabs=1e-13, epsrel=1e-12)[0] for low, high in paying)


def two_factor_price(kind, forwards, deviations, correlation, strike):
    """Of two lognormals, the first with a positive forward: Black's formula given the second, integrated over it."""
    (first, second), (one, two) = forwards, deviations

    def given(z):
        forward = first * math.exp(correlation * one * z - (correlation * one) ** 2 / 2)
        left = strike - second * math.exp(two * z - two * two / 2)
        if left <= 0:
            value = {"call": forward - left, "digital_call": 1.0}.get(kind, 0.0)
        else:
            value = black(kind, forward, left, one * one * (1 - correlation**2))
        return value * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    kink = [(math.log(strike / second) + two * two / 2) / two] if strike / second > 0 else []
    edges = sorted([*np.linspace(-12, 12 + two, 9), *(place for place in kink if abs(place) < 12)])
    return sum(integrate.quad(given, *ends, epsabs=0, epsrel=1e-10)[0] for ends in itertools.pairwise(edges))
