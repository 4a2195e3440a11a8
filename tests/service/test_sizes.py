"""The bounds on bodies, ids, results, the write-ahead log and memory."""

import contextlib
import json
import socket
import urllib.error
import urllib.parse
import urllib.request
from http.client import HTTPConnection, IncompleteRead

import psutil
import pytest

import pannier as pn
from benchmarks.servers import Server, until
from tests.service.jobs import bulky_job, is_alive, job, metric, start_request, timeless, why_waiting, workers

MEGABYTE = 2**20


@pytest.fixture(scope="module")
def bulky():
    book = bulky_job(24)
    return book, timeless(pn.run("price", book))


@pytest.mark.parametrize(
    ("megabytes", "remedy"), [(30.5, "with --max-body-mb 31"), (70, "--max-body-mb goes up to 64")]
)
def test_a_body_that_is_too_large_is_told_the_flag_even_if_its_connection_is_to_close(server, megabytes, remedy):
    request = urllib.request.Request(f"{server.url}/v1/jobs", b" " * int(megabytes * MEGABYTE))
    with pytest.raises(urllib.error.HTTPError) as refusal:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=90)
    assert refusal.value.code == 413
    assert json.load(refusal.value)["error"].endswith(remedy)


def test_headers_that_never_end_are_refused(server):
    address = urllib.parse.urlsplit(server.url)
    with socket.create_connection((address.hostname, address.port), timeout=90) as connection:
        connection.sendall(b"GET /health HTTP/1.1\r\nHost: localhost\r\nX-Long: " + b"x" * 65_600)
        assert connection.recv(12) == b"HTTP/1.1 400"


def test_an_alias_cannot_multiply_a_long_id(http):
    def book(length):
        first = json.dumps(job()["trades"][0] | {"id": "x" * length})
        return f"market: {json.dumps(job()['market'])}\ntrades: [&t {first}{', *t' * 1000}]"

    for route, options in (
        ("price", {"content": book(50_000), "headers": {"Content-Type": "application/yaml"}}),
        ("jobs", {"json": {"command": "price", "job": book(50_000)}}),
    ):
        response = http.post(f"/v1/{route}", **options)
        assert response.status_code == 422
        assert "shorten any that an alias repeats" in response.json()["error"]
    assert http.post("/v1/price", content=book(1000), headers={"Content-Type": "application/yaml"}).status_code == 200


def test_a_result_above_the_limit_is_refused(strict_client):
    for run in (strict_client.run, lambda *given: strict_client.wait(strict_client.submit(*given))):
        with pytest.raises(pn.ServiceError, match=r"above the limit of 0\.1 MB; .* --max-result-mb"):
            run("price", bulky_job(0.15))


def test_readers_of_a_long_result_do_not_swell_the_server(server, client, bulky):
    job_id = client.submit("price", bulky[0])
    assert timeless(client.wait(job_id)) == bulky[1]
    before, readers = server.process.memory_info().rss, []
    for _ in range(8):
        readers.append(HTTPConnection(server.url.removeprefix("http://"), timeout=90))
        readers[-1].request("GET", f"/v1/jobs/{job_id}")
    *answers, last = [reader.getresponse() for reader in readers]
    assert server.process.memory_info().rss - before < 24 * MEGABYTE
    assert all(timeless(json.load(answer)["result"]) == bulky[1] for answer in answers)
    client.delete(job_id)
    with pytest.raises(IncompleteRead):  # and so is never taken for the whole
        last.read()


def test_a_long_result_does_not_swell_the_write_ahead_log(server, client, http, bulky):
    client.wait(job_id := client.submit("price", bulky[0]))
    assert (server.data / "jobs.sqlite-wal").stat().st_size <= MEGABYTE
    before = metric(http, "pannier_store_bytes")
    assert before > 24 * MEGABYTE
    client.delete(job_id)
    until(lambda: metric(http, "pannier_store_bytes") < before - 23 * MEGABYTE)


@pytest.mark.skipif(not psutil.LINUX, reason="reads each process's own share of memory")
def test_all_the_workers_share_one_memory_budget(tmp_path, bulky):
    """A worker holds a long result until it is read, so callers that do not read take up the budget."""
    budget, hungry = 420, job() | {"risk": {"scenarios": 2**21}}  # about 350 MB, and a held result about 50
    with contextlib.closing(Server(tmp_path, "--max-memory-mb", budget, "--request-seconds", 90)) as server:
        client, before = pn.ServiceClient(server.url), server.process.memory_info().rss
        first, *others = (start_request(server, bulky[0]).getresponse() for _ in range(10))

        def megabytes():
            with contextlib.suppress(psutil.Error):
                held = sum(worker.memory_full_info().uss for worker in filter(is_alive, workers(server)))
                return (held + server.process.memory_info().rss - before) / MEGABYTE

        until(lambda: (megabytes() or budget) < budget, 30)
        assert all(answer.status == 200 or answer.getheader("Retry-After") for answer in others)
        job_id = client.submit("var", hungry)
        assert "other work holds the server's memory" in why_waiting(client, job_id)
        assert timeless(json.load(first)) == bulky[1]
        for answer in others:
            with contextlib.suppress(IncompleteRead):
                answer.read()
        assert timeless(client.wait(job_id, timeout=90)) == timeless(pn.run("var", hungry))
