"""No accepted job fails for a fault that is not its own: in starting a worker, or on the disk."""

import contextlib
import http.client
import json
import shutil
import socket
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import pannier as pn
from benchmarks.servers import Server, until
from pannier.service import worker
from pannier.service.messages import Task, TaskStatus
from tests.optional import need
from tests.service.conftest import http_client
from tests.service.jobs import ENDLESS, bulky_job, job, job_worker, metric, submit, timeless, under_way, why_waiting

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="sets the limits of another process")
ROOMY, SMALL_DISK = 2**40, 3 * 2**19
IN_ORDER = "--extra-job-workers", 0, "--workers", 1


@pytest.fixture(scope="module")
def frail_server(tmp_path_factory):
    folder, flags = tmp_path_factory.mktemp("frail"), (*IN_ORDER, "--max-queue", 11)
    temporary = tmp_path_factory.mktemp("t")  # short, since it may hold a socket
    with contextlib.closing(Server(folder, *flags, max_file_bytes=ROOMY, TMPDIR=str(temporary))) as server:
        server.temporary = temporary
        yield server


@pytest.fixture
def frail(frail_server):
    """The server, a client, and an endless job that holds back whatever is submitted."""
    client = pn.ServiceClient(frail_server.url)
    blocker = client.submit("price", ENDLESS)
    under_way(client, blocker)
    yield frail_server, client, blocker
    frail_server.limit_files(ROOMY)
    client.delete(blocker)


def _check_done(client, ids, jobs):
    expected = timeless([pn.run("price", each) for each in jobs])
    assert timeless([client.wait(job_id, timeout=90) for job_id in ids]) == expected


def test_jobs_wait_while_the_server_has_no_file_descriptors(frail):
    (server, client, blocker), jobs = frail, [job(seed) for seed in range(9)]
    ids, process = [client.submit("price", each) for each in jobs], job_worker(server, blocker)
    limits, before = server.process.rlimit(psutil.RLIMIT_NOFILE), len(server.events("work failed"))
    with contextlib.closing(http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=90)) as early:
        early.connect()
        client.status(blocker)  # by its answer, the connection before it has been accepted
        server.process.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))
        try:
            process.kill()
            failures = until(lambda: len(found := server.events("work failed")[before:]) > 3 and found)
            early.request("GET", "/ready")
            ready = early.getresponse()
        finally:
            server.process.rlimit(psutil.RLIMIT_NOFILE, limits)
        assert client.delete(blocker)["status"] == "cancelled"
        _check_done(client, ids, jobs)
        assert (ready.status, "Too many open files" in json.load(ready)["error"]) == (503, True)
    assert "Too many open files" in failures[-1]["trace"]
    assert [entry["seconds"] for entry in server.events("job waiting") if entry["job"] == blocker][:2] == [0.25, 0.5]
    assert client.ready()["status"] == "ready"


def test_workers_start_without_the_temporary_folder_or_the_process_they_came_from(frail):
    (server, client, blocker), jobs = frail, [job(seed) for seed in range(9)]
    ids = [client.submit("price", each) for each in jobs]
    shutil.rmtree(server.temporary, ignore_errors=True)
    job_worker(server, blocker).parent().kill()
    client.delete(blocker)
    _check_done(client, ids, jobs)


def test_connections_that_take_every_file_descriptor_do_not_flood_the_log(frail_server):
    server, address = frail_server, ("127.0.0.1", int(frail_server.url.rpartition(":")[2]))
    limits, began = server.process.rlimit(psutil.RLIMIT_NOFILE), time.monotonic()

    def refusals():
        return server.log.read_text().count("out of system resource")

    before = refusals()
    with http_client(server) as http, contextlib.ExitStack() as exits:
        http.get("/health")
        server.process.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))
        exits.callback(server.process.rlimit, psutil.RLIMIT_NOFILE, limits)
        exits.enter_context(socket.create_connection(address))
        until(lambda: refusals() > before)
        response = http.get("/openapi.json")  # its first use opens files
    assert (response.status_code, response.headers["Retry-After"]) == (503, "5")
    assert refusals() - before <= 2 * (1 + time.monotonic() - began)  # asyncio pauses for a second after each
    assert pn.ServiceClient(server.url).ready()["status"] == "ready"


def test_a_workbook_is_written_after_the_temporary_folder_is_removed(frail_server):
    need("openpyxl")
    frail_server.temporary.mkdir(exist_ok=True)
    upload = {"command": "price", "files": [], "job": job(), "outputs": ["workbook"]}
    with http_client(frail_server) as http:
        for _ in range(2):
            result = pn.ServiceClient(frail_server.url).wait(http.post("/v1/jobs", json=upload).json()["id"])
            assert (list(result["outputs"]), result["output_errors"]) == (["workbook"], {})
            assert http.post("/v1/uploads/workbook", json=upload).status_code == 200
            shutil.rmtree(frail_server.temporary, ignore_errors=True)


@pytest.mark.parametrize(("is_temporary", "status"), [(True, TaskStatus.NO_WORKER), (False, TaskStatus.BROKEN)])
def test_a_temporary_folder_lost_during_a_task_is_not_its_fault(tmp_path, monkeypatch, is_temporary, status):
    def write(*_):
        folder = Path(tempfile.gettempdir())
        folder.rmdir()
        ((folder if is_temporary else folder / "other") / "sheet.xml").touch()

    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setitem(worker.ACTIONS, "request", write)
    assert worker.run_task(Task(b"", 1.0), None).status is status


def test_a_full_queue_is_not_ready_and_still_answers_a_repeat(frail):
    _, client, _ = frail
    ids = [client.submit("price", job(), idempotency_key=str(key)) for key in range(10)]
    assert client.submit("price", job(), idempotency_key="9") == ids[9]
    with pytest.raises(pn.ServiceError, match="the queue is full") as refusal:
        client.ready()
    assert refusal.value.status == 503
    for job_id in ids:
        client.cancel(job_id)
    assert client.ready() == {"status": "ready", "warnings": []}


def test_results_wait_for_a_full_disk_to_clear_and_hold_up_no_other_job(frail):
    (server, client, blocker), jobs = frail, [bulky_job(0.6), job(1), job(2)]
    ids = [client.submit("price", each) for each in jobs]
    server.limit_files(0)
    for deaths in range(3):  # it cannot be cancelled while nothing at all can be written
        until(lambda deaths=deaths: sum(each["job"] == blocker for each in server.events("job started")) > deaths)
        under_way(client, blocker)
        job_worker(server, blocker).kill()
    assert all("its disk is full" in why_waiting(client, job_id) for job_id in ids)
    with http_client(server) as http:
        for response in (http.get("/ready"), http.post("/v1/jobs", json={"command": "price", "job": job()})):
            assert (response.status_code, response.headers["Retry-After"]) == (503, "5")
            assert "its disk is full" in response.json()["error"]
        assert metric(http, "pannier_store_errors_total") > 0 == metric(http, "pannier_store_room_bytes")
    assert timeless(client.run("price", job())) == timeless(pn.run("price", job()))
    server.limit_files(ROOMY)
    _check_done(client, ids, jobs)


def test_only_the_job_whose_result_cannot_fit_fails(tmp_path):
    with contextlib.closing(Server(tmp_path, *IN_ORDER, max_file_bytes=SMALL_DISK)) as server:
        client, twice = pn.ServiceClient(server.url), bulky_job(1)
        twice["trades"].append(twice["trades"][-1] | {"id": "ALIAS"})
        text = json.dumps(twice).replace('"id": "0000000', '"id": &long "0000000').replace('"ALIAS"', "*long")
        with http_client(server) as http:
            too_large, after = submit(http, f"---\n{text}"), client.submit("price", job())
        _check_done(client, [after], [job()])
        with pytest.raises(pn.ServiceError, match=r"result of 2.0\d* MB, which the job store's disk has no room for"):
            client.wait(too_large, timeout=90)
        assert client.ready()["status"] == "ready"


def test_a_full_store_can_cancel_delete_and_restart(tmp_path):
    def fill(http):
        ids = []
        for size in (100_000, 10_000, 0):
            body = {"command": "price", "job": job() | {"description": "x" * size}}
            while (response := http.post("/v1/jobs", json=body)).status_code == 202:
                ids.append(response.json()["id"])
            assert response.status_code == 503
        return ids

    with contextlib.closing(Server(tmp_path, *IN_ORDER, max_file_bytes=SMALL_DISK)) as server:
        client = pn.ServiceClient(server.url)
        client.wait(done := client.submit("price", bulky_job(0.4)))
        client.submit("price", ENDLESS)
        with http_client(server) as http:
            first, *others = fill(http)
            assert client.delete(first)["status"] == "cancelled"
            others += fill(http)
            assert client.delete(done)["deleted"]
            others += (added := fill(http))
            assert len(added) >= 3
        server.process.kill()

    with contextlib.closing(Server(tmp_path, *IN_ORDER, max_file_bytes=SMALL_DISK)) as server:
        client = pn.ServiceClient(server.url)
        assert {client.delete(job_id)["status"] for job_id in others} == {"cancelled"}
        until(lambda: (server.data / "jobs.sqlite").stat().st_size < 100_000)
