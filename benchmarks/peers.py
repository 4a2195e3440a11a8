"""Other ways to price a workload. Each peer gives a ladder of settings, cheapest first, or none where it cannot.

A peer is handed the terms' forwards and covariance, and its clock covers everything from there on.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special, stats

import pannier as pn
from benchmarks.workloads import Workload
from pannier.problem.reduction import reduce

Pricer = Callable[[int], float]  # of a seed
_CHUNK_CELLS = 1 << 20
_DENSE_TERMS = 2000
_PATHS = [4**power for power in range(5, 13)]


@dataclasses.dataclass(frozen=True)
class Terms:
    """Σ forwards exp(X − variances / 2) against a strike. A large covariance is kept as its two Kronecker factors."""

    forwards: np.ndarray
    covariances: tuple[np.ndarray, ...]
    variances: np.ndarray
    times: np.ndarray
    strike: float
    digital: bool
    discount: float

    @classmethod
    def of(cls, workload: Workload) -> "Terms":
        problem = reduce(*workload)
        covariance, drivers = problem.covariance, problem.covariance.drivers
        times = drivers.times[covariance.step]
        if covariance.size <= _DENSE_TERMS:
            order, factors = np.arange(covariance.size), (covariance.dense,)
        else:
            order, dates, vols = np.lexsort((times, covariance.driver)), np.unique(times), drivers.vols[-1]
            factors = drivers.correlation * np.outer(vols, vols), np.minimum.outer(dates, dates)
        figures = problem.effective_strikes[0], problem.payoff.is_digital, problem.scale
        return cls(problem.forwards[order], factors, covariance.variances[order], times[order], *figures)

    def payoffs(self, log_moves: np.ndarray) -> np.ndarray:
        excess = np.exp(log_moves) @ (self.forwards * np.exp(self.variances / -2)) - self.strike
        return self.discount * (excess > 0 if self.digital else np.maximum(excess, 0))


def textbook(terms: Terms, paths: int, seed: int) -> float:
    """SciPy's scrambled Sobol points, `ndtri` and principal components."""
    engine, transform = stats.qmc.Sobol(len(terms.forwards), seed=seed), _principal_components(terms)
    return _mean(terms, paths, lambda count: transform(special.ndtri(engine.random(count) + 2.0**-31)))


def plain_monte_carlo(terms: Terms, paths: int, seed: int) -> float:
    random, transform = np.random.default_rng(seed), _principal_components(terms)
    return _mean(terms, paths, lambda count: transform(random.standard_normal((count, len(terms.forwards)))))


def _mean(terms: Terms, paths: int, draw: Callable[[int], np.ndarray]) -> float:
    count = min(paths, 1 << (_CHUNK_CELLS // len(terms.forwards)).bit_length())
    return float(np.mean([terms.payoffs(draw(count)).mean() for _ in range(paths // count)]))


def _principal_components(terms: Terms) -> Callable[[np.ndarray], np.ndarray]:
    spectra = [np.linalg.eigh(matrix) for matrix in terms.covariances]
    roots = [(vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1].copy() for values, vectors in spectra]
    if len(roots) == 1:
        return lambda normals: normals @ roots[0].T
    ranks = np.argsort(np.argsort(-np.outer(spectra[0][0][::-1], spectra[1][0][::-1]).ravel()))
    shape = -1, len(roots[0]), len(roots[1])
    return lambda normals: (roots[0] @ normals[:, ranks].reshape(shape) @ roots[1].T).reshape(len(normals), -1)


def _qmcpy(terms: Terms, paths: int, seed: int) -> float:
    import qmcpy

    net = qmcpy.DigitalNetB2(len(terms.forwards), seed=seed + 1, order="GRAY")
    return float(terms.payoffs(qmcpy.Gaussian(net, covariance=terms.covariances[0], decomp_type="PCA")(paths)).mean())


def _as_assets(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Each term as an asset of a one-year European basket: their vols and their correlation."""
    vols = np.sqrt(terms.variances)
    correlation = terms.covariances[0] / np.outer(vols, vols)
    np.fill_diagonal(correlation, 1.0)
    return vols, (correlation + correlation.T) / 2


def _pyfeng(terms: Terms, fineness: float, seed: int) -> float:
    import pyfeng

    vols, correlation = _as_assets(terms)
    model = pyfeng.BsmBasketChoi2018(vols, cor_m=correlation, weight=terms.forwards, lam=fineness)
    return terms.discount * float(model.price(terms.strike, np.ones(len(vols)), 1.0))


def _process(ql, spot: float, vol: float):
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, days))
    return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(spot), flat, flat, surface)


def choi_basket(terms: Terms) -> Callable[[float], float]:
    """QuantLib's price as a function of Choi's λ, with the market built beforehand."""
    import QuantLib as ql

    vols, correlation = _as_assets(terms)
    processes = [_process(ql, abs(forward), vol) for forward, vol in zip(terms.forwards, vols, strict=True)]
    vanilla, matrix = ql.PlainVanillaPayoff(ql.Option.Call, terms.strike), ql.Matrix(correlation.tolist())
    payoff = ql.AverageBasketPayoff(vanilla, ql.Array(np.sign(terms.forwards).tolist()))
    option = ql.BasketOption(payoff, ql.EuropeanExercise(ql.Settings.instance().evaluationDate + 365))

    def price(fineness: float) -> float:
        option.setPricingEngine(ql.ChoiBasketEngine(processes, matrix, fineness))
        return terms.discount * option.NPV()

    return price


def _quantlib_sobol(terms: Terms, paths: int, seed: int) -> float:
    import QuantLib as ql

    dates = [ql.Settings.instance().evaluationDate + round(365 * time) for time in terms.times]
    process = _process(ql, terms.forwards.sum(), np.sqrt(terms.variances[-1] / terms.times[-1]))
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, terms.strike), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    settings = {"brownianBridge": True, "controlVariate": True, "requiredSamples": paths - 1, "seed": seed + 1}
    option.setPricingEngine(ql.MCDiscreteArithmeticAPEngine(process, "lowdiscrepancy", **settings))
    return option.NPV()


def ladders(workload: Workload) -> Iterator[tuple[str, bool, list[Pricer]]]:
    """Each peer's name, whether its price depends on the seed, and its pricers."""
    terms = Terms.of(workload)

    def pannier(terms: Terms, rtol: float, seed: int) -> float:
        return pn.price(*workload, pn.Method(rtol=rtol, seed=seed)).value

    def choi(terms: Terms, fineness: float, seed: int) -> float:
        return choi_basket(terms)(fineness)

    is_dense, finenesses = len(terms.covariances) == 1, [2, 4, 6, 9, 13, 18, 25, 35, 50]
    peers = [
        ("Pannier", pannier, [1e-5, 1e-6, 1e-7], True),
        ("textbook NumPy", textbook, _PATHS, True),
        ("plain Monte Carlo", plain_monte_carlo, _PATHS, True),
        ("QMCPy", _qmcpy, _PATHS, is_dense),
        ("QuantLib Sobol", _quantlib_sobol, _PATHS, len(workload[1].assets) == 1),
        ("QuantLib Choi", choi, finenesses, is_dense and not terms.digital),
        ("PyFENG Choi", _pyfeng, finenesses, is_dense and not terms.digital),
    ]
    for name, price, settings, applies in peers:
        if applies:
            yield name, "Choi" not in name, [functools.partial(price, terms, setting) for setting in settings]
