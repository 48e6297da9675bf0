"""The implicit midpoint rule, iterated to round-off. It serves every equation, at any step."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from liftrom.arrays import Array
from liftrom.equations.discretisation import system_of
from liftrom.equations.system import TIME
from liftrom.kernels.iteration import EXTRAPOLATION, GOING, HISTORY, STALLED, judge
from liftrom.solvers.rates import Rates
from liftrom.solvers.scheme import Run, Scheme, Stepper
from liftrom.solvers.uniform import dynamics_of, sweeps_suffice, uniform_stepper
from liftrom.spaces.space import ALL
from liftrom.symbolic.evaluation import evaluate


class _General:
    def __init__(self, run: Run, state: Array) -> None:
        self.run, self.y, self.steps, self.contraction = run, state.ravel().copy(), 0, 1.0
        self.rates = rates = Rates(system_of(run.equation, run.space), run.space)
        self.linear, self.loads = rates.linear(run.point), rates.loads(run.point)
        self.mass = sparse.block_diag([run.space.mass_rows(ALL)] * len(state), format="csr")
        self.history = [np.zeros_like(self.y)] * HISTORY
        self._factorise()
        judge(0, 0.0, 0.0, 0.0, 1.0)

    def _point(self) -> dict[str, float]:
        run = self.run
        return {**run.point, TIME: run.start + (run.first_step + self.steps + 0.5) * run.dt}

    def _factorise(self) -> None:
        matrix = self.mass - self.run.dt / 2 * self.rates.jacobian(self.y, self._point())
        self.solve = splu(matrix.tocsc()).solve

    def fill(self, out: Array, first: int, stop: int, save_every: int) -> None:
        for save in range(first, stop):
            for _ in range(save_every):
                if not self._step():
                    self._factorise()
                    if not self._step():
                        return
            out[:, save] = self.y.reshape(len(out), -1)

    @np.errstate(all="ignore")
    def _step(self) -> bool:
        h, verdict, sweep, previous, point = self.run.dt / 2, GOING, 0, 0.0, self._point()
        rate = np.tensordot(EXTRAPOLATION[min(self.steps, HISTORY)], self.history, 1)
        load = sum(evaluate(coefficient, point) * vector for coefficient, vector in self.loads)
        while verdict == GOING:
            middle = self.y + h * rate
            residual = self.linear @ middle + load - self.mass @ rate
            for force in self.rates.forces:
                values = point | force.inputs(middle)
                residual += force.spread @ np.ravel([evaluate(output, values) for output in force.outputs])
            move = self.solve(residual)
            rate += move
            change, size = h * float(np.linalg.norm(move)), float(np.linalg.norm(self.y + h * rate))
            verdict, self.contraction = judge(sweep, change, previous, size, self.contraction)
            sweep, previous = sweep + 1, change
        if verdict == STALLED:
            return False
        self.y += 2 * h * rate
        self.history = [rate, *self.history[:-1]]
        self.steps += 1
        return True


def _stepper(run: Run, state: Array) -> Stepper:
    dynamics = dynamics_of(run)
    return uniform_stepper(dynamics, run, state) if dynamics else _General(run, state)


def _doubles(run: Run) -> float:
    dynamics = dynamics_of(run)
    matrices = 0 if dynamics and sweeps_suffice(run.space, dynamics.speed_squared, run.dt) else 60
    return len(run.equation.fields) * (HISTORY + 8) / 2 + matrices


MIDPOINT = Scheme(
    order=2,
    stepper=_stepper,
    doubles=_doubles,
    failure="the implicit step of the full model did not converge",
)
