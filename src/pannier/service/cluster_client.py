"""A worker's connection to the Dask cluster, which tells the cluster's faults from a job's."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from pannier.cluster.connection import connect, dask_distributed
from pannier.cluster.workers import Workers
from pannier.core.errors import InputError


class TaskKilledError(Exception):
    """Every Dask worker that took one of the job's tasks died, so the job itself may be the cause."""


class ClusterClient:
    """Shared by the worker's tasks. Any fault of the cluster is a `ConnectionError`. With no `address` it is idle."""

    def __init__(self, address: str | None) -> None:
        self._address, self._exits = address, contextlib.ExitStack()
        self._client: Any = None

    def connect(self) -> None:
        """Connects, if it has not yet or the scheduler has gone away."""
        if self._address is not None and (self._client is None or self._client.status != "running"):
            with contextlib.suppress(Exception):  # closing a lost connection may fail in any way
                self._exits.close()
            try:
                self._client = self._exits.enter_context(connect(self._address))
            except Exception as error:  # the address is the server's, and no fault of the job
                raise _cluster_fault(error) from None

    def check(self) -> None:
        """Raises unless the cluster has workers, and they have this Pannier."""
        with self.session() as client:
            if client is not None:
                if not client.nthreads():
                    raise ConnectionError("scheduler: has no workers; start some with `dask worker ADDRESS`")
                Workers(client).ask_all(int)

    @contextlib.contextmanager
    def session(self) -> Iterator[Any]:
        """Gives Dask's client, or None, for one run."""
        self.connect()
        try:
            yield self._client
        except Exception as error:
            if self._client is None:
                raise
            if isinstance(error.__context__, dask_distributed().KilledWorker):
                raise TaskKilledError(str(error)) from None
            is_lost = self._client.status != "running" or isinstance(error, OSError | CancelledError)
            if is_lost or str(error).startswith("scheduler:"):
                raise _cluster_fault(error) from None
            raise


def _cluster_fault(error: Exception) -> ConnectionError:
    is_explained = isinstance(error, InputError | ConnectionError) and str(error).startswith("scheduler:")
    return ConnectionError(str(error) if is_explained else f"scheduler: the connection failed ({error!r}); check it")
