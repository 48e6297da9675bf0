"""One stage of a run through windows in time: its step, its quadratic energy, and the way into it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from liftrom.arrays import Array
from liftrom.reduction.integrators.scalar import ScalarStep
from liftrom.reduction.separated import Affine, Blocks, Separation, Terms, add_to, stacked
from liftrom.reduction.trajectories import Fields
from liftrom.reduction.windows import Window
from liftrom.solvers.timeline import Timeline


class _Energy:
    """Terms of degree up to 2, in a step's rotated modes. A gradient's blocks count as their energy."""

    def __init__(self, blocks: Blocks, rotations: Mapping[str, Array], count: int) -> None:
        """`count` is the length of θ."""
        terms = dict[tuple[str, ...], Affine]()
        for (target, fields, _), parts in blocks.items():
            names = (*filter(None, [target]), *fields)
            for number, values in parts.items():
                for name in names:
                    values = np.moveaxis(values, 0, -1) @ rotations[name]
                add_to(terms.setdefault(names, {}), number, values / (len(names) if target else 1))
        self._constant = stacked(terms.pop((), {}), count, 1)[:, 0]
        self._linear = {
            names[0]: stacked(own, count).T / 2 for names, own in terms.items() if len(names) == 1
        }
        self._quadratic = {
            names: (np.array(list(own)), np.hstack(list(own.values())))
            for names, own in terms.items()
            if len(names) == 2
        }

    def __call__(self, theta: Array, early: Fields, late: Fields) -> Array:
        """The energy of states (points, times, rank). A staggered step pairs those of two whole steps."""
        shape = next(iter(early.values())).shape[:2]
        shares = np.empty((*shape, len(self._constant)))
        shares[:] = self._constant
        for name, matrix in self._linear.items():
            shares += (early[name] + late[name]) @ matrix
        for (left, right), (numbers, matrices) in self._quadratic.items():
            for a, b in (orders := ((early, late), (late, early))[: 1 + (left != right)]):
                products = (a[left].reshape(-1, len(matrices)) @ matrices).reshape(*shape, len(numbers), -1)
                shares[..., numbers] += np.vecdot(products, b[right][:, :, None]) / len(orders)
        return np.asarray(np.vecdot(shares, theta[:, None]))


class Stage:
    """One window's step, or the global model's, with what it takes to enter and to leave it."""

    def __init__(
        self, separation: Separation, terms: Terms, window: Window | None, timeline: Timeline
    ) -> None:
        self.step, system = ScalarStep(separation, terms, timeline.step, timeline.staggered), terms.system
        self._terms, self._count, rotations = terms, separation.count, self.step.modal.rotations
        self.modes = {n: window.modes_of(system, n) @ own if window else own for n, own in rotations.items()}
        """The matrices that take each field from the step's coordinates to the global ones."""
        self.centres = window.centres if window else dict.fromkeys(system.fields, np.zeros(terms.rank))
        self.energy = _Energy(terms.energy | terms.expansion, rotations, self._count)
        self.stiffness = {name: np.zeros(self._count) for name in system.fields}
        """The vectors whose product with θ is the energy of one unit in a typical mode of each field."""
        for block, parts in terms.energy.items():
            for number, matrix in parts.items() if block.fields[1:] == block.fields[:1] != () else ():
                self.stiffness[block.fields[0]][number] += np.trace(matrix) / len(matrix)
        self._switches = dict[Stage | None, dict[str, tuple[Array, Array]]]()

    @cached_property
    def expansion(self) -> _Energy:
        return _Energy(self._terms.expansion, self.step.modal.rotations, self._count)

    def _switch(self, name: str, earlier: "Stage | None") -> tuple[Array, Array]:
        """The affine map from a field's earlier coordinates y to these, and then to |y + shift|² - |y|²."""
        modes = earlier.modes[name] if earlier else np.eye(len(self.modes[name]))
        shift = (earlier.centres[name] if earlier else 0) - self.centres[name]
        wanted = np.column_stack([self.modes[name], 2 * shift])
        return modes.T @ wanted, np.append(shift @ self.modes[name], shift @ shift)

    def entered(self, theta: Array, fields: Fields, earlier: "Stage | None") -> tuple[Fields, Array]:
        """The earlier stage's fields, or the global ones, projected on this stage; and the energy lost."""
        if earlier not in self._switches:
            self._switches[earlier] = {name: self._switch(name, earlier) for name in fields}
        inside, lost = Fields(), np.zeros(len(theta))
        for name, (matrix, offset) in self._switches[earlier].items():
            both = fields[name] @ matrix + offset
            inside[name] = own = both[:, :-1]
            squares = np.vecdot(fields[name], fields[name]) + both[:, -1] - np.vecdot(own, own)
            lost += np.maximum(squares, 0) * abs(theta @ (earlier or self).stiffness[name])
        return inside, lost
