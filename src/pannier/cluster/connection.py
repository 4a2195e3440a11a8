"""Connects to a Dask scheduler, and checks a client that the user gives."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import Any

from pannier.core.checks.messages import show
from pannier.core.errors import InputError
from pannier.core.extras import install_hint

CONNECT_SECONDS = 4


def dask_distributed() -> Any:
    """Returns the `distributed` module, or raises an `InputError` that says how to install it."""
    try:
        import distributed
    except ImportError:
        raise InputError(f"scheduler: a cluster needs Dask; {install_hint('cluster')}") from None
    return distributed


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """Opens a client that is not Dask's default one, so that the caller's own Dask work stays where it was."""
    distributed = dask_distributed()
    _check_address(address)
    try:
        asyncio.run(asyncio.wait_for(_check_scheduler(distributed, address), CONNECT_SECONDS))
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False, name="pannier")
    except OSError:
        raise InputError(
            f"scheduler: no Dask scheduler answered at {show(address)} within {CONNECT_SECONDS} seconds; "
            "start one with `dask scheduler`, and give the address that it prints"
        ) from None
    except (RuntimeError, TypeError, ValueError) as error:  # such as tls:// with no certificates
        raise InputError(
            f"scheduler: Dask cannot use {show(address)} ({error}); check the address and Dask's configuration"
        ) from None
    try:
        yield client
    finally:
        client.close()


def checked_client(client: Any) -> Any:
    if not isinstance(client, dask_distributed().Client):
        raise InputError(f"client: {show(client)} is not a Dask client; give distributed.Client(address)")
    if client.asynchronous:
        raise InputError("client: is asynchronous, and Pannier's calls block; make one with asynchronous=False")
    if client.status in ("closing", "closed"):
        raise InputError("client: is closed; make a new one")
    return client


async def _check_scheduler(distributed: Any, address: str) -> None:
    """Asks the peer what it is.

    A client's timeout misses a port that accepts and stays silent, as the dashboard does.
    """
    options = distributed.Security().get_connection_args("client")
    async with distributed.rpc(address, connection_args=options, timeout=CONNECT_SECONDS) as peer:
        kind = (await peer.identity()).get("type")
    if kind in ("Worker", "Nanny"):
        raise ValueError("it is a worker's address")


def _check_address(address: str) -> None:
    """Requires a host and a port. Without them Dask would start a cluster of its own, or try port 0."""
    host, _, port = address.rpartition("://")[2].rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536):
        raise InputError(f"scheduler: {show(address)} is not an address; write it as tcp://HOST:PORT")
