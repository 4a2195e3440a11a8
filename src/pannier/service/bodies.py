"""A request's body, within the limits, and the caller who waits for its answer."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from starlette.requests import ClientDisconnect, Request

from pannier.service.messages import RefusalError
from pannier.service.settings import MEGABYTE, Settings

_UPLOAD_SECONDS = 60


async def read_body(request: Request, settings: Settings) -> bytes:
    most, body = settings.max_body_mb * MEGABYTE, bytearray()
    too_large = RefusalError(
        413, f"body: is larger than {settings.max_body_mb:g} MB; split the job, or raise the server's --max-body-mb"
    )
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    try:
        async with asyncio.timeout(_UPLOAD_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most:
                    raise too_large
    except TimeoutError:
        raise RefusalError(408, f"body: did not arrive within {_UPLOAD_SECONDS} seconds; send it again") from None
    except ClientDisconnect:
        raise _gone() from None
    return bytes(body)


def syntax_of(request: Request) -> str:
    """JSON unless the type says otherwise, since `curl -d` calls everything a form."""
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    return next((syntax for syntax in ("yaml", "toml") if media_type.endswith(syntax)), "json")


async def while_connected(request: Request, work: Coroutine[Any, Any, str]) -> str:
    """`work`, which is cancelled if the caller hangs up. After the body, that is all there is to receive."""
    answer, hang_up = asyncio.ensure_future(work), asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait([answer, hang_up], return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            raise _gone()
        return answer.result()
    finally:
        answer.cancel()
        hang_up.cancel()


def _gone() -> RefusalError:
    return RefusalError(499, "the caller hung up")  # nginx's status for it: only the log sees it
