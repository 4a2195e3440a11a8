"""A list written in one cell."""

import re
from typing import Any

from pannier.checks.dates import looks_like_date
from pannier.checks.fields import is_sequence
from pannier.checks.spelling import looks_like_number, spelling_of


def entries_of(cell: Any) -> list[Any]:
    """Semicolons, bars and line breaks always separate entries. Commas and spaces do between numbers or dates."""
    if not isinstance(cell, str):
        return list(cell) if is_sequence(cell) else [cell]
    spelling = spelling_of(cell)
    in_brackets = cell.startswith("[") and cell.endswith("]")
    text = cell[1:-1] if in_brackets else cell
    parts = _split(text, r"[;|\n]")
    if len(parts) == 1 and in_brackets and spelling.decimal != ",":
        parts = _split(text, ",")
    elif len(parts) == 1 and not _is_value(text):
        separators = (r",?\s+", r",\s+") if spelling.decimal == "," else (r",\s+", r"[,\s]+")
        parts = next((split for each in separators if all(map(_is_value, split := _split(text, each)))), parts)
    return [spelling.mark(part) for part in parts]


def one_or_more(cell: Any) -> Any:
    entries = entries_of(cell)
    return entries[0] if len(entries) == 1 else entries


def _split(text: str, separator: str) -> list[str]:
    return [part for piece in re.split(separator, text) if (part := piece.strip().strip("\"'"))]


def _is_value(text: str) -> bool:
    return looks_like_number(text) or looks_like_date(text)
