import contextlib
import contextvars
import gc
import weakref

import pytest

import pannier as pn
from pannier.core import collector
from pannier.core.collector import collector_paused, collector_resumed, full_collections_paused


@pytest.mark.parametrize("pause", [collector_paused, full_collections_paused])
def test_runs_that_overlap_leave_the_collector_as_it_was(pause):
    before = gc.isenabled(), gc.get_threshold()
    first, second = contextlib.ExitStack(), contextlib.ExitStack()
    first.enter_context(pause())
    second.enter_context(pause())
    assert (gc.isenabled(), gc.get_threshold()) != before
    first.close()
    second.close()
    assert (gc.isenabled(), gc.get_threshold()) == before


def test_only_our_own_pause_is_undone():
    def resumes():
        with collector_paused():
            with collector_resumed():
                is_running = gc.isenabled()
            assert not gc.isenabled()
        return is_running

    assert resumes()
    gc.disable()
    try:
        assert not resumes()
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("pause", "reading"), [(collector_paused, "isenabled"), (full_collections_paused, "get_threshold")]
)
def test_a_run_that_ends_just_as_another_starts_leaves_the_collector_as_it_was(pause, reading, monkeypatch):
    before, read, first = (gc.isenabled(), gc.get_threshold()), getattr(gc, reading), contextlib.ExitStack()
    first.enter_context(pause())

    def read_and_switch_threads():
        state = read()
        first.close()
        return state

    monkeypatch.setattr(gc, reading, read_and_switch_threads)
    with pause():
        pass
    after = gc.isenabled(), gc.get_threshold()
    gc.enable()
    gc.set_threshold(*before[1])
    assert after == before


def test_a_task_that_a_callback_started_does_not_inherit_the_pause():
    def task():
        with collector_resumed():
            return gc.isenabled()

    with collector_paused():
        context = contextvars.copy_context()
    gc.disable()
    try:
        assert not context.run(task)
    finally:
        gc.enable()


@pytest.mark.parametrize("command", ["price", "greeks"])
def test_a_long_run_frees_the_cycles_of_its_progress_callback(command, monkeypatch):
    class Chart:
        def __init__(self):
            self.figure = self

    def draw(_):
        alive.append(len(charts))
        charts.add(Chart())

    monkeypatch.setattr(collector, "_LONGEST_PAUSE", 0.0)
    charts, alive = weakref.WeakSet(), []
    schedules = [[0.5 + day / 365 for day in range(count)] for count in range(5, 64, 8)]
    trades = [{"type": "call", "strike": 70, "legs": [{"asset": "A", "schedule": each}]} for each in schedules]
    market = {"assets": {"A": {"model": "black", "forward": 70, "vol": 0.3}}}
    pn.run(command, {"market": market, "trades": trades}, progress=draw)
    assert len(alive) > 8
    assert max(alive) <= 2
