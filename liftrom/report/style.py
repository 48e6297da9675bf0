"""How methods look, the same in every figure."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers.
COLOURS = {
    "lifted": "#0072B2",
    "standard-lifted": "#CC79A7",
    "psd": "#009E73",
    "spdeim": "#D55E00",
    "cubature": "#E69F00",
}
_LINES = {"conserving": ("-", "o"), "kahan": ("--", "s"), "midpoint": (":", "^"), "leapfrog": (":", "^")}
_FACTORS = (("-", "D"), ("--", "v"), (":", "P"), ("-.", "*"))


def kind_of(rom: Mapping[str, Any]) -> str:
    """A ROM's name, but for its rank."""
    if rom["deim_points"]:
        return f"{rom['method']}, m = {rom['deim_points'] / rom['rank']:.2g}r"
    return rom["method"] if rom["method"] in ("psd", "spdeim") else f"{rom['method']}, {rom['integrator']}"


def line_styles(roms: list[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    kinds, styles = {kind_of(rom): rom for rom in roms}, {}
    sampled = [kind for kind, rom in kinds.items() if rom["deim_points"]]
    for kind, rom in kinds.items():
        line, marker = _FACTORS[sampled.index(kind) % 4] if kind in sampled else _LINES[rom["integrator"]]
        styles[kind] = {
            "color": COLOURS[rom["method"]],
            "linestyle": line,
            "marker": marker,
            "markersize": 4,
            "label": kind,
        }
    return styles


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(6.4, 4.6 * columns), 3.2 * rows + 0.7), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y, title=title)
    if axes.dataLim.y1 > 0:
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.25)


def add_legend(figure: Figure) -> Figure:
    """One for all panels, and outside them."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = 4 if figure.get_figwidth() > 8 else 3
        figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False
        )
    return figure
