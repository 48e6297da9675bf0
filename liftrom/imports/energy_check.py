"""Whether imported snapshots gain or lose energy in a way that the study's equation does not.

Let r(t) be the force that the equation leaves unexplained. If it comes from a symmetric stiffness, then
q(s)·r(t) = q(t)·r(s) for any two times, which is Betti's theorem of reciprocity. So the antisymmetric part of
q(s)·r(t) is blind to another solver's Laplacian, and to a stiffness that is still to be learnt. What shows in
it is damping, a source, a wrong mass or a wrong potential.
"""

from dataclasses import dataclass, replace

import numpy as np
from sympy import S

from liftrom.arrays import Array
from liftrom.equations.statement import Equation
from liftrom.imports.balance import COARSE, SIDES, Balance, scattered, strides, take_sample
from liftrom.imports.residual_check import Doubt
from liftrom.imports.runs import ImportedRun, Reader
from liftrom.imports.start_velocity import noise_level
from liftrom.spaces.space import ALL, Space

_TRIPLES, _FEWEST_TRIPLES, _VALUES = 24, 10, 2**24
_CLOSE = 32
"""How many snapshots in a row show the noise."""
_UNEXPLAINED = 0.01
"""The share of the inertia above which an antisymmetric part is reported although no cause fits it."""
_LEFT_OVER = 0.3
"""A cause fits if it leaves no more than this share of the antisymmetric part."""
_NOTICEABLE = 0.02
"""The share of the energy, or of a wave function's mass, that a run may gain or lose without a word."""


@dataclass(frozen=True)
class _Products:
    """The antisymmetric parts of q(s)·force(t), each flattened, and the sizes to judge them by."""

    residuals: Array
    """Those of the unexplained force, with a row for each of the SIDES."""
    momenta: Array
    """Those of the mass times the velocity, with a row for each field."""
    inertia: float
    noise: float
    turn: float
    """About how many radians the motion turns from one snapshot of a triple to the next."""

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.residuals, axis=1).min())

    @property
    def allowance(self) -> float:
        """How large the residual may be from noise, and from the differences in time."""
        return 2 * self.noise + 0.5 * float(np.linalg.norm(self.residuals[1] - self.residuals[2]))

    def fit(self, parts: Array) -> tuple[Array, bool]:
        """The factors on these rows that cancel the residual best, and whether they explain it."""
        factors = np.linalg.lstsq(parts.T, -self.residuals.T)[0].T
        left = np.linalg.norm(self.residuals + factors @ parts, axis=1)
        best = factors[left.argmin()]
        is_clear = min(float(np.linalg.norm(best @ parts)), self.size) > self.allowance - self.noise
        return best, bool(is_clear and left.min() < _LEFT_OVER * self.size + 2 * self.noise)


def _antisymmetric(products: Array) -> Array:
    """From (..., t, s). The mean over t is taken out, and with it any constant load."""
    products = products - products.mean(axis=-2, keepdims=True)
    return (products - products.swapaxes(-1, -2)).reshape(*products.shape[:-2], -1) / 2


def _products(balance: Balance, run: ImportedRun, read: Reader, stride: int) -> _Products | None:
    """None for a run at rest. Only the middle snapshots of the triples are held in memory."""
    fields, gap = len(balance.fields), stride * run.timeline.spacing
    count = int(np.clip(_VALUES // (fields * run.size), _FEWEST_TRIPLES, _TRIPLES))
    numbers = np.unique(stride + scattered(count, run.timeline.count - 2 * stride)).tolist()
    tests = np.array([read(n, n + 1).ravel() for n in numbers])
    mean = tests.mean(axis=0)
    tests -= mean
    if not abs(tests).max() > 1e-9 * abs(mean).max():
        return None
    inertias, rates, momenta = [], [], []
    for n, middle in zip(numbers, tests, strict=True):
        q = np.array(
            [read(k, k + 1).ravel() if k != n else middle + mean for k in (n - stride, n, n + stride)]
        )
        p, times = np.gradient(q, gap, axis=0, edge_order=2), run.timeline.times[[n - stride, n, n + stride]]
        inertias.append(tests @ (balance.mass @ np.diff(q, 2, axis=0)[0]) / gap**2)
        rates.append(
            [tests @ balance.rate(y, t) for y, t in zip(np.hstack([q, p]), times.tolist(), strict=True)]
        )
        momentum = (balance.mass @ p[1]).reshape(fields, -1)
        momenta.append(np.einsum("sfn,fn->fs", tests.reshape(len(tests), fields, -1), momentum))
    inertia, middle = np.array(inertias), max(0, run.timeline.count // 2 - _CLOSE // 2)
    neighbours = range(run.timeline.count)[middle : middle + _CLOSE]
    close = np.array([tests @ (balance.mass @ read(n, n + 1).ravel()) for n in neighbours])
    squares = sum(test @ (balance.mass @ test) for test in tests)
    return _Products(
        _antisymmetric(inertia - np.einsum("sj,tjm->stm", SIDES[2], rates)),
        _antisymmetric(np.swapaxes(momenta, 0, 1)),
        float(np.linalg.norm(inertia - inertia.mean(axis=0))),
        # A second difference has 6 times the variance of the noise, and its antisymmetric part half of that.
        noise_level(close) * np.sqrt(3) * len(tests) / gap**2,
        float(2 * np.arcsin(min(1, gap * np.sqrt(abs(inertia.trace()) / squares) / 2))),
    )


def _damping_words(run: ImportedRun, dampings: Array) -> str:
    names, largest = list(run.equation.velocities), dampings[abs(dampings).argmax()]
    amounts = " and ".join(
        f"{abs(damping):.2g}" + f" on {name}" * (len(names) > 1)
        for name, damping in zip(names, dampings, strict=True)
        if damping / largest > 0.1
    )
    if largest > 0:
        return (
            f"{run.source} loses energy that this equation does not, so damping is missing. A further "
            f"damping of about {amounts} would fit: add it to [model] damping."
        )
    return (
        f"{run.source} gains energy that this equation does not, so a source is missing, or the damping is "
        f"too large by about {amounts}. Check [model] source and damping."
    )


def _norm_doubt(equation: Equation, space: Space, run: ImportedRun) -> Doubt | None:
    """A wave function keeps the integral of its square, unless values at its ends feed it."""
    loads = [part for pair in equation.pairs for part in pair.given if part.role == "load"]
    if not equation.mass or equation.conditions or loads:
        return None
    with run.opened() as read:
        ends = [read(n, n + 1)[:, 0] for n in (0, run.timeline.count - 1)]
    mass = space.mass_rows(ALL)
    first, last = (sum(u @ (mass @ u) for u in fields) for fields in ends)
    if abs(last - first) <= _NOTICEABLE * first or not first:
        return None
    change, cause = (
        ("loses", "a loss or an absorbing end") if last < first else ("gains", "a gain or a source")
    )
    return Doubt(
        f"{run.source} {change} {abs(last / first - 1):.0%} of its squared norm, which this equation "
        f"conserves. Its solver seems to have {cause}, which liftrom cannot state.",
        True,
    )


def _clearest(balance: Balance, run: ImportedRun, read: Reader) -> tuple[int, _Products] | None:
    """The stride at which noise and the differences in time blur least, if any stride shows the motion."""
    tried = list[tuple[int, _Products]]()
    for stride in strides(run, 2) if run.timeline.count >= _FEWEST_TRIPLES + 2 else ():
        found = _products(balance, run, read, stride)
        if not found or found.turn > COARSE:
            break
        if found.size > found.allowance and balance.is_driven_too_fast(take_sample(run, stride)):
            break
        tried.append((stride, found))
        if found.turn > COARSE / 2 or found.noise < 1e-3 * found.inertia:
            break
    return min(tried, key=lambda each: each[1].allowance / each[1].inertia, default=None)


def energy_doubt(equation: Equation, space: Space, run: ImportedRun, lacks_mass: bool) -> Doubt | None:
    """What the run's energy shows to be missing. `lacks_mass` says that a graded mesh has no mass matrix."""
    if not equation.second_order:
        return _norm_doubt(equation, space, run)
    graded = Doubt(
        f"the positions in {run.source} are uneven, but there is no mass matrix, and no symmetric stiffness "
        "can stand in for one. Give [matrices] mass: each node's share of the volume will do.",
        True,
    )
    with run.opened_positions() as read:
        if not (clearest := _clearest(Balance(equation, space, run), run, read)):
            return graded if lacks_mass else None
        stride, found = clearest
        dampings, fits = found.fit(found.momenta)
        if fits and abs(dampings).max() * np.ptp(run.timeline.times) > _NOTICEABLE:
            return Doubt(_damping_words(run, dampings), True)
        if lacks_mass and found.size > 0.3 * _UNEXPLAINED * found.inertia + found.noise:
            return graded
        if not found.size > _UNEXPLAINED * found.inertia + found.allowance or found.turn > 1.2:
            return None
        bare = _products(Balance(replace(equation, potential=S.Zero), space, run), run, read, stride)
    assert bare
    (factor,), fits = found.fit(found.residuals[:1] - bare.residuals[:1])
    if fits:
        cause = (
            f"{run.source} does not conserve this equation's energy. It would if the potential were scaled"
        )
        return Doubt(f"{cause} by {1 + factor:.2g}: check that, the run's parameters and its times.", True)
    is_near = dampings.max() > 0 and np.linalg.norm(dampings @ found.momenta) > 0.5 * found.size
    return Doubt(
        f"{run.source} gains or loses energy that this equation does not: {found.size / found.inertia:.0%} "
        "of its forces fit no stiffness. A source is missing from [model], or a damping that varies, or an "
        "open end. If not, the potential or the mass is not your solver's."
        + f" The nearest constant damping is {dampings.max():.2g}."
        * bool(is_near),
        False,
    )
