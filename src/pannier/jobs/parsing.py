"""Turns a dict or a job file into a checked `Job`."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pannier.core.caveats import gathering_caveats, messages_of
from pannier.core.checks.messages import show
from pannier.core.checks.spec import FrozenDict, parse
from pannier.core.checks.spelling import fold
from pannier.core.collector import collector_paused
from pannier.core.errors import InputError
from pannier.core.method import Method
from pannier.core.progress import ProgressCallback
from pannier.files.documents import parse_document
from pannier.files.source import Format, Sources
from pannier.files.text import STANDARD_INPUT, read_standard_input
from pannier.jobs import discovery
from pannier.jobs.books import read_book
from pannier.jobs.job import Job
from pannier.jobs.job_files import (
    read_job_file,
    read_market_file,
    read_section,
    require_trades_sheet,
    skipping_unreadable_sheets,
    warn_of_unread_sheets,
    with_spelling,
)
from pannier.jobs.keys import checked_mapping, entry, with_entry
from pannier.jobs.markets import MARKET_KEYS, read_market
from pannier.market.market import Market

VERSION = 1
_METADATA_KEYS = ["format", "version", "description", "$schema"]
_NO_OVERRIDES: Mapping[str, Any] = FrozenDict()


@collector_paused()
def load_job(
    source: Mapping[str, Any] | str | os.PathLike[str],
    overrides: Mapping[str, Any] = _NO_OVERRIDES,
    progress: ProgressCallback | None = None,
) -> Job:
    """Reads a job from a dict or a file. `overrides` replaces keys, such as `method.rtol`; None removes one."""
    with gathering_caveats() as held:
        job = skipping_unreadable_sheets(lambda skipped: _load(source, overrides, skipped, progress))
    return dataclasses.replace(job, warnings=messages_of(held))


@collector_paused()
def parse_job(data: Any, folder: Path | None = None, overrides: Mapping[str, Any] = _NO_OVERRIDES) -> Job:
    """Checks a job's data. Paths in it are relative to `folder`; if that is None, naming a file is an error."""
    with gathering_caveats() as held:
        job = _parse(data, folder, overrides)
    return dataclasses.replace(job, warnings=messages_of(held))


def _load(
    source: object, overrides: Mapping[str, Any], skipped: tuple[str, ...], progress: ProgressCallback | None
) -> Job:
    if isinstance(source, Mapping):
        return _parse(source, Path(), overrides, skipped, progress)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"job: {show(source)} is not a job; give a dict, or the path of a file")
    encoding = overrides.get("format.encoding")
    if source == STANDARD_INPUT:
        data = parse_document(read_standard_input(), "standard input", None, encoding)
        return _parse(data, Path(), overrides, (), progress)
    path = Path(source)
    # A later market is not a sheet of settings, and a desk's workbook may have its own sheet of that name.
    sheets = [name for name in discovery.names_in(discovery.SECTIONS) if name != "explain"]
    data, dotted = read_job_file(path, encoding, ["method", *sheets])
    if not any(name.partition(".")[0] in ("trades", "risk") for name in (*dotted, *overrides)):
        require_trades_sheet(path, data)
    ignored = set(map(fold, (*Format(ignore=overrides.get("format.ignore") or ()).ignore, *skipped)))
    dotted = {key: part for key, part in dotted.items() if fold(part["sheet"]) not in ignored}
    job = _parse(data, path.parent, {**dotted, **overrides}, skipped, progress)
    return dataclasses.replace(job, files=(path, *job.files))


def _parse(
    data: Any,
    folder: Path | None,
    overrides: Mapping[str, Any],
    skipped: tuple[str, ...] = (),
    progress: ProgressCallback | None = None,
) -> Job:
    _check_version(entry(data, "version"))
    section_keys = discovery.names_in(discovery.SECTIONS)
    job = checked_mapping(data, ["market", "trades", "method", *section_keys, *_METADATA_KEYS], "job")
    job = {key: value for key, value in job.items() if value is not None}  # a YAML heading with nothing under it
    options = parse(Format, _with_overrides(job.get("format", {}), "format", overrides), "format")
    job = {key: job[key] for key in job if key not in _METADATA_KEYS}  # free text must not decide the number format
    overrides = with_spelling(dict(overrides), Format(date_order=options.date_order), "overrides")
    job = _with_overrides(with_spelling(job, options, "job"), "", overrides)
    sources = Sources(folder, dataclasses.replace(options, ignore=(*options.ignore, *skipped)) if skipped else options)
    overridden = {name.partition(".")[0] for name in overrides}
    may_have_positions = "risk" in job or "risk" in overridden
    for key in ("market", "trades"):
        if key not in job and key not in overridden and not (key == "trades" and may_have_positions):
            raise InputError(f"{key}: is missing; a job needs a market and trades")
    method = parse(Method, _section_data("method", Method, job, sources, overrides), "method")
    market_data, market_sources = job.get("market", {}), sources
    if isinstance(market_data, Market):
        market_data = {field.name: getattr(market_data, field.name) for field in dataclasses.fields(market_data)}
    elif source := sources.find(market_data, "market"):
        market_data, market_sources = read_market_file(source, sources)
    market_data = checked_mapping(_with_overrides(market_data, "market", overrides), MARKET_KEYS, "market")
    market, history, report = read_market(market_data, market_sources)
    sections = {
        key: _parse_command_section(key, job, sources, overrides, market)
        for key in section_keys
        if key in job or key in overridden
    }
    trades = read_book(job.get("trades", []), sources, market, progress)
    warn_of_unread_sheets(sources)
    if not trades and not ("risk" in sections and sections["risk"].positions):
        raise InputError(f"trades: is {'empty' if 'trades' in job else 'missing'}; give at least one trade or position")
    files, tables = tuple(sources.found), tuple(dict.fromkeys(sources.tables_read))
    return Job(market, trades, method, FrozenDict(sections), history, FrozenDict(report), files, tables=tables)


def _check_version(version: Any) -> None:
    if version is not None and (isinstance(version, bool) or show(version).strip("'") not in ("1", "1.0")):
        raise InputError(
            f"version: {show(version)} is not a job format that this Pannier reads; "
            f"write {VERSION}, or upgrade Pannier if the job is from a newer one"
        )


def _with_overrides(table: Any, section: str, overrides: Mapping[str, Any]) -> Any:
    """Returns `table` with the overrides whose dotted names lie directly under `section`."""
    for name, value in overrides.items():
        where, _, key = name.rpartition(".")
        if where == section and isinstance(table, Mapping):
            table = with_entry(table, key, value)
    return table


def _section_data(key: str, kind: Any, job: Mapping[str, Any], sources: Sources, overrides: Mapping[str, Any]) -> Any:
    """Reads the job's section `key`, inline or from a table. It may be an instance of its class, `kind`, already."""
    data, known = job.get(key, {}), [field.name for field in dataclasses.fields(kind)]
    if isinstance(data, kind):
        return data
    if source := None if isinstance(data, str) else sources.find(data, key):
        data = read_section(source, key, known)
    return checked_mapping(_with_overrides(data, key, overrides), known, key)


def _parse_command_section(
    key: str, job: Mapping[str, Any], sources: Sources, overrides: Mapping[str, Any], market: Market
) -> Any:
    """Checks a command's own section, after its module's `read_files`, if it has one, has read the files in it."""
    module = discovery.load(discovery.SECTIONS, key, "job")
    data = _section_data(key, module.Section, job, sources, overrides)
    if isinstance(data, dict) and hasattr(module, "read_files"):
        data = module.read_files(data, sources, market)
    return parse(module.Section, data, key)
