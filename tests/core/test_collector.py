import contextlib
import contextvars
import gc

import pytest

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

    assert contextvars.Context().run(resumes)
    gc.disable()
    try:
        assert not contextvars.Context().run(resumes)
    finally:
        gc.enable()
