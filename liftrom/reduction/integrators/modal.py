"""A reduced model's linear part, W y' = L y + J b, in the modes of its stiffness. W holds any density.

y holds all positions and then all momenta, each field padded to whole vectors. Where every term is diagonal
in those modes, each mode has a 2 × 2 matrix of its own; otherwise there is one dense matrix. Either way,
matrices are (points or 1, blocks, rows, columns). A staggered step only multiplies by the stiffness, so
there a dense stiffness stays apart, as the `coupling`, and the rest keeps its 2 × 2 matrices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels.lanes import aligned_zeros, padded
from liftrom.reduction.operators import Operators, Piece


def _count(entries: Sequence[tuple[str, Piece, Array]]) -> int:
    """The number of points, or 1 if these blocks are the same for all."""
    return max((max(len(piece.coefficient), len(block)) for _, piece, block in entries), default=1)


def _with_expansion(operators: Operators, pieces: list[tuple[str, Piece]]) -> list[tuple[str, Piece]]:
    """The pieces, and those of the potential's expansion.

    Stiffnesses that are free of parameters join the expansion's own, since their sum has modes of its own.
    """

    def fixed(target: str, piece: Piece) -> tuple[str, tuple[str, ...]] | None:
        term = piece.term
        free = term.coefficient.is_Number and not term.form.varies_with(operators.model.space)
        return (target, piece.fields) if free and not term.supplies else None

    for target, piece in operators.expansion_rates():
        if key := fixed(target, piece):
            moment = sum((own.value for name, own in pieces if fixed(name, own) == key), piece.value)
            pieces = [entry for entry in pieces if fixed(*entry) != key]
            piece = replace(piece, coefficient=np.ones(1), moment=moment)
        pieces = [*pieces, (target, piece)]
    return pieces


class Modal:
    def __init__(self, operators: Operators, staggered: bool) -> None:
        system, rank = operators.model.system, operators.model.rank
        names = [pair.position for pair in system.pairs] + [pair.momentum for pair in system.pairs]
        self._system, self._operators, self._rank = system, operators, rank
        self._staggered = staggered
        self.size = len(names) * padded(rank)
        self.half = self.size // 2
        self.places = {name: slice(i * padded(rank), i * padded(rank) + rank) for i, name in enumerate(names)}
        pieces = _with_expansion(
            operators, [(name, piece) for name in names for piece in operators.rate(name)]
        )
        self.rotations = dict[str, Array]()
        for pair in system.pairs:
            own = {pair.position, pair.momentum}
            conserving = [(t, p) for t, p in pieces if not p.term.supplies and p.term.form.kind != "mass"]
            blocks = [p.value[0] for t, p in conserving if t in own and p.fields == (system.conjugate(t)[0],)]
            # Opposite signs in the two rates stand for one sign in the energy. Any sum would do for the rest.
            mixed = sum(
                (1 + i / 7) * np.sign(np.trace(b)) * b / (abs(b).max() or 1) for i, b in enumerate(blocks)
            )
            self.rotations |= dict.fromkeys(own, np.linalg.eigh(mixed)[1] if blocks else np.eye(rank))
        linear = [
            (t, p, self.rotations[t].T @ p.moment @ self.rotations[p.fields[0]])
            for t, p in pieces
            if p.fields
        ]
        inertia = [
            (name, piece, self.rotations[name].T @ piece.moment @ self.rotations[name])
            for name, terms in (system.inertia or {}).items()
            for piece in operators.pieces(terms, name)
        ]
        full = [entry for entry in (*linear, *inertia) if not self._is_diagonal(*entry)]
        self.coupling = None
        """(points or 1, half, half): this times the positions adds to b."""
        if staggered and full and all(piece.fields[0] in system.velocities for _, piece, _ in full):
            self.coupling, full = self._coupling(full), []
            linear = [entry for entry in linear if self._is_diagonal(*entry)]
        self.dense = bool(full)
        self.halved = self.dense and len(system.velocities) == len(system.pairs)
        """Whether the solved matrices have only the velocities' rows, from which the positions' follow."""
        self.linear = self._assembled(linear)
        self.inertia = self._assembled(inertia)
        """W"""
        unit = np.ones(self.size)
        for name in system.inertia or ():
            unit[self.places[name]] = 0
        self.inertia += np.diag(unit) if self.dense else unit.reshape(2, -1).T[:, None] * np.eye(2)
        self.damping = self._assembled([entry for entry in linear if entry[1].term.supplies], as_power=True)
        """v·(this y) is the power that is dissipated."""
        self.structure = np.zeros((1, 1, self.size, self.size) if self.dense else (1, self.half, 2, 2))
        """J"""
        for name in names:
            target, factor = system.conjugate(name)
            self._put(self.structure, target, name, float(factor) * np.eye(rank)[None])
        constants = [(target, piece) for target, piece in pieces if not piece.fields]
        self.gradient = self._constant(constants)
        """b"""
        self.supplied = self._constant(
            [(target, piece) for target, piece in constants if piece.term.supplies]
        )

    def _is_diagonal(self, target: str, piece: Piece, block: Array) -> bool:
        in_pair = self.places[target].start % self.half == self.places[piece.fields[0]].start % self.half
        return in_pair and abs(block * (1 - np.eye(self._rank))).max() <= 1e-13 * abs(block).max()

    def _coupling(self, entries: Sequence[tuple[str, Piece, Array]]) -> Array:
        matrix = np.zeros((_count(entries), self.half, self.half))
        for target, piece, block in entries:
            position = self._system.conjugate(target)[0]
            factor = piece.coefficient / float(self._system.conjugate(position)[1])
            matrix[:, self.places[position], self.places[piece.fields[0]]] += factor[:, None, None] * block
        return (matrix + matrix.swapaxes(1, 2)) / 2

    def _put(
        self, matrix: Array, target: str, source: str, block: Array, factor: Array | float = 1.0
    ) -> None:
        rows, columns, factor = self.places[target], self.places[source], np.reshape(factor, (-1, 1))
        if self.dense:
            matrix[:, 0, rows, columns] += factor[..., None] * block
        else:
            (row, mode), column = divmod(rows.start, self.half), columns.start // self.half
            matrix[:, mode : mode + self._rank, row, column] += factor * block.diagonal(axis1=1, axis2=2)

    def _assembled(self, entries: Sequence[tuple[str, Piece, Array]], as_power: bool = False) -> Array:
        count = _count(entries)
        matrix = np.zeros((count, 1, self.size, self.size) if self.dense else (count, self.half, 2, 2))
        for target, piece, block in entries:
            factor = -1 / float(self._system.conjugate(target)[1]) if as_power else 1.0
            if piece.fields[0] in (target, self._system.conjugate(target)[0]):  # Or the energy would drift.
                block = (
                    np.eye(self._rank)[None]
                    if piece.term.form.kind == "mass"
                    else (block + block.swapaxes(1, 2)) / 2
                )
            self._put(matrix, target, piece.fields[0], block, factor * piece.coefficient)
        return matrix

    def as_gradient(self, target: str, values: Array) -> Array:
        """f, for which J f gives these (points, size of the target, ...) in the target's rate."""
        source = self._system.conjugate(target)[0]
        gradient = np.zeros((len(values), self.size, *values.shape[2:]))
        turned = np.einsum("ji,pj...->pi...", self.rotations[target], values)
        gradient[:, self.places[source]] = turned / float(self._system.conjugate(source)[1])
        return gradient

    def _constant(self, pieces: list[tuple[str, Piece]]) -> Array:
        return sum((self.as_gradient(t, piece.value) for t, piece in pieces), np.zeros((1, self.size)))

    def stacked(self, fields: Mapping[str, Array]) -> Array:
        y = np.zeros((self._operators.count, self.size))
        for name, place in self.places.items():
            y[:, place] = fields[name] @ self.rotations[name]
        return y

    def times(self, matrix: Array, y: Array) -> Array:
        if self.dense:
            return (matrix[:, 0] @ y[..., None])[..., 0]
        q, p = y[:, : self.half], y[:, self.half :]
        return np.hstack([matrix[..., row, 0] * q + matrix[..., row, 1] * p for row in (0, 1)])

    def _coupled(self, y: Array) -> Array:
        gradient = np.zeros_like(y)
        if self.coupling is not None:
            gradient[:, : self.half] = (self.coupling @ y[:, : self.half, None])[..., 0]
        return gradient

    def rate(self, y: Array, gradient: Array) -> Array:
        """y', with this gradient added to b."""
        gradient = gradient + self._coupled(y)
        force = self.times(self.linear, y) + self.times(self.structure, self.gradient + gradient)
        return self.times(np.linalg.inv(self.inertia), force) if self._system.inertia else force

    def quadratic_energy(self, y: Array) -> Array:
        """The sum of the magnitudes of the energy's terms, (W y)_i (J⁻¹ L y)_i / 2."""
        inverse = -self.structure / np.maximum((self.structure**2).sum(axis=-1, keepdims=True), 1e-300)
        gradient = self.times(inverse, self.times(self.linear, y)) + self._coupled(y)
        return abs((self.times(self.inertia, y) if self._system.inertia else y) * gradient).sum(axis=1) / 2

    def moved(self, response: Array, gradient: Array, h: float) -> Array:
        """H × gradient, with the H that `solved` gives."""
        move = self.times(response, gradient)
        return np.hstack([h * move, move]) if self.halved else move

    def _solved_for_velocities(self, h: float) -> tuple[Array, Array]:
        """The velocities' rows of G and H, with the positions' move h (p + the velocities' move) put in."""
        q, p = slice(self.half), slice(self.half, None)
        pull, drag = h * self.linear[..., p, q], h * self.linear[..., p, p]
        drag = drag if self._staggered else drag + h * pull
        sides = np.concatenate(np.broadcast_arrays(pull, drag, h * self.structure[..., p, q]), axis=-1)
        solution = np.linalg.solve(self.inertia[..., p, p] - drag, sides)
        response = solution[..., self.size :]
        return solution[..., : self.size], np.concatenate([response, np.zeros_like(response)], axis=-1)

    def solved(self, h: float) -> tuple[Array, Array]:
        """G = (W - hL)⁻¹ hL and H = (W - hL)⁻¹ hJ. In a staggered step, no force sees the positions' move."""
        if self.halved:
            return self._solved_for_velocities(h)
        implicit, side = self.linear.copy(), self.linear.shape[-1]
        if self._staggered:
            implicit[..., side // 2 :, : side // 2] = 0
        # Velocities are taken per step, so that pivots, and with them round-off, do not depend on the units.
        scales = np.ones(self.size)
        for velocity in self._system.velocities.values():
            scales[self.places[velocity]] = 2.0 ** round(np.log2(h))
        scales = scales[None] if self.dense else scales.reshape(2, -1).T
        rows = scales[:, :, None]
        sides = np.concatenate(np.broadcast_arrays(h * self.linear, h * self.structure), axis=-1)
        solution = (
            np.linalg.solve(rows * (self.inertia - h * implicit) / scales[:, None], rows * sides) / rows
        )
        return solution[..., :side], solution[..., side:]

    def packed(self, *matrices: Array) -> Array:
        """These matrices and the coupling as the kernel reads them: by columns, then rows, then blocks."""
        rows = slice(-self.half if self.halved else 0, None)
        parts = [matrix[:, :, rows].transpose(0, 3, 2, 1).reshape(len(matrix), -1) for matrix in matrices]
        parts += [] if self.coupling is None else [self.coupling.reshape(len(self.coupling), -1)]
        ends = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        packed = aligned_zeros(max(map(len, parts)), ends[-1])
        for part, start, stop in zip(parts, ends, ends[1:], strict=False):
            packed[:, start:stop] = part
        return packed
