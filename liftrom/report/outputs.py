"""A study's [outputs], over time and over its parameters."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from liftrom.arrays import Array, for_point
from liftrom.equations.outputs import NamedOutput, named_outputs
from liftrom.prediction.reduced_outputs import ReducedOutputs
from liftrom.reduction.trajectories import Trajectories
from liftrom.report.findings import Example, Findings, Result, evenly, spread
from liftrom.report.histories import mark_end_of_training
from liftrom.report.receivers import receiver_plate
from liftrom.report.style import Plate, add_bar, add_legend, colours_of, finish, label, panels, shades
from liftrom.report.surfaces import draw_image
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog
from liftrom.store.outputs import full_outputs
from liftrom.store.packing import unpack
from liftrom.store.restore import finished_array, read_projected

_MOST_LINES, _FEWEST_FOR_A_MAP, _MOST_TIMES = 5, 6, 1000
Measured = Mapping[int, Array]
"""The outputs of each run over (rows, times), by the run's number."""
Curves = Mapping[str, int]
"""The rows that are drawn one by one, by their titles."""
_MOST_CURVES = 3
"""An output at more positions than this is drawn as one image."""


def _times(catalog: Catalog, number: int) -> Array:
    return Timeline(**catalog.runs[number].timeline).times


def _reduced(example: Example, result: Result) -> Array:
    catalog = example.catalog
    model = read_projected(catalog, result.rom.method, result.rom.rank)
    states = {n: finished_array(catalog, result.item, n)[[result.place]] for n in example.equation.fields}
    outputs = ReducedOutputs(model, example.equation, unpack(catalog.outputs))
    return outputs.read(Trajectories.stored(states), [example.run.point], example.times)[0]


def _some_runs(found: Findings, measured: Measured, most: int) -> tuple[dict[int, str], str]:
    """A few runs that span the parameters, each with its label, and a caption for them."""
    runs = found.catalog.runs
    numbers = sorted(measured, key=lambda number: tuple(runs[number].point.values()))
    labels = {
        number: ", ".join(f"{key}={runs[number].point[key]:.5g}" for key in found.varied)
        for number in (numbers[index] for index in evenly(len(numbers), most))
    }
    share = f", in {len(labels)} of its {len(measured):,} runs" * (len(measured) > len(labels))
    return labels, f"The full model{share}."


def _keep_in_view(axes: Axes, full: Array) -> None:
    """Limit the axis, so that a reduced model that blows up does not flatten the full one."""
    if 0 < (reach := np.ptp(full)) < np.inf:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, full.min() - reach), min(high, full.max() + reach))


def _over_time(found: Findings, measured: Measured, curves: Curves) -> Plate:
    catalog, example = found.catalog, found.example
    numbers, caption = _some_runs(found, measured, _MOST_LINES)
    lines: list[tuple[int, Array, dict[str, Any]]]
    if example and example.chosen and example.number in measured:
        others = {"color": "0.8", "linewidth": 1, "label": "full model, other runs"}
        lines = [(n, measured[n], others) for n in numbers if n != example.number]
        reduced = example.chosen.kind.line() | {
            "linestyle": "--",
            "linewidth": 1.5,
            "label": str(example.chosen),
        }
        lines += [
            (
                example.number,
                measured[example.number],
                {"color": "0.1", "linewidth": 2, "label": "full model"},
            ),
            (example.number, _reduced(example, example.chosen), reduced),
        ]
        caption = f"The full and the reduced model{example.where}."
    else:
        lines = [
            (n, measured[n], {"color": colour, "linewidth": 1.2, "label": point})
            for (n, point), colour in zip(numbers.items(), shades(len(numbers)), strict=True)
        ]
    figure, grid = panels(len(curves))
    for axes, (title, index) in zip(grid, curves.items(), strict=True):
        for number, values, style in lines:
            axes.plot(_times(catalog, number), values[index], **style)
        if example and example.chosen:
            mark_end_of_training(axes, example)
            _keep_in_view(axes, np.concatenate([measured[number][index] for number, *_ in lines]))
        finish(axes, "time t", title, log=False)
    return Plate("outputs-time", "Outputs over time", caption, add_legend(figure))


def _over_positions(found: Findings, measured: Measured, output: NamedOutput) -> Plate:
    catalog, example, axes = found.catalog, found.example, found.space.axis_names
    if example and example.chosen and example.number in measured:
        runs = {
            "full model": (example.times, measured[example.number]),
            str(example.chosen): (example.times, _reduced(example, example.chosen)),
        }
        return receiver_plate(output, axes, runs, True, f"The full and the reduced model{example.where}.")
    labels, caption = _some_runs(found, measured, 3)
    runs = {title: (_times(catalog, number), measured[number]) for number, title in labels.items()}
    return receiver_plate(output, axes, runs, False, caption)


def _longest_line(found: Findings, measured: Measured) -> tuple[str, list[int]]:
    """The most runs that differ in one parameter alone, in its order; of several such, the middle ones."""
    runs, lines = found.catalog.runs, defaultdict[Any, dict[float, int]](dict)
    for name in found.varied:
        for number in measured:
            others = tuple(value for key, value in runs[number].point.items() if key != name)
            lines[name, others, Timeline(**runs[number].timeline)][runs[number].point[name]] = number
    most = max(map(len, lines.values()))
    longest = [key for key, line in lines.items() if len(line) == most]
    longest = [key for key in longest if key[0] == longest[0][0]]
    line = lines[key := longest[len(longest) // 2]]
    return key[0], [line[value] for value in sorted(line)]


def _over_parameter(found: Findings, measured: Measured, curves: Curves) -> Plate | None:
    catalog, (name, numbers) = found.catalog, _longest_line(found, measured)
    if len(numbers) < _FEWEST_FOR_A_MAP:
        return None
    along, times = np.array([catalog.runs[n].point[name] for n in numbers]), _times(catalog, numbers[0])
    chosen = spread(len(times), _MOST_TIMES)
    figure, grid = panels(2 * len(curves), 2, bars=True, wide=True)
    for whole, last, (title, index) in zip(grid[::2], grid[1::2], curves.items(), strict=True):
        values = np.transpose([measured[number][index] for number in numbers])
        add_bar(whole, draw_image(whole, along, times[chosen], values[chosen], **colours_of(values)))
        label(whole, name, "time t", title)
        last.plot(along, values[-1], color="0.1", linewidth=0.7, marker="o", markersize=2)
        last.set_xlim(whole.get_xlim())
        finish(last, name, title, f"At t = {times[-1]:.4g}", log=False)
    held = {key: catalog.runs[numbers[0]].point[key] for key in found.varied if key != name}
    caption = f"The full model, in {len(numbers):,} runs{for_point(held)}."
    return Plate("outputs-parameter", f"Outputs over {name} and time", caption, figure)


def _over_two_parameters(found: Findings, measured: Measured, curves: Curves) -> Plate:
    catalog = found.catalog
    columns = {name: [catalog.runs[n].point[name] for n in measured] for name in found.varied}
    x, y, *others = sorted(columns, key=lambda name: -len(set(columns[name])))
    figure, grid = panels(len(curves), bars=True)
    for axes, (title, index) in zip(grid, curves.items(), strict=True):
        last = np.array([values[index, -1] for values in measured.values()])
        size = np.clip(12_000 / len(last), 3, 80)
        add_bar(
            axes,
            axes.scatter(columns[x], columns[y], size, last, marker="s", linewidths=0, **colours_of(last)),
        )
        label(axes, x, y, title)
    hidden = f" Runs that differ only in {', '.join(others)} cover one another." if others else ""
    return Plate("outputs-map", f"Outputs over {x} and {y}", f"At the end of each full run.{hidden}", figure)


def _curves(output: NamedOutput) -> Curves:
    if not output.listed:
        return {output.name: output.rows.start}
    return {
        f"{output.name} at {', '.join(f'{x:.6g}' for x in member.at or ())}": row
        for row, member in enumerate(output.members, output.rows.start)
    }


def output_plates(found: Findings) -> Iterator[Plate | None]:
    catalog, curves = found.catalog, dict[str, int]()
    if not catalog.outputs or not (measured := full_outputs(catalog, range(len(catalog.runs)))):
        return
    for output in named_outputs(unpack(catalog.outputs)).values():
        if len(output.members) > _MOST_CURVES:
            yield _over_positions(found, measured, output)
        else:
            curves |= _curves(output)
    if curves:
        if found.varied:
            yield _over_parameter(found, measured, curves)
        if len(found.varied) > 1 and len(measured) >= _FEWEST_FOR_A_MAP**2 / 2:
            yield _over_two_parameters(found, measured, curves)
        yield _over_time(found, measured, curves)
