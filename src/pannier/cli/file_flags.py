"""Turns the flags that name files and columns into the values that a job would hold."""

import argparse
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pannier.core.checks.spelling import fold
from pannier.core.errors import InputError
from pannier.files.source import may_be_path
from pannier.jobs.keys import is_from_history

_PRICE_KEYS = ("market.fixings", "market.history")


def absolute_path(word: str) -> str:
    """Makes a flag's path absolute, since it is relative to the current folder and not to the job's."""
    return os.path.abspath(os.path.expanduser(word)) if may_be_path(word) and not is_from_history(word) else word


def files_by_asset(flags: Mapping[str, Sequence[str]], inverted: Sequence[str]) -> dict[str, Any]:
    """Reads each key's FILE, or its several ASSET=FILE. The prices of the `inverted` assets are reciprocals."""
    values: dict[str, Any] = {}
    unused = {fold(name): name for name in inverted}
    for key, words in flags.items():
        flag, invert = "--" + key.rpartition(".")[2], inverted if key in _PRICE_KEYS else ()
        pairs = [word.split("=", 1) for word in words if "=" in word and not os.path.exists(word.partition("#")[0])]
        if not pairs:  # as with any flag, the last one counts
            path = absolute_path(words[-1])
            values[key], unused = ({"file": path, "invert": list(invert)}, {}) if invert else (path, unused)
            continue
        if len({fold(asset) for asset, _ in pairs}) < len(words):
            raise InputError(f"{flag}: give one FILE, or ASSET=FILE once for each asset")
        values[key] = {asset: {"file": absolute_path(file)} for asset, file in pairs}
        for asset in (asset for asset, _ in pairs if fold(asset) in map(fold, invert)):
            values[key][asset]["invert"] = True
            unused.pop(fold(asset), None)
    for name in unused.values():
        raise InputError(
            f"--invert: no --fixings or --history names a file for {name!r}; in a job, say `invert: [{name}]`"
        )
    return values


def value_by_asset(word: str) -> str | dict[str, str]:
    """Reads one value for all the assets, or ASSET=VALUE for several, with commas between them."""
    if not re.fullmatch(r"[^=,]+=[^=,]+(,[^=,]+=[^=,]+)*", word):
        return word
    pairs = [[part.strip() for part in pair.split("=")] for pair in word.split(",")]
    if len({fold(asset) for asset, _ in pairs}) < len(pairs):
        raise argparse.ArgumentTypeError(f"{word!r} names an asset twice; give each one value")
    return dict(pairs)


def renamings(words: Sequence[str]) -> dict[str, str]:
    """Reads OLD=NEW, several of which may share a word with commas between them."""
    columns: dict[str, str] = {}
    for word in words:
        if not re.fullmatch(r"[^=]+=[^=,]+(,[^=]+=[^=,]+)*", word):
            raise InputError(f"--columns: {word!r} is not OLD=NEW; write it as Notional=quantity")
        columns |= dict(re.findall(r",?([^=]+)=([^=,]+)", word))
    return columns
