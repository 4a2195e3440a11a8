import contextlib
import sqlite3
import time

import pytest

from pannier.service import database
from pannier.service.messages import CHUNK_BYTES
from pannier.service.store import Store


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(Store(tmp_path, keep_seconds=100)) as opened:
        yield opened


def _chunks(store):
    return store.database.read("SELECT job, part FROM chunks")


@pytest.mark.parametrize("size", [1, CHUNK_BYTES, CHUNK_BYTES + 1, 3 * CHUNK_BYTES])
def test_a_submission_comes_back_whole_and_goes_with_its_job(store, size):
    body = (bytes(range(251)) * (size // 251 + 1))[:size]
    job_id = store.add("price", body).id
    assert store.submission(job_id) == body
    store.finish(job_id, "cancelled", {})
    assert not _chunks(store)


def test_the_reserve_is_spent_on_a_cancellation_and_never_on_a_new_job(store, tmp_path, monkeypatch):
    """The disk is full for as long as the reserve is on it."""
    job_id, commit, reserve = store.add("price", b"{}").id, store.database._commit, tmp_path / "jobs.sqlite-reserve"

    def commit_unless_full(statements):
        if reserve.exists():
            error = sqlite3.OperationalError("database or disk is full")
            error.sqlite_errorcode = sqlite3.SQLITE_FULL
            raise error
        commit(statements)

    monkeypatch.setattr(store.database, "_commit", commit_unless_full)
    for attempt in (lambda: store.add("price", b"{}"), store.check_writable):
        with pytest.raises(sqlite3.OperationalError, match="full"):
            attempt()
    assert store.finish(job_id, "cancelled", {})
    store.tidy()
    assert reserve.stat().st_size >= CHUNK_BYTES


def test_a_write_that_fails_part_way_leaves_nothing_behind(store):
    store.database.read("PRAGMA max_page_count = 200")
    with pytest.raises(sqlite3.OperationalError, match="full"):
        store.add("price", bytes(5 * CHUNK_BYTES))
    assert (_chunks(store), store.counts()) == ([], {})
    store.add("price", bytes(2 * CHUNK_BYTES))


def test_half_a_result_from_before_a_crash_is_dropped(tmp_path):
    with contextlib.closing(Store(tmp_path, 100)) as store:
        store.add_chunk(job_id := store.add("price", b"{}").id, 0, bytes(CHUNK_BYTES))
    with contextlib.closing(Store(tmp_path, 100)) as store:
        store.tidy()
        assert _chunks(store) == [(job_id, "submission")]


def test_a_long_read_cannot_make_the_log_grow_without_bound(store, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_MAX_LOG_BYTES", 8 * CHUNK_BYTES)
    with contextlib.closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as reader:
        reader.executescript("BEGIN; SELECT * FROM jobs")
        with pytest.raises(database.StoreFullError, match="another program is reading"):
            store.add("price", bytes(20 * CHUNK_BYTES))
        assert (tmp_path / "jobs.sqlite-wal").stat().st_size < 10 * CHUNK_BYTES
    store.add("price", bytes(20 * CHUNK_BYTES))
    assert (tmp_path / "jobs.sqlite-wal").stat().st_size <= 4 * CHUNK_BYTES


def test_a_key_is_free_again_once_its_job_has_expired(store, monkeypatch):
    first, now = store.add("price", b"{}", "key", "digest"), time.time()
    store.finish(first.id, "done", {}, b"{}", 2)
    assert store.add("price", b"{}", "key", "digest").id == first.id
    monkeypatch.setattr(time, "time", lambda: now + 1000)
    assert store.add("price", b"{}", "key", "digest").id != first.id
