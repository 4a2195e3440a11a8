"""Files that are held in memory. While they are in use, a file's name refers to one of them and never to the disk."""

import contextlib
import contextvars
import posixpath
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path

from pannier.core.checks.messages import show
from pannier.core.errors import InputError

_in_use: contextvars.ContextVar["Uploads | None"] = contextvars.ContextVar("uploads", default=None)


class Uploads:
    """The contents of files by name. A browser sends no folder, so a path also matches by its last part."""

    def __init__(self, contents: Mapping[str, bytes]) -> None:
        self._files = {comparable(name): (name, content) for name, content in contents.items()}
        self._named_as: dict[str, str] = {}

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)

    def locate(self, path: Path, where: str) -> Path:
        """Returns the name of the upload that `path` stands for."""
        written = comparable(str(path))
        key = written if written in self._files else base_name(written)
        if key not in self._files:
            raise InputError(f"{where}: {show(str(path))} is not among the uploaded files; add it, or correct the name")
        name = self._files[key][0]
        if (earlier := self._named_as.setdefault(key, written)) != written:
            raise InputError(
                f"{where}: {show(written)} and {show(earlier)} would both be the upload {show(name)}; "
                "give the files different names"
            )
        return Path(name)

    def read(self, path: Path) -> bytes:
        if (found := self._files.get(comparable(str(path)))) is None:
            raise InputError(f"{show(str(path))} is not among the uploaded files; add it, or correct the name")
        return found[1]


def uploads_in_use() -> Uploads | None:
    return _in_use.get()


def base_name(path: str) -> str:
    """The last part of a path from any system, made `comparable`."""
    return posixpath.basename(comparable(path))


def comparable(path: str) -> str:
    """The form in which names are compared: Windows ignores case, and macOS decomposes accents."""
    return posixpath.normpath(unicodedata.normalize("NFC", path).replace("\\", "/")).casefold()
