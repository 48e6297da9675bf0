"""Whether imported snapshots solve the study's equation and, if not, why.

A few triples of snapshots are put into the equation. Its residual is tested against the snapshots' own
motion, which is smooth: so noise, and another solver's treatment of the shortest waves, hardly count.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from sympy import S

from liftrom.arrays import Indices
from liftrom.equations.statement import Equation
from liftrom.errors import InputError
from liftrom.imports.balance import (
    COARSE,
    Balance,
    Sample,
    best_factor,
    relative_misfit,
    strides,
    take_sample,
)
from liftrom.imports.runs import ImportedRun
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import Space

_SOLVES, _DOUBTFUL, _WRONG = 0.05, 0.2, 0.3
_CLEARLY = 5
"""How many times a cause must lower the misfit."""


@dataclass(frozen=True)
class Doubt:
    words: str
    has_cause: bool
    """Whether the words name a cause that fits. Another check may find one where they do not."""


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
            Balance(e, space, run) for e in (equation, replace(equation, potential=S.Zero))
        )

    def misfit(self, sample: Sample) -> float:
        """Near rest, large forces cancel, and what is left of them is the error of the discretisation."""
        floor = 0.2 * float(np.linalg.norm(self.bare.right(sample)[0]))
        return relative_misfit(self.whole.left(sample), self.whole.right(sample), floor)

    def _transposed(self, stride: int) -> Iterator[tuple[float, str]]:
        run = self.run
        for layout in ("time-by-node", "node-by-time"):
            files = tuple(replace(file, source=replace(file.source, layout=layout)) for file in run.files)
            if layout != run.source.layout and len(run.saved) in {int(np.prod(s)) for s in run.shapes}:
                try:
                    sample = take_sample(replace(run, files=files), stride)
                except InputError:
                    continue
                yield self.misfit(sample), f'it were transposed (set layout = "{layout}")'

    def _retimed(self, sample: Sample, guess: float) -> tuple[float, str]:
        """The best spacing near a guess. It also moves derived velocities, and the times of any source."""
        timeline, fields = self.run.timeline, self.run.equation.fields

        def misfit(spacing: float) -> float:
            factor = spacing / timeline.spacing
            scales = np.array([[1 / factor if name in self.run.derived else 1] for name in fields])
            retimed = Sample(
                scales * sample.states, timeline.start + factor * (sample.times - timeline.start)
            )
            return relative_misfit(self.whole.left(retimed), self.whole.right(retimed))

        near = guess * np.geomspace(0.7, 1.4, 9)
        best = min(
            {guess, *(float(f"{spacing:.{digits}g}") for spacing in near for digits in (1, 2))}, key=misfit
        )
        cause = f"the time step between snapshots were {best:.3g}, not {timeline.spacing:.3g}"
        return misfit(best), f"{cause} (correct `times`)"

    def _rescaled(self, sample: Sample) -> tuple[float, str]:
        def misfit(factor: float) -> float:
            scaled = replace(sample, states=factor * sample.states)
            return relative_misfit(self.whole.left(scaled), self.whole.right(scaled))

        best = min(np.geomspace(1e-3, 1e3, 25), key=misfit)
        for width in (1.78, 1.16, 1.04):
            best = min(best * np.geomspace(1 / width, width, 9), key=misfit)
        # Huge values make any source negligible, and tiny ones any nonlinearity. Only a true minimum counts.
        left = misfit(best) if 2 * misfit(best) < min(misfit(best / 10), misfit(best * 10)) else 1.0
        return left, f"its values were multiplied by about {best:.2g} (check their scale and units)"

    def causes(self, sample: Sample, stride: int) -> Iterator[tuple[float, str]]:
        """Each possible cause, with the misfit that would be left if it were so."""
        yield from self._transposed(stride)
        for cause, order in _orders(self.space):
            yield self.misfit(replace(sample, states=sample.states[..., order])), cause
        left, whole, bare = self.whole.left(sample), self.whole.right(sample), self.bare.right(sample)
        if (factor := best_factor(whole[0], left)) > 0:
            yield self._retimed(sample, self.run.timeline.spacing * factor ** (-1 / self.whole.order))
        elif self.whole.order == 1:
            yield relative_misfit(-left, whole), "time ran the other way (save the complex conjugate)"
        potential = whole - bare
        if (factor := best_factor(left - potential[0], bare[0])) > 0:
            cause = f"the stiffness were scaled by {factor:.3g} (check the wave speed and the domain)"
            # A solid's stiffness is all in its potential, and then only the source is left to scale.
            if not self.bare.rates.linear(self.run.point)[:, : self.run.size].count_nonzero():
                cause = f"the source were scaled by {factor:.3g} (check it, and any loads)"
            yield relative_misfit(left, factor * bare + potential), cause
        if potential.any():
            factor = best_factor(left - bare[0], potential[0])
            cause = f"the potential were scaled by {factor:.3g} (check it, and the run's parameters)"
            yield relative_misfit(left, bare + factor * potential), cause
            yield self._rescaled(sample)


def check_solves(equation: Equation, space: Space, run: ImportedRun) -> Doubt | None:
    """Refuse the run where a cause clearly fits. Returns any lesser doubt."""
    inquiry, tried = _Inquiry(equation, space, run), []
    for stride in strides(run):
        if (sample := take_sample(run, stride)).is_at_rest:
            return None
        if (misfit := inquiry.misfit(sample)) < _SOLVES:
            return None
        turn = np.pi if inquiry.whole.is_driven_too_fast(sample) else sample.turn
        tried.append((misfit, stride, turn))
    misfit = min(tried)[0]
    stride = next((stride for _, stride, turn in tried if 0.1 < turn < 1), 1)
    sample = take_sample(run, stride)
    with np.errstate(all="ignore"):
        causes = sorted(cause for cause in inquiry.causes(sample, stride) if np.isfinite(cause[0]))
    fitting = [text for left, text in causes if left < min(misfit / _CLEARLY, 2 * causes[0][0] + 0.005, 0.1)]
    stated = f"{run.source} does not solve this equation: the two sides differ by {misfit:.0%}."
    rearranged = bool(fitting) and any(word in fitting[0] for word in ("transposed", "order"))
    if not rearranged and min(turn for *_, turn in tried) > COARSE:
        return None
    excuse = "Snapshots that are noisy, or too far apart to show the motion, can look like this too."
    if fitting and misfit > 2 * _SOLVES:
        stated += f" It would if {'; or if '.join(fitting)}."
        # Snapshots a whole period apart look like slow ones.
        aliased = best_factor(inquiry.whole.right(sample)[0], inquiry.whole.left(sample)) * sample.turn**2 > 9
        if misfit > _WRONG and (rearranged or not aliased):
            raise run.error(stated)
        return Doubt(f"{stated} {excuse}", True)
    advice = "Check the potential, the boundary, the times and the order of the nodes."
    return Doubt(f"{stated} {advice} {excuse}", False) if misfit > _DOUBTFUL else None
