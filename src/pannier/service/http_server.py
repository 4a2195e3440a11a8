"""Uvicorn, with a shutdown in which every caller gets JSON.

On a signal the port stays open while the running requests finish. New ones get 503 with Retry-After, as do those that
are still waiting for a worker after a moment's grace.
"""

import asyncio
import importlib.util
import socket
import time
from collections.abc import Callable
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from pannier.service.logs import log
from pannier.service.messages import stopping
from pannier.service.request_runner import RequestRunner
from pannier.service.settings import Settings

_GRACE_SECONDS = 1.0
_POLL_SECONDS = 0.1
BACKLOG = 2048  # connections that may wait to be accepted, as is uvicorn's default


def _protocol() -> Any:
    if importlib.util.find_spec("httptools") is None:  # the first release's extra did not install it
        return "h11"
    from pannier.service.http_parser import BoundedHeaders

    return BoundedHeaders


class HttpServer(uvicorn.Server):
    def __init__(self, app: ASGIApp, runner: RequestRunner, settings: Settings) -> None:
        super().__init__(
            uvicorn.Config(
                app,
                http=_protocol(),
                lifespan="off",
                ws="none",
                log_config=None,
                access_log=False,
                server_header=False,
                proxy_headers=False,
                backlog=1,  # see `startup`
            )
        )
        self._runner, self._seconds = runner, settings.request_seconds + 2 * _GRACE_SECONDS
        self.on_stop: Callable[[], object] = lambda: None

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """Sets the real backlog, of which asyncio is not told.

        With no file descriptors left, asyncio logs an error and sets a timer for each place in the backlog that it
        knows of. That would stall the server, and write ten megabytes of log a second.
        """
        await super().startup(sockets)
        for listener in sockets or ():
            listener.listen(BACKLOG)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        began, self._runner.is_stopping = time.monotonic(), True
        log("stopping", requests=self._runner.in_flight)
        self.on_stop()
        await asyncio.sleep(_POLL_SECONDS)  # for requests that have connected and have not been read
        while self._runner.in_flight and not self.force_exit and time.monotonic() - began < self._seconds:
            if time.monotonic() - began > _GRACE_SECONDS:
                self._runner.refuse_waiting(stopping())
            await asyncio.sleep(_POLL_SECONDS)
        # Answers still being sent get what time is left. The middleware answers any request that is cancelled then.
        self.config.timeout_graceful_shutdown = max(1, int(began + self._seconds - time.monotonic()))
        await super().shutdown(sockets)
