"""The `explain` key of a job."""

import dataclasses
from typing import Any

from pannier.core.checks.spec import parse, spec
from pannier.core.errors import InputError
from pannier.files.source import Format, Sources
from pannier.jobs.job_files import read_market_file, with_spelling
from pannier.jobs.keys import checked_mapping, entry
from pannier.jobs.markets import MARKET_KEYS, read_market
from pannier.market.market import Market


@spec
class Explain:
    """`after` is the later market, written as the job's own `market` is, which is the earlier one."""

    after: Market | None = None


Section = Explain


def read_files(data: dict[str, Any], sources: Sources, market: Market) -> dict[str, Any]:
    """Reads the later market, with any files that it names. A later job gives its market, and nothing else."""
    if (after := data.get("after")) is None or isinstance(after, Market):
        return data
    if source := sources.find(after, "explain.after"):
        after, sources = read_market_file(source, sources)
    if entry(after, "market") is not None:
        after, sources = _market_of(after, sources)
    after = checked_mapping(after, MARKET_KEYS, "explain.after")
    try:
        return {"after": read_market({"currency": market.currency} | after, sources)[0]}
    except InputError as error:
        raise InputError(f"explain.after: {error}") from None


def _market_of(job: Any, sources: Sources) -> tuple[Any, Sources]:
    """Returns a job's market and its `Sources`. The keys of that job's `format` replace those of the first job's."""
    own = parse(Format, entry(job, "format") or {}, "explain.after.format")
    options = dataclasses.replace(sources.defaults, **{key: value for key, value in vars(own).items() if value})
    market, sources = (
        with_spelling(entry(job, "market"), options, "explain.after"),
        dataclasses.replace(sources, defaults=options),
    )
    source = sources.find(market, "explain.after.market")
    return read_market_file(source, sources) if source else (market, sources)
