"""A search updates its basis from round to round."""

import pytest

from liftrom.tasks import bases
from support.equations import LINE, stored

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")


def test_a_round_reads_only_its_new_runs_and_the_search_still_meets_its_tolerance(monkeypatch):
    study = {
        "model": {"potential": "q^4", "q0": "sech(x - s)"},
        "grid": LINE | {"grid_error": False},
        "time": {"step": 0.02, "end": 1, "scheme": "leapfrog", "step_error": False},
        "parameters": {"range": {"s": [-4, 4]}},
        "reduce": {"tolerance": 1e-2},
    }
    matrices, svd = [], bases.randomized_svd
    monkeypatch.setattr(bases, "randomized_svd", lambda m, *a, **k: matrices.append(m) or svd(m, *a, **k))
    with stored(study) as store:
        assert store.verdict()["worst_error"] < 1e-2
        training = store.results(regime="train").s.nunique()
    assert matrices[-1].earlier and len(matrices[-1].runs) < training
    assert sum(len(matrix.runs) for matrix in matrices if matrix.earlier) <= training - len(matrices[0].runs)
