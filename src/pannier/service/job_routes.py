"""The routes under /v1/jobs."""

import hashlib
import re

from fastapi import FastAPI, Request, Response

from pannier.service.bodies import read_body, while_connected
from pannier.service.job_queue import Idempotency, JobQueue
from pannier.service.messages import HttpError
from pannier.service.request_runner import RequestRunner
from pannier.service.responses import ChunkedResponse, json_response
from pannier.service.settings import KEY_PATTERN, MAX_PAGE, USUAL_PAGE, Settings
from pannier.service.store import STATUSES

_LAST_NUMBER = 2**63 - 1  # SQLite's largest integer


def add_job_routes(app: FastAPI, settings: Settings, runner: RequestRunner, jobs: JobQueue) -> None:
    async def submit(request: Request) -> Response:
        key, warnings = _idempotency_key(request), tuple[str, ...]()
        with runner.admission():
            if key is None:  # a repeat is answered even when the queue is full
                jobs.check_capacity()
            body = await read_body(request, settings)
            idempotency = None if key is None else Idempotency(key, hashlib.sha256(body).hexdigest())
            job_id = None if idempotency is None else await jobs.submitted_before(idempotency)
            if job_id is None:
                jobs.check_capacity()
                command, warnings = await while_connected(request, runner.check(body))
                job_id = await jobs.submit(command, body, idempotency)
        return json_response({"id": job_id, "warnings": warnings}, 202, {"Location": f"/v1/jobs/{job_id}"})

    @app.api_route("/v1/jobs", methods=["GET", "POST"])
    async def collection(request: Request) -> Response:
        if request.method == "POST":
            return await submit(request)
        query = request.query_params
        if query.keys() - {"limit", "before", "status"}:
            raise HttpError(422, "query: has an unknown parameter; the list takes limit, before and status")
        if (status := query.get("status")) not in (None, *STATUSES):
            raise HttpError(422, f"status: is unknown; choose from {', '.join(STATUSES)}")
        limit = _whole_number(query.get("limit", str(USUAL_PAGE)), "limit", MAX_PAGE)
        before = _whole_number(query.get("before", str(_LAST_NUMBER)), "before", _LAST_NUMBER)
        return json_response(await jobs.page(limit, before, status))

    @app.api_route("/v1/jobs/{id}", methods=["GET", "DELETE"])
    async def job(request: Request) -> Response:
        if request.method == "GET":
            return ChunkedResponse(*await jobs.status(request.path_params["id"]))
        return json_response(await jobs.cancel(request.path_params["id"], or_delete=True))

    @app.post("/v1/jobs/{id}/cancel")
    async def cancel(request: Request) -> Response:
        return json_response(await jobs.cancel(request.path_params["id"]))


def _idempotency_key(request: Request) -> str | None:
    key = request.headers.get("idempotency-key")
    if key is not None and not re.fullmatch(KEY_PATTERN, key):
        raise HttpError(422, "Idempotency-Key: cannot be used; give 1 to 255 printable ASCII characters")
    return key


def _whole_number(text: str, name: str, most: int) -> int:
    if not re.fullmatch(r"[0-9]{1,19}", text) or not 1 <= int(text) <= most:
        raise HttpError(422, f"{name}: is out of range; give a whole number from 1 to {most}")
    return int(text)
