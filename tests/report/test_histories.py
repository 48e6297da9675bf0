import numpy as np
import pytest

from liftrom.report import histories
from liftrom.report.findings import Findings
from liftrom.store.catalog import read_catalog


def test_the_error_over_time_adds_up_to_the_motion_error(small_store, monkeypatch):
    monkeypatch.setattr(histories, "has_several_ranks", lambda _: False)
    found = Findings(read_catalog(small_store))
    (axes,) = histories.error_over_time(found).figure.axes
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert len(drawn) == len(found.kinds) > 3
    for kind in found.kinds:
        row = [row for row in kind.own(found.judged) if row["parameters"] == {"mu": 0.8}][-1]
        assert np.sqrt(np.mean(drawn[kind.name] ** 2)) == pytest.approx(row["motion_error"], rel=1e-6)
