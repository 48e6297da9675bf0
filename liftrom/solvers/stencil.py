"""An equation of second order in time on a grid, as one expression for each node."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from liftrom.arrays import Array, Point, spans
from liftrom.equations.system import TIME, System, Term
from liftrom.kernels.leapfrog_grid import Update
from liftrom.solvers.derivation import DiscreteEquation, hoisted, once
from liftrom.solvers.scheme import FullRun
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import End, Grid, Links
from liftrom.spaces.sites import NODES
from liftrom.spaces.space import places_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import summands

_STEP = "the step"

_KEPT_LINKS = 2**14
"""On a grid of so few nodes, finding the links anew would take longer than a run."""


def _sum(parts: dict[Expr, Expr], q: Expr) -> Expr:
    """The sum of coefficient × function, with q taken out of its powers."""
    powers = [f for f in parts if f == q or (f.is_Pow and f.base == q and f.exp.is_Integer and f.exp > 0)]
    rest = (c * f for f, c in parts.items() if f not in powers)
    return sympy.Add(q * sympy.Add(*(parts[f] * f / q for f in powers)), *rest)


class Stencil:
    """q'' = force - damping × q' for each position, in its neighbours and in symbols for nodal `arrays`."""

    def __init__(self, discrete: DiscreteEquation, grid: Grid) -> None:
        self.grid, self.positions = grid, tuple(discrete.system.velocities)
        self.arrays = dict[str, Callable[[slice, Point], Array]]()
        self.sources = {name: ("now", index, 0, 0) for index, name in enumerate(self.positions)}
        self.dirichlet = defaultdict[str, tuple[End, ...]](tuple)
        self.forces, self.dampings = list[dict[Expr, Expr]](), list[Expr]()
        self._sums, self._ratios, self.rounded = set[Expr](), dict[str, float](), dict[str, Expr]()
        system = discrete.system
        for position, velocity in system.velocities.items():
            damping = [term for term in system.rates[velocity] if term.fields == (velocity,)]
            parts = [
                part for term in system.rates[velocity] if term not in damping for part in self._parts(term)
            ]
            for local in system.forces:
                slope = system.conjugate(position)[1] * local.energy.diff(symbol(position))
                parts += summands(slope, self.positions)
            inertia = (system.inertia or {}).get(velocity)
            density = sympy.Add(*map(self._diagonal, inertia)) if inertia else S.One
            self.forces.append(self._collected([(c / density, function) for c, function in parts]))
            self.dampings.append(-sympy.Add(*map(self._diagonal, damping)) / density)

    def _diagonal(self, term: Term) -> Expr:
        """The factor on each node's own value in a term whose matrix is diagonal."""
        return term.coefficient * (self._nodal(term.form) if term.form.ends else term.form.profile)

    def _nodal(self, form: Form) -> Expr:
        grid = self.grid
        return self._array(lambda rows, point: form.vector_rows(grid, rows, point) / grid.weights(rows))

    @staticmethod
    def _collected(parts: list[tuple[Expr, Expr]]) -> dict[Expr, Expr]:
        totals = defaultdict[Expr, Expr](int)
        for coefficient, function in parts:
            totals[function] += coefficient
        return totals

    def _array(self, values: Callable[[slice, Point], Array]) -> Expr:
        self.arrays[name := f"array {len(self.arrays)}"] = values
        return symbol(name)

    def _neighbour(self, position: str, end: End, span: int) -> Expr:
        axis, name = len(self.grid.axes) - 1 - end[0], f"{position} {span} towards {end}"
        self.sources[name] = ("now", self.positions.index(position), axis, (2 * end[1] - 1) * span)
        return symbol(name)

    @cached_property
    def _links(self) -> dict[Any, Links]:
        return {}

    def _conductance(self, form: Form, end: End, span: int, rows: slice, point: Point) -> Array:
        key = (end, rows.start, form.ends, span)
        links = self._links.get(key) or self.grid.links(end, rows, form.ends, span)
        if self.grid.size <= _KEPT_LINKS:
            self._links[key] = links
        return links.weighted(lambda places: form.values(self.grid, places, point)) / self.grid.weights(rows)

    def _parts(self, term: Term) -> Iterator[tuple[Expr, Expr]]:
        """Coefficients, and the functions of the fields and t that they multiply."""
        form, grid = term.form, self.grid
        if form.kind in ("mass", "weights"):
            fixed, timed = (term.coefficient * form.profile).as_independent(symbol(TIME), as_Add=False)
            yield fixed, timed * sympy.Mul(*map(symbol, term.fields))
        elif form.kind != "stiffness":
            fixed, timed = term.coefficient.as_independent(symbol(TIME), as_Add=False)
            yield fixed * self._nodal(form), timed
        else:
            (position,), q = term.fields, symbol(term.fields[0])
            self.dirichlet[position], sums = form.ends, defaultdict[Expr, Expr](int)
            for (span, weight), number, side in product(
                grid.differences.items(), range(len(grid.axes)), (0, 1)
            ):
                difference = self._neighbour(position, (number, side), span) - q
                if grid.symmetry or names_in(form.profile):
                    conductance = partial(self._conductance, form, (number, side), span)
                    yield -term.coefficient * self._array(conductance), difference
                else:
                    sums[S(weight) / sympy.Rational(grid.axes[number].spacing) ** 2] += difference
            self._sums |= set(sums.values())
            for coupling, differences in sums.items():
                yield -term.coefficient * form.profile * coupling, differences

    def _leap(self, position: str, force: dict[Expr, Expr], damping: Expr) -> Expr:
        """The position at the next step. The loop is bound by its arithmetic, so this spares what it can."""
        dt, q, before = symbol(_STEP), symbol(position), symbol(f"{position} before")
        brake = 1 + damping * dt / 2
        if self._varies(damping) or any(self._varies(force[f]) for f in force if f in self._sums):
            return self._leap_in_a_medium(q, before, {f: dt**2 * c for f, c in force.items()}, brake)
        parts, inertia = {f: dt**2 / brake * c for f, c in force.items()}, 2 * q
        if sums := [f for f in parts if f in self._sums]:
            # All multiples of q join in one. Its rounding would act as a force of eps q / dt², even on a
            # constant field. So it is rounded beforehand, and one coupling makes up the difference.
            counts, rounded = {f: -f.coeff(q) for f in sums}, symbol(f"{position} rounded")
            steady = q in parts and not self._varies(parts[q]) and TIME not in names_in(parts[q])
            linear = parts.pop(q) if steady else 0
            rest = sum(counts[f] * parts[f] for f in sums[1:]) - linear
            self.rounded[rounded.name] = counts[sums[0]] * parts[sums[0]] + rest
            parts[sums[0]] = (rounded - rest) / counts[sums[0]]
            parts = {f + counts.get(f, 0) * q: c for f, c in parts.items()}
            parts[q], inertia = parts.get(q, 0) + 2 - rounded, 0
        return _sum(parts, q) + inertia - before + (2 - 2 / brake) * (before - q)

    def _leap_in_a_medium(self, q: Expr, before: Expr, force: dict[Expr, Expr], brake: Expr) -> Expr:
        """The same, where the density or the damping varies. Each costs one array, not one for each part."""
        sums = [f for f in force if f in self._sums]
        ratios = {f: force[f] / force[sums[0]] for f in sums[1:]}
        if ratios and all(ratio.is_number for ratio in ratios.values()):
            # Each ratio is a symbol, or SymPy would multiply every neighbour by it.
            self._ratios |= {f"ratio {ratio}": float(ratio) for ratio in ratios.values()}
            laplacian = sums[0] + sum(symbol(f"ratio {ratio}") * f for f, ratio in ratios.items())
            force = {laplacian: force[sums[0]]} | {f: c for f, c in force.items() if f not in sums}
        return before + (2 * (q - before) + _sum(force, q)) / brake

    @cached_property
    def update(self) -> tuple[Update, dict[str, Expr]]:
        """The compiled loop and its constants. Those that vary in space are inputs, after the fields."""
        sources = self.sources | {f"{q} before": ("out", i, 0, 0) for i, q in enumerate(self.positions)}
        outputs, constants = hoisted(map(self._leap, self.positions, self.forces, self.dampings), sources)
        varying = [name for name, value in constants.items() if self._varies(value)]
        sources |= {name: ("constants", index, 0, 0) for index, name in enumerate(varying)}
        return Update(tuple(sources), outputs, tuple(sources.values())), constants

    def scalars(self, run: FullRun) -> dict[str, float]:
        """What the update's constants are made of, beside the `blocks`."""
        point = {**run.point, **self._ratios, _STEP: run.dt}
        return point | {name: 2 - (2 - float(evaluate(f, point))) for name, f in self.rounded.items()}

    def _varies(self, f: Expr) -> bool:
        return bool(names_in(f) & {*places_of(self.grid), *self.arrays})

    def blocks(self, point: Point, arrays: bool = True) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Blocks of slabs, which keep the memory small, each with all that does not change in time there."""
        slab = self.grid.size // self.grid.shape[0]
        for slabs in spans(self.grid.shape[0], max(2**15 // slab, 1)):
            rows, shape = slice(slabs.start * slab, slabs.stop * slab), (-1, *self.grid.shape[1:])
            nodes = [axis.nodes for axis in self.grid.axes[1:]]
            nodes.insert(0, self.grid.axes[0].positions(np.arange(slabs.start, slabs.stop)))
            values = dict(zip(self.grid.axis_names, np.ix_(*nodes), strict=True))
            values |= {name: own(rows, point).reshape(shape) for name, own in self.arrays.items() if arrays}
            values |= {name: medium[rows].reshape(shape) for name, medium in self.grid.media.items()}
            yield slabs, {**point, **values}

    @cached_property
    def _row_bounds(self) -> list[list[Expr]]:
        bounds = []
        for position, parts in zip(self.positions, self.forces, strict=True):
            force = sympy.Add(*(c * function for function, c in parts.items()))
            slopes = {name: force.diff(symbol(name)) for name in self.sources}
            bounds.append([-slopes.pop(position), *filter(None, slopes.values())])
        return bounds

    def frequency_bound(self, run: FullRun, state: Array) -> float:
        """Gershgorin's bound on the largest squared frequency about this state."""
        bound, fields = -math.inf, state[: len(self.positions)].reshape(-1, *self.grid.shape)
        for slabs, values in self.blocks(run.point):
            values |= dict(zip(self.positions, fields[:, slabs], strict=True)) | {TIME: run.time}
            for row in self._row_bounds:
                own, *others = (evaluate(slope, values) for slope in row)
                if not np.isfinite(total := own + sum(map(abs, others))).all():
                    return math.inf
                bound = max(bound, total.max())
        return bound


@once
def stencil_of(discrete: DiscreteEquation) -> Stencil | None:
    """The stencil, or None unless it recognises every term: not so for sites other than the nodes."""
    system, grid = discrete.system, discrete.space
    if not isinstance(grid, Grid) or any(local.sites != NODES for local in system.forces):
        return None
    if any(
        term.form.kind not in ("mass", "weights") for own in (system.inertia or {}).values() for term in own
    ):
        return None
    for position, velocity in system.velocities.items():
        if not all(_recognised(term, position, velocity, system) for term in system.rates[velocity]):
            return None
    return Stencil(discrete, grid)


def _recognised(term: Term, position: str, velocity: str, system: System) -> bool:
    """Whether the stencil knows this term in the rate of this position's velocity."""
    if term.form.kind in ("mass", "weights"):
        return term.fields == (velocity,) or set(term.fields) <= set(system.velocities)
    if (term.form.kind, term.fields) == ("flux", (velocity,)):
        return True
    if term.form.kind in ("tie", "flux"):  # An end's values must keep their shape in time.
        return not term.fields and TIME not in names_in(term.form.profile)
    return term.form.kind == "stiffness" and term.fields == (position,)
