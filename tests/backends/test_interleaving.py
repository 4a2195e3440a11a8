"""Coroutines take turns while their kernels run, and a run that stops leaves nothing behind."""

import dataclasses
import itertools
import os
import threading
import time

import pytest

import pannier as pn
from pannier.kernels.interleaving import Interleaving, suspended_for
from tests.pricing.random_books import MARKET, book


@dataclasses.dataclass
class Job:
    cost: int
    is_finished: bool = False

    def is_done(self):
        return self.is_finished

    def finish(self):
        self.is_finished = True


async def work(name, jobs, log):
    try:
        for job in jobs:
            await suspended_for(job)
            assert job.is_finished
        return name
    finally:
        log.append(name)


def test_the_cheapest_kernel_is_finished_first():
    costs = {"long": [9], "none": [], "rounds": [1, 2, 20], "short": [3]}
    works = (work(name, list(map(Job, own)), []) for name, own in costs.items())
    assert [name for name, _ in Interleaving().results(works)] == ["none", "short", "long", "rounds"]


def test_polling_advances_only_those_whose_kernels_are_done():
    interleaving, log, done = Interleaving(), [], Job(5)

    def works():
        yield work("waits", [Job(1)], log)
        yield work("done", [done], log)
        done.finish()
        interleaving.poll()
        log.append("polled")

    assert len(list(interleaving.results(works()))) == 2
    assert log == ["done", "polled", "waits"]


def test_only_a_few_wait_at_once_and_stopping_closes_them():
    log, numbers = [], itertools.count()
    results = Interleaving().results(work(number, [Job(1)], log) for number in numbers)
    next(results)
    results.close()
    assert 1 < len(log) == next(numbers) < 50


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads as Linux lists them")
@pytest.mark.parametrize("entry", [pn.price, pn.greeks])
def test_a_book_that_is_stopped_leaves_no_thread_running(entry):
    trades, method = book("crack", 60), pn.Method(paths=2**13, threads=3, backend="cpu")
    entry(trades[:1], MARKET)  # starts any threads of the libraries
    before, callers = set(os.listdir("/proc/self/task")), set()

    def stop(_):
        callers.add(threading.current_thread())
        if len(started := set(os.listdir("/proc/self/task")) - before) == 2:
            raise KeyboardInterrupt(started)

    with pytest.raises(KeyboardInterrupt) as stopped:
        entry(trades, MARKET, method, progress=stop)
    time.sleep(0.05)  # Linux lists a thread for a moment after it has been joined
    assert stopped.value.args[0].isdisjoint(os.listdir("/proc/self/task"))
    assert callers == {threading.current_thread()}
