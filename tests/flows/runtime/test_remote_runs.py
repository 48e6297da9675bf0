import os
import subprocess

import httpx
import pytest
from playwright.sync_api import expect

from liftrom.errors import InputError
from liftrom.flows.runtime.queues import KINDS, cluster_options, read_queue
from support.browser import browser_page
from support.command import BIN, REPOSITORY, assert_same_errors, liftrom, wait_for
from support.processes import background, closed_port


@pytest.mark.parametrize("kind", KINDS)
def test_each_cluster_file_gives_a_job_script(kind):
    queue = read_queue(REPOSITORY / "deploy" / f"{kind}.yaml")
    options = cluster_options(queue) | {"security": None}
    assert options.pop("scheduler_options") == {"dashboard_address": "127.0.0.1:0"}
    script = KINDS[kind].job_cls("tls://127.0.0.1:1", **options).job_script()
    assert queue.options["security"] and queue.walltime == 4 * 3600
    assert "--nthreads 1" in script and "--dashboard-address 127.0.0.1:0" in script


def test_a_misspelt_key_in_a_cluster_file(tmp_path):
    (tmp_path / "c.yaml").write_text("kind: slurm\nwaltime: '1:00:00'")
    with pytest.raises(InputError, match="Did you mean 'walltime'"):
        read_queue(tmp_path / "c.yaml")


@pytest.fixture(scope="module")
def on_a_scheduler(small_study, tmp_path_factory):
    """A plain run's store, and whether the scheduler outlived it."""
    tmp_path = tmp_path_factory.mktemp("scheduler")
    local = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file := tmp_path / "s.json",
    ]
    with (
        background("dask", "scheduler", "--port", 0, *local) as scheduler,
        background("dask", "worker", *local),
    ):
        wait_for(lambda: "Starting worker compute stream" in scheduler.output())
        liftrom("run", small_study, "--store", tmp_path / "s.zarr", "--scheduler", file)
        return tmp_path / "s.zarr", scheduler.poll() is None


def test_a_running_scheduler_is_used_and_left_running(on_a_scheduler, small_store):
    store, left_running = on_a_scheduler
    assert left_running
    assert_same_errors(store, small_store)


@pytest.mark.usefixtures("on_a_scheduler")
def test_a_deployment_runs_and_the_ui_shows_it(small_study, small_store, tmp_path):
    address = f"http://127.0.0.1:{(port := closed_port())}"
    options = {
        "env": os.environ | {"PREFECT_API_URL": f"{address}/api", "PWD": str(tmp_path)},
        "cwd": tmp_path,
    }

    def prefect(*arguments):
        done = subprocess.run(
            [BIN / "prefect", *map(str, arguments)], capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stdout + done.stderr

    def listed(kind):
        return httpx.post(f"{address}/api/{kind}/filter", json={}, trust_env=False).json()

    with background("liftrom", "ui", "--port", port) as ui:
        wait_for(lambda: "Prefect UI" in ui.output())
        # The brief server of a plain run has left its tasks here too.
        assert "sweep: full model mu=0.8" in [
            run["name"] for run in listed("task_runs") if run["state_type"] == "COMPLETED"
        ]
        with background(
            "prefect",
            "worker",
            "start",
            "--pool",
            "liftrom",
            "--type",
            "process",
            "--install-policy",
            "never",
            **options,
        ):
            wait_for(lambda: listed("work_pools"))
            prefect("deploy", "--all", "--no-prompt", "--prefect-file", REPOSITORY / "deploy/prefect.yaml")
            prefect(
                "deployment",
                "run",
                "liftrom-study/study",
                "-p",
                f"study={small_study}",
                "-p",
                "store=s.zarr",
                "--watch",
                "--watch-interval",
                1,
            )
        assert_same_errors(tmp_path / "s.zarr", small_store)
        (run,) = [run for run in listed("flow_runs") if run["deployment_id"]]
        (table,) = [
            a for a in listed("artifacts") if a["flow_run_id"] == run["id"] and a["key"] == "liftrom-results"
        ]
        with browser_page() as page:
            page.goto(f"{address}/v2/runs/flow-run/{run['id']}")
            expect(page.get_by_text("Completed").first).to_be_visible(timeout=60_000)
            page.get_by_role("tab", name="Task Runs").click()
            expect(page.get_by_text("evaluation: lifted, conserving").first).to_be_visible(timeout=60_000)
            page.screenshot(path=tmp_path / "run.png")
            page.goto(f"{address}/v2/artifacts/artifact/{table['id']}")
            expect(page.get_by_role("cell", name="spdeim").first).to_be_visible(timeout=60_000)
            expect(page.get_by_role("heading", name="<script>alert(1)</script>")).to_be_visible()
            page.screenshot(path=tmp_path / "artifact.png")
