"""An open set of `spec` classes, such as the models, of which a job chooses one by a tag."""

import importlib
from collections.abc import Mapping
from typing import Any, Generic, Self, TypeVar

from pydantic import GetCoreSchemaHandler
from pydantic_core import core_schema

from pannier.core.checks.direct import built_directly
from pannier.core.checks.messages import show, suggest
from pannier.core.checks.spec import adapter, validator
from pannier.core.checks.spelling import nearest_spelling
from pannier.core.errors import InputError

T = TypeVar("T")


class Registry(Generic[T]):
    """The classes that a job can name under `key`. Each one's tag is the default of its own field `key`.

    Importing `package` registers the built-in ones. In an `Annotated` type, a registry checks a value against the
    class that its tag names, and puts every class into the JSON Schema.
    """

    def __init__(self, key: str, package: str) -> None:
        self.key, self._package = key, package
        self._members: dict[str, type[T]] = {}

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pydantic 2.10 copies annotations, and a copy would miss the classes that register later

    @property
    def members(self) -> dict[str, type[T]]:
        importlib.import_module(self._package)
        return self._members

    def register(self, *classes: type[T]) -> None:
        for cls in classes:
            tag = getattr(cls, self.key)
            if self.members.setdefault(tag, cls) is not cls:
                raise ValueError(f"{self.key} {tag!r} is already registered, as {self._members[tag].__name__}")

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self.validate)

    def __get_pydantic_json_schema__(self, schema: core_schema.CoreSchema, handler: Any) -> dict[str, Any]:
        members: Any = self.members.values()
        return {"oneOf": [handler.generate_json_schema.generate_inner(adapter(cls).core_schema) for cls in members]}

    def validate(self, value: Any) -> Any:
        member: Any
        member, value = self._member_for(value)
        return validator(member)(value)

    def built_directly(self, value: Any) -> T | None:
        """The instance, if `value` is plain enough to need no forgiving and no message."""
        tag = value.get(self.key) if type(value) is dict else None
        member: Any = (self._members.get(tag) or self.members.get(tag)) if isinstance(tag, str) else None
        return None if member is None else built_directly(member, value)

    def _member_for(self, value: Any) -> tuple[type[T], Any]:
        """The class that `value` names or is an instance of, and `value` with the standard spelling of its tag."""
        members: dict[str, Any] = self.members
        if not isinstance(value, (Mapping, *members.values())):
            raise InputError(f"{show(value)} is not a table with a {self.key!r}; write it as one")
        tag = value.get(self.key) if isinstance(value, Mapping) else getattr(value, self.key, None)
        if isinstance(value, Mapping) and not (isinstance(tag, str) and tag in members):
            value = self._with_tag_respelled(value)
            tag = value.get(self.key)
        if tag is None:
            raise InputError(f"{self.key}: is missing; choose from {', '.join(members)}")
        if not isinstance(tag, str) or tag not in members:
            raise InputError(f"{self.key}: {show(tag)} is unknown; {suggest(tag, members)}")
        return members[tag], value

    def _with_tag_respelled(self, table: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Forgives letter case and spaces. A second spelling of the key stays, to be refused as a duplicate."""
        keys = [key for key in table if nearest_spelling(key, [self.key]) == self.key]
        if not keys:
            return table
        written = self.key if self.key in keys else keys[0]
        rest = {key: entry for key, entry in table.items() if key != written}
        return {self.key: nearest_spelling(table[written], self.members), **rest}
