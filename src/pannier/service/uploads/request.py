"""Checks the body of an upload: its files, its settings, and the outputs that it asks for."""

import base64
import dataclasses
import posixpath
from collections.abc import Collection, Mapping
from typing import Any

from pannier.core.checks.fields import Flag, Name
from pannier.core.checks.messages import show, suggest
from pannier.core.checks.spec import parse
from pannier.core.errors import InputError
from pannier.files.source import Format
from pannier.files.uploads import comparable
from pannier.jobs import discovery
from pannier.jobs.keys import checked_mapping
from pannier.service.messages import to_json
from pannier.service.uploads.names import AFTER_DATE, MOST_FILES, OUTPUTS, ROLES

JOB_TEXT = "the job"  # the name in messages of a job that is in the body itself
_LONGEST_NAME = 255


@dataclasses.dataclass(frozen=True)
class File:
    """A file, with the `role` that it plays. Vols or prices may be those of one `asset`, and prices may be inverted."""

    name: str
    content: bytes = dataclasses.field(repr=False)
    role: str | None = None
    asset: str | None = None
    invert: bool = False


@dataclasses.dataclass(frozen=True)
class Upload:
    """A checked upload. `settings` replace keys of the job, by dotted name."""

    command: str | None
    files: tuple[File, ...]
    settings: Mapping[str, Any]
    outputs: tuple[str, ...]

    @property
    def format(self) -> Format:
        keys = {key.removeprefix("format."): value for key, value in self.settings.items() if key.startswith("format.")}
        return parse(Format, keys, "format")


def parse_upload(body: Any, *, needs_command: bool = True) -> Upload:
    given = checked_mapping(body, ["command", "files", "job", "settings", "outputs"], "body")
    command, outputs = given.get("command"), _list(given.get("outputs", []), "outputs")
    if command is not None:
        discovery.load(discovery.COMMANDS, command, "command")
    elif needs_command:
        raise InputError('command: is missing; send {"command": "price", "files": [{"name", "content"}]}')
    if len(listed := _list(given.get("files", []), "files")) > MOST_FILES:
        raise InputError(f"files: has {len(listed):,} entries, above the limit of {MOST_FILES}; join some of them")
    files = [_file(each, f"files[{at}]") for at, each in enumerate(listed)]
    if (job := given.get("job")) is not None:
        files.insert(0, File(JOB_TEXT, _job_text(job).encode(errors="surrogatepass"), "job"))
    if not files:
        raise InputError("files: is empty; add a workbook, or a blotter and a curve")
    names = [comparable(file.name) for file in files]
    for file in (file for at, file in enumerate(files) if names[at] in names[:at]):
        raise InputError(f"files: two are called {show(file.name)}; rename one")
    wanted = tuple(dict.fromkeys(_one_of(each, OUTPUTS, "outputs") for each in outputs))
    return Upload(command, tuple(files), _settings(given.get("settings", {})), wanted)


def _file(data: Any, where: str) -> File:
    given = checked_mapping(data, ["name", "content", "role", "asset", "invert"], where)
    name, role = given.get("name"), given.get("role")
    is_name = isinstance(name, str) and 0 < len(name) <= _LONGEST_NAME and not any(char < " " for char in name)
    if not is_name or not posixpath.basename(comparable(str(name))).strip(". "):
        raise InputError(f"{where}.name: {show(name)} is not the name of a file; give one such as book.xlsx")
    try:
        content = base64.b64decode("".join(given["content"].split()), validate=True)
    except (KeyError, AttributeError, ValueError):
        raise InputError(f"{where}.content: is missing or is not base64; encode the bytes of {name}") from None
    return File(
        str(name),
        content,
        None if role is None else _one_of(role, ROLES, f"{where}.role"),
        parse(Name | None, given.get("asset"), f"{where}.asset"),
        parse(Flag, given.get("invert", False), f"{where}.invert"),
    )


def _job_text(job: Any) -> str:
    try:
        return job if isinstance(job, str) else to_json(job)
    except ValueError:
        raise InputError("job: holds a number that is not finite; correct it") from None


def _settings(data: Any) -> dict[str, Any]:
    """Checks that each setting lies in a section. The section's own check knows its keys."""
    if not isinstance(data, Mapping):
        raise InputError(f'settings: {show(data)} is not a table of keys and values; write {{"market.rate": 0.04}}')
    sections = ["market", "method", "format", *discovery.names_in(discovery.SECTIONS)]
    for key in data:
        if key != AFTER_DATE and key.rpartition(".")[0] not in sections:
            raise InputError(
                f"settings: {show(key)} is not a key of a job; write a section, a dot and a key, as in market.date. "
                f"The sections are {', '.join(sections)}"
            )
    return {key: value for key, value in data.items() if value is not None}


def _list(value: Any, where: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{where}: {show(value)} is not a list; write one")
    return value


def _one_of(value: Any, known: Collection[str], where: str) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{where}: {show(value)} is unknown; {suggest(value, known)}")
    return value
