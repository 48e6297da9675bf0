"""An equation's forces, laid out in panels for Newton's method, with their tangents."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from liftrom.arrays import Array
from liftrom.equations.mesh_values import added_by_fixed_values
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.panels import Panels, panels_of
from liftrom.solvers.rates import Force
from liftrom.solvers.scheme import FullRun
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.sites import POINTS
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol


def _with_stride(matrix: sparse.sparray, sites: int, count: int) -> sparse.csr_array:
    """Operators stacked by `sites` rows, as `count` operators of whole panels. Those added are empty."""
    entries = sparse.coo_array(matrix)
    rows = entries.row // sites * padded(sites) + entries.row % sites
    return sparse.csr_array((entries.data, (rows, entries.col)), (count * padded(sites), matrix.shape[1]))


def _joined(operators: list[tuple[sparse.csr_array, int]]) -> Panels:
    """The panels of matrices that lie one below the other, each stacked from so many operators."""
    parts = [panels_of(*entry) for entry in operators] or [panels_of(sparse.csr_array((0, 1)))]
    if len(parts) == 1:
        return parts[0]
    rows = np.cumsum([0, *(len(part.rows) * LANES for part in parts)])
    vectors = np.cumsum([0, *(len(part.columns) for part in parts)])
    values = aligned_zeros(vectors[-1], LANES)
    np.concatenate([part.values for part in parts], out=values)
    return Panels(
        np.concatenate([part.rows + row for part, row in zip(parts, rows, strict=False)]),
        np.concatenate([[0], *(part.starts[1:] + n for part, n in zip(parts, vectors, strict=False))]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.blocks + n for part, n in zip(parts, vectors, strict=False)]),
        values,
    )


def _with_guard(force: Force, run: FullRun) -> Force:
    """The force with one more output, which is positive unless an element has turned inside out."""
    equation, mesh = run.equation, run.space
    assert isinstance(mesh, Mesh)
    whole = {
        symbol(name): symbol(name) + added_by_fixed_values(equation, mesh, field, equation.derivative(name))
        for name, field in equation.slopes.items()
    }
    outputs = (*force.outputs, equation.positive.xreplace(whole))
    return replace(force, outputs=outputs, places=mesh.site_sets[POINTS].places)


class ForceLayout:
    """A force with the matrices to its inputs and from its outputs, in which each takes whole panels."""

    def __init__(self, force: Force, run: FullRun) -> None:
        self.sites, self.stride, self.forces = force.sites, padded(force.sites), len(force.outputs)
        needed = names_in(run.equation.positive)
        self.guarded = bool(needed) and needed <= set(force.readings)
        self.force = _with_guard(force, run) if self.guarded else force
        self.strains = [name in needed for name in force.readings]
        self.function, self.constants = self.force.loop
        size = force.spread.shape[0]
        read = (
            sparse.eye_array(len(force.readings) * self.sites, 2 * size) if force.read is None else force.read
        )
        self.read = _with_stride(sparse.csr_array(read)[:, :size], self.sites, len(self.function.inputs))
        self.spread = _with_stride(force.spread.T, self.sites, len(self.function.outputs))

    @cached_property
    def _spread_rows(self) -> sparse.csr_array:
        return sparse.csr_array(self.spread.T)

    def held_inputs(self, run: FullRun) -> Array:
        """The inputs that no field changes, as (inputs, stride)."""
        inputs = np.zeros((len(self.function.inputs), self.stride))
        for row, name in zip(inputs, self.function.inputs, strict=True):
            if name in self.constants:
                row[: self.sites] = evaluate(self.constants[name], {**run.point, **self.force.places})
        return inputs

    def tangent(self, inputs: Array, parameters: Array) -> sparse.csr_array:
        """The force's derivative by the positions, from central differences of its compiled loop.

        It only steers the iteration, so ten digits are plenty. Deriving and compiling the 45 second
        derivatives of a solid's energy would take longer than most runs.
        """
        count, sites = len(self.force.readings), self.sites
        inputs, point = inputs[:, :sites], dict(zip(self.function.parameters, parameters, strict=False))
        sizes, slopes = abs(inputs[:count]).max(axis=1), np.zeros((self.forces, count, sites))
        # A solid's slopes are added to 1, so a nudge must not shrink with them.
        sizes = np.maximum(np.maximum(sizes, 1e-3 * sizes.max()), self.strains)
        for reading, size in enumerate(sizes):
            nudged = np.stack([inputs, inputs], axis=1)
            nudged[reading] += [[1e-5 * size], [-1e-5 * size]]
            ahead, behind = self.function(nudged, point)[: self.forces].swapaxes(0, 1)
            slopes[:, reading] = (ahead - behind) / (2e-5 * size)
        if self.force.read is not None:  # It has an output for each reading, and their slopes are symmetric.
            slopes = (slopes + slopes.swapaxes(0, 1)) / 2
        output, read, site = np.nonzero(np.isfinite(slopes) & (slopes != 0))
        places = (output * self.stride + site, read * self.stride + site)
        pointwise = sparse.csr_array(
            (slopes[output, read, site], places), (self.spread.shape[0], self.read.shape[0])
        )
        return self._spread_rows @ pointwise @ self.read


def lay_out(forces: Sequence[Force], run: FullRun) -> tuple[list[ForceLayout], Panels, Panels]:
    """The forces' layouts, and the kernel's `read` and `spread`. None of them depends on the parameters."""
    layouts = [ForceLayout(force, run) for force in forces]
    read = _joined([(own.read, max(1, len(own.function.inputs))) for own in layouts])
    return layouts, read, _joined([(own.spread, len(own.function.outputs)) for own in layouts])
