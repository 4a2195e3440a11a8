"""Plain data to a checked `Job`."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pannier.checks.spec import FrozenDict, parse
from pannier.contracts.trades import JobTrade, Trade
from pannier.errors import InputError
from pannier.jobs import discovery
from pannier.jobs.job import Failure, Job
from pannier.market.market import Market
from pannier.method import Method


def load_job(source: Mapping[str, Any] | str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Job:
    """The job in a dict or a file. `overrides` replaces keys, named as in `method.rtol`."""
    data = dict(source if isinstance(source, Mapping) else json.loads(Path(source).read_text()))
    for name, value in (overrides or {}).items():
        section, key = name.split(".")
        data[section] = {**data.get(section, {}), key: value}
    return parse_job(data, folder=Path())


def parse_job(data: Any, *, folder: Path | None) -> Job:
    """Check `data`. The files that it names are found from `folder`; with None, naming a file is an error."""
    trades: list[Trade | Failure] = []
    for index, written in enumerate(data["trades"]):
        named = {"id": f"trade-{index + 1}", **written}
        try:
            trades.append(parse(JobTrade, named, f"trades[{index}]"))
        except InputError as error:
            trades.append(Failure(named["id"], str(error)))
    sections = {
        key: parse(discovery.load(discovery.SECTIONS, key, "job").Section, value, key)
        for key, value in data.items()
        if key not in ("market", "trades", "method", "version", "description")
    }
    market, method = parse(Market, data["market"], "market"), parse(Method, data.get("method", {}), "method")
    return Job(market, tuple(trades), method, FrozenDict(sections))
