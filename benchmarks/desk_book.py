"""The desk book, as jobs that any release can run. `desk-book.json` has 2,000 made-up trades on oil and products."""

import datetime
import json
import random
from pathlib import Path

FOLDER = Path(__file__).parent


def desk_book() -> dict:
    return json.loads((FOLDER / "desk-book.json").read_text())


def long_book(count: int = 100_000) -> dict:
    """The desk's trades again and again, each time with other strikes and quantities."""
    job, generator = desk_book(), random.Random(0)
    text, trades = json.dumps(job["trades"]), []
    while len(trades) < count:
        for trade in json.loads(text)[: count - len(trades)]:
            strike, quantity = (trade[key] * generator.uniform(0.97, 1.03) for key in ("strike", "quantity"))
            trades.append(
                trade | {"id": f"trade-{len(trades)}", "strike": round(strike, 3), "quantity": round(quantity)}
            )
    return job | {"trades": trades}


def unshared_book() -> dict:
    """The same trades, with each one's average moved to a span of dates that no other trade has."""
    job, generator, taken = desk_book(), random.Random(0), set()
    today = datetime.date.fromisoformat(job["market"]["date"])
    for trade in job["trades"]:
        schedule = trade["legs"][0]["schedule"]
        if isinstance(schedule, list):  # a calendar spread, which fixes once. It keeps its date
            continue
        written = schedule["start"] if isinstance(schedule, dict) else schedule[:7] + "-01"
        while True:
            start = datetime.date.fromisoformat(written) + datetime.timedelta(generator.randint(-20, 20))
            start = max(start, today.replace(day=2))  # the first recorded fixing
            end = max(start + datetime.timedelta(generator.randint(18, 42)), today + datetime.timedelta(3))
            if start.weekday() < 5 and end.weekday() < 5 and (start, end) not in taken:
                break
        taken.add((start, end))
        for leg in trade["legs"]:
            leg["schedule"] = {"start": str(start), "end": str(end), "calendar": "NYSE"}
    return job
