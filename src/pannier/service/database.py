"""A SQLite database that can still be opened, and have rows changed and deleted, when its disk is full.

A write that adds data must find room first. Any other write that meets a full disk deletes a reserve file, and tries
again. Every transaction is small and is followed by a checkpoint, so the write-ahead log stays about as large as one
chunk, and never holds pages that the database's own file has no room for.
"""

import contextlib
import math
import os
import shutil
import sqlite3
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pannier.service.messages import CHUNK_BYTES

Statement = tuple[str, Sequence[Any]]

_RESERVE_BYTES = 2 * CHUNK_BYTES
_SLACK_BYTES = 2**15  # for the rows and index pages that come with any data
_KEPT_LOG_BYTES = 2**20
_MAX_LOG_BYTES = 2**25  # a long read, such as a backup, holds up checkpoints; past this no data is added
_VACUUM_PAGES = 32  # moved in one transaction


class StoreFullError(sqlite3.OperationalError):
    """There is no room for the data now."""


def is_disk_error(error: Exception) -> bool:
    """Whether the disk refused a write. A quota or a limit on a file's size shows as an I/O error."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def connect(path: Path, wait: float) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=wait, isolation_level=None, check_same_thread=False)


class Database:
    """One thread at a time may use it. A write is on the disk when its call returns."""

    def __init__(self, path: Path) -> None:
        self._path, self._log, self._reserve = path, Path(f"{path}-wal"), Path(f"{path}-reserve")
        self._reserve.unlink(missing_ok=True)  # opening needs room for the log's index
        self.connection = connect(path, wait=10)
        self.has_failed = False  # whether the last write did
        self._unmerged_bytes = 0

    def configure(self) -> None:
        """Sets the pragmas. Freed pages are neither overwritten nor moved at once, which would need room in the log."""
        if self._pragma("auto_vacuum") == 1 or not self._pragma("page_count"):  # FULL, or a new database
            self.connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self.connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST; "
            f"PRAGMA journal_size_limit = {_KEPT_LOG_BYTES};"
        )
        self._page_bytes = self._pragma("page_size")
        self._checkpoint("TRUNCATE" if _size(self._log) > _KEPT_LOG_BYTES else "PASSIVE")

    def close(self) -> None:
        self.connection.close()

    def read(self, statement: str, *values: Any) -> list[Any]:
        return self.connection.execute(statement, values).fetchall()

    def write(self, *statements: Statement, adds: int = 0) -> None:
        """Runs one transaction, which `adds` so many bytes of data."""
        if adds:
            self.check_room(adds)
        self.has_failed = True
        try:
            self._commit(statements)
        except sqlite3.Error as error:
            if adds or not is_disk_error(error):
                raise
            self._use_reserve()
            self._commit(statements)
        self.has_failed = False
        self._checkpoint()

    def room(self) -> int:
        """The bytes of data that could be added, within the disk and any limit on a file's size."""
        unused = self._pragma("freelist_count") * self._page_bytes
        reserved = _RESERVE_BYTES - _size(self._reserve)
        on_disk = shutil.disk_usage(self._path.parent).free - reserved
        in_file = _file_size_limit() - self._pragma("page_count") * self._page_bytes
        if on_disk + _size(self._log) < _SLACK_BYTES:  # free pages are of no use if the log cannot carry them
            return 0
        return max(0, int(min(on_disk, in_file)) + unused - _SLACK_BYTES)

    def check_room(self, size: int) -> None:
        if self._unmerged_bytes > _MAX_LOG_BYTES:
            self._checkpoint()
        if self._unmerged_bytes > _MAX_LOG_BYTES:
            raise StoreFullError("another program is reading it, and its write-ahead log is at its limit")
        if size > (room := self.room()):
            raise StoreFullError(f"its disk is full, with room for {room:,} bytes")

    def size(self) -> int:
        return _size(self._path) + _size(self._log)

    def shrink(self) -> bool:
        """Returns some free pages to the disk, and says whether it did."""
        before = self._pragma("freelist_count")
        if not before or not self._pragma("auto_vacuum"):
            return False
        self.write(*[("PRAGMA incremental_vacuum(1)", ())] * min(before, _VACUUM_PAGES))
        return self._pragma("freelist_count") < before

    def refill_reserve(self) -> None:
        """Grows the reserve file back, as far as the disk allows. Random bytes cannot be compressed."""
        if missing := _RESERVE_BYTES - _size(self._reserve):
            with contextlib.suppress(OSError), self._reserve.open("ab", buffering=0) as file:
                file.write(os.urandom(max(0, missing)))

    def _commit(self, statements: Sequence[Statement]) -> None:
        self.connection.execute("BEGIN IMMEDIATE")
        try:
            for statement in statements:
                self.connection.execute(*statement).fetchall()
            self.connection.execute("COMMIT")
        finally:
            if self.connection.in_transaction:
                self.connection.execute("ROLLBACK")

    def _checkpoint(self, mode: str = "PASSIVE") -> None:
        """Merges the log into the database. A failure loses nothing, since the log keeps what was committed."""
        try:
            [(_, logged, merged)] = self.read(f"PRAGMA wal_checkpoint({mode})")
            self._unmerged_bytes = logged * self._page_bytes if merged < logged else 0
        except sqlite3.Error:
            self._use_reserve()

    def _use_reserve(self) -> None:
        with contextlib.suppress(OSError, sqlite3.Error):
            self._reserve.unlink(missing_ok=True)
            self.read("PRAGMA wal_checkpoint(PASSIVE)")

    def _pragma(self, name: str) -> int:
        return int(self.read(f"PRAGMA {name}")[0][0])


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _file_size_limit() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit
