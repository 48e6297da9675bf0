"""A study's outputs from a reduced model's coordinates, each by the cheapest way that serves it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import is_
from typing import Any

import numpy as np

from liftrom.arrays import Array, Point, columns_of
from liftrom.equations.mesh_values import stated_values
from liftrom.equations.output_evaluator import OutputEvaluator, Reader, Values, values_of
from liftrom.equations.outputs import Output
from liftrom.equations.patches import evaluated
from liftrom.equations.sampling import Sampling
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME
from liftrom.prediction.integral_forms import IntegralForm, integral_form, modes_and_mean, monomials
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories
from liftrom.symbolic.expressions import names_in


@dataclass(frozen=True)
class _Linear:
    """Values that are the sum over the fields of their states times a matrix, plus an offset."""

    rows: list[int]
    matrices: dict[str, Array]
    """Each field's matrix, which is (rows, modes)."""
    offset: Array

    def of(self, run: Trajectories) -> Array:
        """The values over (points, rows, times)."""
        total = self.offset
        for field, matrix in self.matrices.items():
            total = run.times(field, matrix) + total
        return total.swapaxes(1, 2)


@np.errstate(all="ignore")
def _linear(model: ReducedModel, values: Values) -> _Linear | None:
    """The values as one product for each field, or None if they are not linear or need t or a parameter."""
    polynomial = monomials(values.expression, values.samplings, 1)
    if not (polynomial and values.samplings) or not names_in(*polynomial.values()) <= values.positions.keys():
        return None
    if any(operator.ends for operator in values.samplings.values()):
        return None
    matrices, offset = dict[str, Array](), np.zeros(len(values.rows))
    for names, coefficient in polynomial.items():
        factor = evaluated(coefficient, values.positions)
        if not names:
            offset += factor
            continue
        operator = values.samplings[names[0]]
        shapes = factor * (operator.matrix @ modes_and_mean(model, operator.field, operator.nodes)).T
        matrices[operator.field] = np.ascontiguousarray(matrices.get(operator.field, 0) + shapes[:-1].T)
        offset += shapes[-1]
    return _Linear(values.rows, matrices, offset)


class ReducedOutputs:
    """The outputs of one reduced model, with all that depends on the nodes worked out once.

    They are `cheap` if reading them then costs nothing for each node. That holds for values, and for
    integrals that are at most quadratic in the fields. All else takes a pass over the nodes.
    """

    def __init__(self, model: ReducedModel, equation: Equation, outputs: Sequence[Output]) -> None:
        self._model, self._equation, self._count = model, equation, len(outputs)
        # A mesh's stated values lie outside the modes, and only the evaluator adds them.
        projectable = () if equation.fixed_values else outputs
        linear = [
            own for values in values_of(equation, model.space, projectable) if (own := _linear(model, values))
        ]
        forms = {
            row: form
            for row, output in enumerate(projectable)
            if output.kind == "integral" and (form := integral_form(model, equation, output))
        }
        self._linear, self._forms = linear, forms
        self._last: tuple[dict[str, Array], dict[int, IntegralForm]] = {}, forms
        served = {*forms, *(row for own in linear for row in own.rows)}
        self._rest = [row for row in range(len(outputs)) if row not in served]
        self._evaluator = OutputEvaluator(equation, model.space, [outputs[row] for row in self._rest])
        self._sampled = dict[Sampling, Array]()
        self.cheap = all(outputs[row].kind == "value" for row in self._rest)

    def _rotated_forms(self, rotations: Mapping[str, Array]) -> dict[int, IntegralForm]:
        """The integrals for these rotations, which are mostly the very arrays of the call before."""
        last, forms = self._last
        if len(last) != len(rotations) or not all(map(is_, map(last.get, rotations), rotations.values())):
            forms = {row: form.rotated(rotations) for row, form in self._forms.items()}
            self._last = dict(rotations), forms
        return forms

    def read(self, run: Trajectories, points: Sequence[Point], times: Array) -> Array:
        """The outputs of a run at these points and times, over (points, rows, times)."""
        if len(self._linear) == 1 and not (self._forms or self._rest):
            return self._linear[0].of(run)
        out = np.empty((len(points), self._count, len(times)))
        known = {name: column[:, None] for name, column in columns_of(points).items()} | {TIME: times}
        with np.errstate(all="ignore"):
            for own in self._linear:
                out[:, own.rows] = own.of(run)
            for row, form in self._rotated_forms(run.rotations).items():
                out[:, row] = form.of(run.coordinates, known, (len(points), len(times)))
        if self._rest:
            out[:, self._rest] = self._evaluated(run, points, times)
        return out

    def _evaluated(self, run: Trajectories, points: Sequence[Point], times: Array) -> Array:
        coordinates, rotations = run.coordinates, run.rotations

        def reader(field: str, nodes: Any, shapes: Array, matrix: Any = None) -> Reader:
            modes = shapes[:, :-1] @ rotations[field] if field in rotations else shapes[:, :-1]

            def values(some: slice, when: slice) -> Array:
                found = coordinates[field][some, when] @ modes.T + shapes[:, -1]
                stated = stated_values(
                    self._equation, self._model.space, field, points[some], times[when], nodes
                )
                if isinstance(stated, np.ndarray) and matrix is not None:
                    stated = (stated.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(found.shape)
                found += stated
                return found

            return values

        def sampled(operator: Sampling) -> Reader:
            if operator not in self._sampled:
                shapes = modes_and_mean(self._model, operator.field, operator.nodes)
                self._sampled[operator] = operator.matrix @ shapes
            return reader(operator.field, operator.nodes, self._sampled[operator], operator.matrix)

        def fields(field: str, nodes: Any) -> Reader:
            return reader(field, nodes, modes_and_mean(self._model, field, nodes))

        return self._evaluator.read(fields, points, times, sampled=sampled)
