"""Walks a document's nested data: limits its depth, and tags its text with the file's number and date format."""

import functools
from typing import Any

from pannier.core.checks.spelling import Spelled, Spelling
from pannier.core.errors import InputError

MAX_DEPTH = 32
_CONTAINERS = (dict, list, tuple)


def too_deep(name: str) -> InputError:
    return InputError(f"{name}: is nested deeper than the limit of {MAX_DEPTH} levels; a job needs about 6")


def texts_in(data: Any, name: str) -> set[str]:
    """Returns every key and value that is untagged text. Refuses data that is too deep or contains itself."""
    texts, keys, level = set[str](), set[Any](), [data]
    for _ in range(MAX_DEPTH + 1):
        below = {}  # by identity, so that a list that many trades share is read once
        for container in level:
            if isinstance(container, dict):
                keys.update(container)
                container = container.values()
            for entry in container:
                if (kind := type(entry)) is str:
                    texts.add(entry)
                elif kind is not float and isinstance(entry, _CONTAINERS):
                    below[id(entry)] = entry
        if not below:
            return texts | {key for key in keys if type(key) is str}
        level = list(below.values())
    raise too_deep(name)


def respelled(data: Any, spelling: Spelling) -> Any:
    """Returns a copy of `data` whose text is tagged with `spelling`, a decimal mark and date order."""
    copies: dict[int, Any] = {}
    mark = functools.cache(spelling.mark)

    def copy(value: Any) -> Any:
        if isinstance(value, str):
            return value if isinstance(value, Spelled) else mark(value)
        if not isinstance(value, _CONTAINERS):
            return value
        if id(value) not in copies:
            is_table = isinstance(value, dict)
            copies[id(value)] = {copy(key): copy(value[key]) for key in value} if is_table else list(map(copy, value))
        return copies[id(value)]

    copied = copy(data)
    copies.clear()  # `copy` refers to itself, so only the garbage collector would free them
    return copied
