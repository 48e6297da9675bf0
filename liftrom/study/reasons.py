"""What liftrom cannot state, in the words with which it says so."""

import re
from collections.abc import Collection

COMPLEX_WAVE = (
    "a wave's field is real. Split a complex one into two, u + i v, with a table each under [model.fields], "
    "and write u**2 + v**2 for its squared modulus."
)
LOSS = (
    "liftrom cannot state loss or gain in a Schrödinger equation, which must keep its norm. "
    "Use a real potential, and a domain so large that nothing reaches its ends."
)
ROTATION = (
    "liftrom cannot state rotation, or any other term in the slopes of a Schrödinger field. "
    "A rotating trap can be stated in the fixed frame, as a potential in the axes and t."
)
_INTEGRAL = (
    "liftrom cannot state an integral in the potential, such as Kirchhoff's tension or a nonlocal force. "
    "Use a local energy: for a string, give its longitudinal motion a field of its own."
)
_OPERATOR = "write a derivative as a name, such as {0}_x or {0}_xx, and the Laplacian as {0}_xx + {0}_yy."
_INTEGRALS = ("integral", "integrate", "int", "sum", "mean", "trapz", "quad", "conv", "convolve")
_OPERATORS = ("diff", "derivative", "grad", "div", "lap", "laplace", "laplacian", "nabla")
_COMPLEX = ("conj", "conjugate", "re", "im", "real", "imag")


def of_a_potential(name: str, fields: Collection[str], is_wave: bool) -> str | None:
    """Why a potential cannot hold this unknown name, if it looks like something that liftrom lacks."""
    field, _, by = name.rpartition("_")
    if name.lower() in _INTEGRALS:
        return _INTEGRAL
    if not is_wave:
        derivative = field in fields and re.fullmatch("[xyzr]+", by)
        return ROTATION if derivative or name.lower() in ("lz", "l_z", *_OPERATORS) else None
    if name.lower() in _COMPLEX:
        return COMPLEX_WAVE
    if name.lower() in _OPERATORS:
        return _OPERATOR.format(next(iter(fields)))
    if re.fullmatch("[xyzr]{3,}", by):
        return (
            f"{name} is a derivative of order {len(by)}, and liftrom cannot state third or higher "
            f"derivatives. The potential is an energy: the force -{field}_xxxx comes from {field}_xx**2 / 2."
        )
    if field in fields and re.fullmatch("[xyzrt]*t[xyzrt]*", by):
        return f"a potential cannot hold {name}, a derivative in time. Use damping or viscosity."
    return None
