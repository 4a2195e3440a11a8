"""Spreading tasks, and every way in which a cluster can be unusable."""

import contextlib
import json
import operator
import os
import socket
import sys
import threading
import time

import dask
import distributed
import numpy as np
import pytest

import pannier as pn
from benchmarks.servers import local_cluster, until
from benchmarks.workloads import two_assets
from pannier.cli.main import main
from pannier.cluster import connection
from pannier.cluster.spreading import Shipment
from pannier.cluster.workers import Workers
from tests.service.jobs import job


def spread(client, function, shared, tasks):
    with contextlib.closing(Shipment(Workers(client), shared)) as shipment:
        yield from shipment.map(function, tasks)


def test_results_come_in_order_and_each_worker_opens_what_is_shared_once(client, recwarn):
    def work(shared, task):
        time.sleep(0.05 * (task == 0))
        shared["calls"] += 1
        return int(shared["large"][task]), os.getpid(), shared["calls"]

    results = list(spread(client, work, {"calls": 0, "large": np.arange(1_500_000)}, range(20)))
    assert [value for value, _, _ in results] == list(range(20))
    assert sorted(pid for _, pid, calls in results if calls == 1) == sorted(client.run(os.getpid).values())
    assert not [warning for warning in recwarn if "large graph" in str(warning.message)]


def test_what_is_shared_outlasts_dasks_sweep_for_spare_copies(client):
    def work(shared, task):
        shared.append(task)
        return os.getpid(), len(shared)

    results = []
    with contextlib.closing(Shipment(Workers(client), [])) as shipment:
        for _ in range(3):
            results += shipment.map(work, range(8))
            client.amm.run_once()
            until(lambda: not client.cluster.scheduler.replicated_tasks or client.amm.run_once())
    assert sorted(pid for pid, calls in results if calls == 1) == sorted(client.run(os.getpid).values())


def test_a_tasks_error_is_the_callers_and_nothing_is_left_behind(client):
    with pytest.raises(ZeroDivisionError):
        list(spread(client, operator.truediv, 1, [1, 0, *range(1, 50)]))
    until(lambda: not client.cluster.scheduler.tasks)


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler_is_a_clear_error(tmp_path, capsys, monkeypatch, listens):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    monkeypatch.delenv("PANNIER_TOKEN", raising=False)
    (tmp_path / "job.json").write_text(json.dumps(job()))
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listens:
            held.listen()  # and never says a word
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        for words in (["price", str(tmp_path / "job.json")], ["serve", "--port", "0", "--data", str(tmp_path)]):
            assert main([*words, "--scheduler", address]) == 2
            assert f"no Dask scheduler answered at '{address}'" in capsys.readouterr().err


@pytest.mark.parametrize("address", ["", "tcp://", "127.0.0.1", "tcp://127.0.0.1:port", "tcp://127.0.0.1:99999"])
def test_a_malformed_address_is_refused_before_any_connection(address, monkeypatch):
    monkeypatch.setattr(distributed, "Client", lambda *_, **__: pytest.fail("it tried to connect"))
    with pytest.raises(pn.InputError, match="write it as tcp://HOST:PORT"), connection.connect(address):
        pass


def test_a_workers_address_or_the_schedulers_web_port_is_not_a_scheduler(client, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 1)
    for address in (min(client.nthreads()), f"127.0.0.1:{client.cluster.scheduler.http_server.port}"):
        with pytest.raises(pn.InputError, match=f"^scheduler: .*{address}"), connection.connect(address):
            pass


def test_a_client_must_be_dasks_and_dask_must_be_installed(monkeypatch):
    with pytest.raises(pn.InputError, match="is not a Dask client"):
        pn.price(*two_assets(), client="a scheduler")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pn.InputError, match=r"pip install 'dask\[distributed\]"):
        pn.price(*two_assets(), client="a scheduler")


def test_workers_must_have_the_callers_version(client, monkeypatch):
    monkeypatch.setattr(pn, "__version__", "0.0.0")
    with pytest.raises(pn.InputError, match=r"on worker .* install 0\.0\.0"):
        pn.price(*two_assets(), client=client)


def test_a_cluster_with_no_workers_and_then_no_scheduler_is_an_error_and_not_a_wait():
    with (
        local_cluster(0) as empty,
        distributed.Client(empty.scheduler_address, timeout=1, set_as_default=False) as client,
    ):
        impatience = {"distributed.comm.timeouts.connect": "0.5s"}
        with dask.config.set(impatience), pytest.raises(ConnectionError, match="has had no workers"):
            pn.price(*two_assets(), client=client)
        closer = threading.Timer(0.3, empty.close)
        closer.start()
        with pytest.raises(ConnectionError, match="the connection was lost"):
            pn.price(*two_assets(), client=client)
        closer.join()
