"""The service's responses. Every JSON answer has `warnings`, and a long one is sent a chunk at a time."""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from pannier.service.logs import log
from pannier.service.messages import HttpError, to_json
from pannier.service.pool import Outcome
from pannier.service.store import STORE_ERRORS

JSON = "application/json"


def json_response(body: Mapping[str, Any], status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(to_json({**body, "warnings": body.get("warnings", [])}), status, headers, JSON)


def error_response(http_error: HttpError) -> Response:
    return json_response({"error": str(http_error)}, http_error.status, http_error.headers)


def outcome_response(outcome: Outcome, media_type: str = JSON, headers: dict[str, str] | None = None) -> Response:
    """Relays a worker's content."""
    if outcome.result.size == len(outcome.result.content):
        return Response(outcome.result.content, 200, headers, media_type)
    return ChunkedResponse(outcome.result.size, outcome.chunks(), media_type, headers, outcome.close)


class ChunkedResponse(Response):
    """Takes each chunk only when the client has read the one before.

    It declares its `size`, so that a client can tell a body that was cut short, as by the deletion of its job.
    """

    def __init__(
        self,
        size: int,
        chunks: AsyncIterator[bytes],
        media_type: str = JSON,
        headers: dict[str, str] | None = None,
        close: Callable[[], object] = lambda: None,
    ) -> None:
        super().__init__(None, 200, (headers or {}) | {"Content-Length": str(size)}, media_type)
        self._chunks, self._close = chunks, close

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
            async for chunk in self._chunks:
                await send({"type": "http.response.body", "body": chunk, "more_body": True})
            await send({"type": "http.response.body"})
        except (HttpError, EOFError, *STORE_ERRORS) as error:
            log("answer cut short", level="warning", error=str(error))
        finally:
            self._close()
