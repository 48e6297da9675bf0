"""The terms that the statement of an equation gives on a space."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import sympy
from sympy import Expr, S

from liftrom.equations.end_terms import conditions, end_energy, end_supplies
from liftrom.equations.end_values import held_ends
from liftrom.equations.mesh_values import pull_of_moving_values
from liftrom.equations.site_energy import degree, site_energy, steady_part
from liftrom.equations.statement import Equation, Pair
from liftrom.equations.system import STATE_BASIS, TIME, Field, Local, Reading, System, Term, spread_terms
from liftrom.spaces.forms import MASS, STIFFNESS, WEIGHTS, Form
from liftrom.spaces.grid import Grid
from liftrom.spaces.sites import VALUE
from liftrom.spaces.space import Space, places_of
from liftrom.symbolic.expressions import names_in, symbol
from liftrom.symbolic.separation import separated, summands


def polynomial_terms(polynomial: Expr, names: Sequence[str], space: Space) -> tuple[Term, ...]:
    """The terms of a polynomial in these fields, taken node by node."""
    return tuple(
        term
        for powers, factor in sympy.Poly(polynomial, *map(symbol, names), domain="EX").terms()
        for fields in [tuple(name for name, power in zip(names, powers, strict=True) for _ in range(power))]
        for term in spread_terms(factor, fields, WEIGHTS, space)
    )


def _split_potential(equation: Equation, space: Space) -> tuple[Expr, Expr, Expr]:
    """The potential's quadratic part on the nodes, its rest there, and its part on other sites."""
    quadratic, nodal, elsewhere, places = S.Zero, S.Zero, S.Zero, set(places_of(space))
    for coefficient, function in summands(equation.potential, [*equation.fields, *equation.slopes]):
        if equation.sites or names_in(function) & set(equation.slopes):
            elsewhere += coefficient * function
        elif degree(function, equation.fields) > 2 or names_in(function) & {*places, TIME}:
            nodal += coefficient * function
        else:
            steady, moving = steady_part(coefficient, places)
            separates = all(names_in(profile) <= places for profile in separated(steady, places))
            quadratic += steady * function if separates else 0
            nodal += (moving if separates else coefficient) * function
    return quadratic, nodal, elsewhere


def on_nodes(energy: Expr, fields: Sequence[str]) -> tuple[Local, ...]:
    readings = {name: Reading(name) for name in fields if name in names_in(energy)}
    return (Local(energy, readings),) if energy != 0 else ()


def _varies(coefficient: Expr, space: Space) -> bool:
    return bool(names_in(coefficient) & set(places_of(space)))


def _integral(equation: Equation, operators: int) -> Form:
    """The form of the integral of a product of so many fields: on the nodes, or by a mesh's quadrature."""
    return (
        Form("sites", given=equation.sites, products=((1.0, (VALUE,) * operators),))
        if equation.sites
        else WEIGHTS
    )


def _stiffness(coefficient: Expr, position: str, equation: Equation, space: Space) -> Form:
    """The form of the integral of coefficient × grad u · grad v, with the ends of this field."""
    if isinstance(space, Grid):
        return replace(STIFFNESS, ends=held_ends(equation, space, position))
    if not _varies(coefficient, space):
        return STIFFNESS
    return Form("sites", given=equation.sites, products=tuple((1.0, (x, x)) for x in space.axis_names))


def _given(
    pair: Pair, role: str, factor: Expr, fields: tuple[str, ...], space: Space, on_position: bool = False
) -> Iterator[Term]:
    for part in (part for part in pair.given if (part.role, part.on_position) == (role, on_position)):
        if part.products:
            form = Form("sites", given=part.name, products=part.products)
            yield from spread_terms(factor * part.coefficient, fields, form, space)
        else:
            yield Term(factor * part.coefficient, fields, Form("given", given=part.name))


def _inertia(pair: Pair, factor: Expr, equation: Equation, space: Space) -> list[Term]:
    """The terms of factor × density × velocity."""
    factor, fields = factor * pair.density, (pair.momentum,)
    if _varies(factor, space) and not any(part.role == "mass" and part.products for part in pair.given):
        return spread_terms(factor, fields, _integral(equation, 2), space)
    if any(part.role == "mass" for part in pair.given):
        return list(_given(pair, "mass", factor, fields, space)) if factor != 0 else []
    return spread_terms(factor, fields, MASS, space)


def _supplies(pair: Pair, equation: Equation, space: Space) -> Iterator[Term]:
    """The terms in the momentum's rate that change the energy."""
    yield from _inertia(pair, -pair.damping, equation, space)
    yield from spread_terms(pair.source, (), _integral(equation, 1), space)
    yield from _given(pair, "damping", -S.One, (pair.momentum,), space)
    yield from _given(pair, "load", S.One, (), space)
    form = _stiffness(pair.viscosity, pair.position, equation, space)
    yield from spread_terms(-pair.viscosity, (pair.momentum,), form, space)
    if isinstance(space, Grid):
        yield from end_supplies(pair, equation, space)


def with_rates_of(system: System, energy: Iterable[Term]) -> System:
    """The system with the rates that follow from these terms of the energy, for the fields of the pairs."""
    rates, own = (
        dict(system.rates),
        {name for pair in system.pairs for name in (pair.position, pair.momentum)},
    )
    for term in energy:
        for name in dict.fromkeys(name for name in term.fields if name in own):
            (target, factor), rest = system.conjugate(name), list(term.fields)
            rest.remove(name)
            coefficient = factor * term.fields.count(name) * term.coefficient
            form = term.form if name == term.fields[0] else term.form.transposed
            rates[target] += (replace(term, coefficient=coefficient, fields=tuple(rest), form=form),)
    return replace(system, rates=rates)


def _bases(equation: Equation) -> dict[str, str]:
    """Each field's basis. A pair shares one, which keeps the structure, and so do a complex field's parts."""
    names = dict[str, str]()
    for pair in equation.pairs:
        parts = next(parts for parts in equation.shown.values() if pair.position in parts)
        own = pair.basis or f"{STATE_BASIS}_{pair.position}" if names else STATE_BASIS
        names |= dict.fromkeys((pair.position, pair.momentum), names.get(parts[0], own))
    return names


def _with_energy(system: System, steady: Sequence[Term], moving: Sequence[Term] = ()) -> System:
    """The system with more terms in its energy, and with their rates. The `moving` terms act as loads."""
    system = with_rates_of(system, [*steady, *(replace(term, supplies=True) for term in moving)])
    return replace(system, energy=(*system.energy, *steady), end_energy=(*system.end_energy, *moving))


def _free_motion(equation: Equation, space: Space) -> System:
    """The system with the kinetic energy alone, and with what drives and damps it."""
    bases, energy, inertia = _bases(equation), list[Term](), dict[str, tuple[Term, ...]]()
    rates = dict[str, tuple[Term, ...]]()
    for pair in equation.pairs:
        own = Term(S.One, (pair.momentum,), MASS)
        loads = _given(pair, "load", S.One, (), space, on_position=True)
        rates[pair.position] = (own,) if pair.velocity else tuple(replace(t, supplies=True) for t in loads)
        rates[pair.momentum] = tuple(replace(t, supplies=True) for t in _supplies(pair, equation, space))
        if pair.velocity:
            terms = _inertia(pair, S.One, equation, space)
            energy += [Term(t.coefficient / (2 * pair.scale), t.fields * 2, t.form) for t in terms]
            inertia |= {} if terms == [own] else {pair.momentum: tuple(terms)}
    fields = {name: Field(bases[name], symbol(name)) for name in equation.fields}
    return System(equation.pairs, fields, rates, tuple(energy), potential=(), inertia=inertia or None)


def linear_system(equation: Equation, space: Space) -> System:
    """The system without its potential, whose place the caller fills."""
    energy, moving, fluxes = list[Term](), list[Term](), list[Term]()
    for name, gradient in equation.gradients.items():
        energy += spread_terms(gradient / 2, (name, name), _stiffness(gradient, name, equation, space), space)
    for pair in equation.pairs:
        for name in (name for name in (pair.position, pair.momentum) if name in equation.gradients):
            energy += _given(pair, "stiffness", S.Half, (name, name), space)
    if isinstance(space, Grid):
        for end in conditions(equation, space):
            terms = end_energy(end, equation, space)
            if TIME not in names_in(end.value) and not any(term.timed for term in terms):
                energy += terms
            elif end.kind == "neumann":  # A force in time has no energy of its own.
                fluxes += [replace(term, supplies=True) for term in terms]
            else:
                moving += terms
    return with_rates_of(_with_energy(_free_motion(equation, space), energy, moving), fluxes)


def system_of(equation: Equation, space: Space) -> System:
    """The equation as it stands. Quadratic terms of the potential join the linear part."""
    quadratic, nodal, elsewhere = _split_potential(equation, space)
    terms, remainder = site_energy(elsewhere + pull_of_moving_values(equation, space), equation, space)
    # No force would count the work of a part that holds t but no field.
    idle, nodal = (
        nodal.as_independent(*map(symbol, equation.fields), as_Add=True)
        if TIME in names_in(nodal)
        else (S.Zero, nodal)
    )
    terms = [
        *polynomial_terms(quadratic, equation.fields, space),
        *spread_terms(idle, (), WEIGHTS, space),
        *terms,
    ]
    steady, moving = ([term for term in terms if term.timed == timed] for timed in (False, True))
    potential = on_nodes(nodal, equation.fields) + remainder
    system = _with_energy(linear_system(equation, space), steady, moving)
    return replace(system, potential=potential, forces=tuple(part for part in potential if part.readings))
