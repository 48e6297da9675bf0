"""A run of the full model passes the checks when it is imported, whatever terms its equation has."""

import numpy as np
import pytest

from liftrom.errors import InputError
from support.problems import checked, snapshots

LINE = {"domain": [-6, 6], "points": 40, "boundary": "dirichlet"}
PULSE = {"potential": 0, "q0": "exp(-x^2)"}
BEAM = {"box": [[0, 4], [0, 1]], "cells": [4, 1], "boundary": [{"on": {"x": 0}, "dirichlet": 0}]}
SOLID = {"equation": "solid", "material": "saint-venant-kirchhoff", "young": 30, "poisson": 0.3, "density": 2}
STUDIES = {
    "medium": {"model": PULSE | {"density": "2 + tanh(x)", "viscosity": 0.05}, "grid": LINE},
    "open ends": {"model": PULSE, "grid": LINE | {"boundary": "absorbing"}},
    "bending": {"model": PULSE | {"potential": "q_xx^2 / 20"}, "grid": LINE | {"boundary": "clamped"}},
    "moving trap": {"model": PULSE | {"potential": "(x - sin(t))^2 * q^2 / 8"}, "grid": LINE | {"order": 4}},
    "mesh": {"model": PULSE, "mesh": {"box": [[-6, 6]], "cells": [20], "order": 2}},
    "solid": {"model": SOLID | {"u0": [0, 0], "source": [0, 0.05], "damping": 0.05}, "mesh": BEAM},
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_run_passes_and_not_with_more_damping_or_other_times(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solved = checked(STUDIES[name] | {"time": {"step": 0.02, "end": 10, "save_every": 3}})[0]
    np.save("run.npy", snapshots(solved)[0].reshape(-1, *solved.space.shape))
    run = {solved.equation.fields[0]: "run.npy", "times": {"step": 0.06}}
    study = STUDIES[name] | {"snapshots": [run], "reduce": {"ranks": 2, "methods": "psd"}}
    assert not checked(study)[0].doubts
    assert "too large by about 0.2" in checked(study, f"model.damping={0.2 + 0.05 * (name == 'solid')}")[1]
    with pytest.raises(InputError, match=r"time step between snapshots were 0\.0(59|6)"):
        checked(study | {"snapshots": [run | {"times": {"step": 0.12}}]})
