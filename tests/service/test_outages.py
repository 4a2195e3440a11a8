"""Jobs on a cluster, through the loss of its scheduler and through every fault together."""

import contextlib
import json
import random
import subprocess
import sys

import psutil
import pytest

import pannier as pn
from benchmarks.servers import Scheduler, Server, until
from tests.optional import need
from tests.service.conftest import http_client
from tests.service.jobs import job, metric, submit, timeless, why_waiting, workers

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="sets the limits of another process")
ROOMY = 2**40


@pytest.fixture(scope="module")
def scheduler():
    need("distributed")
    with contextlib.closing(Scheduler()) as started:
        yield started


def _serve(folder, scheduler):
    return Server(folder, "--scheduler", scheduler.address, "--max-queue", 200, "--workers", 1, max_file_bytes=ROOMY)


def test_jobs_wait_for_an_absent_scheduler(tmp_path, scheduler):
    scheduler.start()
    with contextlib.closing(_serve(tmp_path, scheduler)) as server, http_client(server) as http:
        client = pn.ServiceClient(server.url)
        scheduler.kill()
        ids = [client.submit("price", job(seed)) for seed in range(3)]
        ready = http.get("/ready")
        assert "no Dask scheduler answered" in why_waiting(client, ids[0])
        assert (ready.status_code, ready.json()["error"][:10]) == (503, "scheduler:")
        assert metric(http, "pannier_queue_age_seconds") > 0
        scheduler.start()
        assert timeless([client.wait(each, timeout=90) for each in ids]) == timeless(
            [pn.run("price", job(seed)) for seed in range(3)]
        )
        assert client.ready()["status"] == "ready"
        assert metric(http, "pannier_queue_age_seconds") == 0


def test_dasks_errors_are_logged_as_json():
    need("distributed")
    code = (
        "import distributed.client, pannier.service.logs as logs; logs.start_logging(); "
        "distributed.client.logger.info('unwanted'); distributed.client.logger.error('lost')"
    )
    entry = json.loads(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr)
    assert (entry["level"], entry["event"]) == ("error", "lost")


def test_200_jobs_all_finish_under_kills_a_full_disk_and_an_absent_scheduler(tmp_path, scheduler):
    """Each batch meets a fault as it runs, and is then submitted again, as by a caller unsure of its receipts.

    Workers are killed only twice, since a job does fail when three die under it.
    """
    generator, jobs, ids = random.Random(18), [job(seed, paths=1024) for seed in range(200)], {}
    faults = ["workers", "workers", "server", "disk", "disk, server", "scheduler, server", "disk, scheduler"]
    generator.shuffle(faults)
    cuts = [0, *(28 * k + generator.randrange(-8, 8) for k in range(1, len(faults))), len(jobs)]
    scheduler.start()
    server = _serve(tmp_path, scheduler)
    try:
        for fault, start, end in zip(faults, cuts, cuts[1:], strict=False):
            with http_client(server) as http:
                for n in range(max(0, 2 * start - end), end):
                    scheduler.pause(n >= end - 4)  # so that the fault is sure to meet unfinished jobs
                    job_id = submit(http, jobs[n], **{"Idempotency-Key": f"job {n}"})
                    assert ids.setdefault(n, job_id) == job_id
                _strike(fault, server, scheduler, http, ids[end - 1])
            if "server" in fault:
                server.process.kill()
                server.close()
                server = _serve(tmp_path, scheduler)
            scheduler.start()
            server.limit_files(ROOMY)
        client = pn.ServiceClient(server.url)
        results = [client.wait(ids[n], timeout=180) for n in range(len(jobs))]
        assert len(client.jobs(status="done")) == len(client.jobs()) == len(jobs)
    finally:
        server.close()
    assert timeless(results) == timeless([pn.run("price", each) for each in jobs])


def _strike(fault, server, scheduler, http, last_id):
    """Makes a fault, and returns when the service has met it."""
    client = pn.ServiceClient(server.url)
    assert client.status(last_id)["status"] in ("queued", "running")
    if "disk" in fault:
        server.limit_files(0)
        assert http.post("/v1/jobs", json={"command": "price", "job": job()}).status_code == 503
    if "scheduler" in fault:
        scheduler.kill()
    for worker in workers(server) if "workers" in fault else ():
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.kill()
    scheduler.pause(False)
    if "workers" in fault:
        until(lambda: not any(each["status"] == "queued" for each in client.jobs(limit=1)), 180)
    elif fault != "server":
        cause = "scheduler" if "scheduler" in fault else "its disk is full"
        until(lambda: any(cause in text for each in client.jobs(status="queued") for text in each["warnings"]))
