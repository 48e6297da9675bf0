"""The midpoint rule by Newton's method, for second-order equations on the quadrature points of a mesh.

The kernel (kernels/newton_steps.py) steps with the factors that it is given. This module sets it up,
and factors the tangent anew when the kernel asks.
"""

import numpy as np
from scipy import sparse

from liftrom.arrays import Array
from liftrom.kernels import newton_steps as kernel
from liftrom.kernels.lanes import LANES, aligned_zeros, padded
from liftrom.kernels.panels import SymmetricFactors, panel_factors, panels_of
from liftrom.solvers.derivation import parameters_of
from liftrom.solvers.newton_forces import lay_out
from liftrom.solvers.rates import rates_of
from liftrom.solvers.scheme import FullRun, StepFailed
from liftrom.spaces.elements import describe_place
from liftrom.spaces.fill import factor_entries
from liftrom.spaces.mesh import Mesh, symmetric_factors
from liftrom.spaces.sites import POINTS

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


class NewtonStepper:
    """The midpoint rule's stepper for the runs that `takes_newton` accepts."""

    def __init__(self, run: FullRun, state: Array) -> None:
        assert isinstance(run.space, Mesh)
        rates, h = rates_of(run.discrete), run.dt / 2
        self.run, self.size = run, (size := rates.shape[0])
        self.layouts, read, spread = rates.kept("newton", run.point, lambda: lay_out(rates.forces, run))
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
        extent = float(np.ptp(run.space.positions, axis=0).max()) if run.space.axis_names else 1.0
        self.newton = kernel.Newton(
            vectors=vectors,
            history=aligned_zeros(kernel.SWEEPS, 2, width),
            sums=aligned_zeros(width, LANES),
            counts=np.array([run.first_step, kernel.SWEEPS, 0]),
            constant=constant,
            start=panels_of(start),
            matrix=panels_of(self.matrix),
            read=read,
            spread=spread,
            inputs=aligned_zeros(inputs),
            held_inputs=np.concatenate(
                [np.zeros(0), *(own.held_inputs(run).ravel() for own in self.layouts)]
            ),
            outputs=aligned_zeros(outputs),
            forces=np.array(table, np.int64).reshape(-1, 8),
            parameters=np.array(parameters, float),
            time=run.start,
            dt=run.dt,
            floor=_UNRESOLVED * extent * size**0.5 / run.dt,
        )
        self.factors = self._factored()

    def _factored(self) -> SymmetricFactors:
        """The factors of the tangent at the present guess; or, if that is singular, of the linear part."""
        s, tangent = self.newton, self.matrix
        kernel.evaluate_residual(s)
        for own, row in zip(self.layouts, s.forces, strict=True):
            inputs = s.inputs[row[kernel.INPUTS] :][: own.read.shape[0]].reshape(-1, own.stride)
            if inputs[: len(own.force.readings)].any():  # At rest, the linear part is the whole tangent.
                tangent = tangent - s.dt / 2 * own.tangent(inputs, s.parameters[row[kernel.PARAMETERS] :])
        try:
            factors = symmetric_factors(
                tangent.T
            )  # It is symmetric, and its transpose is in SuperLU's order.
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
        s.vectors[kernel.V] = s.vectors[kernel.BEFORE]  # The failed iterates may have strayed anywhere.
        kernel.evaluate_residual(s)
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
