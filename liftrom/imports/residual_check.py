"""Whether imported snapshots solve the study's equation and, if not, why.

A few triples of snapshots are put into the equation. Its residual is tested against the snapshots' own
motion, which is smooth: so noise, and another solver's treatment of the shortest waves, hardly count.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from sympy import S

from liftrom.arrays import Array, Indices
from liftrom.equations.statement import Equation
from liftrom.equations.system import TIME
from liftrom.errors import InputError
from liftrom.imports.runs import ImportedRun
from liftrom.solvers.derivation import discrete_equation
from liftrom.solvers.rates import Rates
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space
from liftrom.symbolic.evaluation import evaluate

_MOST_NODES = 2**20
"""The check holds the whole model's matrices."""
_SOLVES, _DOUBTFUL, _WRONG, _CLEARLY = 0.05, 0.2, 0.3, 5
"""Misfits; and how many times a cause must lower one."""
_COARSE = 1.8
"""Radians from one snapshot to the next, beyond which differences in time tell nothing."""
_TRIPLES, _VALUES = 6, 2**23
_SIDES = {1: (1 / 6, 1 / 4, 0.0), 2: (1 / 12, 1 / 4, 0.0)}
"""By the order of the difference, the outer two rates' weight: in exact, midpoint and leapfrog data."""


@dataclass(frozen=True)
class _Sample:
    states: Array
    """(triples, 3, fields, nodes)"""
    times: Array
    """(triples, 3)"""

    @property
    def gap(self) -> float:
        return float(self.times[0, 1] - self.times[0, 0])

    def difference(self, field: int, order: int) -> Array:
        weights = np.array([-0.5, 0, 0.5] if order == 1 else [1, -2, 1]) / self.gap**order
        return np.einsum("j,tjn->tn", weights, self.states[:, :, field])

    def motion(self, field: int) -> Array:
        """(3 × triples, nodes)"""
        values = self.states[:, :, field].reshape(-1, self.states.shape[-1])
        return values - values.mean(axis=0)

    @cached_property
    def turn(self) -> float:
        """About how many radians the first field turns from one snapshot to the next."""
        bend = np.sqrt(3) * np.linalg.norm(self.difference(0, 2)) * self.gap**2
        return float(2 * np.arcsin(min(1, np.sqrt(bend / (np.linalg.norm(self.motion(0)) or 1)) / 2)))


def _sample(run: ImportedRun, size: int, stride: int) -> _Sample:
    count = int(np.clip(_VALUES // (3 * size * len(run.equation.fields)), 2, _TRIPLES))
    # Unevenly, so that no period of the motion can hide it.
    places = (np.arange(count) + np.arange(1, count + 1) ** 2 * 0.618 % 1) / count
    numbers = (places * (run.timeline.count - 2 * stride)).astype(int)[:, None] + stride * np.arange(3)
    with run.opened() as read:
        states = np.array([[read(n, n + 1)[:, 0] for n in triple] for triple in numbers.tolist()])
    return _Sample(states, run.timeline.times[numbers])


class _Balance:
    """The two sides of an equation at one point, each tested against a sample's motion."""

    def __init__(self, equation: Equation, space: Space, run: ImportedRun) -> None:
        self.rates, self.point, self.equation = Rates(discrete_equation(equation, space)), run.point, equation
        self.linear, self.constant = self.rates.linear(run.point), self.rates.constant(run.point).ravel()
        self.order = 2 if equation.second_order else 1
        moved = {velocity: position for position, velocity in equation.velocities.items()}
        self.fields = [equation.fields.index(moved.get(name, name)) for name in self.rates.driven]

    def _rate(self, y: Array, t: float) -> Array:
        rate = self.linear @ y + self.constant
        for force in self.rates.forces:
            readings = (
                (y if force.read is None else force.read @ y).reshape(-1, force.sites)
                if force.readings
                else ()
            )
            values = {
                **self.point,
                **force.places,
                TIME: t,
                **dict(zip(force.readings, readings, strict=True)),
            }
            outputs = [
                np.broadcast_to(evaluate(output, values).real, force.sites) for output in force.outputs
            ]
            rate += force.spread @ np.concatenate(outputs)
        return rate

    def _tested(self, sample: _Sample, values: Array) -> Array:
        """From (..., driven fields × nodes)."""
        parts = np.split(values, len(self.fields), axis=-1)
        tests = [sample.motion(field) for field in self.fields]
        # A first-order rate is at right angles to its own field's motion.
        tests = [np.vstack(tests)] * len(tests) if self.order == 1 else tests
        return np.concatenate([part @ test.T for part, test in zip(parts, tests, strict=True)], axis=-1)

    def left(self, sample: _Sample) -> Array:
        differences = np.hstack([sample.difference(field, self.order) for field in self.fields])
        return self._tested(sample, (self.rates.mass @ differences.T).T)

    def right(self, sample: _Sample) -> Array:
        """For each of the _SIDES."""
        states = sample.states.reshape(sample.times.size, -1)
        rates = np.array(
            [self._rate(y, t) for y, t in zip(states, sample.times.ravel().tolist(), strict=True)]
        )
        tested = self._tested(sample, rates).reshape(*sample.times.shape, -1)
        return np.einsum("sj,tjm->stm", [[side, 1 - 2 * side, side] for side in _SIDES[self.order]], tested)


def _misfit(left: Array, rights: Array, floor: float = 0.0) -> float:
    sizes = [np.max([np.linalg.norm(left), np.linalg.norm(right), floor]) or 1 for right in rights]
    misfit = min(np.linalg.norm(left - right) / size for right, size in zip(rights, sizes, strict=True))
    return float(misfit) if np.isfinite(misfit) else 1.0


def _factor(target: Array, part: Array) -> float:
    return float(np.vdot(part, target) / (np.vdot(part, part) or np.inf))


def _orders(space: Space) -> Iterator[tuple[str, Indices]]:
    if isinstance(space, Grid) and len(space.shape) > 1:
        numbers = np.arange(space.size)
        cause = 'the nodes were in the other order (set order = "{}", or transpose each to have x first)'
        yield cause.format("F"), numbers.reshape(space.shape, order="F").ravel()
        if space.shape != space.shape[::-1]:
            yield cause.format("C"), numbers.reshape(space.shape).ravel(order="F")
    elif not isinstance(space, Grid):
        cause = "the nodes were in another order, {} (renumber them, or save their positions too)"
        yield cause.format("the reverse"), np.arange(space.size)[::-1]
        for keys in (space.positions.T, space.positions.T[::-1]) if space.axis_names else ():
            yield cause.format("that of their positions"), np.argsort(np.lexsort(keys))


class _Inquiry:
    def __init__(self, equation: Equation, space: Space, run: ImportedRun) -> None:
        self.space, self.run = space, run
        self.whole, self.bare = (
            _Balance(e, space, run) for e in (equation, replace(equation, potential=S.Zero))
        )

    def misfit(self, sample: _Sample) -> float:
        """Near rest, large forces cancel, and what is left of them is the error of the discretisation."""
        floor = 0.2 * float(np.linalg.norm(self.bare.right(sample)[0]))
        return _misfit(self.whole.left(sample), self.whole.right(sample), floor)

    def _transposed(self, stride: int) -> Iterator[tuple[float, str]]:
        run = self.run
        for layout in ("time-by-node", "node-by-time"):
            files = tuple(replace(file, source=replace(file.source, layout=layout)) for file in run.files)
            if layout != run.source.layout and len(run.saved) in {int(np.prod(s)) for s in run.shapes}:
                try:
                    sample = _sample(replace(run, files=files), self.space.size, stride)
                except InputError:
                    continue
                yield self.misfit(sample), f'it were transposed (set layout = "{layout}")'

    def _rescaled(self, sample: _Sample) -> tuple[float, str]:
        def misfit(factor: float) -> float:
            scaled = replace(sample, states=factor * sample.states)
            return _misfit(self.whole.left(scaled), self.whole.right(scaled))

        best = min(np.geomspace(1e-3, 1e3, 25), key=misfit)
        for width in (1.78, 1.16, 1.04):
            best = min(best * np.geomspace(1 / width, width, 9), key=misfit)
        return misfit(best), f"its values were multiplied by about {best:.2g} (check their scale and units)"

    def causes(self, sample: _Sample, stride: int) -> Iterator[tuple[float, str]]:
        """The misfit that is left if each is so."""
        yield from self._transposed(stride)
        for cause, order in _orders(self.space):
            yield self.misfit(replace(sample, states=sample.states[..., order])), cause
        left, whole, bare = self.whole.left(sample), self.whole.right(sample), self.bare.right(sample)
        if (factor := _factor(whole[0], left)) > 0:
            spacing = self.run.timeline.spacing * factor ** (-1 / self.whole.order)
            cause = f"the time step between snapshots were {spacing:.3g}, not {self.run.timeline.spacing:.3g}"
            yield _misfit(factor * left, whole), f"{cause} (correct `times`)"
        elif self.whole.order == 1:
            yield _misfit(-left, whole), "time ran the other way (save the complex conjugate)"
        potential = whole - bare
        if (factor := _factor(left - potential[0], bare[0])) > 0:
            cause = f"the stiffness were scaled by {factor:.3g} (check the wave speed and the domain)"
            yield _misfit(left, factor * bare + potential), cause
        if potential.any():
            factor = _factor(left - bare[0], potential[0])
            cause = f"the potential were scaled by {factor:.3g} (check it, and the run's parameters)"
            yield _misfit(left, bare + factor * potential), cause
            yield self._rescaled(sample)

    def velocity_misfit(self, sample: _Sample) -> float:
        """Of the velocities that came in files, against the differences of their fields."""
        fields, misfits = self.run.equation.fields, [0.0]
        for position, velocity in self.run.equation.velocities.items():
            if velocity not in self.run.derived:
                tests, own = (
                    sample.motion(fields.index(position)).T,
                    sample.states[:, :, fields.index(velocity)],
                )
                means = np.einsum("sj,tjn->stn", [[side, 1 - 2 * side, side] for side in _SIDES[1]], own)
                misfits.append(_misfit(sample.difference(fields.index(position), 1) @ tests, means @ tests))
        return max(misfits)


def check_solves(equation: Equation, space: Space, run: ImportedRun) -> str | None:
    """Refuse the run where a cause clearly fits. Returns any lesser doubt, in words."""
    if space.size > _MOST_NODES or run.timeline.count < 3:
        return None
    inquiry, take, tried = _Inquiry(equation, space, run), partial(_sample, run, space.size), []
    # Where snapshots are close, their differences are mostly noise or rounding.
    for stride in (n for n in (1, 4, 16, 64) if n == 1 or 8 * n <= run.timeline.count):
        sample = take(stride)
        if not np.ptp(sample.states[:, :, 0], axis=(0, 1)).max() > 1e-9 * abs(sample.states[:, :, 0]).max():
            return None
        tried.append((inquiry.misfit(sample), stride, sample.turn))
        if tried[-1][0] < _SOLVES:
            break
    misfit = min(tried)[0]
    if misfit < _SOLVES:
        if sample.turn < 1 and (off := inquiry.velocity_misfit(sample)) > _WRONG:
            cause = f"the velocities are {off:.0%} off the rate at which {run.source} changes."
            return f"{run.table}: {cause} Check that they are not swapped with the fields, nor momenta."
        return None
    stride = next((stride for _, stride, turn in tried if 0.1 < turn < 1), 1)
    sample = take(stride)
    with np.errstate(all="ignore"):
        causes = sorted(cause for cause in inquiry.causes(sample, stride) if np.isfinite(cause[0]))
    fitting = [text for left, text in causes if left < min(misfit / _CLEARLY, 2 * causes[0][0] + 0.005, 0.1)]
    stated = f"{run.source} does not solve this equation: the two sides differ by {misfit:.0%}."
    rearranged = bool(fitting) and any(word in fitting[0] for word in ("transposed", "order"))
    if not rearranged and min(turn for *_, turn in tried) > _COARSE:
        return None
    excuse = "Snapshots that are noisy, or too far apart to show the motion, can look like this too."
    if fitting and misfit > 2 * _SOLVES:
        stated += f" It would if {'; or if '.join(fitting)}."
        # Snapshots a whole period apart look like slow ones.
        aliased = _factor(inquiry.whole.right(sample)[0], inquiry.whole.left(sample)) * sample.turn**2 > 9
        if misfit > _WRONG and (rearranged or not aliased):
            raise run.error(stated)
    elif misfit > _DOUBTFUL:
        stated += " Check the potential, the boundary, the times and the order of the nodes."
    else:
        return None
    return f"{run.table}: {stated} {excuse}"
