import contextlib

import pytest

import pannier as pn
from pannier.jobs.parsing import load_job
from tests.jobs.samples import EXAMPLES, job, market, market_with, write

DESK = EXAMPLES / "desk"
SURFACE = pn.VolSurface([0.5, 1], [[0.25, 0.2], [0.24, 0.21]], strikes=[90, 110])
CURVE = (DESK / "curve.csv").read_text()


def contracts(**keys):
    return load_job(job(market={"date": "2026-03-16", "assets": DESK / "curve.csv"} | keys)).market.assets["WTI"]


@pytest.mark.parametrize(
    "text",
    [
        "time,90,110\n0.5,0.25,0.2\n1,0.24,0.21\n",
        "Vols of A\n\n;110,0;90,0\n1;21%;24%\n0,5;20%;25%\n",
        "Expiry \\ Strike (%),90,110\n0.5,25,20\n1,24,21\n",
        "expiry,strike,implied vol (%)\n0.5,90,25\n0.5,110,20\n1,90,24\n1,110,21\n",
        "asset,time,90,110\nB,1,0.5,0.5\na,0.5,0.25,0.2\n,1,0.24,0.21\n",
    ],
)
def test_a_surface_in_a_file_of_its_own(tmp_path, text):
    path = write(tmp_path, "vols.csv", text)
    named = market(assets={"A": {"model": "black", "forward": 100, "vol": str(path)}}, correlation=None)
    for data in (named, market(vols={"a": path})):
        assert load_job(job(market=data)).market.assets["A"].vol == SURFACE


def test_each_layout_of_the_examples():
    assert contracts().contracts["2026-05"].vol == 0.415
    by_moneyness = pn.VolSurface(["2026-04-21"], [[0.46, 0.415, 0.43]], moneyness=[0.8, 1, 1.2])
    assert contracts(vols=DESK / "vols-by-contract.csv").contracts["2026-05"].vol == by_moneyness
    by_strike = pn.VolSurface(["2026-04-21"], [[0.46, 0.415, 0.43]], strikes=[55, 70, 85])
    for key in ("assets", "vols"):
        assert contracts(**{key: DESK / "curve-with-smiles.csv"}).contracts["2026-05"].vol == by_strike
    assert contracts(vols=DESK / "vols-grid.csv").contracts["2026-05"].vol == by_strike


def test_a_grid_that_is_not_of_the_contracts_options_is_the_strips_surface(tmp_path):
    with pytest.warns(pn.InputWarning, match="leave out the forward"):
        strip = contracts(vols=write(tmp_path, "vols.csv", "time,90,110\n0.5,0.25,0.2\n1,0.24,0.21\n"))
    assert (strip.vol, strip.contracts["2026-05"].vol) == (SURFACE, None)


def test_normal_vols_have_no_limit(tmp_path):
    text = "asset,contract,expiry,forward,normal,time,vol\nA,Mar27,1,-5,yes,0.5,25\nA,Mar27,1,-5,yes,1,24\n"
    assert list(market_with(tmp_path, "assets", text).assets["A"].contracts["Mar27"].vol.vols) == [25, 24]


def test_a_grid_beside_the_curve(tmp_path):
    text = "asset,contract,expiry,forward,90,110\nA,Sep26,0.5,100,0.25,0.2\nA,Mar27,1,99,0.24,0.21\n"
    read = market_with(tmp_path, "assets", text).assets["A"].contracts["Mar27"]
    assert read == pn.Contract(1, 99, pn.VolSurface([1], [[0.24, 0.21]], strikes=[90, 110]))


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("assets", CURVE.replace("70.25", "-1"), r"row 5: market\.assets\.WTI\.contracts\.2026-07\.forward"),
        ("assets", CURVE.replace(",41\n", ",\n"), r"row 4: market\.assets\.WTI\.contracts\.2026-06\.vol: is missing"),
        ("assets", CURVE.replace("2026-07-21", "2026-06-22"), "row 6: .* both expire"),
        ("assets", (DESK / "curve-with-smiles.csv").read_text().replace("0.405", "40.5"), "row 12: 40.5 is above"),
        ("assets", "time,90,110\n1,0.2,0.2\n", "row 2: .*give a table of vols alone as `vols`"),
        ("vols", "70,90,110\n0.3,0.2,0.2\n", "row 1: has only strikes"),
        ("vols", "time,90,110\n1,0.2,0.2\n", "row 2: does not say whose vols"),
        ("vols", "asset,time,90,ATM\nA,1,0.2,0.2\n", "row 1: mixes strikes with ATM"),
        ("vols", "asset,time,25DP,ATM\nA,1,0.2,0.2\n", "row 1, column '25DP': is a vol by delta"),
        ("vols", "asset,time,90,110\nA,1,0.2,0.2\nA,2,0.2,\n", "row 3: the surface has no vol at 2"),
    ],
)
def test_an_error_gives_the_true_row(tmp_path, key, text, message):
    with pytest.raises(pn.InputError, match=rf"{key}\.csv, {message}"):
        market_with(tmp_path, key, text)


@pytest.mark.parametrize(("forward", "warns"), [(85, True), (115, True), (97, False)])
def test_a_grid_that_centres_on_100_and_not_on_the_forward_may_be_in_per_cent(tmp_path, forward, warns):
    path = write(tmp_path, "vols.csv", "time,80,90,100,110,120\n1,0.4,0.37,0.35,0.34,0.34\n")
    data = market(assets={"A": {"model": "black", "forward": forward, "vol": 0.3}}, vols=path, correlation=None)
    with pytest.warns(pn.InputWarning, match="centre on 100") if warns else contextlib.nullcontext():
        assert load_job(job(market=data)).market.assets["A"].vol.strikes == (80, 90, 100, 110, 120)
