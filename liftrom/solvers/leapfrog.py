"""Leapfrog, for M q'' = f(q, t) - R q'. With p at a whole step the mean of the half steps beside it:

M (p[n + 1/2] - p[n - 1/2]) = dt (f(q[n], t[n]) - R p[n]),    q[n + 1] = q[n] + dt p[n + 1/2].
"""

import math
from collections.abc import Callable
from decimal import ROUND_DOWN, Context

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from liftrom.arrays import Array, for_point
from liftrom.errors import InputError
from liftrom.kernels.sparse_steps import evaluate_residual, leapfrog_steps
from liftrom.solvers.fused import Fused
from liftrom.solvers.layout import model_doubles, model_of
from liftrom.solvers.linear import exact_inverse
from liftrom.solvers.rates import rates_of
from liftrom.solvers.scheme import FullRun, FullStepper, Scheme
from liftrom.solvers.stencil import stencil_of
from liftrom.spaces.mesh import symmetric_factors
from liftrom.symbolic.evaluation import evaluate

_DENSE_UP_TO, _LANCZOS_UP_TO, _LANCZOS_TOLERANCE = 300, 300_000, 1e-3


def _is_diagonal(matrix: sparse.csr_array) -> bool:
    return bool(matrix.count_nonzero() == matrix.shape[0])


def _solver(mass: sparse.csr_array) -> Callable[[Array], Array]:
    return (1 / mass.diagonal()).__mul__ if _is_diagonal(mass) else symmetric_factors(mass).solve


class _General:
    def __init__(self, run: FullRun, state: Array) -> None:
        rates, n, h = rates_of(run.discrete), run.space.size, run.dt / 2
        self.step, self.model = run.first_step, model_of(run, rates, state, implicit=False)
        self.inverse = rates.kept(
            "leapfrog",
            run.point,
            lambda: exact_inverse(rates.mass_at(run.point) - h * rates.linear(run.point) @ rates.own, n),
            h,
        )
        evaluate_residual(self.model, run.time)
        push = self.model.residual.reshape(len(rates.driven), -1)[:, :n]
        q, p = self.model.work[: len(state) * self.model.width].reshape(2, len(rates.driven), -1)[..., :n]
        solve_mass = rates.kept("mass solver", run.point, lambda: _solver(rates.mass_at(run.point)))
        p += h * solve_mass(push.ravel()).reshape(p.shape)
        q += run.dt * p

    def advance(self, stop: int, every: int, out: Array, shift: int) -> int:
        self.step = leapfrog_steps(self.model, self.inverse, self.step, stop, every, out, shift)
        return self.step


def _require_second_order(run: FullRun) -> None:
    if not run.equation.second_order:
        raise InputError(
            f'scheme: "leapfrog" needs an equation of second order in time in every field, and '
            f'{run.equation.name} is not one. Use "midpoint", which serves every equation.'
        )


@np.errstate(all="ignore")
def _stepper(run: FullRun, state: Array) -> FullStepper:
    _require_second_order(run)
    stencil = stencil_of(run.discrete)
    return Fused(stencil, run, state) if stencil else _General(run, state)


def _squared_frequency(run: FullRun, state: Array, enough: float) -> float:
    """The largest squared frequency of small motions about this state, or a bound of at most `enough`."""
    stencil = stencil_of(run.discrete)
    bound = stencil.frequency_bound(run, state) if stencil else math.inf
    if bound <= enough or (bound < math.inf and run.space.size > _LANCZOS_UP_TO):
        return bound  # On so fine a grid the bound is all but sharp.
    rates = rates_of(run.discrete)
    stiffness = -rates.jacobian(state.ravel(), run.point, run.time) @ rates.moved
    if _is_diagonal(mass := rates.mass_at(run.point)):
        own = stiffness.diagonal()
        bound = min(bound, ((abs(stiffness).sum(axis=1) - abs(own) + own) / mass.diagonal()).max())
    free = np.flatnonzero(abs(stiffness).sum(axis=1))  # A fixed node's row is empty, but not its column.
    if bound <= enough or not len(free):
        return min(bound, enough)
    scales = np.repeat(
        [float(evaluate(pair.scale, run.point)) for pair in run.equation.pairs], run.space.size
    )
    stiffness, mass = (
        (sparse.diags_array(1 / scales) @ matrix).tocsr()[free][:, free] for matrix in (stiffness, mass)
    )
    if len(free) <= _DENSE_UP_TO:
        return float(linalg.eigvalsh(stiffness.toarray(), mass.toarray())[-1])
    # In units of the step, since ARPACK's tolerance is not relative for small eigenvalues.
    start = np.random.default_rng(0).standard_normal(len(free))
    (largest,), _ = eigsh(stiffness / enough, 1, mass.tocsc(), which="LA", v0=start, tol=_LANCZOS_TOLERANCE)
    return min(bound, largest * enough * (1 + _LANCZOS_TOLERANCE))


def _check(run: FullRun, state: Array) -> None:
    """Leapfrog is stable while dt × the largest frequency is at most 2, whatever the damping."""
    _require_second_order(run)
    enough = 4 / run.dt**2 * (1 + 1e-12)
    if (squared := _squared_frequency(run, state, enough)) > enough:
        largest = float(Context(3, ROUND_DOWN).create_decimal(2 / math.sqrt(squared) * (1 + 1e-13)))
        raise InputError(
            f"step: leapfrog is unstable at a step of {run.dt:g}{for_point(run.point)}. The largest that "
            f'would do at the start is {largest:g}. Use a smaller one, or the scheme "midpoint".'
        )


def _doubles(run: FullRun) -> float:
    fields = len(run.equation.fields)
    if run.equation.second_order and (stencil := stencil_of(run.discrete)):
        return 2 * fields + sum(source[0] == "constants" for source in stencil.update[0].sources)
    return model_doubles(run)


LEAPFROG = Scheme(
    order=2,
    stepper=_stepper,
    doubles=_doubles,
    failure="the full model stopped being finite after",
    check=_check,
)
