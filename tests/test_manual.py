"""The manual's commands and code, and the examples, as they are written."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from support.command import BIN, REPOSITORY


def follow(page, folder, flags=""):
    """Run a page's sh and python blocks in order. Its make lines only set up what the tests already have."""
    shutil.copytree(REPOSITORY / "examples", folder / "examples", dirs_exist_ok=True)
    environment, output = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}, ""
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL):
        code = re.sub(r"(?m)^make demo\b", "liftrom run klein-gordon-2d", code)
        code = re.sub(r"(?m)^(make test|\. \.venv/).*", "", code)
        code = re.sub(r"(?m)^liftrom run ", f"liftrom run {flags} ", code)
        command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        output += subprocess.check_output(command, cwd=folder, env=environment, text=True)
    return output


def test_readme_and_the_store_page(tmp_path):
    # At the one rank that the page goes on with. `make validate` runs the whole study.
    assert "spdeim" in follow("README.md", tmp_path, "--workers 0 --set reduce.ranks=30")
    assert "(81, 100, 100)" in follow("docs/store.md", tmp_path)


def test_tutorial(tmp_path):
    assert "error_estimate" in follow("docs/tutorial.md", tmp_path)
    for name in ("double-sine-gordon", "resonator"):
        study = (REPOSITORY / f"examples/{name}.toml").read_text().split("\n", 1)[1]
        assert study in (REPOSITORY / "docs/tutorial.md").read_text()


@pytest.mark.parametrize(
    "example", ["plain_arrays.py", "finite_elements.py", "own_solver.py", "fit_parameters.py"]
)
def test_example_is_accurate(example, tmp_path):
    output = subprocess.check_output(
        [sys.executable, REPOSITORY / "examples" / example], cwd=tmp_path, text=True
    )
    assert float(output.split()[-1]) < 0.01


def test_links_lead_somewhere():
    for page in [REPOSITORY / "README.md", *REPOSITORY.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
