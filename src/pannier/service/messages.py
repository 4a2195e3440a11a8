"""The messages between the server and its worker processes, and the error that becomes an HTTP response."""

import enum
import errno
import json
import pickle
import struct
from typing import Any, NamedTuple

CHUNK_BYTES = 2**18  # a result is relayed, stored and sent in pieces of this size, so the server never holds it whole
HEADER = struct.Struct("!Q")  # the length of the pickle that follows
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.ENOMEM, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Task(NamedTuple):
    """Work for a worker, which has `seconds` for it. `action` is a key of `worker.ACTIONS`.

    For a "request", `body` is a job for `command`. For a "job" or its "check", it is `{"command", "job"}`, or an
    upload. For an "upload", `command` is its route under /v1/uploads.
    """

    body: bytes
    seconds: float
    command: str | None = None
    syntax: str = "json"
    action: str = "request"

    @property
    def is_submission(self) -> bool:
        """Whether the time limit runs from the worker's `Started`, and not from when the task is sent."""
        return self.action in ("job", "check")


class Started(NamedTuple):
    """Says that a job has reached its worker and its cluster, or that a check has found the `command`."""

    worker: int
    command: str = ""


class TaskStatus(enum.StrEnum):
    """How a task ended. The values are labels in the metrics and the log."""

    DONE = enum.auto()
    BAD_JOB = enum.auto()
    TOO_LONG = enum.auto()  # over the time limit
    TOO_LARGE = enum.auto()  # over the limit on memory or on a result
    NO_CLUSTER = enum.auto()
    NO_WORKER = enum.auto()  # none could start, or the machine had no file or thread to give it
    NO_MEMORY = enum.auto()  # it and the other tasks were together over the memory limit
    BROKEN = enum.auto()  # an unexpected exception
    DIED = enum.auto()  # the worker process crashed
    STOPPED = enum.auto()  # cancelled, or the server is shutting down


class TaskResult(NamedTuple):
    """A finished task: its answer in `content`, or else its error in `text`. `trace` is for the log.

    On the way to the server `content` is cut to its first chunk, and the rest of its `size` bytes follow.
    """

    status: TaskStatus
    text: str = ""
    warnings: tuple[str, ...] = ()
    trace: str | None = None
    content: bytes = b""
    size: int = 0


class JobProgress(NamedTuple):
    """A job's progress, under the keys of its status. `estimates` is the current trade's convergence so far."""

    progress: float = 0.0
    paths: int = 0
    estimate: dict[str, float] | None = None
    estimates: tuple[dict[str, float], ...] = ()


class HttpError(Exception):
    """An error that becomes a response with the HTTP `status` and the body `{"error": message, "warnings": []}`."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers or {}


def too_many_requests(message: str, seconds: int) -> HttpError:
    """Returns a 429 error that asks the caller to retry after `seconds`."""
    return HttpError(429, message, {"Retry-After": str(seconds)})


def unavailable(message: str) -> HttpError:
    """Returns a 503 error, for a fault that is the server's and should pass."""
    return HttpError(503, message, {"Retry-After": "5"})


def stopping() -> HttpError:
    return unavailable("the server is stopping; try again when it is back")


def shortage(error: Exception) -> str | None:
    """Returns a message if the machine ran out of files, threads, memory or disk, which is no fault of the work."""
    if getattr(error, "errno", None) in _SHORTAGES or str(error) == "can't start new thread":
        return f"the server's machine is short of a resource ({getattr(error, 'strerror', error)})"
    return None


def server_failure(error: Exception) -> HttpError:
    if cause := shortage(error):
        return unavailable(cause)
    return HttpError(500, f"the server failed with {type(error).__name__}; its log says where")


def framed(message: object) -> bytes:
    data = pickle.dumps(message)
    return HEADER.pack(len(data)) + data


def to_json(value: Any) -> str:
    """Encodes compact JSON in ASCII, since a name in a job may hold a lone surrogate, which UTF-8 cannot."""
    return json.dumps(value, allow_nan=False, separators=(",", ":"))
