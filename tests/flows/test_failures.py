import ipaddress
import json
import os
import shutil
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest

import liftrom as library
from support.command import BIN, assert_same_errors, items, liftrom, results, run_here, wait_for
from support.loopback import watch_addresses
from support.processes import assert_all_end, background, closed_port, workers

# Long enough in each stage to be interrupted, with several time chunks for each run.
LONGER = [
    "--set=time={step=0.0001, save_every=20, end=3, step_error=false}",
    "--set=grid.points=[48, 40]",
    "--set=reduce={ranks=[6], methods=['lifted', 'psd']}",
]
ON_DASK = [*LONGER, "--workers", 2]


@pytest.fixture(scope="module")
def undisturbed(small_study, tmp_path_factory):
    run_here(small_study, "--store", path := tmp_path_factory.mktemp("undisturbed"), *LONGER)
    return path


def half_done(store):
    return [
        name
        for name in items(store, "runs", "partial")
        if "progress" in (store / name / "zarr.json").read_text()
    ]


def test_a_worker_is_killed_in_each_stage(small_study, undisturbed, tmp_path):
    with background("liftrom", "run", small_study, "--store", tmp_path, *ON_DASK) as run:
        killed, finished = [], {}
        for kind in ("runs", "bases", "results"):
            wait_for(lambda kind=kind: items(tmp_path, kind, "partial"))
            finished = items(tmp_path, "runs") | finished
            family = run.children(recursive=True)
            killed.append(wait_for(lambda: [worker for worker in workers(run) if worker not in killed])[0])
            killed[-1].kill()
        assert run.wait() == 0, run.output()
    assert_all_end(family)
    assert finished.items() <= items(tmp_path).items()
    assert_same_errors(tmp_path, undisturbed)


@pytest.mark.parametrize(("blow", "count"), [(signal.SIGKILL, 2), (signal.SIGINT, 2), (signal.SIGINT, 0)])
def test_the_driver_is_stopped_and_the_run_resumes(blow, count, small_study, undisturbed, tmp_path):
    arguments = [small_study, "--store", tmp_path, *LONGER]
    with background(
        "liftrom",
        "run",
        *arguments,
        "--workers",
        count,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        wait_for(lambda: len(items(tmp_path, "runs")) == 2 and half_done(tmp_path))
        family = run.children(recursive=True)
        run.send_signal(blow)
        assert run.wait() != 0 and "Traceback" not in run.output(), run.output()
        assert bool(family) == bool(count)
        assert_all_end([run, *family])
    finished, interrupted = items(tmp_path, "runs"), half_done(tmp_path)
    assert (
        results(tmp_path) == []
        and "not finished" in liftrom("report", tmp_path).stdout + (tmp_path / "report.html").read_text()
    )
    run_here(*arguments)
    assert finished.items() <= items(tmp_path).items()
    for name in interrupted:
        assert (
            json.loads((tmp_path / name / "zarr.json").read_text())["attributes"]["facts"]["resumed_at"] > 0
        )
    assert_same_errors(tmp_path, undisturbed)


def test_a_run_keeps_to_loopback_and_holds_the_store(small_study, tmp_path, tmp_path_factory):
    watching, log = watch_addresses(tmp_path_factory.mktemp("watch"))
    environment = os.environ | watching
    with background("liftrom", "run", small_study, "--store", tmp_path, *ON_DASK, env=environment) as run:
        wait_for(lambda: items(tmp_path, "runs", "partial"))
        assert "in use" in run_here(small_study, "--store", tmp_path, code=2).stderr
        addresses = set()
        while run.poll() is None:
            with suppress(psutil.Error, subprocess.TimeoutExpired):
                for process in [run, *run.children(recursive=True)]:
                    addresses |= {
                        end.ip for c in process.net_connections() for end in (c.laddr, c.raddr) if end
                    }
                run.wait(0.3)
    addresses |= set(log.read_text().split())
    assert addresses and all(ipaddress.ip_address(address).is_loopback for address in addresses)


@pytest.mark.parametrize("damage", ["flipped", "deleted"])
def test_damage_is_named_and_just_that_is_rebuilt(damage, small_study, small_store, store):
    (name,) = [name for name in items(store, "runs") if "mu=0.8" in (store / name / "zarr.json").read_text()]
    content = bytearray((chunk := store / name / "q/c/0/0").read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content) if damage == "flipped" else chunk.unlink()
    before = items(store)
    with pytest.raises(library.LiftromError, match=name):
        library.open(store).snapshots(mu=0.8).load()
    assert name in liftrom("verify", store, code=1).stdout
    run_here(small_study, "--store", store)
    rebuilt = [item for item, written in items(store).items() if written != before[item]]
    kinds = ["checks", "projections", *["results"] * 8, "runs"]  # The checks read the stored runs too.
    assert sorted(item.split("/")[0] for item in rebuilt) == kinds
    liftrom("verify", store)
    assert_same_errors(store, small_store)


@pytest.mark.parametrize("count", [0, 1])
def test_a_run_repairs_the_damage_that_it_meets(count, small_study, store):
    (name,) = [name for name in items(store, "runs") if "mu=0.8" in (store / name / "zarr.json").read_text()]
    (store / name / "q/c/0/0").unlink()
    more = ["--set", "reduce={ranks=[5], methods=['psd']}", "--workers", count]
    assert "It is rebuilt" in liftrom("run", small_study, "--store", store, *more).stderr
    assert (store / name / "q/c/0/0").exists() and results(store, "--parameter", "mu=0.8")
    liftrom("verify", store)


def test_a_full_disk_loses_nothing(small_study, small_store, tmp_path):
    """A small file system, in a namespace of our own, fills after the run has checked for room."""
    if (
        not shutil.which("unshare")
        or subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "none", tmp_path]).returncode
    ):
        pytest.skip("needs a mount namespace")
    (tmp_path / "disk").mkdir()
    script = """
        mount -t tmpfs -o size=40m none disk && cp -r "$1" disk/s.zarr
        (until [ -d disk/s.zarr/scratch ]; do sleep 0.05; done
         cat /dev/zero > disk/filler) 2> /dev/null &
        "$2" run "$3" --store disk/s.zarr --set 'parameters.test.mu=[0.8, 2, 3]'
        echo "exit $?"; cp -a disk/s.zarr after.zarr
    """
    command = ["unshare", "-rm", "sh", "-c", script, "sh", small_store, BIN / "liftrom", small_study]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "exit 1" in done.stdout and "disk is full" in done.stderr and "Traceback" not in done.stderr
    assert items(small_store).keys() <= items(tmp_path / "after.zarr").keys()
    liftrom("verify", tmp_path / "after.zarr")


def test_unreachable_services_are_named(small_study, store):
    arguments = ["run", small_study, "--store", store, "--set", "reduce.ranks=[5]"]
    port = closed_port()
    before = items(store)
    assert "scheduler" in liftrom(*arguments, "--scheduler", f"tcp://127.0.0.1:{port}", code=1).stderr
    environment = os.environ | {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    assert "Prefect server" in liftrom(*arguments, env=environment, code=1).stderr
    assert items(store) == before


@pytest.mark.parametrize(("regime", "count"), [("train", 0), ("test", 0), ("test", 1)])
def test_one_failing_point_does_not_stop_the_others(regime, count, small_study, tmp_path):
    values = f"parameters.{regime}.mu=[1e6, 0.6, 0.7]"
    message = liftrom(
        "run", small_study, "--store", tmp_path, "--set", values, "--workers", count, code=1
    ).stderr
    assert "mu=1000000" in message and "smaller step" in message
    assert len(items(tmp_path, "runs")) == (3 if regime == "train" else 4)
    assert bool(items(tmp_path, "bases")) == bool(results(tmp_path)) == (regime == "test")
