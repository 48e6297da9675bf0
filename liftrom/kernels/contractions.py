"""A tensor times a vector. The tensor outgrows the nearest cache, so it is read front to back, once."""

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels.cache import part
from liftrom.kernels.lanes import LANES, Pointer, at, load, padded, splat, store

TOGETHER = 4
"""How many vectors `contract_together` multiplies for one read of the tensor."""
STRIP = 4 * LANES


def in_strips(tensor: Array) -> Array:
    """The layout for `contract`: (strips, first axis, STRIP)."""
    flat = np.pad(tensor, [(0, 0), (0, 0), (0, -tensor.shape[2] % LANES)]).reshape(len(tensor), -1)
    strips = np.pad(flat, [(0, 0), (0, -flat.shape[1] % STRIP)]).reshape(len(tensor), -1, STRIP)
    return strips.swapaxes(0, 1).ravel()


@part
def contract(out: Pointer, tensor: Pointer, x: Pointer, rows: int, width: int) -> None:
    """out = sum over k of x[k] * tensor[k], for `width` a whole number of strips."""
    for j in range(0, width, STRIP):
        a = b = c = d = splat(0.0)
        for k in range(rows):
            row, weight = at(tensor, j * rows + k * STRIP), splat(x[k])
            a += weight * load(row, 0)
            b += weight * load(row, LANES)
            c += weight * load(row, 2 * LANES)
            d += weight * load(row, 3 * LANES)
        store(out, j, a)
        store(out, j + LANES, b)
        store(out, j + 2 * LANES, c)
        store(out, j + 3 * LANES, d)


@part
def contract_together(out: Pointer, tensor: Pointer, x: Pointer, rows: int, width: int, stride: int) -> None:
    """`contract` for TOGETHER pairs of x and out that lie `stride` apart."""
    for strip in range(0, width, STRIP):
        for j in range(0, STRIP, 2 * LANES):
            a = b = c = d = e = f = g = h = splat(0.0)
            for k in range(rows):
                row = at(tensor, strip * rows + k * STRIP + j)
                left, right = load(row, 0), load(row, LANES)
                x0, x1 = splat(x[k]), splat(x[k + stride])
                x2, x3 = splat(x[k + 2 * stride]), splat(x[k + 3 * stride])
                a, b, c, d = a + x0 * left, b + x1 * left, c + x2 * left, d + x3 * left
                e, f, g, h = e + x0 * right, f + x1 * right, g + x2 * right, h + x3 * right
            for point, (left, right) in enumerate(((a, e), (b, f), (c, g), (d, h))):
                store(out, point * stride + strip + j, left)
                store(out, point * stride + strip + j + LANES, right)


def upper_half(tensor: Array) -> Array:
    """The layout for `contract_symmetric`, of a tensor that is symmetric in its first two axes.

    For each four rows, from the last, and each vector: their triangle, and then the columns beyond it.
    """
    size, width = len(tensor), padded(tensor.shape[2])
    whole = np.pad(tensor, [(0, -size % 4), (0, -size % 4), (0, width - tensor.shape[2])])
    parts = []
    for top in reversed(range(0, size, 4)):
        triangle = whole[top:, top:][np.triu_indices(4)]
        beyond = whole[top + 4 : size, top : top + 4].reshape(-1, width)
        parts.append(np.vstack([triangle, beyond]).reshape(-1, width // LANES, LANES).swapaxes(0, 1).ravel())
    return np.concatenate(parts)


@part
def contract_symmetric(
    out: Pointer, tensor: Pointer, x: Pointer, rows: int, width: int, points: int, stride: int
) -> None:
    """out[i] = sum over k of x[k] * tensor[k, i], with each entry used for both (k, i) and (i, k).

    `width` is that of one row of `out`. Several points' x and out lie `stride` apart.
    """
    for top in range((rows - 1) // 4 * 4, -1, -4):
        for j in range(0, width, LANES):
            for point in range(0, points * stride, stride):
                y, column, t = at(x, point), at(out, point + j), tensor
                y0, y1, y2, y3 = splat(y[top]), splat(y[top + 1]), splat(y[top + 2]), splat(y[top + 3])
                t00, t01, t02, t03 = load(t, 0), load(t, LANES), load(t, 2 * LANES), load(t, 3 * LANES)
                t11, t12, t13 = load(t, 4 * LANES), load(t, 5 * LANES), load(t, 6 * LANES)
                t22, t23, t33 = load(t, 7 * LANES), load(t, 8 * LANES), load(t, 9 * LANES)
                a = y0 * t00 + y1 * t01 + y2 * t02 + y3 * t03
                b = y0 * t01 + y1 * t11 + y2 * t12 + y3 * t13
                c = y0 * t02 + y1 * t12 + y2 * t22 + y3 * t23
                d = y0 * t03 + y1 * t13 + y2 * t23 + y3 * t33
                t = at(t, 10 * LANES)
                for k in range(top + 4, rows):
                    t0, t1, t2, t3 = load(t, 0), load(t, LANES), load(t, 2 * LANES), load(t, 3 * LANES)
                    weight, t = splat(y[k]), at(t, 4 * LANES)
                    a, b, c, d = a + weight * t0, b + weight * t1, c + weight * t2, d + weight * t3
                    store(column, k * width, load(column, k * width) + y0 * t0 + y1 * t1 + y2 * t2 + y3 * t3)
                store(column, top * width, a)
                store(column, (top + 1) * width, b)
                store(column, (top + 2) * width, c)
                store(column, (top + 3) * width, d)
            tensor = at(tensor, (10 + 4 * max(rows - top - 4, 0)) * LANES)
