"""Randomized SVD of a tall matrix that is read in row blocks (Halko, Martinsson and Tropp's scheme).

A pass reads each block A_i once, for both halves of the method: Q_i R_i = A_i Ω, and Q_iᵀ A_i.
A tall-skinny QR of the R_i then gives Q and B = QᵀA. No Gram matrix is formed and every pass is
orthonormalised, so modes down to round-off survive.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from liftrom.arrays import Array, Sliceable
from liftrom.bases.blocking import Blocking, Kept, discard, keep, recall
from liftrom.spaces.mesh import Mesh
from liftrom.spaces.space import InnerProduct

PROBES = 8
"""Fresh random columns in each sketch. What the other columns miss of them estimates |A - QB|."""
TOLERANCE = 1e-3
"""The squared residual may exceed the optimum by this share, at every rank up to the one asked for."""
MAX_PASSES = 40
_ROUND_OFF = 16 * float(np.finfo(float).eps)


class TallMatrix(Protocol):
    """A matrix with a row for each node, which is only ever read by row blocks."""

    @property
    def columns(self) -> int: ...

    def panels(self, rows: slice) -> Iterator[Array]:
        """The block's columns in order, a few at a time and transposed: (some columns, rows)."""


@dataclass(frozen=True)
class RowBlock:
    """Rows of the left singular vectors, as a block's Q_i times a small matrix."""

    rows: slice
    orthonormal: Kept
    transform: Array


@dataclass(frozen=True)
class Svd:
    """The leading singular triplets of a tall matrix. The left vectors stay in row blocks until written."""

    values: Array
    """The singular values. Those beyond the rank asked for are lower bounds."""
    right: Array
    """The right singular vectors, (columns, rank)."""
    pieces: tuple[RowBlock, ...]
    passes: int


def thin_qr(tall: Array) -> tuple[Array, Array]:
    """Householder QR by LAPACK's recursive routine, which runs at the speed of a matrix product."""
    width = min(tall.shape)
    reflectors, blocks, _ = lapack.dgeqrt(min(width, 32), tall)
    q, _ = lapack.dgemqrt(reflectors[:, :width], blocks, np.eye(len(tall), width, order="F"), overwrite_c=1)
    return q, np.triu(reflectors[:width])


def _thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The SVD by way of a QR, with LAPACK's quick routine or, where that fails to converge, its sure one."""
    q, r = thin_qr(matrix)
    try:
        left, values, right = linalg.svd(r, full_matrices=False)
    except linalg.LinAlgError:
        left, values, right = linalg.svd(r, full_matrices=False, lapack_driver="gesvd")
    return q @ left, values, right


def _sketch_block(
    matrix: TallMatrix, test: Kept, memory: float, shelf: Path | None, rows: slice
) -> tuple[Kept, Array, Array]:
    omega, height = recall(test), rows.stop - rows.start
    sketch, held, start = np.zeros((omega.shape[1], height)), [], 0
    fits = 8 * height * matrix.columns <= memory
    for panel in matrix.panels(rows):
        zero = not (panel[-1].any() or panel.any())
        if not zero:
            sketch += omega[start : start + len(panel)].T @ panel
        if fits:
            held.append(panel[:, :0].copy() if zero else panel)
        start += len(panel)
    q, r = thin_qr(sketch.T)
    images = [panel @ q[: panel.shape[1]] for panel in (held if fits else matrix.panels(rows))]
    return keep(q, shelf), r, np.concatenate(images).T


def _one_pass(matrix: TallMatrix, omega: Array, blocking: Blocking) -> tuple[Array, Array, list[RowBlock]]:
    """R, B and the pieces of Q. Each piece's transform holds, for now, its step of the tall-skinny QR."""
    test, steps = keep(omega, blocking.shelf), []
    task = partial(_sketch_block, matrix, test, blocking.memory, blocking.shelf)
    r: Array = np.empty((0, omega.shape[1]))
    b: Array = np.empty((0, matrix.columns))
    for rows, (q_i, r_i, b_i) in zip(blocking.blocks, blocking.map(task, blocking.blocks), strict=True):
        merge, r = thin_qr(np.vstack([r, r_i]))
        b = merge.T @ np.vstack([b, b_i])
        steps.append(RowBlock(rows, q_i, merge))
    discard(test)
    return r, b, steps


def _unwind(steps: list[RowBlock], left: Array) -> tuple[RowBlock, ...]:
    pieces = []
    for index in reversed(range(len(steps))):
        step = steps[index]
        earlier = steps[index - 1].transform.shape[1] if index else 0
        left, own = np.split(step.transform @ left, [earlier])
        pieces.append(RowBlock(step.rows, step.orthonormal, own))
    return tuple(reversed(pieces))


def _accurate(values: Array, previous: Array | None, missed: float, rank: int, tolerance: float) -> bool:
    """No singular value of B exceeds A's, so B's tail bounds the optimal residual from below.

    Where the spectrum decays too slowly for that bound, go on until a pass gains next to nothing.
    """
    noise = _ROUND_OFF * float(np.linalg.norm(values))
    tails = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0)[1 : rank + 1]
    if missed**2 <= tolerance * tails[-1] + noise**2:
        return True
    if previous is None:
        return False
    gains = (np.maximum(values - previous - noise, 0) * (values + previous))[:rank]
    return bool((np.cumsum(gains) <= tolerance * (tails + missed**2)).all())


def sketch_width(rank: int) -> int:
    """The sketch's columns. Extra ones cost less than the second pass that they usually save."""
    return rank + max(32, min(3 * rank // 5, 48)) + PROBES


def randomized_svd(
    matrix: TallMatrix,
    rank: int,
    blocking: Blocking,
    seed: int = 0,
    tolerance: float = TOLERANCE,
    most_passes: int = MAX_PASSES,
) -> Svd:
    """The leading `rank` singular triplets, with as many passes as they need. rank <= min(shape)."""
    random, width = np.random.default_rng(seed), sketch_width(rank)
    whole = width >= matrix.columns
    omega = np.eye(matrix.columns) if whole else random.standard_normal((matrix.columns, width))
    previous, passes = None, 0
    while True:
        r, b, steps = _one_pass(matrix, omega, blocking)
        passes += 1
        right, values, left = _thin_svd(b.T)
        exact = whole or len(r) == blocking.blocks[-1].stop
        missed = 0.0 if exact else float(np.linalg.norm(r[width - PROBES :, -PROBES:])) / PROBES**0.5
        if passes == most_passes or _accurate(values, previous, missed, rank, tolerance):
            break
        for step in steps:
            discard(step.orthonormal)
        probes = random.standard_normal((matrix.columns, PROBES))
        omega, previous = np.hstack([right[:, :-PROBES], probes]), values
    # A sign that does not depend on the blocks.
    signs = np.where(random.standard_normal(matrix.columns) @ right[:, :rank] < 0, -1.0, 1.0)
    return Svd(values, right[:, :rank] * signs, _unwind(steps, left[:rank].T * signs), passes)


@dataclass(frozen=True)
class _Completed:
    """The first `known` modes, and then smooth functions of the nodes' numbers, up to `columns` in all."""

    pieces: tuple[RowBlock, ...]
    known: int
    columns: int
    inner: InnerProduct

    def panels(self, rows: slice) -> Iterator[Array]:
        piece = next(piece for piece in self.pieces if piece.rows == rows)
        if self.known:
            yield (recall(piece.orthonormal) @ piece.transform[:, : self.known]).T
        space, nodes, orders = self.inner.space, np.arange(rows.start, rows.stop), np.arange(self.columns)
        # Mixed, since a cosine itself may be among the modes.
        mixing = np.random.default_rng(0).standard_normal((self.columns - self.known, self.columns))
        cosines = np.cos(np.outer(orders, np.pi * (nodes + 0.5) / space.size))
        free = ~np.isin(nodes, space.fixed) if isinstance(space, Mesh) else 1
        yield self.inner.to_euclidean(mixing / (1 + orders) ** 2 @ cosines * free, rows)


def _without_noise(svd: Svd, size: int, inner: InnerProduct, blocking: Blocking) -> tuple[RowBlock, ...]:
    """The modes, with fixed ones in place of any beyond the matrix's rank: those are mere round-off."""
    if (known := numerical_rank(svd.values, (inner.space.size, len(svd.right)))) >= size:
        return svd.pieces
    r, _, steps = _one_pass(_Completed(svd.pieces, known, size, inner), np.eye(size), blocking)
    release(svd.pieces)
    return _unwind(steps, np.diag(np.where(r.diagonal() < 0, -1.0, 1.0)))


def _write_piece(out: Sliceable, inner: InnerProduct, piece: RowBlock) -> None:
    modes = recall(piece.orthonormal) @ piece.transform
    out[piece.rows] = inner.from_euclidean(modes.T, piece.rows).T


def write_modes(svd: Svd, out: Sliceable, inner: InnerProduct, blocking: Blocking) -> None:
    """Fill `out`, (nodes, rank), with the left singular vectors, orthonormal in the inner product."""
    pieces = _without_noise(svd, out.shape[1], inner, blocking)
    for _ in blocking.map(partial(_write_piece, out, inner), pieces):
        pass
    release(pieces)


def release(pieces: tuple[RowBlock, ...]) -> None:
    for piece in pieces:
        discard(piece.orthonormal)


def numerical_rank(values: Array, shape: tuple[int, int]) -> int:
    return int((values > values[0] * max(shape) ** 0.5 * np.finfo(float).eps).sum())
