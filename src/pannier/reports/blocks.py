"""The parts of a page. Everything given to them is text, and only what they return is markup."""

import dataclasses
import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

Tone: TypeAlias = Literal["good", "fair", "bad", "muted"]

_FIGURE = re.compile(r"[-+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?( ?%| bp| ± .*)?|")


@dataclasses.dataclass(frozen=True)
class Block:
    """Finished markup. `title` is set on a main heading, which the page lists in its contents."""

    markup: str
    title: str | None = None


@dataclasses.dataclass(frozen=True)
class Cell:
    """A table's cell with a colour, or one that spans several columns."""

    value: object
    tone: Tone | None = None
    span: int = 1


def visible(text: str) -> str:
    """`text` with its control characters and direction marks spelled out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def escaped(value: object) -> str:
    """Any value as HTML text. A float gets seven digits, and None is blank."""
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
    """A paragraph that must not be missed."""
    return Block(f'<p class="notice {tone}">{escaped(text)}</p>')


def facts(entries: Mapping[str, object]) -> Block:
    """Names and values, in two columns. A value of None is left out."""
    pairs = (f"<dt>{escaped(name)}</dt><dd>{escaped(v)}</dd>" for name, v in entries.items() if v is not None)
    return Block(f"<dl>{''.join(pairs)}</dl>")


def listing(summary: str, text: str) -> Block:
    """Long text in a fixed width, folded away under `summary`."""
    lines = "\n".join(map(escaped, text.split("\n")))
    return Block(f"<details><summary>{escaped(summary)}</summary><pre>{lines}</pre></details>")


def table(header: Sequence[object], rows: Iterable[Sequence[object]], caption: str | None = None) -> Block:
    """An entry is any value, or a `Cell`. Columns of figures are set to the right."""
    body = [[entry if isinstance(entry, Cell) else Cell(entry) for entry in row] for row in rows]
    is_figure = [True] * len(header)
    for row in body:
        for column, cell in _placed(row):
            is_figure[column] &= cell.span > 1 or bool(_FIGURE.fullmatch(escaped(cell.value)))

    def tag(name: str, column: int, cell: Cell) -> str:
        classes = " ".join(filter(None, ["figure" * (is_figure[column] and cell.span == 1), cell.tone]))
        attributes = f' class="{classes}"' * bool(classes) + f' colspan="{cell.span}"' * (cell.span > 1)
        return f"<{name}{attributes}>{escaped(cell.value)}</{name}>"

    # A long heading may break after an underscore, so that a wide table fits the page.
    head = "".join(tag("th", column, Cell(name)) for column, name in enumerate(header)).replace("_", "_<wbr>")
    top = "" if caption is None else f"<caption>{escaped(caption)}</caption>"
    lines = "\n".join("<tr>" + "".join(tag("td", *each) for each in _placed(row)) + "</tr>" for row in body)
    kind = "table wide" if len(header) > 8 else "table"
    return Block(f'<div class="{kind}"><table>{top}<thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table></div>')


def _placed(row: Sequence[Cell]) -> Iterable[tuple[int, Cell]]:
    column = 0
    for cell in row:
        yield column, cell
        column += cell.span
