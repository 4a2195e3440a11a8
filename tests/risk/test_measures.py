"""The quantile convention, contributions, the self-check, and runs in parallel."""

import dataclasses

import numpy as np
import pytest

import pannier as pn
from tests.optional import need
from tests.risk.books import ENERGY, HORIZON, MONTHS, figures, mixed_book

ONE = pn.Market({"F": pn.Black(100, 0.4)})
OPPOSED = pn.Market({"A": pn.Black(100, 0.4), "B": pn.Black(80, 0.4)}, -0.8)


def hard_book():
    """The formula alone is off by several thousandths here."""
    legs = pn.Average("A", [1.0, 2.0]) + pn.Average("B", [1.0, 2.0])
    return [pn.DigitalCall(legs, 180, quantity=100, group="hard"), pn.Position("A", 0.02)]


def test_the_quantile_is_an_order_statistic_and_the_shortfall_splits_a_scenario():
    losses = np.random.default_rng(0).permutation(100) / 4
    result = pn.value_at_risk([pn.Position("F")], ONE, scenarios={"F": -losses / 100}, confidence=[0.9, 0.945])
    worst = np.sort(losses)[::-1]
    expected = [[worst[10], worst[:10].mean()], [worst[5], (worst[:5].sum() + worst[5] / 2) / 5.5]]
    assert figures(result) == pytest.approx(np.array(expected))
    assert figures(result)[:, 0] == pytest.approx(np.quantile(losses, [0.9, 0.945], method="inverted_cdf"))
    assert [each.scenario for each in result.worst] == np.argsort(-losses)[:10].tolist()
    assert result.worst[0].returns == {"F": pytest.approx(-worst[0] / 100)}


def test_a_contribution_is_the_trades_mean_loss_in_the_books_tail():
    table = dict(zip(ENERGY.assets, np.random.default_rng(1).normal(0, 0.08, (3, 200)), strict=True))
    options = {"scenarios": table, "confidence": 0.95, "check": False}
    result = pn.value_at_risk(mixed_book(), ENERGY, **options)
    tail, measure = np.argsort(result.pnl)[:10], result.measures[0]
    alone = {trade.id: -pn.value_at_risk([trade], ENERGY, **options).pnl[tail].mean() for trade in mixed_book()}
    assert measure.contributions == pytest.approx(alone)
    assert measure.groups["spreads"] == pytest.approx(alone["crack"] + alone["crack digital"])
    assert list(measure.groups) == ["spreads", "averages", "(none)"]


@pytest.mark.parametrize("level", [0.95, 0.999])
def test_a_corrected_result_is_consistent_with_itself(level):
    options = {"confidence": [0.9, level], "scenarios": 4_096, "tolerance": 4e-3}
    result = pn.value_at_risk(hard_book(), OPPOSED, **options)
    assert result.check.corrected
    for measure in result.measures:
        assert sum(measure.contributions.values()) == pytest.approx(measure.es.value, rel=1e-10)
        assert sum(measure.groups.values()) == pytest.approx(measure.es.value, rel=1e-10)
        beyond, reached = (
            result.weights[test(-result.pnl, measure.var.value)].sum() for test in (np.greater, np.greater_equal)
        )
        assert beyond <= 1 - measure.confidence < reached


def test_the_check_corrects_the_formula_to_the_pricing_engine():
    returns = np.random.default_rng(2).multivariate_normal([0, 0], [[0.0064, -0.005], [-0.005, 0.0064]], 100)
    options = {"horizon": HORIZON, "scenarios": dict(zip("AB", returns.T, strict=True)), "confidence": 0.95}
    digital, method = hard_book()[0], pn.Method(paths=2**16)
    plain, checked = (pn.value_at_risk([digital], OPPOSED, check=check, **options) for check in (False, True))
    later = dataclasses.replace(digital, legs=[pn.Average(name, [1 - HORIZON, 2 - HORIZON]) for name in "AB"])
    markets = (
        pn.Market({"A": pn.Black(100 * a, 0.4), "B": pn.Black(80 * b, 0.4)}, -0.8)
        for a, b in 1 + returns[np.argsort(plain.pnl)[:8]]
    )
    losses = pn.price(digital, OPPOSED, method).value - np.sort(
        [pn.price(later, each, method).value for each in markets]
    )
    truth = np.array([[losses[5], losses[:5].mean()]])
    assert figures(plain) != pytest.approx(truth, rel=1e-3)
    assert figures(checked) == pytest.approx(truth, rel=5e-4)
    assert checked.check.errors[0].es.value == pytest.approx(plain.es.value - checked.es.value)


def test_a_large_book_is_screened_on_a_sample_of_its_trades_unless_that_leaves_doubt():
    book = [pn.Call(pn.Average("F", MONTHS[::3]), strike, quantity=strike % 3 + 1) for strike in range(60, 160)]
    screened, whole = (pn.value_at_risk(book, ONE, scenarios=1_024, tolerance=each) for each in (1e-3, 2e-5))
    assert (screened.check.trades, screened.check.corrected, whole.check.trades) == (40, False, 100)
    assert screened.check.errors[0].es.low < whole.check.errors[0].es.value < screened.check.errors[0].es.high
    assert screened.value == pytest.approx(sum(pn.price(trade, ONE).value for trade in book), rel=1e-4)


def test_a_poor_approximation_warns_and_its_interval_holds_the_truth():
    book, options = [pn.Call(pn.Average("F", 3 * MONTHS), 100)], {"scenarios": 16_384, "importance": True}
    truth = pn.value_at_risk(book, ONE, **options)
    with pytest.warns(pn.ConvergenceWarning, match="'levy' may leave the 99% .* wrong by"):
        levy = pn.value_at_risk(book, ONE, revaluation="levy", **options)
    assert (levy.check.corrected, levy.check.within_tolerance) == (False, False)
    assert levy.check.errors[0].es.value == pytest.approx(levy.es.value - truth.es.value, rel=0.05)
    assert levy.es.low < truth.es.value < levy.es.high


def test_the_value_today_is_the_price_and_follows_the_method():
    total = sum(pn.price(trade, ENERGY).value for trade in mixed_book())
    assert pn.value_at_risk(mixed_book(), ENERGY, scenarios=1_024).value == pytest.approx(total, rel=3e-5)
    trade, method = mixed_book()[0], pn.Method(paths=64, seed=3)
    assert pn.value_at_risk([trade], ENERGY, method, scenarios=1_024).value == pytest.approx(
        pn.price(trade, ENERGY, method).value, rel=1e-12
    )


def test_threads_and_a_cluster_change_no_digit():
    distributed, book = need("distributed"), [*mixed_book(), pn.CustomPayoff([pn.Average("NG", [0.5])], lambda a: a**2)]

    def run(method, client=None):
        options = {"scenarios": 8_192, "inner_paths": 32, "confidence": 0.999, "stresses": [pn.Scenario(0.1)]}
        return pn.value_at_risk(book, ENERGY, method, client=client, **options).to_dict(pnl=True) | {"seconds": 0}

    alone = run(pn.Method(threads=1))
    assert run(pn.Method(threads=3)) == alone
    assert run(pn.Method(seed=1))["pnl"] != alone["pnl"]
    with distributed.Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert run(pn.Method(), client) == alone


def test_progress_rises_to_one_and_can_stop_the_run():
    seen = []
    pn.value_at_risk(mixed_book(), ENERGY, scenarios=16_384, progress=seen.append)
    fractions = [each.fraction for each in seen]
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1], seen[-1].paths) == (0, 1, 16_384)

    def stop(progress):
        if progress.paths:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pn.value_at_risk(mixed_book(), ENERGY, progress=stop)
