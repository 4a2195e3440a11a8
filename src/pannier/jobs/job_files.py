"""Reads a job or market file: a JSON, TOML or YAML document, or a workbook with a sheet for each part."""

import dataclasses
import difflib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pannier.core.caveats import warn_user
from pannier.core.checks.spelling import Spelling, fold, nearest_spelling
from pannier.core.errors import InputError, InputWarning
from pannier.files.documents import SYNTAXES, parse_document
from pannier.files.nesting import respelled, texts_in
from pannier.files.source import Format, Source, Sources, is_dataframe
from pannier.files.text import identity_of, read_bytes
from pannier.jobs.markets import MARKET_KEYS

T = TypeVar("T")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls")
MARKET_SHEETS = {
    "assets": "assets",
    "correlation": "correlation",
    "correlations": "correlation",
    "fixings": "fixings",
    "history": "history",
    "rates": "rate",
    "vols": "vols",
}
RISK_SHEETS = ("positions", "stresses")
# A workbook that ran before these sheets had a meaning may hold anything under their names.
_OPTIONAL_SHEET = re.compile(r"[^\n]*?, sheet '\s*(positions|stresses|vols)\s*'", re.IGNORECASE)


def read_job_file(path: Path, encoding: str | None, sections: list[str]) -> tuple[Any, dict[str, Any]]:
    """Returns a job's unchecked data, and further keys by dotted name. A workbook's parts refer to its sheets."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv"):
        raise InputError(f"{path}: is a table, not a job; name it as a job's `trades`, or after --trades")
    if suffix not in _WORKBOOKS:
        return parse_document(read_bytes(path), str(path), SYNTAXES.get(suffix), encoding), {}
    sheets = _sheets(path, ["trades", *sections, *RISK_SHEETS])
    parts = {key: {"file": path.name, "sheet": title} for key, title in sheets.items()}
    of_risk = {f"risk.{key}": parts.pop(key) for key in RISK_SHEETS if key in parts}
    return {"market": path.name} | parts, of_risk


def require_trades_sheet(path: Path, data: Any) -> None:
    """Refuses a workbook whose `data`, from `read_job_file`, has no place for trades or positions."""
    if path.suffix.lower() in _WORKBOOKS and not data.keys() & {"trades", "risk"}:
        from pannier.files.workbooks import sheet_names

        titles = ", ".join(map(repr, sheet_names(read_bytes(path), str(path))))
        raise InputError(
            f"trades: is missing, as {path} has only the sheets {titles}; "
            "name each after the key that it holds, such as trades, assets, vols or fixings"
        )


def read_market_file(source: Source, sources: Sources) -> tuple[Any, Sources]:
    """Returns a market's data, and the `Sources` for the files that it names. A lone table gives the assets."""
    suffix = "" if is_dataframe(source.file) else Path(source.file).suffix.lower()
    if suffix in SYNTAXES:
        path = Path(source.file)
        data = parse_document(read_bytes(path), str(path), SYNTAXES[suffix], source.encoding)
        return with_spelling(data, source, str(path)), dataclasses.replace(sources, folder=path.parent)
    sheets = _sheets(Path(source.file), ["market", *MARKET_SHEETS]) if suffix in _WORKBOOKS else {}
    if source.sheet is not None or "assets" not in sheets:
        return {"assets": source}, sources
    if "vols" in map(fold, source.ignore):
        sheets.pop("vols", None)
    parts = {key: dataclasses.replace(source, sheet=title) for key, title in sheets.items()}
    settings = read_section(parts.pop("market"), "market", MARKET_KEYS) if "market" in parts else {}
    tables = {MARKET_SHEETS[key]: part for key, part in parts.items()}
    for key in settings:
        if nearest_spelling(key, tables) in tables:
            raise InputError(f"{source.file}: {key!r} is both a sheet and a row of the market sheet; keep one")
    return settings | tables, dataclasses.replace(sources, folder=Path(source.file).parent)


def read_section(source: Source, key: str, known: list[str]) -> dict[str, Any]:
    """Reads a section from a table of keys and values. The reader is imported late, to keep start-up fast."""
    from pannier.jobs.tables.rows import read_settings

    return read_settings(source, key, known)


def with_spelling(data: Any, options: Format, name: str) -> Any:
    """Tags the text in `data` with its decimal mark and date order, from `options` or else inferred from it."""
    spelling = options.spelling_for(texts_in([data], name))
    return data if spelling == Spelling() else respelled(data, spelling)


def skipping_unreadable_sheets(read: Callable[[tuple[str, ...]], T], skipped: tuple[str, ...] = ()) -> T:
    """Returns `read(skipped)`. If an optional sheet fails, it is added to `skipped`, with a warning of the cause."""
    try:
        return read(skipped)
    except InputError as error:
        if (sheet := _OPTIONAL_SHEET.match(str(error))) is None or sheet[1] in skipped:
            raise
        job = skipping_unreadable_sheets(read, (*skipped, sheet[1]))
        warn_user(f"the sheet {sheet[1]!r} is left out of every result, as it cannot be read: {error}", InputWarning)
        return job


def warn_of_unread_sheets(sources: Sources) -> None:
    """Names the sheets that were not read, in each workbook that a job names without saying which sheet."""
    for source in {identity_of(each.file): each for each in sources.whole_files}.values():
        path = identity_of(source.file)
        read = {each.sheet for each in sources.tables_read if each.sheet and identity_of(each.file) == path}
        if not read:
            continue
        from pannier.files.workbooks import filled_sheets

        skipped = set(map(fold, (*read, *source.ignore)))
        titles = filled_sheets(read_bytes(Path(path)), str(source.file))
        if unread := [repr(title) for title in titles if fold(title) not in skipped]:
            sheets = f"sheet {unread[0]} is" if len(unread) == 1 else f"sheets {', '.join(unread)} are"
            warn_user(
                f"{source.file}: the {sheets} not read; name each after the key that it holds, such as trades or "
                "positions, or list it under `ignore` (--ignore)",
                InputWarning,
            )


def _sheets(path: Path, known: list[str]) -> dict[str, str]:
    """Maps each `known` key to the title of its sheet, and warns of titles that look like misspellings."""
    from pannier.files.workbooks import sheet_names

    titles = {nearest_spelling(title, known): title for title in sheet_names(read_bytes(path), str(path))}
    for title in titles.keys() - known:
        if nearest := difflib.get_close_matches(title.lower(), set(known) - titles.keys(), n=1, cutoff=0.8):
            warn_user(f"{path}: the sheet {title!r} is not read; did you mean {nearest[0]!r}?", InputWarning)
    return {key: title for key, title in titles.items() if key in known}
