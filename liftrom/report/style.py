"""How figures look. Matplotlib's minor ticks, mathtext and layout engines would take most of a short run,
so all is placed by hand, in inches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from liftrom.arrays import Array

SETTINGS: Any = {
    "font.size": 10,
    "text.parse_math": False,  # Which also keeps a user's $ as text.
    "text.usetex": False,
    "axes.titley": 1.0,
    "axes.titlesize": 11,
    "axes.formatter.limits": (-3, 5),
    "lines.markersize": 4,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
_LEFT, _RIGHT, _BELOW, _ABOVE, _BAR = 0.9, 0.25, 0.55, 0.35, 0.55
_LETTER, _LEGEND_LINE, _LEGEND_HANDLE = 0.08, 0.23, 0.7
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Plate:
    """One figure of the report, with its words."""

    name: str
    """The name that its PNG and PDF files take."""
    title: str
    caption: str
    figure: Figure


def shortened(text: str, most: int = 40) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def colours_of(values: Array) -> dict[str, Any]:
    sound = values[np.isfinite(values)]
    return {"vmin": sound.min(), "vmax": sound.max(), "cmap": "viridis"} if sound.size else {}


def shades(count: int) -> Any:
    """The colours for so many lines that have an order."""
    return colormaps["viridis"](np.linspace(0.15, 0.9, count))


def panels(count: int, columns: int = 3, bars: bool = False, wide: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. With `bars`, each has room for a colour bar."""
    columns = min(columns, count)
    rows, height = -(-count // columns), 3.2
    width = 12 / columns if wide or columns > 2 else 7.0 if columns == 1 else 5.0
    figure = Figure(figsize=(columns * width, rows * height))
    size = np.array([width - _LEFT - _RIGHT - _BAR * bars, height - _BELOW - _ABOVE])
    for row, column in (divmod(index, columns) for index in range(count)):
        corner = np.array([column * width + _LEFT, (rows - 1 - row) * height + _BELOW])
        left, bottom, across, up = np.ravel([corner, size] / figure.get_size_inches())
        axes = figure.add_axes((left, bottom, across, up))
        axes.xaxis.set_major_locator(MaxNLocator(8 if wide else 5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, list(figure.axes)


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=shortened(x), ylabel=shortened(y, 34), title=shortened(title))
    width, height = axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi
    axes.xaxis.set_label_coords(0.5, -0.3 / height)
    axes.yaxis.set_label_coords(-0.66 / width, 0.5)


def _power_of_ten(value: float, _position: int | None = None) -> str:
    digits, exponent = f"{value:.1e}".split("e")
    factor = "" if digits == "1.0" else f"{float(digits):g}·"
    return f"{factor}10{str(int(exponent)).translate(_RAISED)}"


def logarithmic(axes: Axes, name: str = "y") -> None:
    """Make an axis logarithmic, over all that is drawn so far, if any of that is positive."""
    axis = getattr(axes, f"{name}axis")
    low, high = axis.get_minpos(), axis.get_data_interval()[1]
    if not 0 < low <= high < np.inf:
        return
    low, high = np.log10([low, high]).clip(-200, 200)
    margin = max(0.05 * (high - low), 0.45 - (high - low) / 2)
    low, high = low - margin, high + margin
    decades = np.arange(np.floor(low), high + 1)
    decades = decades[decades % np.ceil((high - low) / 6) == 0]
    ticks = np.outer(10**decades, [1, 2, 5] if high - low < 2 else [1]).ravel()
    getattr(axes, f"set_{name}scale")("log", nonpositive="mask")
    axes.set(**{f"{name}lim": (10**low, 10**high)})
    axis.set_major_locator(FixedLocator(ticks[(10**low <= ticks) & (ticks <= 10**high)].tolist()))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}" if low > -3 and high < 4 else _power_of_ten)


def finish(axes: Axes, x: str, y: str, title: str = "", log: bool = True) -> None:
    if log:
        logarithmic(axes)
    label(axes, x, y, title)
    axes.grid(alpha=0.25)


def whole_numbers(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def add_bar(axes: Axes, drawn: Any) -> None:
    box, width = axes.get_position(), axes.figure.bbox.width / axes.figure.dpi
    room = axes.figure.add_axes((box.x1 + 0.08 / width, box.y0, 0.11 / width, box.height))
    axes.figure.colorbar(drawn, room, ticks=MaxNLocator(4, steps=[1, 2, 5, 10]))
    room.yaxis.set_offset_position("left")
    room.xaxis.set_visible(False)
    room.yaxis.set_label_coords(0, 0)


def add_legend(figure: Figure, handles: Sequence[Any] = ()) -> Figure:
    """Add one legend for all panels, for which the figure grows at its foot."""
    drawn = [*handles, *(handle for axes in figure.axes for handle in axes.get_legend_handles_labels()[0])]
    if not (entries := {shortened(str(handle.get_label())): handle for handle in drawn}):
        return figure
    width, height = figure.get_size_inches()
    columns = max(1, int(width / (_LETTER * max(map(len, entries)) + _LEGEND_HANDLE)))
    foot = _LEGEND_LINE * -(-len(entries) // columns) + 0.15
    boxes = [axes.get_position(original=True).bounds for axes in figure.axes]
    figure.set_figheight(whole := height + foot)
    for axes, (left, bottom, across, up) in zip(figure.axes, boxes, strict=True):
        axes.set_position((left, (bottom * height + foot) / whole, across, up * height / whole))
    figure.legend(entries.values(), entries.keys(), loc="lower center", ncols=columns, frameon=False)
    return figure
