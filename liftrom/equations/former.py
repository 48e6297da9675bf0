"""A dynamical system as data. Projection, the integrators and the energies all work from it."""

from dataclasses import dataclass, field
from typing import Any

from sympy import Expr

from liftrom.symbolic.expressions import format_expression, names_in, parse_expression

STATE_BASIS = "state"
"""The cotangent-lift basis Phi. It is M-orthonormal; every other basis is m-orthonormal."""


def form_of(basis: str) -> Any:
    return "mass" if basis == STATE_BASIS else "weights"


@dataclass(frozen=True)
class Field:
    """A field's basis comes from the snapshots of all the fields that name it."""

    basis: str
    value: Expr
    """In the full model's fields and the parameters."""
    sampled: bool = False
    """Interpolated from its value at a few nodes, and not advanced in time."""


@dataclass(frozen=True)
class Term:
    """coefficient × a form of up to two fields (and, in a rate, the test function).

    In a product of two, the conserving integrator freezes the first.
    """

    coefficient: Expr
    fields: tuple[str, ...]
    form: Any = "weights"


@dataclass(frozen=True)
class System:
    """Each field's rate, and the energy, as a sum of terms plus a function taken node by node.

    A lifted system has no nodal rates, which makes its projection cheap, and its `lifted_energy`
    stands for `nodal_energy`.
    """

    fields: dict[str, Field]
    rates: dict[str, tuple[Term, ...]]
    energy: tuple[Term, ...]
    nodal_energy: Expr
    nodal_rates: dict[str, Expr] = field(default_factory=dict)
    lifted_energy: tuple[Term, ...] | None = None

    @property
    def bases(self) -> dict[str, tuple[str, ...]]:
        """The fields that use each basis."""
        names = dict.fromkeys(field.basis for field in self.fields.values())
        return {
            basis: tuple(n for n, field in self.fields.items() if field.basis == basis) for basis in names
        }

    @property
    def sampled(self) -> tuple[str, ...]:
        return tuple(name for name, field in self.fields.items() if field.sampled)

    def basis_sizes(self, rank: int, limit: int) -> dict[str, int]:
        """Modes for each basis. Sampling takes twice the rank, if the snapshots allow (`limit`)."""
        return {
            field.basis: min(2 * rank, limit) if field.sampled else rank for field in self.fields.values()
        }

    def fields_in(self, *expressions: Expr) -> tuple[str, ...]:
        names = names_in(*expressions)
        return tuple(name for name in self.fields if name in names)

    def to_json(self) -> dict[str, Any]:
        def terms(group: tuple[Term, ...]) -> list[Any]:
            return [[format_expression(term.coefficient), list(term.fields), term.form] for term in group]

        return {
            "fields": [[n, f.basis, format_expression(f.value), f.sampled] for n, f in self.fields.items()],
            "rates": [[name, terms(rate)] for name, rate in self.rates.items()],
            "energy": terms(self.energy),
            "nodal_rates": [[name, format_expression(rate)] for name, rate in self.nodal_rates.items()],
            "nodal_energy": format_expression(self.nodal_energy),
            "lifted_energy": None if self.lifted_energy is None else terms(self.lifted_energy),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], parameters: tuple[str, ...]) -> "System":
        names = {*parameters, *(name for name, *_ in data["fields"])}

        def parse(text: str) -> Expr:
            return parse_expression(text, names, derived=True)

        def terms(group: list[Any]) -> tuple[Term, ...]:
            return tuple(Term(parse(coefficient), tuple(fields), form) for coefficient, fields, form in group)

        return cls(
            {name: Field(basis, parse(value), sampled) for name, basis, value, sampled in data["fields"]},
            {name: terms(rate) for name, rate in data["rates"]},
            terms(data["energy"]),
            parse(data["nodal_energy"]),
            {name: parse(rate) for name, rate in data["nodal_rates"]},
            None if data["lifted_energy"] is None else terms(data["lifted_energy"]),
        )
