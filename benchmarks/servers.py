"""A real server and a real Dask cluster, on loopback and on ports that the system chooses. The tests use them too."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil


def until(condition: Callable[[], Any], seconds: float = 90) -> Any:
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} seconds")
        time.sleep(0.02)
    return value


def local_cluster(workers: int, **options: Any) -> Any:
    """With one thread each. Even with no dashboard a scheduler serves HTTP, by default on a fixed port."""
    from distributed import LocalCluster

    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    addresses = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "scheduler_kwargs": no_dashboard}
    return LocalCluster(n_workers=workers, threads_per_worker=1, **addresses | options)


class Scheduler:
    """A Dask scheduler and its one worker, in a process that can be killed and started again at the same address."""

    def __init__(self) -> None:
        self._port = socket.socket()  # bound and never listening, so that nothing else is given the port meanwhile
        self._port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._port.bind(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._port.getsockname()[1]}"
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self._process is None:
            options = f"processes=False, protocol='tcp', scheduler_port={self._port.getsockname()[1]}"
            code = (
                f"import benchmarks.servers as s; cluster = s.local_cluster(1, {options}); print(flush=True); input()"
            )
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._process = subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[1], **pipes)
            if not self._process.stdout.readline():
                raise RuntimeError("the scheduler did not start")

    def pause(self, is_paused: bool) -> None:
        if self._process is not None:
            self._process.send_signal(signal.SIGSTOP if is_paused else signal.SIGCONT)

    def kill(self) -> None:
        if self._process is not None:
            with self._process:
                self._process.kill()
            self._process = None

    def close(self) -> None:
        self.kill()
        self._port.close()


class Server:
    """`pannier serve`, with its data and its log in `folder`, and with the variables `env`.

    With `max_file_bytes`, see `limit_files`. Its log then goes through a pipe, which the limit does not touch.
    """

    def __init__(
        self, folder: Path, *flags: object, token: str = "", max_file_bytes: int | None = None, **env: str
    ) -> None:
        self.log, self.data = folder / "log", folder / "data"
        command = [sys.executable, "-m", "pannier", "serve", "--port", "0", "--data", self.data, *map(str, flags)]
        with self.log.open("w") as log:
            relay = None if max_file_bytes is None else subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=log)
            with relay.stdin if relay else log as stderr:
                self.process = psutil.Popen(command, stderr=stderr, env=os.environ | env | {"PANNIER_TOKEN": token})
        self._relay = relay
        try:
            if max_file_bytes is not None:
                self.limit_files(max_file_bytes)
            self.url: str = until(self._announced)[0]["url"]
        except BaseException:
            self.close()
            raise

    def events(self, name: str) -> list[dict[str, Any]]:
        lines = self.log.read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if entry["event"] == name]

    def limit_files(self, max_bytes: int) -> None:
        """Makes any write beyond this size of file fail, as on a full disk, with no need to mount one. For Linux."""
        self.process.rlimit(psutil.RLIMIT_FSIZE, (max_bytes, self.process.rlimit(psutil.RLIMIT_FSIZE)[1]))

    def family(self) -> list[psutil.Process]:
        return [self.process, *self.process.children(recursive=True)]

    def close(self) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            self.process.terminate()
        try:
            self.process.wait(30)
        except (psutil.TimeoutExpired, subprocess.TimeoutExpired):
            self.process.kill()
            raise
        if self._relay is not None:
            self._relay.wait(30)

    def _announced(self) -> list[dict[str, Any]]:
        if self.process.poll() is not None:
            raise RuntimeError(f"the server did not start: {self.log.read_text()}")
        return self.events("listening")
