"""Greeks as a batch: against the general estimator, whatever the rest of the book, and with honest intervals."""

import dataclasses
import json

import numpy as np
import pytest

import pannier as pn
from pannier.sensitivities import batch
from pannier.sensitivities.greeks import book_greeks
from pannier.sensitivities.trade_greeks import sum_of_greeks
from tests.sensitivities.kinds import KINDS, MARKET, trades_of
from tests.sensitivities.support import assert_within_intervals, flat, mixed

QUICK = pn.Method(rtol=1e-3)
AVERAGE = pn.Average("oil", [0.5, 0.55, 0.6])
OTHERS = [
    pn.Swap(AVERAGE - pn.Average("share", [0.0, 1.0]), 3),
    pn.Call(pn.Average("sloped", [1.0]), [60, 80, 100], expiry=1.5),
    pn.DigitalPut(pn.Average("share", [0.0, 1.0]), 95),
    pn.Call(AVERAGE, -1),
    pn.Put(pn.Average("skewed", [0.5, 0.6]), [70, 80]),
    pn.Call(pn.Average("skewed", [0.9, 1.0]) - AVERAGE, 4),
]
BOOK = [*(trade for kind in KINDS for trade in trades_of(kind, 8)[5:]), *OTHERS]


def figures(greeks):
    return np.array([[each.value, each.low, each.high] for each in flat(greeks).values()])


@pytest.fixture
def only_stacked(monkeypatch):
    monkeypatch.setattr(batch, "_table", lambda trade, *_: pytest.fail(f"{trade} went to the general estimator"))


def general(trade, market, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch, "stacked_tables", lambda *_: ())
        return pn.greeks(trade, market, pn.Method(paths=2**14), **options)


@pytest.mark.parametrize("only", [None, "delta", "gamma", "theta"])
def test_they_are_the_general_estimators(only, request):
    expected = general(BOOK, MARKET, only=only).results
    request.getfixturevalue("only_stacked")
    for found, truth in zip(pn.greeks(BOOK, MARKET, pn.Method(rtol=1e-4), only=only).results, expected, strict=True):
        assert flat(found).keys() == flat(truth).keys()
        assert_within_intervals(found, flat(truth), slack=1e-9, widths=3)


def test_every_model_and_kind_of_leg(request):
    trade, market = mixed(pn.Call, 0)
    expected = general(trade, market)
    request.getfixturevalue("only_stacked")
    assert_within_intervals(pn.greeks(trade, market, pn.Method(rtol=1e-4)), flat(expected))


@pytest.mark.usefixtures("only_stacked")
def test_a_trade_gets_the_same_bits_alone_and_in_any_book():
    forwards = pn.greeks(BOOK, MARKET, dataclasses.replace(QUICK, threads=3)).results
    backwards = pn.greeks(BOOK[::-1], MARKET, dataclasses.replace(QUICK, threads=1)).results[::-1]
    for trade, *in_books in zip(BOOK, forwards, backwards, strict=True):
        for each in in_books:
            np.testing.assert_array_equal(figures(each), figures(pn.greeks(trade, MARKET, QUICK)))


def test_numpy_gives_the_same_numbers():
    found, expected = (pn.greeks(BOOK, MARKET, pn.Method(paths=300, backend=name)) for name in ("cpu", "numpy"))
    for one, other in zip(found.results, expected.results, strict=True):
        np.testing.assert_allclose(figures(one), figures(other), rtol=1e-7, atol=1e-9 * np.abs(figures(other)).max())


def test_an_infinite_vega_fails_only_the_trades_that_reach_it():
    stalling = pn.Black(70, {"times": [1, 4], "vols": [0.4, 0.2]})
    market = pn.Market({"A": stalling, "B": pn.Black(60, 0.3)}, 0.5)
    early, late = (pn.Call(pn.Average("A", [time]) + pn.Average("B", [time]), 130) for time in (0.5, 2))
    found, refused, unknown = book_greeks([early, late, pn.Call(pn.Average("C", [1]), 1)], market)
    np.testing.assert_array_equal(figures(found.result(market)), figures(pn.greeks(early, market)))
    assert "vega infinite" in str(refused)
    assert "not in the market" in str(unknown)


def test_a_long_book_runs_in_chunks_and_can_be_stopped(monkeypatch):
    monkeypatch.setattr(batch, "_CHUNK", 4)
    trades, seen = trades_of("average", 12), []
    pn.greeks(trades, MARKET, progress=lambda step: seen.append(step.fraction))
    assert seen == sorted(seen)
    assert {0, 1 / 3, 2 / 3, 1} <= set(seen)

    def stop(step):
        if step.fraction > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pn.greeks(trades, MARKET, progress=stop)


@pytest.mark.parametrize("only", [None, ["vega", "theta"]])
def test_a_jobs_json_is_that_of_the_objects(only):
    others = [pn.Position("oil", 3), pn.Call(AVERAGE, "ATM"), pn.Call(AVERAGE, 70) - pn.Put(AVERAGE, 60)]
    found = book_greeks([*BOOK, *others], MARKET, QUICK, only=only)
    for each in [*found, sum_of_greeks(found, MARKET)]:
        assert json.dumps(each.to_dict()) == json.dumps(each.result(MARKET).to_dict())


def coverage(kind, count, seeds, method, paths):
    """The share of intervals that hold a run of `paths` on other points, for each Greek."""
    trades, hits = trades_of(kind, count), {}
    truths = pn.greeks(trades, MARKET, pn.Method(paths=paths, seed=999)).results
    for seed in range(seeds):
        results = pn.greeks(trades, MARKET, dataclasses.replace(method, seed=seed)).results
        for found, truth in zip(map(flat, results), map(flat, truths), strict=True):
            for label, each in found.items():
                if each.stderr:
                    hits.setdefault(label[0], []).append(each.low <= truth[label].value <= each.high)
    return {greek: np.mean(own) for greek, own in hits.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover(kind):
    shares = coverage(kind, 8, 12, QUICK, 2**15)
    assert min(shares.values()) >= 0.9, shares
