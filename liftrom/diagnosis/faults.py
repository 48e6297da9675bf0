"""What a run's states show of the full model's faults: a quick motion, too few nodes, or ends at odds."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.equations.ends import condition_at
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.evaluation import evaluate

_ROUND_OFF, _VALUE_SHARE, _SLOPE_SHARE = 1e-9, 0.05, 0.5
_TIMES = 65
"""An end that moves is looked at so many times, since the tail of a later pulse is no contradiction."""


def _continuous(equation: Equation) -> dict[str, tuple[str, ...]]:
    """The fields whose energy holds a derivative. The others are a row of oscillators."""
    derived = {
        *equation.slopes.values(),
        *(name for name, factor in equation.gradients.items() if factor != 0),
    }
    return {name: parts for name, parts in equation.shown.items() if parts[0] in derived}


def is_lattice(equation: Equation, grid: Grid) -> bool:
    """Whether the nodes are the model itself: a wave speed of 0, and slopes only between nodes 1 apart."""
    if any(factor != 0 for factor in equation.gradients.values()):
        return False
    if any(len(symbol) > len(field) + 2 for symbol, field in equation.slopes.items()):
        return False
    return not equation.slopes or all(math.isclose(axis.spacing, 1) for axis in grid.axes)


@np.errstate(all="ignore")
def pace(equation: Equation, space: Space, states: Array, spacing: float | None) -> tuple[float, float]:
    """The typical frequency of a run's quickest field, and the size of its motion, from a few of its states.

    They are (fields, times, nodes): either `spacing` apart or, without that, far apart and with velocities.
    """
    root, found = np.sqrt(space.weights(ALL).clip(min=0)), []
    for parts in equation.judged.values():
        field = states[[equation.fields.index(part) for part in parts]] * root
        motion = np.linalg.norm(field - field.mean(axis=1, keepdims=True))
        if spacing:
            first, third = (np.linalg.norm(np.diff(field, order, axis=1)) for order in (1, 3))
            frequency = np.sqrt(third / first) / spacing
        else:
            rates = [equation.fields.index(equation.velocities.get(part, part)) for part in parts]
            frequency = np.linalg.norm(states[rates] * root) / motion
        found.append((frequency, motion) if motion > _ROUND_OFF * np.linalg.norm(field) else (0.0, 0.0))
    frequency, motion = np.nan_to_num(found, posinf=0).max(axis=0)
    return float(frequency), float(motion)


def _field(equation: Equation, grid: Grid, state: Array, parts: tuple[str, ...]) -> Any:
    real, *imaginary = (state[equation.fields.index(part)].reshape(grid.shape) for part in parts)
    return real + 1j * imaginary[0] if imaginary else real


class Roughness:
    """The sums of squared differences over some states. For a wave, |δ²u| / |δu| = 2 sin(kh/2)."""

    def __init__(self, equation: Equation, grid: Grid) -> None:
        self.equation, self.grid = equation, grid
        self.sums = {name: np.zeros((2, len(grid.axes))) for name in _continuous(equation)}

    def add(self, state: Array) -> None:
        """Take in one state, (fields, nodes)."""
        for name, sums in self.sums.items():
            field = _field(self.equation, self.grid, state, self.equation.shown[name])
            for axis in range(field.ndim):
                if (size := np.linalg.norm(first := np.diff(field, axis=axis))) > _ROUND_OFF * np.linalg.norm(
                    field
                ):
                    sums[:, axis] += size**2, np.linalg.norm(np.diff(first, axis=axis)) ** 2

    def found(self) -> Iterator[dict[str, Any]]:
        """For each field that varies, the nodes in a typical wavelength along its roughest axis."""
        for name, (first, second) in self.sums.items():
            if 0 < second.max() < math.inf:
                turn = 2 * math.asin(min(1, math.sqrt(second.max() / first.sum()) / 2))
                yield {
                    "field": name,
                    "axis": self.grid.axis_names[second.argmax()],
                    "nodes": 2 * math.pi / turn,
                }


def _text(value: Any, scale: float) -> str:
    real, imaginary = (0.0 if abs(part) < 1e-3 * scale else part for part in (value.real, value.imag))
    return f"{real:.3g}" + (f"{imaginary:+.3g}j" if imaginary else "")


def contradictions(
    equation: Equation, grid: Grid, state: Array, point: Point, end_time: float
) -> Iterator[dict[str, Any]]:
    """Each end at which a start, carried on from its last three nodes, is far from what is stated there."""
    if is_lattice(equation, grid):
        return
    for (name, parts), (number, axis), side in product(
        _continuous(equation).items(), enumerate(grid.axes), (0, 1)
    ):
        ends = [condition_at(equation, grid, part, number, side) for part in parts]
        kind, outward = ends[0].kind, 2 * side - 1
        lone = kind == "periodic" or bool(grid.symmetry and axis.low == 0)  # It has a high end only.
        bends = any(own == parts[0] and len(symbol) > len(own) + 2 for symbol, own in equation.slopes.items())
        # An end that absorbs, or the free end of a bar, does not fix the slope.
        if (side == 0 and lone) or ends[0].impedance != 0 or (bends and kind == "neumann"):
            continue
        field = np.moveaxis(_field(equation, grid, state, parts), number, 0)
        others = {
            n: a.nodes
            for n, a in zip(grid.axis_names, grid.axes, strict=True)
            if n != grid.axis_names[number]
        }
        later = np.linspace(0, end_time, _TIMES)
        values = {**point, **dict(zip((TIME, *others), np.ix_(later, *others.values()), strict=True))}
        history: Any = sum(
            unit * evaluate(end.value, values) for unit, end in zip((1, 1j), ends, strict=False)
        )
        stated = history[0]
        a, b, c = field[::-outward][:3]
        rise, bend, reach = a - b, a - 2 * b + c, 1 if kind == "periodic" else axis.gaps[side]
        if kind == "neumann":
            found, slack = outward * (rise + bend) / axis.spacing, 2 * abs(bend) / axis.spacing
            scale = max(abs(np.diff(field, axis=n)).max() / h for n, h in enumerate(_spacings(grid, number)))
            # A flat start is only pushed by a stated slope.
            allowed = (
                _SLOPE_SHARE * scale + slack
                if scale * axis.spacing > _ROUND_OFF * abs(field).max()
                else math.inf
            )
        else:
            found = (
                a + reach * rise + reach * (reach + 1) / 2 * bend - (field[0] if kind == "periodic" else 0)
            )
            scale = max(abs(field - field.flat[0]).max(), abs(history - stated).max())
            allowed = _VALUE_SHARE * scale + 2 * abs(bend) + _ROUND_OFF * abs(field).max()
        if (excess := np.ravel(abs(found - stated) - allowed)).max() > 0:
            found, stated = (np.ravel(value)[excess.argmax()] for value in np.broadcast_arrays(found, stated))
            size = max(abs(found), abs(stated))
            place = {
                "axis": grid.axis_names[number],
                "at": (axis.low, axis.high)[side],
                "side": side,
                "lone": lone,
            }
            yield place | {
                "field": name,
                "kind": kind,
                "start": _text(found, size),
                "stated": _text(stated, size),
            }


def _spacings(grid: Grid, first: int) -> list[float]:
    spacings = [axis.spacing for axis in grid.axes]
    return [spacings.pop(first), *spacings]
