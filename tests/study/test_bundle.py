import subprocess
import sys

import pytest

from liftrom.errors import InputError
from liftrom.study.bundle import bundled_studies, bundled_text
from liftrom.study.loading import load_study


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", bundled_studies())
def test_a_bundled_study_is_an_ordinary_file(name, tmp_path):
    copy = tmp_path / "copy.toml"
    copy.write_text(bundled_text(name), encoding="utf-8")
    assert load_study(copy).document == load_study(name).document
    assert load_study(copy).name == name
    assert bundled_text(name).startswith(f"# {bundled_studies()[name]}\n")


@pytest.mark.parametrize(
    ("name", "training", "saved"),
    [
        ("sine-gordon-1d", 3001, 3001),
        ("exp-wave-1d", 2001, 20001),
        ("sine-gordon-2d", 1001, 1251),
        ("klein-gordon-2d", 81, 81),
        ("kgz-2d", 401, 501),
    ],
)
def test_every_step_is_a_snapshot(name, training, saved):
    time = load_study(name).time
    assert (time.train_count, time.saved_count) == (training, saved)


@pytest.mark.parametrize("find", [bundled_text, load_study])
def test_a_misspelt_name_gets_a_suggestion(find):
    with pytest.raises(InputError, match="Did you mean 'klein-gordon-2d'"):
        find("klein-gordan")


def test_listing_imports_nothing_heavy():
    code = "import sys, liftrom.study.bundle; assert not {'numpy', 'pydantic', 'sympy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
