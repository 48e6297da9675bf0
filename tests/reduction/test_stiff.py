"""Reduced models of a thin solid, whose steps outrun its fastest modes."""

import pytest

from liftrom.reduction.methods import cubature
from support.equations import results_of

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")


def beam_errors(*ranks, estimate=False):
    """The test rows of a clamped steel beam's displacement, by rank."""
    material = {"material": "saint-venant-kirchhoff", "young": 210e9, "poisson": 0, "density": 7800}
    clamps = [{"on": {"x": x}, "dirichlet": 0} for x in (0, 1)]
    study = {
        "model": {"equation": "solid", "source": [0, "7800 * a"], **material},
        "mesh": {"box": [[0, 1], [0, 0.01]], "cells": [30, 1], "order": 2, "boundary": clamps},
        "time": {"step": 5e-5, "end": 0.02, "save_every": 2, "step_error": False},
        "parameters": {"train": {"a": [600, 900]}, "test": {"a": [750]}},
        "reduce": {"ranks": list(ranks), "methods": ["cubature"], "estimate": estimate},
    }
    return results_of(study).query("regime == 'test' and field == 'u'").set_index("rank")


def test_the_error_falls_with_the_rank_and_the_estimate_follows_it():
    rows = beam_errors(4, 10, 30, estimate=True)
    assert (rows.motion_error < [1e-2, 1e-3, 5e-5]).all()
    assert (rows.error_estimate / rows.motion_error).between(1 / 3, 3).all()
    assert rows.lifted_energy_drift.max() < 1e-10


def test_sites_with_many_readings_are_chosen_as_well_by_blocks(monkeypatch):
    whole = beam_errors(10).motion_error.item()
    monkeypatch.setattr(cubature, "_POOL", 100)
    monkeypatch.setattr(cubature, "_PANEL", 150)
    monkeypatch.setattr(cubature, "node_chunk", lambda _: 120)
    assert beam_errors(10).motion_error.item() < 1.5 * whole
