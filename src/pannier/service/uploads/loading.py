"""Loads the job that an upload makes up. Each file's role is the flag that would name it on the command line."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pannier.core.caveats import holding_warnings, messages_of
from pannier.core.checks.spelling import fold
from pannier.core.errors import InputError
from pannier.files.uploads import Uploads, comparable
from pannier.jobs.job import Job
from pannier.jobs.parsing import load_job
from pannier.reports.inputs import as_data
from pannier.service.uploads.names import AFTER_DATE, BY_ASSET, KEYS
from pannier.service.uploads.request import File, Upload
from pannier.service.uploads.roles import is_table, with_roles


class Loaded(NamedTuple):
    """An upload's `files` with their roles, and its `job` or else the `error`, which the `warnings` may explain."""

    files: Sequence[File]
    job: Job | None
    error: str | None
    warnings: Sequence[str]

    def required_job(self) -> Job:
        if self.job is None:
            raise InputError("\n".join([str(self.error), *(f"warning: {each}" for each in self.warnings)]))
        return self.job


def load_upload(upload: Upload, checked: Callable[[Job], Job] = lambda job: job) -> Loaded:
    """Reads the upload from memory, and has the job `checked` further. No name in it can reach a file on the server."""
    files = list(upload.files)
    with Uploads({file.name: file.content for file in files}).in_use(), holding_warnings() as held:
        try:
            files, faults = with_roles(upload)
            if faults:
                raise InputError("\n".join(faults))
            job = checked(_load(upload, files))
        except InputError as error:
            return Loaded(files, None, str(error), messages_of(held))
    read = {comparable(str(path)) for path in job.files}
    unread = [
        f"{file.name}: is not read, as nothing names it; choose its `role`, or remove it"
        for file in files
        if comparable(file.name) not in read and file.role != "after"
    ]
    job = dataclasses.replace(job, warnings=(*job.warnings, *unread))
    return Loaded(files, job, None, job.warnings)


def _load(upload: Upload, files: Sequence[File]) -> Job:
    by_role: dict[str, list[File]] = {}
    for file in files:
        by_role.setdefault(str(file.role), []).append(file)
        if file.asset is not None and file.role not in BY_ASSET:
            raise InputError(f"{file.name}: `asset` is for a file of {', '.join(BY_ASSET)}; remove it")
    source: Path | dict[str, Any] = Path(_only(by_role["job"]).name) if "job" in by_role else {}
    overrides = {KEYS[role]: _value(role, own) for role, own in by_role.items() if role in KEYS}
    for role in (role for role in by_role if KEYS.get(role) in upload.settings):
        raise InputError(f"{KEYS[role]}: is given as well as {by_role[role][0].name}; keep one")
    after = overrides.pop(KEYS["after"], None)
    overrides |= upload.settings
    date = overrides.pop(AFTER_DATE, None)
    if "method.rtol" in overrides:
        overrides.setdefault("method.paths", None)  # the job's own budget would leave the setting with no effect
    if source == {} and not by_role.keys() & {"trades", "positions"}:
        raise InputError("trades: is missing; add a blotter, or a workbook with a sheet called Trades")
    if source == {} and not any(key in overrides for key in ("market", "market.assets")):
        raise InputError("market: is missing; add a curve, or a workbook with a sheet called Assets")
    if upload.command == "explain" and after is not None and is_table(by_role["after"][0], upload.format):
        after = _later_curve(after, date, load_job(source, overrides), overrides)
    elif date is not None:
        raise InputError(f"{AFTER_DATE}: is for explain, with a later curve as one table; remove it")
    return load_job(source, overrides | ({KEYS["after"]: after} if after and upload.command == "explain" else {}))


def _value(role: str, files: Sequence[File]) -> Any:
    """The job's value for the files of one role. Several blotters are one book."""

    def source(file: File) -> dict[str, Any]:
        return {"file": file.name} | ({"invert": True} if file.invert else {})

    if role == "trades":
        first: dict[bytes, str] = {}
        for file in (file for file in files if first.setdefault(file.content, file.name) != file.name):
            raise InputError(f"{file.name}: is a copy of {first[file.content]}, and would double its trades; remove it")
        return list(map(source, files))
    if all(file.asset for file in files) and len({fold(file.asset) for file in files}) == len(files):
        return {file.asset: source(file) for file in files}
    return source(_only(files))


def _only(files: Sequence[File]) -> File:
    if len(files) > 1:
        role = files[0].role
        remedy = "give each its own `asset`" if role in BY_ASSET else "choose another `role` for one, or remove it"
        raise InputError(f"{files[1].name}: has the role {role}, as {files[0].name} does; {remedy}")
    return files[0]


def _later_curve(curve: Any, date: Any, job: Job, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A table holds only assets, so the later market keeps the earlier one's rate, correlation and fixings."""
    if date is None and job.market.date is not None:
        raise InputError(f"{AFTER_DATE}: is missing; give the date of {curve['file']}")
    fixings = {"fixings": overrides[KEYS["fixings"]]} if KEYS["fixings"] in overrides else {}
    return dict(as_data(job.market)) | fixings | {"assets": curve, "date": date}
