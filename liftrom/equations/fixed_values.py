"""The values at which a mesh's fixed nodes are held, and their pull on the free nodes, as loads."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from scipy.linalg import qr
from sympy import Expr, S

from liftrom.arrays import Array, Point, columns_of, for_point
from liftrom.equations.start import Start
from liftrom.equations.statement import Equation, Given
from liftrom.errors import InputError, warn
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import ALL
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import separated

_NOTHING, _SLIGHT, _PLAIN = 1e-9, 1e-3, 1e-2
"""Shares of the start's largest value."""
_FEW, _SAMPLES = 8, 400

Values = list[tuple[Expr, Array]]
"""The values at the fixed nodes, as a sum of coefficients in the parameters times vectors."""


class FixedValues(NamedTuple):
    equation: Equation
    mesh: Mesh
    start: Start | None
    nonzero: bool
    """Whether the values are so large that a basis should hold them exactly."""


def _sampled(points: Sequence[Point]) -> dict[str, Array]:
    """These points, and others around them, since a prediction may go there."""
    random, columns = np.random.default_rng(0), {}
    for name, values in columns_of(points).items():
        margin = 0.25 * (np.ptp(values) or abs(values[0]) or 1)
        around = random.uniform(values.min() - margin, values.max() + margin, _SAMPLES)
        columns[name] = np.r_[values[:: len(values) // _SAMPLES + 1], around][:, None]
    return columns


def _interpolated(f: Expr, places: Mapping[str, Array], points: Sequence[Point], floor: float) -> Values:
    """The values of f, from its value at each distinct position or, of many, at those that fix the rest."""
    used = [axis for axis in places if axis in names_in(f)]
    distinct, which = np.unique(np.column_stack([places[a] for a in used]), axis=0, return_inverse=True)
    chosen, shapes = np.arange(len(distinct)), np.eye(min(len(distinct), _FEW))
    if len(distinct) > _FEW:
        samples = evaluate(f, _sampled(points) | dict(zip(used, distinct.T, strict=True)))
        samples = samples[np.isfinite(samples).all(axis=1)].real
        triangle, order = qr(samples, mode="r", pivoting=True)
        chosen = order[: np.count_nonzero(abs(triangle.diagonal()) > floor)]
        shapes = np.linalg.lstsq(samples[:, chosen], samples, rcond=1e-15)[0]
    at = ({symbol(a): sympy.Rational(str(x)) for a, x in zip(used, distinct[n], strict=True)} for n in chosen)
    return [(f.xreplace(place), shape[which.ravel()]) for place, shape in zip(at, shapes, strict=True)]


def _of_expression(f: Expr, mesh: Mesh, points: Sequence[Point], floor: float) -> Values:
    places, values = {axis: x[mesh.fixed] for axis, x in mesh.coordinates(ALL).items()}, Values()
    for profile, factor in separated(f, mesh.axis_names).items():
        if names_in(profile) <= set(places):
            values.append((factor, np.broadcast_to(evaluate(profile, places), len(mesh.fixed))))
        else:
            values += _interpolated(factor * profile, places, points, floor)
    return values


def _of_runs(seen: Array, points: Sequence[Point], size: float) -> Values:
    """The values that fit each run's own, (runs, fixed nodes). They may be linear in the parameters."""
    if np.ptp(seen, axis=0).max() <= _NOTHING * size:
        return [(S.One, seen[0])]
    columns = {name: values for name, values in columns_of(points).items() if np.ptp(values)}
    design = np.column_stack([np.ones(len(seen)), *columns.values()])
    vectors = np.linalg.lstsq(design, seen)[0]
    if abs(design @ vectors - seen).max() > _SLIGHT * size:
        raise InputError(
            "the runs hold the fixed nodes at different values, which are not linear in the parameters. "
            "Give the start under [model], as an expression in the axes and the parameters."
        )
    return list(zip([S.One, *map(symbol, columns)], vectors, strict=True))


def _real_part(f: Expr) -> Expr:
    real = sympy.re(sympy.expand_complex(f)) if f.has(S.ImaginaryUnit) else f
    if real.has(sympy.re, sympy.im, sympy.arg, S.ImaginaryUnit):
        raise InputError("the start's real part at the fixed nodes cannot be stated. Make it zero there.")
    return real


def _check_restored(mesh: Mesh, name: str, seen: Array, size: float, loads: Sequence[str]) -> None:
    coupling, way_out = (
        mesh.couplings[name],
        "Save K with their columns, or as it was and list them in `fixed`.",
    )
    if (doubt := max(map(coupling.doubt, seen)) / size) > _PLAIN:
        raise InputError(
            "the fixed nodes do not start at zero, but their columns are gone, and the row sums do not tell "
            f"how each pulls on its neighbours. {way_out}"
        )
    if doubt > _SLIGHT / 10:
        warn(f"The fixed nodes' columns are gone, so their values act only to within {doubt:.1g}. {way_out}")
    pull = coupling.columns @ seen[0]
    for load in loads if coupling.restored and abs(seen[0]).max() > _SLIGHT * size else ():
        if np.linalg.norm((mesh.given[load] + pull)[pull != 0]) < np.linalg.norm(pull) / 2:
            raise InputError(
                "a load holds the pull of the fixed nodes, which liftrom adds itself. Leave that out."
            )


def hold(
    equation: Equation, mesh: Mesh, start: Start | None, points: Sequence[Point], firsts: Sequence[Start] = ()
) -> FixedValues:
    """The values are those of `start`, or else of `firsts`: the first snapshot of a run at each point."""
    some = list(range(len(points))) if firsts else sorted({*range(0, len(points), len(points) // 30 + 1)})
    rows, largest = [], []
    for number in some:
        state = (start or firsts[number]).state(mesh, points[number])
        rows.append(state[:, mesh.fixed])
        largest.append(abs(state).max(axis=1))
    seen = dict(zip(equation.fields, np.stack(rows, axis=1), strict=True))
    own = dict(zip(equation.fields, np.max(largest, axis=0), strict=True))
    sizes = {n: max(own[m] for m in parts) or 1.0 for parts in equation.shown.values() for n in parts}
    for number, first in enumerate(firsts if start else ()):
        off = dict(zip(equation.fields, first.state(mesh, {})[:, mesh.fixed], strict=True))
        if any(
            abs(off[p.position] - seen[p.position][number]).max() > _PLAIN * sizes[p.position]
            for p in equation.pairs
        ):
            raise InputError(
                f"the snapshots{for_point(points[number])} hold the fixed nodes at other values than the "
                "start under [model]. Correct that start, or remove it."
            )
    pairs, vectors, nonzero = [], dict[str, Array](), False
    for pair in equation.pairs:
        field, size = pair.position, sizes[pair.position]
        if not pair.velocity and abs(seen[pair.momentum]).max() > _SLIGHT * size:
            raise InputError(
                "a complex field can be held only at real values. Turn its phase, or use [grid]."
            )
        nonzero |= bool(abs(seen[field]).max() > _SLIGHT * size)
        shown = next(name for name, parts in equation.shown.items() if field in parts)
        stated = start.fields[f"{shown}0"] if start else None
        if isinstance(stated, Expr) and names_in(stated) - set(mesh.axis_names):
            values = _of_expression(_real_part(stated), mesh, points, _NOTHING * size)
        else:
            values = _of_runs(seen[field], [points[n] for n in some], size)
        factors = {part.name: part.coefficient for part in pair.given if part.role == "stiffness"}
        loads, pulls = [part.name for part in pair.given if part.role == "load"], []
        for name, factor in (factors or {"": equation.gradients[field]}).items():
            _check_restored(mesh, name, seen[field], size, loads)
            for coefficient, vector in values:
                reach = abs(evaluate(coefficient, columns_of(points))).max() * abs(vector).max()
                pull = mesh.couplings[name].columns @ vector
                # A coefficient that is zero at all these points need not be so at a prediction's.
                if pull.any() and (reach > _NOTHING * size or (reach == 0 and names_in(coefficient))):
                    vectors[label := f"pull{len(vectors) + 1}"] = pull
                    pulls.append(Given("load", label, -pair.scale * factor * coefficient))
        pairs.append(replace(pair, given=(*pair.given, *pulls)))
    if vectors:
        equation = replace(equation, pairs=tuple(pairs), identity=None)
    mesh = replace(mesh, given={**mesh.given, **vectors}, couplings={})
    return FixedValues(equation, mesh, start and Start(equation, start.fields), nonzero)
