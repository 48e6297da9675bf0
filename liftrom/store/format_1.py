"""Format 1 of stores and exported models, which knew two equations, by name."""

from collections.abc import Collection
from typing import Any

import sympy
from sympy import Expr

from liftrom.equations.discretisation import on_nodes
from liftrom.equations.kgz import kgz
from liftrom.equations.statement import Equation
from liftrom.equations.system import Field, System, Term
from liftrom.equations.waves import WaveField, waves
from liftrom.spaces.forms import Form
from liftrom.symbolic.effort import stored_effort
from liftrom.symbolic.expressions import parse_expression, symbol


@stored_effort()
def read_released(name: str, data: dict[str, Any], parameters: Collection[str]) -> tuple[Equation, System]:
    """The equation and the system, from the equation's name and one method's packed system."""
    names = {*parameters, *(field for field, *_ in data["fields"])}

    def parse(text: str) -> Expr:
        return parse_expression(text, names, derived=True)

    def terms(group: list[Any]) -> tuple[Term, ...]:
        return tuple(Term(parse(factor), tuple(fields), Form(form)) for factor, fields, form in group)

    rates, energy = {field: terms(rate) for field, rate in data["rates"]}, terms(data["energy"])
    potential = forces = parse(data["nodal_energy"])
    if name == "kgz":
        equation = kgz()
    else:
        equation = waves(potential, [WaveField(wave_speed=sympy.sqrt(2 * energy[1].coefficient))])
        # A plain q² term of the potential stood among the rates, but not among the terms of the energy.
        plain = [term for term in rates["p"] if (term.fields, term.form.kind) == (("q",), "weights")]
        forces += sum(term.coefficient * symbol("q") ** 2 / 2 for term in plain)
    return equation, System(
        equation.pairs,
        {field: Field(basis, parse(value), sampled) for field, basis, value, sampled in data["fields"]},
        rates,
        energy,
        on_nodes(potential, equation.fields),
        on_nodes(forces, equation.fields) if data["nodal_rates"] else (),
        None if data["lifted_energy"] is None else terms(data["lifted_energy"]),
    )
