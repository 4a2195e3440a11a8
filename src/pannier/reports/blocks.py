"""The building blocks of an HTML report. Every function escapes its arguments, so user text cannot become markup."""

import dataclasses
import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

Tone: TypeAlias = Literal["good", "fair", "bad", "muted"]

_NUMERIC = re.compile(r"(\d+ × )?[-+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?( ?%| bp| ± .*)?|")


@dataclasses.dataclass(frozen=True)
class Block:
    """A piece of finished HTML. `title` is set on a main heading, which the page lists in its contents."""

    markup: str
    title: str | None = None


@dataclasses.dataclass(frozen=True)
class Cell:
    """A table cell, with an optional colour (`tone`) and the number of columns that it spans."""

    value: object
    tone: Tone | None = None
    span: int = 1


def visible(text: str) -> str:
    """Returns `text` with its control characters and direction marks written as escape sequences."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def escaped(value: object) -> str:
    """Formats any value as HTML text. A float gets seven significant digits, and None is blank."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = f"{value:.7g}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)
    return html.escape(visible(text))


def heading(text: str) -> Block:
    return Block(f"<h2>{escaped(text)}</h2>", text)


def subheading(text: str) -> Block:
    return Block(f"<h3>{escaped(text)}</h3>")


def paragraph(text: str, small: bool = False) -> Block:
    return Block(f'<p class="small muted">{escaped(text)}</p>' if small else f"<p>{escaped(text)}</p>")


def notice(text: str, tone: Tone = "fair") -> Block:
    """Returns a highlighted paragraph."""
    return Block(f'<p class="notice {tone}">{escaped(text)}</p>')


def warning_notices(result: Mapping[str, Any]) -> list[Block]:
    """Returns a notice for each of the `warnings` in a command's JSON."""
    return [notice(f"Warning: {message}") for message in result["warnings"]]


def facts(entries: Mapping[str, object]) -> Block:
    """Returns a two-column list of names and values, leaving out values of None."""
    pairs = (f"<dt>{escaped(name)}</dt><dd>{escaped(v)}</dd>" for name, v in entries.items() if v is not None)
    return Block(f"<dl>{''.join(pairs)}</dl>")


def listing(summary: str, text: str) -> Block:
    """Returns long fixed-width text, collapsed under `summary`."""
    lines = "\n".join(map(escaped, text.split("\n")))
    return Block(f"<details><summary>{escaped(summary)}</summary><pre>{lines}</pre></details>")


def table(header: Sequence[object], rows: Iterable[Sequence[object] | None], caption: str | None = None) -> Block:
    """Returns a table of any values or `Cell`s. Numeric columns are aligned right, and rows after a None are sums."""
    given = list(rows)
    first_sum = next((at for at, row in enumerate(given) if row is None), len(given))
    body = [[each if isinstance(each, Cell) else Cell(each) for each in row] for row in given if row is not None]
    is_numeric = [True] * len(header)
    for row in body:
        for column, cell in _with_columns(row):
            is_numeric[column] &= cell.span > 1 or bool(_NUMERIC.fullmatch(escaped(cell.value)))

    def tag(name: str, column: int, cell: Cell) -> str:
        classes = " ".join(filter(None, ["figure" * (is_numeric[column] and cell.span == 1), cell.tone]))
        attributes = f' class="{classes}"' * bool(classes) + f' colspan="{cell.span}"' * (cell.span > 1)
        return f"<{name}{attributes}>{escaped(cell.value)}</{name}>"

    # A long heading may break after an underscore, so that a wide table fits the page.
    head = "".join(tag("th", column, Cell(name)) for column, name in enumerate(header)).replace("_", "_<wbr>")
    top = "" if caption is None else f"<caption>{escaped(caption)}</caption>"
    lines = "\n".join(
        ("<tr>" if at < first_sum else '<tr class="sum">')
        + "".join(tag("td", *each) for each in _with_columns(row))
        + "</tr>"
        for at, row in enumerate(body)
    )
    kind = "table wide" if len(header) > 8 else "table"
    return Block(f'<div class="{kind}"><table>{top}<thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table></div>')


def _with_columns(row: Sequence[Cell]) -> Iterable[tuple[int, Cell]]:
    """Yields each cell with the index of its first column."""
    column = 0
    for cell in row:
        yield column, cell
        column += cell.span
