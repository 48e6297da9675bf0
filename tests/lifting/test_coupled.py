import random
from itertools import combinations_with_replacement

import numpy as np
import pytest
import sympy

from liftrom.errors import InputError, LiftromWarning
from liftrom.lifting.derive import lift_potential
from liftrom.lifting.display import describe_lifting
from liftrom.symbolic.evaluation import evaluate
from liftrom.symbolic.expressions import parse_expression, symbol

X = np.linspace(-3, 3, 41)
POINT = {"g": 0.5, "s": 0.7, "q": 0.3}
KGZ = "q1^2 + q2^2 + phi^2/2 + phi*(q1^2 + q2^2) + (q1^2 + q2^2)^2/2"
ignore_negative = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")


def parsed(text):
    return parse_expression(text, None)


def lifted(potential, fields="u v", joinable=()):
    """The lifting, checked against all that it promises, at parameters that it has not seen."""
    g, fields = parsed(str(potential)), fields.split()
    lifting = lift_potential(g, fields, [POINT], {"x": X}, joinable)
    generator = np.random.default_rng(0)
    values = {"g": -1.7, "s": 2.1, "q": 0.9, "x": X} | {u: generator.normal(size=X.size) for u in fields}
    values |= {w.name: evaluate(f, values) for w, f in (lifting.variables | lifting.sampled).items()}
    pairs = [(lifting.energy, g), *((lifting.forces[u], g.diff(symbol(u))) for u in fields)]
    unknowns = [*map(symbol, fields), *lifting.variables, *lifting.sampled]
    for w, f in lifting.variables.items():
        assert set(lifting.slopes[w]) == {u for u in fields if f.has(symbol(u))}
        for u, slope in lifting.slopes[w].items():
            assert not slope.has(symbol("x"))
            assert sympy.Poly(slope, *unknowns).total_degree() <= 1
            pairs.append((slope, f.diff(symbol(u))))
    for left, right in pairs:
        assert evaluate(left, values) == pytest.approx(evaluate(right, values), rel=1e-8, abs=1e-8)
    for powers, c in sympy.Poly(lifting.energy, *unknowns).terms():
        assert sum(powers) <= 2
        if any(powers[len(fields) :]):
            assert not c.has(symbol("x"))
            assert all(u in joinable for u, power in zip(fields, powers, strict=False) if power)
    return lifting


@ignore_negative
@pytest.mark.parametrize("seed", range(24))
def test_any_polynomial_of_degree_four_lifts(seed):
    generator = random.Random(seed)
    fields = ["u", "v", "a", "w1"][: 2 + seed % 3]
    monomials = ["*".join(m) for m in combinations_with_replacement(["1", *fields], 4)]
    terms = generator.sample(monomials, generator.randint(1, 12))
    terms += ["({} - 2*{}*{} + 1)^2".format(*generator.choices(fields, k=3))] * (seed % 2)
    g = " + ".join(f"{generator.choice(['1', '-2', '1/3', 'g', '(1 - s)'])}*{term}" for term in terms)
    lifting = lifted(g, " ".join(fields), fields[: seed // 12])
    assert all(sympy.Poly(f, *map(symbol, fields)).total_degree() == 2 for f in lifting.variables.values())


@ignore_negative
def test_a_quartic_with_every_term_lifts():
    monomials = combinations_with_replacement("1uvab", 4)
    g = " + ".join(f"{1 + n % 7}*{'*'.join(m)}" for n, m in enumerate(monomials))
    assert len(lifted(g, "u v a b").variables) <= 18


@pytest.mark.parametrize("form", [parsed(KGZ), parsed(KGZ).expand()])
def test_kgz_has_one_variable(form):
    lifting = lifted(form, "q1 q2 phi varphi", {"phi", "varphi"})
    assert lifting.variables == {symbol("w1"): parsed("q1^2 + q2^2")}
    assert lifting.energy == parsed("q1^2 + q2^2 + phi^2/2 + phi*w1 + w1^2/2")
    assert list(lifted(form, "q1 q2 phi").variables.values()) == [parsed("q1^2 + q2^2 + phi")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("potential", "variables"),
    [
        ("(u^2 + v^2 - 1)^2/2", "u^2 + v^2 - 1"),
        ("s^2*u^2*v^2", "u*v"),
        ("u^4 + v^4 + g*u^2*v^2", "u^2, v^2"),
        ("u^4 + v^4 + 6*u^2*v^2", "u^2, v^2, u*v"),
        ("x^2*(u^2 + v^2) + g*(u^2 + v^2)^2/2", "u^2 + v^2"),
        ("1 - cos(u - v)", "sin(u/2 - v/2), cos(u/2 - v/2)"),
        ("exp(2*u + v)", "exp(u + v/2)"),
        ("exp(g*u)*exp(q*v)", "exp((g*u + q*v)/2)"),
        ("u^6 + u^4 + u*v", "u^3, u^2"),
        ("x*u*v", ""),
        ("(u^2 - tanh(x))^2", "u^2 - tanh(x)"),
        ("g*exp(x)*u^4", "exp(x/2)*u^2, exp(x/2)*u, exp(x/2)"),
        ("(2 + sin(x))*(1 - cos(u))", "sqrt(2 + sin(x))*sin(u/2), sqrt(2 + sin(x))*cos(u/2)"),
    ],
)
def test_few_variables_and_no_negative_square(potential, variables):
    expected = {parsed(text).expand() for text in variables.split(",") if text}
    assert {f.expand() for f in lifted(potential).variables.values()} == expected


@ignore_negative
@pytest.mark.parametrize("fields", ["u", "u v"])
@pytest.mark.parametrize(
    ("potential", "count"),
    [
        ("(1 - g*sech(x))*(1 - cos(u))", 4),
        ("(1 - g*sech(x/s))*(1 - cos(q*u))", 4),
        ("tanh(x)*exp(u)", 2),
        ("(2 + sin(s*x) - g*cos(s*x))*exp(u)", 2),
        ("(tanh(x) - 2)*exp(u)", 1),
        ("heaviside(x)*exp(u)", 1),
        ("cos(u - x)", 2),
        ("(u - sin(x))^4", 2),
    ],
)
def test_coefficients_in_space_go_into_the_variables(potential, count, fields):
    assert len(lifted(potential, fields).variables) == count


@ignore_negative
@pytest.mark.parametrize("joinable", [(), ("v",)])
@pytest.mark.parametrize(
    "g", ["cos(u)*cos(v)", "(u - v)^3", "x*v*u^2 + u^4", "(g*u + s*v)^6", "sin(x)*u^3*v"]
)
def test_other_couplings_lift(g, joinable):
    assert lifted(g, joinable=joinable).kind == "exact"


@pytest.mark.parametrize("potential", ["-u^2*v^2", "u^3*v", "x*exp(u)"])
def test_an_energy_without_a_bound_is_warned_of(potential):
    with pytest.warns(LiftromWarning, match="negative"):
        lifted(potential)


@pytest.mark.parametrize(
    ("potential", "fields", "cause"),
    [
        ("u^2*cos(v)", "u v", "one linear combination"),
        ("(u^2 + v^2)^3", "u v", r"\)\*\*3 is neither"),
        ("log(cosh(u - v))", "u v", "do not close"),
        ("exp(x*u)", "u", "coefficients in space"),
        ("u^4/x", "u", "finite and real at u = 0 for x=0"),
        ("abs(u - q)", "u", r"Abs\((q - u|u - q)\) is not smooth"),
        ("sqrt(u + q)", "u", "at u = -0.3.* for q=0.3"),
    ],
)
def test_the_reason_there_is_none(potential, fields, cause):
    with pytest.raises(InputError, match=cause):
        lifted(potential, fields)


@ignore_negative
def test_one_field_may_have_any_name():
    assert lifted("q*w1^4", "w1").variables == {symbol("w2"): parsed("w1^2")}
    assert list(lifted("log(cosh(q*u1))", "u1").sampled) == [symbol("u2")]
    assert lift_potential(parsed("1 - cos(u)"), ["u"], standard=True).forces == {"u": symbol("w1")}
    with pytest.raises(InputError, match="one field"):
        lift_potential(parsed("u^4"), ["u", "v"], standard=True)


def test_the_description_has_rates_and_forces():
    lines = describe_lifting(lifted("u^2*v^2")).splitlines()
    assert {"  w1 = u*v", "  w1' = u*v_t + u_t*v", "  dg/du = 2*v*w1", "  sum(w1^2)"} <= set(lines)
