"""A model's start at any points, in its coordinates.

A start that is free of the parameters is projected once. One that changes with them is interpolated from a
few nodes, so that no point in the training range costs a pass over all of them.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sympy import Expr, S

from liftrom.arrays import Array, Point, spans
from liftrom.bases.families import Box, Interpolation, family_of
from liftrom.equations.start import Start
from liftrom.equations.system import norm_of
from liftrom.errors import InputError
from liftrom.reduction.reduced import ReducedModel
from liftrom.spaces.space import ALL, InnerProduct
from liftrom.symbolic.evaluation import at_points, evaluate
from liftrom.symbolic.expressions import names_in

Starts = dict[str, Array]
"""For each field, (points, size + 1): the coordinates, and then the norm of what the basis misses."""
_MOST_ENTRIES = 2**26
"""An interpolation holds its terms on all nodes while it is built, and may hold so many values."""


def reduced_starts(
    model: ReducedModel,
    twin: ReducedModel | None,
    names: Sequence[str],
    states: Sequence[Any],
    points: Sequence[Point],
) -> Starts:
    """The starts of both models: each takes the leading coordinates of those fields that they share."""
    starts = twin.reduce(names, states, points) if twin else {}
    rest = [name for name in model.system.rates if name not in starts]
    return starts | (model.reduce(names, states, points, rest) if rest else {})


def projected_starts(
    model: ReducedModel, twin: ReducedModel | None, starts: Sequence[Start], points: Sequence[Point]
) -> Starts:
    """Each point's start, on all nodes. Points that differ in no parameter that it uses share the work."""
    space, fields = model.space, starts[0].equation.fields
    used = names_in(*(field.value for field in model.system.fields.values())) | starts[0].symbols
    keys = [
        (id(start), *(v for n, v in point.items() if n in used))
        for start, point in zip(starts, points, strict=True)
    ]
    distinct = dict(zip(keys, zip(starts, points, strict=True), strict=True))
    positions, pairs, parts = space.coordinates(ALL), list(distinct.values()), []
    for some in spans(len(pairs), max(1, 2**20 // space.size)):
        states = [start.state(space, point, positions) for start, point in pairs[some]]
        parts.append(reduced_starts(model, twin, fields, states, [point for _, point in pairs[some]]))
    places = {key: place for place, key in enumerate(distinct)}
    order = [places[key] for key in keys]
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


@dataclass(frozen=True)
class _Interpolated:
    """One starting field that changes with the parameters. A complex one has two real parts."""

    values: Callable[[Mapping[str, Array]], Any]
    interpolation: Interpolation
    parts: Mapping[str, Array]
    """For each part, the matrix from 1 and the coefficients to its coordinates, then to what those miss."""
    size: int

    def at(self, columns: Mapping[str, Array], served: Any) -> Starts:
        """The parts' starts. `served` is cleared for the points at which they cannot be trusted."""
        self.interpolation.check(values := self.values(columns), columns, served)
        own, found = values[:, : self.interpolation.terms], {}
        own = own if len(self.parts) == 1 else np.concatenate([own.real, own.imag], axis=1)
        for name, matrix in self.parts.items():
            both = own @ matrix[1:] + matrix[0]
            missed = both[:, self.size :]
            both[:, self.size] = np.sqrt(np.einsum("pk,pk->p", missed, missed))
            found[name] = both[:, : self.size + 1]
        return found


def _projection(model: ReducedModel, part: str, terms: Array) -> Array:
    """The matrix of `_Interpolated.parts`, from the terms on all nodes."""
    inner, modes = InnerProduct(model.space, norm_of(model.system.fields[part].basis)), model.modes(part, ALL)
    shapes = np.vstack([-model.mean(part, ALL), terms])
    inside = inner.weighted(shapes, ALL) @ modes
    outside = np.transpose(np.linalg.qr(inner.to_euclidean(shapes - inside @ modes.T, ALL).T, mode="r"))
    return np.hstack([inside, outside])


def _interpolated(
    model: ReducedModel, start: Start, name: str, box: Box, point: Point
) -> _Interpolated | None:
    expression, space, equation = start.fields[f"{name}0"], model.space, start.equation
    assert isinstance(expression, Expr)
    places = {n: own for n, own in space.coordinates(ALL).items() if n in names_in(expression)} or {
        "": np.zeros(space.size)
    }

    def shapes(some: Any, columns: Mapping[str, Any]) -> Any:
        return evaluate(expression, {**columns, **{n: own[None, some] for n, own in places.items()}})

    family = family_of(shapes, space.size, {n: ends for n, ends in box.items() if n in names_in(expression)})
    parts = equation.shown[name]
    if not family or len(family.points) * len(parts) * space.size > _MOST_ENTRIES:
        return None
    alone = replace(start, fields=dict.fromkeys(start.fields, S.Zero) | {f"{name}0": expression})
    rows, positions = [equation.fields.index(part) for part in parts], space.coordinates(ALL)
    try:
        states = [alone.state(space, {**point, **own}, positions)[rows] for own in family.points]
    except InputError:
        return None
    *samples, exact = (own[0] + 1j * own[1] if len(own) > 1 else own[0] for own in states)
    terms, known = family.terms(samples), family.interpolation
    if len(parts) == 1 and np.iscomplexobj(terms):
        return None
    if (
        abs(shapes(family.places[: known.terms], family.points[-1])[0] @ terms - exact).max()
        > 10 * known.slack * abs(exact).max()
    ):
        return None
    real = (
        [terms]
        if len(parts) == 1
        else [np.vstack([terms.real, -terms.imag]), np.vstack([terms.imag, terms.real])]
    )
    matrices = {part: _projection(model, part, own) for part, own in zip(parts, real, strict=True)}
    values = at_points(expression, {name: own[family.places] for name, own in places.items()})
    return _Interpolated(values, known, matrices, model.size(parts[0]))


class StartMap:
    """One start of a model and its twin, at any points, with all that they share worked out once."""

    def __init__(
        self,
        model: ReducedModel,
        twin: ReducedModel | None,
        box: Box,
        point: Point,
        interpolate: bool,
        start: Start,
    ) -> None:
        """`box` is the training range, and `point` one at which the start has a value."""
        self._model, self._twin, self._start = model, twin, start
        varying = [n for n, f in start.fields.items() if isinstance(f, Expr) and names_in(f) & box.keys()]
        lifted = model.system.fields.keys() - start.equation.fields
        lifting = names_in(*(field.value for field in model.system.fields.values())) & box.keys()
        self._fixed, self._varying = dict[str, Array](), list[_Interpolated]()
        if lifting or (
            varying and (lifted or not interpolate or start.fields.keys() & start.equation.laplacians.keys())
        ):
            return
        found = [_interpolated(twin or model, start, name.removesuffix("0"), box, point) for name in varying]
        if all(found):
            with suppress(InputError):  # A user's start need have no value at that point.
                self._fixed = projected_starts(model, twin, [start], [point])
                self._varying = list(filter(None, found))

    @np.errstate(all="ignore")
    def at(self, points: Sequence[Point], columns: Mapping[str, Array]) -> Starts:
        count = len(points)
        if not self._fixed:
            return projected_starts(self._model, self._twin, [self._start] * count, points)
        found, served = dict[str, Array](), np.ones(count, bool)
        for field in self._varying:
            found |= field.at(columns, served)
        found |= {name: own.repeat(count, axis=0) for name, own in self._fixed.items() if name not in found}
        if not served.all():
            rest = [points[index] for index in np.flatnonzero(~served).tolist()]
            for name, values in projected_starts(
                self._model, self._twin, [self._start] * len(rest), rest
            ).items():
                found[name][~served] = values
        return found
