import numpy as np
import pytest
import sympy
from scipy import integrate

from liftrom.equations import output_evaluator, patches
from liftrom.spaces.space import ALL
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem

x, y, r, t, a = sympy.symbols("x y r t a")
TIMES, A = np.array([0.0, 0.7]), 1.3


def measured(field, grid, outputs):
    """The outputs of a field in closed form, at the last time and for the last of two points."""
    study = {
        "model": {"potential": "q**2", "q0": "0"},
        "grid": grid,
        "time": {"step": 0.1, "end": 1},
        "parameters": {"train": {"a": [0.5, A]}},
        "outputs": outputs,
    }
    problem = make_problem(load_study(study, ()))
    places = problem.space.coordinates(ALL)
    values = {
        name: sympy.lambdify([a, t, *map(sympy.Symbol, places)], f)(
            np.array([0.5, A])[:, None, None], TIMES[:, None], *places.values()
        )
        for name, f in (("q", field), ("p", field.diff(t)))
    }
    found = output_evaluator.OutputEvaluator(problem.equation, problem.space, problem.outputs).read(
        lambda name, nodes: lambda points, times: values[name][points, times][..., nodes],
        [run.point for run in problem.runs],
        TIMES,
    )
    return found[-1, :, -1]


def exact(f, *axes):
    return sympy.lambdify(axes, f.subs({a: A, t: TIMES[-1]}))


def assert_second_order(field, grid, outputs, expected):
    """The fields' third derivatives are below 40. At the larger size, first order is far above this."""
    for points in (40, 400):
        errors = abs(measured(field, grid | {"points": points}, outputs) - expected)
        assert errors.max() < 25 / points**2, errors


def ends(field, axis, low, high):
    value, slope = ([str(f.subs(axis, end)) for end in (low, high)] for f in (field, field.diff(axis)))
    return {
        "dirichlet": {"dirichlet": value},
        "neumann": {"neumann": slope},
        "unlike": {"low": {"neumann": slope[0]}, "high": {"dirichlet": value[1]}},
    }


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "unlike", "periodic"])
def test_every_kind_is_of_second_order_up_to_the_ends(kind):
    q = a * x * (1 + t) + sympy.sin(2 * sympy.pi * x + 1) / 7
    boundary = {"periodic": "a*(1 + t)"} if kind == "periodic" else ends(q, x, 0, 1)[kind]
    places = (0, 0.004, 0.337, 0.999, 1)
    outputs = {f"v{n}": {"value": "q + p", "at": [at]} for n, at in enumerate(places)}
    outputs |= {f"s{n}": {"value": "q_x * (x + 1)", "at": [at]} for n, at in enumerate(places)}
    outputs |= {"i": {"integral": "q_x**2 + p*q"}, "most": {"max": "q"}, "least": {"min": "q - t"}}
    expected = [exact(f, x)(at) for f in (q + q.diff(t), q.diff(x) * (x + 1)) for at in places]
    expected += [integrate.quad(exact(q.diff(x) ** 2 + q.diff(t) * q, x), 0, 1)[0]]
    expected += [exact(q, x)(1), exact(q - t, x)(0)]
    assert_second_order(q, {"domain": [0, 1], "boundary": boundary}, outputs, expected)


@pytest.mark.parametrize("kinds", [("dirichlet", "neumann"), ("unlike", "dirichlet")])
def test_in_two_dimensions_and_in_many_patches(kinds, monkeypatch):
    monkeypatch.setattr(patches, "_PATCH_NODES", 1000)
    q = a * sympy.exp(x * y / 2) * (1 + t)
    grid = {"domain": [[0, 1], [0, 2]], "boundary": [ends(q, x, 0, 1)[kinds[0]], ends(q, y, 0, 2)[kinds[1]]]}
    outputs = {
        "corner": {"value": "q_x + 2*q_y", "at": [1, 2]},
        "inside": {"value": "q", "at": [0.31, 1.13]},
        "strain": {"integral": "q_x**2 + q_y**2"},
        "peak": {"max": "q"},
    }
    strain = integrate.dblquad(exact(q.diff(x) ** 2 + q.diff(y) ** 2, y, x), 0, 1, 0, 2)[0]
    at = exact(q, x, y)
    expected = [exact(q.diff(x) + 2 * q.diff(y), x, y)(1, 2), at(0.31, 1.13), strain, at(1, 2)]
    assert_second_order(q, grid, outputs, expected)


def test_on_a_sphere_with_an_integrand_that_has_no_value_at_the_centre():
    q = a * (1 + t) * sympy.cos(r) / 4
    grid = {"domain": [0, 1], "symmetry": "spherical", "boundary": {"dirichlet": str(q.subs(r, 1))}}
    outputs = {"centre": {"value": "q", "at": [0]}, "odd": {"integral": "q/r + q_r**2"}}
    whole = integrate.quad(exact(4 * sympy.pi * r**2 * (q / r + q.diff(r) ** 2), r), 0, 1)[0]
    assert_second_order(q, grid, outputs, [exact(q, r)(0), whole])
