"""The settings of `pannier serve`. Each field with a `help` is a command-line flag."""

import dataclasses
import ipaddress
import os
import re
from typing import Any

from pannier.core.errors import InputError

TOKEN_VARIABLE = "PANNIER_TOKEN"
MEGABYTE = 2**20
MAX_BODY_MB = 64  # the most that the library reads as one document
USUAL_PAGE, MAX_PAGE = 100, 1000  # jobs in one answer of the list
KEY_PATTERN = "[ -~]{1,255}"  # of an Idempotency-Key
_MEMORY_MB = max(4096.0, 128.0 * (os.cpu_count() or 1))


def _flag(default: Any, metavar: str, text: str, least: float | None = None, most: float = 1e9) -> Any:
    """Declares a setting that is a flag, with its help text and its allowed range."""
    return dataclasses.field(default=default, metadata={"metavar": metavar, "help": text, "range": (least, most)})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    host: str = _flag("127.0.0.1", "ADDRESS", f"the address to listen on; any but loopback needs {TOKEN_VARIABLE}")
    port: int = _flag(8000, "N", "the port; 0 lets the system choose", 0, 65535)
    data: str = _flag("pannier-data", "DIR", "the folder where jobs and results are kept")
    scheduler: str | None = _flag(None, "ADDRESS", "run on the Dask cluster at this address")
    workers: int = _flag(2, "N", "how many short requests run at once", 1, 256)
    job_workers: int = _flag(1, "N", "how many jobs run at once", 1, 256)
    extra_job_workers: int = _flag(2, "N", "how many more jobs may run while those are all long ones", 0, 256)
    max_queue: int = _flag(100, "N", "the most unfinished jobs, and the most open requests", 1)
    max_body_mb: float = _flag(16.0, "MB", "the largest request", 0.001, MAX_BODY_MB)
    max_result_mb: float = _flag(1024.0, "MB", "the largest result", 0.001)
    max_memory_mb: float = _flag(_MEMORY_MB, "MB", "the most memory for all jobs and requests together", 128)
    request_seconds: float = _flag(15.0, "S", "the most time for a synchronous request", 0.1)
    wait_seconds: float = _flag(10.0, "S", "the most time that a request waits for a worker", 0.1)
    job_seconds: float = _flag(3600.0, "S", "the most time for a job", 0.1)
    keep_hours: float = _flag(168.0, "H", "how long a finished job is kept", 1e-4)
    token: str | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            (least, most), value = field.metadata.get("range", (None, None)), getattr(self, field.name)
            if least is not None and not least <= value <= most:
                raise InputError(f"{flag_name(field)}: {value} is out of range; give from {least:g} to {most:g}")
        if self.token is not None and not re.fullmatch(r"[!-~]+", self.token):
            raise InputError(f"{TOKEN_VARIABLE}: cannot be sent in a header; use printable ASCII, with no spaces")
        if self.token is None and not is_loopback(self.host):
            raise InputError(
                f"--host: {self.host!r} would let other machines in; set {TOKEN_VARIABLE} to a long random secret, "
                "or listen on 127.0.0.1"
            )


def flag_name(field: dataclasses.Field[Any]) -> str:
    return "--" + field.name.replace("_", "-")


def memory_limit_message(settings: Settings) -> str:
    return (
        f"job: needs more memory than the limit of {settings.max_memory_mb:g} MB; "
        "split it, or raise the server's --max-memory-mb"
    )


def is_loopback(host: str) -> bool:
    """Returns whether `host` is a loopback address or "localhost". DNS is not trusted, so it is not asked."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
