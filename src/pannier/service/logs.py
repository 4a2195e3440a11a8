"""Logs one JSON object a line to standard error. Of what a caller sends, only its request id is ever written."""

import contextvars
import datetime
import json
import logging
from typing import Any

REQUEST_ID = contextvars.ContextVar[str | None]("request_id", default=None)
_log = logging.getLogger("pannier.service")


def log(event: str, level: str = "info", **fields: Any) -> None:
    _log.log(logging.getLevelNamesMapping()[level.upper()], event, extra={"fields": fields})


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _log.setLevel(logging.INFO)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "event": record.getMessage()}
        if request_id := REQUEST_ID.get():
            entry["request_id"] = request_id
        trace = {"trace": self.formatException(record.exc_info)} if record.exc_info else {}
        return json.dumps(entry | getattr(record, "fields", {}) | trace)
