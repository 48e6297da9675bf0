"""Writing tables of block operations, and laying out the memory that they work on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels import machine
from liftrom.kernels.contractions import STRIP, in_strips, upper_half
from liftrom.kernels.lanes import aligned_zeros, padded
from liftrom.kernels.pointwise import Pointwise


class Operation(NamedTuple):
    """out = base + scale × operand(x), or what else `kind` says (see machine.py)."""

    kind: int
    out: int
    base: int
    scale: int
    operand: int
    x: int
    rows: int
    width: int


@dataclass(frozen=True)
class Vector:
    offset: int
    size: int


@dataclass(frozen=True)
class Matrix:
    """Kept as (rows, columns). It acts on a vector of `rows` entries or, if `flipped`, of `columns`."""

    offset: int
    rows: int
    columns: int
    shared: bool
    flipped: bool = False


@dataclass(frozen=True)
class Tensor:
    offset: int
    symmetric: bool
    """In its first two axes, and then only half of it is kept."""


@dataclass(frozen=True)
class Addend:
    """scale × matrix × x. The scale is a number, or one for each point; no matrix is the identity."""

    scale: float | Array
    x: Vector
    matrix: Matrix | None = None


class Program:
    def __init__(self, parameters: Mapping[str, Array], points: int, largest: int) -> None:
        """`largest` is the size of the longest vector that will be computed."""
        self.parameters, self.points = parameters, points
        self._slot_size, self._constants_size = 0, 0
        self._fills: list[tuple[int, Array]] = []
        self._constants: list[tuple[int, Array]] = []
        self.clocks: list[Vector] = []
        """Where the functions that are called read the time."""
        self.zero, self.one = self.vector(largest), self.vector(1, np.ones(1))

    def vector(self, size: int, values: Array | None = None) -> Vector:
        """Zeros, or values that are (size,) or (points, size). Vectors made in a row lie in a row."""
        vector = Vector(self._slot_size, size)
        self._slot_size += padded(size)
        if values is not None:
            self._fills.append((vector.offset, values))
        return vector

    def constant(self, values: Array) -> int:
        """Share values among the points, with each row padded to whole vectors."""
        offset = self._constants_size
        self._constants.append((offset, values))
        self._constants_size += (
            padded(len(values)) * padded(values.shape[1]) if values.ndim == 2 else padded(len(values))
        )
        return offset

    def matrix(self, values: Array) -> Matrix:
        """x ↦ values @ x, for values that are (out, in), or (points, out, in)."""
        kept = np.swapaxes(values, -1, -2)
        rows, columns = kept.shape[-2:]
        if kept.ndim == 2 or (kept == kept[0]).all():
            return Matrix(self.constant(kept.reshape(-1, rows, columns)[0]), rows, columns, shared=True)
        wide = np.pad(kept, [(0, 0), (0, 0), (0, padded(columns) - columns)]).reshape(self.points, -1)
        return Matrix(self.vector(wide.shape[1], wide).offset, rows, columns, shared=False)

    def tensor(self, values: Array, symmetric: bool) -> Tensor:
        """Share a tensor that is to be contracted over its first axis."""
        return Tensor(self.constant(upper_half(values) if symmetric else in_strips(values)), symmetric)

    def scratch_matrix(self, rows: int, columns: int) -> Matrix:
        return Matrix(self.vector(padded(rows) * padded(columns)).offset, rows, columns, shared=False)

    def contract(self, out: Matrix, tensor: Tensor, x: Vector) -> Operation:
        kind, width = machine.CONTRACT_SYMMETRIC, padded(out.columns)
        if not tensor.symmetric:
            kind, width = machine.CONTRACT, -(-out.rows * width // STRIP) * STRIP
        return Operation(kind, out.offset, 0, 0, tensor.offset, x.offset, x.size, width)

    def call(self, out: Vector, function: Pointwise, x: Vector, count: int, stride: int) -> Operation:
        names = function.parameters
        values = np.transpose([self.parameters.get(name, np.zeros(self.points)) for name in names])
        where = self.vector(len(names), values).offset if names else 0
        self.clocks += [Vector(where + names.index(name), 1) for name in names if name not in self.parameters]
        return Operation(machine.CALL, out.offset, where, 0, function.address, x.offset, count, stride)

    def dot(self, out: Vector, base: Vector, scale: float | Array, x: Vector, y: Vector) -> Operation:
        """out = base + scale × x·y, for one number."""
        return Operation(
            machine.DOT, out.offset, base.offset, self._scale(scale), y.offset, x.offset, 0, padded(x.size)
        )

    def shared(self, values: Array) -> Addend:
        """Values that take no room in each point's slot."""
        return Addend(1.0, self.one, self.matrix(values[:, None]))

    def weigh(self, x: Vector, weights: int) -> Operation:
        return Operation(machine.WEIGH, x.offset, 0, 0, weights, x.offset, 0, padded(x.size))

    def _scale(self, scale: float | Array) -> int:
        if isinstance(scale, float) and scale == 1:  # Long tables are mostly these.
            return self.one.offset
        return self.vector(1, np.reshape(scale, (-1, 1))).offset

    def sum(self, out: Vector, base: Vector | None, addends: Iterable[Addend]) -> list[Operation]:
        """out = base + the addends. No addend after the first may read `out`."""
        operations: list[Operation] = []
        for addend in list(addends) or ([] if base == out else [Addend(1.0, self.zero)]):
            kind, operand, rows, width = machine.ADD, 0, 0, out.size
            if matrix := addend.matrix:
                kind = (machine.PRODUCT if matrix.flipped else machine.COMBINE) + matrix.shared
                operand, rows, width = matrix.offset, matrix.rows, matrix.columns
            start = out if operations else base or self.zero
            scale = self._scale(addend.scale)
            operations.append(
                Operation(
                    kind, out.offset, start.offset, scale, operand, addend.x.offset, rows, padded(width)
                )
            )
        return operations

    def memory(self) -> tuple[Array, Array]:
        """The constants, and the slots, (points, slot size)."""
        constants, slots = aligned_zeros(self._constants_size), aligned_zeros(self.points, self._slot_size)
        for offset, values in self._constants:
            rows = np.atleast_2d(values)
            room = constants[offset : offset + len(rows) * padded(rows.shape[1])]
            room.reshape(len(rows), -1)[:, : rows.shape[1]] = rows
        for offset, values in self._fills:
            slots[:, offset : offset + values.shape[-1]] = values
        return constants, slots


def joined(vectors: Sequence[Vector]) -> Vector:
    """Vectors that were made in a row, as one."""
    return Vector(vectors[0].offset, sum(padded(vector.size) for vector in vectors))
