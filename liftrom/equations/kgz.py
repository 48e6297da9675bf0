"""The Klein-Gordon-Zakharov equations, for psi = q1 + i q2 and w = |psi|²:

psi'' = Δpsi - (1 + phi + w) psi,    phi' = Δvarphi,    varphi' = phi + w.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from sympy import S

from liftrom.arrays import Array
from liftrom.equations.former import STATE_BASIS, Field, System, Term
from liftrom.equations.statement import Equation, Pair
from liftrom.errors import InputError
from liftrom.spaces.grid import Grid
from liftrom.spaces.space import ALL, Space
from liftrom.symbolic.expressions import symbol

_Q1, _Q2, _PHI = map(symbol, ("q1", "q2", "phi"))
_W = _Q1**2 + _Q2**2
_PAIRS = {"q1": "p1", "q2": "p2"}

LIFTING = """\
Variables, with psi = q1 + i q2
  w = q1^2 + q2^2
Equations, for i = 1, 2
  qi' = pi
  pi' = D qi - qi - (phi + w)*qi
  phi' = D varphi
  varphi' = phi + w
  w' = 2*(q1*p1 + q2*p2)
Energy
  E = sum over i of (pi.pi + qi.qi - qi.D qi) - varphi.D varphi/2 + (phi + w).(phi + w)/2"""


@dataclass(frozen=True)
class Kgz:
    name: ClassVar[str] = "kgz"
    fields: ClassVar[tuple[str, ...]] = ("q1", "q2", "phi", "p1", "p2", "varphi")
    measured: ClassVar[dict[str, tuple[str, ...]]] = {"psi": ("q1", "q2"), "phi": ("phi",)}
    shown: ClassVar[dict[str, tuple[str, ...]]] = measured | {"psi_t": ("p1", "p2"), "varphi": ("varphi",)}
    starts: ClassVar[dict[str, type]] = {
        "psi0": complex,
        "psi_t0": complex,
        "phi0": float,
        "phi_t0": float,
        "varphi0": float,
    }

    @staticmethod
    def state(starts: Mapping[str, Array], space: Space) -> Array:
        psi, velocity = starts["psi0"], starts["psi_t0"]
        varphi = _velocity_potential(starts["phi_t0"], space) if "phi_t0" in starts else starts["varphi0"]
        return np.stack([psi.real, psi.imag, starts["phi0"], velocity.real, velocity.imag, varphi])

    @property
    def statement(self) -> Equation:
        return kgz()

    def system(self, density_basis: str = "density") -> System:
        rates: dict[str, tuple[Term, ...]] = {"phi": (Term(-S.One, ("varphi",), "stiffness"),)}
        energy = [Term(S.Half, ("varphi", "varphi"), "stiffness"), Term(S.Half, ("phi", "phi"))]
        for q, p in _PAIRS.items():
            rates[q] = (Term(S.One, (p,), "mass"),)
            rates[p] = (Term(-S.One, (q,), "stiffness"), Term(-S.One, (q,)))
            energy += [Term(S.One, (p, p), "mass"), Term(S.One, (q, q), "stiffness"), Term(S.One, (q, q))]
        return System(
            fields={n: Field(density_basis if "phi" in n else STATE_BASIS, symbol(n)) for n in self.fields},
            rates=rates | {"varphi": (Term(S.One, ("phi",)),)},
            energy=tuple(energy),
            nodal_energy=_PHI * _W + _W**2 / 2,
            nodal_rates={p: -(_PHI + _W) * symbol(q) for q, p in _PAIRS.items()} | {"varphi": _W},
        )

    def lifted_system(self) -> System:
        """The energy couples phi and w, so they must share a basis, or projection would not conserve it."""
        system = self.system("joint")
        rates = dict(system.rates)
        for q, p in _PAIRS.items():
            rates[p] += (Term(-S.One, (q, "phi")), Term(-S.One, (q, "w")))
        rates["w"] = tuple(Term(S(2), pair) for pair in _PAIRS.items())
        rates["varphi"] = (*rates.pop("varphi"), Term(S.One, ("w",)))  # Last, so a sweep sees the new w.
        return replace(
            system,
            fields=system.fields | {"w": Field("joint", _W)},
            rates=rates,
            nodal_rates={},
            lifted_energy=(Term(S.One, ("phi", "w")), Term(S.Half, ("w", "w"))),
        )


def _velocity_potential(rate: Array, space: Space) -> Array:
    """varphi with Δvarphi = rate."""
    closed = isinstance(space, Grid) and all(axis.boundary != "dirichlet" for axis in space.axes)
    if closed and abs(rate.mean()) > 1e-4 * abs(rate).mean():
        raise InputError(
            f"phi_t0: its mean is {rate.mean():.3g}, but between periodic or Neumann ends phi' = Δvarphi "
            "has mean zero. Subtract the mean, or give varphi0."
        )
    return -space.solver(0, 1, 0)(space.weights(ALL) * rate)


def kgz() -> Equation:
    """With w = |psi|²: psi'' = Δpsi - (1 + phi + w) psi, phi' = Δvarphi and varphi' = phi + w."""
    q1, q2, phi = map(symbol, ("q1", "q2", "phi"))
    w = q1**2 + q2**2
    return Equation(
        "kgz",
        (
            Pair("q1", "p1", S.Half),
            Pair("q2", "p2", S.Half),
            Pair("phi", "varphi", -S.One, velocity=False, basis="density"),
        ),
        gradients={"q1": S(2), "q2": S(2), "varphi": S.One},
        potential=w + phi**2 / 2 + phi * w + w**2 / 2,
        complex_fields={"psi": ("q1", "q2"), "psi_t": ("p1", "p2")},
        unmeasured=("psi_t", "varphi"),
        laplacians={"phi_t0": "varphi"},
        identity={},
    )
