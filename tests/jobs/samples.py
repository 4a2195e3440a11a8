"""Small jobs and files for the tests of jobs, files and the command line."""

from pathlib import Path

from pannier.jobs.parsing import load_job

EXAMPLES = Path(__file__).parents[2] / "examples"
TABLES = EXAMPLES / "tables"


def trade(**changes):
    return {"id": "t", "type": "call", "strike": 100, "legs": [{"asset": "A", "schedule": [1.0]}]} | changes


def market(**changes):
    assets = {"A": {"model": "black", "forward": 100, "vol": 0.2}, "B": {"model": "black", "forward": 50, "vol": 0.3}}
    return {"date": "2026-03-16", "assets": assets, "correlation": 0.5} | changes


def job(**changes):
    return {"market": market(), "trades": [trade()]} | changes


def write(folder, name, content, encoding="utf-8"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


def trades_in(folder, text, **options):
    return load_job(job(trades={"file": write(folder, "trades.csv", text), **options})).trades


def market_with(folder, key, text, **others):
    return load_job(job(market=market(**{key: write(folder, f"{key}.csv", text)}, **others))).market
