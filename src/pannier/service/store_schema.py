"""The job store's tables. A new store is made by the same migrations that bring an old one up to date."""

from pathlib import Path

from pannier.core.errors import InputError
from pannier.service.database import Database

_APPLICATION_ID = 0x50414E4E  # "PANN"
_MIGRATIONS = (
    (
        """CREATE TABLE jobs (
            number INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            command TEXT NOT NULL,
            status TEXT NOT NULL,
            deaths INTEGER NOT NULL DEFAULT 0,  -- of the workers that ran it
            finished REAL,                      -- in seconds since 1970
            details TEXT NOT NULL DEFAULT '{}', -- JSON: the other keys of a finished job's status
            submission BLOB,                    -- only in a row from version 1
            result TEXT                         -- only in a row from version 1
        )""",
        "CREATE INDEX jobs_by_status ON jobs (status, number)",
        "CREATE INDEX jobs_by_age ON jobs (finished)",
        f"PRAGMA application_id = {_APPLICATION_ID}",
    ),
    (  # No data is copied, so this is quick and needs next to no room.
        "ALTER TABLE jobs ADD COLUMN submitted REAL",
        "ALTER TABLE jobs ADD COLUMN size INTEGER",  # of the result, in bytes
        "ALTER TABLE jobs ADD COLUMN idempotency_key TEXT",
        "ALTER TABLE jobs ADD COLUMN digest TEXT",  # of the submission, if it came with a key
        "CREATE UNIQUE INDEX jobs_by_key ON jobs (idempotency_key) WHERE idempotency_key IS NOT NULL",
        """CREATE TABLE chunks (
            job TEXT NOT NULL,
            part TEXT NOT NULL,  -- 'submission' until the job finishes, and then 'result' if it is done
            number INTEGER NOT NULL,
            data BLOB NOT NULL,
            PRIMARY KEY (job, part, number)
        )""",
    ),
)
SCHEMA_VERSION = len(_MIGRATIONS)


def prepare(database: Database, folder: Path) -> None:
    """Creates or migrates the tables, in one transaction. A foreign or newer store is refused before any write."""
    [(owner,)], [(version,)] = database.read("PRAGMA application_id"), database.read("PRAGMA user_version")
    if not database.read("SELECT 1 FROM sqlite_master"):
        version = 0
    elif owner != _APPLICATION_ID:
        raise InputError(f"--data: jobs.sqlite in {str(folder)!r} is not Pannier's; give another folder")
    elif not 1 <= version <= SCHEMA_VERSION:
        raise InputError(
            f"--data: the jobs in {str(folder)!r} have schema version {version}, and this Pannier reads up to "
            f"{SCHEMA_VERSION}; upgrade Pannier, or give another folder"
        )
    database.configure()
    if steps := [step for migration in _MIGRATIONS[version:] for step in migration]:
        database.write(*((step, ()) for step in (*steps, f"PRAGMA user_version = {SCHEMA_VERSION}")))
