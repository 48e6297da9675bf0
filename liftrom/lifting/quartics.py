"""A polynomial of degree up to four in several fields, as a quadratic plus products of quadratics."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import combinations, combinations_with_replacement, product

import numpy as np
import sympy
from sympy import Add, Expr, Mul, S, Symbol

from liftrom.lifting.closure import expanded
from liftrom.lifting.samples import Samples
from liftrom.lifting.squares import square_root

Products = dict[tuple[Expr, Expr], Expr]
"""The coefficient of each a × b, where b is a variable, and a is one too or a joinable field."""

_MOST_TERMS_TO_FACTORISE = 10


def add_product(products: Products, c: Expr, a: Expr, b: Expr) -> None:
    pair = (b, a) if (b, a) in products else (a, b)
    products[pair] = products.get(pair, 0) + c
    if products[pair] == 0:
        del products[pair]


def indefinite(products: Products, fields: Sequence[Symbol], samples: Samples) -> bool:
    """Whether the products of variables can add up to less than zero."""
    values = {pair: samples.values(c).ravel() for pair, c in products.items() if pair[0] not in fields}
    if not values:
        return False
    index = {w: i for i, w in enumerate(dict.fromkeys(w for pair in values for w in pair))}
    form = np.zeros((max(map(len, values.values())), len(index), len(index)))
    for (a, b), c in values.items():
        form[:, index[a], index[b]] = form[:, index[b], index[a]] = np.nan_to_num(c if a == b else c / 2)
    spectrum = np.linalg.eigvalsh(form)
    return bool((spectrum[:, 0] < -1e-14 * spectrum[:, -1]).any())


def degree(f: Expr, fields: Sequence[Symbol]) -> int:
    """The degree of a polynomial, as it is written."""
    if f.free_symbols.isdisjoint(fields):
        return 0
    if f.is_Pow:
        return int(f.exp) * degree(f.base, fields)
    degrees = [degree(argument, fields) for argument in f.args]
    return max(degrees) if f.is_Add else sum(degrees) if f.is_Mul else 1


def _factors(f: Expr) -> list[Expr]:
    return [base for base, power in f.as_powers_dict().items() for _ in range(power)]


@lru_cache(maxsize=256)
def _factorised(f: Expr) -> tuple[Expr, list[Expr]]:
    """A number, and the factors with their repeats."""
    if 1 < len(Add.make_args(f)) <= _MOST_TERMS_TO_FACTORISE:
        number, factors = sympy.factor_list(f)
        return number, [factor for factor, power in factors for _ in range(power)]
    number, rest = f.as_coeff_Mul()
    return number, _factors(rest)


class _Splitting:
    """Takes products out of a polynomial until a quadratic is left. It divides by no parameter."""

    def __init__(self, parts: dict[Expr, Expr], fields: Sequence[Symbol], joinable: Collection[Symbol]):
        self.parts, self.fields, self.joinable = dict(parts), fields, joinable
        self.products: Products = {}

    @property
    def variables(self) -> list[Expr]:
        return [w for w in dict.fromkeys(w for pair in self.products for w in pair) if w not in self.fields]

    def _subtract(self, c: Expr, a: Expr, b: Expr) -> None:
        left, right = (expanded(f, self.fields).items() for f in (a, b))
        for (m, i), (n, j) in product(left, right):
            self.parts[m * n] = self.parts.get(m * n, 0) - c * (i * j)

    def _groups(self, order: int) -> dict[Expr, Expr]:
        """The terms of this degree, as a polynomial with rational coefficients for each other factor."""
        groups: dict[Expr, Expr] = {}
        for monomial, c in self.parts.items():
            if c != 0 and degree(monomial, self.fields) == order:
                for number, factor in (term.as_coeff_Mul(rational=True) for term in Add.make_args(c)):
                    groups[factor] = groups.get(factor, 0) + number * monomial
        return groups

    def complete_squares(self) -> None:
        """Take out c h², where h matches the leading terms as in the long-hand square root."""
        leads = [u * v for u, v in combinations_with_replacement(self.fields, 2)]
        linear = [u for u in self.fields if u not in self.joinable]
        for position, lead in enumerate(leads):
            if (c := self.parts.get(lead**2, S.Zero)) == 0:
                continue
            h = {lead: S.One}
            for monomial in leads[position + 1 :] + linear:
                ratio = sympy.factor_terms(self.parts.get(lead * monomial, S.Zero)) / sympy.factor_terms(c)
                gap = ratio - sum(k * h.get(lead * monomial / m, 0) for m, k in h.items())
                if gap.is_Rational and gap != 0:
                    h[monomial] = gap / 2
            root = Add(*(k * monomial for monomial, k in h.items()))
            add_product(self.products, c, root, root)
            self._subtract(c, root, root)

    def _pairings(self, factors: list[Expr]) -> list[tuple[Expr, Expr]]:
        """The ways to make two quadratics of them."""
        halves = [Mul(*some) for size in (1, 2) for some in combinations(factors, size)]
        return [(a, Mul(*factors) / a) for a in halves if degree(a, self.fields) == 2]

    def pair_quartics(self, squares_first: bool) -> None:
        pending = []
        for c, group in self._groups(4).items():
            whole = self._pairings(_factorised(group)[1])
            for number, factors in map(_factorised, [group] if whole else Add.make_args(group)):
                pending.append((c * number, self._pairings(factors)))
        for c, pairings in sorted(pending, key=lambda found: len(set(found[1]))):
            known = set(self.variables)
            ranks = [(squares_first and a != b, len({a, b} - known), a != b) for a, b in pairings]
            add_product(self.products, c, *pairings[ranks.index(min(ranks))])

    def _take_cubic(self, c: Expr, linear: Expr, w: Expr, top: Expr, share: bool) -> None:
        """c × linear × top, where w is top and lower terms. Only the quadratic that is left is kept up."""
        self._subtract(c, linear, w - top)
        for field in self.fields:
            if field in self.joinable and (k := linear.coeff(field)):
                add_product(self.products, c * k, field, w)
                linear -= k * field
        if linear == 0:
            return
        number, linear = linear.as_content_primitive()
        c *= number
        if not share:
            add_product(self.products, c / 4, w + linear, w + linear)
            add_product(self.products, -c / 4, w - linear, w - linear)
            return
        # a w² + c l w = a (w + c l/2a)² - c² l²/4a, with the a that is there if it may be divided by.
        a = self.products.get((w, w), S.Zero)
        if a == 0 or not (c / a).is_Rational:
            a = -c / 2 if c.could_extract_minus_sign() else c / 2
        shift = c / a / 2 * linear
        add_product(self.products, -a, w, w)
        add_product(self.products, a, w + shift, w + shift)
        self._subtract(a, shift, shift)

    def pair_cubics(self) -> None:
        for c, group in self._groups(3).items():
            for w in self.variables:
                top = Add(
                    *(k * m for m, k in expanded(w, self.fields).items() if degree(m, self.fields) == 2)
                )
                if top != 0 and top.free_symbols <= group.free_symbols:
                    linear, rest = sympy.div(group, top, *self.fields)
                    if linear != 0 and (rest == 0 or set(Add.make_args(rest)) < set(Add.make_args(group))):
                        self._take_cubic(c, linear, w, top, share=True)
                        group = rest
            while group != 0:
                group = self._new_cubic(c, group)

    def _new_cubic(self, c: Expr, group: Expr) -> Expr:
        """Take a linear factor out of all its terms, or else out of many. Returns the others."""
        terms, (number, factors) = Add.make_args(group), _factorised(group)
        field = max(
            (u for u in self.fields if group.has(u)),
            key=lambda u: (u in self.joinable, sum(term.has(u) for term in terms)),
        )
        if len(factors) > 1 and field not in factors:
            linear, rest = min(factors, key=lambda f: degree(f, self.fields)), S.Zero
            w = Mul(*factors) / linear
        else:
            linear, rest = field, group.xreplace({field: S.Zero})
            number, w = Add(*(term / field for term in terms if term.has(field))).as_content_primitive()
            if w.could_extract_minus_sign():
                number, w = -number, -w
        self._take_cubic(c * number, linear, w, w, share=w in self.variables)
        return rest

    def quadratic(self) -> Expr:
        return Add(*(c * m for m, c in self.parts.items() if degree(m, self.fields) <= 2))


def split_quartic(
    terms: Sequence[tuple[Expr, Expr]],
    fields: Sequence[Symbol],
    joinable: Collection[Symbol],
    samples: Samples,
) -> tuple[Expr, Products]:
    """The sum of the terms c × f: not negative if it can be, then in the user's squares, then short."""
    own: Products = {}
    others = []
    for c, f in terms:
        root, odd = square_root(f)
        if not odd and degree(root, fields) == 2 and root.has(Add):
            add_product(own, c, root, root)
        else:
            others.append((c, f))
    candidates = []
    for given, rest in [(own, others), ({}, terms)] if own else [(own, terms)]:
        parts = expanded(Add(*(c * f for c, f in rest)), fields)
        for complete, squares_first in ((False, True), (True, True), (False, False)):
            splitting = _Splitting(parts, fields, joinable)
            splitting.products |= given
            if complete:
                splitting.complete_squares()
            splitting.pair_quartics(squares_first)
            splitting.pair_cubics()
            negative = indefinite(splitting.products, fields, samples.thinned())
            mixed = sum(a != b for a, b in splitting.products)
            candidates.append(((negative, not given, len(splitting.variables), mixed), splitting))
        if not all(rank[0] for rank, _ in candidates):
            break
    best = min(candidates, key=lambda candidate: candidate[0])[1]
    return best.quadratic(), best.products
