import copy
import json

import numpy as np
import pytest

import liftrom as library
from liftrom.flows import run_study
from liftrom.prediction.checking import true_motion_error
from liftrom.prediction.requests import prepare
from support.command import items
from support.equations import stored

STUDY = {
    "model": {"potential": "mu * q^4 / 4", "q0": "a * sech(x)"},
    "grid": {"domain": [-12, 12], "points": 120, "boundary": "periodic"},
    "time": {"step": 0.04, "end": 4, "save_every": 2, "scheme": "leapfrog", "step_error": False},
    "parameters": {"range": {"mu": [0.2, 1.5], "a": [1, 2]}},
    "reduce": {"tolerance": 1e-3},
}


def test_a_search_meets_the_tolerance_and_resumes_from_any_round(tmp_path):
    store = library.open(run_study(STUDY, tmp_path, workers=0))
    rom, rows, random = store.rom(), store.results(field="q"), np.random.default_rng(0)
    assert rom.training_range == {"mu": (0.2, 1.5), "a": (1, 2)} and store.verdict()["warnings"] == []
    fresh, trained = (rows[rows.regime == regime] for regime in ("test", "train"))
    assert (
        len(fresh) == 4
        and fresh.motion_error.max() <= 1e-3
        and not set(fresh.mu * fresh.a) & set(trained.mu * trained.a)
    )
    for point in ({"mu": random.uniform(0.2, 1.5), "a": random.uniform(1, 2)} for _ in range(10)):
        assert true_motion_error(prepare(rom._trained, [point], {}, None, None, None), point) < 2e-3
    runs, rounds = (
        items(tmp_path, "runs"),
        json.loads((tmp_path / "zarr.json").read_text())["attributes"]["catalog"]["rounds"],
    )
    for name in rounds[1:]:
        (tmp_path / name / "zarr.json").unlink()
    run_study(STUDY, tmp_path, workers=0)
    assert items(tmp_path, "runs") == runs and store.results(field="q").motion_error.equals(rows.motion_error)


@pytest.mark.parametrize("limit", [{"max_rank": 5}, {"max_runs": 3}])
def test_a_search_that_reaches_a_limit_keeps_a_model_and_says_so(limit):
    study = copy.deepcopy(STUDY)
    study["reduce"] |= limit
    study["model"]["q0"] = "a * sech(x - 5 * mu)"
    with stored(study, workers=2) as store:
        verdict = store.verdict()
        assert verdict["worst_error"] > study["reduce"]["tolerance"] and verdict["full_runs"] <= limit.get(
            "max_runs", 30
        )
        assert any(next(iter(limit)) in text for text in verdict["warnings"])
        assert any("worst for mu=" in text for text in verdict["sentences"])
        assert store.rom().rank <= limit.get("max_rank", 100)
