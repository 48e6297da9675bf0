"""Each judged field of the full model, a reduced one's, and their difference."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from liftrom.arrays import Array
from liftrom.report.findings import Example, Findings, evenly, spread
from liftrom.report.style import Plate, add_bar, add_legend, colours_of, finish, label, panels, shades
from liftrom.report.surfaces import MOST_PIXELS, View, deformed_view, draw_image, extended_axes, view_of
from liftrom.spaces.mesh import Mesh

_PROFILES = 4
_VISIBLE = 0.1
"""A displacement is magnified until it is about this share of the body's size."""
Picture = tuple[str, Array, dict[str, Any]]
"""A title, the values, and their colours."""


def _visible(field: str, values: Any) -> tuple[str, Array]:
    return (f"|{field}|", abs(values)) if np.iscomplexobj(values) else (field, values)


def _components(example: Example, nodes: Any) -> Iterator[tuple[str, str, Any]]:
    """For each component of each judged field: the field, a label, and the unknowns at these nodes."""
    count = example.space.components if isinstance(example.space, Mesh) else 1
    for field in example.equation.judged:
        for component in range(count):
            yield field, f"{field}[{component}]" if count > 1 else field, nodes * count + component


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
    for field, part, unknowns in _components(example, view.nodes):
        full = example.values(field, times, unknowns)
        name, shown = _visible(part, full)
        for time, values in zip(example.times[times], shown, strict=True):
            pictures.append((f"{name} at t = {time:.4g}", values, colours_of(values)))
        if example.chosen:
            (reduced,) = example.values(field, times[-1:], unknowns, example.chosen)
            pictures += _compared(example, part, full[-1], reduced)
    last = " Beside the last time are the reduced model and its difference." if example.chosen else ""
    return _plate(pictures, view.draw, view.names, f"The full model{example.where}.{last}{view.note}")


def _deformed(example: Example, mesh: Mesh) -> Plate:
    """A solid at a few times, of which one is that of its largest displacement."""
    (field,), every, saved = example.equation.judged, np.arange(mesh.size), spread(len(example.times), 64)
    peak = saved[
        np.nan_to_num(abs(example.values(field, saved, every[spread(mesh.size, 3001)]))).max(axis=1).argmax()
    ]
    times = np.union1d(
        evenly(len(example.times), 7)[[2, 4, -1] if len(example.times) > 6 else slice(1, None)], peak
    )
    times = times[-(4 if example.chosen and len(times) > 3 else 3) :]
    shapes = list(example.values(field, times, every).reshape(len(times), *mesh.shape))
    sizes, titles = (
        list(np.linalg.norm(shapes, axis=2)),
        [f"|{field}| at t = {t:.4g}" for t in example.times[times]],
    )
    largest, last = max(size.max() for size in sizes) or 1, ""
    colours = [{"vmin": 0, "vmax": largest, "cmap": "viridis"}] * len(times)
    if example.chosen:
        at = int(np.argmax([size.max() for size in sizes]))
        reduced = example.values(field, times[[at]], every, example.chosen).reshape(mesh.shape)
        state, off = (
            "" if np.isfinite(reduced).all() else ", diverged",
            np.linalg.norm(reduced - shapes[at], axis=1),
        )
        shapes += [shapes[at] if state else reduced, shapes[at]]
        sizes += [np.linalg.norm(reduced, axis=1), off]
        titles += [f"|{field}|: {example.chosen}{state}", "|difference|"]
        colours += [
            colours[0],
            {"vmin": 0, "vmax": off[np.isfinite(off)].max(initial=0) or 1, "cmap": "Reds"},
        ]
        last = f" Last come the reduced model at t = {example.times[times[at]]:.4g}, and its difference."
    factor = max(1, int(float(f"{_VISIBLE * np.ptp(mesh.positions, axis=0).max() / largest:.1g}")))
    views = [deformed_view(mesh, factor * shape) for shape in shapes]
    figure, grid = panels(len(views), bars=True)
    drawn, box = np.vstack([np.c_[view.x, view.y] for view in views]), np.array(grid[0].bbox.size)
    middle, reach = (
        (drawn.min(axis=0) + drawn.max(axis=0)) / 2,
        0.52 * box * (np.ptp(drawn, axis=0) / box).max(),
    )
    for axes, view, size, title, own in zip(grid, views, sizes, titles, colours, strict=True):
        image = view.draw(axes, size[view.nodes], **own)
        xlim, ylim = np.c_[middle - reach, middle + reach]
        axes.set(xlim=xlim, ylim=ylim)
        add_bar(axes, image)
        label(axes, *(view.names or ("", "")), title)  # type: ignore[call-arg]
    scale = (
        f" Displacements are magnified {factor:,} times." if factor > 1 else " Displacements are to scale."
    )
    return Plate(
        "fields", "The deformed body", f"The full model{example.where}.{last}{scale}{views[0].note}", figure
    )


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
    axis, along = next(
        iter(extended_axes(example.space).items()), ("node", np.arange(example.space.shape[0]))
    )
    nodes = np.sort(np.argsort(along)[spread(len(along), 2 * MOST_PIXELS)])
    order, chosen = np.argsort(along[nodes]), spread(len(example.times), MOST_PIXELS + 1)
    along, times, pictures = along[nodes][order], example.times[chosen], list[Picture]()
    parts = list(_components(example, nodes))
    figure, grid = panels(len(parts))
    for axes, (field, part, unknowns) in zip(grid, parts, strict=True):
        full, reduced = example.values(field, chosen, unknowns)[:, order], None
        name, shown = _visible(part, full)
        pictures.append((f"{name}: full model", shown, colours_of(shown)))
        if example.chosen:
            values = example.values(field, chosen, unknowns, example.chosen)[:, order]
            pictures += _compared(example, part, full, values)
            reduced = _visible(field, values)[1]
        _draw_profiles(axes, example, along, times, shown, reduced)
        finish(axes, axis, name, log=False)
    draw = partial(draw_image, x=along, y=times)
    yield _plate(pictures, draw, (axis, "time t"), f"Over space and time{example.where}.")
    yield Plate("profiles", "Profiles", f"The full model at a few times{example.where}.", add_legend(figure))


def field_pictures(found: Findings) -> Iterator[Plate]:
    example = found.example
    if example and set(example.equation.fields) <= set(found.catalog.item(example.run.item).arrays):
        space = example.space
        if isinstance(space, Mesh) and space.assembled and space.components > 1:
            yield _deformed(example, space)
        else:
            yield from [_on_plane(example, view)] if (view := view_of(space)) else _on_line(example)
