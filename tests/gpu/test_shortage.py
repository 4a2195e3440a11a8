"""What happens when the device's memory runs out outside a batch."""

import gc

import numpy as np
import pytest

import pannier as pn
from pannier.pricing.book import price_book
from pannier.sensitivities.greeks import book_greeks

MB = 1 << 20
MARKET = pn.Market({"A": pn.Black(100, 0.4), "B": pn.Black(90, 0.3)}, 0.5)
DAYS = np.arange(1, 253) / 252
ON_GPU = pn.Method(backend="gpu", paths=1024)


@pytest.mark.parametrize("limit", [8, 12, 16, 24])
def test_a_trade_that_does_not_fit_leaves_the_rest_of_its_book(emulator, limit):
    daily = [pn.Average(name, DAYS) for name in "AB"]
    emulator.pool_limit = limit * MB
    large, small = price_book([pn.CustomPayoff(daily, np.maximum), pn.Call(daily[0], 100)], MARKET, ON_GPU)
    assert "too little free memory" in str(large)
    assert small.value > 0


def test_any_shortage_is_an_input_error(emulator):
    emulator.pool_limit = 64 * MB
    with pytest.raises(pn.InputError, match="too little free memory"):
        pn.simulate(MARKET, DAYS, 32_768, pn.Method(backend="gpu"))


def test_a_trade_whose_greeks_failed_holds_no_memory(emulator):
    results = book_greeks([pn.CustomPayoff([pn.Average("A", DAYS)], lambda a: np.log(a - 60))], MARKET, ON_GPU)
    gc.collect()
    assert isinstance(results[0], pn.InputError)
    assert emulator.used == 0
