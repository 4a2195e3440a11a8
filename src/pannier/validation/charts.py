"""Plots the relative errors in a validation's JSON."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pannier.approx.names import NAMES
from pannier.core.arrays import Floats
from pannier.reports.colours import COLOURS
from pannier.reports.plots import literal, style_axes
from pannier.validation.comparison import BAND_EDGES
from pannier.validation.rows import Entry, as_sweep
from pannier.validation.tables import TONES, axis_name, is_own, measured, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A method keeps its colour and marker in every plot. The user's own are black.
_STYLES = {name: (f"C{index % 10}", "osD^vPXph*<>"[index % 12]) for index, name in enumerate(NAMES)}
_OWN_MARKERS = "oD^sv"
_BAR_COLOURS = {grade: COLOURS[tone] for grade, tone in TONES.items()}
_INTERVAL_STYLE: dict[str, Any] = {"color": COLOURS["rule"], "linewidth": 0, "label": "reference's interval"}
_BEST_GRADE_LINE: dict[str, Any] = {"color": COLOURS["muted"], "linewidth": 0.8, "linestyle": ":"}
_LABEL_BOX = {"facecolor": "white", "linewidth": 0, "pad": 1}
_SMALLEST, _LARGEST = 1e-7, 1e7  # the limits of a logarithmic axis, in per cent


def draw_errors(figure: "Figure", entry: Entry) -> None:
    """Draws a bar for each method's error, or for a ladder (a list of strikes) a line across the strikes."""
    if isinstance(entry.get("strike"), list):
        return draw_sweep(figure, as_sweep(entry))
    comparisons = {
        name: each for name, each in entry["approximations"].items() if each.get("relative_error") is not None
    }
    names = sorted(comparisons, key=lambda name: -abs(comparisons[name]["relative_error"]))
    sizes = np.maximum(np.abs(_per_cent([comparisons[name]["relative_error"] for name in names])), _SMALLEST)
    half_width = max(float(np.nan_to_num(_half_widths([entry])[0])), _SMALLEST)
    axes, left = figure.subplots(), sizes.min(initial=half_width) / 4
    axes.set(xscale="log", xlim=(left, 8 * sizes.max(initial=1.0)))
    axes.axvspan(left, half_width, **_INTERVAL_STYLE, zorder=0.5)
    axes.axvline(100 * BAND_EDGES[0], **_BEST_GRADE_LINE, label="1%")
    colours = [_BAR_COLOURS[comparisons[name]["grade"]] for name in names]
    bars = axes.barh(range(len(names)), sizes, 0.6, color=colours or None)
    axes.bar_label(
        bars, [percent(comparisons[name]["relative_error"]) for name in names], padding=4, fontsize=9, bbox=_LABEL_BOX
    )
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.xaxis.set_major_formatter("{x:g}")
    style_axes(axes, "size of the relative error (%)", "")
    axes.grid(False, axis="y")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)


def draw_sweep(figure: "Figure", sweep: Entry) -> None:
    """Draws the errors along a sweep: signed on the left, and in absolute value on a log scale on the right."""
    points = sorted(sweep["points"], key=lambda point: point["at"])
    swept, half_width = [point["at"] for point in points], _half_widths(points)
    signed_axes, log_axes = figure.subplots(1, 2)
    names, largest = measured(points), 0.0
    for index, name in enumerate(names):
        errors = _per_cent([point["approximations"][name].get("relative_error") for point in points])
        colour, marker = _STYLES.get(
            "" if is_own(points, name) else name, ("black", _OWN_MARKERS[index % len(_OWN_MARKERS)])
        )
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1.1}
        style["markevery"] = max(1, len(swept) // 20)
        signed_axes.plot(swept, errors, **style, label=literal(name))
        log_axes.plot(swept, np.maximum(np.abs(errors), _SMALLEST), **style)
        largest = max(largest, np.nan_to_num(np.abs(errors)).max())
    signed_axes.fill_between(swept, -half_width, half_width, **_INTERVAL_STYLE)
    if largest > 100:  # a few huge errors, on prices near zero, would flatten all the others
        low, high = signed_axes.get_ylim()
        signed_axes.set_ylim(max(low, -105), min(high, 105))
    log_axes.axhline(100 * BAND_EDGES[0], **_BEST_GRADE_LINE, label="1%")
    log_axes.set_yscale("log")
    floor = max(_SMALLEST, min(log_axes.get_ylim()[0], np.nan_to_num(half_width, nan=1.0).min() / 3)) / 2
    log_axes.fill_between(swept, floor, np.maximum(half_width, floor), **_INTERVAL_STYLE | {"label": None})
    log_axes.set_ylim(bottom=floor)
    log_axes.yaxis.set_major_formatter("{x:g}")
    style_axes(signed_axes, axis_name(sweep), "relative error (%)")
    style_axes(log_axes, axis_name(sweep), "its size (%)")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)


def _half_widths(points: list[Entry]) -> Floats:
    """Returns the half-width of each reference interval, as a percentage of the reference."""
    return _per_cent([(p["high"] - p["low"]) / 2 / abs(p["value"]) if p["value"] else None for p in points])


def _per_cent(fractions: list[float | None]) -> Floats:
    """Converts fractions to percentages within the axis limits. None becomes NaN, which is not drawn."""
    return 100 * np.clip(np.array(fractions, dtype=float), -_LARGEST / 100, _LARGEST / 100)
