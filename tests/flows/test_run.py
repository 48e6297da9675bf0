import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import liftrom as library
from support.command import REPOSITORY, assert_same_errors, items, liftrom, results, run_here
from support.models import line
from support.processes import closed_port


def test_results_have_every_rom_point_regime_and_field(small_store):
    rows = results(small_store)
    assert len(rows) == 4 * 2 * (2 + 3) * 2
    assert all(row["status"] == "ok" and row["error"] >= row["projection_error"] for row in rows)
    assert all(row["lifted_energy_drift"] < 1e-10 for row in rows if row["integrator"] == "conserving")
    assert len(results(small_store, "--method", "psd", "--rank", 6, "--mean")) == 4


def test_a_finished_study_starts_nothing(small_study, store):
    before = items(store)
    unreachable = {"PREFECT_API_URL": f"http://127.0.0.1:{closed_port()}/api"}
    assert (
        "Nothing to compute"
        in liftrom("run", small_study, "--store", store, env=os.environ | unreachable).stderr
    )
    assert items(store) == before


def test_a_new_rank_and_test_point_repeat_no_run_and_delete_nothing(small_study, store):
    before = items(store)
    more = [
        "--set",
        "reduce.ranks=[6, 14, 90]",
        "--set",
        "parameters.test.mu=[0.8, 1.2]",
        "--set",
        "reduce.methods=lifted",
    ]
    assert "numerical rank" in run_here(small_study, "--store", store, *more).stderr
    assert before.items() <= items(store).items() and len(items(store, "runs")) == 4
    assert all(np.isfinite(row["error"]) for row in results(store, "--rank", 90))


def test_a_dask_worker_writes_the_same_store(small_study, small_store, tmp_path):
    liftrom("run", small_study, "--store", tmp_path, "--workers", 1)
    assert items(tmp_path).keys() == items(small_store).keys()
    assert_same_errors(tmp_path, small_store)
    assert library.open(tmp_path).basis().equals(library.open(small_store).basis())


def test_a_tolerance_gives_the_smallest_rank_that_meets_it(small_study, store):
    common = [small_study, "--store", store, "--set", "reduce.methods=['lifted', 'spdeim']"]
    run_here(*common, "--set", "reduce.tolerance=0.01", "--set", "reduce.max_rank=14")
    (chosen,) = results(store, "--integrator", "conserving", "--regime", "train", "--field", "q", "--mean")
    run_here(*common, "--set", f"reduce.ranks=[{chosen['rank'] - 1}, 14]")
    smaller = results(store, "--integrator", "conserving", "--regime", "train", "--field", "q", "--mean")[0]
    assert chosen["motion_error"] <= 0.01 < smaller["motion_error"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "time.stpe=1"], ["stpe", "step"]),
        (["--set", "model.potential=nu*q^4"], ["potential", "nu"]),
        (["--set", "model.q0=__import__('os')"], ["q0", "Python"]),
        (["--set", "model.q0=1/x"], ["q0", "not finite", "x=0"]),
        (["--set", "time.step=0"], ["step"]),
        (["--set", "time.train_until=9"], ["train_until", "end"]),
        (["--set", "reduce.ranks=[400]"], ["ranks", "snapshots"]),
        (["--memory-limit", "200MB"], ["--memory-limit"]),
        (["--set", "grid.points=40000", "--dry-run"], ["disk", "memory"]),
    ],
)
def test_bad_input_is_refused_before_anything_starts(arguments, words, small_study, tmp_path):
    message = run_here(small_study, "--store", tmp_path / "new", *arguments, code=2).stderr
    assert all(word in message for word in words) and not (tmp_path / "new").exists()


def test_a_folder_of_the_users_is_left_alone(small_study, tmp_path):
    (tmp_path / "thesis.tex").touch()
    assert "something other" in run_here(small_study, "--store", tmp_path, code=2).stderr
    assert os.listdir(tmp_path) == ["thesis.tex"]  # noqa: PTH208


def test_kgz_with_a_complex_start_and_a_parameter(tmp_path):
    settings = {
        "grid.points": 40,
        "grid.domain": [[-8, 8], [-8, 8]],
        "model.psi_t0": "'a*i*exp(-x^2 - y^2)'",
        "parameters.train.a": [0.5, 1],
        "time": "{step = 0.02, end = 1}",
        "reduce.ranks": [20],
    }
    run_here("kgz-2d", "--store", tmp_path, *(f"--set={key}={value}" for key, value in settings.items()))
    assert max(row["error"] for row in results(tmp_path)) < 0.01
    assert abs(library.open(tmp_path).rom().predict(a=0.7).psi.imag).max() > 0.1


def test_matrices_and_imported_snapshots_with_a_sampled_lifting(tmp_path):
    grid = line(60, reach=8, boundary="dirichlet")
    stiffness, mass = grid.stiffness_rows(slice(None)), grid.mass_rows(slice(None))
    mass = mass - stiffness * grid.cell_volume**2 / 6
    q, _ = library.simulate(
        "log(cosh(q))", stiffness, 2 / np.cosh(grid.axes[0].nodes), step=0.02, end=3, mass=mass
    )
    scipy.io.savemat(tmp_path / "model.mat", {"K": stiffness, "M": mass, "u": q.T[:, ::2]})
    (tmp_path / "own.toml").write_text("""
        model.potential = "log(cosh(q))"
        matrices.stiffness = { file = "model.mat", variable = "K" }
        matrices.mass = { file = "model.mat", variable = "M" }
        snapshots = [{ q = { file = "model.mat", variable = "u" }, times = { step = 0.04 } }]
        reduce = { ranks = [10], methods = ["lifted", "psd", "spdeim"] }
    """)
    notes = run_here("own.toml", cwd=tmp_path).stderr
    assert "finite differences" in notes and "sampled" in notes and "far above" not in notes
    wrong = run_here("own.toml", "--store", "wrong", "--set", "model.potential=q^4", cwd=tmp_path)
    assert "does not conserve this equation's energy" in wrong.stderr and "do not fit" in wrong.stderr
    assert max(row["error"] for row in results(tmp_path / "own.zarr", "--field", "q")) < 3e-3
    (tmp_path / "model.mat").unlink()
    library.open(tmp_path / "own.zarr").rom().export(tmp_path / "rom.npz")
    np.testing.assert_allclose(library.load_rom(tmp_path / "rom.npz").predict().q, q[::2], atol=0.01)


def test_the_reference_errors_of_one_study(tmp_path):
    command = [
        sys.executable,
        "-m",
        "benchmarks.validate",
        "sine-gordon-1d",
        "--folder",
        tmp_path,
        "--workers=0",
    ]
    assert "20 of 20" in subprocess.check_output(command, cwd=REPOSITORY, text=True)


def test_a_wheel_and_a_git_url_install_a_copy_that_runs_beside_the_users_own_flows_and_tasks(tmp_path):
    pip, unwanted = (
        [sys.executable, "-m", "pip", "--quiet"],
        (".*", "build", "*.zarr", "*.egg-info", "__pycache__"),
    )
    clone = shutil.copytree(REPOSITORY, tmp_path / "clone", ignore=shutil.ignore_patterns(*unwanted))
    for step in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m All"):
        subprocess.run(["git", *step.split()], cwd=clone, check=True, capture_output=True)
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, clone], check=True)
    for name in ("flows.py", "tasks.py"):
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    (tmp_path / "script.py").write_text(
        "import sys, liftrom.flows\nprint(liftrom.flows.__file__)\n"
        "smaller = ['grid.points=400', 'reduce.ranks=20', 'time.step_error=false']\n"
        "name, workers = 'josephson-junction', sys.argv[1]\n"
        "liftrom.flows.run_study(name, workers, overrides=smaller, workers=int(workers))\n"
        "shorter = '--set time.end=0.004 --set mesh.cells=[20,1] --set parameters={train={a=600}}'\n"
        "from liftrom.flows.cli import run_command\n"
        "run_command(['run', 'steel-beam', '--store', f'beam{workers}', '--workers', '0', *shorter.split()])"
    )
    for workers, package in enumerate([f"git+file://{clone}", *tmp_path.glob("*.whl")]):
        shutil.rmtree(target := tmp_path / "site", ignore_errors=True)
        subprocess.run([*pip, "install", "--no-deps", "--target", target, package], check=True)
        script, environment = (
            [sys.executable, "script.py", str(workers)],
            os.environ | {"PYTHONPATH": str(target)},
        )
        assert str(target) in subprocess.check_output(script, cwd=tmp_path, env=environment, text=True)
        assert library.open(tmp_path / str(workers)).verdict()["worst_error"] < 0.01
        beam = library.open(tmp_path / f"beam{workers}")
        centre = beam.outputs().centre.values
        assert (
            centre.max() > 0.004 and abs(beam.outputs("cubature").centre - centre).max() < 0.02 * centre.max()
        )
    assert_same_errors(tmp_path / "0", tmp_path / "1")
