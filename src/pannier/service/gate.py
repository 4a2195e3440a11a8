"""What every request passes through: who may come in, the headers of every answer, and its record."""

import hashlib
import hmac
import re
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pannier.service.messages import RefusalError, to_json
from pannier.service.metrics import Metrics
from pannier.service.settings import TOKEN_VARIABLE, is_loopback

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def json_response(text: str, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(text, status, headers, "application/json")


def refusal_response(refusal: RefusalError) -> Response:
    return json_response(to_json({"error": str(refusal)}), refusal.status, refusal.headers)


class Gate:
    def __init__(self, app: ASGIApp, token: str | None, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics
        self._digest = None if token is None else _digest(token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status = time.monotonic(), 500

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(scope["path"], Headers(scope=scope))
        try:
            await (self._app if refusal is None else refusal_response(refusal))(scope, receive, send_with_headers)
        finally:
            route = getattr(scope.get("route"), "path", "other")
            self._metrics.observe_request(scope["method"], route, status, time.monotonic() - started)

    def _refusal(self, path: str, headers: Headers) -> RefusalError | None:
        if self._digest is None:
            return _foreign(headers)
        scheme, _, token = headers.get("authorization", "").partition(" ")
        is_known = hmac.compare_digest(_digest(token.strip()), self._digest) and scheme.lower() == "bearer"
        if is_known or not path.startswith("/v1"):
            return None
        message = "Authorization: is missing or wrong; send the server's token as `Authorization: Bearer TOKEN`"
        return RefusalError(401, message, {"WWW-Authenticate": "Bearer"})


def _digest(token: str) -> bytes:
    """Digests have one length, so that the comparison's time does not give away the token's."""
    return hashlib.sha256(token.encode()).digest()


def _foreign(headers: Headers) -> RefusalError | None:
    """A page on any site can make a browser call loopback, directly or by pointing its own name there."""
    host = headers.get("host", "").lower()
    parts = re.fullmatch(r"(?:\[([0-9a-f:]+)\]|([^:]+))(?::[0-9]+)?", host)
    if parts is None or not is_loopback(parts[1] or parts[2]):
        return RefusalError(403, f"Host: is not this machine; use localhost, or start the server with {TOKEN_VARIABLE}")
    if any(origin.lower() != f"http://{host}" for origin in headers.getlist("origin")):
        return RefusalError(403, "Origin: is another site; use the server's own page, or call it from a program")
    return None
