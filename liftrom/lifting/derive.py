"""Deriving a lifting from the potential."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType

import numpy as np
from sympy import Expr

from liftrom.arrays import Array, Point, for_point
from liftrom.errors import InputError, LiftromWarning
from liftrom.lifting.coupled import coupled_lifting
from liftrom.lifting.lifting import Lifting, Q, fresh_symbols, not_finite, warn_of_negative
from liftrom.lifting.samples import Samples
from liftrom.lifting.single import conserving_lifting, force_lifting
from liftrom.symbolic.effort import limited_effort
from liftrom.symbolic.expressions import check_parameter_name, names_in, symbol


def _completed(points: Sequence[Point], names: Sequence[str]) -> tuple[list[Point], bool]:
    """The points with just these parameters, and whether the user gave them all."""
    if unset := [name for name in names if not points or name not in points[0]]:
        message = (
            f"Signs and bounds are judged with {', '.join(unset)} = 1. Set other values with --parameter."
        )
        warnings.warn(message, LiftromWarning, stacklevel=4)
    return [{name: point.get(name, 1.0) for name in names} for point in points or [{}]], not unset


@limited_effort()
def _check_finite(potential: Expr, fields: Sequence[str], samples: Samples) -> None:
    """Refuse a potential that is not finite at rest. That shows a bad coefficient too: 0 × inf is NaN."""
    values = samples.evaluate(potential, dict.fromkeys(fields, 0.0))
    if (bad := ~np.isfinite(values) | (values.imag != 0)).any():
        where = samples.at(*np.argwhere(bad)[0])
        if len(fields) == 1 and not samples.places:
            raise not_finite(0, where, fields[0])
        raise InputError(
            f"it has no lifting, since it is not finite and real at {' = '.join(fields)} = 0"
            f"{for_point(where)}. Change the term that is singular there."
        )


@limited_effort()
def _of_one_field(potential: Expr, field: str, points: Sequence[Point], standard: bool) -> Lifting:
    """The field trades names with q, which may be a parameter, and trades back."""
    names = {field: "q", "q": field}
    trade = {symbol(old): symbol(new) for old, new in names.items()}
    g = potential.xreplace(trade)
    points = [{names.get(name, name): value for name, value in point.items()} for point in points]
    try:
        found, negative = (force_lifting(g), []) if standard else conserving_lifting(g, points)
    except InputError as error:
        either = r"\bq\b" + rf"|\b{re.escape(field)}\b" * (Q in potential.free_symbols)
        raise InputError(re.sub(either, lambda name: names[name[0]], str(error))) from None
    warn_of_negative([f"({w.xreplace(trade)})^2" for w in negative])
    taken = potential.free_symbols | {symbol(field)}
    trade |= zip(found.variables, fresh_symbols("w", taken), strict=False)
    trade |= zip(found.sampled, fresh_symbols("u", taken), strict=False)
    return Lifting(
        found.kind,
        potential,
        (field,),
        {trade[w]: value.xreplace(trade) for w, value in found.variables.items()},
        {trade[w]: {field: slope["q"].xreplace(trade)} for w, slope in found.slopes.items()},
        {trade[u]: value.xreplace(trade) for u, value in found.sampled.items()},
        found.energy.xreplace(trade),
        {field: found.forces["q"].xreplace(trade)},
    )


def lift_potential(
    potential: Expr,
    fields: Sequence[str],
    points: Sequence[Point] = (),
    places: Mapping[str, Array] = MappingProxyType({}),
    joinable: Collection[str] = (),
    standard: bool = False,
) -> Lifting:
    """Variables in which the potential is quadratic. Signs and bounds are judged at the points and places.

    `places` holds each axis at some nodes. The energy may multiply a variable by a field that is `joinable`.
    The `standard` lifting is that of the force, and its projection does not conserve the energy.
    """
    symbols = names_in(potential) - set(fields)
    places = {axis: values for axis, values in places.items() if axis in symbols}
    plain = len(fields) == 1 and not places
    if standard:
        if not plain:
            raise InputError(
                "it has no standard lifting: that serves one field, with no coefficient in space. Use lifted."
            )
        return _of_one_field(potential, fields[0], (), standard)
    parameters = sorted(symbols - set(places))
    for name in parameters:
        if "q" in fields or name not in ("q", "p"):
            check_parameter_name(name)
    points, given = _completed(points, parameters)
    samples = Samples(points, places)
    if given:
        _check_finite(potential, fields, samples)
    if plain:
        return _of_one_field(potential, fields[0], points, standard)
    return coupled_lifting(potential, fields, samples, joinable)


def derive_lifting(potential: Expr, points: Sequence[Point] = ()) -> Lifting:
    return lift_potential(potential, ["q"], points)


def standard_lifting(potential: Expr) -> Lifting:
    return lift_potential(potential, ["q"], standard=True)
