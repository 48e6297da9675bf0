"""Expressions evaluated on NumPy arrays."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
import sympy
from sympy import Expr
from sympy.printing.numpy import NumPyPrinter

from liftrom.arrays import Array


def _whole_power(x: Any, exponent: int) -> Any:
    """NumPy's own is many times slower beyond the square."""
    half = _whole_power(x, exponent // 2) if exponent > 3 else x
    return half * half * x if exponent % 2 else half * half


_OWN_FUNCTIONS = {
    "_whole_power": _whole_power,
    "erf": lambda x: scipy.special.erf(x),  # SciPy imports its parts only when they are used.
    "erfc": lambda x: scipy.special.erfc(x),
    "sech": lambda x: 1 / np.cosh(x),
    "csch": lambda x: 1 / np.sinh(x),
    "coth": lambda x: 1 / np.tanh(x),
    "DiracDelta": np.zeros_like,  # As in the derivative of q^4 heaviside(q).
}


class _Printer(NumPyPrinter):
    def __init__(self) -> None:
        own = {name: name for name in _OWN_FUNCTIONS}
        super().__init__({"fully_qualified_modules": False, "inline": True, "user_functions": own})

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        if power.exp.is_Integer and 2 < power.exp <= 16:
            return f"_whole_power({self._print(power.base)}, {power.exp})"
        return super()._print_Pow(power, rational)


@lru_cache(maxsize=1024)
def _function(expression: Expr) -> tuple[list[str], Callable[..., Any]]:
    symbols = sorted(expression.free_symbols, key=str)
    # NumPy cannot take a function of an integer beyond 64 bits.
    floats = {n: sympy.Float(n, 17) for n in expression.atoms(sympy.Integer) if abs(n) > 2**53}
    # lambdify's own stand-ins are not real, and then tanh(tanh(...)) takes exponential time to rebuild.
    renamed = {own: sympy.Symbol(f"argument{n}", **own.assumptions0) for n, own in enumerate(symbols)}
    body = expression.xreplace(floats | renamed)
    function = sympy.lambdify(list(renamed.values()), body, [_OWN_FUNCTIONS, "numpy"], _Printer())
    return [s.name for s in symbols], function


def at_points(expression: Expr, places: Mapping[str, Array]) -> Callable[[Mapping[str, Array]], Any]:
    """The function from parameters, each (points,), to the values (points, places), with no more overhead.

    It leaves NumPy's warnings to its caller, and the expression must hold a parameter.
    """
    names, function = _function(expression)
    ones = None if places.keys() & names else np.ones(len(next(iter(places.values()), [0])))

    def values(columns: Mapping[str, Array]) -> Any:
        found = function(*[places[name] if name in places else columns[name][:, None] for name in names])
        return np.ascontiguousarray(found if ones is None else found * ones)

    return values


def evaluate(expression: Expr, values: Mapping[str, Any]) -> Any:
    """A new array of the values' common shape. Overflow is silent, so sech(cosh(200)) is 0."""
    shapes = {np.shape(value) for value in values.values()} - {()}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    if expression.is_Number:
        return np.full(shape, float(expression))
    names, function = _function(expression)
    arguments = [np.asarray(values[name], dtype=float) for name in names]
    with np.errstate(all="ignore"):
        result = np.asarray(function(*arguments))
    fresh = result.base is None and all(result is not argument for argument in arguments)
    if fresh and result.shape == shape and result.dtype == float:
        return result
    return np.broadcast_to(result, shape).astype(complex if np.iscomplexobj(result) else float)
