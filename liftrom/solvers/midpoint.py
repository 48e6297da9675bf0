"""The implicit midpoint rule, iterated to round-off. It serves every equation, at any step."""

import numpy as np
from scipy import sparse

from liftrom.arrays import Array
from liftrom.kernels.iteration import HISTORY, MAX_SWEEPS
from liftrom.kernels.lanes import aligned_zeros
from liftrom.kernels.sparse import Inverse
from liftrom.kernels.sparse_steps import Implicit, midpoint_steps
from liftrom.solvers.layout import model_doubles, model_of
from liftrom.solvers.linear import near_inverse
from liftrom.solvers.newton import NewtonStepper, newton_doubles, takes_newton
from liftrom.solvers.rates import rates_of
from liftrom.solvers.scheme import FullRun, FullStepper, Scheme
from liftrom.solvers.uniform import dynamics_of, sweeps_suffice, uniform_stepper

_MOST_NOISE = 1e6


class _General:
    """A chord iteration on the linear part. When a step is slow to settle, the forces' slopes join that."""

    def __init__(self, run: FullRun, state: Array) -> None:
        self.run, self.rates = run, rates_of(run.discrete)
        self.step, self.patience, self.renewed = run.first_step, MAX_SWEEPS // 4, -1
        self.model = model_of(run, self.rates, state, implicit=True)
        self.state = aligned_zeros(len(state), self.model.width)
        self.state[:, : run.space.size] = state
        inverse, noise = self.rates.kept(
            "midpoint", run.point, lambda: self._inverted(self.rates.linear(run.point)), run.dt
        )
        unknowns = self.model.work[-len(self.model.residual) :]
        self.iteration = Implicit(self.state, unknowns, aligned_zeros(HISTORY, len(unknowns)), inverse, noise)

    def _inverted(self, jacobian: sparse.csr_array) -> tuple[Inverse, float]:
        rates, h = self.rates, self.run.dt / 2
        mass = rates.mass_at(self.run.point)
        matrix = mass - jacobian @ (h * rates.own + h * h * rates.moved)
        noise = (abs(matrix).sum(axis=1) / mass.diagonal()).max()
        return near_inverse(matrix, self.run.space), float(np.fmin(noise, _MOST_NOISE))

    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        run = self.run
        while True:
            known = self.step - max(self.renewed, run.first_step)
            patience = MAX_SWEEPS if self.step == self.renewed else self.patience
            until = min(stop, self.step + 1) if self.step == self.renewed else stop
            self.step = midpoint_steps(
                self.model, self.iteration, self.step, until, known, patience, every, out, shift
            )
            if self.step in (stop, self.renewed):
                return self.step
            if self.step < until:
                # More patience each time, so that a problem that is just slow is not factorised at each step.
                self.renewed, self.patience = self.step, min(MAX_SWEEPS, self.patience + 5)
                y, t = self.state[:, : run.space.size].ravel(), run.start + self.step * run.dt
                inverse, noise = self._inverted(self.rates.jacobian(y, run.point, t))
                self.iteration = self.iteration._replace(inverse=inverse, noise=noise)


def _stepper(run: FullRun, state: Array) -> FullStepper:
    if takes_newton(run):
        return NewtonStepper(run, state)
    dynamics = dynamics_of(run)
    return uniform_stepper(dynamics, run, state) if dynamics else _General(run, state)


def _doubles(run: FullRun) -> float:
    if takes_newton(run):
        return newton_doubles(run)
    fields = len(run.equation.fields)
    if not (dynamics := dynamics_of(run)):
        return model_doubles(run)
    matrices = 0 if sweeps_suffice(run.space, dynamics.speed_squared, run.dt) else 60
    return fields * (HISTORY + 8) / 2 + matrices


MIDPOINT = Scheme(
    order=2,
    stepper=_stepper,
    doubles=_doubles,
    failure="the implicit step of the full model did not converge at",
)
