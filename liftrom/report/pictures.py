"""Each judged field of the full model, a reduced one's, and their difference."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from liftrom.arrays import Array
from liftrom.report.findings import Example, Findings, evenly, spread
from liftrom.report.style import Plate, add_bar, add_legend, colours_of, finish, label, panels, shades
from liftrom.report.surfaces import MOST_PIXELS, View, draw_image, extended_axes, view_of

_PROFILES = 4
Picture = tuple[str, Array, dict[str, Any]]
"""A title, the values, and their colours."""


def _visible(field: str, values: Any) -> tuple[str, Array]:
    return (f"|{field}|", abs(values)) if np.iscomplexobj(values) else (field, values)


def _compared(example: Example, field: str, full: Any, reduced: Any) -> list[Picture]:
    """The reduced model in the full one's colours, and how far it is off."""
    state = "" if np.isfinite(reduced).all() else ", diverged"
    (name, exact), (title, difference) = _visible(field, full), _visible("difference", reduced - full)
    reach = abs(difference[np.isfinite(difference)]).max(initial=0) or 1
    low, scale = (0, "Reds") if np.iscomplexobj(full) else (-reach, "RdBu_r")
    return [
        (f"{name}: {example.chosen}{state}", _visible(field, reduced)[1], colours_of(exact)),
        (title, difference, {"vmin": low, "vmax": reach, "cmap": scale}),
    ]


def _plate(pictures: list[Picture], draw: Callable[..., Any], names: tuple[str, ...], caption: str) -> Plate:
    figure, grid = panels(len(pictures), bars=True)
    for axes, (title, values, colours) in zip(grid, pictures, strict=True):
        add_bar(axes, draw(axes, values=values, **colours))
        label(axes, *(names or ("", "")), title)  # type: ignore[call-arg]
    return Plate("fields", "Fields", caption, figure)


def _on_plane(example: Example, view: View) -> Plate:
    count = 4 if example.chosen else 3
    times, pictures = np.linspace(0, len(example.times) - 1, count).round().astype(int), list[Picture]()
    for field in example.equation.judged:
        full = example.values(field, times, view.nodes)
        name, shown = _visible(field, full)
        for time, values in zip(example.times[times], shown, strict=True):
            pictures.append((f"{name} at t = {time:.4g}", values, colours_of(values)))
        if example.chosen:
            (reduced,) = example.values(field, times[-1:], view.nodes, example.chosen)
            pictures += _compared(example, field, full[-1], reduced)
    last = " Beside the last time are the reduced model and its difference." if example.chosen else ""
    return _plate(pictures, view.draw, view.names, f"The full model{example.where}.{last}{view.note}")


def _draw_profiles(
    axes: Axes, example: Example, along: Array, times: Array, full: Array, reduced: Any
) -> None:
    chosen = evenly(len(times), _PROFILES)
    for index, colour in zip(chosen, shades(len(chosen)), strict=True):
        axes.plot(along, full[index], color=colour, linewidth=2.5, label=f"t = {times[index]:.4g}")
    if reduced is not None:
        axes.set_ylim(axes.get_ylim())  # The full model's, whatever the other does.
        axes.plot(along, reduced[chosen].T, "--", color="k", linewidth=0.8, label=str(example.chosen))


def _on_line(example: Example) -> Iterator[Plate]:
    axis, along = next(iter(extended_axes(example.space).items()), ("node", np.arange(example.space.size)))
    nodes = np.sort(np.argsort(along)[spread(len(along), 2 * MOST_PIXELS)])
    order, chosen = np.argsort(along[nodes]), spread(len(example.times), MOST_PIXELS + 1)
    along, times, pictures = along[nodes][order], example.times[chosen], list[Picture]()
    figure, grid = panels(len(example.equation.judged))
    for axes, field in zip(grid, example.equation.judged, strict=True):
        full, reduced = example.values(field, chosen, nodes)[:, order], None
        name, shown = _visible(field, full)
        pictures.append((f"{name}: full model", shown, colours_of(shown)))
        if example.chosen:
            values = example.values(field, chosen, nodes, example.chosen)[:, order]
            pictures += _compared(example, field, full, values)
            reduced = _visible(field, values)[1]
        _draw_profiles(axes, example, along, times, shown, reduced)
        finish(axes, axis, name, log=False)
    draw = partial(draw_image, x=along, y=times)
    yield _plate(pictures, draw, (axis, "time t"), f"Over space and time{example.where}.")
    yield Plate("profiles", "Profiles", f"The full model at a few times{example.where}.", add_legend(figure))


def field_pictures(found: Findings) -> Iterator[Plate]:
    example = found.example
    if example and set(example.equation.fields) <= set(found.catalog.item(example.run.item).arrays):
        yield from [_on_plane(example, view)] if (view := view_of(example.space)) else _on_line(example)
