"""A book is priced as a batch, and each trade gets what it would get alone."""

import dataclasses
import itertools

import numpy as np
import pytest

import pannier as pn
from pannier.cpu_fallback import compiled
from pannier.pricing import batch
from pannier.pricing.book import price_book
from pannier.problem.batch import reduction
from tests.pricing.random_books import KINDS, MARKET, book, wild_trade
from tests.problem import test_batch as mixed

GENERAL = {"construction": "pca"}  # which only the general estimator takes


def bits(price):
    if isinstance(price, pn.InputError):
        return str(price)
    return {key: value for key, value in price.to_dict().items() if key != "seconds"}


def alone(trade, market, method):
    try:
        return pn.price(trade, market, method)
    except pn.InputError as error:
        return error


@pytest.fixture
def stacked_only(monkeypatch):
    """Makes a trade fail if it is left to the general estimator."""

    def refuse(*_):
        raise pn.InputError("left")

    monkeypatch.setattr(batch, "general_price", refuse)
    return monkeypatch


@pytest.mark.parametrize("keys", [{}, {"paths": 1000, "seed": 3}], ids=str)
def test_no_digit_depends_on_the_book_or_the_threads(monkeypatch, keys):
    trades = [trade for kind in KINDS for trade in book(kind, 8)]
    trades += [dataclasses.replace(trade, strike=[trade.strike, 1.05 * trade.strike]) for trade in trades[::7]]
    expected = [bits(alone(trade, MARKET, pn.Method(threads=1, rtol=1e-4, **keys))) for trade in trades]
    method = pn.Method(threads=3, rtol=1e-4, **keys)
    assert list(map(bits, price_book(trades * 3, MARKET, method))) == expected * 3
    monkeypatch.setattr(batch, "_CHUNK", 13)
    assert list(map(bits, price_book(trades[::-1], MARKET, method))) == expected[::-1]


@pytest.mark.filterwarnings("ignore::pannier.InputWarning")
def test_a_bad_trade_fails_alone_among_smiles_and_rolls():
    random, method = np.random.default_rng(1), pn.Method(paths=256)
    trades = [mixed.random_trade(random) for _ in range(60)]
    trades += [pn.Call(pn.Average("Skewed", [0.2, 0.4]), [70, 80, 95]), pn.Call(pn.Average("nowhere", [1]), 1), "call"]
    found = [
        bits(each if isinstance(each, pn.InputError) else each[0])
        for each in batch.price_batch(trades, mixed.MARKET, method, None, None)
    ]
    assert found == [bits(alone(trade, mixed.MARKET, method)) for trade in trades]
    assert 2 < sum(isinstance(each, str) for each in found) < 30


@pytest.mark.parametrize("kind", KINDS)
def test_the_general_estimator_agrees(stacked_only, kind):
    trades = book(kind, 12, seed=1)
    prices = price_book(trades, MARKET)
    taken = [pair for pair in zip(trades, prices, strict=True) if isinstance(pair[1], pn.Price)]
    assert len(taken) >= 6
    stacked_only.undo()
    for trade, price in taken:
        other = pn.price(trade, MARKET, pn.Method(paths=2**14, seed=1, **GENERAL))
        assert abs(price.value - other.value) <= 5 * np.hypot(price.stderr, other.stderr)


@pytest.mark.parametrize("seed", [4000, 4057, 5103, 5705, 8729])
def test_a_second_way_to_the_strike_is_not_missed(seed):
    """Each has value in a region that 128 paths about the first design point do not visit."""
    trade, market = wild_trade(seed)
    price, other = pn.price(trade, market), pn.price(trade, market, pn.Method(paths=2**16, seed=1, **GENERAL))
    assert abs(price.value - other.value) <= 4 * np.hypot(price.stderr, other.stderr)


@pytest.mark.usefixtures("stacked_only")
@pytest.mark.parametrize("kind", KINDS)
def test_the_intervals_cover(kind):
    trades, covered = book(kind, 100, seed=2), []
    truths = price_book(trades, MARKET, pn.Method(paths=2**14, seed=99))
    for seed in range(3):
        for price, truth in zip(price_book(trades, MARKET, pn.Method(seed=seed)), truths, strict=True):
            if isinstance(price, pn.Price) and isinstance(truth, pn.Price) and 0 < price.paths <= 2**11:
                covered.append(price.low <= truth.value <= price.high)
    assert len(covered) > 150
    assert np.mean(covered) >= 0.92


@pytest.mark.usefixtures("stacked_only")
def test_every_backend_simulates_the_same_remainder(backend_name):
    """The standard error comes from the paths alone, while the value is mostly a closed form."""
    trades = [trade for kind in ("digital", "crack", "calendar", "partly fixed") for trade in book(kind, 3)]
    runs = (price_book(trades, MARKET, pn.Method(backend=name, paths=200)) for name in (backend_name, "numpy"))
    pairs = [pair for pair in zip(*runs, strict=True) if isinstance(pair[1], pn.Price)]
    assert len(pairs) >= 10
    for found, expected in pairs:
        assert found.value == pytest.approx(expected.value, rel=1e-12)
        assert found.stderr == pytest.approx(expected.stderr, rel=1e-6, abs=1e-15)


@pytest.mark.usefixtures("stacked_only")
def test_a_strike_out_of_reach_is_worth_its_intrinsic_value():
    leg = pn.Average("P0", np.arange(-17.5, 3) / 365, accrued=70)
    call, put = pn.price(pn.Call(leg, [50, 90]), MARKET), pn.price(pn.Put(leg, [50, 90]), MARKET)
    intrinsic = 20 * np.exp(-0.03 * 2.5 / 365)
    np.testing.assert_allclose([call.value, put.value], [[intrinsic, 0], [0, intrinsic]], 1e-14)


def test_progress_rises_and_can_stop_a_book(monkeypatch):
    monkeypatch.setattr(batch, "_CHUNK", 20)
    trades, fractions = book("average", 100), []
    price_book(trades, MARKET, progress=lambda progress: fractions.append(progress.fraction))
    assert all(first <= second for first, second in itertools.pairwise(fractions))
    assert (fractions[0], fractions[-1], len(set(fractions)) > 5) == (0, 1, True)

    def stop(progress):
        if progress.fraction > 0.3:
            raise KeyboardInterrupt(progress.fraction)

    with pytest.raises(KeyboardInterrupt, match=r"0\.[34]"):
        price_book(trades, MARKET, progress=stop)


def test_stacks_on_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(compiled, "_CELLS_A_THREAD", 1)
    monkeypatch.setattr(reduction, "_STACK_CELLS", 1 << 12)  # so that some stacks come early, and split underlyings
    trades = book("average", 60) + book("crack", 20)
    one, three = (list(map(bits, price_book(trades, MARKET, pn.Method(threads=count)))) for count in (1, 3))
    assert one == three


@pytest.mark.filterwarnings("ignore::pannier.InputWarning")
@pytest.mark.parametrize("asset", list(mixed.MARKET.assets))
def test_trades_on_the_same_legs_keep_their_own_terms(asset):
    leg, method = pn.Average(asset, [0.2, 0.3]), pn.Method(paths=256)
    terms = [{}, {"expiry": 0.6}, {"expiry": 0.1}, {"quantity": -3}, {"barrier": pn.Barrier("up_and_out", 150)}]
    kinds = itertools.product([pn.Call, pn.Put, pn.DigitalCall, pn.Swap], [60, 75, [60, 75]], terms)
    trades = [kind(leg, strike, **own) for kind, strike, own in kinds if "barrier" not in own or kind is pn.Call]
    expected = [bits(alone(trade, mixed.MARKET, method)) for trade in trades]
    assert list(map(bits, price_book(trades, mixed.MARKET, method))) == expected


@pytest.mark.parametrize("entry", [pn.price, pn.greeks])
@pytest.mark.parametrize(
    "rule",
    [
        {"month": "27-Mar", "calendar": "NYSE"},
        {"month": "Mar27", "calendar": "NYSE", "frequency": "calendar_daily"},
        {"month": "Jan27", "calendar": "CME"},
    ],
    ids=str,
)
def test_a_doubtful_rule_warns_for_its_own_trade_although_another_has_its_dates(entry, rule):
    market = pn.Market({"A": pn.Black(70, 0.3)}, date="2026-12-01")
    doubtful = pn.Call(pn.Average("A", rule), 70, id="doubtful")
    listed = pn.Call(pn.Average("A", list(doubtful.legs[0].schedule)), 70, id="listed")
    for trades in ([listed, doubtful], [doubtful, listed]):
        with pytest.warns(pn.InputWarning, match="^doubtful: ") as raised:
            entry(trades, market)
        assert "2 trades" not in str(raised[0].message)


def test_a_books_result_is_found_by_its_id():
    trades = [pn.Position("P0", quantity, id=name) for name, quantity in (("a", 1), ("b", 2), ("b", 3))]
    priced = pn.price(trades, MARKET)
    assert priced["a"] is priced[0]
    for name, count in (("b", 2), ("c", 0)):
        with pytest.raises(KeyError, match=f"{count} trades have the id"):
            priced[name]
