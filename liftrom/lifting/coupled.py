"""The lifting of a potential in several fields, or with coefficients in space.

It is first made quadratic in functions of the fields, with any coefficients. A variable is then such a
function times a weight in space, which leaves only parameters in the coefficients.
"""

from collections.abc import Collection, Iterator, Sequence

import sympy
from sympy import Add, Expr, S, Symbol
from sympy.simplify.fu import TR8

from liftrom.errors import InputError
from liftrom.lifting.closure import MAX_VARIABLES, DoesNotClose, expanded
from liftrom.lifting.lifting import Lifting, Q, chain_rule, derivative, fresh_symbols, holds, warn_of_negative
from liftrom.lifting.quartics import Products, add_product, degree, indefinite, split_quartic
from liftrom.lifting.samples import Samples
from liftrom.lifting.single import closed_squares
from liftrom.symbolic.effort import limited_effort
from liftrom.symbolic.expressions import symbol
from liftrom.symbolic.separation import summands

Slopes = dict[Expr, dict[Symbol, dict[Expr, Expr]]]
"""Each function's derivative by each field, as coefficients of 1, the fields and the functions."""


def _is_polynomial(f: Expr, fields: Sequence[Symbol], most: int) -> bool:
    return f.is_polynomial(*fields) is True and degree(f, fields) <= most


def _combination(f: Expr, fields: Sequence[Symbol]) -> Expr | None:
    """The linear combination of the fields of which f is a function, if there is one."""
    first, *others = present = [u for u in fields if f.has(u)]
    if not others:
        return first
    for part in sympy.preorder_traversal(f):
        if all(map(part.has, present)) and _is_polynomial(part, fields, 1):
            k = {u: part.diff(u) for u in present}
            if any(sympy.expand(k[u] * f.diff(first) - k[first] * f.diff(u)) != 0 for u in others):
                return None
            scale = next((c for c in k.values() if c.is_Rational and c != 0), 1)
            return Add(*(c / scale * u for u, c in k.items()))
    return None


def _sorted_terms(
    potential: Expr, fields: Sequence[Symbol], written: Expr | None = None
) -> Iterator[tuple[Expr | None, Expr, Expr]]:
    """Each summand c × f, after its combination, or after None if it is of degree four at most."""
    for c, f in summands(potential, [field.name for field in fields]):
        if _is_polynomial(f, fields, 4):
            yield None, c, f
        elif (combination := _combination(f, fields)) is not None:
            yield combination, c, f
        elif written is None:  # As cos u cos v and exp u exp v are such sums in disguise.
            parts = expanded(f, fields).items()
            plain = Add(*(c * k * TR8(sympy.powsimp(part, combine="exp")) for part, k in parts))
            yield from _sorted_terms(plain, fields, written=f)
        else:
            raise InputError(
                f"it has no lifting, since {written} is neither a polynomial of degree four at most, "
                "nor a function of one linear combination of the fields."
            )


def _along(
    combination: Expr, g: Expr, fields: Sequence[Symbol], samples: Samples
) -> tuple[Expr, Products, Slopes]:
    """Lift a function of one combination as a function of q, and apply the chain rule."""
    k = expanded(combination, fields)
    pivot = min(k, key=lambda u: k[u] != 1)
    # A parameter named q hides under the pivot's name meanwhile.
    there = {Q: pivot} | dict.fromkeys(fields, S.Zero) | {pivot: Q / k[pivot]}
    back = {Q: combination, pivot: Q}
    try:
        quadratic, squares, closure = closed_squares(
            g.xreplace(there), lambda c: samples.values(c.xreplace(back))
        )
    except DoesNotClose:
        raise InputError(
            f"it has no lifting, since the derivatives of {g} do not close in {MAX_VARIABLES} variables. "
            "A sampled lifting serves only one field, with no coefficient in space."
        ) from None
    functions = {w: value.xreplace(back) for w, value in closure.variables.items()}
    slopes: Slopes = {}
    for w, slope in closure.slopes.items():
        parts = {m: c.xreplace(back) for m, c in expanded(slope, [Q, *functions]).items()}
        linear = parts.pop(Q, S.Zero)
        parts = {functions.get(m, m): c for m, c in parts.items()}
        parts |= {u: linear * c for u, c in k.items() if linear != 0}
        slopes[functions[w]] = {u: {m: k[u] * c for m, c in parts.items()} for u in k}
    products = {(w.xreplace(back),) * 2: c.xreplace(back) for c, w in squares}
    return quadratic.xreplace(back), products, slopes


@limited_effort()
def _split(
    potential: Expr, fields: Sequence[Symbol], joinable: Collection[Symbol], samples: Samples
) -> tuple[Expr, Products, Slopes]:
    """A quadratic and products of functions, which add up to the potential, and the functions' slopes."""
    groups: dict[Expr | None, list[tuple[Expr, Expr]]] = {}
    for combination, c, f in _sorted_terms(potential, fields):
        groups.setdefault(combination, []).append((c, f))
    quadratic, products = split_quartic(groups.pop(None, []), fields, joinable, samples)
    slopes: Slopes = {
        w: {u: expanded(derivative(w, u), fields) for u in fields if w.has(u)}
        for pair in products
        for w in pair
    }
    for combination, terms in groups.items():
        g = Add(*(c * f for c, f in terms))
        more, squares, their_slopes = _along(combination, g, fields, samples)
        quadratic, slopes = quadratic + more, their_slopes | slopes
        for pair, c in squares.items():
            add_product(products, c, *pair)
    return quadratic, products, slopes


class _Variables:
    """Names for weight × function, and for as many more such products as their slopes need."""

    def __init__(self, potential: Expr, fields: Sequence[Symbol], slopes: Slopes, samples: Samples) -> None:
        self._fields, self._samples = fields, samples
        self._slopes: Slopes = slopes | {S.One: {}} | {u: {u: {S.One: S.One}} for u in fields}
        self._names = fresh_symbols("w", potential.free_symbols | set(fields))
        self._limit = len(slopes) + MAX_VARIABLES * len(fields)
        self._named: dict[tuple[Expr, Expr], Symbol] = {}

    def name(self, weight: Expr, function: Expr) -> Expr:
        if weight == 1 and function in (1, *self._fields):
            return function
        if (weight, function) not in self._named:
            if len(self._named) == self._limit:
                raise InputError(
                    f"it has no lifting, since with its coefficients in space its derivatives do not close "
                    f"in {self._limit} variables. Each such coefficient takes more, and one on a field "
                    "inside a function takes ever more."
                )
            self._named[weight, function] = next(self._names)
        return self._named[weight, function]

    def _affine(self, weight: Expr, parts: dict[Expr, Expr]) -> Expr:
        return Add(
            *(
                factor * self.name(weight * further, function)
                for function, c in parts.items()
                for factor, further in self._samples.separated(c)
            )
        )

    def closed(self) -> tuple[dict[Symbol, Expr], dict[Symbol, dict[str, Expr]]]:
        """The variables and their slopes."""
        slopes: dict[Symbol, dict[str, Expr]] = {}
        while len(slopes) < len(self._named):
            (weight, function), w = list(self._named.items())[len(slopes)]
            by_field = self._slopes[function]
            slopes[w] = {u.name: self._affine(weight, parts) for u, parts in by_field.items() if parts}
        return {w: weight * function for (weight, function), w in self._named.items()}, slopes


@limited_effort()
def _checked(
    potential: Expr,
    names: Sequence[str],
    samples: Samples,
    quadratic: Expr,
    products: Products,
    known: Slopes,
) -> Lifting:
    """The lifting, with the coefficients in space put into its variables."""
    fields = [symbol(name) for name in names]
    named = _Variables(potential, fields, known, samples)
    weighted: Products = {}
    for (a, b), c in products.items():
        joined = a in fields  # A field takes no weight, so its partner takes all.
        for factor, weight in samples.separated(c) if joined else samples.roots(c):
            add_product(weighted, factor, a if joined else named.name(weight, a), named.name(weight, b))
    variables, slopes = named.closed()
    energy = quadratic + Add(*(c * a * b for (a, b), c in weighted.items()))
    forces = chain_rule(energy, slopes, names)
    lifting = Lifting("exact", potential, tuple(names), variables, slopes, {}, energy, forces)
    # A coefficient in space need be real only at the nodes.
    nodes = [samples.at(0, samples.place_count * third // 3) if samples.places else {} for third in (1, 2)]
    if not holds(lifting, nodes):
        raise InputError("it has no lifting: the one found fails its check. Write it more simply.")
    at_points = Samples(samples.points, {})
    if indefinite(weighted, fields, at_points):
        negative = [a for (a, b), c in weighted.items() if a == b and (at_points.values(c) < 0).any()]
        mixed = dict.fromkeys(w for a, b in weighted if a != b and a not in fields for w in (a, b))
        warn_of_negative(
            [f"({variables[w]})^2" for w in negative]
            or [f"the square of a combination of {' and '.join(str(variables[w]) for w in mixed)}"]
        )
    return lifting


def coupled_lifting(
    potential: Expr, names: Sequence[str], samples: Samples, joinable: Collection[str]
) -> Lifting:
    split = _split(potential, [symbol(name) for name in names], set(map(symbol, joinable)), samples)
    return _checked(potential, names, samples, *split)
