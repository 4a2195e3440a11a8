"""Baskets and spreads of two to four fixings, which are integrated and not simulated."""

import datetime

import numpy as np
import pytest

import pannier as pn
from benchmarks.peers import Terms, choi_basket
from pannier.cpu_fallback import compiled
from pannier.estimators.conditional import quadrature
from pannier.estimators.conditional.quadrature import FewTerms
from pannier.pricing.book import price_book
from pannier.pricing.european import _european_terms as european_terms
from pannier.problem.reduction import reduce
from tests.optional import need, unavailable
from tests.pricing.exact import two_factor_price

KINDS = [pn.Call, pn.Put, pn.DigitalCall, pn.DigitalPut]
TODAY = datetime.date(2027, 1, 4)


def european(seed):
    random = np.random.default_rng(seed)
    count, assets = 2 + seed % 3, {}
    for index in range(5):
        price, vol = random.uniform(40, 120), random.uniform(0.1, 0.5)
        assets[f"A{index}"] = pn.GBM(price, vol, random.uniform(0, 0.05)) if index % 2 else pn.Black(price, vol)
    market = pn.Market(assets, np.corrcoef(random.normal(size=(5, 12)) + random.normal(size=12)), 0.04, date=TODAY)
    times = [0.5, 1, datetime.date(2028, 3, 1)]
    legs = [
        pn.Average(name, [times[random.integers(3)]], random.choice([1, 1, 2, -0.5]))
        for name in random.permutation(list(assets))[:count]
    ]
    forward = reduce(pn.Swap(legs, 0), market).forwards.sum()
    strike = forward + (random.normal(size=3) * 8 if seed % 5 == 0 else random.normal() * 8)
    return KINDS[seed % 4](legs, strike, quantity=random.normal(), expiry=[None, 2][seed % 2]), market


def test_quadrature_states_a_bound_that_holds(backend_name):
    random, integrated = np.random.default_rng(0), 0
    for kind in [pn.Call, pn.Put, pn.DigitalCall] * 10:
        second, vols, correlation = random.uniform(-120, 120), random.uniform(0.1, 0.8, 2), random.uniform(-0.7, 0.9)
        market = pn.Market({"A": pn.Black(100, vols[0]), "B": pn.Black(abs(second), vols[1])}, correlation)
        trade = kind(pn.Average("A", [1]) + pn.Average("B", [1], np.sign(second)), 100 + second + random.normal() * 20)
        price = pn.price(trade, market, pn.Method(rtol=1e-7, backend=backend_name))
        if price.paths < 1000:
            exact = two_factor_price(trade.type, (100, second), vols, correlation, trade.strike)
            assert price.converged
            assert abs(price.value - exact) <= price.high - price.value + 1e-11 * exact
            integrated += 1
    assert integrated > 20


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_basket_matches_quantlib(count):
    need("QuantLib")
    assets = {f"F{index}": pn.Black(100 - 10 * index, 0.2 + 0.05 * index) for index in range(count)}
    market, trade = pn.Market(assets, 0.4, 0.03), pn.Call([pn.Average(name, [1]) for name in assets], 88 * count)
    price = pn.price(trade, market, pn.Method(rtol=1e-10))
    assert price.value == pytest.approx(choi_basket(Terms.of((trade, market)))(25), rel=1e-10)


@pytest.mark.parametrize("seed", range(24))
def test_the_shortcut_gives_the_reductions_terms(seed):
    trade, market = european(seed)
    for short, long in zip(european_terms(trade, market), FewTerms.of(reduce(trade, market)), strict=True):
        np.testing.assert_allclose(short, long, rtol=1e-13)


@pytest.mark.parametrize("seed", range(24))
def test_simulation_agrees(seed):
    trade, market = european(seed)
    integrated, simulated = pn.price(trade, market), pn.price(trade, market, pn.Method(paths=2**15))
    assert np.shape(integrated.value) == np.shape(trade.strike)
    assert np.all(integrated.low < integrated.value)
    assert np.all(np.abs(integrated.value - simulated.value) <= 6 * np.hypot(integrated.stderr, simulated.stderr))
    assert np.array_equal(price_book([trade], market)[0].value, integrated.value)


def test_every_instruction_set_gives_numpys_rules(monkeypatch):
    if reason := compiled.why_unavailable():
        unavailable(reason)
    equal = pn.Market({name: pn.Black(100, 0.3) for name in "ABCD"}, 0.5)  # whose eigenvalues are equal too
    cases = [*map(european, range(24)), (pn.Call([pn.Average(name, [1]) for name in "ABCD"], 400), equal)]
    problems = [european_terms(*case) for case in cases]
    expected = [quadrature.integrate(terms, 1e-7, "numpy") for terms in problems]
    assert sum(found is not None for found in expected) > 18
    for name in compiled.instruction_sets():
        backend = compiled.CompiledBackend(instruction_set=name)
        monkeypatch.setattr(quadrature, "set_up_backend", lambda _, backend=backend: backend)
        for terms, wanted in zip(problems, expected, strict=True):
            found = quadrature.integrate(terms, 1e-7, "cpu")
            assert (found and found.nodes) == (wanted and wanted.nodes)
            assert found is None or found.values == pytest.approx(wanted.values, rel=1e-12)


@pytest.mark.parametrize(
    ("asset", "leg", "terms"),
    [
        (pn.Schwartz(80, 0.3, 1.0, 4.0), {}, {}),
        (pn.Black(80, 0.3, 0.5, 2.0), {}, {}),
        (pn.Black(80, pn.ImpliedVols([0.5, 2], [0.3, 0.4])), {}, {}),
        (pn.GBM(80, 0.3, pn.ZeroRates([0.5, 2], [0.01, 0.04])), {}, {}),
        (pn.Black(80, 0.0), {}, {}),
        (pn.Black(80, 0.3, currency="EUR"), {"fx": "quanto"}, {}),
        (pn.Black(80, 0.3), {"schedule_weights": [0.5]}, {}),
        (pn.Black(80, 0.3), {"schedule": [0]}, {}),
        (pn.Black(80, 0.3), {"asset": "A"}, {}),
        (pn.Black(80, 0.3), {"weight": 0}, {}),
        (pn.Black(80, 0.3), {}, {"payment_lag": 2}),
    ],
)
def test_anything_more_is_left_to_the_reduction(asset, leg, terms):
    market = pn.Market({"A": pn.Black(100, 0.3), "B": asset, "EUR": pn.FX("EUR", 1.1, 0.1)}, 0.3, 0.05, date=TODAY)
    trade = pn.Call(pn.Average("A", [1]) + pn.Average(**{"asset": "B", "schedule": [1]} | leg), 170, **terms)
    assert european_terms(trade, market) is None
    assert pn.price(trade, market).converged


@pytest.mark.parametrize(
    ("leg", "terms", "message"),
    [
        ({"asset": "C"}, {}, r"legs\[1\].asset: 'C' is not in the market"),
        ({"schedule": [3]}, {}, "after the maturity"),
        ({"schedule": [-1]}, {}, "past fixing"),
        ({"schedule": [TODAY]}, {}, r"legs\[1\].schedule: .* market.date is not set"),
        ({"fx": "quanto"}, {}, "is for foreign assets"),
        ({"nearby": 2}, {}, "is for a futures strip"),
        ({}, {"expiry": 0.5}, "before the last fixing"),
    ],
)
def test_a_bad_trade_is_still_refused(leg, terms, message):
    market = pn.Market({"A": pn.Black(100, 0.3), "B": pn.Black(80, 0.3, maturity=2)}, 0.3)
    trade = pn.Call(pn.Average("A", [1]) + pn.Average(**{"asset": "B", "schedule": [1]} | leg), 170, **terms)
    with pytest.raises(pn.InputError, match=message):
        pn.price(trade, market)
