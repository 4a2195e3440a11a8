"""The routes under /v1/uploads. Each takes an upload, and answers with its reading, result, workbook or report."""

from collections.abc import Awaitable, Callable

from fastapi import FastAPI, Request, Response

from pannier.service.bodies import read_body, while_connected
from pannier.service.messages import Task
from pannier.service.request_runner import RequestRunner
from pannier.service.responses import outcome_response
from pannier.service.settings import Settings
from pannier.service.uploads.names import UPLOAD_ROUTES

_FILE_NAMES = {"workbook": "results.xlsx", "report": "report.html"}


def add_upload_routes(app: FastAPI, settings: Settings, runner: RequestRunner) -> None:
    for route in UPLOAD_ROUTES:
        app.post(f"/v1/uploads/{route}")(_handler(route, settings, runner))


def _handler(route: str, settings: Settings, runner: RequestRunner) -> Callable[[Request], Awaitable[Response]]:
    headers = {"Content-Disposition": f'attachment; filename="{_FILE_NAMES[route]}"'} if route in _FILE_NAMES else {}

    async def run(request: Request) -> Response:
        with runner.admission():
            task = Task(await read_body(request, settings), settings.request_seconds, route, action="upload")
            return outcome_response(await while_connected(request, runner.run(task)), UPLOAD_ROUTES[route], headers)

    return run
