"""The proxy changes no measure, and its profits are those of full revaluation to well within the tolerance."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy.interpolate import PchipInterpolator

import pannier as pn
from pannier.backends.selection import open_backend
from pannier.kernels.chebyshev import ChebyshevSeries, ChebyshevSums
from pannier.risk.revaluation import chebyshev_fit
from pannier.risk.tail import by_proxy
from tests.risk.books import ENERGY, HORIZON, black_call, figures, mixed_book

COUNT = 16_384
SKEW = pn.VolSurface([1.0], [[0.55, 0.48, 0.45, 0.44, 0.46]], strikes=[45, 60, 71, 85, 105])


def book():
    rng, trades = np.random.default_rng(0), mixed_book()
    for _ in range(40):
        times = rng.uniform(0.1, 1.0) + np.arange(4) / 50
        crack = 42 * pn.Average("HO", times) - pn.Average("WTI", times)
        trades.append(pn.Call(pn.Average("WTI", times), rng.uniform(55, 90), quantity=rng.normal(0, 300)))
        trades.append(pn.Put(crack, rng.uniform(25, 45), quantity=rng.normal(0, 300)))
    return trades


@pytest.fixture
def outcomes(monkeypatch):
    """Lets a small book have a proxy, and lists whether each run's was accepted."""
    accepted, run = [], by_proxy._by_proxy

    def recording(*arguments):
        accepted.append((found := run(*arguments)) is not None)
        return found

    monkeypatch.setattr(by_proxy, "_by_proxy", recording)
    monkeypatch.setattr(by_proxy, "_LEAST_COST", 0.0)
    return accepted


def with_and_without(monkeypatch, trades, market=ENERGY, method=None, **options):
    options = {"horizon": HORIZON, "scenarios": COUNT, "confidence": [0.99, 0.975], "check": False} | options
    quick = pn.value_at_risk(trades, market, method, **options)
    monkeypatch.setattr(by_proxy, "_LEAST_COST", np.inf)
    return quick, pn.value_at_risk(trades, market, method, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"student_t": 4},
        {"importance": True},
        {"vol_of_vol": {"WTI": 0.8}},
        {"method": pn.Method(backend="numpy")},
        {"market": pn.Market({**ENERGY.assets, "WTI": pn.Black(71, SKEW)}, 0.6, 0.04, smile="by_strike")},
    ],
    ids=lambda options: next(iter(options), "default"),
)
def test_the_measures_are_those_of_full_revaluation(monkeypatch, outcomes, options):
    quick, full = with_and_without(monkeypatch, book(), **options)
    assert outcomes == [True]
    assert figures(quick) == pytest.approx(figures(full), rel=1e-12)
    for ours, theirs in zip(quick.measures, full.measures, strict=True):
        assert dict(ours.contributions) == pytest.approx(dict(theirs.contributions), rel=1e-9)
        assert dict(ours.var_contributions) == pytest.approx(dict(theirs.var_contributions), rel=1e-9)
    assert 0 < np.abs(quick.pnl - full.pnl).max() < 1e-4 * full.pnl.std()


def test_the_profits_are_blacks_even_in_scenarios_outside_the_box(outcomes):
    returns = np.random.default_rng(1).normal(0, 0.05, COUNT)
    returns[[100, 101]] = 1.5, -0.8  # not in the pilot; the first is a large profit
    strikes, market = np.linspace(60, 80, 30), pn.Market({"WTI": pn.Black(71, 0.45)})
    calls = [pn.Call(pn.Average("WTI", [0.5]), strike) for strike in strikes]
    result = pn.value_at_risk(calls, market, horizon=HORIZON, scenarios={"WTI": returns})
    later = black_call(71 * (1 + returns[:, None]), strikes, 0.45**2 * (0.5 - HORIZON))
    expected = (later - black_call(71, strikes, 0.45**2 * 0.5)).sum(axis=1)
    assert outcomes == [True]
    assert result.pnl == pytest.approx(expected, abs=1e-5 * expected.std())


@pytest.mark.parametrize("seed", range(3))
def test_the_kink_at_a_smiles_outermost_quote_does_not_spoil_the_fit(outcomes, seed):
    rng, moneyness, vols = np.random.default_rng(seed), [0.7, 0.85, 1, 1.15, 1.3], [0.62, 0.5, 0.45, 0.44, 0.5]
    returns, (strikes, times, sizes) = (
        rng.normal(0, 0.03, 4 * COUNT),
        rng.uniform([45, 0.1, -1], [105, 1, 1], (300, 3)).T,
    )
    calls = [pn.Call(pn.Average("WTI", [t]), k, quantity=q) for k, t, q in zip(strikes, times, sizes, strict=True)]
    market = pn.Market({"WTI": pn.Black(71, pn.VolSurface([1.0], [vols], moneyness=moneyness))})
    result = pn.value_at_risk(calls, market, horizon=HORIZON, scenarios={"WTI": returns}, check=False)

    def value(forwards, elapsed):
        read = PchipInterpolator(moneyness, vols)(np.clip(strikes / forwards, 0.7, 1.3))
        return black_call(forwards, strikes, read**2 * (times - elapsed)) @ sizes

    expected = value(71 * (1 + returns[::16, None]), HORIZON) - value(71, 0.0)
    assert outcomes == [True]
    assert result.pnl[::16] == pytest.approx(expected, abs=1e-4 * expected.std())


def test_a_proxy_that_errs_is_not_used(monkeypatch, outcomes):
    monkeypatch.setattr(chebyshev_fit, "_FIRST_POINTS", (3, 3))
    monkeypatch.setattr(by_proxy, "_AIM", 1e4)
    quick, full = with_and_without(monkeypatch, book())
    assert outcomes == [False]
    assert np.array_equal(quick.pnl, full.pnl)


def test_a_hedged_book_has_no_risk(outcomes):
    average = pn.Average("WTI", [0.4, 0.5])
    kinds = (pn.Call, 1), (pn.Put, -1), (pn.Swap, -1)
    trades = [kind(average, strike, quantity=side) for strike in range(60, 80) for kind, side in kinds]
    assert not pn.value_at_risk(trades, ENERGY, horizon=HORIZON, scenarios=COUNT).pnl.any()
    assert outcomes == [False]


def test_threads_change_no_digit(outcomes):
    one, two = (
        pn.value_at_risk(book(), ENERGY, pn.Method(threads=threads), horizon=HORIZON, scenarios=COUNT, check=False)
        for threads in (1, 2)
    )
    assert outcomes == [True, True]
    assert np.array_equal(one.pnl, two.pnl)


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_the_kernel_adds_up_the_series(name):
    rng = np.random.default_rng(2)
    inputs, matrix, rows = rng.uniform(-1, 1, (4, 100)), rng.uniform(-0.3, 0.3, (3, 3)), np.array([3, 0, 2])
    line, cube = rng.normal(size=6), rng.normal(size=(5, 4, 2)) * (rng.random((5, 4, 2)) < 0.4)
    series = [
        ChebyshevSeries(np.array([1]), np.zeros(1), np.full((1, 1), 0.5), line),
        ChebyshevSeries(rows, np.full(3, 0.1), matrix, cube),
    ]
    with open_backend(pn.Method(backend=name)) as backend:
        total, reach = backend.evaluate(ChebyshevSums(series), inputs)
    coordinates = 0.1 + matrix @ inputs[rows]
    assert total == pytest.approx(chebyshev.chebval(inputs[1] / 2, line) + chebyshev.chebval3d(*coordinates, cube))
    assert reach == pytest.approx(np.abs([inputs[1] / 2, *coordinates]).max(axis=0))
