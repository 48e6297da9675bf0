"""An integral that is at most quadratic in the fields and their slopes, as small matrices on a model's modes.

A field is its modes times its coordinates, plus its mean, plus what the boundary's values add. So each symbol
is Z z, where z lists the field's coordinates, then 1, and then the boundary's factors in t and the
parameters. A term f(t, parameters) b(x) u v then has the integral f zᵤᵀ (Zᵤᵀ diag(weights b) Zᵥ) zᵥ.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from sympy import Expr, S

from liftrom.arrays import Array
from liftrom.equations.outputs import Output
from liftrom.equations.patches import Patch, at_sites, compact, evaluated, patches, symbols_of
from liftrom.equations.statement import Equation
from liftrom.reduction.reduced import ReducedModel
from liftrom.spaces.space import places_of
from liftrom.symbolic.expressions import names_in
from liftrom.symbolic.separation import separated

Monomials = dict[tuple[str, ...], Expr]
"""A polynomial, as the coefficient of each product of symbols."""
_ONE = ""
"""This stands for the symbol that is 1 everywhere, and for its field, which has no modes."""


def _times(left: Monomials, right: Monomials) -> Iterator[Monomials]:
    return ({tuple(sorted(u + v)): a * b} for (u, a), (v, b) in product(left.items(), right.items()))


def _added(parts: Any) -> Monomials:
    total = Monomials()
    for part in parts:
        total |= {names: total.get(names, S.Zero) + coefficient for names, coefficient in part.items()}
    return total


def monomials(expression: Expr, names: Collection[str], degree: int) -> Monomials | None:
    """The expression as a polynomial in these symbols, or None if it is none of at most this degree.

    SymPy's Poly would expand a high power, and every coefficient, before it told the degree.
    """
    if not names_in(expression) & set(names):
        return {(): expression}
    if expression.is_Symbol:
        return {(expression.name,): S.One}
    if not (expression.is_Add or expression.is_Mul or (expression.is_Pow and expression.exp == 2)):
        return None
    found = [
        monomials(own, names, degree)
        for own in ([expression.base] * 2 if expression.is_Pow else expression.args)
    ]
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    if expression.is_Add:
        return _added(parts)
    if sum(max(map(len, part)) for part in parts) > degree:
        return None
    return reduce(lambda left, right: _added(_times(left, right)), parts)


def modes_and_mean(model: ReducedModel, field: str, nodes: Any) -> Array:
    """A field's modes at these nodes, with its mean as one more column."""
    modes = model.modes(field, nodes)
    return np.column_stack(
        [modes, model.mean(field, nodes) if model.system.fields[field].mean else np.zeros(len(modes))]
    )


@dataclass(frozen=True)
class IntegralForm:
    """An integral as a sum of quadratic forms, whose cost does not depend on the nodes."""

    factors: tuple[Expr, ...]
    """The functions of t and the parameters that follow a field's coordinates in z. The first is 1."""
    matrices: Mapping[tuple[Expr, str, str], Array]
    """The matrix of each form, by its factor f and its two fields."""

    def rotated(self, rotations: Mapping[str, Array]) -> "IntegralForm":
        """The same integral, for coordinates that are in the modes times these matrices."""
        matrices = {key: matrix.copy() for key, matrix in self.matrices.items()}
        for (_, *fields), matrix in matrices.items():
            for field, rows in zip(fields, (matrix, matrix.T), strict=True):
                if field in rotations:
                    rows[: -len(self.factors)] = rotations[field].T @ rows[: -len(self.factors)]
        return replace(self, matrices=matrices)

    def of(
        self, coordinates: Mapping[str, Array], known: Mapping[str, Array], shape: tuple[int, int]
    ) -> Array:
        """The integral over (points, times), to which shape the `known` t and parameters broadcast."""
        factors = np.stack([np.broadcast_to(evaluated(own, known), shape) for own in self.factors], axis=-1)
        z, total = {_ONE: factors}, np.zeros(shape)
        for (factor, left, right), matrix in self.matrices.items():
            for field in {left, right} - z.keys():
                z[field] = np.concatenate([coordinates[field], factors], axis=-1)
            rows = (z[left].reshape(-1, len(matrix)) @ matrix).reshape(*shape, -1)
            total += evaluated(factor, known) * np.einsum("ptj,ptj->pt", rows, z[right])
        return total


def _by_factor(expression: Expr, places: Collection[str]) -> dict[Expr, Expr] | None:
    """The expression as {factor in t and the parameters: function of space}, or None if it is not so."""
    found = dict[Expr, Expr]()
    for shape, coefficient in separated(expression, places).items():
        if not names_in(shape) <= set(places):
            return None
        number, factor = S(coefficient).as_coeff_Mul()
        found[factor] = found.get(factor, S.Zero) + number * shape
    return found


def _end_values(patch: Patch) -> Iterator[Expr]:
    for _, lines in patch.readings.values():
        for line in lines.values() if isinstance(lines, dict) else ():
            yield from (value for _, value in line.ends)


def _columns(model: ReducedModel, patch: Patch, symbol: str, factors: tuple[Expr, ...], ends: Any) -> Array:
    """A symbol's matrix Z on a patch, transposed. `ends` has each boundary value, by its factors."""
    if symbol == _ONE:
        return np.eye(len(factors), 1) * np.ones(np.prod([len(own) for own in patch.weights]))
    field, lines = patch.readings[symbol]

    def read(nodal: Array, factor: Expr | None) -> Array:
        own = lines
        if isinstance(lines, dict):
            own = {
                axis: replace(
                    line, ends=tuple((s, ends[v][factor]) for s, v in line.ends if factor in ends[v])
                )
                for axis, line in lines.items()
            }
        return at_sites(model.space, patch, own, np.ascontiguousarray(nodal)[None], {}).reshape(
            len(nodal), -1
        )

    shapes = modes_and_mean(model, field, compact(patch.flat_nodes(model.space))).T
    further = (read(shapes[-1:] * (factor == 1), factor) for factor in factors)
    return np.concatenate([read(shapes[:-1], None), *further])


@np.errstate(all="ignore")
def integral_form(model: ReducedModel, equation: Equation, output: Output) -> IntegralForm | None:
    """The output as forms on the model's modes, or None if it is no integral that has them."""
    symbols, places = symbols_of(equation, [output]), places_of(model.space)
    if output.kind != "integral" or (polynomial := monomials(output.expression, symbols, 2)) is None:
        return None
    covering = list(patches(equation, model.space, {0: output}))
    terms: dict[Any, Any] = {
        (*names, _ONE, _ONE)[:2]: _by_factor(own, places) for names, own in polynomial.items()
    }
    ends: dict[Expr, Any] = {
        value: _by_factor(value, places) for own in covering for value in _end_values(own)
    }
    if None in (*terms.values(), *ends.values()):
        return None
    factors = tuple(dict.fromkeys([S.One, *(factor for parts in ends.values() for factor in parts)]))
    fields, matrices = (
        {name: field for name, (field, _) in symbols.items()} | {_ONE: _ONE},
        dict[Any, Array](),
    )
    for patch in covering:
        columns = {name: _columns(model, patch, name, factors, ends) for name in set().union(*terms)}
        weights = reduce(np.multiply.outer, patch.weights)
        weighted = {
            (factor, *pair): weights * evaluated(shape, patch.positions)
            for pair, parts in terms.items()
            for factor, shape in parts.items()
        }
        kept = patch.off_the_ends | np.isfinite(sum(weighted.values()))
        for (factor, u, v), own in weighted.items():
            key, part = (
                (factor, fields[u], fields[v]),
                (columns[u] * np.where(kept, own, 0).ravel()) @ columns[v].T,
            )
            matrices[key] = matrices.get(key, 0) + part
    return IntegralForm(factors, matrices)
