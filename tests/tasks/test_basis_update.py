"""A search updates its basis and its sites from round to round."""

import pytest

from liftrom.reduction.methods import cubature
from liftrom.reduction.site_forces import SiteForces
from liftrom.tasks import bases
from support.equations import LINE, stored

pytestmark = pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
STUDY = {
    "model": {"potential": "q^4", "q0": "sech(x - s)"},
    "grid": LINE | {"grid_error": False},
    "time": {"step": 0.02, "end": 1, "scheme": "leapfrog", "step_error": False},
    "parameters": {"range": {"s": [-4, 4]}},
    "reduce": {"tolerance": 1e-2},
}


def test_a_round_reads_only_its_new_runs_and_the_search_still_meets_its_tolerance(monkeypatch):
    matrices, svd = [], bases.randomized_svd
    monkeypatch.setattr(bases, "randomized_svd", lambda m, *a, **k: matrices.append(m) or svd(m, *a, **k))
    with stored(STUDY) as store:
        assert store.verdict()["worst_error"] < 1e-2
        training = store.results(regime="train").s.nunique()
    assert matrices[-1].earlier and len(matrices[-1].runs) < training
    assert sum(len(matrix.runs) for matrix in matrices if matrix.earlier) <= training - len(matrices[0].runs)


def test_a_round_starts_from_the_last_sites_and_no_panel_chooses_again(monkeypatch):
    monkeypatch.setattr(cubature, "_POOL", 300)
    monkeypatch.setattr(cubature, "_PANEL", 100)
    offers, choices, offer, choose = [], [], cubature._offer, SiteForces.choose

    def watched_offer(*arguments):
        before, found = len(choices), offer(*arguments)
        offers.append((arguments[3], found[0], sum(choices[before:])))
        return found

    monkeypatch.setattr(cubature, "_offer", watched_offer)
    # Only a panel's choice matches its own totals, and so is given none.
    monkeypatch.setattr(SiteForces, "choose", lambda *own: choices.append(len(own) == 3) or choose(*own))
    with stored(STUDY | {"grid": STUDY["grid"] | {"points": 400}}) as store:
        assert store.verdict()["worst_error"] < 1e-2
    (_, _, first_choices), ((earlier,), (candidates,), last_choices) = offers[0], offers[-1]
    assert first_choices == 4 and last_choices == 0
    assert set(earlier) <= set(candidates.numbers) and len(set(earlier)) > 8
