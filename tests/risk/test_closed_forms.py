"""Books whose VaR and shortfall are known exactly, and how often the intervals hold them."""

import numpy as np
import pytest
from scipy import integrate, stats

import pannier as pn
from tests.risk.books import ENERGY, HORIZON, MONTHS, black_call, figures, mixed_book

VOL, DEVIATION = 0.4, 0.4 * HORIZON**0.5
MARKET = pn.Market({"F": pn.Black(100, VOL)}, rate=0.05)


def price_at(z):
    return 100 * np.exp(DEVIATION * z - DEVIATION**2 / 2)


def exact(loss, level):
    """Returns the VaR and shortfall of a loss that rises with a standard normal."""
    z = stats.norm.ppf(level)
    return loss(z), integrate.quad(lambda x: loss(x) * stats.norm.pdf(x), z, 12)[0] / (1 - level)


def call_profit(z):
    later = np.exp(-0.05 * (0.5 - HORIZON)) * black_call(price_at(z), 105, VOL**2 * (0.5 - HORIZON))
    return later - np.exp(-0.05 * 0.5) * black_call(100, 105, VOL**2 * 0.5)


def call(quantity):
    return pn.Call(pn.Average("F", [0.5]), 105, quantity=quantity)


CASES = {
    "long future": (pn.Position("F", 10), lambda z: 10 * (100 - price_at(-z))),
    "short swap": (
        pn.Swap(pn.Average("F", [1.0]), 90, quantity=-1),
        lambda z: np.exp(-0.05 * (1 - HORIZON)) * (price_at(z) - 90) - np.exp(-0.05) * 10,
    ),
    "long call": (call(1), lambda z: -call_profit(-z)),
    "short call": (call(-1), call_profit),
    "call that pays inside the horizon": (
        pn.Call(pn.Average("F", [HORIZON / 4]), 100, quantity=-1),
        lambda z: (
            max(100 * np.exp(DEVIATION / 2 * z - DEVIATION**2 / 8) - 100, 0)
            - np.exp(-0.05 * HORIZON / 4) * black_call(100, 100, DEVIATION**2 / 4)
        ),
    ),
}


def assert_close_and_covered(result, truths, rtol):
    for measure, truth in zip(result.measures, truths, strict=True):
        for estimate, value in zip((measure.var, measure.es), truth, strict=True):
            assert estimate.value == pytest.approx(value, rel=rtol)
            assert estimate.low <= value <= estimate.high


@pytest.mark.parametrize("name", CASES)
def test_one_trade_matches_its_closed_form(name):
    (trade, loss), levels = CASES[name], [0.95, 0.99]
    result = pn.value_at_risk([trade], MARKET, pn.Method(confidence=0.999), horizon=HORIZON, confidence=levels)
    assert_close_and_covered(result, [exact(loss, level) for level in levels], 3e-3)


def test_importance_sampling_reaches_the_far_tail():
    levels, method = [0.99, 0.999, 0.999999], pn.Method(confidence=0.999)
    result = pn.value_at_risk([call(-1)], MARKET, method, horizon=HORIZON, confidence=levels, scenarios=16_384)
    assert result.importance
    assert result.weights.sum() == pytest.approx(1, abs=5e-3)
    assert_close_and_covered(result, [exact(call_profit, level) for level in levels], 3e-3)


def test_importance_sampling_finds_both_tails_of_a_short_straddle():
    legs, z = pn.Average("F", [HORIZON]), np.linspace(-8, 8, 400_001)
    book = [pn.Call(legs, 103, quantity=-1), pn.Put(legs, 103, quantity=-1.2)]
    result = pn.value_at_risk(book, MARKET, horizon=HORIZON, confidence=0.9999, scenarios=16_384)
    paid = np.maximum(price_at(z) - 103, 1.2 * (103 - price_at(z)))
    beyond = (paid > result.var.value - result.value) * stats.norm.pdf(z) * (z[1] - z[0])
    assert min(beyond[z < 0].sum(), beyond[z > 0].sum()) > 1e-5
    assert beyond.sum() == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize(
    ("options", "level"), [({"scenarios": 1_000}, 0.99), ({"scenarios": 4_096, "importance": True}, 0.999)]
)
@pytest.mark.parametrize("sequence", ["sobol", "random"])
def test_intervals_cover(options, level, sequence):
    truth, hits, widths, errors = np.array(exact(call_profit, level)), np.zeros(2), [], []
    for seed in range(50):
        method = pn.Method(seed=seed, sequence=sequence, threads=1)
        result = pn.value_at_risk([call(-1)], MARKET, method, horizon=HORIZON, confidence=level, check=False, **options)
        low, high = np.array([[each.low, each.high] for each in (result.var, result.es)]).T
        hits += (low <= truth) & (truth <= high)
        widths.append(high - low)
        errors.append(figures(result)[0] - truth)
    assert hits.min() >= 43  # at a true 95%, fewer has a chance of 0.3%
    assert (np.mean(widths, axis=0) < 12 * np.sqrt(np.mean(np.square(errors), axis=0))).all()


def test_student_t_has_its_own_quantiles_and_the_same_variance():
    levels = [0.9, 0.999]
    result = pn.value_at_risk([pn.Position("F")], MARKET, horizon=HORIZON, confidence=levels, student_t=4)
    expected = 100 - price_at(-stats.t.ppf(levels, 4) * 0.5**0.5)
    assert figures(result)[:, 0] == pytest.approx(expected, rel=5e-3)


def test_a_stock_earns_its_drift_and_its_dividends():
    market, z = pn.Market({"S": pn.GBM(50, 0.3, 0.04)}, rate=0.02), stats.norm.ppf(0.01)
    for drift, growth in ((None, 0.02), ({"S": 0.1}, 0.14), (-0.1, -0.06)):
        result = pn.value_at_risk([pn.Position("S", 2)], market, horizon=1, drift=drift, scenarios=16_384)
        assert result.value == pytest.approx(100, abs=1e-12)
        assert result.var.value == pytest.approx(100 - 100 * np.exp(growth - 0.045 + 0.3 * z), rel=3e-3)


def test_a_foreign_stock_moves_with_its_currency():
    assets = {"S": pn.GBM(50, 0.3, currency="EUR"), "X": pn.FX("EUR", 1.2, 0.15, 0.01)}
    result = pn.value_at_risk([pn.Position("S")], pn.Market(assets, -0.4, 0.03), horizon=0.25, scenarios=16_384)
    variance = (0.3**2 + 0.15**2 - 2 * 0.4 * 0.3 * 0.15) * 0.25
    worst = 60 * np.exp(0.03 * 0.25 - variance / 2 + variance**0.5 * stats.norm.ppf(0.01))
    assert result.var.value == pytest.approx(60 - worst, rel=3e-3)


def test_a_geometric_average_that_fixes_across_the_horizon():
    times = np.arange(1, 21) / 250
    swap = pn.Swap(pn.Average("F", times, mean="geometric"), 0)
    result = pn.value_at_risk([swap], pn.Market({"F": pn.Black(100, VOL)}), horizon=HORIZON, scenarios=16_384)
    known = VOL**2 * np.minimum(np.minimum.outer(times, times), HORIZON).mean()
    worst = result.value * np.exp(known**0.5 * stats.norm.ppf(0.01) - known / 2)
    assert result.var.value == pytest.approx(result.value - worst, rel=3e-3)


def test_an_atom_at_the_quantile():
    digital = pn.DigitalCall(pn.Average("F", [HORIZON]), float(price_at(stats.norm.ppf(0.98))), quantity=-100)
    result = pn.value_at_risk([digital], MARKET, horizon=HORIZON, confidence=[0.95, 0.99])
    premium = 2 * np.exp(-0.05 * HORIZON)
    assert figures(result) == pytest.approx(np.array([[0, 40], [100, 100]]) - premium, rel=5e-3)
    assert result.measures[0].contributions["trade-1"] == pytest.approx(result.es.value)


def hedged_books():
    legs, reverting = pn.Average("WTI", MONTHS / 4) - 10 * pn.Average("NG", MONTHS), pn.Average("S", MONTHS / 3)
    parity = [
        [pn.Call(each, 36), pn.Put(each, 36, quantity=-1), pn.Swap(each, 36, quantity=-1)] for each in (legs, reverting)
    ]
    own = [pn.CustomPayoff([legs], lambda a: a * a, quantity=quantity) for quantity in (3, -1, -2)]
    digitals = [pn.DigitalCall(legs, 36), pn.DigitalPut(legs, 36)]
    back_to_back = [*mixed_book(), *(type(t)(t.legs, t.strike, quantity=-t.quantity) for t in mixed_book())]
    return [
        *parity,
        own,
        digitals,
        back_to_back,
        [pn.Position("WTI", 7), pn.Swap(pn.Average("WTI", [1]), 0, quantity=-7)],
    ]


@pytest.mark.parametrize("book", hedged_books())
def test_a_hedged_book_has_no_risk_at_all(book):
    market = pn.Market({**ENERGY.assets, "S": pn.Schwartz(35, 0.6, 3, 3.6)}, 0.5)
    result = pn.value_at_risk(
        book, market, scenarios=1_024, inner_paths=64, stresses=[pn.Scenario(-0.3, vol_shifts=0.1)]
    )
    assert not result.pnl.any()
    assert result.var == result.es == result.stresses[0].loss == pn.Estimate(0.0, 0.0, 0.0, 0.0)
    assert not any(result.measures[0].contributions.values())


def test_the_interval_covers_the_nodes_of_a_continuous_average():
    """Every scenario is the same, so the interval has nothing else. On the way the price is 100 × 0.8^(t / h)."""
    swap = pn.Swap(pn.Average("X", pn.Schedule(0, 2, "continuous")), 100)
    market, horizon = pn.Market({"X": pn.Black(100, 0.5)}), 10 / 252
    found = pn.value_at_risk([swap], market, horizon=horizon, scenarios={"X": [-0.2] * 500})
    exact = 100 - (100 * horizon * -0.2 / np.log(0.8) + 80 * (2 - horizon)) / 2
    for estimate in (found.var, found.es):
        assert estimate.value != pytest.approx(exact, abs=1e-6)
        assert estimate.low < exact < estimate.high < 1.002 * exact


def test_greeks_and_var_hold_the_same_contract_on_the_fronts_last_day():
    contracts = {"A": pn.Contract("2026-03-16", 70), "B": pn.Contract("2026-04-16", 72)}
    market, held = pn.Market({"X": pn.Futures(contracts, 0.3)}, date="2026-03-16"), pn.Position("X", 1_000)
    found = pn.value_at_risk(
        [held], market, scenarios=1_024, stresses=[pn.Scenario({"X:A": -0.1}), pn.Scenario({"X:B": -0.1})]
    )
    assert [each.loss.value for each in found.stresses] == pytest.approx([0, 7_200])
    assert {name: each.value for name, each in pn.greeks(held, market).delta.items()} == {"X:B": 1_000}
