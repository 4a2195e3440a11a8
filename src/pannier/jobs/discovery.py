"""Finds a job's commands and sections by module name, so that adding one changes no other file."""

import importlib
import os
from types import ModuleType

from pannier.core.checks.messages import show, suggest
from pannier.core.errors import InputError

COMMANDS = "pannier.jobs.commands"
OUTPUTS = "pannier.jobs.outputs"
SECTIONS = "pannier.jobs.sections"


def names_in(package: str) -> list[str]:
    """Returns the names of the modules in `package`, without importing them."""
    files = (name for folder in importlib.import_module(package).__path__ for name in os.listdir(folder))
    return sorted({name.removesuffix(".py") for name in files if name.endswith(".py") and not name.startswith("_")})


def load(package: str, name: object, field: str) -> ModuleType:
    """Imports the module `name` of `package`. An unknown name is reported as an error in the user's `field`."""
    known = names_in(package)
    if name not in known:
        raise InputError(f"{field}: {show(name)} is unknown; {suggest(name, known)}")
    return importlib.import_module(f"{package}.{name}")
