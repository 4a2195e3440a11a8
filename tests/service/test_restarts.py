import contextlib
import json
import signal
import sqlite3
import tarfile
import time
from pathlib import Path

import pytest

import pannier as pn
from benchmarks.servers import Server, until
from pannier.service.store import Store
from tests.service.conftest import http_client
from tests.service.jobs import ENDLESS, is_alive, job, job_worker, start_request, submit, timeless, under_way

FOREVER = 1e12


def frozen_store(folder, change=""):
    folder.mkdir(exist_ok=True)
    with contextlib.closing(sqlite3.connect(folder / "jobs.sqlite")) as database:
        database.executescript((Path(__file__).parent / "version-1.sql").read_text() + change)
    return folder


def test_no_job_is_lost_to_a_kill_or_to_a_shutdown(tmp_path):
    frozen_store(tmp_path / "data")
    jobs = [job(paths=2**23, threads=1), job(seed=1), job(seed=2)]
    with contextlib.closing(Server(tmp_path, "--keep-hours", 1e9, "--extra-job-workers", 0)) as server:
        client = pn.ServiceClient(server.url)
        _check_version_1(client)
        ids = [client.submit("price", jobs[0])]
        under_way(client, ids[0])
        worker = job_worker(server, ids[0])
        worker.suspend()  # so that the job is sure to be running still
        ids += [client.submit("price", each) for each in jobs[1:]]
        endless = client.submit("price", ENDLESS)
        assert [client.status(job_id)["status"] for job_id in ids] == ["running", "queued", "queued"]
        family = server.family()
        server.process.kill()
        worker.resume()
        until(lambda: not any(map(is_alive, family)))

    with contextlib.closing(Server(tmp_path)) as server:
        client = pn.ServiceClient(server.url)
        assert timeless([client.wait(job_id) for job_id in ids]) == timeless([pn.run("price", each) for each in jobs])
        under_way(client, endless)
        family, caller = server.family(), start_request(server, job(paths=2**21))
        client.status(endless)  # by its answer, the request before it is in hand
        server.process.send_signal(signal.SIGTERM)
        assert json.load(caller.getresponse())["results"][0]["paths"] == 2**21
        assert server.process.wait(60) == 0
        until(lambda: not any(map(is_alive, family)))
        assert server.events("stopped")

    with contextlib.closing(Store(tmp_path / "data", FOREVER)) as store:
        assert [store.find(job_id).status for job_id in (*ids, endless)] == ["done"] * 3 + ["queued"]
        assert store.find("old-done") is None  # it expired under the default setting


def _check_version_1(client):
    """Its unfinished jobs are a swap at a zero rate, which is worth the forward less the strike."""
    assert [client.wait(job_id)["results"][0]["value"] for job_id in ("old-running", "old-queued")] == [1.0, 2.0]
    assert client.wait("old-done")["results"][0]["value"] == 3.0
    assert client.status("old-cancelled")["status"] == "cancelled"
    assert "time limit" in client.status("old-failed")["error"]


def test_a_store_that_the_first_release_left_opens_whole_and_keys_outlive_a_kill(tmp_path):
    """The archive is that server's folder after `kill -9`, and its last answer for each job."""
    with tarfile.open(Path(__file__).parent / "version-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    old = json.loads((tmp_path / "answers.json").read_text())
    assert {each["answer"]["status"] for each in old} == {"queued", "running", "done", "failed", "cancelled"}
    key = {"Idempotency-Key": "close of 16 March"}
    with contextlib.closing(Server(tmp_path, "--keep-hours", 1e9)) as server, http_client(server) as http:
        client = pn.ServiceClient(server.url)
        for each in (each for each in old if "job" in each):
            assert timeless(client.wait(each["answer"]["id"])) == timeless(pn.run("price", each["job"]))
        job_id = submit(http, job(), **key)
        server.process.kill()
    with contextlib.closing(Server(tmp_path, "--keep-hours", 1e9)) as server, http_client(server) as http:
        client = pn.ServiceClient(server.url)
        assert submit(http, job(), **key) == job_id
        assert [each["id"] for each in client.jobs()] == [job_id, *(each["answer"]["id"] for each in reversed(old))]
        for answer in (each["answer"] for each in old if "job" not in each):
            assert client.status(answer["id"]).items() >= answer.items()
            assert client.delete(answer["id"])["deleted"]


def test_a_migrated_store_has_the_layout_of_a_new_one(tmp_path):
    def layout(folder):
        with contextlib.closing(sqlite3.connect(folder / "jobs.sqlite")) as database:
            pragmas = "user_version", "application_id", "table_info(jobs)", "index_list(jobs)"
            return [database.execute(f"PRAGMA {pragma}").fetchall() for pragma in pragmas]

    Store(tmp_path / "new", FOREVER).close()
    Store(frozen_store(tmp_path / "old"), FOREVER).close()
    assert layout(tmp_path / "new") == layout(tmp_path / "old")


@pytest.mark.parametrize(
    ("change", "message"),
    [("PRAGMA user_version = 3", "schema version 3"), ("PRAGMA application_id = 7", "is not Pannier's")],
)
def test_a_newer_or_foreign_store_is_refused_and_left_alone(tmp_path, change, message):
    before = (frozen_store(tmp_path, change) / "jobs.sqlite").read_bytes()
    with pytest.raises(pn.InputError, match=message):
        Store(tmp_path, FOREVER)
    assert (tmp_path / "jobs.sqlite").read_bytes() == before


def test_only_finished_jobs_expire_and_the_first_ending_stands(tmp_path, monkeypatch):
    with contextlib.closing(Store(tmp_path, keep_seconds=100)) as store:
        finished, waiting, now = store.add("price", b"{}").id, store.add("price", b"{}").id, time.time()
        assert [store.finish(finished, status, {}) for status in ("cancelled", "done")] == [True, False]
        store.tidy()
        assert store.find(finished).status == "cancelled"
        monkeypatch.setattr(time, "time", lambda: now + 1000)
        assert store.find(finished) is None
        store.tidy()
        assert (store.counts(), store.find(waiting).status) == ({"queued": 1}, "queued")
