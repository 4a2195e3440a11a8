"""Which convention each trade takes, and what the user is told."""

import numpy as np
import pytest

import pannier as pn
from tests.problem.smiles.surfaces import EQUITY, GOLD, OIL, black
from tests.problem.smiles.test_consistent import IN_A_YEAR, SMILE, STRIKES, VOLS, market_of


def surface_of(vols, times=(1.0,)):
    return pn.Black(70, pn.VolSurface(times, np.atleast_2d(vols), strikes=STRIKES))


def test_calls_and_puts_read_the_vol_at_their_strike_by_default():
    found = pn.price(pn.Put(IN_A_YEAR, STRIKES), market_of(smile="auto"))
    assert found.value == pytest.approx(black(70, STRIKES, VOLS, -1), rel=1e-12)
    assert found.smile_fit is None
    assert "smile_fit" not in found.to_dict()


def test_by_strike_prices_a_digital_without_the_skew():
    assert pn.price(pn.DigitalPut(IN_A_YEAR, 55), market_of(smile="by_strike")).value == pytest.approx(0.337, abs=5e-4)


def desk(smile):
    assets = {
        "A": pn.Black(70, OIL.surface()),
        "B": pn.Black(65, 0.3),
        "Foreign": pn.Black(50, 0.3, currency="GBP"),
        "X": pn.FX("GBP", 1.3, GOLD.surface()),
        "Strip": pn.Futures({"near": pn.Contract(0.5, 74), "far": pn.Contract(1.0, 70)}, OIL.surface(), 0, 0.2),
    }
    return pn.Market(assets, 0.4, currency="USD", fixings={"Foreign": {-0.1: 52}}, smile=smile)


POOR = [
    ("several assets", pn.Call(IN_A_YEAR - pn.Average("B", [1.0]), 5)),
    ("several assets", pn.Put(IN_A_YEAR + pn.Average("B", [1.0]), [120, 130])),
    ("several assets", pn.Call(pn.Average("Strip:near", [0.5]) - pn.Average("Strip:far", [0.5]), 4)),
    ("geometric mean", pn.Swap(pn.Average("A", [0.5, 1.0], mean="geometric"), 70)),
    ("only its exchange rate", pn.Call(pn.Average("Foreign", [-0.1], fx="composite", fx_schedule=[0.5]), 75)),
    ("composite leg", pn.Call(pn.Average("Foreign", [0.5], fx="composite"), 65)),
]


@pytest.mark.parametrize(("kind", "trade"), POOR)
def test_a_trade_that_one_vol_serves_poorly_warns_until_the_convention_is_chosen(kind, trade):
    method = pn.Method(rtol=1e-2)
    with pytest.warns(pn.InputWarning, match=f'{kind}.*"consistent"') as caught:
        found = pn.price(trade, desk("auto"), method)
    assert len(caught) == 1
    assert np.all(found.value == pn.price(trade, desk("by_strike"), method).value)
    assert pn.price(trade, desk("consistent"), method).smile_fit


@pytest.mark.parametrize(
    "trade",
    [
        pn.Call(pn.Average("Strip", [0.45, 0.55]), 72),
        pn.Swap(IN_A_YEAR - pn.Average("B", [1.0]), 5),
        pn.Call(pn.Average("Foreign", [0.5], fx="quanto"), 50),
        pn.Swap(pn.Average("Foreign", [0.5], fx="composite"), 65),
        pn.Call(pn.Average("B", [1.0]) - pn.Average("Foreign", [1.0], fx="quanto"), 15),
    ],
)
def test_other_trades_do_not_warn(trade):
    assert pn.price(trade, desk("auto")).smile_fit is None


def test_a_composite_option_with_independent_smiles_is_far_from_one_vol():
    """Two independent prices, each with the density that its smile implies (Breeden and Litzenberger)."""
    price, rate, levels = GOLD._replace(vol=0.15), GOLD._replace(vol=0.18, rho=0.6), np.linspace(0.2, 4, 1901)
    chances = np.diff(black(1, levels, rate.implied(levels, 1.0)), 2) / (levels[1] - levels[0])
    strikes = 1.3 / levels[1:-1]
    expected = 70 * chances @ (levels[1:-1] * black(1, strikes, price.implied(strikes, 1.0)))
    assets = {"A": pn.Black(70, price.surface(), currency="GBP"), "X": pn.FX("GBP", 1.0, rate.surface())}
    call = pn.Call(pn.Average("A", [1.0], fx="composite"), 91)
    consistent = pn.price(call, pn.Market(assets, 0.0, currency="USD", smile="consistent"), pn.Method(rtol=1e-3))
    with pytest.warns(pn.InputWarning, match="composite leg"):
        by_strike = pn.price(call, pn.Market(assets, 0.0, currency="USD"))
    assert consistent.value == pytest.approx(expected, rel=0.02)
    assert by_strike.value < 0.9 * expected


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::pannier.InputWarning")
@pytest.mark.parametrize(("vol", "last_quote"), [(3.0, 1.0), (3.4, 5.0), (6.0, 5.0)])
def test_a_huge_variance_is_fitted_or_falls_back_without_overflow(vol, last_quote):
    surface = pn.VolSurface([last_quote], [[1.1 * vol, vol, 0.95 * vol]], moneyness=[0.6, 1.0, 1.5])
    found = pn.price(pn.DigitalPut(pn.Average("A", [1.1 * last_quote]), 70), pn.Market({"A": pn.Black(70, surface)}))
    assert 0.85 < found.value <= 1  # Black's Φ(σ√t / 2) is above 0.94, and vega times the skew below 0.07


def test_a_poor_fit_warns_with_its_size():
    with pytest.warns(pn.InputWarning, match=r"assets\.A\.vol: .* misses the vol by up to 0\.2\d points"):
        found = pn.price(pn.DigitalPut(IN_A_YEAR, 65), market_of(pn.Black(70, EQUITY.surface()), "auto"))
    assert found.smile_fit["A"].error > 0.0015


@pytest.mark.parametrize(
    ("asset", "named"),
    [
        (surface_of([0.36, 0.35, 0.40, 0.34, 0.33]), "butterfly at the strike 60, 70, 80"),
        (surface_of([0.35, 0.35, 0.35, 0.35, 0.60]), "vertical spread at the strike 80, 90"),
        (surface_of([[0.62, 0.50, 0.42, 0.38, 0.36], VOLS], (0.5, 1.0)), "calendar spread at the strike 50"),
    ],
)
def test_an_arbitrage_is_named(asset, named):
    with pytest.warns(pn.InputWarning, match=f"arbitrage, since the {named} and the time 1.0"):
        pn.price(pn.Call(IN_A_YEAR, 70), market_of(asset))


def test_a_strike_beyond_the_quotes_warns_until_the_convention_is_chosen():
    with pytest.warns(pn.InputWarning, match="beyond its quotes .* at the strike 35"):
        found = pn.price(pn.DigitalPut(IN_A_YEAR, 35), market_of(smile="auto"))
    assert found.value == pn.price(pn.DigitalPut(IN_A_YEAR, 35), market_of()).value


JAGGED = surface_of([0.30, 0.60, 0.25, 0.70, 0.30])
UNFITTED = [
    (JAGGED, pn.DigitalCall(IN_A_YEAR, [60, 75])),
    (pn.Black(70, SMILE), pn.CustomPayoff([IN_A_YEAR], np.log)),
]


@pytest.mark.parametrize(("asset", "trade"), UNFITTED)
def test_auto_falls_back_to_by_strike_and_says_so(asset, trade):
    method = pn.Method(paths=1 << 13)
    runs = (
        lambda market: pn.price(trade, market, method).value,
        lambda market: pn.greeks(trade, market, method, only=["delta"]).delta["A"].value,
        lambda market: pn.value_at_risk([trade], market, scenarios=1024, check=False).measures[0].var.value,
    )
    for run in runs:
        with pytest.warns(pn.InputWarning, match="consistent smile could not be used"):
            found = run(market_of(asset, "auto"))
        # Under `by_strike` Greeks take the stacked route, which adds the same terms in another order.
        assert found == pytest.approx(run(market_of(asset, "by_strike")), rel=1e-13, abs=0)


def test_simulate_falls_back_and_warns_of_negative_prices():
    with pytest.warns(pn.InputWarning, match="consistent smile could not be used"):
        assert pn.simulate(market_of(JAGGED, "auto"), [1.0]).min() > 0
    with pytest.warns(pn.InputWarning, match=r"below zero on 0\.34% of paths"):
        assert np.mean(pn.simulate(market_of(smile="auto"), [1.0]) < 0) == pytest.approx(0.0034, abs=3e-4)


def test_consistent_is_never_replaced():
    with pytest.raises(pn.InputError, match="guard any division, root or logarithm"):
        pn.price(pn.CustomPayoff([IN_A_YEAR], np.log), market_of())


@pytest.mark.parametrize(("smile", "names"), [("consistent", None), ("auto", ["by_strike", "levy"])])
def test_validate_grades_by_strike_and_the_formulas_against_the_consistent_price(smile, names):
    trade = pn.Call(IN_A_YEAR - pn.Average("B", [1.0]), 20)
    result = pn.validate(trade, desk(smile), approximations=names)
    consistent, by_strike = (pn.price(trade, desk(each)).value for each in ("consistent", "by_strike"))
    assert result.value == consistent
    assert result.approximations["by_strike"].error == pytest.approx(by_strike - consistent)
    assert "levy" in result.approximations


def test_a_job_takes_the_convention():
    market = {
        "assets": {
            "A": {
                "model": "black",
                "forward": 70,
                "vol": {"times": [1], "strikes": STRIKES.tolist(), "vols": [VOLS.tolist()]},
            }
        }
    }
    trades = [{"id": "put", "type": "put", "strike": 60, "legs": [{"asset": "A", "schedule": [1.0]}]}]
    (result,) = pn.run("price", {"market": market | {"smile": "consistent"}, "trades": trades})["results"]
    assert 0 < result["smile_fit"]["A"]["error"] < 0.0015
    with pytest.raises(pn.InputError, match=r"market\.smile"):
        pn.run("price", {"market": market | {"smile": "local"}, "trades": trades})
