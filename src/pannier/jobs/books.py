"""Reads a job's `trades`. Each is checked separately, so that a bad trade does not stop the others."""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from pannier.contracts.trades import TRADE_TYPES, JobTrade, Trade
from pannier.core.checks.fields import is_sequence, to_name
from pannier.core.checks.messages import show
from pannier.core.checks.sharing import sharing_results
from pannier.core.checks.spec import parse
from pannier.core.errors import InputError
from pannier.core.progress import ProgressCallback
from pannier.core.results import Progress
from pannier.files.source import Source, Sources
from pannier.jobs.job import Failure
from pannier.jobs.keys import entry, with_entry
from pannier.market.contract_codes import name_finder
from pannier.market.market import Market
from pannier.problem.strikes import with_fixed_strikes

if TYPE_CHECKING:
    from pannier.jobs.tables.trades import TradeRows

MAX_TRADES = 1_000_000
_REPORT_EVERY = 4096  # trades, or about a tenth of a second


@dataclasses.dataclass(slots=True)
class _Listed:
    """An unchecked trade in the job's own list."""

    index: int
    data: Any

    @property
    def id(self) -> Any:
        return self.data.id if isinstance(self.data, Trade) else entry(self.data, "id")

    @property
    def group(self) -> Any:
        return self.data.group if isinstance(self.data, Trade) else entry(self.data, "group")

    def place(self) -> str:
        return f"trades[{self.index}]"


_RawTrade: TypeAlias = "_Listed | TradeRows"


@sharing_results()
def read_book(
    trades: Any, sources: Sources, market: Market, progress: ProgressCallback | None = None
) -> tuple[Trade | Failure, ...]:
    """Returns each trade, or a `Failure` if it is invalid. A trade with no id gets `trade-N`.

    A long book reports to `progress` the share of its trades that have been checked.
    """
    raw_trades = collections.deque(_raw_trades(trades, sources, market))
    written_ids = [raw.id for raw in raw_trades]
    ids = list(map(_name_or_none, written_ids))
    taken, respell = collections.Counter(ids), name_finder(market)
    first_by_id: dict[str, _RawTrade] = {}
    book: list[Trade | Failure] = []
    for number, (written_id, given_id) in enumerate(zip(written_ids, ids, strict=True), 1):
        raw = raw_trades.popleft()  # so that the trades reuse the memory of their rows
        if progress is not None and not number % _REPORT_EVERY:
            progress(Progress(number / len(ids), 0, None))
        name = given_id or f"trade-{number}"
        while given_id is None and name in taken:
            name += "+"
        try:
            if given_id and taken[given_id] > 1 and (first := first_by_id.setdefault(name, raw)) is not raw:
                raise InputError(f"{raw.place()}: the id {show(name)} is a duplicate of {first.place()}; change it")
            new_id = name if written_id is None else None
            trade = _check(raw, new_id, given_id or new_id, respell, market)
            book.append(with_fixed_strikes(trade, market))
        except InputError as error:
            book.append(Failure(name, str(error), _name_or_none(raw.group)))
    return tuple(book)


def _raw_trades(trades: Any, sources: Sources, market: Market) -> Iterator[_RawTrade]:
    """Yields the unchecked trades, whether listed inline or in the tables that the list names."""
    if source := sources.find(trades, "trades"):
        yield from _from_table(source, market)
        return
    if not is_sequence(trades):
        raise InputError(f"trades: {show(trades)} is not a list; write a list of trades, or name a table of them")
    listed = list(trades)
    if len(listed) > MAX_TRADES:
        raise InputError(f"trades: has {len(listed):,} entries, above the limit of {MAX_TRADES:,}; split the job")
    for index, data in enumerate(listed):
        is_stray_text = isinstance(data, str) and not re.search(r"\.[a-z]{3,4}(#|$)", data, re.IGNORECASE)
        if source := None if is_stray_text else sources.find(data, f"trades[{index}]"):
            yield from _from_table(source, market)
        else:
            yield _Listed(index, data)


def _from_table(source: Source, market: Market) -> list["TradeRows"]:
    from pannier.jobs.tables.trades import read_trades

    return read_trades(source, market.currency)


def _name_or_none(value: Any) -> str | None:
    try:
        return None if value is None else to_name(value)
    except InputError:  # the trade's own check says why
        return None


def _check(
    raw: _RawTrade, new_id: str | None, name: str | None, respell: Callable[[str], str], market: Market
) -> Trade:
    """Returns the checked trade, with `new_id` if it has none. `name` is the id that it ends with, if that is valid.

    For a table, each error is prefixed with its row.
    """
    if isinstance(raw, _Listed):
        if not isinstance(trade := raw.data, Trade):
            trade = _parsed(trade, new_id, raw.place())
        elif new_id is not None:
            trade = dataclasses.replace(trade, id=new_id)
        return _with_assets_respelled(trade, market.assets, respell)

    def read() -> Trade:
        rows, data = raw.read()
        try:
            trade = _parsed(data, new_id, "")
        except InputError as error:
            raise InputError("\n".join(_in_its_row(line, rows, data) for line in str(error).split("\n"))) from None
        return _with_assets_respelled(trade, market.assets, respell)

    return raw.with_strips_read(read() if name is None else raw.columns.repeats.trade(raw.records, name, read), market)


def _parsed(data: Any, new_id: str | None, root: str) -> Trade:
    if new_id is not None and isinstance(data, Mapping):
        data = with_entry(data, "id", new_id)
    trade: Trade = TRADE_TYPES.built_directly(data) or parse(JobTrade, data, root)
    return trade


def _in_its_row(message: str, rows: "TradeRows", data: dict[str, Any]) -> str:
    """Replaces the path of a part or a leg by its row. A structure's rows are in the order of its parts."""
    match = re.fullmatch(r"(?:parts\[(\d+)\](?:\.|: ))?(?:legs\[(\d+)\](?:\.|: ))?(.*)", message)
    assert match is not None
    rows_before = sum(len(part.get("legs", [None])) for part in data.get("parts", [])[: int(match[1] or 0)])
    return f"{rows.place(rows_before + int(match[2] or 0))}: {match[3]}"


def _with_assets_respelled(trade: Trade, assets: Mapping[str, Any], respell: Callable[[str], str]) -> Trade:
    """Returns the trade with the market's names for its assets, which it may give in any case or by contract code."""
    for name in trade.named_assets():
        if name not in assets and respell(name) != name:
            return trade.renamed(respell)
    return trade
