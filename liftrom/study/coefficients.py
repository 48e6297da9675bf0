"""Coefficients, sources and boundary values, looked at where and when the runs will take them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Indices, Point, describe_point, for_point, spans
from liftrom.equations.orders import abrupt_place
from liftrom.equations.site_energy import sites_for
from liftrom.equations.statement import Equation
from liftrom.readers.fields import read_times
from liftrom.readers.source import Source
from liftrom.spaces.grid import Grid
from liftrom.spaces.sites import EDGES
from liftrom.spaces.space import ALL, Space, places_of
from liftrom.study.matrices import check_sums
from liftrom.study.mesh_table import CONDITIONS
from liftrom.study.meshing import surface_places
from liftrom.study.models import SchrodingerModel
from liftrom.study.schema import Study, TimeRange
from liftrom.study.settings import Setting, expressions, field_names, setting, starts
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import format_expression, names_in, symbol
from liftrom.symbolic.separation import summands

_TIMES, _BLOCK, _BUDGET = 24, 2**18, 2**24
"""Times sampled; values held at once; and values of one expression beyond which they are sampled too."""
_LIMITS: dict[str, tuple[Callable[[Array], Any], str]] = {
    **dict.fromkeys(
        ("wave_speed", "damping", "viscosity", "stiffness_damping"),
        (lambda x: x >= 0, ", and never negative"),
    ),
    **dict.fromkeys(("density", "young"), (lambda x: x > 0, ", and above zero")),
    "poisson": (
        lambda x: (x > -1) & (x < 0.5),
        ", above -1 and below 0.5, at which a solid would be incompressible. "
        "For rubber, try 0.49 with order = 2",
    ),
}
"""The test that a coefficient's values must pass, and the words for it."""
_AT_BOUNDARIES = ("boundary", *CONDITIONS)
_BETWEEN_NODES = ("wave_speed", "density", "viscosity")
_MOST_POINTS = 16
"""The number of points at which a medium is held against the grid's order."""


@dataclass(frozen=True)
class _Places:
    """The nodes, along only those axes that an expression uses."""

    space: Space | None
    names: set[str]
    shifted: Mapping[int, tuple[float, int]] = field(default_factory=dict)
    """The first index and the count along each axis that is not taken just at its nodes."""
    listed: dict[str, Array] | None = None
    """The places themselves, where they are not the nodes."""

    def _runs(self, grid: Grid) -> dict[int, tuple[float, int]]:
        used = [number for number, name in enumerate(grid.axis_names) if name in self.names]
        return {number: self.shifted.get(number, (0, grid.shape[number])) for number in used}

    @cached_property
    def _listed(self) -> dict[str, Array] | None:
        """The places of all nodes, or None where they are taken along a grid's axes."""
        if self.listed is not None:
            return self.listed
        if not self.space or not self.names & set(places_of(self.space)):
            return {}
        on_axes = isinstance(self.space, Grid) and not self.names & set(self.space.media)
        return None if on_axes else self.space.coordinates(ALL)

    def __len__(self) -> int:
        if self._listed is not None:
            return max(map(len, self._listed.values()), default=1)
        assert isinstance(self.space, Grid)
        return math.prod(count for _, count in self._runs(self.space).values())

    def __getitem__(self, flat: Indices) -> dict[str, Array]:
        if self._listed is not None:
            return {name: values[flat] for name, values in self._listed.items()}
        space = self.space
        assert isinstance(space, Grid)
        runs = self._runs(space)
        indices = np.unravel_index(flat, [count for _, count in runs.values()])
        return {
            space.axis_names[number]: space.axes[number].positions(first + index)
            for (number, (first, _)), index in zip(runs.items(), indices, strict=True)
        }


def _times(study: Study) -> Array:
    known = [] if study.snapshots else [0.0]
    for run in study.snapshots:
        if isinstance(times := run.times, TimeRange):
            known += [times.start, times.stop or times.start]
        else:
            known += list(read_times(times) if isinstance(times, Source) else times or [0.0])
    return np.linspace(min(known), study.time.end or max(known), _TIMES)


def _cases(study: Study, names: set[str], points: Sequence[Point]) -> tuple[list[str], Array]:
    """The distinct values of the parameters in use, at each time if t is: (cases, names)."""
    used = [name for name in study.parameter_names if name in names]
    cases = np.array(
        list(dict.fromkeys(tuple(point[name] for name in used) for point in points)), dtype=float
    )
    if "t" not in names:
        return used, cases
    return [*used, "t"], np.column_stack([cases.repeat(_TIMES, axis=0), np.tile(_times(study), len(cases))])


def _scan(study: Study, each: Setting, where: dict[str, Array], used: list[str], cases: Array) -> Array:
    """Refuse a bad value, or return the last case's values."""
    size = max(map(len, where.values()), default=1)
    may_be_complex = each.key in _AT_BOUNDARIES and isinstance(study.model, SchrodingerModel)
    for rows in spans(len(cases), max(1, _BLOCK // size)):
        columns = {name: cases[rows, number, None] for number, name in enumerate(used)}
        values = np.atleast_2d(evaluate(each.value, where | columns))
        bad = ~np.isfinite(values) | (not may_be_complex and values.imag != 0)
        allowed, limits = _LIMITS.get(each.key, (np.isfinite, ""))
        bad |= ~allowed(values.real)
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            place = describe_point({axis: float(f"{x[column]:.6g}") for axis, x in where.items()})
            point = for_point(
                {name: float(f"{x:.12g}") for name, x in zip(used, cases[rows][row], strict=True)}
            )
            subject = format_expression(each.value) if each.key in ("potential", "boundary") else "it"
            wanted = "finite" if may_be_complex else "finite and real"
            raise study.error(
                each.table,
                each.key,
                f"{subject} is {values[row, column]:g}{place and f' at {place}'}{point}. "
                f"Make it {wanted}{limits}.",
            )
    return values[-1].real


def _check(study: Study, each: Setting, places: _Places, points: Sequence[Point]) -> None:
    """Beyond the budget: all places in the extreme cases, then all cases at the extreme places and others."""
    (used, cases), size = _cases(study, places.names, points), len(places)
    few = cases
    if size * len(cases) > _BUDGET and used:
        ends = np.column_stack([cases.argmin(axis=0), cases.argmax(axis=0)]).ravel()
        few = cases[list(dict.fromkeys([len(cases) - 1, *ends]))[: max(2, _BUDGET // size)]]
    telling = [np.linspace(0, size - 1, min(size, _BLOCK, _BUDGET // len(cases) + 2)).astype(np.int64)]
    for start in range(0, size, _BLOCK):
        values = _scan(study, each, places[np.arange(start, min(start + _BLOCK, size))], used, few)
        telling.append(start + np.array([values.argmin(), values.argmax()]))
    if few is not cases:
        _scan(study, each, places[np.unique(np.concatenate(telling))], used, cases)


def _between(grid: Grid, number: int, reached: Sequence[bool]) -> dict[int, tuple[float, int]]:
    """The places halfway between the nodes of one axis, and towards the ends that count."""
    axis = grid.axes[number]
    ends = zip(axis.ends, reached, axis.on_ends, strict=True)
    low, high = (kind != "neumann" or (also and not on_end) for kind, also, on_end in ends)
    low &= axis.boundary != "periodic"
    return {number: (0.5 - low, axis.points - 1 + low + high)}


def _of_sites(equation: Equation, space: Space) -> dict[int, tuple[float, int]]:
    """Where a grid sums derivatives: between its nodes, or at its nodes and its Dirichlet ends."""
    if not isinstance(space, Grid):
        return {}
    if sites_for(equation, space) == EDGES or space.symmetry:
        return _between(space, 0, (False, False))
    return {
        number: (-(axis.ends[0] == "dirichlet"), axis.points + axis.ends.count("dirichlet"))
        for number, axis in enumerate(space.axes)
    }


def _free_parts(f: Expr, fields: set[str]) -> Iterator[Expr]:
    """The largest parts that hold no field."""
    if not names_in(f) & fields:
        yield f
        return
    parts = f.as_independent(*map(symbol, fields), as_Add=f.is_Add) if f.is_Add or f.is_Mul else ()
    for part in (parts[0], *f.func.make_args(parts[1])) if parts else f.args:
        yield from _free_parts(part, fields)


def _taken(study: Study, each: Setting, equation: Equation, space: Space) -> Iterator[tuple[Expr, _Places]]:
    if each.key == "potential":
        fields = {*equation.fields, *equation.slopes}
        for coefficient, function in summands(equation.potential, fields):
            shifted = _of_sites(equation, space) if names_in(function) & set(equation.slopes) else {}
            for part in (coefficient, *_free_parts(function, fields)):
                yield part, _Places(space, names_in(part), shifted)
    elif each.key in CONDITIONS:
        if places := surface_places(space, each.table):
            yield each.value, _Places(space, names_in(each.value), listed=places)
    elif each.key in _BETWEEN_NODES and isinstance(space, Grid):
        if each.key == "density":
            yield each.value, _Places(space, names_in(each.value))
        users = [name for name in field_names(study) if setting(study, name, each.key) == each]
        stated = {(end.axis, end.side) for end in equation.conditions if end.field in users}
        for number in range(len(space.axes)):
            shifted = _between(space, number, [(number, side) in stated for side in (0, 1)])
            yield each.value, _Places(space, names_in(each.value), shifted)
    else:
        yield each.value, _Places(space, names_in(each.value))


def _coefficients(study: Study) -> list[Setting]:
    started = {(each.table, each.key) for each in starts(study).values()}
    return [e for e in expressions(study) if e.table != "outputs" and (e.table, e.key) not in started]


def check_constants(study: Study) -> None:
    """Check the coefficients in the parameters alone, which need no space."""
    for each in _coefficients(study):
        if (names := names_in(each.value)) <= set(study.parameter_names):
            _check(study, each, _Places(None, names), study.known_points)


def _check_order(study: Study, equation: Equation, grid: Grid, points: Sequence[Point]) -> None:
    used = names_in(*equation.gradients.values(), *(pair.viscosity for pair in equation.pairs))
    distinct = list(
        {tuple(x for name, x in point.items() if name in used): point for point in points}.values()
    )
    for point in [*distinct[:: len(distinct) // _MOST_POINTS + 1], *distinct[1:][-1:]]:
        if place := abrupt_place(equation, grid, point):
            where = describe_point({axis: float(f"{x:.6g}") for axis, x in place.items()})
            raise study.error(
                "grid",
                "order",
                f"the medium changes so abruptly at {where}{for_point(point)} that order {grid.order} could "
                "be unstable. Use a lower order, or smooth the medium over a few nodes.",
            )


def check_coefficients(study: Study, equation: Equation, space: Space, points: Sequence[Point]) -> None:
    """Refuse what is not finite and real at these points, and a coefficient of the wrong sign."""
    for each in _coefficients(study) if points else ():
        for part, places in _taken(study, each, equation, space):
            if not (each.key == "potential" and part.is_Number):
                _check(study, replace(each, value=part), places, points)
    if isinstance(space, Grid) and space.order != 2:
        _check_order(study, equation, space, points)
    if not isinstance(space, Grid):
        known = {frozenset(point.items()) for point in study.known_points}
        check_sums(study, space.given, [point for point in points if frozenset(point.items()) not in known])
