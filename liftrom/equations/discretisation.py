"""From the statement of an equation to its terms on a space."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, S

from liftrom.equations.statement import Condition, Equation, Pair
from liftrom.equations.system import STATE_BASIS, TIME, Field, Local, Reading, System, Term
from liftrom.errors import InputError
from liftrom.spaces.edges import AT_ENDS, SLOPE
from liftrom.spaces.forms import MASS, STIFFNESS, WEIGHTS, Form
from liftrom.spaces.grid import Grid
from liftrom.spaces.sites import EDGES, POINTS
from liftrom.spaces.space import Space, places_of
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import separated, summands


def _spread(coefficient: Expr, fields: tuple[str, ...], form: Form, space: Space) -> list[Term]:
    """A coefficient in space, as terms that are each projected once wherever it separates."""
    parts = separated(coefficient, places_of(space))
    return [Term(factor, fields, replace(form, profile=profile)) for profile, factor in parts.items()]


def polynomial_terms(polynomial: Expr, names: Sequence[str], space: Space) -> tuple[Term, ...]:
    """Of a polynomial in these fields, taken node by node."""
    return tuple(
        term
        for powers, factor in sympy.Poly(polynomial, *map(symbol, names), domain="EX").terms()
        for fields in [tuple(name for name, power in zip(names, powers, strict=True) for _ in range(power))]
        for term in _spread(factor, fields, WEIGHTS, space)
    )


def _degree(f: Expr, names: Collection[str]) -> float:
    """As a polynomial in these symbols, without multiplying it out; infinite if it is none."""
    if not names_in(f) & set(names):
        return 0
    if f.is_Add or f.is_Mul:
        degrees = [_degree(part, names) for part in f.args]
        return max(degrees) if f.is_Add else sum(degrees)
    if f.is_Pow and f.exp.is_Integer and f.exp > 0:
        return int(f.exp) * _degree(f.base, names)
    return 1 if f.is_Symbol else float("inf")


def _split_potential(equation: Equation, space: Space) -> tuple[Expr, Expr, Expr]:
    """Its quadratic terms that are projected once; the rest on the nodes; and the part on the edges."""
    parts: list[list[Expr]] = [[], [], []]
    for coefficient, function in summands(equation.potential, [*equation.fields, *equation.slopes]):
        term, axes = coefficient * function, set(places_of(space))
        fixed = all(names_in(profile) <= axes for profile in separated(coefficient, axes))
        fixed &= not names_in(function) & axes
        quadratic = fixed and _degree(function, equation.fields) <= 2
        parts[
            2 if equation.sites or names_in(function) & set(equation.slopes) else 0 if quadratic else 1
        ].append(term)
    return sympy.Add(*parts[0]), sympy.Add(*parts[1]), sympy.Add(*parts[2])


def on_nodes(energy: Expr, fields: Sequence[str]) -> tuple[Local, ...]:
    readings = {name: Reading(name) for name in fields if name in names_in(energy)}
    return (Local(energy, readings),) if energy != 0 else ()


def _on_edges(energy: Expr, equation: Equation, space: Space) -> tuple[Local, ...]:
    """The value at an end is added to the readings of the edge that reaches it."""
    if energy == 0:
        return ()
    readings = {name: Reading(name) for name in equation.fields}
    for slope, name in equation.slopes.items():
        readings[slope] = Reading(name, SLOPE if isinstance(space, Grid) else slope.removeprefix(f"{name}_"))
    readings = {name: reading for name, reading in readings.items() if name in names_in(energy)}
    if not isinstance(space, Grid):
        return (Local(energy, readings, equation.sites or POINTS),)
    whole, spacing = {symbol(name): symbol(name) for name in readings}, sympy.Rational(space.axes[0].spacing)
    for name, reading in readings.items():
        for end in equation.conditions:
            if end.field == reading.field and end.kind != "neumann":
                share = (2 * end.side - 1) / spacing if reading.operator == SLOPE else S.Half
                whole[symbol(name)] += share * symbol(AT_ENDS[end.side]) * end.value
    return (Local(energy.xreplace(whole), readings, EDGES),)


def _stated_slopes(equation: Equation, side: int) -> dict[Expr, Expr]:
    return {
        symbol(slope): end.value
        for slope, name in equation.slopes.items()
        for end in equation.conditions
        if (end.field, end.side, end.kind) == (name, side, "neumann")
    }


def _half_edges(energy: Expr, equation: Equation, space: Space) -> Expr:
    """From a last node to an end that holds only some of the fields, as a potential at that node."""
    total = S.Zero
    for side, outward in enumerate((-1, 1)):
        dirichlet = {
            slope: end
            for slope, name in equation.slopes.items()
            for end in equation.conditions
            if (end.field, end.side) == (name, side) and (0, side) in _stiffness(equation, name, space).ends
        }
        if dirichlet and isinstance(space, Grid):
            (axis,), node = space.axes, side * (space.size - 1)
            half, place = axis.spacing / 2, axis.positions(np.array([node]))
            share = half * space.areas(0, place + outward * half) / space.weights(slice(node, node + 1))
            inner_face = sympy.Rational(place[0] - outward * half)
            last = sympy.Heaviside(outward * (symbol(space.axis_names[0]) - inner_face))
            slopes = _stated_slopes(
                replace(equation, conditions=tuple(_conditions(equation, space))), side
            ) | {
                symbol(slope): last * outward * (end.value - symbol(end.field)) / sympy.Rational(half)
                for slope, end in dirichlet.items()
            }
            total += last * sympy.Rational(share[0]) * energy.xreplace(slopes)
    return total


def _stiffness(equation: Equation, name: str, space: Space) -> Form:
    dirichlet = [
        (end.axis, end.side)
        for end in equation.conditions
        if isinstance(space, Grid)
        and (end.field, end.kind, space.axes[end.axis].ends[end.side]) == (name, "dirichlet", "neumann")
    ]
    return replace(STIFFNESS, ends=tuple(sorted(dirichlet)))


def _end_terms(end: Condition, equation: Equation, edge_energy: Expr, space: Space) -> list[Term]:
    """What the condition adds to the energy of the field with the value 0 at that end."""
    gradient, outward, place = (
        equation.gradients.get(end.field, S.Zero),
        2 * end.side - 1,
        (end.axis, end.side),
    )
    if end.kind == "neumann":
        flux = gradient * end.value + sum(
            edge_energy.diff(symbol(slope)).xreplace(_stated_slopes(equation, end.side))
            for slope, name in equation.slopes.items()
            if name == end.field
        )
        if names_in(flux) & {*equation.fields, *equation.slopes}:
            if end.value != 0:
                raise InputError(
                    f"boundary: the slope of {end.field} at the {('low', 'high')[end.side]} end cannot be "
                    "set, since the force that would hold it depends on the fields. Give a value there, or "
                    "the slope 0, which leaves the end free."
                )
            flux = S.Zero
        return _spread(-outward * flux, (end.field,), Form("flux", ends=(place,)), space)
    tie = Form("tie", ends=(place,))
    terms = _spread(-gradient * end.value, (end.field,), tie, space)
    if end.kind == "periodic":  # The last edge reaches the first node's value plus this one.
        terms += _spread(gradient * end.value, (end.field,), Form("tie", ends=((end.axis, 0),)), space)
    return terms + _spread(gradient * end.value**2 / 2, (), tie, space)


def _conditions(equation: Equation, space: Space) -> list[Condition]:
    """With those that go without saying at Neumann ends, since a slope term may pull there."""
    stated = {(end.field, end.axis, end.side) for end in equation.conditions}
    return list(equation.conditions) + [
        Condition(name, 0, side, "neumann")
        for name in dict.fromkeys(equation.slopes.values())
        for side in (0, 1)
        if isinstance(space, Grid) and space.axes[0].ends[side] == "neumann" and (name, 0, side) not in stated
    ]


def _supplies(pair: Pair, space: Space) -> Iterator[Term]:
    in_space = names_in(pair.damping) & set(places_of(space))
    yield from _spread(-pair.damping, (pair.momentum,), WEIGHTS if in_space else MASS, space)
    yield from _spread(pair.source, (), WEIGHTS, space)
    for part in pair.given:
        if part.role == "damping":
            yield Term(-part.coefficient, (pair.momentum,), Form("given", given=part.name))
        elif part.role == "load":
            yield Term(part.coefficient, (), Form("given", given=part.name))


def with_rates_of(system: System, energy: Iterable[Term]) -> System:
    """With the rates that follow from these terms of the energy, for the fields of the pairs."""
    rates, own = (
        dict(system.rates),
        {name for pair in system.pairs for name in (pair.position, pair.momentum)},
    )
    for term in energy:
        for name in dict.fromkeys(name for name in term.fields if name in own):
            (target, factor), rest = system.conjugate(name), list(term.fields)
            rest.remove(name)
            coefficient = factor * term.fields.count(name) * term.coefficient
            rates[target] += (replace(term, coefficient=coefficient, fields=tuple(rest)),)
    return replace(system, rates=rates)


def _bases(equation: Equation) -> dict[str, str]:
    """A pair shares a basis, which keeps the structure. So do the parts of a complex field."""
    names = dict[str, str]()
    for pair in equation.pairs:
        parts = next(parts for parts in equation.shown.values() if pair.position in parts)
        own = pair.basis or f"{STATE_BASIS}_{pair.position}" if names else STATE_BASIS
        names |= dict.fromkeys((pair.position, pair.momentum), names.get(parts[0], own))
    return names


def linear_system(equation: Equation, space: Space) -> System:
    """All but the potential, whose place the caller fills."""
    energy = [Term(1 / (2 * S.One * p.scale), (p.momentum,) * 2, MASS) for p in equation.pairs if p.velocity]
    for name, gradient in equation.gradients.items():
        energy += _spread(gradient / 2, (name, name), _stiffness(equation, name, space), space)
    energy += [
        Term(part.coefficient / 2, (name, name), Form("given", given=part.name))
        for pair in equation.pairs
        for part in pair.given
        for name in (pair.position, pair.momentum)
        if part.role == "stiffness" and name in equation.gradients
    ]
    whole = replace(equation, conditions=tuple(_conditions(equation, space)))
    moving, loads, edge_energy = list[Term](), list[Term](), _split_potential(equation, space)[2]
    for end in whole.conditions:
        terms = _end_terms(end, whole, edge_energy, space)
        if TIME not in names_in(end.value) and not any(term.timed for term in terms):
            energy += terms
        else:
            loads += [replace(term, supplies=True) for term in terms]
            moving += terms if end.kind != "neumann" else []
    bases = _bases(equation)
    rates = dict.fromkeys((name for pair in equation.pairs for name in (pair.position, pair.momentum)), ())
    system = System(
        equation.pairs,
        {name: Field(bases[name], symbol(name)) for name in equation.fields},
        rates
        | {p.momentum: tuple(replace(t, supplies=True) for t in _supplies(p, space)) for p in equation.pairs},
        tuple(energy),
        potential=(),
        end_energy=tuple(moving),
    )
    return with_rates_of(system, energy + loads)


def system_of(equation: Equation, space: Space) -> System:
    """The equation as it stands. Quadratic terms of the potential join the linear part."""
    quadratic, nodal, edge_energy = _split_potential(equation, space)
    linear, terms = linear_system(equation, space), polynomial_terms(quadratic, equation.fields, space)
    nodal += _half_edges(edge_energy, equation, space)
    potential = on_nodes(nodal, equation.fields) + _on_edges(edge_energy, equation, space)
    forces = tuple(part for part in potential if part.readings)
    return replace(
        with_rates_of(linear, terms), energy=linear.energy + terms, potential=potential, forces=forces
    )
