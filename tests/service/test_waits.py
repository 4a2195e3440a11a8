"""No caller is kept waiting, whether for a request, the check of a job, a job or a server that is stopping."""

import asyncio
import contextlib
import datetime
import json
import signal
import sqlite3
import time

import pytest

import pannier as pn
from benchmarks.servers import Server, until
from pannier.service import request_runner, scheduling
from pannier.service.messages import HttpError, Task, TaskResult, TaskStatus
from pannier.service.settings import Settings
from tests.service.conftest import http_client
from tests.service.jobs import ENDLESS, UNENDING, job, start_request, timeless, under_way


def test_a_small_price_does_not_wait_behind_slow_requests_and_sigterm_answers_them_all(tmp_path):
    flags = "--workers", 1, "--request-seconds", 3, "--wait-seconds", 90
    with contextlib.closing(Server(tmp_path, *flags)) as server, http_client(server) as http:
        callers = [start_request(server, UNENDING) for _ in range(30)]
        http.get("/health")  # by its answer, the requests before it are in hand
        assert http.post("/v1/price", json=job()).status_code == 200
        assert len(server.events("request")) < len(callers) / 2
        server.process.send_signal(signal.SIGTERM)
        answers = [caller.getresponse() for caller in callers]
        assert server.process.wait(60) == 0
    assert {answer.getheader("Content-Type") for answer in answers} == {"application/json"}
    assert {503} <= {answer.status for answer in answers} <= {413, 429, 503}
    for answer in answers:
        assert json.load(answer).keys() == {"error", "warnings"}
        assert answer.status == 413 or int(answer.getheader("Retry-After")) > 0


def test_a_job_that_is_slow_to_read_is_stored_unchecked_and_jobs_expire_while_another_runs(tmp_path):
    flags = "--request-seconds", 0.1, "--keep-hours", 1e-4, "--workers", 1
    with contextlib.closing(Server(tmp_path, *flags)) as server, http_client(server) as http:
        client = pn.ServiceClient(server.url)
        under_way(client, blocker := client.submit("price", ENDLESS))
        client.delete(client.submit("price", ENDLESS))
        with contextlib.closing(sqlite3.connect(server.data / "jobs.sqlite")) as database:
            until(lambda: database.execute("SELECT id FROM jobs").fetchall() == [(blocker,)])
        assert client.status(blocker)["status"] == "running"
        client.delete(blocker)

        response = http.post("/v1/jobs", json={"command": "price", "job": "trades: [" + "1, " * 500_000})
        assert response.status_code == 202
        assert "before it had been read to its end" in response.json()["warnings"][0]
        assert until(lambda: server.events("job failed"))[0]["job"] == response.json()["id"]


def test_no_number_of_long_jobs_holds_up_a_short_one(client, server):
    long_ids = [client.submit("price", ENDLESS) for _ in range(3)]
    try:
        assert timeless(client.wait(client.submit("price", job()), timeout=90)) == timeless(pn.run("price", job()))
        assert [client.status(job_id)["status"] for job_id in long_ids] == ["running", "running", "queued"]
        assert [each["id"] for each in client.jobs(status="running")] == long_ids[1::-1]
        assert [each["id"] for each in client.jobs(status="queued")] == long_ids[2:]
        client.cancel(long_ids[0])
        under_way(client, long_ids[2])
    finally:
        for job_id in long_ids:
            client.delete(job_id)


def test_a_short_job_does_not_wait_for_each_of_many_long_ones_to_be_tried():
    jobs, settings, order = [scheduling.PendingJob(str(n), 0.0) for n in range(30)], Settings(), []
    while started := scheduling.next_to_start(jobs, settings):
        order.append(int(started.id))
        started.task, started.started = "running", time.monotonic() - 2 * scheduling.LONG_SECONDS
        if stopped := scheduling.next_to_stop(jobs, settings):
            stopped.task = None
            stopped.leave_place(None)
    assert order == [0, 1, 2, *range(29, 2, -1)]
    assert scheduling.next_to_start(jobs[1:], settings) is jobs[2]  # the other places still go in order


def test_a_job_is_charged_only_its_share_of_the_time_in_which_another_overtakes_it(tmp_path):
    """It has 3 seconds alone. The one that is left of its limit then takes two, which load could only lengthen."""
    with contextlib.closing(Server(tmp_path, "--job-seconds", 4, "--workers", 1)) as server:
        client = pn.ServiceClient(server.url)
        first, second = client.submit("price", ENDLESS), client.submit("price", ENDLESS)
        with pytest.raises(pn.ServiceError, match="time limit of 4 seconds"):
            client.wait(first, timeout=90)
        until(lambda: client.status(second)["status"] != "queued")
    began, overtaken, ended = (
        datetime.datetime.fromisoformat(entry["time"]).timestamp()
        for entry in (*server.events("job started")[:2], server.events("job failed")[0])
    )
    assert ended - began + min(0, overtaken - ended) / 2 > 3.8


class _Pool:
    """Ends a task at once if its body is "short", and otherwise never."""

    def __init__(self):
        self.result, self.started = TaskResult(TaskStatus.DONE), []

    async def run(self, task, *_):
        self.started.append(task.body)
        await asyncio.sleep(0 if task.body == "short" else 1e6)
        return self


def _answers(bodies, **settings):
    """The order in which the requests began, and the status of each but the slow ones that were let run."""

    async def call(runner, body):
        try:
            await runner.run(Task(body, 1e6))
        except HttpError as error:
            return error.status, "Retry-After" in error.headers
        return 200

    async def main():
        runner = request_runner.RequestRunner(pool, Settings(workers=1, **settings))
        calls = [asyncio.create_task(call(runner, body)) for body in bodies]
        await asyncio.wait_for(calls[1], 90)
        return [each.result() if each.done() else None for each in calls]

    pool = _Pool()
    return pool.started, asyncio.run(main())


def test_a_request_waits_for_its_turn_only_so_long(monkeypatch):
    monkeypatch.setattr(request_runner, "_SLOW_AFTER_SECONDS", 1e6)
    assert _answers(["slow", "short"], wait_seconds=0.1) == (["slow"], [None, (429, True)])


def test_those_waiting_are_refused_together_once_slow_requests_are_being_turned_away(monkeypatch):
    monkeypatch.setattr(request_runner, "_SLOW_AFTER_SECONDS", 0.01)
    monkeypatch.setattr(request_runner, "_OVERLOADED_WAIT_SECONDS", 0.0)
    started, answers = _answers(list(range(30)), wait_seconds=1e6)
    assert started[:5] == [0, 29, 28, 27, 26]
    assert answers[1:25] == [(429, True)] * 24
    assert [answers[n] for n in started[:4]] == [None] * 4
