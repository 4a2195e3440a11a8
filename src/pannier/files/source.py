"""Describes where a table comes from and how to read it, and finds the files that a job names."""

import dataclasses
import functools
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, field
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator

from pannier.core.checks.dates import date_orders
from pannier.core.checks.fields import Checked, Name, is_sequence, to_flag, to_name, to_tuple
from pannier.core.checks.messages import show
from pannier.core.checks.spec import FrozenDict, parse, spec
from pannier.core.checks.spelling import Spelling, decimal_marks, fold, looks_like_number
from pannier.core.errors import InputError
from pannier.files.uploads import uploads_in_use

_DECIMAL_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def is_dataframe(value: Any) -> bool:
    """Returns whether `value` behaves like a DataFrame, without importing pandas."""
    return hasattr(value, "columns") and hasattr(value, "itertuples")


def _to_file(value: Any) -> Any:
    if is_dataframe(value):
        return value
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{show(value)} is not a file; give a path, or in Python a DataFrame")
    return str(os.fspath(value))


def _to_mark(value: Any) -> str:
    if not isinstance(value, str) or fold(value) not in _DECIMAL_MARKS:
        raise InputError(f'{show(value)} is not a decimal mark; give "." or ","')
    return _DECIMAL_MARKS[fold(value)]


def _to_delimiter(value: Any) -> str:
    if not isinstance(value, str) or (len(value) != 1 and value not in ("tab", "\\t")) or value in '"\r\n\0':
        raise InputError(f'{show(value)} is not a delimiter; give one character, such as ";", or "tab"')
    return str(value) if len(value) == 1 else "\t"


def _to_names(value: Any) -> tuple[str, ...]:
    names = list(value) if is_sequence(value) else [value]
    return to_tuple(names, to_name) if names else ()


def _to_inverted(value: Any) -> bool | tuple[str, ...]:
    return _to_names(value) if is_sequence(value) else to_flag(value)


_NAMES_SCHEMA = {"type": "array", "items": {"type": "string"}}


@spec
class Format:
    """Settles what is ambiguous: 1,234 by `decimal`, 03/04/2026 by `date_order`, a code page by `encoding`.

    `ignore` lists the columns and sheets to leave out, and `columns` renames headings.
    """

    _: KW_ONLY
    decimal: Annotated[Literal[".", ","], Checked(_to_mark, {"enum": [".", ","]})] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    encoding: Name | None = None
    ignore: Annotated[Sequence[str], Checked(_to_names, _NAMES_SCHEMA)] = ()
    columns: Annotated[Mapping[Name, Name], AfterValidator(FrozenDict)] = field(default_factory=FrozenDict)

    def spelling_for(self, texts: Collection[str], delimiter: str | None = None) -> Spelling:
        """Returns a file's decimal mark and date order: these options if set, or else what its `texts` imply.

        `delimiter` is None for a document, and is given for a table.
        """
        marks: Any = decimal_marks(texts) if self.decimal is None else {self.decimal}
        orders: Any = date_orders(texts) if self.date_order is None else {self.date_order}
        decimal = next(iter(marks)) if len(marks) == 1 else None
        if delimiter is None and self.decimal is None and decimal == ",":
            decimal = None  # in a document, one decimal comma does not turn 2.550 into thousands
        elif delimiter is not None and decimal is None and (marks or delimiter == ";"):
            decimal = "unknown"
        return Spelling(decimal, next(iter(orders)) if len(orders) == 1 else None)


@spec
class Source(Format):
    """A table in a CSV or Excel `file`. Prices that are quoted as reciprocals say `invert`, or list those assets."""

    file: Annotated[Any, Checked(_to_file, {"type": "string", "minLength": 1})]
    sheet: Name | None = field(default=None, kw_only=True)
    delimiter: Annotated[str, Checked(_to_delimiter, {"type": "string"})] | None = field(default=None, kw_only=True)
    invert: Annotated[Any, Checked(_to_inverted, {"anyOf": [{"type": "boolean"}, _NAMES_SCHEMA]})] | None = field(
        default=None, kw_only=True
    )


@spec
class FoundSource(Source):
    """A source that a job names, with the `Sources` that found it."""

    job: Any = field(default=None, kw_only=True, repr=False, compare=False)


class TableRead(NamedTuple):
    """A file, or a sheet of one, that was read as a table of `kind`, such as "trades"."""

    file: str
    sheet: str | None
    kind: str


@dataclasses.dataclass(frozen=True)
class Sources:
    """Finds the files that a job names, relative to `folder`. With no folder, naming a file is an error.

    `found` collects their paths, so that results are never written over an input. `whole_files` has those that are
    named with no sheet, and `tables_read` the tables that were read, so that other sheets can be reported.
    """

    folder: Path | None
    defaults: Format = dataclasses.field(default_factory=Format)
    found: list[Path] = dataclasses.field(default_factory=list)
    whole_files: list[Source] = dataclasses.field(default_factory=list)
    tables_read: list[TableRead] = dataclasses.field(default_factory=list)

    def find(self, value: Any, where: str, *, prices: bool = False) -> Source | None:
        """Returns the source that the job's field `where` names, or None if `value` is the data itself.

        `prices` says that the field holds fixings or history, which alone may be inverted.
        """
        if type(value) is dict and not any(map(_is_file_key, value)):
            return None
        if isinstance(value, Source) and self.folder is not None:
            return value  # a part of a file that has been found already
        if is_dataframe(value) or isinstance(value, os.PathLike) or (isinstance(value, str) and may_be_path(value)):
            value = {"file": value}
        elif not isinstance(value, Mapping) or not any(_is_file_entry(*entry) for entry in value.items()):
            return None
        if self.folder is None:
            raise InputError(
                f"{where}: {show(next(filter(_is_file, value.values())))} would be the name of a file, "
                "and this job may not read files; put the data in the job itself"
            )
        source: Source = parse(Source, value, where)
        if source.invert is not None and not prices:
            raise InputError(f"{where}.invert: is for a file of fixings or history; remove it")
        filled = {key: getattr(source, key) or default for key, default in vars(self.defaults).items()}
        filled["ignore"] = (*source.ignore, *self.defaults.ignore)
        filled["columns"] = source.columns  # the job's own apply only where they fit: see `Grid.renaming_to`
        if not is_dataframe(source.file):
            filled |= self._locate(source, self.folder, where)
        found = FoundSource(**vars(source) | filled, job=self)
        if found.sheet is None and not is_dataframe(found.file):
            self.whole_files.append(found)
        return found

    def _locate(self, source: Source, folder: Path, where: str) -> dict[str, Any]:
        """Resolves the source's path, and the sheet in a name such as book.xlsx#Sheet."""
        name, sheet = source.file, source.sheet
        book, mark, tab = name.rpartition("#")
        if mark and book.lower().endswith((".xlsx", ".xlsm")) and sheet is None:
            name, sheet = book, tab or None
        uploads = uploads_in_use()
        path = _on_disk(folder, name, where) if uploads is None else uploads.locate(folder / name, where)
        self.found.append(path)
        return {"file": path, "sheet": sheet}


def _on_disk(folder: Path, name: str, where: str) -> Path:
    path = folder / os.path.expanduser(name)
    if "\\" in name and not os.path.exists(path):  # a job written on Windows
        path = folder / name.replace("\\", "/")
    if not os.path.exists(path):
        raise InputError(f"{where}: there is no file {str(path)[:300]!r}; check the path, or give the data itself")
    return path


def may_be_path(text: str) -> bool:
    return bool(text.strip()) and not looks_like_number(text)


def _is_file_entry(key: Any, value: Any) -> bool:
    """Returns whether this is a `file` key with a path, as opposed to an asset that is called FILE."""
    return _is_file_key(key) and _is_file(value)


@functools.lru_cache(maxsize=256)  # every trade of a book has the same few keys
def _is_file_key(key: Any) -> bool:
    return bool(fold(key) == "file")


def _is_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) or is_dataframe(value)
