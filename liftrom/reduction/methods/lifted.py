"""The paper's method: lift the potential so that the energy is quadratic, and project the quadratic model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.bases.deim import select_on_a_worker
from liftrom.equations.discretisation import linear_system, on_nodes, polynomial_terms, with_rates_of
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME, Field, System, Term
from liftrom.errors import InputError, warn
from liftrom.lifting.derive import lift_potential
from liftrom.lifting.display import describe_lifting
from liftrom.lifting.lifting import Lifting
from liftrom.reduction.methods.method import Method, Samples, Sampling, Training
from liftrom.spaces.space import Space, places_of
from liftrom.symbolic.expressions import names_in, symbol

_JOINT, _SAMPLED_NODES = "joint", 4000


def _places(space: Space) -> dict[str, Array]:
    """All nodes of a small space; of a large one, runs of them from all over."""
    if space.size <= _SAMPLED_NODES:
        return space.coordinates(slice(None))
    starts = np.random.default_rng(0).integers(space.size - 20, size=_SAMPLED_NODES // 20).tolist()
    parts = [space.coordinates(slice(start, start + 20)) for start in [0, *starts, space.size - 20]]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _shared_bases(
    fields: dict[str, Field], variables: Sequence[str], energy: Sequence[Term]
) -> dict[str, Field]:
    """Projection conserves a product of a variable with another field only if the two share a basis."""
    for term in energy:
        bases = {fields[name].basis for name in term.fields}
        if len(bases) > 1 and set(term.fields) & set(variables):
            fields = {n: replace(f, basis=_JOINT) if f.basis in bases else f for n, f in fields.items()}
    return fields


def lifted_system(equation: Equation, space: Space, lifting: Lifting) -> System:
    """w' = the sum of slope × velocity, and the forces come from the lifted energy by the chain rule.

    Both put the slope first, as the factor to freeze, and so the two exchange energy exactly.
    """
    system, velocities = linear_system(equation, space), equation.velocities
    own = {w.name: Field(w.name, value) for w, value in lifting.variables.items()}
    own |= {u.name: Field(u.name, value, sampled=True) for u, value in lifting.sampled.items()}
    terms = partial(polynomial_terms, names=[*equation.fields, *own], space=space)
    slopes = {w.name: {name: terms(slope) for name, slope in by.items()} for w, by in lifting.slopes.items()}
    energy = terms(lifting.energy)
    if lifting.kind == "standard":
        forces = [(name, term) for name, force in lifting.forces.items() for term in terms(force)]
    else:
        system, forces = with_rates_of(system, energy), []
        for term, w in [(t, name) for t in energy for name in dict.fromkeys(t.fields) if name in slopes]:
            rest, factor = list(term.fields), term.fields.count(w) * term.coefficient
            rest.remove(w)
            forces += [
                (name, Term(factor * part.coefficient, (*part.fields, *rest)))
                for name, slope in slopes[w].items()
                for part in slope
            ]
    rates = dict(system.rates)
    for name, term in forces:
        target, factor = system.conjugate(name)
        rates[target] += (replace(term, coefficient=factor * term.coefficient),)
    for w, by in slopes.items():
        rates[w] = tuple(replace(t, fields=(*t.fields, velocities[name])) for name in by for t in by[name])
    # A sweep takes the rates in this order, and so each sees the new values of those that it is linear in.
    order = sorted(
        rates, key=lambda name: 0 if name in {*velocities, *velocities.values()} else 2 - (name in own)
    )
    conserved = () if lifting.kind == "standard" else energy
    return replace(
        system,
        fields=_shared_bases(system.fields | own, list(own), conserved),
        rates={name: rates[name] for name in order},
        potential=on_nodes(equation.potential, equation.fields),
        lifted_energy=energy,
    )


def lifting_of(equation: Equation, space: Space, points: Sequence[Point], standard: bool = False) -> Lifting:
    if slopes := sorted(names_in(equation.potential) & set(equation.slopes)):
        raise InputError(f"a potential in the slope {slopes[0]} has no lifting.")
    if TIME in names_in(equation.potential):
        raise InputError("a potential in t has no lifting.")
    if equation.sites:
        raise InputError("a lifting is taken node by node, and a mesh sums its potential between the nodes.")
    if linear_system(equation, space).inertia:
        raise InputError("a lifted model takes no density, and no mass that depends on parameters.")
    fields = [name for name in equation.fields if name not in equation.velocities.values()]
    fields = [name for name in fields if name in names_in(equation.potential)] or fields[:1]
    joinable = [name for name in fields if name not in equation.velocities]
    places = _places(space) if names_in(equation.potential) & set(places_of(space)) else {}
    with warnings.catch_warnings(record=True) as doubts:  # They matter only if the lifting is used.
        warnings.simplefilter("always")
        lifting = lift_potential(equation.potential, fields, points, places, joinable, standard)
    if fast := [name for by in lifting.slopes.values() for name in by if name not in equation.velocities]:
        name = next(name for name, parts in equation.shown.items() if fast[0] in parts)
        raise InputError(f"the rate of {name} holds a Laplacian, so no function of it has a quadratic rate.")
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=2)
    if clashes := {w.name for w in (*lifting.variables, *lifting.sampled)} & {
        *equation.fields,
        *(points[0] if points else ()),
    }:
        lifting = _renamed(lifting, {name: f"{name}_lifted" for name in clashes})
    if (
        len(lifting.variables) == 1
        and joinable
        and "w" not in {*equation.fields, *names_in(equation.potential)}
    ):
        lifting = _renamed(lifting, {next(iter(lifting.variables)).name: "w"})  # As in the paper.
    return lifting


def _renamed(lifting: Lifting, names: dict[str, str]) -> Lifting:
    trade = {symbol(old): symbol(new) for old, new in names.items()}

    def traded(table: dict[Any, Any]) -> dict[Any, Any]:
        return {trade.get(w, w): value for w, value in table.items()}

    slopes = {
        w: {name: slope.xreplace(trade) for name, slope in by.items()} for w, by in lifting.slopes.items()
    }
    return replace(
        lifting,
        variables=traded(lifting.variables),
        slopes=traded(slopes),
        sampled=traded(lifting.sampled),
        energy=lifting.energy.xreplace(trade),
        forces={name: force.xreplace(trade) for name, force in lifting.forces.items()},
    )


def _system(equation: Equation, space: Space, points: Sequence[Point], standard: bool) -> tuple[System, str]:
    lifting = lifting_of(equation, space, points, standard)
    return lifted_system(equation, space, lifting), describe_lifting(lifting)


def _integrators(system: System, wanted: Sequence[str], _scheme: str) -> list[str]:
    if system.sampled and "kahan" in wanted:
        cause = "kahan needs a quadratic model, and a sampled lifting is not one."
        if len(wanted) == 1:
            raise InputError(f"{cause} Use conserving or midpoint.")
        warn(f"{cause} It is left out.")
    return [name for name in wanted if name != "kahan" or not system.sampled]


def _choose(training: Training, _count: int) -> Samples:
    model = training.model
    modes = model.bases[model.system.fields[model.system.sampled[0]].basis]
    return select_on_a_worker(modes, model.space, training.blocking)


_SAMPLING = Sampling(_choose, count=lambda *_: None, by_rank=False)
LIFTED = Method(
    partial(_system, standard=False),
    _integrators,
    sampling=lambda system: _SAMPLING if system.sampled else None,
)
STANDARD_LIFTED = Method(  # It has no energy to conserve.
    partial(_system, standard=True),
    integrators=lambda _, wanted, __: [name for name in wanted if name != "conserving"] or ["kahan"],
)
