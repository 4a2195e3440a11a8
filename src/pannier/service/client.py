"""A Python client for `pannier serve`. It needs none of the server's optional dependencies."""

import contextlib
import dataclasses
import datetime
import http.client
import json
import os
import re
import time
import urllib.parse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pannier.core.caveats import gathering_caveats, messages_of, warn_again
from pannier.core.checks.messages import show
from pannier.core.errors import InputError
from pannier.core.results import Estimate, Progress
from pannier.files.documents import SYNTAXES
from pannier.files.text import decode, read_bytes
from pannier.service.settings import KEY_PATTERN, MAX_PAGE, TOKEN_VARIABLE

JobSource = Mapping[str, Any] | str | os.PathLike[str]


class ServiceError(RuntimeError):
    """The service refused, failed or did not answer. `status` is HTTP's, and `retry_after` is in seconds."""

    def __init__(self, message: str, status: int | None = None, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after


@dataclasses.dataclass(frozen=True)
class ServiceClient:
    """The service at `url`. `token` defaults to PANNIER_TOKEN, and `timeout` bounds each request, in seconds.

    A job is a dict, or the path of a JSON, TOML or YAML file, which is read here. A bad one raises `InputError`.
    `run` and `wait` raise a result's `warnings` as Python warnings.
    """

    url: str
    token: str | None = dataclasses.field(default=None, repr=False)
    timeout: float = 120.0

    def __post_init__(self) -> None:
        with contextlib.suppress(ValueError, AttributeError):
            parts = urllib.parse.urlsplit(self.url)
            if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                return
        raise InputError(f"url: {show(self.url)} is not a web address; write it as http://127.0.0.1:8000")

    def run(self, command: str, job: JobSource) -> dict[str, Any]:
        """Runs `command` synchronously, and returns what `pannier.run` would. Use `submit` for long work."""
        with gathering_caveats() as held:
            text, syntax = (_dumps(job), "json") if isinstance(job, Mapping) else _read(job)
        result = self._request("POST", _path(command), text, syntax)
        warn_again(served := result.get("warnings", []))
        return result | {"warnings": [*messages_of(held), *served]}

    def submit(self, command: str, job: JobSource, *, idempotency_key: str | None = None) -> str:
        """Stores a job of any length, and returns its id. A retry with the same `idempotency_key` gets the same job."""
        if idempotency_key is not None and not (
            isinstance(idempotency_key, str) and re.fullmatch(KEY_PATTERN, idempotency_key)
        ):
            raise InputError(
                f"idempotency_key: {show(idempotency_key)} cannot be sent; give 1 to 255 printable ASCII characters"
            )
        submission = {"command": command, "job": job if isinstance(job, Mapping) else _read(job)[0]}
        return self._request("POST", _path("jobs"), _dumps(submission), key=idempotency_key)["id"]

    def jobs(self, *, status: str | None = None, limit: int | None = None) -> list[dict[str, Any]]:
        """Returns the statuses of the stored jobs, newest first and without results: all, or the `limit` newest."""
        found: list[dict[str, Any]] = []
        query: dict[str, Any] = {} if status is None else {"status": status}
        while True:
            query["limit"] = MAX_PAGE if limit is None else min(MAX_PAGE, limit - len(found))
            page = self._request("GET", f"{_path('jobs')}?{urllib.parse.urlencode(query)}")
            found += page["jobs"]
            if page["next"] is None or len(found) == limit:
                return found
            query["before"] = page["next"]

    def ready(self) -> dict[str, Any]:
        """Returns if a job could be accepted and run now. Otherwise it raises `ServiceError`, with the cause."""
        return self._request("GET", "/ready")

    def status(self, job_id: str) -> dict[str, Any]:
        """Returns the job's status and progress, with its result once it is done."""
        return self._request("GET", _path("jobs", job_id))

    def wait(
        self, job_id: str, *, timeout: float | None = None, progress: Callable[[Progress], object] | None = None
    ) -> dict[str, Any]:
        """Polls for the job's result. After `timeout` seconds it raises `TimeoutError`, and the job keeps running."""
        started, pause = time.monotonic(), 0.02
        while (job := self.status(job_id))["status"] in ("queued", "running"):
            if progress is not None:
                progress(Progress(job["progress"], job["paths"], job["estimate"] and Estimate(**job["estimate"])))
            if timeout is not None and time.monotonic() - started >= timeout:
                raise TimeoutError(f"job {job_id} is still {job['status']} after {timeout:g} seconds")
            time.sleep(pause)
            pause = min(1.5 * pause, 0.5)
        if job["status"] != "done":
            raise ServiceError(job["error"] or f"job {job_id} was cancelled")
        warn_again(job["warnings"])
        return {**job["result"], "warnings": job["warnings"]}

    def delete(self, job_id: str) -> dict[str, Any]:
        """Cancel an unfinished job, or delete a finished one and its result."""
        return _raising_warnings(self._request("DELETE", _path("jobs", job_id)))

    def cancel(self, job_id: str) -> dict[str, Any]:
        """Cancels an unfinished job, and leaves a finished one as it is. It is safe to repeat."""
        return _raising_warnings(self._request("POST", _path("jobs", job_id, "cancel")))

    def _request(
        self, method: str, path: str, text: str | None = None, syntax: str = "json", key: str | None = None
    ) -> dict[str, Any]:
        """Sends one request and returns its JSON. Redirects are not followed, so the token goes nowhere else."""
        parts, token = urllib.parse.urlsplit(self.url), self.token or os.environ.get(TOKEN_VARIABLE)
        headers = {"Content-Type": f"application/{syntax}"} | ({} if key is None else {"Idempotency-Key": key})
        if token:
            if not (token.isascii() and token.isprintable()):
                raise InputError("token: cannot be sent in a header; remove any line break from it")
            headers["Authorization"] = f"Bearer {token}"
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        try:
            with contextlib.closing(kind(parts.netloc.rpartition("@")[2], timeout=self.timeout)) as connection:
                connection.request(method, parts.path.rstrip("/") + path, text and text.encode(), headers)
                response = connection.getresponse()
                content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise ServiceError(f"url: {self.url} did not answer ({error}); check that the server runs") from None
        return _parse_response(response, content)


def _parse_response(response: http.client.HTTPResponse, content: bytes) -> dict[str, Any]:
    """Returns the response's JSON, or raises `InputError` for a 422 and `ServiceError` for other failures."""
    try:
        body = dict(json.loads(content))
    except (ValueError, TypeError):
        raise ServiceError(f"url: answered {response.status}, and not as Pannier; check it", response.status) from None
    if response.status < 300:
        return body
    message, wait = str(body.get("error", response.reason)), response.getheader("Retry-After", "")
    if response.status == 422:
        raise InputError(message)
    raise ServiceError(message, response.status, float(wait) if wait.isdecimal() else None)


def _raising_warnings(answer: dict[str, Any]) -> dict[str, Any]:
    warn_again(answer.pop("warnings", []))
    return answer


def _path(*steps: str) -> str:
    return "/v1/" + "/".join(urllib.parse.quote(str(step), safe="") for step in steps)


def _read(source: Any) -> tuple[str, str]:
    if not isinstance(source, str | os.PathLike) or Path(source).suffix.lower() not in SYNTAXES:
        raise InputError(f"job: {show(source)} cannot be sent; give a dict, or a .json, .toml or .yaml file")
    path = Path(source)
    return decode(read_bytes(path), str(path)), SYNTAXES[path.suffix.lower()]


def _dumps(value: Any) -> str:
    return json.dumps(_jsonable(value))


def _jsonable(value: Any) -> Any:
    """Converts dates, arrays and tuples to JSON's types."""
    if isinstance(value, Mapping):
        return {_jsonable(key): _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "tolist"):
        is_dates = getattr(getattr(value, "dtype", None), "kind", "") == "M"  # as a list, they could be integers
        return _jsonable((value.astype(str) if is_dates else value).tolist())
    if isinstance(value, list | tuple | range):
        return [_jsonable(entry) for entry in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"job: {show(value)} cannot be sent; write it as plain numbers, text, dates, lists and dicts")
