"""What a state on a grid shows of its own faults: too few nodes, or ends that contradict it."""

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
from liftrom.symbolic.evaluation import evaluate

_ROUND_OFF, _VALUE_SHARE, _SLOPE_SHARE = 1e-9, 0.05, 0.5
_TIMES = 65
"""At which an end that moves is looked at: the tail of a later pulse is no contradiction."""


def _continuous(equation: Equation, grid: Grid) -> dict[str, tuple[str, ...]]:
    """The fields that stand for a continuum. On a lattice, the nodes are the model."""
    if equation.slopes and math.isclose(grid.axes[0].spacing, 1):
        return {}
    return {name: parts for name, parts in equation.shown.items() if equation.gradients.get(parts[0], 0) != 0}


def _field(equation: Equation, grid: Grid, state: Array, parts: tuple[str, ...]) -> Any:
    real, *imaginary = (state[equation.fields.index(part)].reshape(grid.shape) for part in parts)
    return real + 1j * imaginary[0] if imaginary else real


class Roughness:
    """The sums of squared differences over some states. For a wave, |δ²u| / |δu| = 2 sin(kh/2)."""

    def __init__(self, equation: Equation, grid: Grid) -> None:
        self.equation, self.grid = equation, grid
        self.sums = {name: np.zeros((2, len(grid.axes))) for name in _continuous(equation, grid)}

    def add(self, state: Array) -> None:
        """(fields, nodes)"""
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
    for (name, parts), (number, axis), side in product(
        _continuous(equation, grid).items(), enumerate(grid.axes), (0, 1)
    ):
        ends = [condition_at(equation, grid, part, number, side) for part in parts]
        kind, outward = ends[0].kind, 2 * side - 1
        lone = kind == "periodic" or bool(grid.symmetry and axis.low == 0)  # It has a high end only.
        if side == 0 and lone:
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
        rise, bend, reach = a - b, a - 2 * b + c, 0.5 if axis.ends[side] == "neumann" else 1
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
