"""Forms whose profile changes its shape with the parameters, as `sech(x - s)` does.

Such a form is interpolated from a few places, so that its projection is a short sum of fixed moments, and a
prediction touches no other node. Where that cannot be done, the form is projected for each point.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point
from liftrom.bases.families import Box, Interpolation, family_of
from liftrom.reduction.sources import places_name
from liftrom.spaces.forms import Form
from liftrom.spaces.space import Space, row_blocks
from liftrom.symbolic.evaluation import at_points, evaluate


@dataclass(frozen=True)
class _Recorder(Form):
    """A form that notes each place at which its profile is taken."""

    seen: list[Mapping[str, Array]] = field(default_factory=list, compare=False)

    def values(self, space: Space, places: Mapping[str, Array], point: Mapping[str, Any]) -> Any:
        self.seen.append(places)
        return np.ones(np.broadcast_shapes(*map(np.shape, places.values())))


def _places(form: Form, space: Space, matrix: bool) -> Array:
    """Where a form takes its profile, as (`form.places`, places): at nodes, between them, or at sites."""
    recorder = _Recorder(*(getattr(form, own.name) for own in fields(Form)))
    for rows in row_blocks(space):
        (recorder.matrix_rows if matrix else recorder.vector_rows)(space, rows, {})
    tables = (np.broadcast_arrays(*(seen[name] for name in form.places(space))) for seen in recorder.seen)
    return np.hstack([np.reshape(table, (len(table), -1)) for table in tables])


def interpolate_form(
    form: Form,
    space: Space,
    matrix: bool,
    box: Box,
    accuracy: float,
    project: Callable[[Point], dict[str, Array]],
) -> dict[str, Array]:
    """A form's moments with a last axis for the terms, and what gives their coefficients; or else nothing.

    `project` gives its moments at one point, by name.
    """
    places, names = _places(form, space, matrix), form.places(space)

    def shapes(some: Any, columns: Mapping[str, Any]) -> Any:
        return evaluate(form.profile, {**columns, **dict(zip(names, places[:, None, some], strict=True))})

    own = {name: box[name] for name in sorted(form.varies_with(space))}
    if not (family := family_of(shapes, places.shape[1], own, accuracy)):
        return {}
    (*parts, exact), known = map(project, family.points), family.interpolation
    terms = {name: np.moveaxis(family.terms([part[name] for part in parts]), 0, -1) for name in exact}
    coefficients = shapes(family.places[: known.terms], family.points[-1])[0]
    largest = max(abs(part[name]).max() for part in parts for name in exact)
    if any(
        abs(terms[name] @ coefficients - exact[name]).max() > 10 * known.slack * largest for name in exact
    ):
        return {}
    bounds = np.column_stack([known.bounds, [known.slack] * 2])
    return terms | {
        places_name(form): places[:, family.places],
        f"{form.name}_checks": known.checks,
        f"{form.name}_box": bounds,
    }


@dataclass(frozen=True)
class InterpolatedForm:
    """What gives the coefficients of a form's terms at any points."""

    values: Callable[[Mapping[str, Array]], Array]
    interpolation: Interpolation

    def coefficients(self, columns: Mapping[str, Array], served: Any) -> Array:
        """The coefficients over (points, terms). `served` is cleared for points that it cannot serve."""
        self.interpolation.check(values := self.values(columns), columns, served)
        return values[:, : self.interpolation.terms]


def interpolated(form: Form, space: Space, moments: Mapping[str, Array]) -> InterpolatedForm | None:
    """A form's interpolation among a model's moments, if it has one. Those of formats 1 and 2 have none."""
    if (box := moments.get(f"{form.name}_box")) is None:
        return None
    names, checks = tuple(sorted(form.varies_with(space))), moments[f"{form.name}_checks"]
    places = dict(zip(form.places(space), moments[places_name(form)], strict=True))
    return InterpolatedForm(
        at_points(form.profile, places), Interpolation(names, box[:, :-1], checks, float(box[0, -1]))
    )
