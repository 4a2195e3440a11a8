"""Immutable records that check themselves, whether built in Python or parsed from a job."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeVar, dataclass_transform

import pydantic.dataclasses
from pydantic import ConfigDict, TypeAdapter, ValidationError, model_validator
from pydantic_core import ArgsKwargs

from pannier.core.checks.direct import built_directly, literal_words
from pannier.core.checks.messages import describe, show
from pannier.core.checks.spelling import known_keys, nearest_spelling, trim
from pannier.core.errors import InputError

T = TypeVar("T")
Key = TypeVar("Key")

# A validator takes milliseconds to build, and a run needs few of them. So `adapter` builds each on first use, and
# nothing may use a class's own `__pydantic_validator__`, whose late build would replace our `__init__`.
_CONFIG = ConfigDict(extra="forbid", defer_build=True)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def spec(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose annotations are checked, raising `InputError`.

    Checks across fields go in `__post_init__`, with messages of the form "field: reason".
    """
    cls._name_arguments = model_validator(mode="before")(classmethod(_name_arguments))  # type: ignore[attr-defined,arg-type]
    record: Any = pydantic.dataclasses.dataclass(cls, frozen=True, config=_CONFIG)

    @functools.wraps(record.__init__)
    def initialise(self: T, /, *args: Any, **kwargs: Any) -> None:
        try:
            validator(record)(ArgsKwargs(args, kwargs), self_instance=self)
        except ValidationError as error:
            raise InputError(describe(error, cls.__name__)) from None

    record.__init__, record.__signature__ = initialise, _Signature()
    return record


class _Signature:
    """Shows the fields of a class as its arguments, for `help` and editors."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        parameters = []
        for field in sorted(dataclasses.fields(owner), key=lambda field: bool(field.kw_only)):
            kind = inspect.Parameter.KEYWORD_ONLY if field.kw_only else inspect.Parameter.POSITIONAL_OR_KEYWORD
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            default = inspect.Parameter.empty if default is dataclasses.MISSING else default
            parameters.append(inspect.Parameter(field.name, kind, default=default, annotation=field.type))
        return inspect.Signature(parameters, return_annotation=None)


def parse(kind: Any, data: object, root: str) -> Any:
    """Build `kind`, a `spec` class or an annotation, from plain data. Messages start with `root`."""
    if (
        isinstance(kind, type)
        and hasattr(kind, "_name_arguments")
        and (built := built_directly(kind, data)) is not None
    ):
        return built
    try:
        return validator(kind)(data)
    except ValidationError as error:
        raise InputError(describe(error, root)) from None


@functools.cache
def validator(kind: Any) -> Callable[..., Any]:
    """The function that builds `kind` from plain data, or raises pydantic's own error."""
    return adapter(kind).validator.validate_python


@functools.cache
def adapter(kind: Any) -> TypeAdapter[Any]:
    """Pydantic's validator, serialiser and JSON Schema of `kind`."""
    built: TypeAdapter[Any] = TypeAdapter(kind)
    built.rebuild()
    return built


def require(name: str, value: object, kind: type[T], remedy: str) -> T:
    """Returns `value` if it is a `kind`, and otherwise raises an error that names the argument and the remedy."""
    if not isinstance(value, kind):
        raise InputError(f"{name}: {show(value)} is not a {kind.__name__}; {remedy}")
    return value


def _name_arguments(cls: Any, data: Any) -> Any:
    """Refuse unknown keys, forgive letter case and spaces, and name positional arguments so that messages can."""
    if type(data) is not ArgsKwargs:
        return _respell(cls, data) if type(data) is dict or isinstance(data, Mapping) else data
    positional, keywords = _positional(cls), data.kwargs or {}
    given = dict(zip(positional, data.args, strict=False))
    if len(data.args) > len(positional) or not given.keys().isdisjoint(keywords):
        raise InputError(f"too many arguments by position; they are {', '.join(positional) or 'all by keyword'}")
    return ArgsKwargs((), _respell(cls, given | keywords))


@functools.cache
def _positional(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if not field.kw_only]


def _respell(cls: Any, given: Mapping[Any, Any]) -> dict[str, Any]:
    choices = _choices(cls)
    spelled = dict(given) if given.keys() <= choices.keys() else known_keys(given, choices)
    for key, value in spelled.items():
        if words := choices[key]:
            if type(value) is not str or value not in words:
                spelled[key] = nearest_spelling(value, words)
        elif isinstance(value, dict):
            _refuse_twins(key, value)
    return spelled


def _refuse_twins(field: str, table: Mapping[Any, Any]) -> None:
    """Names lose their stray spaces, and one entry must not then replace another."""
    seen = set()
    for key in table:
        if isinstance(key, str):
            if (name := trim(key)) in seen:
                raise InputError(f"{field}: {show(name)} is given twice, once with stray spaces; keep one")
            seen.add(name)


@functools.cache
def _choices(cls: Any) -> dict[str, tuple[str, ...]]:
    """Each field, with the words that it takes if it is a `Literal`."""
    return {field.name: literal_words(field.type) for field in dataclasses.fields(cls)}


class FrozenDict(dict[Key, T]):
    """A dictionary that cannot change, and so can be hashed. Unlike a mapping proxy, it pickles."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("this mapping is immutable; build a new object instead")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)
