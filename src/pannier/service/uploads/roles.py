"""Gives each uploaded file that has no role the one that its contents show. A file in doubt gets none."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pannier.core.caveats import holding_warnings
from pannier.core.checks.spelling import fold, nearest_spelling
from pannier.core.errors import InputError
from pannier.files.documents import SYNTAXES, parse_document
from pannier.files.grid import Grid, read_grid
from pannier.files.nesting import texts_in
from pannier.files.source import Format, Source
from pannier.files.uploads import base_name
from pannier.files.workbooks import filled_sheets, is_workbook
from pannier.jobs.job_files import MARKET_SHEETS, RISK_SHEETS
from pannier.jobs.keys import entry
from pannier.service.uploads.recognition import role_of_table
from pannier.service.uploads.request import JOB_TEXT, File, Upload

_SHEETS = {name: name for name in ("trades", "market", *RISK_SHEETS)} | MARKET_SHEETS
_NAMING_SHEETS = ("market", "risk", "assets")  # whose cells may name other files
_CHOOSE = "choose its `role`, or remove it"


class _Contents(NamedTuple):
    """A file's likely `role`, the roles that it `fills` as a job or a market, and the `names` of files in it."""

    role: str | None
    fills: frozenset[str] = frozenset()
    names: frozenset[str] = frozenset()
    fault: str | None = None


def with_roles(upload: Upload) -> tuple[list[File], list[str]]:
    """Returns the files, and for each one that is left with no role the reason. The uploads must be in use."""
    if all(file.role for file in upload.files):
        return list(upload.files), []
    options = upload.format
    with holding_warnings():  # the job's own reading gives them
        found = [(file, _contents(file, options, len(upload.files) > 1)) for file in upload.files]
    named = {name for file, contents in found for name in contents.names - {base_name(file.name)}}
    roles = [file.role or ("named" if base_name(file.name) in named else contents.role) for file, contents in found]
    owners = {
        filled: file.name
        for (file, contents), role in zip(found, roles, strict=True)
        if role in ("job", "market", "named")
        for filled in contents.fills
    }
    files, faults = [], []
    for (file, contents), role in zip(found, roles, strict=True):
        if role is None:
            faults.append(contents.fault or f"{file.name}: its headings and name do not show what it holds; {_CHOOSE}")
        elif file.role is None and owners.get(role, file.name) != file.name:
            faults.append(f"{file.name}: would replace the {role} in {owners[role]}; to confirm that, {_CHOOSE}")
            role = None
        files.append(dataclasses.replace(file, role=role))
    return files, faults


def is_table(file: File, options: Format) -> bool:
    """Whether the file is one table, as opposed to a whole job or market."""
    with holding_warnings():
        return not _contents(file, options, False).fills


def _contents(file: File, options: Format, with_names: bool) -> _Contents:
    try:
        if is_workbook(file.content):
            return _of_workbook(file, options, with_names)
        if (suffix := Path(file.name).suffix.lower()) in SYNTAXES or file.name == JOB_TEXT:
            return _of_document(parse_document(file.content, file.name, SYNTAXES.get(suffix), options.encoding))
        grid = _grid(file, options)
        role = role_of_table(grid, Path(file.name).stem)
        return _Contents(role, names=_names_in(grid.texts if role == "assets" else ()))
    except InputError as error:
        return _Contents(None, fault=str(error))


def _of_document(data: Any) -> _Contents:
    names = _names_in(texts_in([data], "job"))
    if entry(data, "assets") is not None:
        return _Contents("market", _keys(data), names)
    market = entry(data, "market")
    of_market = _keys(market) | ({"assets"} if market is not None else set())  # it may be the name of a table
    return _Contents("job", _keys(data) | of_market | _keys(entry(data, "risk")), names)


def _of_workbook(file: File, options: Format, with_names: bool) -> _Contents:
    known = {*_SHEETS, *_NAMING_SHEETS}
    titles = {nearest_spelling(title, known): title for title in filled_sheets(file.content, file.name)}
    naming = [titles[key] for key in _NAMING_SHEETS if key in titles and with_names]
    names = _names_in(text for title in naming for text in _grid(file, options, title).texts)
    fills = frozenset(_SHEETS[key] for key in titles if key in _SHEETS)
    if len(titles) > 1 and ("trades" in fills or fills >= {"positions", "assets"}):
        return _Contents("job", fills | ({"market"} if "assets" in fills else set()), names)
    if len(titles) > 1 and "assets" in fills:
        return _Contents("market", fills, names)
    try:
        grid = _grid(file, options)  # the only sheet in use, since a hidden one does not count
    except InputError:
        if len(titles) < 2:
            raise
        sheets = ", ".join(map(repr, titles.values()))
        fault = f"{file.name}: has the sheets {sheets}; call one Trades and one Assets, or upload each as a file"
        return _Contents(None, fault=fault)
    return _Contents(role_of_table(grid, " ".join([Path(file.name).stem, *titles])), names=names)


def _grid(file: File, options: Format, sheet: str | None = None) -> Grid:
    return read_grid(Source(file.name, sheet=sheet, **vars(options)), "table")


def _keys(data: Any) -> frozenset[str]:
    """The keys of a mapping, spelled as roles are."""
    keys = map(fold, data) if isinstance(data, Mapping) else ()
    return frozenset("vol_history" if key == "volhistory" else key for key in keys)


def _names_in(texts: Iterable[str]) -> frozenset[str]:
    """The names that `texts` would have as files, with and without a sheet after #."""
    dotted = [text for text in texts if "." in text]
    return frozenset(base_name(name) for text in dotted for name in (text, text.rpartition("#")[0]) if name)
