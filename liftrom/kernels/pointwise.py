"""Expressions compiled to loops over nodes.

Kernels call such a loop through its address. So the kernels are compiled once for all equations,
and a new potential costs only its own small loop.
"""

import ctypes
import threading
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
import sympy
from llvmlite import ir
from numba import types
from sympy.printing.pycode import PythonCodePrinter

from liftrom.arrays import Array, Point
from liftrom.errors import InputError
from liftrom.kernels.cache import generated_loop, intrinsic, kernel
from liftrom.kernels.lanes import LANES, POINTER, at, first, load, splat, total
from liftrom.symbolic.expressions import names_in

_SIGNATURE = types.void(POINTER, POINTER, POINTER, types.int64, types.int64)
_CALLER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)
_VECTORISED = ("sin", "cos", "exp", "sinh", "cosh", "tanh")
_COMPILING = threading.Lock()


@dataclass(frozen=True)
class Pointwise:
    """outputs[j] as functions of the fields named in `inputs`; any other symbol is a parameter."""

    inputs: tuple[str, ...]
    outputs: tuple[sympy.Expr, ...]
    signature: ClassVar[Any] = _SIGNATURE

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(sorted(names_in(*self.outputs) - set(self.inputs)))

    @property
    def address(self) -> int:
        """The compiled loop's address, for `call_pointwise`."""
        with _COMPILING:
            return _compiled(self).address

    def opening(self) -> tuple[list[str], list[str]]:
        """The loop's first lines, and where it finds each input for node i."""
        reads = [f"fields[{index} * stride + i]" for index in range(len(self.inputs))]
        return ["def loop(fields, out, parameters, stride, count):"], reads

    def closing(self) -> list[str]:
        """The lines after the loop."""
        return []

    def values(self, point: Point) -> Array:
        return np.array([point[name] for name in self.parameters], dtype=float)

    def __call__(self, fields: Array, point: Point) -> Array:
        """fields is (inputs, ...), and the result (outputs, ...)."""
        fields, values = np.ascontiguousarray(fields, dtype=float), self.values(point)
        out = np.empty((len(self.outputs), *fields.shape[1:]))
        count = out[0].size
        _CALLER(self.address)(fields.ctypes.data, out.ctypes.data, values.ctypes.data, count, count)
        return out

    def weighted_sums(self, fields: Array, parameters: Array, weights: Array) -> Array:
        """The sums of the one output, for contiguous fields (inputs, rows, nodes) and each row's `values`."""
        return _weighted_sums(self.address, fields, parameters, weights)


def call_first_argument(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
    """The code of an intrinsic that calls the loop at an address with its other arguments."""
    function = ir.FunctionType(ir.VoidType(), [arg.type for arg in args[1:]])
    builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])


@intrinsic
def call_pointwise(
    _typing: Any, address: Any, fields: Any, out: Any, parameters: Any, stride: Any, count: Any
) -> Any:
    """Evaluate at `count` nodes. The inputs lie `stride` apart, and so do the outputs."""
    return types.void(types.int64, *_SIGNATURE.args), call_first_argument


@kernel
def _weighted_sums(address: int, fields: Array, parameters: Array, weights: Array) -> Array:
    _, rows, nodes = fields.shape
    sums, values = np.empty(rows), np.empty(nodes)
    for row in range(rows):
        own = at(first(parameters), row * parameters.shape[1])
        call_pointwise(address, at(first(fields), row * nodes), first(values), own, rows * nodes, nodes)
        partial = splat(0.0)
        for j in range(0, nodes - LANES + 1, LANES):
            partial += load(first(values), j) * load(first(weights), j)
        sums[row] = total(partial)
        for j in range(nodes - nodes % LANES, nodes):
            sums[row] += values[j] * weights[j]
    return sums


class _Printer(PythonCodePrinter):
    def __init__(self) -> None:
        functions = {name: f"elementary.{name}" for name in _VECTORISED}
        super().__init__({"user_functions": functions, "strict": True})

    def _print_Rational(self, number: sympy.Rational) -> str:
        return repr(float(number))

    _print_Half = _print_Integer = _print_Zero = _print_Rational

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        base, exponent = self._print(power.base), power.exp
        if exponent.is_Rational and exponent.q == 2:
            base, exponent = f"math.sqrt({base})", 2 * exponent
        if not exponent.is_Integer:
            return f"math.pow({base}, {self._print(exponent)})"
        return f"(({base}) ** {exponent})" if exponent > 0 else f"(1.0 / ({base}) ** {-exponent})"

    def _print_sech(self, call: sympy.Function) -> str:
        return f"(1.0 / elementary.cosh({self._print(call.args[0])}))"

    def _print_Heaviside(self, call: sympy.Function) -> str:
        x = self._print(call.args[0])
        return f"(1.0 if {x} > 0 else 0.0 if {x} < 0 else 0.5)"

    def _print_DiracDelta(self, call: sympy.Function) -> str:
        return "0.0"  # As in the derivative of q^4 heaviside(q).


def _joined_powers(f: sympy.Expr) -> sympy.Expr:
    """SymPy writes the derivative of q^n as n q^n / q, which is NaN at 0."""
    symbolic = any(not power.exp.is_number for power in f.atoms(sympy.Pow))
    return sympy.powsimp(f, deep=True, combine="exp") if symbolic else f


def _source(function: Pointwise) -> str:
    """The loop as Python text. No name of the user's gets into it."""
    renamed = {name: f"field{index}" for index, name in enumerate(function.inputs)}
    renamed |= {name: f"parameter{index}" for index, name in enumerate(function.parameters)}
    outputs = [
        output.xreplace(
            {symbol: sympy.Symbol(renamed[symbol.name], real=True) for symbol in output.free_symbols}
        )
        for output in function.outputs
    ]
    shared, outputs = sympy.cse(list(map(_joined_powers, outputs)), sympy.numbered_symbols("shared"))
    printed = _Printer().doprint
    setup = [f"parameter{index} = parameters[{index}]" for index in range(len(function.parameters))]
    opening, reads = function.opening()
    body = [f"field{index} = {read}" for index, read in enumerate(reads)]
    body += [f"{name} = {printed(value)}" for name, value in shared]
    body += [f"out[{index} * stride + i] = {printed(output)}" for index, output in enumerate(outputs)]
    lines = ["import math", "from liftrom.kernels import elementary, lanes", *opening]
    lines += [f"    {line}" for line in ["lanes.prefer_wide_vectors()", *setup, "for i in range(count):"]]
    return "\n".join([*lines, *(f"        {line}" for line in body), *function.closing(), ""])


@cache
def _compiled(function: Pointwise) -> Any:
    try:
        source = _source(function)
    except NotImplementedError:
        shown = ", ".join(map(str, function.outputs))
        raise InputError(f"{shown} cannot be evaluated node by node. Use a smooth potential.") from None
    return generated_loop(source, function.signature)
