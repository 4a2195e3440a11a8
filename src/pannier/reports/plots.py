"""Draws plots with matplotlib, an optional dependency, and embeds them in a report as SVG."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pannier.core.errors import InputError
from pannier.core.extras import install_hint
from pannier.reports.blocks import Block, escaped, notice, visible
from pannier.reports.colours import COLOURS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INSTALL_HINT = install_hint("plot")


def new_figure(width: float = 10.0, height: float = 3.6) -> "Figure":
    """Returns a figure of this size in inches. It is not registered with pyplot, so it needs no closing."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(f"plot: needs matplotlib; {_INSTALL_HINT}") from None
    return Figure(figsize=(width, height), layout="constrained")


def literal(text: str) -> str:
    """Escapes text for a label: matplotlib reads $…$ as a formula, and hides legend entries that start with _."""
    return " " * text.startswith("_") + visible(text).replace("$", r"\$")


def style_axes(axes: Any, x_label: str, y_label: str) -> None:
    """Sets the axis labels, and applies the style that all plots share."""
    axes.set(xlabel=literal(x_label), ylabel=literal(y_label))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=COLOURS["line"], linewidth=0.7)
    axes.set_axisbelow(True)
    axes.minorticks_off()  # on a logarithmic axis they take most of the time to draw
    axes.tick_params(labelsize=9)


def plot(draw: Callable[["Figure"], object], caption: str, width: float = 10.0, height: float = 3.6) -> Block:
    """Returns the figure that `draw` makes as an inline image, or a notice if matplotlib is not installed."""
    try:
        figure = new_figure(width, height)
    except InputError:
        return notice(f"A plot is missing here, because matplotlib is not installed: {_INSTALL_HINT}.")
    import matplotlib

    draw(figure)
    image = io.BytesIO()
    # Text stays text, so the browser supplies the characters that matplotlib's font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    source, text = base64.b64encode(image.getvalue()).decode(), escaped(caption)
    return Block(
        f'<figure><img alt="{text}" src="data:image/svg+xml;base64,{source}"><figcaption>{text}</figcaption></figure>'
    )
