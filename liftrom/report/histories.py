"""One run over time: the reduced models' errors, and what they should conserve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from liftrom.arrays import Array
from liftrom.report.curves import has_several_ranks
from liftrom.report.findings import Example, Findings, Result, spread
from liftrom.report.style import Plate, add_legend, finish, panels

_MOST_WINDOWS, _MOST_TIMES = 300, 200


def mark_end_of_training(axes: Axes, example: Example) -> None:
    if 0 < (count := example.run.train_count) < len(example.times):
        end = example.times[count - 1]
        axes.axvline(end, color="0.3", linestyle="-.", linewidth=1, label="end of training")


def _draw(axes: Axes, result: Result, times: Array, values: Array) -> None:
    axes.plot(times, values, **result.kind.line())
    axes.update_datalim([(times[-1], 0)], updatey=False)  # Also where it diverges before.
    if not (sound := np.isfinite(values)).all():
        diverged = f"{result.kind.name}: diverged"
        axes.axvline(times[sound.argmin()], color=result.kind.style["color"], alpha=0.4, label=diverged)


def _errors(example: Example, field: str, times: Any) -> Array:
    """Each result's errors at these times, divided by the root mean square of the motion."""
    full, readers = example.reader(field, times), [example.reader(field, times, r) for r in example.results]
    errors, motion = np.zeros((len(readers), len(times))), 0.0
    for rows in example.blocks:
        exact, weights = full(rows), example.space.weights(rows)
        errors += [abs(read(rows) - exact) ** 2 @ weights for read in readers]
        motion += np.mean(abs(exact - exact.mean(axis=0)) ** 2 @ weights)
    return np.sqrt(errors / (motion or 1))


def error_over_time(found: Findings) -> Plate | None:
    """The errors over time. They stand in for the error against rank, where that would be single dots."""
    example = found.example
    if not (example and example.results) or has_several_ranks(found):
        return None
    figure, grid = panels(len(fields := example.equation.judged))
    times = spread(len(example.times), _MOST_TIMES)
    for axes, field in zip(grid, fields, strict=True):
        for result, errors in zip(example.results, _errors(example, field, times), strict=True):
            _draw(axes, result, example.times[times], errors)
        mark_end_of_training(axes, example)
        finish(axes, "time t", f"error of {field} / its motion")
    caption = f"The distance from the full model, over the root mean square of its motion{example.where}."
    return Plate("error-time", "Error over time", caption, add_legend(figure))


def energy_over_time(found: Findings) -> Plate | None:
    example = found.example
    if not (example and example.results and len(example.times) > 1):
        return None
    times, first = example.times, example.results[0]
    exchanged = example.history(first, "supplied")
    change = "|E(t) − E(0)|" if exchanged is None else "|E(t) − E(0) − supplied|"
    kept = {
        "energy": ("True energy", change),
        "lifted_energy": ("Lifted energy", change),
        "mass": ("Mass", "|M(t) − M(0)|"),
    }
    names = [n for n in kept if any(n in found.catalog.item(r.item).arrays for r in example.results)]
    count = len(names) + (exchanged is not None)
    figure, grid = panels(count, 2 if count == 4 else 3)
    if exchanged is not None and (energy := example.history(first, "energy")) is not None:
        axes = grid.pop(0)
        axes.plot(times, exchanged, color="0.75", linewidth=4, label="supplied: work less losses")
        axes.plot(times, energy - energy[0], **first.kind.line())
        finish(axes, "time t", "E(t) − E(0)", "Energy exchanged", log=False)
    windows = 1 + spread(len(times) - 1, _MOST_WINDOWS)
    for axes, name in zip(grid, names, strict=True):
        for result in example.results:
            if (values := example.history(result, name)) is not None:
                supplied = None if name == "mass" else example.history(result, "supplied")
                errors = abs(values - values[0] - (0 if supplied is None else supplied))
                round_off = np.spacing(abs(values)) / 2 * (values != 0)
                _draw(
                    axes, result, times[windows], np.maximum.reduceat(np.maximum(errors, round_off), windows)
                )
        mark_end_of_training(axes, example)
        finish(axes, "time t", kept[name][1], kept[name][0])
    title = "Energy error" if exchanged is None else "Energy balance"
    title += " and mass" * ("mass" in names)
    caption = f"At the largest rank{example.where}. The true energy is that of the reconstructed fields."
    return Plate("energy", f"{title} over time", caption, add_legend(figure))
