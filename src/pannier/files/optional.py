"""Imports openpyxl, the optional dependency that only Excel files need."""

from typing import Any

from pannier.core.errors import InputError
from pannier.core.extras import install_hint


def openpyxl_for(file: object) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{file}: Excel files need openpyxl; {install_hint('tables')}, or use CSV") from None
    return openpyxl
