"""Expressions evaluated on NumPy arrays."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr

_OWN_FUNCTIONS = {
    "sech": lambda x: 1 / np.cosh(x),
    "csch": lambda x: 1 / np.sinh(x),
    "coth": lambda x: 1 / np.tanh(x),
    "DiracDelta": np.zeros_like,  # As in the derivative of q^4 heaviside(q).
}


@lru_cache(maxsize=1024)
def _function(expression: Expr) -> tuple[list[str], Callable[..., Any]]:
    symbols = sorted(expression.free_symbols, key=str)
    # NumPy cannot take a function of an integer beyond 64 bits.
    floats = {n: sympy.Float(n, 17) for n in expression.atoms(sympy.Integer) if abs(n) > 2**53}
    modules = (
        [_OWN_FUNCTIONS, "scipy", "numpy"]
        if expression.has(sympy.erf, sympy.erfc)
        else [_OWN_FUNCTIONS, "numpy"]
    )
    return [s.name for s in symbols], sympy.lambdify(
        symbols, expression.xreplace(floats), modules, dummify=True
    )


def evaluate(expression: Expr, values: Mapping[str, Any]) -> Any:
    """An array of the values' common shape. Overflow is silent, so sech(cosh(200)) is 0."""
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    if expression.is_Number:
        return np.full(shape, float(expression))
    names, function = _function(expression)
    with np.errstate(all="ignore"):
        result = np.asarray(function(*(np.asarray(values[name], dtype=float) for name in names)))
    return np.broadcast_to(result, shape).astype(complex if np.iscomplexobj(result) else float)
