"""Jobs of known length, and how to compare and follow them."""

import contextlib
import datetime
import http.client
import json

import psutil
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.servers import until


def job(seed=0, date="2026-03-16", trade_id="basket", **method):
    """A few milliseconds of work, unless `method` asks for more."""
    assets = {"A": {"model": "black", "forward": 100, "vol": 0.4}, "B": {"model": "black", "forward": 80, "vol": 0.3}}
    legs = [{"asset": name, "schedule": ["2026-09-15", "2026-12-15", "2027-03-15"]} for name in assets]
    return {
        "market": {"date": date, "rate": 0.03, "assets": assets, "correlation": 0.5},
        "trades": [{"id": trade_id, "type": "call", "strike": 180, "legs": legs}],
        "method": {"seed": seed, **(method or {"rtol": 1e-3})},
        "risk": {"horizon": 0.04, "scenarios": 4096},
        "solve": {"unknown": "correlation", "target": 17.0},
    }


def job_for(command, **options):
    """The same job, with the history or the second market that `command` needs."""
    found = job(**options)
    if command == "backtest":
        days = [str(datetime.date(2025, 1, 1) + datetime.timedelta(day)) for day in range(150)]
        history = {name: {day: 90 + (at * at + k) % 11 for at, day in enumerate(days)} for k, name in enumerate("AB")}
        found["risk"] = {"history": history, "window": 100}
    if command == "explain":
        found["explain"] = {"after": found["market"] | {"date": "2026-03-17", "correlation": 0.6}}
    return found


def doubtful_job(count):
    """A book of `count` calendar spread options, on a strip that does not say how its months correlate."""
    contracts = {"near": {"expiry": 0.5, "forward": 70}, "far": {"expiry": 0.6, "forward": 69}}
    legs = [{"asset": "WTI:near", "schedule": [0.4]}, {"asset": "WTI:far", "schedule": [0.4], "weight": -1}]
    return job() | {
        "market": {"assets": {"WTI": {"model": "futures", "vol": 0.3, "contracts": contracts}}},
        "trades": [{"type": "call", "strike": 1, "legs": legs}] * count,
    }


def bulky_job(megabytes):
    """Quick work with a result of about this size: the id of a trade that fails is in it twice."""
    book = job()
    book["trades"].append({"id": "".join(f"{n:07}," for n in range(int(megabytes * 2**16))), "type": "cal"})
    return book


ENDLESS = job(paths=2**36, threads=1)
# Its error falls too slowly for this tolerance, so it goes on giving new estimates.
UNENDING = job(rtol=1e-9, max_paths=2**36, sequence="random", variance_reduction=[], threads=1)


def timeless(result):
    """Everything in a result that must be reproducible."""
    if isinstance(result, dict):
        return {key: timeless(value) for key, value in result.items() if key != "seconds"}
    return [timeless(value) for value in result] if isinstance(result, list) else result


def under_way(client, job_id):
    return until(lambda: (status := client.status(job_id))["status"] == "running" and status["paths"] and status)


def start_request(server, body, headers=None):
    """A connection that has sent a job to be priced, and has not yet read the answer."""
    connection = http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=90)
    connection.request("POST", "/v1/price", json.dumps(body), headers or {})
    return connection


def workers(server):
    """The server's grandchildren, since workers are forked from a child of its own."""
    found = []
    for child in server.process.children():
        with contextlib.suppress(psutil.NoSuchProcess):
            found += child.children()
    return found


def job_worker(server, job_id):
    """The process that last started this job."""
    starts = until(lambda: [entry for entry in server.events("job started") if entry["job"] == job_id])
    return psutil.Process(starts[-1]["worker"])


def metric(http, name, **labels):
    families = text_string_to_metric_families(http.get("/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    return sum(sample.value for sample in samples if sample.name == name and sample.labels == labels)


def submit(http, body, command="price", **headers):
    response = http.post("/v1/jobs", json={"command": command, "job": body}, headers=headers)
    assert response.status_code == 202, response.text
    return response.json()["id"]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def why_waiting(client, job_id):
    status = until(lambda: ((found := client.status(job_id))["warnings"] or found["error"]) and found)
    assert status["status"] == "queued"
    return status["warnings"][0]
