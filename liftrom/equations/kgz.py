"""The Klein-Gordon-Zakharov equations."""

from sympy import S

from liftrom.equations.statement import Equation, Pair
from liftrom.symbolic.expressions import symbol


def kgz() -> Equation:
    """psi'' = Δpsi - (1 + phi + w) psi, phi' = Δvarphi and varphi' = phi + w, where w = |psi|²."""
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
