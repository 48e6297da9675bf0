"""The lifting of a potential or of a study's equation, in words."""

from collections.abc import Sequence

import numpy as np

from liftrom.arrays import Point
from liftrom.errors import InputError
from liftrom.lifting.derive import lift_potential
from liftrom.lifting.display import describe_lifting
from liftrom.lifting.lifting import Lifting
from liftrom.study.bundle import bundled_studies
from liftrom.symbolic.expressions import names_in, parse_expression

_WAY_OUT = "The cubature method needs no lifting."


def _of_study(name: str, standard: bool) -> Lifting:
    from liftrom.reduction.methods.lifted import lifting_of
    from liftrom.study.loading import load_study
    from liftrom.study.resolution import equation_of, space_of

    space = space_of(study := load_study(name))
    try:
        return lifting_of(equation_of(study, space), space, study.known_points, standard)
    except InputError as error:
        raise study.error("model", "potential", f"{error} {_WAY_OUT}") from None


def describe(text: str, fields: Sequence[str], points: Sequence[Point], standard: bool) -> str:
    if text.lower().endswith(".toml") or text.lower() in bundled_studies():
        return describe_lifting(_of_study(text, standard))
    symbols = names_in(potential := parse_expression(text, None))
    if slopes := sorted(symbols & {f"{name}_x" for name in fields} - set(points[0] if points else ())):
        raise InputError(f"A potential in the slope {slopes[0]} has no lifting. {_WAY_OUT}")
    if symbols and not symbols & set(fields):
        raise InputError(
            f"The potential does not depend on {' or '.join(fields)}. Call the field q, as in mu*q^4, "
            "or name each with --field, or give a study."
        )
    places = dict(zip("xyz", np.random.default_rng(0).uniform(-10, 10, (3, 2000)), strict=True))
    try:
        return describe_lifting(lift_potential(potential, fields, points, places, standard=standard))
    except InputError as error:
        raise InputError(f"{error} {_WAY_OUT}") from None
