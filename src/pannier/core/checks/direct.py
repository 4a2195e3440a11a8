"""Builds a `spec` class from plain data by calling its fields' converters, in under half of pydantic's time.

It takes only what is plainly valid. Anything else is left to pydantic, which forgives spellings and words the errors.
"""

import dataclasses
import datetime
import functools
import types
from collections.abc import Callable, Hashable
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pannier.core.checks.spelling import Spelled, trim

_Converter = Callable[[Any], Any]
# An iterator must not be read here, since pydantic might then find it empty.
_PLAIN = frozenset({str, Spelled, float, int, bool, type(None), datetime.date, list})


class NotPlainError(Exception):
    """The data may be valid, but only pydantic can tell."""


@dataclasses.dataclass(frozen=True)
class Direct:
    """Annotates a field with a function that does the work of its other annotations, or raises `NotPlainError`."""

    convert: _Converter


def built_directly(cls: Any, data: Any) -> Any:
    """Returns the instance, or None if pydantic must take `data`."""
    try:
        return builder(cls)(data)
    except (NotPlainError, ValueError):
        return None


@functools.cache
def builder(cls: Any) -> _Converter:
    """The function that builds `cls` from a dict. It raises `NotPlainError`, or the error of a failed check."""
    fields = sorted(dataclasses.fields(cls), key=lambda each: bool(each.kw_only))  # pydantic's order
    decorators = cls.__pydantic_decorators__
    defaults = {each.name: _default(each) for each in fields}
    has_validators = len(decorators.model_validators) > 1 or decorators.field_validators  # `spec` adds one
    if has_validators or not all(isinstance(default, Hashable) for default in defaults.values()):
        return _refuse
    converters = {each.name: convert for each in fields if (convert := _converter(each.type))}
    required = {name for name, default in defaults.items() if default is dataclasses.MISSING}
    known, check = set(converters), getattr(cls, "__post_init__", None)

    def build(data: Any) -> Any:
        if type(data) is not dict or not required <= data.keys() <= known:
            raise NotPlainError
        values = defaults.copy()
        for key, value in data.items():
            if type(value) not in _PLAIN and (type(value) is not dict or _has_stray_spaces(value)):
                raise NotPlainError
            values[key] = converters[key](value)
        record = object.__new__(cls)
        object.__setattr__(record, "__dict__", values)
        if check is not None:
            check(record)
        return record

    return build


def literal_words(annotation: Any) -> tuple[str, ...]:
    """The words of any `Literal` within an annotation."""
    if get_origin(annotation) is Literal:
        return tuple(word for word in get_args(annotation) if isinstance(word, str))
    return tuple(word for part in get_args(annotation) for word in literal_words(part))


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _converter(annotation: Any) -> _Converter | None:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated and not literal_words(parts[0]):
        own = [each for each in parts[1:] if isinstance(each, Direct)] or parts[1:]
        return getattr(own[0], "convert", None) if len(own) == 1 else None
    if origin is Literal:
        words = {word: word for word in literal_words(annotation)}
        return lambda value: (isinstance(value, str) and words.get(value)) or _refuse(value)
    if origin in (Union, types.UnionType) and parts[1:] == (type(None),) and (convert := _converter(parts[0])):
        return lambda value: None if value is None else convert(value)
    return None


def _has_stray_spaces(table: dict[Any, Any]) -> bool:
    return any(isinstance(key, str) and key != trim(key) for key in table)


def _refuse(value: object) -> Any:
    raise NotPlainError
