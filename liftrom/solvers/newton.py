"""The midpoint rule by Newton's method, for second-order equations on the quadrature points of a mesh.

The kernel (kernels/newton_steps.py) steps with the factors that it is given. This module lays the equation
out for it, and factors the tangent anew when the kernel asks.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from liftrom.arrays import Array
from liftrom.equations.mesh_values import added_by_fixed_values
from liftrom.kernels import newton_steps as kernel
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.panels import Panels, SymmetricFactors, panel_factors, panels_of
from liftrom.solvers.derivation import parameters_of
from liftrom.solvers.rates import Force, rates_of
from liftrom.solvers.scheme import FullRun, StepFailed
from liftrom.spaces.elements import describe_place
from liftrom.spaces.fill import factor_entries
from liftrom.spaces.mesh import Mesh, symmetric_factors
from liftrom.spaces.sites import POINTS
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import names_in, symbol

_ATTEMPTS = 10
"""The most factorisations in one step."""
_UNRESOLVED = 1e-12
"""The share of a body's size below which a displacement may drown in the round-off of F = I + grad u."""


def takes_newton(run: FullRun) -> bool:
    """Whether the run is one for this module. Its tangent is then symmetric."""
    on_points = isinstance(run.space, Mesh) and POINTS in run.space.site_sets
    return on_points and all(pair.velocity and pair.scale == 1 for pair in run.equation.pairs)


def newton_doubles(run: FullRun) -> float:
    """The doubles for each unknown: the factors, SuperLU's own copy, and the operators in three forms."""
    assert isinstance(run.space, Mesh)
    mesh, fields = run.space, len(run.equation.pairs)
    operators = sum(matrix.nnz for matrix in mesh.site_sets[POINTS].operators.values())
    matrices = 10 * factor_entries(mesh) * fields**2 + (16 * operators + 16 * mesh.stiffness.nnz) * fields
    return matrices / mesh.size + 3 * kernel.SWEEPS * fields


def _with_stride(matrix: sparse.sparray, sites: int, count: int) -> sparse.csr_array:
    """Operators stacked by `sites` rows, as `count` operators of whole panels. Those added are empty."""
    entries = sparse.coo_array(matrix)
    rows = entries.row // sites * padded(sites) + entries.row % sites
    return sparse.csr_array((entries.data, (rows, entries.col)), (count * padded(sites), matrix.shape[1]))


def _joined(operators: list[tuple[sparse.csr_array, int]]) -> Panels:
    """The panels of matrices that lie one below the other, each stacked from so many operators."""
    parts = [panels_of(*entry) for entry in operators] or [panels_of(sparse.csr_array((0, 1)))]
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


class _Layout:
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
        sizes = np.maximum(np.maximum(sizes, 1e-3 * sizes.max()), self.strains) * sizes.any()
        for reading, size in enumerate(sizes[sizes > 0]):
            nudged = np.stack([inputs, inputs], axis=1)
            nudged[reading] += [[1e-5 * size], [-1e-5 * size]]
            ahead, behind = self.function(nudged, point)[: self.forces].swapaxes(0, 1)
            slopes[:, reading] = (ahead - behind) / (2e-5 * size)
        output, reading, site = np.nonzero(np.isfinite(slopes) & (slopes != 0))
        places = (output * self.stride + site, reading * self.stride + site)
        pointwise = sparse.csr_array(
            (slopes[output, reading, site], places), (self.spread.shape[0], self.read.shape[0])
        )
        return sparse.csr_array(self.spread.T) @ pointwise @ self.read


class NewtonStepper:
    def __init__(self, run: FullRun, state: Array) -> None:
        assert isinstance(run.space, Mesh)
        rates, h = rates_of(run.discrete), run.dt / 2
        self.run, self.size = run, (size := rates.shape[0])
        self.layouts = [_Layout(force, run) for force in rates.forces]
        linear, mass, width = rates.linear(run.point), rates.mass_at(run.point), padded(size)
        self.matrix = sparse.csr_array(mass / h - linear[:, size:] - h * linear[:, :size])
        start = sparse.hstack([linear[:, :size], sparse.csr_array((size, width - size)), mass / h], "csr")
        vectors, constant = aligned_zeros(kernel.VECTORS, width), aligned_zeros(width)
        vectors[kernel.Q, :size], velocities = state.reshape(2, -1)
        vectors[[kernel.P, kernel.V, kernel.BEFORE], :size] = velocities
        constant[:size] = rates.constant(run.point).ravel()
        table, parameters, inputs, outputs = [], list[float](), 0, 0
        for own in self.layouts:
            values, clock = parameters_of(own.function, own.constants, run.point)
            guard = outputs + own.forces * own.stride if own.guarded else -1
            where = (inputs, outputs, own.stride, own.sites, len(parameters), len(parameters) + clock, guard)
            table.append((own.function.address, *where))
            inputs, outputs = inputs + own.read.shape[0], outputs + own.spread.shape[0]
            parameters += list(values)
        self.newton = kernel.Newton(
            vectors=vectors,
            history=aligned_zeros(kernel.SWEEPS, 2, width),
            sums=aligned_zeros(width, LANES),
            counts=np.array([run.first_step, kernel.SWEEPS, 0]),
            constant=constant,
            start=panels_of(start),
            matrix=panels_of(self.matrix),
            read=_joined([(own.read, max(1, len(own.function.inputs))) for own in self.layouts]),
            spread=_joined([(own.spread, len(own.function.outputs)) for own in self.layouts]),
            inputs=aligned_zeros(inputs),
            held_inputs=np.concatenate(
                [np.zeros(0), *(own.held_inputs(run).ravel() for own in self.layouts)]
            ),
            outputs=aligned_zeros(outputs),
            forces=np.array(table, np.int64).reshape(-1, 8),
            parameters=np.array(parameters, float),
            time=run.start,
            dt=run.dt,
            floor=_UNRESOLVED
            * (np.ptp(run.space.positions) if run.space.axis_names else 1)
            * size**0.5
            / run.dt,
        )
        self.factors = self._factored()

    def _factored(self) -> SymmetricFactors:
        """The factors of the tangent at the present guess; or, if that is singular, of the linear part."""
        s, tangent = self.newton, self.matrix
        kernel.evaluate_residual(s)
        for own, row in zip(self.layouts, s.forces, strict=True):
            if own.force.readings:
                inputs = s.inputs[row[kernel.INPUTS] :][: own.read.shape[0]].reshape(-1, own.stride)
                tangent = tangent - s.dt / 2 * own.tangent(inputs, s.parameters[row[kernel.PARAMETERS] :])
        try:
            factors = symmetric_factors((tangent + tangent.T) / 2)
        except RuntimeError:
            factors = symmetric_factors(self.matrix)
        s.counts[[kernel.FEWEST, kernel.WASTED]] = kernel.SWEEPS, 0
        return panel_factors(factors)

    def _failure(self, status: int) -> StepFailed:
        s, run = self.newton, self.run
        when = f"at t = {run.start + s.counts[kernel.STEP] * run.dt:.6g}"
        retry = f"Try a smaller step than {run.dt:g}, such as {run.dt / 4:g}. If it fails at the same time, "
        kernel.evaluate_residual(s)
        for own, row in zip(self.layouts, s.forces, strict=True):
            guard = s.outputs[row[kernel.GUARD] :][: own.sites]
            if own.guarded and (status == kernel.INADMISSIBLE or guard.min() <= 0):
                place = describe_place([own.force.places[a][guard.argmin()] for a in run.space.axis_names])
                return StepFailed(
                    f"an element turned inside out {when}, near {place}. {retry}the material cannot bear "
                    "this compression: lower the load, refine the mesh there, or use a stiffer material."
                )
        assert isinstance(run.space, Mesh)
        residual = abs(s.vectors[kernel.MOVE, : self.size]) / self.matrix.diagonal()
        unknown = int(np.nan_to_num(residual, nan=np.inf).argmax()) % run.space.size
        place = describe_place(run.space.positions[unknown]) or f"unknown {unknown}, counting from 0"
        return StepFailed(
            f"Newton's method did not converge {when}, and is furthest off near {place}. {retry}the solution "
            "itself blows up."
        )

    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        s, attempts, stuck_at = self.newton, 0, -1
        # A factorisation costs about a hundred sweeps, and on a small mesh SciPy's overhead adds many more.
        worth = 100 + 10**7 // self.matrix.nnz
        while (
            status := kernel.newton_steps(s, self.factors, stop, worth, every, out, shift)
        ) != kernel.GOING:
            if status == kernel.INADMISSIBLE:
                raise self._failure(status)
            if status == kernel.UNSETTLED:
                attempts = attempts + 1 if stuck_at == s.counts[kernel.STEP] else 1
                stuck_at = s.counts[kernel.STEP]
                if attempts > _ATTEMPTS:
                    raise self._failure(status)
                kernel.evaluate_residual(s)
                if attempts == _ATTEMPTS // 2 or not np.isfinite(s.vectors[kernel.MOVE]).all():
                    s.vectors[kernel.V] = 0  # The last state is the one guess that is surely admissible.
            self.factors = self._factored()
        return stop
