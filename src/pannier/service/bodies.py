"""Reads a request's body within the size and time limits, and detects a client that disconnects."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Coroutine
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect, Request

from pannier.service.messages import HttpError
from pannier.service.settings import MAX_BODY_MB, MEGABYTE, Settings

Result = TypeVar("Result")

_UPLOAD_SECONDS = 60
_WATCH_SECONDS = 0.05  # before watching for a disconnection, so that a small price does not pay for it
_DISCARD_SECONDS, _SILENCE_SECONDS = 10, 1  # the longest that a refused body is read, and waited for


async def read_body(request: Request, settings: Settings) -> bytes:
    max_bytes, body = settings.max_body_mb * MEGABYTE, bytearray()
    declared, chunks = int(request.headers.get("content-length", 0)), request.stream()
    if declared > max_bytes:
        if "expect" not in request.headers:
            await _discard(chunks)
        raise _too_large(declared, settings)
    try:
        async with asyncio.timeout(_UPLOAD_SECONDS):
            async for chunk in chunks:
                body += chunk
                if len(body) > max_bytes:
                    raise _too_large(len(body) + await _discard(chunks), settings)
    except TimeoutError:
        raise HttpError(408, f"body: did not arrive within {_UPLOAD_SECONDS} seconds; send it again") from None
    except ClientDisconnect:
        raise _disconnected() from None
    return bytes(body)


async def _discard(chunks: AsyncIterator[bytes]) -> int:
    """Reads what is still coming, and counts it. A client that is cut off as it sends never sees the refusal."""
    size, deadline = 0, time.monotonic() + _DISCARD_SECONDS
    with contextlib.suppress(TimeoutError, ClientDisconnect):
        while time.monotonic() < deadline and (chunk := await asyncio.wait_for(anext(chunks, b""), _SILENCE_SECONDS)):
            size += len(chunk)
    return size


def _too_large(size: int, settings: Settings) -> HttpError:
    needed = math.ceil(size / MEGABYTE)
    remedy = f"split the job, or start the server with --max-body-mb {needed}"
    if needed > MAX_BODY_MB:
        remedy = f"split the job, since it has {needed} MB and the server's --max-body-mb goes up to {MAX_BODY_MB}"
    return HttpError(413, f"body: is larger than {settings.max_body_mb:g} MB; {remedy}")


def syntax_of(request: Request) -> str:
    """Returns the body's syntax: JSON unless Content-Type says YAML or TOML, since `curl -d` claims a form."""
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    return next((syntax for syntax in ("yaml", "toml") if media_type.endswith(syntax)), "json")


async def while_connected(request: Request, work: Coroutine[Any, Any, Result]) -> Result:
    """Awaits `work`, and cancels it if the client disconnects. The body must already have been read."""
    watchers: list[asyncio.Task[None]] = []

    async def watch() -> None:
        await request.receive()
        limit.reschedule(0)

    timer = asyncio.get_running_loop().call_later(_WATCH_SECONDS, lambda: watchers.append(asyncio.create_task(watch())))
    try:
        async with asyncio.timeout(None) as limit:
            return await work
    except TimeoutError:
        raise _disconnected() from None
    finally:
        timer.cancel()
        for watcher in watchers:
            watcher.cancel()


def _disconnected() -> HttpError:
    return HttpError(499, "the caller hung up")  # nginx's status for it: only the log sees it
