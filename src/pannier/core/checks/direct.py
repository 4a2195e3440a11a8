"""Builds a `spec` class from plain data by calling its fields' converters, in under half of pydantic's time.

It takes only what is plainly valid. Anything else is left to pydantic, which forgives spellings and words the errors.
"""

import dataclasses
import datetime
import functools
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from pannier.core.checks.spelling import Spelled, trim

_Converter = Callable[[Any], Any]
_SCALARS = frozenset({str, Spelled, float, int, bool, type(None), datetime.date})
_MOST_DEPTH = 3  # of lists and tables within one field


class NotPlainError(Exception):
    """The data may be valid, but only pydantic can tell."""


@dataclasses.dataclass(frozen=True)
class Direct:
    """Annotates a field with a function that does the work of the annotations before it, or raises `NotPlainError`.

    It gets the value unexamined, and must leave any iterator in it unread.
    """

    convert: _Converter


def built_directly(cls: Any, data: Any) -> Any:
    """Returns the instance, or None if pydantic must take `data`."""
    try:
        return builder(cls)(data)
    except (NotPlainError, ValueError, AssertionError):
        return None


@functools.cache
def builder(cls: Any) -> _Converter:
    """The function that builds `cls` from a dict. It raises `NotPlainError`, or the error of a failed check."""
    fields = sorted(dataclasses.fields(cls), key=lambda each: bool(each.kw_only))  # pydantic's order
    decorators = cls.__pydantic_decorators__
    has_validators = len(decorators.model_validators) > 1 or decorators.field_validators  # `spec` adds one
    if has_validators or not all(map(_has_fixed_default, fields)):
        return _refuse
    defaults = {each.name: _default(each) for each in fields}
    converters = {each.name: convert for each in fields if (convert := _converter(each.type))}
    required = {name for name, default in defaults.items() if default is dataclasses.MISSING}
    known, check = set(converters), getattr(cls, "__post_init__", None)
    unexamined = {each.name for each in fields if any(isinstance(part, Direct) for part in get_args(each.type))}

    def build(data: Any) -> Any:
        if type(data) is not dict or not required <= data.keys() <= known:
            raise NotPlainError
        values = defaults.copy()
        for key, value in data.items():
            if type(value) not in _SCALARS and key not in unexamined and not _is_plain(value, _MOST_DEPTH):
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


def _has_fixed_default(field: dataclasses.Field[Any]) -> bool:
    """Whether every record can share the field's default, if it has one. A factory may give another value each time."""
    factory: Any = field.default_factory
    if factory is dataclasses.MISSING:
        return field.init and not isinstance(field.default, FieldInfo)
    return isinstance(factory, type) and issubclass(factory, Mapping) and issubclass(factory, Hashable)  # `FrozenDict`


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _converter(annotation: Any) -> _Converter | None:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated and not literal_words(parts[0]):
        return getattr(parts[-1], "convert", None) if len(parts) == 2 or isinstance(parts[-1], Direct) else None
    if origin is Literal:
        words = {word: word for word in literal_words(annotation)}
        return lambda value: (isinstance(value, str) and words.get(value)) or _refuse(value)
    if origin in (Union, types.UnionType) and parts[1:] == (type(None),) and (convert := _converter(parts[0])):
        return lambda value: None if value is None else convert(value)
    return None


def _is_plain(value: Any, depth: int) -> bool:
    """Whether it is lists and tables of scalars, with no stray spaces around a key.

    An iterator is not plain: if it were read here, pydantic might then find it empty.
    """
    if type(value) is dict:
        for key in value:
            if isinstance(key, str) and key != trim(key):
                return False
        value = value.values()
    elif type(value) is not list:
        return type(value) in _SCALARS
    return _SCALARS.issuperset(map(type, value)) or (depth > 1 and all(_is_plain(each, depth - 1) for each in value))


def _refuse(value: object) -> Any:
    raise NotPlainError
