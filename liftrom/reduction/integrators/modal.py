"""A reduced model's linear part, W y' = L y + J b, in the modes of its stiffness. W holds any density.

y holds all positions and then all momenta, each field padded to whole vectors. Where every term is diagonal
in those modes, each mode has a 2 × 2 matrix of its own; otherwise there is one dense matrix. Either way,
matrices are (points or 1, blocks, rows, columns), and the kernels read them packed in the reverse order.
A staggered step only multiplies by the stiffness. It stays apart there, as the `coupling`, if the rest can
then keep its 2 × 2 matrices, or be solved once for all points.
"""

import numpy as np

from liftrom.arrays import Array
from liftrom.kernels.cubature_start import LinearPart
from liftrom.kernels.lanes import aligned_empty, padded
from liftrom.reduction.separated import Affine, AffineSum, Block, Blocks, Terms, add_to

_Entry = tuple[Block, int, Array]
"""A matrix, with where it acts and the number of the entry of θ that multiplies it."""


def _packed(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.transpose(0, 3, 2, 1)).reshape(len(matrices), -1)


def _with_expansion(terms: Terms) -> Blocks:
    """The rates, with those of the potential's expansion. A sum of stiffnesses has modes of its own."""
    rates = {block: dict(parts) for block, parts in terms.rates.items()}
    for (name, sources, _), parts in terms.expansion.items():
        target, factor = terms.system.conjugate(name)
        for number, values in parts.items():
            add_to(rates.setdefault(Block(target, sources), {}), number, float(factor) * values)
    return rates


class Modal:
    """All of the linear part that does not depend on the point, for a step of 2h."""

    def __init__(self, terms: Terms, h: float, staggered: bool) -> None:
        system, rank = terms.system, terms.rank
        names = [pair.position for pair in system.pairs] + [pair.momentum for pair in system.pairs]
        self._system, self._rank, self._h, self._staggered = system, rank, h, staggered
        self.size = len(names) * padded(rank)
        self.half = self.size // 2
        self.places = {name: slice(i * padded(rank), i * padded(rank) + rank) for i, name in enumerate(names)}
        rates = _with_expansion(terms)
        self.rotations = self._modes(rates)
        linear, inertia = (self._rotated(blocks) for blocks in (rates, terms.inertia))
        stiffness = [entry for entry in linear if entry[0].fields[0] in system.velocities]
        rest = [entry for entry in (*linear, *inertia) if entry[0].fields[0] not in system.velocities]
        full = [entry for entry in stiffness if not self._is_diagonal(entry)]
        if all(map(self._is_diagonal, rest)):
            apart, self.dense = full * staggered, bool(full) and not staggered
        else:
            alone_varies = any(number for _, number, _ in stiffness) > any(number for _, number, _ in rest)
            apart, self.dense = stiffness * (staggered and alone_varies), True
        self.coupled = bool(apart)
        self.halved = self.dense and len(system.velocities) == len(system.pairs)
        """Whether the solved matrices have only the velocities' rows, from which the positions' follow."""
        self.coupling = AffineSum(self._couplings(apart), self.half**2 * self.coupled)
        self._shape = (1, self.size, self.size) if self.dense else (self.half, 2, 2)
        linear = [entry for entry in linear if not any(entry is other for other in apart)]
        inertia += [(Block(n, (n,)), 0, np.eye(rank)) for n in names if n not in (system.inertia or ())]
        conjugates = {name: system.conjugate(name) for name in names}
        self._structure = self._assembled(
            [
                (Block(target, (name,)), 0, float(factor) * np.eye(rank))
                for name, (target, factor) in conjugates.items()
            ]
        ).at(np.empty(0))
        structure = self._unpacked(self._structure)
        self._inverse_structure = _packed(
            -structure / np.maximum((structure**2).sum(-1, keepdims=True), 1e-300)
        )
        self._rates, self._inertia = self._assembled(linear), self._assembled(inertia, padding=1.0)
        self._damping = self._assembled(
            [(b, number, -m / float(conjugates[b.target][1])) for b, number, m in linear if b.supplies]
        )
        """v·(this y) is the power that is dissipated."""
        self.gradient, self.supplied = Affine(), Affine()
        """b, and the part of it that supplies energy."""
        for block, parts in rates.items():
            for number, values in parts.items() if not block.fields else ():
                for total in (self.gradient, self.supplied)[: 1 + block.supplies]:
                    add_to(total, number, self.as_gradient(block.target, values))
        fixed = self._rates.fixed and self._inertia.fixed
        self._solved_once = self._solved(np.empty(0)) if fixed else None

    def _modes(self, rates: Blocks) -> dict[str, Array]:
        """For each field, the rotation to the modes of its pair's stiffness."""
        rotations = dict[str, Array]()
        for pair in self._system.pairs:
            own = (pair.position, pair.momentum)
            keys = (Block(name, (self._system.conjugate(name)[0],)) for name in own[pair.velocity :])
            blocks = [matrix for key in keys for matrix in rates.get(key, {}).values()]
            # Opposite signs in the two rates stand for one sign in the energy. Any sum would do for the rest.
            mixed = sum(
                (1 + i / 7) * np.sign(np.trace(b)) * b / (abs(b).max() or 1) for i, b in enumerate(blocks)
            )
            rotations |= dict.fromkeys(own, np.linalg.eigh(mixed)[1] if blocks else np.eye(self._rank))
        return rotations

    def _rotated(self, blocks: Blocks) -> list[_Entry]:
        found, identity = [], np.eye(self._rank)
        for block, parts in blocks.items():
            for number, matrix in parts.items() if block.fields else ():
                left, right = self.rotations[block.target], self.rotations[block.fields[0]]
                if left is not right or (matrix != matrix[0, 0] * identity).any():
                    matrix = left.T @ matrix @ right
                if block.fields[0] in (block.target, self._system.conjugate(block.target)[0]):
                    matrix = (matrix + matrix.T) / 2  # Or the energy would drift.
                found.append((block, number, matrix))
        return found

    def _is_diagonal(self, entry: _Entry) -> bool:
        block, _, matrix = entry
        rows, columns = self.places[block.target], self.places[block.fields[0]]
        in_pair = rows.start % self.half == columns.start % self.half
        return in_pair and abs(matrix * (1 - np.eye(self._rank))).max() <= 1e-13 * abs(matrix).max()

    def _couplings(self, entries: list[_Entry]) -> Affine:
        """The matrix, (half, half), whose product with the positions adds to b."""
        total = Affine()
        for block, number, matrix in entries:
            position, own = self._system.conjugate(block.target)[0], np.zeros((self.half, self.half))
            own[self.places[position], self.places[block.fields[0]]] = matrix
            add_to(total, number, own / float(self._system.conjugate(position)[1]))
        return {number: (matrix + matrix.T) / 2 for number, matrix in total.items()}

    def _assembled(self, entries: list[_Entry], padding: float = 0.0) -> AffineSum:
        """The entries as one matrix, with this value on the diagonal where the fields are padded."""
        pads = padding * (np.arange(self.size) % padded(self._rank) >= self._rank)
        total: Affine = {0: np.diag(pads)[None] if self.dense else pads.reshape(2, -1).T[:, None] * np.eye(2)}
        for block, number, matrix in entries:
            rows, columns = self.places[block.target], self.places[block.fields[0]]
            own = total.setdefault(number, np.zeros(self._shape))
            if self.dense:
                own[0, rows, columns] += matrix
            else:
                (row, mode), column = divmod(rows.start, self.half), columns.start // self.half
                own[mode : mode + self._rank, row, column] += matrix.diagonal()
        return AffineSum({number: own.T for number, own in total.items()}, total[0].size)

    def _unpacked(self, packed: Array) -> Array:
        return packed.reshape(-1, *self._shape[::-1]).transpose(0, 3, 2, 1)

    def as_gradient(self, target: str, values: Array) -> Array:
        """f, for which J f gives these values, (size of the target, ...), in the target's rate."""
        source, gradient = self._system.conjugate(target)[0], np.zeros((self.size, *values.shape[1:]))
        gradient[self.places[source]] = (
            self.rotations[target].T @ values / float(self._system.conjugate(source)[1])
        )
        return gradient

    def _solved_for_velocities(self, rates: Array, inertia: Array, structure: Array) -> tuple[Array, Array]:
        """The velocities' rows of G and H, with the positions' move h (p + the velocities' move) put in."""
        h, q, p = self._h, slice(self.half), slice(self.half, None)
        pull, drag = h * rates[..., p, q], h * rates[..., p, p]
        drag = drag if self._staggered else drag + h * pull
        sides = np.concatenate(np.broadcast_arrays(pull, drag, h * structure[..., p, q]), axis=-1)
        solution = np.linalg.solve(inertia[..., p, p] - drag, sides)
        response = solution[..., self.size :]
        return solution[..., : self.size], np.concatenate([response, np.zeros_like(response)], axis=-1)

    def _solved_whole(self, rates: Array, inertia: Array, structure: Array) -> tuple[Array, Array]:
        """G and H. In a staggered step, no force sees the positions' move."""
        h, implicit, side = self._h, rates.copy(), rates.shape[-1]
        if self._staggered:
            implicit[..., side // 2 :, : side // 2] = 0
        # Velocities are taken per step, so that pivots, and with them round-off, do not depend on the units.
        scales = np.ones(self.size)
        for velocity in self._system.velocities.values():
            scales[self.places[velocity]] = 2.0 ** round(np.log2(h))
        scales = scales[None] if self.dense else scales.reshape(2, -1).T
        rows = scales[:, :, None]
        sides = np.concatenate(np.broadcast_arrays(h * rates, h * structure), axis=-1)
        solution = np.linalg.solve(rows * (inertia - h * implicit) / scales[:, None], rows * sides) / rows
        return solution[..., :side], solution[..., side:]

    def _solved(self, theta: Array) -> tuple[LinearPart, Array]:
        """The step solved: G = (W - hL)⁻¹ hL and H = (W - hL)⁻¹ hJ."""
        rates, inertia = self._rates.at(theta), self._inertia.at(theta)
        solve = self._solved_for_velocities if self.halved else self._solved_whole
        step, response = solve(*map(self._unpacked, (rates, inertia, self._structure)))
        damping = self._unpacked(self._damping.at(theta))[:, :, self.half * self.halved :]
        inverted = self._staggered and self._system.inertia
        inverse = _packed(np.linalg.inv(self._unpacked(inertia))) if inverted else inertia
        linear = LinearPart(rates, inertia, inverse, self._structure, self._inverse_structure)
        return linear, _side_by_side([step, response, damping])

    def at(self, theta: Array) -> tuple[LinearPart, Array]:
        """The linear part at these θ; and G, H and the damping, as the kernel reads them."""
        return self._solved_once or self._solved(theta)


def _side_by_side(parts: list[Array]) -> Array:
    """Matrices of one shape, packed one after the other for each point. They start on a cache line."""
    joined = aligned_empty(max(map(len, parts)), len(parts), *parts[0].shape[:0:-1])
    for number, part in enumerate(parts):
        joined[:, number] = part.transpose(0, 3, 2, 1)
    return joined.reshape(len(joined), -1)
