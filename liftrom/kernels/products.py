"""Small dense products. Each matrix is row-major, and `width` is a whole number of vectors."""

from typing import Any

from liftrom.kernels.cache import called, inlined
from liftrom.kernels.contractions import TOGETHER
from liftrom.kernels.lanes import (
    LANES,
    WIDE,
    Pointer,
    at,
    keep_loops_rolled,
    load,
    splat,
    store,
    total,
    totals,
)


@inlined
def copy(out: Pointer, x: Pointer, width: int) -> None:
    for j in range(0, width, LANES):
        store(out, j, load(x, j))


@inlined
def add_scaled(out: Pointer, base: Pointer, scale: float, x: Pointer, size: int) -> None:
    for j in range(0, size, LANES):
        store(out, j, load(base, j) + splat(scale) * load(x, j))


@inlined
def dot(x: Pointer, y: Pointer, width: int) -> float:
    sums = splat(0.0)
    for j in range(0, width, LANES):
        sums += load(x, j) * load(y, j)
    return total(sums)


@inlined
def _one_vector(matrix: Pointer, x: Pointer, rows: int, width: int) -> Any:
    """Of matrixᵀ x. Here the independent sums are over every third row."""
    a = b = c = splat(0.0)
    k = 0
    while k + 3 <= rows:
        a += splat(x[k]) * load(matrix, k * width)
        b += splat(x[k + 1]) * load(matrix, (k + 1) * width)
        c += splat(x[k + 2]) * load(matrix, (k + 2) * width)
        k += 3
    while k < rows:
        a += splat(x[k]) * load(matrix, k * width)
        k += 1
    return a + b + c


@inlined
def add_combination(
    out: Pointer, base: Pointer, scale: float, matrix: Pointer, x: Pointer, rows: int, width: int
) -> None:
    """out = base + scale * matrixᵀ x."""
    factor, j = splat(scale), 0
    # Independent sums hide the latency of a multiply-add.
    while width - j >= 4 * LANES and width - j != 5 * LANES:
        a = b = c = d = splat(0.0)
        for k in range(rows):
            row, weight = at(matrix, k * width + j), splat(x[k])
            a += weight * load(row, 0)
            b += weight * load(row, LANES)
            c += weight * load(row, 2 * LANES)
            d += weight * load(row, 3 * LANES)
        store(out, j, load(base, j) + factor * a)
        store(out, j + LANES, load(base, j + LANES) + factor * b)
        store(out, j + 2 * LANES, load(base, j + 2 * LANES) + factor * c)
        store(out, j + 3 * LANES, load(base, j + 3 * LANES) + factor * d)
        j += 4 * LANES
    if width - j == 5 * LANES:  # A fifth alone would cost over half as much as the four.
        a = b = c = d = e = splat(0.0)
        for k in range(rows):
            row, weight = at(matrix, k * width + j), splat(x[k])
            a += weight * load(row, 0)
            b += weight * load(row, LANES)
            c += weight * load(row, 2 * LANES)
            d += weight * load(row, 3 * LANES)
            e += weight * load(row, 4 * LANES)
        store(out, j, load(base, j) + factor * a)
        store(out, j + LANES, load(base, j + LANES) + factor * b)
        store(out, j + 2 * LANES, load(base, j + 2 * LANES) + factor * c)
        store(out, j + 3 * LANES, load(base, j + 3 * LANES) + factor * d)
        store(out, j + 4 * LANES, load(base, j + 4 * LANES) + factor * e)
    elif width - j == LANES:
        store(out, j, load(base, j) + factor * _one_vector(at(matrix, j), x, rows, width))
    elif j < width:
        # Two or three vectors are left. Of two, the last is computed twice.
        second, third = j + LANES, width - LANES
        a = b = c = splat(0.0)
        for k in range(rows):
            row, weight = at(matrix, k * width), splat(x[k])
            a += weight * load(row, j)
            b += weight * load(row, second)
            c += weight * load(row, third)
        a, b, c = load(base, j) + factor * a, load(base, second) + factor * b, load(base, third) + factor * c
        store(out, j, a)
        store(out, second, b)
        store(out, third, c)


@called
def add_combinations(
    out: Pointer,
    base: Pointer,
    base_stride: int,
    matrix: Pointer,
    x: Pointer,
    rows: int,
    width: int,
    stride: int,
) -> None:
    """out = base + matrixᵀ x for four points, whose x and out lie `stride` apart."""
    keep_loops_rolled()
    paired = width - width % (2 * LANES) if WIDE else 0
    for j in range(0, paired, 2 * LANES):  # Four sums alone would wait for one another half of the time.
        a, b = load(base, j), load(base, base_stride + j)
        c, d = load(base, 2 * base_stride + j), load(base, 3 * base_stride + j)
        e, f = load(base, j + LANES), load(base, base_stride + j + LANES)
        g, h = load(base, 2 * base_stride + j + LANES), load(base, 3 * base_stride + j + LANES)
        for k in range(rows):
            left, right = load(matrix, k * width + j), load(matrix, k * width + j + LANES)
            x0, x1 = splat(x[k]), splat(x[k + stride])
            x2, x3 = splat(x[k + 2 * stride]), splat(x[k + 3 * stride])
            a, b, c, d = a + x0 * left, b + x1 * left, c + x2 * left, d + x3 * left
            e, f, g, h = e + x0 * right, f + x1 * right, g + x2 * right, h + x3 * right
        for point, (left, right) in enumerate(((a, e), (b, f), (c, g), (d, h))):
            store(out, point * stride + j, left)
            store(out, point * stride + j + LANES, right)
    for j in range(paired, width, LANES):
        a, b = load(base, j), load(base, base_stride + j)
        c, d = load(base, 2 * base_stride + j), load(base, 3 * base_stride + j)
        for k in range(rows):
            row = load(matrix, k * width + j)
            a += splat(x[k]) * row
            b += splat(x[k + stride]) * row
            c += splat(x[k + 2 * stride]) * row
            d += splat(x[k + 3 * stride]) * row
        store(out, j, a)
        store(out, stride + j, b)
        store(out, 2 * stride + j, c)
        store(out, 3 * stride + j, d)


@called
def add_to_each(
    out: Pointer,
    base: Pointer,
    matrices: Pointer,
    matrix_stride: int,
    x: Pointer,
    rows: int,
    width: int,
    points: int,
    stride: int,
) -> None:
    """out = base + matrixᵀ x for so many points, which share one matrix if `matrix_stride` is 0."""
    keep_loops_rolled()
    if points == TOGETHER and matrix_stride == 0:
        add_combinations(out, base, stride, matrices, x, rows, width, stride)
        return
    for point in range(points):
        matrix, own = at(matrices, point * matrix_stride), point * stride
        add_combination(at(out, own), at(base, own), 1.0, matrix, at(x, own), rows, width)


@inlined
def add_in_pairs(out: Pointer, base: Pointer, blocks: Pointer, x: Pointer, half: int) -> None:
    """out = base + matrix x, for a matrix of four diagonal blocks, which are given column by column."""
    for j in range(0, half, LANES):
        q, p = load(x, j), load(x, half + j)
        store(out, j, load(base, j) + load(blocks, j) * q + load(blocks, 2 * half + j) * p)
        store(
            out, half + j, load(base, half + j) + load(blocks, half + j) * q + load(blocks, 3 * half + j) * p
        )


@inlined
def _four_rows(matrix: Pointer, x: Pointer, width: int) -> tuple[Any, Any, Any, Any]:
    """Eight at once would not fit the registers of AVX2."""
    a = b = c = d = splat(0.0)
    for j in range(0, width, LANES):
        weights = load(x, j)
        a += weights * load(matrix, j)
        b += weights * load(matrix, width + j)
        c += weights * load(matrix, 2 * width + j)
        d += weights * load(matrix, 3 * width + j)
    return a, b, c, d


@inlined
def add_product(
    out: Pointer, base: Pointer, scale: float, matrix: Pointer, x: Pointer, rows: int, width: int
) -> None:
    """out = base + scale * matrix x. The matrix is padded with zero rows to whole vectors."""
    for i in range(0, rows, LANES):
        a, b, c, d = _four_rows(at(matrix, i * width), x, width)
        e, f, g, h = _four_rows(at(matrix, (i + 4) * width), x, width if i + 4 < rows else 0)
        store(out, i, load(base, i) + splat(scale) * totals((a, b, c, d, e, f, g, h)))
