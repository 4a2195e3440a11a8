"""The parts of a barrier option that have a quadrature, and the tolerance that its results report."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import multivariate_normal

import pannier as pn
from pannier.backends.selection import open_backend
from pannier.estimators.variance_reduction.bridges import without_early_steps
from pannier.pricing.price import price_on
from pannier.problem import markov_chain
from pannier.problem.markov_chain import MarkovChain
from pannier.problem.payoff import UnsupportedError
from pannier.problem.reduction import reduce
from tests.models.cases import MODELS, TIMES, market_of, price_name
from tests.payoffs.barrier_references import up_and_out_call, with_greeks
from tests.problem.smiles.surfaces import OIL

MARKET = pn.Market({"A": pn.Black(100, 0.35)})
MONTH = 0.25 + np.arange(21) / 252
UP = pn.Barrier("up_and_out", 120)
WHOLE = pn.Method(paths=1 << 15, variance_reduction=["preintegration"])  # listing a technique turns the parities off


def estimates(found):
    return {label: each for label, each in found._listed() if each.stderr}


def assert_alike(first, second, deviations=4.5):
    for label, each in estimates(first).items():
        other = dict(second._listed())[label]
        assert abs(each.value - other.value) <= deviations * np.hypot(each.stderr, other.stderr), label


def test_an_option_on_one_date_takes_no_paths():
    trade = pn.Call(pn.Average("A", MONTH[-1:]), 100, barrier=dataclasses.replace(UP, schedule=MONTH[::4]))
    found, price = pn.greeks(trade, MARKET), pn.price(trade, MARKET)
    exact = with_greeks(lambda forward, vol: up_and_out_call(forward, vol, MONTH[::4], 100, 120))
    assert [found.value, found.delta["A"].value, found.gamma["A"]["A"].value, found.vega["A"].value] == pytest.approx(
        exact, rel=1e-6
    )
    assert price.low < exact[0] < price.high < exact[0] * (1 + 1e-7)
    assert (price.paths, price.converged, price.rtol) == (0, True, None)


def test_a_rebate_across_a_roll_against_the_normal_distribution():
    contracts = {"2027-01": pn.Contract(0.3, 100, 0.4), "2027-02": pn.Contract(0.6, 104, 0.3)}
    market = pn.Market({"A": pn.Futures(contracts, contract_correlation=[[1, 0.9], [0.9, 1]], complete=True)})
    times, vols, forwards = np.array([0.2, 0.28, 0.4]), np.array([0.4, 0.4, 0.3]), np.array([100, 100, 104])
    covariance = np.outer(vols, vols) * np.minimum.outer(times, times) * np.where(vols == vols[:, None], 1, 0.9)
    exact = 1 - multivariate_normal.cdf(np.log(120 / forwards) + vols**2 * times / 2, cov=covariance)
    never = pn.Call(pn.Average("A", times), 130, barrier=dataclasses.replace(UP, rebate=1))
    assert pn.price(never, market).value == pytest.approx(exact, abs=3e-5)


@pytest.mark.parametrize("first", [1 / 365, 0.25, 3.0])
@pytest.mark.parametrize("level", [101, 160])
def test_finer_nodes_stay_within_the_interval(first, level, monkeypatch):
    barrier = pn.Barrier("up_and_out", level)
    trade, market = pn.Swap(pn.Average("A", first + np.arange(21) / 252), 90, barrier=barrier), MARKET
    found = pn.greeks(trade, market)
    for name, finer in {"_PANEL": 8.0, "_REACH": 10.0, "_NEIGHBOUR": 1e-4}.items():
        monkeypatch.setattr(markov_chain, name, finer)
    assert_alike(found, pn.greeks(trade, market), deviations=0.5)


@pytest.mark.parametrize("name", MODELS)
def test_every_greek_of_every_model_is_that_of_the_whole_payoff(name):
    leg, market = pn.Average(price_name(name), [0, *TIMES]), market_of(name)
    forward = pn.price(pn.Swap(leg, 0), market).value
    size = pn.price(pn.Call(leg, forward), market).value
    trade = pn.Call(leg, forward, barrier=pn.Barrier("up_and_out", forward + 5 * size, rebate=size))
    assert_alike(pn.greeks(trade, market, pn.Method(paths=1 << 13)), pn.greeks(trade, market, WHOLE))


@pytest.mark.parametrize("kind", ["up_and_out", "up_and_in", "down_and_out", "down_and_in"])
@pytest.mark.parametrize("option", [pn.Call, pn.Put, pn.DigitalCall, pn.DigitalPut])
def test_every_kind_is_the_whole_payoff(option, kind):
    barrier = pn.Barrier(kind, 115 if kind.startswith("up") else 88, rebate=0.25)
    trade, market = (
        option(pn.Average("A", MONTH[::5]), 100, quantity=-3, barrier=barrier),
        dataclasses.replace(MARKET, rate=0.05),
    )
    whole, quick = pn.greeks(trade, market, WHOLE), pn.Method(paths=4096)
    assert_alike(pn.greeks(trade, market, quick), whole)
    price = pn.price(trade, market, quick)
    assert abs(price.value - whole.value) < 4.5 * np.hypot(price.stderr, whole.stderr)


def test_the_parities_cut_the_error_of_delta_twentyfold():
    trade, method = pn.Call(pn.Average("A", MONTH), 100, barrier=UP), pn.Method(paths=WHOLE.paths)
    by_parts, whole = (pn.greeks(trade, MARKET, each, only="delta").delta["A"] for each in (method, WHOLE))
    assert 20 * by_parts.stderr < whole.stderr


@pytest.mark.parametrize("kind", ["up_and_out", "up_and_in"])
def test_intervals_cover_when_the_simulated_part_rarely_pays(kind):
    trade = pn.Call(pn.Average("A", MONTH[::2]), 100, barrier=pn.Barrier(kind, 127))
    exact = pn.greeks(trade, MARKET, pn.Method(paths=1 << 18, seed=99), only="rho")
    runs = [pn.greeks(trade, MARKET, pn.Method(paths=4096, seed=seed), only="rho") for seed in range(20)]
    runs += [pn.price(trade, MARKET, pn.Method(paths=4096, seed=seed)) for seed in range(20)]
    assert np.mean([each.low <= exact.value <= each.high for each in runs]) >= 0.92


def test_only_a_value_that_is_known_to_be_zero_is_exact():
    market = pn.Market({"A": pn.Black(100, 0.35)}, fixings={"A": {-0.1: 80}})
    leg = pn.Average("A", [-0.1, *MONTH[:19]])  # its average stays below 118 if it survives
    found = pn.greeks(pn.Call(leg, 118.1, barrier=UP), market)
    assert (found.value, found.delta["A"].value, found.paths, found.converged) == (0, 0, 0, True)
    assert pn.price(pn.Call(leg, 117.8, barrier=UP), market, pn.Method(paths=4096)).high > 0


def test_steps_before_the_first_fixing_are_integrated_out():
    market = pn.Market({"A": pn.ForwardCurve(100, 0.5, [1], [104], mean_reversion=2.0)})
    barrier = pn.Barrier("down_and_out", 92, schedule=pn.Schedule(0, MONTH[-1], "continuous"))
    trade = pn.Call(pn.Average("A", MONTH[::5]), 100, barrier=barrier)
    problem = reduce(trade, market)
    shortened = without_early_steps(problem)
    assert len(shortened.forwards) < len(problem.forwards) / 3
    method = pn.Method(paths=1 << 17, variance_reduction=[])
    with open_backend(method) as backend:
        short, whole = (
            price_on(backend, dataclasses.replace(each, discretisation=None), method) for each in (shortened, problem)
        )
    assert abs(short.value - whole.value) < 4 * np.hypot(short.stderr, whole.stderr) < 0.02 * whole.value


def test_a_barrier_sees_the_correlation_at_a_roll():
    """A flat surface is bumped and fitted again, and a flat vol goes by the chain rule."""

    def greeks(vol):
        contracts = {"2027-03": pn.Contract(0.29, 100, vol), "2027-04": pn.Contract(0.37, 99, vol)}
        market = pn.Market({"A": pn.Futures(contracts, correlation_decay=0.2, complete=True)})
        return pn.greeks(pn.Call(pn.Average("A", MONTH), 100, barrier=UP), market, pn.Method(paths=4096), only="cega")

    surface = pn.VolSurface([0.4], [[0.35, 0.35, 0.35001]], moneyness=[0.8, 1, 1.2])
    bumped, exact = (greeks(vol).cega["A:2027-03"]["A:2027-04"].value for vol in (surface, 0.35))
    assert bumped == pytest.approx(exact, rel=0.01)


def test_a_result_reports_the_tolerance_that_it_met():
    trade = pn.Call(pn.Average("A", MONTH[::5]), 100, barrier=UP)
    price = pn.price(trade, MARKET)
    assert price.converged
    assert 1e-5 * price.value < price.high - price.value <= price.rtol * price.value
    assert price.to_dict()["rtol"] == price.rtol == 2e-4
    assert pn.greeks(trade, MARKET).rtol == 1e-3
    assert pn.price([trade, pn.Call(pn.Average("A", MONTH), 100)], MARKET).total.rtol == 2e-4
    spread = pn.price(trade - dataclasses.replace(trade, strike=101), MARKET)
    assert spread.high - spread.value <= spread.rtol * spread.value


def test_a_tolerance_that_is_given_is_kept_even_if_it_is_the_usual_one():
    trade = pn.Call(pn.Average("A", MONTH[::5]), 100, barrier=UP)
    price = pn.price(trade, MARKET, pn.Method(rtol=1e-5))
    assert (price.converged, price.rtol) == (True, None)
    assert price.high - price.value <= 1e-5 * price.value
    copied = pickle.loads(pickle.dumps(dataclasses.replace(pn.Method(), seed=1)))
    assert pn.price(trade, MARKET, copied).rtol == 2e-4


def test_a_continuous_barrier_under_a_smile_converges():
    barrier = dataclasses.replace(UP, schedule=pn.Schedule(0, 0.25, "continuous"))
    trade = pn.Call(pn.Average("A", [0.25]), 100, barrier=barrier)
    found = pn.greeks(trade, pn.Market({"A": pn.Black(100, OIL.surface())}), only="gamma")
    down, up = (pn.price(trade, pn.Market({"A": pn.Black(100 + move, OIL.surface())})).value for move in (-0.5, 0.5))
    assert found.converged
    assert found.gamma["A"]["A"].value == pytest.approx((up + down - 2 * found.value) / 0.25, rel=0.01)


def test_a_quadrature_takes_a_condition_whose_terms_oppose_if_it_changes_sign_once():
    forwards, slopes = np.array([1.0, -0.05]), np.array([0.3, 0.1])
    chain = MarkovChain(forwards, np.zeros(2, int), slopes, np.zeros(1))
    root = brentq(lambda y: forwards @ np.exp(slopes * y - slopes**2 / 2) - 1.2, -5, 5)
    one = np.array([0.0, 0.0, 1.0])
    assert chain.mean(one, np.array([[1.0, 1.0, -1.2]]), {}, 0).value == pytest.approx(ndtr(-root), rel=1e-9)
    with pytest.raises(UnsupportedError, match="change sign once"):
        chain.mean(one, np.array([[1.0, 30.0, 0.65]]), {}, 0)
