"""How the time to load a CSV of trades grows with their number, beside a bare read of its rows."""

import csv
import functools
import tempfile
from pathlib import Path

from benchmarks.timing import best_seconds, print_table
from pannier.jobs.parsing import load_job

ASSETS = {name: {"model": "black", "forward": 70.0, "vol": 0.4} for name in ("WTI", "Brent")}
MARKET = {"date": "2026-03-16", "assets": ASSETS, "correlation": 0.9}


def write_book(path: Path, trades: int) -> None:
    """Monthly averages with their own strikes and quantities. Every fourth is a spread of two legs."""
    with path.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["id", "type", "strike", "quantity", "asset", "weight", "schedule"])
        for number in range(trades):
            for asset, weight in [("WTI", 1), ("Brent", -1)][: 1 + (number % 4 == 0)]:
                month = f"2027-{number % 12 + 1:02d}"
                rows.writerow([f"T{number}", "call", f"{number / 997:.4f}", 100 + number % 900, asset, weight, month])


def load(path: Path, trades: int) -> None:
    if len(load_job({"market": MARKET, "trades": path}).valid_trades) != trades:
        raise SystemExit("some trades were not read")


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for trades, repeats in ((10_000, 2), (100_000, 1)):
            write_book(path := Path(folder) / "trades.csv", trades)
            seconds = best_seconds(functools.partial(load, path, trades), repeats)
            bare = best_seconds(lambda: list(csv.DictReader(path.read_text().splitlines())), repeats)
            rows.append((f"{trades:,}", seconds, 1e6 * seconds / trades, seconds / bare))
    print_table(("trades", "seconds", "µs a trade", "times csv.DictReader"), rows)
    print(f"\nTen times the trades take {rows[1][1] / rows[0][1]:.1f} times as long.")


if __name__ == "__main__":
    main()
