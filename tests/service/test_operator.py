"""Idempotency keys, the list of jobs, cancelling, request ids and backups."""

import contextlib
import datetime
import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

import pannier as pn
from benchmarks.servers import until
from pannier.service.store import Store
from tests.service.jobs import ENDLESS, job, submit, timeless


def test_every_answer_has_warnings(http):
    receipt = http.post("/v1/jobs", json={"command": "price", "job": job()})
    path = f"/v1/jobs/{receipt.json()['id']}"
    answers = [receipt, http.get(path), http.get("/v1/jobs"), http.post(f"{path}/cancel"), http.delete(path)]
    answers += [http.get("/health"), http.get("/ready"), http.get("/nowhere"), http.get("/v1/price")]
    answers += [http.post("/v1/price", json={}), http.get("/", headers={"Host": "other.invalid"})]
    assert [answer.json().get("warnings") for answer in answers] == [[]] * len(answers)
    assert [answer.status_code for answer in answers] == [202, *[200] * 6, 404, 405, 422, 403]


def test_a_repeated_cancel_deletes_nothing(client, http):
    client.wait(done := client.submit("price", job()))
    for job_id, status in ((done, "done"), (client.submit("price", ENDLESS), "cancelled")):
        assert http.post(f"/v1/jobs/{job_id}/cancel").status_code == 200
        assert client.cancel(job_id) == {"id": job_id, "status": status, "deleted": False}
        assert client.status(job_id)["status"] == status
    assert timeless(client.wait(done)) == timeless(pn.run("price", job()))
    assert http.post("/v1/jobs/unheard-of/cancel").status_code == 404


def test_the_same_key_gives_the_same_job_and_no_other(client, http):
    with ThreadPoolExecutor(6) as threads:
        (job_id,) = set(threads.map(lambda _: submit(http, job(), **{"Idempotency-Key": "a"}), range(6)))
    client.wait(job_id)
    assert (
        submit(http, job(), **{"Idempotency-Key": "a"}) == job_id != client.submit("price", job(), idempotency_key="b")
    )
    with pytest.raises(pn.InputError, match=r"Idempotency-Key: was used for job .*, with another body"):
        client.submit("price", job(seed=1), idempotency_key="b")
    client.delete(job_id)
    assert submit(http, job(), **{"Idempotency-Key": "a"}) != job_id
    assert http.post("/v1/jobs", json={}, headers={"Idempotency-Key": "x" * 256}).json()["error"][:11] == "Idempotency"
    with pytest.raises(pn.InputError, match="cannot be sent"):
        client.submit("price", job(), idempotency_key="two\nlines")


def test_jobs_are_listed_newest_first_in_pages_without_results(client, http, monkeypatch):
    ids = [client.submit("price", job(seed)) for seed in range(5)][::-1]
    for job_id in ids:
        client.wait(job_id)
    first = http.get("/v1/jobs", params={"limit": 2}).json()
    client.wait(newer := client.submit("price", job()))  # which must not shift the next page
    second = http.get("/v1/jobs", params={"limit": 3, "before": first["next"]}).json()
    assert [each["id"] for each in first["jobs"] + second["jobs"]] == ids
    listed = first["jobs"][0]
    assert listed.items() < client.status(ids[0]).items()
    assert "result" not in listed
    assert datetime.datetime.fromisoformat(listed["submitted"]) <= datetime.datetime.fromisoformat(listed["finished"])
    monkeypatch.setattr("pannier.service.client.MAX_PAGE", 2)
    assert [each["id"] for each in client.jobs(status="done", limit=5)] == [newer, *ids[:4]]
    assert len(client.jobs()) == len(http.get("/v1/jobs?limit=1000").json()["jobs"])
    for query in ("limit=0", "limit=1001", "before=x", "before=" + "9" * 19, "status=lost", "page=2"):
        assert http.get(f"/v1/jobs?{query}").status_code == 422


def test_a_request_has_an_id_in_its_answer_and_in_the_log(http, server):
    job_id = submit(http, job(), **{"X-Request-ID": "desk-7"})
    assert [entry.get("request_id") for entry in server.events("job queued") if entry["job"] == job_id] == ["desk-7"]
    made = [http.get("/health", headers=given).headers["X-Request-ID"] for given in ({}, {}, {"X-Request-ID": '"a b"'})]
    assert len({*made, '"a b"'}) == 4
    until(lambda: {"desk-7", *made} <= {entry["request_id"] for entry in server.events("request")})
    assert not any("request_id" in entry for entry in server.events("job started"))


def test_a_backup_of_a_running_server_holds_its_results(client, server, tmp_path):
    expected = client.wait(job_id := client.submit("price", job()))
    with contextlib.closing(sqlite3.connect(server.data / "jobs.sqlite")) as database:
        database.execute("VACUUM INTO ?", [str(tmp_path / "jobs.sqlite")])
    with contextlib.closing(Store(tmp_path, 1e9)) as store:
        assert json.loads(store.read_result(store.find(job_id), 0)[0]) == expected
