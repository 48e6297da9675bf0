"""Users' expressions, built into SymPy from an allow-list. Their text is never run."""

import ast
import re
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy
from sympy import Expr
from sympy.printing.str import StrPrinter

from liftrom.errors import InputError, did_you_mean
from liftrom.symbolic.effort import limited_effort

MAX_LENGTH, MAX_DEPTH, MAX_POWER = 2000, 20, 100
_LARGEST, _MOST_BITS = 1e300, 4000

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "log", "sqrt", "sec", "csc", "cot", "sech", "csch", "coth", "atan2", "sign", "erf", "erfc")
FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(sympy, name) for name in (*_TRIGONOMETRIC, *_PLAIN)},
    **{prefix + name: getattr(sympy, f"a{name}") for name in _TRIGONOMETRIC for prefix in ("a", "arc")},
    **{name.lower(): getattr(sympy, name) for name in ("Abs", "Min", "Max", "Heaviside")},
    "ln": sympy.log,
}
_WRITTEN_BY_SYMPY = {name.lower(): getattr(sympy, name) for name in ("re", "im", "arg", "DiracDelta")}
"""What SymPy turns abs, sign and heaviside, or their derivatives, into."""
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eEdD](?P<exponent>[+-]?[0-9]+))?)(?P<unit>[ij]\b)?"
    r"|(?P<name>[^\W\d]\w*)|(?P<operator>\*\*|\.?[*/^]|[-+(),])|\s+"
)
_NOT_CODE = "An expression is mathematics, such as 1 - cos(q), and not Python code."
_USUAL_FIELDS = ("u", "v", "w", "phi", "theta", "psi")
"""What other texts call the field that is q here."""


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


@lru_cache(maxsize=4096)
def _names(expression: Expr) -> frozenset[str]:
    return frozenset(each.name for each in expression.free_symbols)


def names_in(*expressions: Expr) -> set[str]:
    return set[str]().union(*map(_names, expressions))


def check_parameter_name(name: str) -> None:
    if not name.isidentifier() or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(
            f"{name!r} cannot name a parameter. Use letters, digits and _, starting with a letter."
        )
    if name in ("q", "p", "x", "y", "z", "t", "pi", *FUNCTIONS):
        raise InputError(f"{name} is reserved, and cannot name a parameter. Choose another name.")


def _tokenise(text: str, depth_limit: float) -> tuple[str, list[Any]]:
    """Python text with a placeholder for each number and name, so that even `lambda` can be a name."""
    source, values, position, depth = list[str](), list[Any](), 0, 0
    while position < len(text):
        if not (token := _TOKEN.match(text, position)):
            raise InputError(f"{text[position]!r} is not allowed. {_NOT_CODE}")
        position = token.end()
        if sign := token["operator"]:
            source.append(sign.lstrip(".").replace("^", "**"))
            if (depth := depth + (sign == "(") - (sign == ")")) > depth_limit:
                raise InputError(f"it is nested deeper than the limit of {MAX_DEPTH}.")
        elif token["number"] or token["name"]:
            if (token["name"] or "").startswith("__"):
                raise InputError(f"{token['name']} is not allowed. {_NOT_CODE}")
            if source and (source[-1] == ")" or source[-1].startswith("v")):
                raise InputError(f"an operator is missing before {token[0]}, as in 2*q. {_NOT_CODE}")
            if abs(int(token["exponent"] or 0)) > 300:
                raise InputError(f"{token[0][:30]} is beyond the limit of 1e±300.")
            source.append(f"v{len(values)}")
            number = token["number"] and sympy.Rational(token["number"].lower().replace("d", "e"))
            values.append(token["name"] or number * (sympy.I if token["unit"] else 1))
    return " ".join(source), values


def _lookup(value: Any, names: Collection[str] | None) -> Expr:
    if not isinstance(value, str):
        return value
    constants = {"pi": sympy.pi, "π": sympy.pi, "e": sympy.E}
    if names is not None:
        constants |= {"E": sympy.E, "Pi": sympy.pi, "PI": sympy.pi, "i": sympy.I, "I": sympy.I}
    if value in (names or ()) or (names is None and value not in (*constants, *FUNCTIONS)):
        return symbol(value)
    if value in constants:
        return constants[value]
    if value in FUNCTIONS:
        raise InputError(f"{value} is a function. Write {value}(...).")
    known = [*(names or ()), "pi"]
    field, _, axes = value.partition("_")
    if "q" in known and field.lower() in _USUAL_FIELDS:
        hint = "The field is called q." + f" Write q_{axes}." * (f"q_{axes}" in known)
    else:
        hint = did_you_mean(value, known)
    raise InputError(f"unknown symbol {value}. Known here: {', '.join(known)}. {hint}".strip())


def _power(base: Expr, exponent: Expr) -> Expr:
    """A root such as 12^0.623456789 is rounded to 40 digits: SymPy would factorise a huge integer for it."""
    c, rest = base.as_coeff_Mul()
    if (
        exponent.is_Rational
        and max(abs(c.p), c.q) > 1
        and max(abs(c.p), c.q).bit_length() * exponent.q > _MOST_BITS
    ):
        return (
            sympy.Rational(str(abs(c).evalf(40) ** exponent.evalf(40))) * (sympy.sign(c) * rest) ** exponent
        )
    return base**exponent


def _terms(node: ast.expr) -> list[tuple[ast.expr, int]]:
    """A chain of + and -, each term with its sign. A loop, since a long sum is a deep tree."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((node.right, -1 if isinstance(node.op, ast.Sub) else 1))
        node = node.left
    return [(node, 1), *reversed(terms)]


@dataclass(frozen=True)
class _Builder:
    values: list[Any]
    names: Collection[str] | None
    functions: dict[str, Callable[..., Expr]]
    max_power: int

    def build(self, node: ast.expr) -> Expr:
        match node:
            case ast.Name(placeholder):
                value = _lookup(self.values[int(placeholder[1:])], self.names)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                value = sympy.Add(*(sign * self.build(term) for term, sign in _terms(node)))
            case ast.BinOp(op=ast.Mult() | ast.Div()) | ast.UnaryOp():
                value = sympy.Mul(*self._factors(node))
            case ast.BinOp(left, ast.Pow(), right):
                if isinstance(left, ast.Name) and (name := self.values[int(left.id[1:])]) in FUNCTIONS:
                    raise InputError(f"{name} is a function. Write its power as {name}(...)^2.")
                self._check_power(exponent := self.build(right))
                value = _power(self.build(left), exponent)
            case ast.Call(ast.Name(placeholder), arguments, []):
                value = self._call(str(self.values[int(placeholder[1:])]), arguments)
            case ast.Call():
                raise InputError("a * is missing between two brackets, as in (1 - q) * (1 + q).")
            case ast.Tuple():
                raise InputError("it has a comma outside a function. Write decimals with a point, as in 0.5.")
            case _:
                raise InputError(f"it cannot be read. {_NOT_CODE}")
        return self._checked(value)

    def _factors(self, node: ast.expr) -> list[Expr]:
        """All at once: taken in pairs, 2*(q + 1)*(q + 2) would not read back as it was written."""
        match node:
            case ast.BinOp(left, ast.Mult(), right):
                return self._factors(left) + self._factors(right)
            case ast.BinOp(left, ast.Div(), right):
                return self._factors(left) + [self._checked(1 / factor) for factor in self._factors(right)]
            case ast.UnaryOp(op, operand):
                return [sympy.Integer(-1 if isinstance(op, ast.USub) else 1), *self._factors(operand)]
        return [self.build(node)]

    def _call(self, name: str, arguments: list[ast.expr]) -> Expr:
        if not (function := self.functions.get(name.lower())):
            if name in (*(self.names or ()), "pi") or not name.isidentifier():
                raise InputError(
                    f"{name} is no function. If it is a factor, a * is missing: write {name} * (...)."
                )
            raise InputError(f"unknown function {name}. {did_you_mean(name, FUNCTIONS) or _NOT_CODE}")
        built = [self.build(argument) for argument in arguments]
        if len(built) != (wanted := 2 if name.lower() in ("atan2", "min", "max") else 1) and not (
            function in (sympy.Min, sympy.Max) and len(built) > 2
        ):
            raise InputError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(built)}.")
        if function is sympy.exp and built[0].has(sympy.log):  # SymPy would turn it into a power.
            self._check_power(built[0])
            terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(built[0])]
            return sympy.Mul(
                *(_power(sympy.exp(f), c) if f.func is sympy.log else sympy.exp(c * f) for c, f in terms)
            )
        return function(*built)

    def _checked(self, value: Expr) -> Expr:
        if value.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
            raise InputError("it is not finite: it has a division by zero, or the like.")
        huge = any(max(abs(n.p), n.q).bit_length() > _MOST_BITS for n in value.atoms(sympy.Rational))
        if huge or (value.is_number and abs(value.evalf(5)) > _LARGEST):
            raise InputError("a number in it is beyond the limit of 1e±300.")
        for power in value.atoms(sympy.Pow):
            self._check_power(power.exp)
        return value

    def _check_power(self, exponent: Expr) -> None:
        constants = [exponent] if exponent.is_number else exponent.atoms(sympy.Rational)
        if any(abs(constant.evalf(5)) > self.max_power for constant in constants):
            raise InputError(f"a power in it is beyond the limit of {MAX_POWER}.")


def parse_expression(
    text: str | int | float,
    names: Collection[str] | None,
    *,
    allow_complex: bool = False,
    derived: bool = False,
) -> Expr:
    """`names` are the symbols allowed, or None for any. Text `derived` by format_expression may be long."""
    text = str(text).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if len(text) > MAX_LENGTH and not derived:
        raise InputError(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}.")
    source, values = _tokenise(text, 10 * MAX_DEPTH if derived else MAX_DEPTH)
    if source.count("**") > 5 * MAX_DEPTH and not derived:
        raise InputError(f"it has more powers than the limit of {5 * MAX_DEPTH}.")
    builder = (  # The quotient rule doubles a power.
        _Builder(values, names, FUNCTIONS | _WRITTEN_BY_SYMPY, 2 * MAX_POWER)
        if derived
        else _Builder(values, names, FUNCTIONS, MAX_POWER)
    )
    try:
        with nullcontext() if derived else limited_effort():
            expression = builder.build(ast.parse(source, mode="eval").body)
    except InputError:
        raise
    except (RecursionError, MemoryError):
        raise InputError(f"it is nested deeper than the limit of {MAX_DEPTH}.") from None
    except (SyntaxError, ValueError, TypeError):
        raise InputError(f"{text!r} cannot be read. Check its brackets and operators.") from None
    if not derived and _depth(expression) > 3 * MAX_DEPTH:
        raise InputError(f"it is nested deeper than the limit of {MAX_DEPTH}.")
    if not allow_complex and (expression.has(sympy.I) or (expression.is_number and not expression.is_real)):
        raise InputError("it is complex, but must be real.")
    return expression


def _depth(expression: sympy.Basic) -> int:
    return 1 + max(map(_depth, expression.args), default=0)


class _Printer(StrPrinter):
    """E and I may be a user's parameters."""

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_ImaginaryUnit(self, _: Expr) -> str:
        return "1j"


@lru_cache(maxsize=1024)
def format_expression(expression: Expr) -> str:
    """Text that parse_expression reads back."""
    return str(_Printer().doprint(expression))
