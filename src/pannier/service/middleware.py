"""ASGI middleware for every request: authentication, security headers, its id, metrics and logging."""

import asyncio
import functools
import hashlib
import hmac
import re
import secrets
import time
import traceback

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pannier.service.logs import REQUEST_ID, log
from pannier.service.messages import HttpError, server_failure, stopping
from pannier.service.metrics import Metrics
from pannier.service.responses import error_response
from pannier.service.settings import TOKEN_VARIABLE, is_loopback

_SECURITY_HEADERS = [
    (b"content-security-policy", b"default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
]
_REQUEST_ID = re.compile(r"[A-Za-z0-9_.:=/+-]{1,128}")


class SecurityMiddleware:
    """Requires the bearer token on /v1 routes. With no token configured, it allows only local, same-origin requests."""

    def __init__(self, app: ASGIApp, token: str | None, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics
        self._digest = None if token is None else _digest(token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status, headers = time.monotonic(), None, Headers(scope=scope)
        given = headers.get("x-request-id", "")
        request_id = given if _REQUEST_ID.fullmatch(given) else secrets.token_hex(8)
        REQUEST_ID.set(request_id)

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], *_SECURITY_HEADERS, (b"x-request-id", request_id.encode())]
            await send(message)

        http_error = self._check_access(scope["path"], headers)
        try:
            await (self._app if http_error is None else error_response(http_error))(scope, receive, send_with_headers)
        except asyncio.CancelledError:  # by a shutdown that can wait no longer, which would answer in plain text
            if status is None:
                await error_response(stopping())(scope, receive, send_with_headers)
        except Exception as error:
            log("server failed", level="error", trace=traceback.format_exc())
            if status is None:
                await error_response(server_failure(error))(scope, receive, send_with_headers)
        finally:
            route = getattr(scope.get("route"), "path", "other")
            self._metrics.observe_request(scope["method"], route, status or 500, time.monotonic() - started)

    def _check_access(self, path: str, headers: Headers) -> HttpError | None:
        if self._digest is None:
            return _check_host_and_origin(headers)
        scheme, _, token = headers.get("authorization", "").partition(" ")
        is_authorised = hmac.compare_digest(_digest(token.strip()), self._digest) and scheme.lower() == "bearer"
        if is_authorised or not path.startswith("/v1"):
            return None
        message = "Authorization: is missing or wrong; send the server's token as `Authorization: Bearer TOKEN`"
        return HttpError(401, message, {"WWW-Authenticate": "Bearer"})


def _digest(token: str) -> bytes:
    """Hashes a token to a fixed length, so that the time to compare it does not reveal its length."""
    return hashlib.sha256(token.encode()).digest()


def _check_host_and_origin(headers: Headers) -> HttpError | None:
    """Returns a 403 for a foreign Host or Origin, against DNS rebinding and cross-site requests from a browser."""
    host = headers.get("host", "").lower()
    if not _is_this_machine(host):
        return HttpError(403, f"Host: is not this machine; use localhost, or start the server with {TOKEN_VARIABLE}")
    if any(origin.lower() != f"http://{host}" for origin in headers.getlist("origin")):
        return HttpError(403, "Origin: is another site; use the server's own page, or call it from a program")
    return None


@functools.lru_cache(16)
def _is_this_machine(host: str) -> bool:
    parts = re.fullmatch(r"(?:\[([0-9a-f:]+)\]|([^:]+))(?::[0-9]+)?", host)
    return parts is not None and is_loopback(parts[1] or parts[2])
