"""A study's [outputs], over time and over its parameters."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from liftrom.arrays import Array, for_point
from liftrom.equations.output_evaluator import OutputEvaluator
from liftrom.prediction.outputs import reduced_fields
from liftrom.report.findings import Example, Findings, Result, evenly, spread
from liftrom.report.histories import mark_end_of_training
from liftrom.report.style import Plate, add_bar, add_legend, colours_of, finish, label, panels, shades
from liftrom.report.surfaces import draw_image
from liftrom.solvers.timeline import Timeline
from liftrom.store.catalog import Catalog
from liftrom.store.outputs import full_outputs
from liftrom.store.packing import unpack
from liftrom.store.restore import finished_array, read_projected

_MOST_LINES, _FEWEST_FOR_A_MAP, _MOST_TIMES = 5, 6, 1000
Measured = Mapping[int, Array]
"""By the number of a run, (outputs, times)."""


def _times(catalog: Catalog, number: int) -> Array:
    return Timeline(**catalog.runs[number].timeline).times


def _reduced(example: Example, result: Result) -> Array:
    catalog = example.catalog
    model = read_projected(catalog, result.rom.method, result.rom.rank)
    states = {n: finished_array(catalog, result.item, n)[[result.place]] for n in example.equation.fields}
    evaluator = OutputEvaluator(example.equation, example.space, unpack(catalog.outputs))
    return evaluator.read(reduced_fields(model, states), [example.run.point], example.times)[0]


def _keep_in_view(axes: Axes, full: Array) -> None:
    """So that a reduced model that blows up does not flatten the full one."""
    if 0 < (reach := np.ptp(full)) < np.inf:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, full.min() - reach), min(high, full.max() + reach))


def _over_time(found: Findings, measured: Measured) -> Plate:
    catalog, example = found.catalog, found.example
    numbers = sorted(measured, key=lambda number: tuple(catalog.runs[number].point.values()))
    numbers = [numbers[index] for index in evenly(len(numbers), _MOST_LINES)]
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
        points = (
            ", ".join(f"{key}={catalog.runs[n].point[key]:.5g}" for key in found.varied) for n in numbers
        )
        lines = [
            (n, measured[n], {"color": colour, "linewidth": 1.2, "label": point})
            for n, colour, point in zip(numbers, shades(len(numbers)), points, strict=True)
        ]
        caption = (
            "The full model"
            + f", in {len(numbers)} of its {len(measured):,} runs" * (len(measured) > len(numbers))
            + "."
        )
    figure, grid = panels(len(catalog.outputs))
    for index, (axes, output) in enumerate(zip(grid, catalog.outputs, strict=True)):
        for number, values, style in lines:
            axes.plot(_times(catalog, number), values[index], **style)
        if example and example.chosen:
            mark_end_of_training(axes, example)
            _keep_in_view(axes, np.concatenate([measured[number][index] for number, *_ in lines]))
        finish(axes, "time t", output["name"], log=False)
    return Plate("outputs-time", "Outputs over time", caption, add_legend(figure))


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


def _over_parameter(found: Findings, measured: Measured) -> Plate | None:
    catalog, (name, numbers) = found.catalog, _longest_line(found, measured)
    if len(numbers) < _FEWEST_FOR_A_MAP:
        return None
    along, times = np.array([catalog.runs[n].point[name] for n in numbers]), _times(catalog, numbers[0])
    chosen = spread(len(times), _MOST_TIMES)
    figure, grid = panels(2 * len(catalog.outputs), 2, bars=True, wide=True)
    for index, output in enumerate(catalog.outputs):
        whole, last = grid[2 * index : 2 * index + 2]
        values = np.transpose([measured[number][index] for number in numbers])
        add_bar(whole, draw_image(whole, along, times[chosen], values[chosen], **colours_of(values)))
        label(whole, name, "time t", output["name"])
        last.plot(along, values[-1], color="0.1", linewidth=0.7, marker="o", markersize=2)
        last.set_xlim(whole.get_xlim())
        finish(last, name, output["name"], f"At t = {times[-1]:.4g}", log=False)
    held = {key: catalog.runs[numbers[0]].point[key] for key in found.varied if key != name}
    caption = f"The full model, in {len(numbers):,} runs{for_point(held)}."
    return Plate("outputs-parameter", f"Outputs over {name} and time", caption, figure)


def _over_two_parameters(found: Findings, measured: Measured) -> Plate:
    catalog = found.catalog
    columns = {name: [catalog.runs[n].point[name] for n in measured] for name in found.varied}
    x, y, *others = sorted(columns, key=lambda name: -len(set(columns[name])))
    figure, grid = panels(len(catalog.outputs), bars=True)
    for index, (axes, output) in enumerate(zip(grid, catalog.outputs, strict=True)):
        last = np.array([values[index, -1] for values in measured.values()])
        size = np.clip(12_000 / len(last), 3, 80)
        add_bar(
            axes,
            axes.scatter(columns[x], columns[y], size, last, marker="s", linewidths=0, **colours_of(last)),
        )
        label(axes, x, y, output["name"])
    hidden = f" Runs that differ only in {', '.join(others)} cover one another." if others else ""
    return Plate("outputs-map", f"Outputs over {x} and {y}", f"At the end of each full run.{hidden}", figure)


def output_plates(found: Findings) -> Iterator[Plate | None]:
    catalog = found.catalog
    if catalog.outputs and (measured := full_outputs(catalog, range(len(catalog.runs)))):
        if found.varied:
            yield _over_parameter(found, measured)
        if len(found.varied) > 1 and len(measured) >= _FEWEST_FOR_A_MAP**2 / 2:
            yield _over_two_parameters(found, measured)
        yield _over_time(found, measured)
