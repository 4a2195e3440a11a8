"""Points, and the constructions that turn them into paths.

The public names are those in `__init__.pyi`. Most of them need a backend, which in turn needs this package, so they
live above it and are imported on first use. lazy_loader reaches only inside a package.
"""

import functools
import importlib
import pathlib
import re
from typing import Any


@functools.cache
def _homes() -> dict[str, str]:
    stub = pathlib.Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
    return {name: module for module, name in re.findall(r"^from (\S+) import (\w+)", stub, re.MULTILINE)}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if name not in _homes():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_homes()[name], __name__), name)


def __dir__() -> list[str]:
    return sorted(_homes())
