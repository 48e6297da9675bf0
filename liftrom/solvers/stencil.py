"""A second-order equation on a grid as one expression for each node, and leapfrog's fused pass over it."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from liftrom.arrays import Array, Indices, Point, spans
from liftrom.equations.system import TIME, System, Term
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.leapfrog_grid import Leaps, Update, close, leap
from liftrom.solvers.derivation import DiscreteEquation, hoisted, once, parameters_of
from liftrom.solvers.scheme import FullRun, negligible
from liftrom.spaces.forms import Form
from liftrom.spaces.grid import End, Grid
from liftrom.spaces.sites import NODES
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import summands

_STEP = "the step"
_NEAR_CACHE, _FAR_CACHE = 100_000, 400_000
"""Doubles that a recent processor holds at its second level or close by, and at its third."""
_LEAST_BLOCK, _MOST_DEPTH = 8000, 32


def _sum(parts: dict[Expr, Expr], q: Expr) -> Expr:
    """Of coefficient × function, with q taken out of its powers."""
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
        self._sums, self.rounded = set[Expr](), dict[str, Expr]()
        system = discrete.system
        for position, velocity in system.velocities.items():
            damping = [term for term in system.rates[velocity] if term.fields == (velocity,)]
            parts = [
                part for term in system.rates[velocity] if term not in damping for part in self._parts(term)
            ]
            for local in system.forces:
                slope = system.conjugate(position)[1] * local.energy.diff(symbol(position))
                parts += summands(slope, self.positions)
            self.forces.append(self._collected(parts))
            self.dampings.append(-sympy.Add(*(term.coefficient * term.form.profile for term in damping)))

    @staticmethod
    def _collected(parts: list[tuple[Expr, Expr]]) -> dict[Expr, Expr]:
        totals = defaultdict[Expr, Expr](int)
        for coefficient, function in parts:
            totals[function] += coefficient
        return totals

    def _array(self, values: Callable[[slice, Point], Array]) -> Expr:
        self.arrays[name := f"array {len(self.arrays)}"] = values
        return symbol(name)

    def _neighbour(self, position: str, end: End) -> Expr:
        axis, name = len(self.grid.axes) - 1 - end[0], f"{position} towards {end}"
        self.sources[name] = ("now", self.positions.index(position), axis, 2 * end[1] - 1)
        return symbol(name)

    def _conductance(self, form: Form, end: End, rows: slice, point: Point) -> Array:
        faces = self.grid.faces(end, rows)
        # Nothing crosses a free end, where the profile need not even be finite.
        free = faces.outer & (self.grid.axes[end[0]].ends[end[1]] == "neumann" and end not in form.ends)
        profile = np.where(free, 0, form.values(self.grid, faces.positions, point))
        return profile * faces.areas / faces.lengths / self.grid.weights(rows)

    def _parts(self, term: Term) -> Iterator[tuple[Expr, Expr]]:
        """Coefficients, and the functions of the fields and t that they multiply."""
        form, grid = term.form, self.grid
        if form.kind in ("mass", "weights"):
            fixed, timed = (term.coefficient * form.profile).as_independent(symbol(TIME), as_Add=False)
            yield fixed, timed * sympy.Mul(*map(symbol, term.fields))
        elif form.kind != "stiffness":
            fixed, timed = term.coefficient.as_independent(symbol(TIME), as_Add=False)
            load = self._array(lambda rows, point: form.vector_rows(grid, rows, point) / grid.weights(rows))
            yield fixed * load, timed
        else:
            (position,), q = term.fields, symbol(term.fields[0])
            self.dirichlet[position], sums = form.ends, defaultdict[float, Expr](int)
            for end in product(range(len(grid.axes)), (0, 1)):
                difference = self._neighbour(position, end) - q
                if grid.symmetry or names_in(form.profile):
                    yield -term.coefficient * self._array(partial(self._conductance, form, end)), difference
                else:
                    sums[grid.axes[end[0]].spacing] += difference
            self._sums |= set(sums.values())
            for spacing, differences in sums.items():
                yield -term.coefficient * form.profile * sympy.Rational(spacing) ** -2, differences

    def _leap(self, position: str, force: dict[Expr, Expr], damping: Expr) -> Expr:
        """q at the next step. The loop is bound by its arithmetic, so this spares what it can."""
        dt, q, before = symbol(_STEP), symbol(position), symbol(f"{position} before")
        brake = 1 + damping * dt / 2
        if self._varies(damping):  # One array, and not one for each part.
            return before + (2 * (q - before) + _sum({f: dt**2 * c for f, c in force.items()}, q)) / brake
        parts, inertia = {f: dt**2 / brake * c for f, c in force.items()}, 2 * q
        if sums := [f for f in parts if f in self._sums and not self._varies(parts[f])]:
            # All multiples of q join in one. Its rounding would act as a force of eps q / dt², even on a
            # constant field. So it is rounded beforehand, and one coupling makes up the difference.
            counts, rounded = {f: -f.coeff(q) for f in sums}, symbol(f"{position} rounded")
            linear = parts.pop(q) if q in parts and not self._varies(parts[q]) else 0
            rest = sum(counts[f] * parts[f] for f in sums[1:]) - linear
            self.rounded[rounded.name] = counts[sums[0]] * parts[sums[0]] + rest
            parts[sums[0]] = (rounded - rest) / counts[sums[0]]
            parts = {f + counts.get(f, 0) * q: c for f, c in parts.items()}
            parts[q], inertia = parts.get(q, 0) + 2 - rounded, 0
        return _sum(parts, q) + inertia - before + (2 - 2 / brake) * (before - q)

    @cached_property
    def update(self) -> tuple[Update, dict[str, Expr]]:
        """And the constants that it takes. Those that vary over the nodes are inputs, after the fields."""
        sources = self.sources | {f"{q} before": ("out", i, 0, 0) for i, q in enumerate(self.positions)}
        outputs, constants = hoisted(map(self._leap, self.positions, self.forces, self.dampings), sources)
        varying = [name for name, value in constants.items() if self._varies(value)]
        sources |= {name: ("constants", index, 0, 0) for index, name in enumerate(varying)}
        return Update(tuple(sources), outputs, tuple(sources.values())), constants

    def scalars(self, run: FullRun) -> dict[str, float]:
        """What the update's constants are made of, beside the `blocks`."""
        point = {**run.point, _STEP: run.dt}
        return point | {name: 2 - (2 - float(evaluate(f, point))) for name, f in self.rounded.items()}

    def _varies(self, f: Expr) -> bool:
        return bool(names_in(f) & {*self.grid.axis_names, *self.arrays})

    def blocks(self, point: Point) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Slabs, and all that does not change in time there. In blocks, which keeps the memory small."""
        slab = self.grid.size // self.grid.shape[0]
        for slabs in spans(self.grid.shape[0], max(2**15 // slab, 1)):
            rows, shape = slice(slabs.start * slab, slabs.stop * slab), (-1, *self.grid.shape[1:])
            nodes = [axis.nodes for axis in self.grid.axes[1:]]
            nodes.insert(0, self.grid.axes[0].positions(np.arange(slabs.start, slabs.stop)))
            values = dict(zip(self.grid.axis_names, np.ix_(*nodes), strict=True))
            arrays = {name: array(rows, point).reshape(shape) for name, array in self.arrays.items()}
            yield slabs, {**point, **values, **arrays}

    @cached_property
    def _row_bounds(self) -> list[list[Expr]]:
        bounds = []
        for position, parts in zip(self.positions, self.forces, strict=True):
            force = sympy.Add(*(c * function for function, c in parts.items()))
            slopes = {name: force.diff(symbol(name)) for name in self.sources}
            bounds.append([-slopes.pop(position), *filter(None, slopes.values())])
        return bounds

    def frequency_bound(self, run: FullRun, state: Array) -> float:
        """Gershgorin's, on the largest squared frequency about this state."""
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
    for position, velocity in system.velocities.items():
        if not all(_recognised(term, position, velocity, system) for term in system.rates[velocity]):
            return None
    return Stencil(discrete, grid)


def _recognised(term: Term, position: str, velocity: str, system: System) -> bool:
    """Whether the stencil knows this term in the rate of this position's velocity."""
    if term.form.kind in ("mass", "weights"):
        return term.fields == (velocity,) or set(term.fields) <= set(system.velocities)
    if term.form.kind in ("tie", "flux"):  # An end's values must keep their shape in time.
        return not term.fields and TIME not in names_in(term.form.profile)
    return term.form.kind == "stiffness" and term.fields == (position,)


def _blocking(slabs: int, slab: int, arrays: int) -> tuple[int, int]:
    """Slabs to advance at once, and through how many steps."""
    block = -(-_LEAST_BLOCK // slab)
    if slabs * slab * arrays > _NEAR_CACHE:
        for cache in (_NEAR_CACHE, _FAR_CACHE):
            if (depth := min(cache // (slab * arrays) - block - 2, _MOST_DEPTH, slabs)) >= 4:
                return block, depth
    return slabs, 1


class Fused:
    """It holds q at two steps, the later of which lies one beyond the last step saved."""

    def __init__(self, stencil: Stencil, run: FullRun, state: Array) -> None:
        self.stencil, self.step, grid = stencil, run.first_step, stencil.grid
        (function, constants), fields = stencil.update, len(stencil.positions)
        inner = [points + 2 for points in grid.shape[1:]]
        inner[-1:] = map(padded, inner[-1:])
        slab = math.prod(inner)
        self.shape, self.origin = (grid.shape[0], *inner), padded(slab) + LANES
        stride = padded(self.origin + (grid.shape[0] + 1) * slab) + LANES
        varying = [name for name in function.inputs if name in constants]
        point = stencil.scalars(run)
        parameters, clock = parameters_of(function, constants, point)
        block, depth = _blocking(grid.shape[0], slab, 2 * fields + len(varying))
        ghosts, ends = self._ghosts(stride)
        self.leaps = Leaps(
            levels=aligned_zeros(2, fields, stride),
            constants=aligned_zeros(len(varying), stride),
            origin=self.origin,
            slabs=grid.shape[0],
            slab=slab,
            row=inner[-1] if inner else 0,
            lines=np.arange(1, grid.shape[1] + 1) * inner[1] + 1
            if len(inner) == 2
            else np.array([len(inner)]),
            length=grid.shape[-1] if inner else 1,
            ghosts=ghosts,
            ends=ends,
            function=function.address,
            parameters=parameters,
            clock=clock,
            block=block,
            depth=depth,
            start=run.start,
            dt=run.dt,
            floor=negligible(state),
        )
        self._start(run, point, state, [constants[name] for name in varying])

    def _nodes(self, flat: Array) -> Array:
        """A view of (fields, stride), as (fields, *grid.shape)."""
        boxes = flat[:, self.origin : self.origin + math.prod(self.shape)].reshape(len(flat), *self.shape)
        return boxes[:, :, *(slice(1, points + 1) for points in self.stencil.grid.shape[1:])]

    def _ghosts(self, stride: int) -> tuple[Indices, Indices]:
        grid, positions = self.stencil.grid, self.stencil.positions
        places = np.arange(math.prod(self.shape[1:])).reshape(self.shape[1:])
        ghosts, ends = [np.zeros((0, 3), np.int64)], np.zeros((len(positions), 2, 2), np.int64)
        for (field, position), (number, axis), side in product(
            enumerate(positions), enumerate(grid.axes), (0, 1)
        ):
            node = axis.ghosts[side]
            factor = -1 if (number, side) in self.stencil.dirichlet[position] else int(node >= 0)
            if number == 0:
                ends[field, side] = node, factor
                continue
            inside: list[Any] = [slice(1, points + 1) for points in grid.shape[1:]]
            pair = [
                np.ravel(places[*inside[: number - 1], index, *inside[number:]]) + field * stride
                for index in (side * (axis.points + 1), node + 1)
            ]
            ghosts.append(np.column_stack([*pair, np.full(len(pair[0]), factor)]))
        return np.concatenate(ghosts), ends

    def _start(self, run: FullRun, point: Point, state: Array, varying: list[Expr]) -> None:
        """A leap from rest moves q by dt² f / (1 + R dt/2), from which the first step follows."""
        s, stencil, h = self.leaps, self.stencil, run.dt / 2
        now, later = (self._nodes(s.levels[(self.step + ahead) % 2]) for ahead in (0, 1))
        q, p = state.reshape(2, *now.shape)
        for slabs, values in stencil.blocks(point) if varying else ():
            for constant, value in zip(self._nodes(s.constants), varying, strict=True):
                constant[slabs] = evaluate(value, values)
        now[:] = later[:] = q
        close(s, self.step, True)
        for slabs, values in stencil.blocks(run.point):
            for field, damping in enumerate(stencil.dampings):
                at, loss = (field, slabs), h * evaluate(damping, values) if damping else 0.0
                moved = later[at]  # In place, since fresh memory costs as much as some steps.
                moved -= q[at]
                moved *= (1 + loss) / 2
                moved += q[at]
                moved += p[at] * (run.dt * (1 - loss))
        close(s, self.step + 1, False)

    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        self.step = leap(self.leaps, self.step, stop, every, out, shift)
        return self.step
