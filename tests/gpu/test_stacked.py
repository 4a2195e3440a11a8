"""The fused kernel of many options, against NumPy's one option at a time."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import norm

import pannier as pn
from benchmarks.workloads import two_assets
from pannier.backends.selection import make_backend
from pannier.gpu.backend import GpuBackend
from pannier.gpu.source import MOST_STACKED_TERMS
from pannier.kernels.interleaving import completed
from pannier.kernels.plans import Block
from pannier.kernels.stacked import StackedOptions
from pannier.kernels.stacked_greeks import StackedGreeks, StackedLinks
from pannier.pricing.book import price_book
from tests.gpu import plans

# Pieces that share a group, that are too long for what is left of one, and that fill several.
BLOCKS = [Block(range(2, 5), 0, 4), Block(range(3, 5), 500, 70), Block(range(6, 7), 1000, 300), Block(range(1), 7, 1)]


def options(sizes):
    """Every other row is a digital and every third a spread. Some paths take the general search. Padding is NaN."""
    sizes, rng = np.array(sizes), np.random.default_rng(0)
    rows, width = len(sizes), sizes.max()
    is_term, is_spread = np.arange(width) < sizes[:, None], np.arange(rows) % 3 == 2
    forwards = rng.uniform(0.5, 1.5, (rows, width)) / sizes[:, None]
    forwards[is_spread, 1::2] *= -0.3
    slopes, roots = rng.uniform(0.1, 0.3, (rows, width)), rng.uniform(-1, 1, rows)
    strikes = (forwards * np.exp((roots[:, None] - slopes / 2) * slopes) * is_term).sum(axis=1)
    factors = rng.normal(0.0, 0.1, (rows, width, width - 1)) / np.sqrt(sizes)[:, None, None]
    factors[:, :, 0] += 0.1
    factors[~(is_term[:, :, None] & is_term[:, None, 1:])] = np.nan
    outward = np.where(roots < 0, -1.0, 1.0)
    masses = outward[:, None] * norm.cdf(outward[:, None] * (slopes - roots[:, None]))
    by_term = (np.where(is_term, each, np.nan) for each in (forwards, forwards, slopes, masses))
    by_row = strikes, roots, roots - 8, roots + 8, outward * norm.cdf(-abs(roots)), 0.01 * plans.normals(rows, 7)
    scales = rng.uniform(1, 1.3, (rows, min(6, width - 1)))
    return StackedOptions(sizes, np.arange(rows) % 2 == 1, ~is_spread, *by_row, scales, *by_term, factors)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("single", 1e-4)])
@pytest.mark.parametrize(
    "sizes", [[2, 2], [5, 2, 21, 22, 20, 8], [128, 3, 42, 75, 64, 43], [MOST_STACKED_TERMS]], ids=str
)
def test_sums_are_numpys(gpu, sizes, precision, tolerance):
    plan = options(sizes)
    arguments = plan, np.arange(len(sizes))[::-1], plans.stream(dimensions=plan.width - 1), BLOCKS
    found, expected = (
        completed(make_backend(gpu, precision).stacked_sums(*arguments)),
        completed(make_backend("numpy").stacked_sums(*arguments)),
    )
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_a_row_does_not_depend_on_the_other_rows_or_blocks(gpu):
    plan, device = options([9, 30, 12]), make_backend(gpu)
    stream = plans.stream(dimensions=plan.width - 1)
    alone = [completed(device.stacked_sums(plan, np.array([1]), stream, [block])) for block in BLOCKS]
    np.testing.assert_array_equal(
        completed(device.stacked_sums(plan, np.arange(3), stream, BLOCKS))[1:2], np.hstack(alone)
    )


def test_a_call_is_two_launches_and_one_wait(emulator):
    completed(make_backend("gpu").stacked_sums(options([9] * 50), np.arange(50), plans.stream(dimensions=8), BLOCKS))
    assert emulator.launches == {"scramble_generators": 1, "sum_stacked": 1}
    assert len(emulator.downloads) == 1


def with_links(plan, drivers, columns):
    """Two links for each term, in no order of term, on drivers that decay."""
    rng, shape = np.random.default_rng(1), (len(plan.sizes), 2 * plan.width)
    is_link = np.arange(shape[1]) < 2 * plan.sizes[:, None]
    places = rng.integers(plan.sizes[:, None], size=shape), rng.integers(max(drivers, 1), size=shape)
    by_link = -np.sort(-rng.random(shape)), rng.random(shape) * is_link, rng.random(shape) * is_link
    weights = rng.random((shape[0], drivers)), rng.random((*shape, drivers, columns))
    return StackedGreeks(plan, StackedLinks(2 * plan.sizes * (drivers > 0), *places, *by_link, *weights))


@pytest.mark.parametrize(
    ("sizes", "drivers", "columns"),
    [([2, 2], 2, 2), ([5, 2, 21, 8], 3, 0), ([9, 4], 0, 0), ([6, 3], 1, 3), ([7, 4], 2, 4), ([128, 3], 3, 3)],
)
def test_the_partials_are_numpys(gpu, sizes, drivers, columns):
    plan = with_links(options(sizes), drivers, columns)
    arguments = plan, np.arange(len(sizes))[::-1], plans.stream(dimensions=plan.options.width - 1), BLOCKS
    expected = completed(make_backend("numpy").stacked_greek_sums(*arguments))
    assert np.isfinite(expected).all()
    for name in (gpu, "cpu"):
        np.testing.assert_allclose(
            completed(make_backend(name).stacked_greek_sums(*arguments)), expected, rtol=1e-10, atol=1e-10
        )


def test_the_greeks_of_a_book_take_a_few_launches(emulator):
    trades, market = ladder_book()
    method = pn.Method(backend="gpu", rtol=1e-4)
    alone = pn.greeks(trades[2], market, method)
    emulator.reset()
    book = pn.greeks(trades, market, method)
    assert emulator.launches == {"scramble_generators": 1, "sum_stacked_greeks": 1}
    assert book.results[2].gamma == alone.gamma


def ladder_book():
    trade, market = two_assets(fixings=4)
    return [dataclasses.replace(trade, strike=strike) for strike in range(120, 300, 20)], market


def test_looking_ahead_saves_waits_and_changes_no_digit(emulator, monkeypatch):
    def run():
        emulator.reset()
        prices = price_book(*ladder_book(), pn.Method(backend="gpu", rtol=1e-5))
        return [(one.value, one.stderr, one.paths) for one in prices], emulator.launches["sum_stacked"]

    run()  # the self-test
    ahead, few = run()
    monkeypatch.setattr(GpuBackend, "idle_paths", 0)
    plain, many = run()
    assert ahead == plain
    assert 0 < few < many


def test_a_stack_that_does_not_fit_does_not_abort_its_book(emulator):
    trades, market = ladder_book()
    method = pn.Method(backend="gpu")
    price_book(trades[:1], market, method)  # the self-test
    emulator.capacity = emulator.used + 1000
    *failed, priced = price_book([*trades, pn.Call(pn.Average("F1", [1.0]), 100)], market, method)
    assert all("too little free memory" in str(each) for each in failed)
    assert priced.converged
