"""Starts the service's parts, and stops them in the reverse order."""

import asyncio
import contextlib
import gc
import signal
import socket
from pathlib import Path

import pannier
from pannier.core.errors import InputError
from pannier.service.launcher import Launcher
from pannier.service.logs import log, start_logging
from pannier.service.settings import MEGABYTE, Settings
from pannier.service.store import Store


def serve(settings: Settings) -> None:
    """Serves until SIGTERM or Ctrl-C. Running requests then finish, and unfinished jobs wait for the next start."""
    with contextlib.ExitStack() as exits:
        listener = exits.enter_context(_bind(settings.host, settings.port))
        store = exits.enter_context(contextlib.closing(Store(Path(settings.data), 3600 * settings.keep_hours)))
        launcher = exits.enter_context(contextlib.closing(Launcher(needs_dask=settings.scheduler is not None)))
        if settings.scheduler is not None:
            _check_scheduler(settings.scheduler, must_answer=not store.counts())
        start_logging()
        asyncio.run(_serve(settings, listener, store, launcher))
    log("stopped")


async def _serve(settings: Settings, listener: socket.socket, store: Store, launcher: Launcher) -> None:
    # Imported here, while the fork server loads the library.
    from pannier.service.app import create_app
    from pannier.service.http_server import BACKLOG, HttpServer
    from pannier.service.job_queue import JobQueue
    from pannier.service.job_runner import JobRunner
    from pannier.service.metrics import Metrics
    from pannier.service.pool import WorkerPool
    from pannier.service.processes import Monitor
    from pannier.service.request_runner import RequestRunner

    monitor = Monitor(settings.max_memory_mb * MEGABYTE)
    metrics = Metrics(store, monitor)
    request_pool, job_pool = (WorkerPool(kind, launcher, monitor, settings, metrics) for kind in ("request", "job"))
    runner, job_runner = RequestRunner(request_pool, settings), JobRunner(store, job_pool, settings)
    jobs = JobQueue(store, job_runner, settings)
    server = HttpServer(create_app(settings, runner, jobs, metrics), runner, settings)
    for number in (signal.SIGINT, signal.SIGTERM):  # uvicorn raises them again when it has stopped
        signal.signal(number, lambda *_: setattr(server, "should_exit", True))
    await request_pool.fill()
    gc.freeze()  # a full collection would otherwise scan every module, now and then, in some request's time
    async with asyncio.TaskGroup() as group:  # if one of these fails the server exits
        dispatcher = group.create_task(job_runner.dispatch())
        background = [dispatcher, group.create_task(monitor.watch()), group.create_task(jobs.keep_tidy())]
        server.on_stop = dispatcher.cancel
        listener.listen(BACKLOG)
        log("listening", url=_url(listener), data=settings.data, version=pannier.__version__)
        await server.serve([listener])
        for task in background:
            task.cancel()
    for worker in monitor.workers:
        worker.kill()


def _check_scheduler(address: str, must_answer: bool) -> None:
    """A server with no jobs yet refuses to start without its scheduler. One that has any starts, and waits for it."""
    from pannier.cluster.connection import connect

    try:
        with connect(address):
            pass
    except InputError as error:
        if must_answer or not isinstance(error.__context__, OSError):
            raise


def _bind(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP)
    if not hasattr(socket, "SO_EXCLUSIVEADDRUSE"):  # on Windows this would let two servers share a port
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except (OSError, TypeError) as error:
        listener.close()
        raise InputError(
            f"--port: cannot listen on {host} port {port} ({error}); give another --port or --host"
        ) from None
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
