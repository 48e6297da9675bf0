"""A search that says "met" has met its tolerance all over the ranges, and has wasted no runs."""

import numpy as np
from scipy import sparse

from support.verdicts import judged, line_study, said

BREATHER = {"potential": "1 - cos(q)", "q0": "2*sech(x)"}
TOLERANCE = {"tolerance": 0.01}


def met(store, verdict, name, values, tolerance=0.01):
    worst = max(judged(store.rom(), {name: value}).error for value in values)
    return "met the tolerance" in said(verdict, "sentences") and worst <= tolerance


def test_a_force_beyond_a_threshold_is_found(run):
    model = BREATHER | {"source": "0.5*heaviside(0.12 - a)*tanh(x)*sech(x)"}
    assert met(*run(line_study(model, {"range": {"a": [0, 1]}}, TOLERANCE)), "a", (0.02, 0.11, 0.13, 0.7))


def test_a_force_inside_the_range_that_no_corner_has_is_found(run):
    model = BREATHER | {"source": "0.5*heaviside(0.06 - abs(a - 0.3))*tanh(x)*sech(x)"}
    assert met(*run(line_study(model, {"range": {"a": [0, 1]}}, TOLERANCE)), "a", (0.1, 0.27, 0.33, 0.7))


def test_a_centre_at_rest_does_not_end_it(run):
    model = {
        "potential": "1 - cos(q)",
        "q0": "4*atan(exp(x/sqrt(1 - v^2)))",
        "p0": "-2*v/sqrt(1 - v^2)*sech(x/sqrt(1 - v^2))",
    }
    line = {"domain": (-20, 20), "points": 800, "boundary": {"periodic": "2*pi"}}
    store, verdict = run(line_study(model, {"range": {"v": [-0.3, 0.3]}}, TOLERANCE, **line))
    assert met(store, verdict, "v", (-0.27, -0.1, 0.05, 0.2)) and verdict["warnings"] == []


def test_no_run_nearly_repeats_another(run):
    model = BREATHER | {"source": "a*tanh(x)*sech(x)"}
    store, verdict = run(line_study(model, {"range": {"a": [-0.5, 0.5]}}, TOLERANCE))
    points = np.unique(store.results().a)
    assert met(store, verdict, "a", (-0.4, 0.1)) and len(points) < 12 and np.diff(points).min() > 0.009


def test_a_stiff_string_gets_the_rank_that_it_needs(run, tmp_path):
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(79, 79)).tocsr() * 80**2
    for name, matrix in (("second", second), ("fourth", second @ second), ("one", sparse.eye_array(79))):
        sparse.save_npz(tmp_path / f"{name}.npz", sparse.csr_array(matrix))
    np.save(tmp_path / "x.npy", np.arange(1, 80)[:, None] / 80)

    def terms(**coefficients):
        return [{"file": str(tmp_path / f"{n}.npz"), "coefficient": c} for n, c in coefficients.items()]

    study = {
        "model": {"potential": "0", "q0": "0.03*min(x/xe, (1 - x)/(1 - xe))"},
        "matrices": {
            "stiffness": terms(second="150/1.53145e-3", fourth="3.0446"),
            "damping": terms(one="2.612", second="0.03918"),
            "coordinates": str(tmp_path / "x.npy"),
        },
        "time": {"scheme": "leapfrog", "step": "1/96000", "end": 0.01, "save_every": 4},
        "parameters": {"range": {"xe": [0.1, 0.5]}},
        "reduce": TOLERANCE,
    }
    store, verdict = run(study)
    assert met(store, verdict, "xe", (0.11, 0.23, 0.41)) and "[time] step" not in said(verdict)


def test_a_basin_that_needs_many_modes_gets_them_or_one_true_diagnosis(run):
    study = {
        "model": {"potential": "0", "wave_speed": "sqrt(H)", "q0": "exp(-((x - 3.7)^2 + (y - 2.5)^2)/0.2)"},
        "grid": {"domain": [[-5, 5], [-5, 5]], "points": 50, "boundary": "neumann", "grid_error": False},
        "time": {"scheme": "leapfrog", "step": 0.05, "end": 32, "save_every": 2, "step_error": False},
        "parameters": {"range": {"H": [0.8, 1.2]}},
        "reduce": TOLERANCE | {"max_runs": 6},
    }
    store, verdict = run(study)
    assert met(store, verdict, "H", (0.85, 1.13)) and store.rom().rank > 100
    _, verdict = run(study, "reduce.max_rank=60")
    for key in ("warnings", "sentences"):
        assert "limited by its rank. Raise [reduce] max_rank" in said(verdict, key)
        assert "limited by the training" not in said(verdict, key)
