"""Forces that point out of the bases, which a twin in the same bases cannot see.

A source, an end value or a coefficient whose shape changes with a parameter may push the field where no
snapshot has been. The full equation's residual along a prediction shows that. Its size is turned into an
error by the response of the linear equation, (σM - A)⁻¹, at a rate σ of half the motion's own frequency.
That response is taken on a few random test vectors, so it is solved for only once (Smetana, Zahm and Patera
2019).
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import sparse
from sympy import Add, Expr

from liftrom.arrays import Array, Indices, Point
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME
from liftrom.prediction.estimate import some_times, squared_motion
from liftrom.prediction.trained import Trained
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.trajectories import Trajectories
from liftrom.solvers.derivation import discrete_equation
from liftrom.solvers.rates import Rates
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL, Space, places_of
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in
from liftrom.yardsticks import yardstick

_TESTS, _TIMES, _LOAD_SITES = 6, 4, 256
_FACTORED_UP_TO = 20_000
"""Nodes of a grid with several axes. Beyond that the response is found by iteration."""


def _shaped(equation: Equation, space: Space) -> Iterator[tuple[str, Expr]]:
    """Each part of the equation that has a shape in space, with the words for it."""
    places, given = set(places_of(space)), [part for pair in equation.pairs for part in pair.given]
    coefficients = [
        *(("the wave speed", gradient) for gradient in equation.gradients.values()),
        *(("the potential", term) for term in Add.make_args(equation.potential)),
        *(
            (f"the {key}", getattr(pair, key))
            for pair in equation.pairs
            for key in ("damping", "density", "viscosity")
        ),
    ]
    yield from ((words, part) for words, part in coefficients if names_in(part) & places)
    yield from (("the source", pair.source) for pair in equation.pairs)
    yield from (("the value at an end", end.value) for end in equation.conditions)
    for part in given:
        if part.role == "load" or len({other.name for other in given if other.role == part.role}) > 1:
            yield f"the {part.role}", part.coefficient


def shaping_parameters(equation: Equation, space: Space, varied: Sequence[str]) -> dict[str, list[str]]:
    """Those of the `varied` parameters that change the shape of a force, each with the forces' names."""
    parts = list(_shaped(equation, space))
    named = {name: list(dict.fromkeys(w for w, part in parts if name in names_in(part))) for name in varied}
    return {name: words for name, words in named.items() if words}


class _MissedForces:
    """The error that a model's run has from the forces outside its bases. Its bases must be in memory."""

    def __init__(self, equation: Equation, model: ReducedModel, centre: Point, frequency: float) -> None:
        self._equation, self._model, self._centre, self._rate = equation, model, centre, frequency / 2
        self._rates = Rates(discrete_equation(equation, model.space))
        self._modes = [np.ascontiguousarray(model.modes(name, ALL)) for name in self._rates.driven]
        self._last: tuple[Any, list[Array]] | None = None

    def _solve(self, matrix: sparse.csr_array, sides: Array) -> Array:
        space = self._model.space
        if not (isinstance(space, Grid) and len(space.shape) > 1 and space.size > _FACTORED_UP_TO):
            return np.asarray(scipy.sparse.linalg.splu(matrix.tocsc()).solve(sides))
        inverse = sparse.diags_array(1 / matrix.diagonal())
        solve = scipy.sparse.linalg.bicgstab
        return np.transpose([solve(matrix, side, rtol=1e-2, maxiter=200, M=inverse)[0] for side in sides.T])

    @cached_property
    def _tests(self) -> Array:
        """Vectors whose products with a force give its response: (unknowns, judged fields × tests)."""
        rates, equation, space = self._rates, self._equation, self._model.space
        random, root = np.random.default_rng(0), np.sqrt(space.weights(ALL).clip(min=0) / _TESTS)[:, None]
        sides = np.zeros((len(rates.driven), space.size, len(equation.judged), _TESTS))
        for number, parts in enumerate(equation.judged.values()):
            for part in parts:
                row, moved = (
                    rates.driven.index(equation.velocities.get(part, part)),
                    part in equation.velocities,
                )
                sides[row, :, number] = (
                    root * random.choice([-1, 1], (space.size, _TESTS)) / self._rate**moved
                )
        linear = rates.linear(self._centre) @ (rates.own + rates.moved / self._rate)
        matrix = sparse.csr_array((self._rate * rates.mass_at(self._centre) - linear).T)
        return self._solve(matrix, sides.reshape(matrix.shape[0], -1))

    def _outside(self, point: Point) -> list[Array]:
        """For each driven field, the test vectors less what the projection at this point balances."""
        mass, size = sparse.csr_array(self._rates.mass_at(point)), self._model.space.size
        if not self._last or not np.array_equal(self._last[0], mass.data):
            found = []
            for number, modes in enumerate(self._modes):
                rows = slice(number * size, (number + 1) * size)
                weighted, tests = mass[rows, rows] @ modes, self._tests[rows]
                found.append(tests - modes @ np.linalg.lstsq(modes.T @ weighted, weighted.T @ tests)[0])
            self._last = mass.data, found
        return self._last[1]

    def _telling_times(self, point: Point, times: Array) -> Indices:
        """A few saved times, and those at which each load is largest, since it may be a short pulse."""
        chosen = some_times(0, len(times), _TIMES).tolist()
        for load in (force for force in self._rates.forces if not force.readings):
            sites = slice(None, None, load.sites // _LOAD_SITES + 1)
            places = {name: values[sites] for name, values in load.places.items()}
            values = evaluate(load.outputs[0], {**point, **places, TIME: times[:, None]})
            chosen.append(int(np.nan_to_num(abs(values)).max(axis=1).argmax()))
        return np.unique(chosen)

    @np.errstate(all="ignore")
    def distances(self, point: Point, states: dict[str, Array], times: Array) -> Array:
        """For each judged field, the distance that the missed force causes. States are (times, modes)."""
        model, when = self._model, self._telling_times(point, times)
        fields = [states[n][when] @ model.modes(n, ALL).T + model.mean(n, ALL) for n in self._equation.fields]
        pairs = zip(np.hstack(fields), times[when].tolist(), strict=True)
        forces = np.array([self._rates.rate(y, point, t) for y, t in pairs])
        responses = (forces @ np.vstack(self._outside(point))).reshape(len(when), -1, _TESTS)
        return np.nan_to_num(np.sqrt((responses**2).sum(axis=2).mean(axis=0)), posinf=0)


def _typical_frequency(equation: Equation, states: dict[str, Array], times: Array) -> float:
    """The root mean square frequency of some runs, whose states are (points, times, modes)."""
    parts = [part for names in equation.judged.values() for part in names]
    finite = {name: np.nan_to_num(values) for name, values in states.items()}
    speeds = (
        finite[equation.velocities[n]]
        if n in equation.velocities
        else np.diff(finite[n], axis=1) / np.ptp(times[:2])
        for n in parts
    )
    speed = sum((values**2).sum(axis=2).mean() for values in speeds)
    motion = sum(squared_motion(finite[name]).mean() for name in parts)
    return max(float(np.sqrt(speed / motion)) if motion else 0.0, 2 / float(np.ptp(times)))


def measure_missed(rom: Trained, points: Sequence[Point], finer: Trajectories) -> Array:
    """For each point, the error that forces outside the twin's bases cause in its run. It takes all nodes."""
    assert rom.twin
    equation, times, states, found = rom.equation, rom.timeline.times, finer.states, np.zeros(len(points))
    forces = _MissedForces(equation, rom.twin, rom.training[0], _typical_frequency(equation, states, times))
    for index in np.flatnonzero(np.isnan(finer.diverged_at)).tolist():
        own = {name: values[index] for name, values in states.items()}
        distances = forces.distances(points[index], own, times)
        for (field, names), distance in zip(equation.judged.items(), distances, strict=True):
            motion = math.sqrt(sum(squared_motion(own[name][None])[0] for name in names))
            whole = math.sqrt(motion**2 + sum(rom.twin.mean_norms[name] for name in names))
            size = math.hypot(yardstick(whole, motion, rom.experience.motions.get(field, 0.0)), distance)
            found[index] = max(found[index], distance / size if distance > 1e-8 * whole else 0.0)
    return found
