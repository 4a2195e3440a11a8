"""Builds the OpenAPI document. A job's schema is generated from the classes that check a job."""

from typing import Any

import pannier
from pannier.jobs import discovery
from pannier.jobs.schema import job_schema
from pannier.service.response_schemas import REFERENCE, reference, response_schemas
from pannier.service.settings import KEY_PATTERN, MAX_PAGE, USUAL_PAGE
from pannier.service.store import STATUSES
from pannier.service.uploads import schemas as uploads
from pannier.service.uploads.names import UPLOAD_ROUTES

_EXAMPLE = {
    "market": {"assets": {"WTI": {"model": "black", "forward": 71.0, "vol": 0.45}}, "rate": 0.04},
    "trades": [{"id": "asian", "type": "call", "strike": 70, "legs": [{"asset": "WTI", "schedule": [0.25, 0.5]}]}],
}
_PRICES = {f"2026-03-{day:02}": 70 + day * 7 % 5 for day in (2, 3, 4, 5, 6, 9, 10, 11, 12, 13)}
_EXAMPLE_SECTIONS: dict[str, dict[str, Any]] = {  # for the commands that need one
    "solve": {"solve": {"unknown": "vol", "target": 6.0}},
    "backtest": {"risk": {"history": {"WTI": _PRICES}, "window": 5, "confidence": 0.8}},
    "explain": {"explain": {"after": {"assets": {"WTI": {"model": "black", "forward": 72.0, "vol": 0.44}}}}},
}
_ERROR_DESCRIPTIONS = {
    401: "The token is missing or wrong.",
    403: "The server has no token, and the Host or Origin is foreign.",
    404: "There is no such job.",
    408: "The body did not arrive in time.",
    413: "The body, the result or the memory needed is too large, or the work is too long and belongs in /v1/jobs.",
    422: "The job cannot be read. The message names the field, the value and the remedy.",
    429: "The queue is full, or no worker came free in time.",
    503: "The cluster, the store or the worker failed, or the server is stopping.",
}
_REQUEST_ID = {
    "description": "In the log too. The caller's own, if it sent one.",
    "schema": {"type": "string"},
}
_RETRY = {"description": "In seconds.", "schema": {"type": "integer"}}
_POST_ERRORS = (401, 403, 408, 413, 422, 429, 503)
_JOB_ERRORS = (401, 403, 404, 503)


def openapi_document(needs_token: bool) -> dict[str, Any]:
    job, commands = job_schema(files=False, ref_template=REFERENCE), discovery.names_in(discovery.COMMANDS)
    del job["$schema"]
    schemas = job.pop("$defs") | {"Job": job} | response_schemas(commands) | uploads.upload_schemas(commands, REFERENCE)
    protected = {f"/v1/{command}": {"post": _command(command)} for command in commands} | _job_paths()
    protected |= {f"/v1/uploads/{route}": {"post": _upload(route)} for route in UPLOAD_ROUTES}
    for operation in (operation for path in protected.values() for operation in path.values()):
        operation["security"] = [{"token": []}] if needs_token else []
    public = {
        "/health": _operation("health", "Whether the server is alive", _json(reference("Health"))),
        "/ready": _operation(
            "ready", "Whether a job could be accepted and run now", _json(reference("Ready")), (403, 503)
        ),
        "/metrics": _operation("metrics", "Prometheus metrics", {"text/plain": {"schema": {"type": "string"}}}),
        "/openapi.json": _operation("openapi", "This document", _json({"type": "object"})),
        "/": _operation("page", "The web page", {"text/html": {"schema": {"type": "string"}}}),
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Pannier", "version": pannier.__version__},
        "paths": protected | {path: {"get": operation} for path, operation in public.items()},
        "components": {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _command(command: str) -> dict[str, Any]:
    response = _json(reference(f"{command.title()}Answer"))
    content = _json(reference("Job"), example=_EXAMPLE | _EXAMPLE_SECTIONS.get(command, {}))
    body = {"required": True, "content": content, "description": "Or as application/yaml or application/toml."}
    return _operation(command, f"Run `{command}` on a job, and wait", response, _POST_ERRORS) | {"requestBody": body}


def _upload(route: str) -> dict[str, Any]:
    schema = {"reading": reference("Reading"), "result": reference("UploadAnswer")}.get(route, {"type": "string"})
    response = {UPLOAD_ROUTES[route]: {"schema": schema}}
    body = {"required": True, "content": _json(reference("Upload"), example=uploads.EXAMPLE)}
    return _operation(f"upload_{route}", uploads.SUMMARIES[route], response, _POST_ERRORS) | {"requestBody": body}


def _job_paths() -> dict[str, Any]:
    submit = _operation("submit_job", "Store a job, to run in turn", _json(reference("Receipt")), _POST_ERRORS, 202)
    either = {"anyOf": [reference("Submission"), reference("Upload")]}
    submission = _json(either, example={"command": "price", "job": _EXAMPLE})
    submit["requestBody"] = {"required": True, "content": submission}
    key = {"type": "string", "pattern": f"^{KEY_PATTERN}$"}
    submit["parameters"] = [_parameter("Idempotency-Key", "header", key, "The same key and body give the same job.")]
    submit["responses"]["202"]["links"] = {
        name: {"operationId": name, "parameters": {"id": "$response.body#/id"}}
        for name in ("get_job", "cancel_job", "delete_job")
    }
    listing = _operation("list_jobs", "The jobs, newest first", _json(reference("JobList")), (401, 403, 422, 503))
    count = {"type": "integer", "minimum": 1}
    listing["parameters"] = [
        _parameter("limit", "query", count | {"maximum": MAX_PAGE, "default": USUAL_PAGE}, "The most jobs on a page."),
        _parameter("before", "query", count | {"format": "int64"}, "The `next` of the page before."),
        _parameter("status", "query", {"type": "string", "enum": list(STATUSES)}, "Only the jobs with this status."),
    ]
    by_id = {"parameters": [_parameter("id", "path", {"type": "string"}, "From the job's receipt.")]}
    get, cancel, delete = (
        _operation(name, summary, _json(reference(answer)), _JOB_ERRORS) | by_id
        for name, summary, answer in (
            ("get_job", "A job's status, progress and result", "JobStatus"),
            ("cancel_job", "Cancel an unfinished job, and leave a finished one as it is", "Deletion"),
            ("delete_job", "Cancel an unfinished job, or delete a finished one", "Deletion"),
        )
    )
    return {
        "/v1/jobs": {"post": submit, "get": listing},
        "/v1/jobs/{id}": {"get": get, "delete": delete},
        "/v1/jobs/{id}/cancel": {"post": cancel},
    }


def _parameter(name: str, place: str, schema: Any, description: str) -> dict[str, Any]:
    return {"name": name, "in": place, "required": place == "path", "schema": schema, "description": description}


def _operation(
    name: str, summary: str, content: Any, error_statuses: tuple[int, ...] = (403,), status: int = 200
) -> dict[str, Any]:
    responses: dict[str, Any] = {str(status): {"description": "Success.", "content": content}}
    for error_status in error_statuses:
        responses[str(error_status)] = {
            "description": _ERROR_DESCRIPTIONS[error_status],
            "content": _json(reference("Error")),
        }
    for code, response in responses.items():
        response["headers"] = {"X-Request-ID": _REQUEST_ID} | (
            {"Retry-After": _RETRY} if code in ("429", "503") else {}
        )
    return {"operationId": name, "summary": summary, "responses": responses}


def _json(schema: Any, **more: Any) -> dict[str, Any]:
    return {"application/json": {"schema": schema, **more}}
