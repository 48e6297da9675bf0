"""sin, cos, exp and their hyperbolic kin without branches, so that loops over them vectorise.

A call into the C library keeps a loop scalar. These are Taylor polynomials after a reduction of
the argument, good to a few units in the last place. NaN gives NaN, and overflow is never finite.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types

from liftrom.kernels.cache import inlined, intrinsic

# Each constant as a double, and what that double leaves out.
_PI, _PI_REST = math.pi, 1.2246467991473532e-16
_LOG2, _LOG2_REST = math.log(2), 2.3190468138462996e-17
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, 1, -1))


@intrinsic
def _fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(types.float64, types.float64, types.float64), lambda _c, ir, _s, args: ir.fma(*args)


@intrinsic
def _round(_typing: Any, x: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.rint", [ir.DoubleType()]), args)

    return types.float64(types.float64), generate


@intrinsic
def _two_to(_typing: Any, exponent: Any) -> Any:
    """2 ** exponent, for a whole number from -1022 to 1023."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        # Adding 2**52 leaves the biased exponent in the low bits.
        bits = builder.bitcast(builder.fadd(args[0], ir.DoubleType()(2.0**52 + 1023)), ir.IntType(64))
        return builder.bitcast(builder.shl(bits, ir.IntType(64)(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value


@inlined
def _shifted_sine(x: float, shift: float) -> float:
    """sin(x + shift * pi)."""
    turns = _round(x * (1 / _PI) + shift)
    rest = _fma(shift - turns, _PI_REST, _fma(shift - turns, _PI, x))
    value = rest + rest * (rest * rest) * _polynomial(_SINE, rest * rest)
    return value if _round(turns / 2) == turns / 2 else -value


@inlined
def sin(x: float) -> float:
    return _shifted_sine(x, 0.0)


@inlined
def cos(x: float) -> float:
    return _shifted_sine(x, 0.5)


@inlined
def _reduced_exponential(x: float) -> tuple[float, float]:
    """k and f with exp(x) = 2**k * (1 + f)."""
    x = -750.0 if x < -750.0 else x
    x = 750.0 if x > 750.0 else x
    k = _round(x * (1 / _LOG2))
    rest = _fma(-k, _LOG2_REST, _fma(-k, _LOG2, x))
    return k, rest + rest * rest * _polynomial(_EXPONENTIAL, rest)


@inlined
def exp(x: float) -> float:
    k, fraction = _reduced_exponential(x)
    half = _round(k / 2)  # Two factors reach overflow and underflow by themselves.
    return (1 + fraction) * _two_to(half) * _two_to(k - half)


@inlined
def _expm1(x: float) -> float:
    """exp(x) - 1, for x from 0 to 40."""
    k, fraction = _reduced_exponential(x)
    return _two_to(k) * fraction + (_two_to(k) - 1)


@inlined
def cosh(x: float) -> float:
    growing = exp(abs(x))
    return (growing + 1 / growing) / 2


@inlined
def sinh(x: float) -> float:
    small = _expm1(abs(x))
    return math.copysign(exp(abs(x)) if abs(x) > 40 else small + small / (small + 1), x) / 2


@inlined
def tanh(x: float) -> float:
    small = _expm1(40.0 if abs(x) > 20 else 2 * abs(x))
    return math.copysign(small / (small + 2), x)
