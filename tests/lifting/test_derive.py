import os
import subprocess
import sys

import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from liftrom.errors import InputError, LiftromWarning
from liftrom.lifting.derive import derive_lifting, standard_lifting
from liftrom.lifting.lifting import Q
from liftrom.symbolic.expressions import parse_expression, symbol


def lifted(text, **point):
    return derive_lifting(parse_expression(text, None), [point])


@pytest.mark.parametrize(
    ("potential", "variables"),
    [
        ("exp(-q)", ["exp(-q/2)"]),
        ("1 - cos(q)", ["sin(q/2)", "cos(q/2)"]),
        ("a*q^2/2 + a*q^4/4", ["q**2"]),
        ("(q^2 - 1)^2/4", ["q**2 - 1"]),
        ("cosh(q) - 1", ["sinh(q/2)", "cosh(q/2)"]),
        ("exp(-a*q)", ["exp(-a*q/2)"]),
        ("(1 - exp(-q))^2", ["1 - exp(-q)"]),
        ("q^4 + q^3", ["q**2 + q/2"]),
        ("q^2", []),
        ("q^4 + a*q^3", ["q**2 + q", "q**2"]),
        ("(q^2 - 1)^4", ["(q**2 - 1)**2", "q**3", "q**2"]),
        ("a^q", ["exp(q*log(a)/2)"]),
        ("sin(q)*cos(q)", ["sin(q + pi/4)", "cos(q + pi/4)"]),
        ("cos(q)^3", ["cos(q/2)", "cos(3*q/2)", "sin(q/2)", "sin(3*q/2)"]),
        ("2*cosh(q) + sinh(q)", ["exp(-q/2)", "exp(q/2)"]),
    ],
)
def test_few_variables(potential, variables):
    assert list(map(str, lifted(potential, a=0.5).variables.values())) == variables


FACTORS = st.sampled_from(
    ["q", "q^2", "q^3", "exp(-a*q)", "sin(q)", "cos(2*q)", "sinh(q)", "cosh(q)", "(1 + q)"]
)
TERMS = st.tuples(st.sampled_from(["1", "-2", "a", "1/3"]), st.lists(FACTORS, min_size=1, max_size=2))


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(TERMS, min_size=1, max_size=2))
def test_generated_potentials_lift_exactly(terms):
    lifting = lifted(" + ".join("*".join([c, *factors]) for c, factors in terms), a=0.5)
    assume(lifting.variables)
    assert lifting.kind == "exact"
    g, w = lifting.potential, lifting.variables
    for difference in [
        lifting.energy - g,
        lifting.forces["q"] - g.diff(Q),
        *(lifting.slopes[k]["q"] - w[k].diff(Q) for k in w),
    ]:
        assert sympy.expand(
            difference.xreplace(w).rewrite(sympy.exp).rewrite(sympy.exp), complex=False
        ).equals(0)
    assert sympy.Poly(lifting.energy, Q, *w).total_degree() <= 2
    assert all(sympy.Poly(slope["q"], Q, *w).total_degree() <= 1 for slope in lifting.slopes.values())


def test_the_user_is_told_of_sampling_and_of_negative_squares():
    with pytest.warns(LiftromWarning, match="sampled"):
        assert str(*lifted("log(cosh(q))").variables.values()) == "sqrt(log(cosh(q)) + 1)"
    with pytest.warns(LiftromWarning, match="negative"):
        lifted("-q^4")


@pytest.mark.parametrize(
    ("potential", "cause"),
    [
        ("abs(q)", "smooth"),
        ("log(q)", "finite"),
        ("-log(1 + q^2)", "bounded"),
        ("1/(q - 0.123)", "smooth"),
        ("log((q - 0.123)^2)", "smooth"),
        ("sqrt(1 - cos(q))", "smooth"),
        ("asin(sin(q))", "smooth"),
        ("sqrt(q + 30)", "smooth"),
        ("-log(cosh(q))", "bounded"),
        ("-exp(q^2)", "bounded"),
        ("q^4*exp(exp(exp(exp(exp(exp(a))))))", "finite"),
        ("q^4/(a - 1)", "finite and real at q = 0 for a=1"),
        ("sqrt(-a)*q^4", "finite and real"),
        ("x*q^4", "reserved"),
    ],
)
def test_the_reason_there_is_none(potential, cause):
    with pytest.raises(InputError, match=cause):
        lifted(potential, a=1)


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@pytest.mark.parametrize(
    "potential",
    [
        "1/(1 + q^2)",
        "-exp(-q^2)",
        "tanh(q)",
        "abs(q)^3",
        "sqrt(1 + q^2)",
        "sqrt(1e-12 + q^2)",
        "q^2 - log(cosh(q))",
        "log(1 + exp(q))",
    ],
)
def test_smooth_potentials_that_are_bounded_below_are_sampled(potential):
    assert lifted(potential).kind == "sampled"


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
@pytest.mark.parametrize(("potential", "count"), [("q^5", 2), ("q*exp(q)", 2), ("cos(q)*cosh(q)", 4)])
def test_the_closure_adds_no_combination_of_its_variables(potential, count):
    assert len(lifted(potential).variables) == count


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
def test_the_sampled_root_is_real_at_each_of_many_points():
    points = [{"a": 1.0}] * 999 + [{"a": 50.0}]
    (root,) = derive_lifting(parse_expression("-a*exp(-q^2)", None), points).variables.values()
    assert root.subs({Q: 0, symbol("a"): 50}).is_positive


def test_liftings_do_not_depend_on_hash_order():
    code = (
        "from liftrom.lifting.derive import derive_lifting;"
        "from liftrom.symbolic.expressions import parse_expression;"
        "print(derive_lifting(parse_expression('a*q^3 + b*q^4 + sin(q)*cos(2*q) + sinh(q)', None)))"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-Wignore", "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second


def test_standard_lifting_of_sine_gordon_has_a_linear_energy():
    lifting = standard_lifting(parse_expression("1 - cos(q)", None))
    assert (list(map(str, lifting.variables.values())), str(lifting.energy)) == (
        ["sin(q)", "cos(q)"],
        "1 - w2",
    )
