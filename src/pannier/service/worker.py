"""The worker process: runs one task at a time, and exits when the server does."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import signal
import socket
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable
from typing import Any, BinaryIO, NoReturn

from pannier.backends.selection import for_large_work
from pannier.core.errors import InputError
from pannier.service import actions
from pannier.service.actions import Context
from pannier.service.cluster_client import ClusterClient, TaskKilledError
from pannier.service.logs import log, start_logging
from pannier.service.messages import CHUNK_BYTES, HEADER, Started, Task, TaskResult, TaskStatus, framed, shortage
from pannier.service.settings import MEGABYTE
from pannier.service.tracking import TooSlowError

ACTIONS: dict[str, Callable[[Task, Context], TaskResult]] = {
    "request": actions.run_request,
    "upload": actions.run_upload,
    "job": actions.run_job,
    "check": actions.check_submission,
    "probe": actions.probe,
}


def serve_tasks(connection: socket.socket) -> NoReturn:
    """Reads its settings, sends `Started` when it is ready, and then sends progress and a result for each task."""
    try:
        with contextlib.suppress(EOFError, ConnectionError):
            _serve(connection)
    except BaseException:
        log("worker failed", level="error", trace=traceback.format_exc())
    finally:
        os._exit(0)


def _serve(connection: socket.socket) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the server decides when a worker stops
    start_logging()
    threading.Thread(target=_exit_with_server, daemon=True).start()
    connection.setblocking(True)
    receive = functools.partial(_receive, connection.makefile("rb"))
    scheduler, niceness, max_result_mb = receive()
    if hasattr(os, "nice"):
        os.nice(niceness)
    if scheduler is None:
        for_large_work()  # starting a GPU is no part of a request's time
    context = Context(lambda message: connection.sendall(framed(message)), ClusterClient(scheduler))
    context.send(Started(os.getpid()))
    while True:
        _send_result(connection, _within_limit(run_task(receive(), context), max_result_mb))


def run_task(task: Task, context: Context) -> TaskResult:
    """Runs a task, and converts any exception to a status."""
    tempfile.tempdir = None  # a workbook is written through this folder, and the one last used may have been removed
    with warnings.catch_warnings(action="ignore"):  # they are in the answer, and are not for the log
        try:
            return ACTIONS[task.action](task, context)
        except InputError as error:
            return TaskResult(TaskStatus.BAD_JOB, str(error))
        except TooSlowError:
            return TaskResult(TaskStatus.TOO_LONG)
        except MemoryError:
            return TaskResult(TaskStatus.TOO_LARGE)
        except TaskKilledError as error:
            return TaskResult(TaskStatus.DIED, str(error))
        except ConnectionError as error:
            return TaskResult(TaskStatus.NO_CLUSTER, str(error))
        except Exception as error:
            if cause := shortage(error) or _temporary_folder_fault(error):
                return TaskResult(TaskStatus.NO_WORKER, cause)
            message = f"Pannier failed with {type(error).__name__}; the server's log says where"
            return TaskResult(TaskStatus.BROKEN, message, trace=traceback.format_exc())


def _temporary_folder_fault(error: Exception) -> str | None:
    """Returns a message if no temporary folder could be written to, or the one in use was removed during the task."""
    if isinstance(error, FileNotFoundError):
        is_inside = tempfile.tempdir is not None and os.path.dirname(str(error.filename)) == tempfile.tempdir
        if is_inside or "No usable temporary directory" in str(error):
            return "the server's temporary folder is missing or full; check its TMPDIR"
    return None


def _within_limit(result: TaskResult, max_mb: float) -> TaskResult:
    if len(result.content) <= max_mb * MEGABYTE:
        return result
    message = (
        f"job: has a result of {len(result.content) / MEGABYTE:.4g} MB, above the limit of {max_mb:g} MB; "
        "split it, or raise the server's --max-result-mb"
    )
    return TaskResult(TaskStatus.TOO_LARGE, message)


def _send_result(connection: socket.socket, result: TaskResult) -> None:
    content = result.content
    connection.sendall(framed(result._replace(content=content[:CHUNK_BYTES], size=len(content))))
    if len(content) > CHUNK_BYTES:
        connection.sendall(memoryview(content)[CHUNK_BYTES:])


def _receive(stream: BinaryIO) -> Any:
    if len(header := stream.read(HEADER.size)) == HEADER.size:
        (size,) = HEADER.unpack(header)
        if len(data := stream.read(size)) == size:
            return pickle.loads(data)
    raise EOFError


def _exit_with_server() -> None:
    if (server := multiprocessing.parent_process()) is not None:
        server.join()
    else:
        os.read(0, 1)  # returns when the server's end of this pipe closes
    os._exit(0)
