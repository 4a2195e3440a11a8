import datetime
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import pannier as pn
from benchmarks.servers import until
from tests.service.jobs import (
    ENDLESS,
    UNENDING,
    doubtful_job,
    is_alive,
    job,
    job_for,
    job_worker,
    metric,
    start_request,
    timeless,
    under_way,
)

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    "command", ["price", "greeks", "approximate", "validate", "var", "solve", "backtest", "explain"]
)
def test_a_request_and_a_job_give_what_the_library_does(client, command):
    expected = timeless(pn.run(command, job_for(command)))
    assert timeless(client.run(command, job_for(command))) == expected
    assert timeless(client.wait(client.submit(command, job_for(command)))) == expected


@pytest.mark.parametrize("name", ["commodity-basket.json", "wti-average.toml", "crack-spread.yaml"])
def test_the_client_sends_a_file_in_any_syntax(client, name):
    expected = pn.run("approximate", EXAMPLES / name)
    assert client.run("approximate", EXAMPLES / name) == expected
    assert client.wait(client.submit("approximate", EXAMPLES / name)) == expected


def test_the_manuals_client_example_runs(server, monkeypatch):
    monkeypatch.chdir(EXAMPLES.parent)
    (block,) = re.findall(r"```python notest\n(.*?)```", Path("docs/service.md").read_text(), re.DOTALL)
    names = {}
    exec(block.replace("http://127.0.0.1:8000", server.url), names)
    assert timeless(names["risk"]) == timeless(pn.run("var", names["job"]))


def test_the_client_sends_dates_and_arrays(client):
    rich = job(date=datetime.date(2026, 3, 16))
    rich["market"]["fixings"] = {"A": {datetime.date(2026, 3, 13): np.float32(99)}}
    rich["trades"][0]["legs"][0]["schedule"] = np.array(["2026-03-13", "2026-09-15"], dtype="datetime64[D]")
    assert timeless(client.run("price", rich)) == timeless(pn.run("price", rich))
    with pytest.raises(pn.InputError, match="cannot be sent"):
        client.run("price", rich | {"method": pn.Method()})


def test_concurrent_requests_do_not_affect_each_other(client):
    jobs = [job(seed, f"2026-03-{1 + seed % 7:02}") for seed in range(24)]
    with ThreadPoolExecutor(12) as threads:
        answers = list(threads.map(lambda each: client.run("price", each), jobs))
    assert timeless(answers) == timeless([pn.run("price", each) for each in jobs])
    assert len({answer["results"][0]["value"] for answer in answers}) == len(jobs)


@pytest.mark.parametrize(
    ("route", "body", "message"),
    [
        ("price", b"", "body: is empty"),
        ("price", b"{", "is not valid JSON"),
        ("price", b"\xe9{}", "is not utf-8"),
        ("price", b"[" * 100_000, "body: "),
        ("price", b'{"market": 1, "market": 2}', "duplicate key 'market'"),
        ("price", json.dumps(job() | {"metod": {}}), "did you mean 'method'"),
        ("price", json.dumps(job(rtol=float("nan"))), "method.rtol"),
        ("jobs", json.dumps(job()), "body: "),
        ("jobs", json.dumps({"command": "price"}), "job: is missing"),
        ("jobs", json.dumps({"command": "prise", "job": job()}), "did you mean 'price'"),
        ("jobs", json.dumps({"command": ["price"], "job": job()}), "command: "),
        ("jobs", json.dumps({"command": "price", "job": job(seed=-1)}), "method.seed"),
        ("jobs", json.dumps({"command": "price", "job": "\ud800"}), "job"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_job_is_refused_with_its_reason(http, route, body, message):
    response = http.post(f"/v1/{route}", content=body)
    assert response.status_code == 422
    assert message in response.json()["error"]


def test_a_bad_trade_stands_in_its_place_whatever_its_name(client):
    book = job(trade_id="é <b>")
    book["trades"].append({"id": "bad\ud800", "type": "cal"})
    for result in (client.run("price", book), client.wait(client.submit("price", book))):
        assert timeless(result) == timeless(pn.run("price", book))
        assert ["error" in entry for entry in result["results"]] == [False, True]


def test_a_job_cannot_name_a_file_an_address_or_code(http, server, tmp_path):
    table, whole = tmp_path / "correlation.csv", tmp_path / "job.json"
    table.write_text(",A,B\nA,1,0.5\nB,0.5,1\n")
    whole.write_text(json.dumps(job()))
    naming = job() | {"market": job()["market"] | {"correlation": str(table)}}
    assert timeless(pn.run("price", naming)) == timeless(pn.run("price", job()))
    for bad in (naming, job() | {"trades": {"file": str(table)}}, job() | {"risk": {"scenarios": str(table)}}):
        assert "may not read files" in http.post("/v1/price", json=bad).json()["error"]
        assert "may not read files" in http.post("/v1/jobs", json={"command": "price", "job": bad}).json()["error"]
    for bad in (str(whole), job() | {"scheduler": server.url}, "market: !!python/name:math.pi ''\ntrades: []"):
        assert http.post("/v1/price", json=bad).status_code == 422
        assert http.post("/v1/jobs", json={"command": "price", "job": bad}).status_code == 422


def test_progress_shows_the_estimate_converging_and_cancelling_ends_the_work(client, server):
    job_id = client.submit("price", UNENDING)
    status = until(lambda: len((found := client.status(job_id))["estimates"]) > 2 and found)
    first, last, estimate = status["estimates"][0], status["estimates"][-1], status["estimate"]
    assert first["paths"] < last["paths"] <= status["paths"]
    assert first["stderr"] > last["stderr"]
    assert abs(estimate["value"] - pn.run("price", job())["results"][0]["value"]) < 5 * estimate["stderr"] + 0.02
    assert 0 < status["progress"] < 1
    assert status["result"] is None

    worker, waiting = job_worker(server, job_id), client.submit("price", ENDLESS)
    for each in (waiting, job_id):
        assert client.delete(each) == {"id": each, "status": "cancelled", "deleted": False}
    until(lambda: not is_alive(worker))
    client.wait(client.submit("price", job()))
    assert [client.status(each)["status"] for each in (job_id, waiting)] == ["cancelled"] * 2
    with pytest.raises(pn.ServiceError, match="was cancelled"):
        client.wait(job_id)


@pytest.mark.parametrize("method", [{"paths": 4096}, {"rtol": 1e-3}], ids=str)
def test_the_last_estimate_of_a_single_round_is_the_result(client, method):
    job_id = client.submit("price", job(**method))
    (result,) = client.wait(job_id)["results"]
    last = client.status(job_id)["estimates"][-1]
    assert (last["paths"], last["value"]) == (result["paths"], pytest.approx(result["value"], rel=1e-14))


def test_short_work_is_answered_while_a_job_and_a_slow_request_for_each_worker_run(client, http, server):
    job_id, seen = client.submit("price", ENDLESS), []
    under_way(client, job_id)
    with pytest.raises(TimeoutError):
        client.wait(job_id, timeout=0, progress=seen.append)
    assert seen[0].paths > 0
    stopped = metric(http, "pannier_work_seconds_count", kind="request", ending="stopped")
    callers = [start_request(server, UNENDING) for _ in range(2)]
    assert http.get("/health").json()["status"] == "ok"
    assert timeless(client.run("price", job())) == timeless(pn.run("price", job()))
    assert client.status(job_id)["status"] == "running"
    client.delete(job_id)
    for caller in callers:
        caller.close()  # hanging up stops the work
    until(lambda: metric(http, "pannier_work_seconds_count", kind="request", ending="stopped") == stopped + 2)


@pytest.mark.parametrize("command", ["price", "greeks", "approximate", "validate", "var"])
def test_an_answer_lists_its_warnings_and_the_client_raises_them(client, http, command):
    (listed,) = http.post(f"/v1/{command}", json=doubtful_job(2)).json()["warnings"]
    for run in (client.run, lambda *given: client.wait(client.submit(*given))):
        with pytest.warns(pn.InputWarning, match="correlation_decay.*first of 2 trades") as caught:
            assert run(command, doubtful_job(2))["warnings"] == [str(each.message) for each in caught] == [listed]


def test_a_finished_job_is_deleted_once(client, http):
    response = http.post("/v1/jobs", json={"command": "price", "job": job(rtol=1e-12, max_paths=4096)})
    job_id = response.json()["id"]
    assert (response.status_code, response.headers["Location"]) == (202, f"/v1/jobs/{job_id}")
    with pytest.warns(pn.ConvergenceWarning, match="basket: not converged"):
        client.wait(job_id)
    status = client.status(job_id)
    assert (status["progress"], status["error"]) == (1, None)
    assert "basket: not converged" in status["warnings"][0]
    assert client.delete(job_id) == {"id": job_id, "status": "done", "deleted": True}
    assert [http.request(method, f"/v1/jobs/{job_id}").status_code for method in ("GET", "DELETE")] == [404, 404]


def test_a_job_outlives_its_worker_but_not_three_of_them(client, server):
    job_id = client.submit("price", ENDLESS)
    for deaths in range(3):
        until(lambda deaths=deaths: sum(each["job"] == job_id for each in server.events("job started")) > deaths)
        under_way(client, job_id)
        job_worker(server, job_id).kill()
    with pytest.raises(pn.ServiceError, match="its worker died 3 times"):
        client.wait(job_id)
    assert client.wait(client.submit("price", job()))["results"][0]["converged"]


def test_metrics_and_the_log_name_routes_and_not_urls(http, server):
    labels = {"method": "GET", "route": "/v1/jobs/{id}", "status": "404"}
    before = metric(http, "pannier_requests_total", **labels)
    assert [http.get(path).status_code for path in ("/v1/jobs/unheard-of", "/unheard-of")] == [404, 404]
    until(lambda: metric(http, "pannier_requests_total", **labels) == before + 1)
    assert "unheard-of" not in http.get("/metrics").text + server.log.read_text()
    assert any(entry["route"] == "/v1/jobs/{id}" and entry["status"] == 404 for entry in server.events("request"))
