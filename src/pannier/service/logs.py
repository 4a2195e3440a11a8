"""Logs one JSON object a line to standard error. Of what a caller sends, only its request id is ever written."""

import contextlib
import contextvars
import datetime
import json
import logging
import sys
from typing import Any

REQUEST_ID = contextvars.ContextVar[str | None]("request_id", default=None)


def log(event: str, level: str = "info", **fields: Any) -> None:
    entry = {"time": datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds"), "level": level}
    entry |= {"event": event} | fields
    if request_id := REQUEST_ID.get():
        entry["request_id"] = request_id
    with contextlib.suppress(OSError):  # the log may be on the disk that is full
        sys.stderr.write(json.dumps(entry) + "\n")


def start_logging() -> None:
    """Sends the warnings and errors of other libraries to the same log."""
    logging.basicConfig(handlers=[_Handler(logging.WARNING)], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for logger in list(logging.root.manager.loggerDict.values()):  # Dask adds handlers that write plain text
        if isinstance(logger, logging.Logger) and any(type(each) is logging.StreamHandler for each in logger.handlers):
            logger.handlers, logger.propagate = [], True


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        trace = {"trace": logging.Formatter().formatException(record.exc_info)} if record.exc_info else {}
        log(record.getMessage(), record.levelname.lower(), **trace)
