"""What the service adds to a small price, and how it bears 50 concurrent clients. Answers are checked to the bit."""

import argparse
import contextlib
import functools
import http.client
import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import pannier as pn
from benchmarks.servers import Server
from benchmarks.timing import best_seconds, print_table
from pannier.cpu_fallback.host import core_count

CLIENTS = 50
_EXAMPLE = Path(__file__).parents[1] / "examples" / "commodity-basket.json"
_RUN = 100
_SMALL = {
    "market": {"rate": 0.04, "assets": {"WTI": {"model": "black", "forward": 71.0, "vol": 0.45}}},
    "trades": [{"type": "call", "strike": 70, "legs": [{"asset": "WTI", "schedule": [m / 12 for m in range(1, 13)]}]}],
}


def _job(client: int) -> dict[str, Any]:
    """Each client has its own date and seed."""
    job = json.loads(_EXAMPLE.read_text())
    job["market"]["date"] = f"2026-03-{1 + client % 28:02}"
    return job | {"trades": job["trades"][:1], "method": {"seed": client}}


def _figures(result: dict[str, Any]) -> list[float]:
    return [entry[key] for entry in result.get("results", ()) for key in ("value", "stderr")]


def _call(url: str, end: float, job: dict[str, Any], expected: list[float]) -> list[tuple[float, bool]]:
    """Each request's seconds, and whether its answer was right."""
    calls, body = [], json.dumps(job).encode()
    with contextlib.closing(http.client.HTTPConnection(url.removeprefix("http://"))) as connection:
        while (start := time.perf_counter()) < end:
            connection.request("POST", "/v1/price", body)
            answer = json.load(connection.getresponse())
            calls.append((time.perf_counter() - start, _figures(answer) == expected))
    return calls


def _round(server: Server, seconds: float, jobs: list[dict[str, Any]], expected: list[list[float]]) -> list[float]:
    start = time.perf_counter()
    with ThreadPoolExecutor(len(jobs)) as threads:
        by_client = list(threads.map(functools.partial(_call, server.url, start + seconds), jobs, expected))
    latencies, right = np.concatenate(by_client).T
    megabytes = sum(process.memory_info().rss for process in server.family()) / 2**20
    rate = len(right) / (time.perf_counter() - start)
    return [len(right), rate, *1e3 * np.percentile(latencies, [50, 99]), int((right == 0).sum()), f"{megabytes:.1f}"]


def _overhead(server: Server, repeats: int) -> None:
    """Prints a request's median time on an open connection, less that of the library on the same JSON.

    The two take turns in short runs, so that a busy machine slows both. Processor time is the steadier figure there.
    """
    body, family = json.dumps(_SMALL).encode(), server.family()
    expected = _figures(pn.run("price", _SMALL))
    with contextlib.closing(http.client.HTTPConnection(server.url.removeprefix("http://"))) as connection:

        def served() -> dict[str, Any]:
            connection.request("POST", "/v1/price", body)
            return json.load(connection.getresponse())

        def processor_seconds() -> float:
            return time.process_time() + sum(sum(process.cpu_times()[:2]) for process in family)

        ways = {"the library": lambda: pn.run("price", json.loads(body)), "the service": served}
        seconds, processor = {name: list[float]() for name in ways}, dict.fromkeys(ways, 0.0)
        for turn in range(repeats // _RUN + 1):
            for name, price in ways.items():
                before, timings = processor_seconds(), []
                for _ in range(_RUN):
                    start, answer = time.perf_counter(), price()
                    timings.append(time.perf_counter() - start)
                    if _figures(answer) != expected:
                        raise RuntimeError(f"{name} gave {answer}")
                if turn:  # the first warms up
                    seconds[name] += timings
                    processor[name] += processor_seconds() - before
    library, service = (
        1e3 * np.array([np.median(seconds[name]), processor[name] / len(seconds[name])]) for name in ways
    )
    rows = [["the library", *library], ["the service", *service], ["added", *(service - library)]]
    print_table(("a small price", "median, ms", "processor, ms"), rows)
    print(f"\nThe service adds {service[0] - library[0]:.2f} ms to a small price\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000, help=f"of the small price, at least {_RUN}")
    parser.add_argument("--rounds", type=int, default=5, help="of the concurrent clients")
    parser.add_argument("--seconds", type=float, default=5, help="of each round")
    arguments, jobs = parser.parse_args(), [_job(client) for client in range(CLIENTS)]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Server(Path(folder), "--workers", core_count())) as server,
    ):
        _overhead(server, max(_RUN, arguments.repeats))
        if not arguments.rounds:
            return
        expected = [_figures(pn.run("price", job)) for job in jobs]
        direct = CLIENTS / best_seconds(lambda: [pn.run("price", job) for job in jobs], 3)
        print(f"The library alone, in one process: {direct:.0f} a second\n")
        plan = [(CLIENTS, arguments.seconds)] * arguments.rounds + [(1, 2)]
        rows = ([count, *_round(server, seconds, jobs[:count], expected)] for count, seconds in plan)
        print_table(("clients", "requests", "a second", "p50, ms", "p99, ms", "wrong", "memory, MB"), rows)


if __name__ == "__main__":
    main()
