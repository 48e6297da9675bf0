import warnings

import pytest

import liftrom as library
from liftrom.flows import run_study


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A study's store and verdict. The run must give each of its warnings, once."""
    monkeypatch.setattr("liftrom.flows.study._write_report", lambda root: None)  # It takes most of the time.

    def run(study, *overrides):
        with warnings.catch_warnings(record=True, action="always") as given:
            store = library.open(run_study(study, tmp_path / "store", overrides=overrides, workers=0))
        verdict = store.verdict()
        messages = [str(own.message) for own in given if own.category is library.LiftromWarning]
        assert all(sum(message.endswith(text) for message in messages) == 1 for text in verdict["warnings"])
        return store, verdict

    return run
