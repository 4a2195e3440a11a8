"""Starts worker processes, through a fork server where the system has `fork`.

The standard library's fork server listens on a file in the temporary folder, and is lost when that is cleaned. This one
is reached through a socket pair, needs no disk, and is started again if it dies.
"""

import contextlib
import multiprocessing
import os
import socket
import subprocess
import sys


class Launcher:
    def __init__(self, needs_dask: bool) -> None:
        self._modules = ["distributed"] * needs_dask
        self._fork_server: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        # Every worker's standard input. It closes when the server ends, even by `kill -9`, and the workers then exit.
        self._lifeline = os.pipe()
        if hasattr(os, "fork"):
            self._running()  # now, so that its imports overlap with the server's

    def launch(self, end: socket.socket) -> object:
        """Starts a worker that talks through `end`. Returns what `discard` takes, should the worker never answer."""
        if not hasattr(os, "fork"):
            multiprocessing.get_context("spawn").Process(target=_serve_tasks, args=(end,), daemon=True).start()
            return None
        socket.send_fds(self._running(), [b"w"], [end.fileno()])
        return self._fork_server

    def discard(self, fork_server: object) -> None:
        """Ends a fork server that has failed, unless it has been replaced already. Its workers carry on."""
        if self._fork_server is not None and fork_server is self._fork_server:
            (process, requests), self._fork_server = self._fork_server, None
            requests.close()
            process.kill()
            process.wait()

    def close(self) -> None:
        for descriptor in self._lifeline:
            os.close(descriptor)
        if self._fork_server is not None:
            self._fork_server[1].close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._fork_server[0].wait(1)
        self.discard(self._fork_server)

    def _running(self) -> socket.socket:
        if self._fork_server is not None and self._fork_server[0].poll() is not None:
            self.discard(self._fork_server)
        if self._fork_server is None:
            requests, end = socket.socketpair()
            with end, contextlib.ExitStack() as on_failure:
                on_failure.enter_context(requests).setblocking(False)
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "pannier.service.fork_server", str(end.fileno()), *self._modules],
                    stdin=self._lifeline[0],
                    pass_fds=[end.fileno()],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    process_group=0,  # out of reach of Ctrl-C, with its workers
                )
                on_failure.pop_all()
            self._fork_server = process, requests
        return self._fork_server[1]


def _serve_tasks(end: socket.socket) -> None:
    from pannier.service.worker import serve_tasks  # here, so that the server need not load the library

    serve_tasks(end)
