"""The process that workers are forked from. It loads the library once, so that a worker is ready in milliseconds.

Each request is one byte with a socket for the worker. Nothing here may start a thread or CUDA, which a fork does not
survive.
"""

import contextlib
import gc
import importlib
import os
import signal
import socket
import sys

from pannier.service.logs import log, start_logging

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def main(descriptor: str, *modules: str) -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # it exits when the server closes its socket
    from pannier.jobs import discovery
    from pannier.jobs.schema import job_schema
    from pannier.service.worker import serve_tasks

    for module in modules:
        importlib.import_module(module)
    for command in discovery.names_in(discovery.COMMANDS):
        discovery.load(discovery.COMMANDS, command, "command")
    job_schema(files=False)  # builds every validator
    gc.freeze()  # or each worker's collector would copy all of these pages
    start_logging()
    signal.signal(signal.SIGCHLD, _reap)
    with socket.socket(fileno=int(descriptor)) as requests:
        while ends := socket.recv_fds(requests, 1, 1)[1]:
            with socket.socket(fileno=ends[0]) as end:
                if os.fork() == 0:
                    requests.close()
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    serve_tasks(end)


def _reap(*_: object) -> None:
    """Logs how a worker ended, unless it exited normally or was killed, which is how the server ends one."""
    with contextlib.suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if (code := os.waitstatus_to_exitcode(ended[1])) not in (0, -signal.SIGKILL):
                log("worker crashed", level="error", worker=ended[0], exit_code=code)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:
        start_logging()
        log("fork server failed", level="error", error=repr(error))
    os._exit(0)
