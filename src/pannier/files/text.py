"""Reads a file's bytes, up to a size limit, and decodes them as text."""

import codecs
import os
import sys
from pathlib import Path

from pannier.core.caveats import warn_user
from pannier.core.errors import InputError, InputWarning
from pannier.files.uploads import uploads_in_use

MAX_FILE_BYTES = 64 * 2**20
STANDARD_INPUT = "-"
_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SET_ENCODING = "save it as UTF-8, or set `encoding` (--encoding on the command line)"


def read_bytes(path: Path) -> bytes:
    if (uploads := uploads_in_use()) is not None:
        return within_limit(uploads.read(path), str(path))
    try:
        with path.open("rb") as file:
            return within_limit(file.read(MAX_FILE_BYTES + 1), str(path))
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}); check the path") from None


def identity_of(path: str) -> str:
    """Returns the same text for every path to one file."""
    return path if uploads_in_use() is not None else os.path.realpath(path)


def read_standard_input() -> bytes:
    return within_limit(sys.stdin.buffer.read(MAX_FILE_BYTES + 1) if sys.stdin else b"", "standard input")


def within_limit(content: bytes, name: str) -> bytes:
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{name}: is larger than the limit of {MAX_FILE_BYTES // 2**20} MB; split it")
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Returns the text, with Unix line ends.

    The encoding is the one that the bytes show, or else `encoding`, or else UTF-8, or with a warning Windows-1252.
    """
    chosen = _detected_encoding(content) or encoding
    try:
        text = content.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = "" if chosen else content.decode("cp1252", "replace")
        if chosen or "\ufffd" in text or "\0" in text:
            raise InputError(f"{name}, line {line}: is not {chosen or 'UTF-8'} text; {_SET_ENCODING}") from None
        word = text[max(text.rfind("\n", 0, error.start) + 1, error.start - 8) : error.start + 8].split("\n")[0]
        warn_user(
            f"{name}, line {line}: is not UTF-8, so it was read as Windows-1252, giving {word.strip()!r}; "
            f"if that is wrong, {_SET_ENCODING}",
            InputWarning,
        )
    except (LookupError, UnicodeError):
        raise InputError(f"encoding: {encoding!r} is unknown; give one such as utf-8, cp1252 or cp1251") from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # old Windows tools end a file with Ctrl-Z
    if "\0" in text:
        raise InputError(f"{name}: is not a text file; {_SET_ENCODING}")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _detected_encoding(content: bytes) -> str | None:
    """Returns the encoding shown by a byte-order mark or by UTF-16's zero bytes, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Mostly Latin text in UTF-16 has a zero in every other byte.
    even, odd = content[:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None
