import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from liftrom.errors import InputError
from liftrom.study.loading import load_study

TEXT = """\
[model]
potential = "Mu * q^4"
q0 = "sech(x)"
[grid]
domain = [-5, 5]
points = 50
boundary = "periodic"
[time]
step = 0.1
end = 2
[parameters.train]
Mu = [0.5, 1.5]
[reduce]
ranks = [4]
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text=TEXT, *overrides, encoding="utf-8"):
        Path("study.toml").write_bytes(text.encode(encoding))
        return load_study("study.toml", overrides)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encoding_and_line_ends_change_nothing(load, encoding, line_end):
    assert load(TEXT.replace("\n", line_end), encoding=encoding) == load()


def test_letter_case_matters_only_in_parameters_and_expressions(load):
    shouted = TEXT
    for word in ("model", "potential", "periodic", "parameters.train", "ranks"):
        shouted = shouted.replace(word, word.upper())
    assert load(shouted) == load()
    assert load(shouted).parameter_names == ("Mu",)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("0.1", "1.0D-1", "line 9: .*Fortran exponent"),
        ("0.1", "0,1", "line 9: .*decimal comma"),
        ("0.1", '"0,1"', r"\[time\] step: .*decimal comma"),
        ("0.1", ".1", "line 9: .*both sides"),
        ("[0.5, 1.5]", "[0,5, 1,5]", "line 12: .*decimal comma"),
        ("[0.5, 1.5]", "[0,5; 1,5]", "line 12: .*decimal comma"),
        ('"sech(x)"', "sech(x)", "line 3: .*in quotes"),
        ('"sech(x)"', "“sech(x)”", "line 3: .*straight quotes"),
        ('"sech(x)"', r'{ file = "C:\data\q.npy" }', "line 3: .*forward slashes"),
        ("[4]", "[4", "line 14: "),
        ("[4]", "[" * 5000, "nested too deeply"),
        ("end = 2", "end = 2\nEND = 3", r"\[time\] end: is given twice"),
        ("end = 2", "", r"\[time\] end: missing"),
        ('q0 = "sech(x)"', "", r"\[model\] q0: missing"),
        ('boundary = "periodic"', "", r"\[grid\] boundary: missing"),
        ("ranks = [4]", "", r"\[reduce\] ranks: missing"),
        ("[4]", "[4]\ntolerance = 1e-3", r"\[reduce\] tolerance: .*beside ranks"),
        ("[time]", "[tiem]", "tiem: .*Did you mean 'time'"),
        ("[model]\n", "", r"potential: .*belongs in \[model\]"),
        ("parameters.train", "parameters", r"\[parameters\] mu: .*\[parameters.train\]"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_is_named(load, clean, typed, message):
    with pytest.raises(InputError, match=rf"^study\.toml: .*{message}"):
        load(TEXT.replace(clean, typed))


def test_an_override_is_toml_or_plain_text(load):
    study = load(
        TEXT,
        "Reduce.Ranks=[8,4]",
        "model.potential=Mu*(1-cos(q))",
        "parameters.test.Mu=[2.5]",
        "time.step=5.0D-2",
        "reduce.methods=[lifted, PSD]",
        "name=1.10",
    )
    assert (study.reduce.ranks, study.reduce.methods) == ((4, 8), ("lifted", "psd"))
    assert (study.time.step, study.test_points, study.name) == (0.05, [{"Mu": 2.5}], "1.10")
    assert study.document["model"]["potential"] == "Mu*(1-cos(q))"


def test_ranks_and_tolerance_replace_each_other(load):
    searched = load(TEXT, "reduce.tolerance=1e-3", "reduce.max_rank=9")
    fixed = load_study(searched.document, ["reduce.ranks=3"])
    assert searched.document["reduce"] == {"tolerance": 1e-3, "max_rank": 9}
    assert fixed.document["reduce"] == {"ranks": 3}


@pytest.mark.parametrize("override", ["time.step", "=1", "time..step=1", "time.step.size=1"])
def test_a_malformed_override_is_quoted(load, override):
    with pytest.raises(InputError, match=f"--set '{override}'"):
        load(TEXT, override)


def test_a_study_survives_json_and_pickle(load):
    study = load()
    assert pickle.loads(pickle.dumps(study)) == study
    assert load_study(json.loads(json.dumps(study.document))).model == study.model


def test_a_dict_may_hold_numpy_values_and_paths(load):
    Path("q0.npy").touch()
    tables = load().document | {"reduce": {"ranks": np.arange(1, 3), "tolerance": None}}
    tables["model"]["q0"] = {"file": Path("q0.npy")}
    study = load_study(tables)
    assert json.dumps(study.document["reduce"]) == '{"ranks": [1, 2]}'
    assert study.model.q0.file == Path("q0.npy").resolve()


def test_paths_start_from_the_study_file(tmp_path):
    (tmp_path / "q0.npy").touch()
    (tmp_path / "mine.toml").write_text(TEXT.replace('"sech(x)"', '{ file = "q0.npy", order = "f" }'))
    study = load_study(tmp_path / "mine.toml", ["time.end=3"])
    assert (study.name, study.model.q0.file) == ("mine", tmp_path.resolve() / "q0.npy")
    assert study.document["model"]["q0"] == {"file": "q0.npy", "order": "F"}


def test_a_folder_does_not_hide_a_bundled_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("kgz-2d").mkdir()
    assert load_study("kgz-2d").model.equation == "kgz"


def test_what_is_not_chosen_is_left_open(load):
    study = load()
    assert (study.reduce.methods, study.reduce.basis, study.time.scheme) == (None, None, None)
    assert load(TEXT.partition("[reduce]")[0]).reduce is None
