"""Small dense products. Each matrix is row-major, and `width` is a whole number of vectors."""

from liftrom.kernels.cache import inlined
from liftrom.kernels.lanes import LANES, Pointer, at, load, splat, store, total, totals


@inlined
def dot(x: Pointer, y: Pointer, width: int) -> float:
    sums = splat(0.0)
    for j in range(0, width, LANES):
        sums += load(x, j) * load(y, j)
    return total(sums)


@inlined
def add_combination(
    out: Pointer, base: Pointer, scale: float, matrix: Pointer, x: Pointer, rows: int, width: int
) -> None:
    """out = base + scale * matrixᵀ x."""
    factor, j = splat(scale), 0
    # Independent sums hide the latency of a multiply-add.
    while width - j >= 4 * LANES:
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
    if j < width:
        # Up to three vectors are left. Where there are fewer, the last is computed twice.
        second, third = min(j + LANES, width - LANES), width - LANES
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


@inlined
def add_product(
    out: Pointer, base: Pointer, scale: float, matrix: Pointer, x: Pointer, rows: int, width: int
) -> None:
    """out = base + scale * matrix x. The matrix is padded with zero rows to whole vectors."""
    for i in range(0, rows, LANES):
        a = b = c = d = e = f = g = h = splat(0.0)
        for j in range(0, width, LANES):
            column, weights = at(matrix, i * width + j), load(x, j)
            a += weights * load(column, 0)
            b += weights * load(column, width)
            c += weights * load(column, 2 * width)
            d += weights * load(column, 3 * width)
            e += weights * load(column, 4 * width)
            f += weights * load(column, 5 * width)
            g += weights * load(column, 6 * width)
            h += weights * load(column, 7 * width)
        store(out, i, load(base, i) + splat(scale) * totals((a, b, c, d, e, f, g, h)))
