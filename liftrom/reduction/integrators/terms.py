"""A reduced model's terms as block operations."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from liftrom.arrays import Array, spans
from liftrom.equations.discretisation import on_nodes
from liftrom.equations.system import Term
from liftrom.kernels.lanes import padded
from liftrom.kernels.program import Addend, Matrix, Operation, Program, Tensor, Vector
from liftrom.reduction.operators import Operators
from liftrom.reduction.reduced_sites import Choice
from liftrom.spaces.forms import WEIGHTS

NODE_BLOCK = 128
"""The sites taken at a time in a force: their rows of the basis are still in the cache for the way back."""

Vectors = Mapping[str, Vector]


class Terms:
    """Writes the operations that give a model's rates, into one program."""

    def __init__(self, operators: Operators, program: Program) -> None:
        self.operators, self.model, self.program = operators, operators.model, program
        system = self.model.system
        self.forced_locally = {
            system.conjugate(r.field)[0] for part in system.forces for r in part.readings.values()
        }
        self.power = program.vector(1)
        """The power that a potential in t supplies, as `local` last found it."""
        self._tensors: dict[tuple[str, ...], Tensor] = {}
        self._shared: dict[tuple[int, int, int], Matrix] = {}
        self.inertia = {
            name: matrix for name in system.rates if (matrix := operators.inertia(name)) is not None
        }
        """The matrices on the fields' rates. Every rate that this class gives is solved with its matrix."""
        self._sites = list(self.model.force_sites())
        self.drive = list[Operation]()
        """The operations that set the loads that depend on time."""
        self._loads: dict[str, Vector] = {}
        for drive in operators.drives():
            (_, count), started = drive.places.shape, drive.target in self._loads
            if not started:
                self._loads[drive.target] = program.vector(self.model.size(drive.target))
            places, values = [program.vector(count, axis) for axis in drive.places], program.vector(count)
            self.drive.append(program.call(values, drive.function, places[0], count, padded(count)))
            operator = program.matrix(self._solved(drive.target, drive.operator))
            load, addend = self._loads[drive.target], Addend(1.0, values, operator)
            self.drive += program.sum(load, load if started else None, [addend])

    def _solved(self, target: str, forces: Array) -> Array:
        """The rates that these forces cause, both (points or 1, size of the target, columns)."""
        return np.linalg.solve(self.inertia[target], forces) if target in self.inertia else forces

    def products(self, target: str) -> list[Term]:
        return [term for term in self.model.system.rates[target] if len(term.fields) == 2]

    def linear_blocks(self, target: str, supplies: bool = False) -> dict[str, Array]:
        """The linear part of a rate, by source field, each (points or 1, size, size of the source)."""
        blocks: dict[str, Array] = {}
        for piece in self.operators.rate(target, supplies):
            if piece.fields:
                blocks[piece.fields[0]] = blocks.get(piece.fields[0], 0) + piece.value
        return {source: self._solved(target, block) for source, block in blocks.items()}

    def times(self, block: Array, x: Vector) -> Addend:
        if (block == block[:, :1, :1] * np.eye(*block.shape[1:])).all() and block.shape[1] == x.size:
            return Addend(block[:, 0, 0], x)
        return Addend(1.0, x, self.program.matrix(block))

    def constants(self, target: str, supplies: bool = False) -> list[Addend]:
        """The constant part of a rate, with the loads, which are constant over a step."""
        values = [piece.value for piece in self.operators.rate(target, supplies) if not piece.fields]
        rates = [self._solved(target, sum(values[1:], values[0])[..., None])[..., 0]] if values else []
        vectors = [self.program.vector(self.model.size(target), rate) for rate in rates]
        return [Addend(1.0, x) for x in vectors + ([self._loads[target]] if target in self._loads else [])]

    def affine(self, target: str, vectors: Vectors, supplies: bool = False) -> list[Addend]:
        blocks = self.linear_blocks(target, supplies)
        return [self.times(block, vectors[n]) for n, block in blocks.items()] + self.constants(
            target, supplies
        )

    def tensor(self, fields: tuple[str, ...]) -> Tensor:
        bases = tuple(self.model.system.fields[field].basis for field in fields)
        if bases not in self._tensors:
            self._tensors[bases] = self.program.tensor(
                self.model.moment(WEIGHTS, bases), bases[0] == bases[1]
            )
        return self._tensors[bases]

    def _reading(self, out: Vector, x: Vector, rows: Matrix, offsets: Array) -> list[Operation]:
        mean = [self.program.shared(offsets)] if offsets.any() else []
        return self.program.sum(out, None, [Addend(1.0, x, rows), *mean])

    def sample(self, vectors: Vectors) -> list[Operation]:
        """Set each sampled field: its value at the DEIM nodes, interpolated."""
        model, program, operations = self.model, self.program, []
        for name in model.system.sampled:
            size = model.size(name)
            (part,) = on_nodes(model.system.fields[name].value, list(model.system.rates))
            sites = model.sites_at(
                part, Choice(model.samples["nodes"][:size].astype(np.int64), np.ones(size))
            )
            ((field, rows),), at_nodes, values = (
                sites.rows.items(),
                program.vector(size),
                program.vector(size),
            )
            interpolation = program.matrix(np.linalg.inv(model.samples["modes"][:size, :size]))
            operations += self._reading(at_nodes, vectors[field], program.matrix(rows), sites.offsets[field])
            operations += [program.call(values, sites.function(part.energy), at_nodes, size, padded(size))]
            operations += program.sum(vectors[name], None, [Addend(1.0, values, interpolation)])
        return operations

    def _rows(self, rows: Array, some: slice) -> Matrix:
        """Fields that share a basis share its rows."""
        if (key := (id(rows), some.start, some.stop)) not in self._shared:
            self._shared[key] = self.program.matrix(rows[some])
        return self._shared[key]

    def local(self, vectors: Vectors, out: Vectors) -> list[Operation]:
        """Set out[field] to its share of the forces: reconstruct at the sites, evaluate, project."""
        system, program, operations, started = self.model.system, self.program, list[Operation](), set[str]()
        calls = dict[int, tuple[list[Vector], list[Vector], Operation]]()
        heavy = [name for name in self.inertia if name in self.forced_locally]
        rates, out = out, {**out, **{name: program.vector(out[name].size) for name in heavy}}
        if any(part.timed for part in system.forces):
            operations += program.sum(self.power, None, [])
        for part, sites in self._sites:
            if id(part) not in calls:
                function = sites.function(*part.derivatives, *part.time_derivative)
                inputs, outputs = (
                    [program.vector(NODE_BLOCK) for _ in each] for each in (function.inputs, function.outputs)
                )
                calls[id(part)] = (
                    inputs,
                    outputs,
                    program.call(outputs[0], function, inputs[0], 0, NODE_BLOCK),
                )
            inputs, outputs, call = calls[id(part)]
            for some in spans(len(sites.weights), NODE_BLOCK):
                count, weighting = some.stop - some.start, program.constant(sites.weights[some])
                rows = [self._rows(whole, some) for whole in sites.rows.values()]
                for (name, reading), matrix, values in zip(part.readings.items(), rows, inputs, strict=False):
                    operations += self._reading(
                        values, vectors[reading.field], matrix, sites.offsets[name][some]
                    )
                for places, values in zip(sites.places.values(), inputs[len(rows) :], strict=True):
                    operations += program.sum(values, None, [program.shared(places[some])])
                operations.append(call._replace(rows=count))
                operations += [program.weigh(replace(values, size=count), weighting) for values in outputs]
                for reading, matrix, values in zip(part.readings.values(), rows, outputs, strict=False):
                    target, factor = system.conjugate(reading.field)
                    back = Addend(float(factor), values, replace(matrix, flipped=True))
                    operations += program.sum(out[target], out[target] if target in started else None, [back])
                    started.add(target)
                if part.timed:
                    ones = program.vector(count, np.ones(count))
                    operations.append(program.dot(self.power, self.power, 1.0, ones, outputs[-1]))
        for name in heavy:
            inverse = self._solved(name, np.eye(out[name].size)[None])
            operations += program.sum(rates[name], None, [self.times(inverse, out[name])])
        return operations


class Frozen:
    """The products in some fields' rates, made linear by contracting each tensor with one factor.

    Terms that freeze the same field between the same two bases share one matrix, the one as the
    transpose of the other. That saves work, and is what conserves the energy.
    """

    def __init__(self, terms: Terms, targets: Iterable[str], factor: int = 0) -> None:
        self._program, model = terms.program, terms.model
        self._matrices: dict[tuple[str, ...], tuple[Matrix, Tensor]] = {}
        self._links: dict[str, list[tuple[Array, str, Matrix]]] = {target: [] for target in targets}
        basis = {name: field.basis for name, field in model.system.fields.items()}
        for target, links in self._links.items():
            for term in terms.products(target):
                frozen, active = term.fields[factor], term.fields[1 - factor]
                # Rows in the frozen field's own basis make the tensor symmetric in its first two axes.
                rows, columns = sorted((active, target), key=lambda n: (basis[n] != basis[frozen], basis[n]))
                key = (frozen, basis[rows], basis[columns])
                if key not in self._matrices:
                    matrix = self._program.scratch_matrix(model.size(rows), model.size(columns))
                    self._matrices[key] = matrix, terms.tensor((frozen, rows, columns))
                flipped = basis[active] != basis[rows]
                links.append(
                    (
                        terms.operators.coefficient(term.coefficient),
                        active,
                        replace(self._matrices[key][0], flipped=flipped),
                    )
                )

    @property
    def fields(self) -> list[str]:
        return list(dict.fromkeys(frozen for frozen, *_ in self._matrices))

    def freeze(self, vectors: Vectors) -> list[Operation]:
        return [self._program.contract(*parts, vectors[key[0]]) for key, parts in self._matrices.items()]

    def addends(self, target: str, vectors: Vectors) -> list[Addend]:
        return [Addend(scale, vectors[active], matrix) for scale, active, matrix in self._links[target]]


def scaled(factor: float, addends: Iterable[Addend]) -> list[Addend]:
    return [replace(addend, scale=factor * addend.scale) for addend in addends]
