"""An output at many positions, drawn over its positions and time like a seismic section."""

from collections.abc import Mapping, Sequence

import numpy as np

from liftrom.arrays import Array
from liftrom.equations.outputs import NamedOutput
from liftrom.report.findings import spread
from liftrom.report.style import Plate, add_bar, colours_of, label, panels
from liftrom.report.surfaces import draw_image

_MOST_TIMES = 1000
_UNSATURATED = 99.5
"""The percentage of values that the colours span. A strong first arrival would hide all the echoes."""


def _along(output: NamedOutput, axis_names: Sequence[str]) -> tuple[str, Array]:
    """The name and the values of the widest axis along which the positions run one way, or else numbers."""
    columns = {name.rpartition("_")[2]: own for name, (_, own) in output.coordinates(axis_names).items()}
    for name in sorted(columns, key=lambda name: -np.ptp(columns[name])):
        if abs(np.sign(np.diff(columns[name])).sum()) == len(output.members) - 1:
            return name, columns[name]
    return "number of the position", np.arange(len(output.members), dtype=float)


def _colours(values: Array, signed: bool = False) -> dict[str, object]:
    sound = values[np.isfinite(values)]
    if not signed and not sound.min(initial=0) < 0 < sound.max(initial=0):
        return colours_of(values)
    sizes = abs(sound) if sound.size else np.zeros(1)
    reach = np.percentile(sizes, _UNSATURATED) or sizes.max() or 1
    return {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}


def receiver_plate(
    output: NamedOutput,
    axis_names: Sequence[str],
    runs: Mapping[str, tuple[Array, Array]],
    compared: bool,
    caption: str,
) -> Plate:
    """A panel for each of the runs, which are given by their titles, as times and values over (rows, times).

    If they are `compared`, they are a full and a reduced run, and their difference is drawn too.
    """
    (axis, along), pictures = _along(output, axis_names), []
    for title, (times, values) in runs.items():
        chosen = spread(len(times), _MOST_TIMES)
        pictures.append((title, times[chosen], output.of(values)[chosen]))
    colours = [_colours(np.concatenate([values for *_, values in pictures[: 1 if compared else None]]))]
    colours *= len(pictures)
    if compared:
        (_, times, full), (*_, reduced) = pictures
        pictures.append(("difference", times, reduced - full))
        colours.append(_colours(reduced - full, signed=True))
    figure, grid = panels(len(pictures), bars=True)
    order = np.argsort(along)
    for axes, (title, times, values), own in zip(grid, pictures, colours, strict=True):
        add_bar(axes, draw_image(axes, along[order], times, values[:, order], **own))
        label(axes, axis, "time t", title)
    if colours[0].get("cmap") == "RdBu_r":
        caption += f" The largest {100 - _UNSATURATED:g}% of the values lie beyond the colours."
    title = f"The output {output.name} at its {len(along):,} positions"
    return Plate(f"outputs-positions-{output.rows.start}", title, caption, figure)
