"""Builds the FastAPI application: its routes, static files and error handlers."""

import asyncio
import contextlib
import functools
import sqlite3
from collections.abc import Awaitable, Callable, Mapping
from importlib import resources

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

import pannier
from pannier.jobs import discovery
from pannier.service.bodies import read_body, syntax_of, while_connected
from pannier.service.job_queue import JobQueue
from pannier.service.job_routes import add_job_routes
from pannier.service.job_runner import store_fault
from pannier.service.logs import log
from pannier.service.messages import HttpError, Task, server_failure, stopping, to_json, unavailable
from pannier.service.metrics import MEDIA_TYPE, Metrics
from pannier.service.middleware import SecurityMiddleware
from pannier.service.request_runner import RequestRunner
from pannier.service.responses import JSON, error_response, json_response, outcome_response
from pannier.service.settings import Settings
from pannier.service.store import STORE_ERRORS
from pannier.service.upload_routes import add_upload_routes

Route = Callable[[Request], Awaitable[Response]]

_MEDIA_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "csv": "text/csv",
    "yaml": "application/yaml",
    "svg": "image/svg+xml",
}


def create_app(settings: Settings, runner: RequestRunner, jobs: JobQueue, metrics: Metrics) -> ASGIApp:
    # FastAPI's own documentation pages load scripts from other sites.
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    for kind in (HttpError, HTTPException, sqlite3.Error, Exception):
        app.add_exception_handler(kind, _handle_error)
    commands = {
        f"/v1/{name}": _command_route(name, settings, runner) for name in discovery.names_in(discovery.COMMANDS)
    }
    for path, route in commands.items():
        app.post(path)(route)
    add_job_routes(app, settings, runner, jobs)
    add_upload_routes(app, settings, runner)

    @app.api_route("/health", methods=["GET", "HEAD"])
    async def health() -> Response:
        return json_response({"status": "ok", "version": pannier.__version__})

    @app.api_route("/ready", methods=["GET", "HEAD"])
    async def ready() -> Response:
        if runner.is_stopping:
            raise stopping()
        if cause := await jobs.why_not_ready():
            raise unavailable(cause)
        return json_response({"status": "ready"})

    @app.get("/metrics")
    async def prometheus() -> Response:
        with contextlib.suppress(*STORE_ERRORS):  # the other metrics must be served even if the store is failing
            await metrics.observe_store(await jobs.counts())
        return Response(metrics.text(jobs.oldest_wait()), media_type=MEDIA_TYPE)

    @app.get("/openapi.json")
    async def openapi() -> Response:
        return Response(await asyncio.to_thread(_openapi_text, settings.token is not None), media_type=JSON)

    for file in (
        *(resources.files(__package__) / "page").iterdir(),
        resources.files("pannier.reports") / "colours.css",
    ):
        if media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            app.get(path)(_file_route(file.read_bytes(), media_type))
    return SecurityMiddleware(_with_direct_dispatch(app, commands), settings.token, metrics)


def _with_direct_dispatch(app: FastAPI, commands: Mapping[str, Route]) -> ASGIApp:
    """Calls a command's route directly. FastAPI's layers would be a sixth of the server's time for a small price."""
    declared = {getattr(route, "path", None): route for route in app.routes}

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] != "POST" or scope["path"] not in commands:
            return await app(scope, receive, send)
        scope["route"], request = declared[scope["path"]], Request(scope, receive)
        try:
            response = await commands[scope["path"]](request)
        except HttpError as error:
            response = error_response(error)
        return await response(scope, receive, send)

    return dispatch


def _command_route(command: str, settings: Settings, runner: RequestRunner) -> Route:
    async def run(request: Request) -> Response:
        with runner.admission():
            task = Task(await read_body(request, settings), settings.request_seconds, command, syntax_of(request))
            return outcome_response(await while_connected(request, runner.run(task)))

    return run


def _file_route(content: bytes, media_type: str) -> Route:
    async def send(_: Request) -> Response:
        return Response(content, media_type=media_type)

    return send


@functools.cache
def _openapi_text(needs_token: bool) -> str:
    from pannier.service.openapi import openapi_document  # it loads the library, which the server otherwise does not

    return to_json(openapi_document(needs_token))


async def _handle_error(_: Request, error: Exception) -> Response:
    """Converts an exception to a JSON error response."""
    if isinstance(error, HTTPException):
        message = f"{error.detail.lower()}; /openapi.json lists the routes"
        error = HttpError(error.status_code, message, dict(error.headers or {}))
    elif isinstance(error, sqlite3.Error):
        log("store failed", level="error", error=str(error))
        error = unavailable(store_fault(error))
    elif not isinstance(error, HttpError):
        error = server_failure(error)
    return error_response(error)
