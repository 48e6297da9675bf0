"""A reduced model's terms as block operations."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from liftrom.arrays import Array, spans
from liftrom.equations.former import Term
from liftrom.kernels.lanes import padded
from liftrom.kernels.pointwise import Pointwise
from liftrom.kernels.program import Addend, Matrix, Operation, Program, Tensor, Vector
from liftrom.reduction.reduced import ReducedModel
from liftrom.symbolic.evaluation import evaluate

NODE_BLOCK = 128
"""Nodes at a time in a nodal rate: their rows of the basis are still in the cache for the way back."""

Vectors = Mapping[str, Vector]


class Terms:
    def __init__(self, model: ReducedModel, program: Program) -> None:
        self.model, self.program = model, program
        self._tensors: dict[tuple[str, ...], Tensor] = {}

    def of_degree(self, degree: int, target: str) -> list[Term]:
        return [term for term in self.model.system.rates[target] if len(term.fields) == degree]

    def coefficient(self, term: Term) -> Array:
        """One for each point, or a single one if it is the same for all."""
        values = np.atleast_1d(evaluate(term.coefficient, self.program.parameters))
        return values[:1] if (values == values[0]).all() else values

    def linear_blocks(self, target: str) -> dict[str, Array]:
        """By source field, each (points or 1, size of the target, size of the source)."""
        blocks: dict[str, Array] = {}
        for term in self.of_degree(1, target):
            (source,), coefficient = term.fields, self.coefficient(term)[:, None, None]
            blocks[source] = blocks.get(source, 0) + coefficient * self.model.moment(
                term.form, (target, source)
            )
        return blocks

    def times(self, block: Array, x: Vector) -> Addend:
        if (block == block[:, :1, :1] * np.eye(*block.shape[1:])).all() and block.shape[1] == x.size:
            return Addend(block[:, 0, 0], x)
        return Addend(1.0, x, self.program.matrix(block))

    def constants(self, target: str) -> list[Addend]:
        moments = [(term, self.model.moment(term.form, (target,))) for term in self.of_degree(0, target)]
        return [
            Addend(self.coefficient(term), self.program.vector(len(sums), sums)) for term, sums in moments
        ]

    def affine(self, target: str, vectors: Vectors) -> list[Addend]:
        linear = [self.times(block, vectors[source]) for source, block in self.linear_blocks(target).items()]
        return linear + self.constants(target)

    def tensor(self, fields: tuple[str, ...]) -> Tensor:
        bases = tuple(self.model.system.fields[field].basis for field in fields)
        if bases not in self._tensors:
            self._tensors[bases] = self.program.tensor(
                self.model.moment("weights", fields), bases[0] == bases[1]
            )
        return self._tensors[bases]

    def sample(self, vectors: Vectors) -> list[Operation]:
        """Set each sampled field from q: its value at the DEIM nodes, interpolated."""
        model, program, operations = self.model, self.program, []
        for name in model.system.sampled:
            assert model.samples
            size = model.size(name)
            function = Pointwise(("q",), (model.system.fields[name].value,))
            at_nodes = program.matrix(model.samples.state[:size, : model.rank])
            interpolation = program.matrix(np.linalg.inv(model.samples.modes[:size, :size]))
            q, values = program.vector(size), program.vector(size)
            operations += program.sum(q, None, [Addend(1.0, vectors["q"], at_nodes)])
            operations += [program.call(values, function, q, size, padded(size))]
            operations += program.sum(vectors[name], None, [Addend(1.0, values, interpolation)])
        return operations

    def nodal(self, vectors: Vectors, out: Vectors) -> list[Operation]:
        """Set out[field] to each nodal rate: reconstruct at the quadrature's nodes, evaluate, project."""
        system, program, operations = self.model.system, self.program, list[Operation]()
        if not system.nodal_rates:
            return operations
        rates = tuple(system.nodal_rates.values())
        function = Pointwise(system.fields_in(*rates), rates)
        inputs = {name: program.vector(NODE_BLOCK) for name in function.inputs}
        outputs = {name: program.vector(NODE_BLOCK) for name in system.nodal_rates}
        first_input, first_output = next(iter(inputs.values()), program.zero), next(iter(outputs.values()))
        call = program.call(first_output, function, first_input, NODE_BLOCK, NODE_BLOCK)
        for weights, bases in self.model.quadrature():
            for nodes in spans(len(weights), NODE_BLOCK):
                count, started = nodes.stop - nodes.start, bool(operations)
                rows = {basis: program.matrix(modes[nodes]) for basis, modes in bases.items()}
                weighting = program.constant(weights[nodes])
                for name, values in inputs.items():
                    operations += program.sum(
                        values, None, [Addend(1.0, vectors[name], rows[system.fields[name].basis])]
                    )
                operations.append(call._replace(rows=count))
                for name, values in outputs.items():
                    back = Addend(1.0, values, replace(rows[system.fields[name].basis], flipped=True))
                    operations.append(program.weigh(replace(values, size=count), weighting))
                    operations += program.sum(out[name], out[name] if started else None, [back])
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
            for term in terms.of_degree(2, target):
                frozen, active = term.fields[factor], term.fields[1 - factor]
                # Rows in the frozen field's own basis make the tensor symmetric in its first two axes.
                rows, columns = sorted((active, target), key=lambda n: (basis[n] != basis[frozen], basis[n]))
                key = (frozen, basis[rows], basis[columns])
                if key not in self._matrices:
                    matrix = self._program.scratch_matrix(model.size(rows), model.size(columns))
                    self._matrices[key] = matrix, terms.tensor((frozen, rows, columns))
                flipped = basis[active] != basis[rows]
                links.append(
                    (terms.coefficient(term), active, replace(self._matrices[key][0], flipped=flipped))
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
