"""Draws the walk-through's plots, with the reports' own code: `python docs/images/draw.py`."""

from pathlib import Path

import pannier as pn
from pannier.reports.plots import new_figure
from pannier.risk.backtesting.report import draw_record
from pannier.risk.report import draw_distribution
from pannier.validation.charts import draw_sweep

HERE = Path(__file__).parent
DESK = HERE.parents[1] / "examples" / "desk"
MARKET = {"date": "2026-03-16", "rate": "4%", "assets": DESK / "curve.csv", "vols": DESK / "vols-by-contract.csv"}
BLOTTER = {"file": DESK / "blotter.csv", "ignore": ["Trade Date", "Counterparty", "Premium"]}


def run(command, trades, **sections):
    return pn.run(command, {"market": MARKET, "trades": trades, **sections})


def main(folder=HERE):
    hedge = {"positions": DESK / "positions.csv"}
    sweep = {"approximations": ["levy", "borovkova"], "sweeps": ["strike=50:90:5"]}
    figures = {name: new_figure(9, 3.2) for name in ("validation", "var", "backtest")}

    (validated,) = run("validate", DESK / "quoted.csv", validation=sweep)["results"]
    draw_sweep(figures["validation"], validated["sweeps"][0])
    draw_distribution(run("var", BLOTTER, risk=hedge | {"horizon": "10d", "vol_of_vol": 0.8}), figures["var"])
    record = run("backtest", BLOTTER, risk=hedge | {"history": DESK / "history.csv", "filter": 0.94})
    draw_record(record, figures["backtest"])
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
