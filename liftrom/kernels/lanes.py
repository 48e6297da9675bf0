"""Explicit vectors of eight doubles for numba, and the raw pointers they are read through.

LLVM's own vectoriser spends the short loops of a reduced model (r = 20) in set-up and scalar
remainders. These vectors map to one AVX-512 register, and LLVM splits them on other processors.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from liftrom.arrays import Array
from liftrom.kernels.cache import intrinsic

LANES = 8
WIDE = bool(binding.get_host_cpu_features().get("avx512f"))
"""Whether a vector is one register, so that a loop can hold twice as many sums."""
Pointer: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
POINTER = types.CPointer(types.float64)


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def _aligned(allocate: Callable[[int], Array], *shape: int) -> Array:
    """An array of zeros that starts on a cache line: a vector that straddles two lines takes two loads."""
    size = math.prod(shape)
    raw = allocate(size + LANES)
    skip = -raw.ctypes.data // 8 % LANES
    return raw[skip : skip + size].reshape(shape)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)


class _LanesType(types.Type):
    pass


_LANES = _LanesType(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _keep_rolled(builder: Any) -> None:
    """Unrolling a loop over a few vectors adds more set-up than it saves, and doubles the compile time."""
    builder.function.attributes.add("optsize")


@intrinsic
def keep_loops_rolled(_typing: Any) -> Any:
    """Allow wide vectors in a function that loads none itself, but takes in the loops of others."""
    return types.void(), lambda _context, builder, _signature, _args: _keep_rolled(builder)


def _vector_at(builder: Any, pointer: Any, index: Any) -> Any:
    _keep_rolled(builder)
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


@intrinsic
def prefer_wide_vectors(_typing: Any) -> Any:
    """Give the caller's loops whole registers. On Intel's processors LLVM would use only half of each."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        # llvmlite's own `add` knows no attribute with a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


class _LoopHints(ir.MDValue):
    """LLVM wants such a node to hold itself first, on which llvmlite's own hash would recur."""

    __hash__ = object.__hash__

    def __init__(self, module: Any, *hints: Any) -> None:
        super().__init__(module, (), name=str(len(module.metadata)))
        self.operands = (self, *hints)


@intrinsic
def four_vectors_a_turn(_typing: Any) -> Any:
    """Unroll the loop before the call. LLVM takes one vector where a value is carried from node to node."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        hint = builder.module.add_metadata(["llvm.loop.interleave.count", _INDEX(4)])
        hints, earlier = _LoopHints(builder.module, hint), set()
        for block in builder.function.blocks:
            earlier.add(block)
            if block.is_terminated and earlier.intersection(block.terminator.operands):
                block.terminator.set_metadata("llvm.loop", hints)

    return types.void(), generate


@intrinsic
def distinct_pointers(_typing: Any) -> Any:
    """A promise that what the calling function writes through one argument, it reaches through no other."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")

    return types.void(), generate


@intrinsic
def first(_typing: Any, array: Any) -> Any:
    """A pointer to the first entry of a contiguous array."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return POINTER(array), generate


@intrinsic
def at(_typing: Any, pointer: Any, offset: Any) -> Any:
    """The pointer, `offset` entries on."""
    return POINTER(POINTER, types.int64), lambda _c, builder, _s, args: builder.gep(args[0], [args[1]])


@intrinsic
def load(_typing: Any, pointer: Any, index: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_vector_at(builder, *args), align=8)

    return _LANES(POINTER, types.int64), generate


@intrinsic
def store(_typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_at(builder, *args[:2]), align=8)

    return types.void(POINTER, types.int64, _LANES), generate


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """The value in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        seed = builder.insert_element(ir.Constant(_VECTOR, None), args[0], _INDEX(0))
        return _shuffle(builder, seed, seed, [0] * LANES)

    return _LANES(types.float64), generate


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        sums = args[0]
        for distance in (4, 2, 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, sums, [i ^ distance for i in range(LANES)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def totals(_typing: Any, values: Any) -> Any:
    """Lane i holds the sum over the lanes of values[i], for a tuple of eight vectors."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        sums = cgutils.unpack_tuple(builder, args[0])
        for distance in (4, 2, 1):  # The widest first, which costs no shuffle where LLVM splits the vectors.
            kept = [i + LANES if i & distance else i for i in range(LANES)]
            crossed = [i ^ distance for i in kept]
            sums = [
                builder.fadd(_shuffle(builder, left, right, kept), _shuffle(builder, left, right, crossed))
                for left, right in zip(sums[:distance], sums[distance:], strict=True)
            ]
        return sums[0]

    return _LANES(values), generate


@intrinsic
def flushed(_typing: Any, value: Any, floor: Any) -> Any:
    """Zero in the lanes where |value| < floor. NaN stays NaN."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        below = builder.fcmp_ordered("<", args[0], args[1])
        above = builder.fcmp_ordered(">", args[0], builder.fneg(args[1]))
        return builder.select(builder.and_(below, above), ir.Constant(_VECTOR, None), args[0])

    return _LANES(_LANES, _LANES), generate


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _LANES(_LANES, _LANES), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares these two signatures
        if left == right == _LANES:
            return lambda left, right: apply(left, right)
        return None

    for python_operator in operators:
        overload(python_operator, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
