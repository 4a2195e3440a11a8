"""Run the HTTP service and its web page."""

import argparse
import dataclasses
import importlib.util
import os

from pannier.core.errors import InputError
from pannier.core.extras import install_hint
from pannier.service.settings import TOKEN_VARIABLE, Settings, flag_name

_FLAGS = [field for field in dataclasses.fields(Settings) if field.metadata]
_NEEDED = ("fastapi", "prometheus_client", "psutil", "uvicorn")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for field in _FLAGS:
        kind, shown = (str, "") if field.default is None else (type(field.default), " (%(default)s)")
        about = {"metavar": field.metadata["metavar"], "help": field.metadata["help"] + shown}
        parser.add_argument(flag_name(field), type=kind, default=field.default, **about)


def main(arguments: argparse.Namespace) -> int:
    token = os.environ.pop(TOKEN_VARIABLE, None) or None  # no worker inherits it
    settings = Settings(token=token, **{field.name: getattr(arguments, field.name) for field in _FLAGS})
    for name in _NEEDED:
        if importlib.util.find_spec(name) is None:
            raise InputError(f"serve: needs {name}; {install_hint('service')}")
    from pannier.service.server import serve

    serve(settings)
    return 0
