"""Far from a pulse, fields fall to subnormal numbers, on which x86 processors can be many times slower."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from liftrom.arrays import Array
from liftrom.kernels.cache import inlined, intrinsic

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_AS_ZERO = 0x8040
"""The bits of the MXCSR register that take subnormal operands and results for zero."""


def _access(builder: Any, instruction: str, value: Any) -> Any:
    word = cgutils.alloca_once_value(builder, value)
    if _X86:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(word, cgutils.voidptr_t)])
    return builder.load(word)


@intrinsic
def flush_subnormals(_typing: Any) -> Any:
    """Take subnormal numbers for zero in this thread, until `restore_subnormals` is given the result."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        before = _access(builder, "stmxcsr", cgutils.int32_t(0))
        _access(builder, "ldmxcsr", builder.or_(before, cgutils.int32_t(_AS_ZERO)))
        return before

    return types.int32(), generate


@intrinsic
def restore_subnormals(_typing: Any, before: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        _access(builder, "ldmxcsr", args[0])

    return types.void(types.int32), generate


@inlined
def tidy(values: Array, floor: float) -> bool:
    """Zero what is below the floor, for the sake of later products. Returns whether all is finite."""
    broken = 0
    for i in range(len(values)):
        broken += 0 if values[i] - values[i] == 0 else 1
        values[i] = 0.0 if abs(values[i]) < floor else values[i]
    return broken == 0
