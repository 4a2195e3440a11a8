"""What passes between the server and its worker processes."""

import enum
import json
from typing import Any, NamedTuple


class Order(NamedTuple):
    """`body` is a job for `command`, or with no command a submission, `{"command", "job"}`.

    `seconds` is the time allowed. With `check_only`, the outcome's text is the command of a valid submission.
    """

    body: bytes
    seconds: float
    command: str | None = None
    syntax: str = "json"
    check_only: bool = False


class Ending(enum.StrEnum):
    DONE = enum.auto()
    BAD_JOB = enum.auto()
    TOO_LONG = enum.auto()
    TOO_LARGE = enum.auto()
    NO_CLUSTER = enum.auto()
    BROKEN = enum.auto()
    DIED = enum.auto()
    STOPPED = enum.auto()


class Outcome(NamedTuple):
    """`text` is the command's JSON, or else what went wrong. `trace` is for the log."""

    ending: Ending
    text: str = ""
    warnings: tuple[str, ...] = ()
    trace: str | None = None


class Snapshot(NamedTuple):
    """A job's progress, under the keys of its status. `estimates` are those so far of the trade in hand."""

    progress: float = 0.0
    paths: int = 0
    estimate: dict[str, float] | None = None
    estimates: tuple[dict[str, float], ...] = ()


class RefusalError(Exception):
    """A request that is answered with an HTTP `status` and `{"error": message}`."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers or {}


def busy(message: str, seconds: int) -> RefusalError:
    return RefusalError(429, message, {"Retry-After": str(seconds)})


def to_json(value: Any) -> str:
    """In ASCII, since a name in a job may hold half of a surrogate pair, which UTF-8 cannot."""
    return json.dumps(value, allow_nan=False, separators=(",", ":"))
