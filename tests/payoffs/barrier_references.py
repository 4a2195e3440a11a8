"""Values of barrier options that do not come from Pannier."""

import numpy as np
from scipy.special import roots_legendre
from scipy.stats import norm, qmc


def up_and_out_call(forward, vol, times, strike, level, averaged=False):
    """A call on the last price or, if `averaged`, the mean of the last two. It has no discounting.

    The last step is Black's formula, and the others are Gauss-Legendre quadrature backwards through the dates.
    """
    points, weights = roots_legendre(240)

    def grid(low):
        half = (np.log(level) - low) / 2
        return low + half * (points + 1), half * weights

    lowest = np.log(forward) - 8 * vol * np.sqrt(times[-1])
    x, w = grid(np.log(2 * strike - level) if averaged else lowest)
    last_strike, deviation = 2 * strike - np.exp(x) if averaged else strike, vol * np.sqrt(times[-1] - times[-2])
    d = np.array([x - np.log(last_strike), x - np.log(level)]) / deviation + deviation / 2
    above = np.exp(x) * norm.cdf(d) - last_strike * norm.cdf(d - deviation)
    values = (above[0] - above[1]) / (1 + averaged)
    for start, step in reversed(list(enumerate(np.diff(times[:-1], prepend=0.0)))):
        earlier = grid(lowest) if start else (np.log([forward]), None)
        values = norm.pdf(x, earlier[0][:, None] - vol**2 * step / 2, vol * np.sqrt(step)) @ (w * values)
        x, w = earlier
    return values.item()


def with_greeks(value, forward=100.0, vol=0.35):
    """The value, delta, gamma and vega of `value(forward, vol)`, by differences of fourth order."""
    steps, first, second = np.arange(-2, 3), np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
    by_price, by_vol = (
        [value(forward + move, vol) for move in 0.03 * steps],
        [value(forward, each) for each in vol + 1e-3 * steps],
    )
    return np.array([by_price[2], first @ by_price / 0.03, second @ by_price / 0.03**2, first @ by_vol / 1e-3])


def lognormal_paths(forwards, vols, correlation, times, paths=1 << 16):
    """Two driftless prices: (assets, paths, dates)."""
    covariance = np.kron(np.outer(vols, vols) * [[1, correlation], [correlation, 1]], np.minimum.outer(times, times))
    values, vectors = np.linalg.eigh(covariance)
    normals = norm.ppf(qmc.Sobol(len(values), seed=1).random(paths) + 2.0**-32)
    logs = normals @ (vectors * np.sqrt(values.clip(0)))[:, ::-1].T - covariance.diagonal() / 2
    return np.reshape(forwards, (2, 1, 1)) * np.exp(logs).reshape(paths, 2, -1).transpose(1, 0, 2)


def agrees(found, samples):
    """Within three standard errors of plain Monte Carlo, which are wider than those of these Sobol points."""
    return abs(found.value - samples.mean()) <= 3 * np.hypot(found.stderr, samples.std() / len(samples) ** 0.5)
