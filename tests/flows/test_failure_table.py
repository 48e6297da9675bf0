"""Each row of the manual's table of failures has a test."""

import re

import numpy as np
import pytest

import liftrom
from liftrom.flows import run_study
from support.command import REPOSITORY

TESTS = {
    "A worker dies": "a_worker_is_killed_in_each_stage",
    "One task kills": "a_task_that_kills_its_workers_is_blamed",
    "Jobs wait": "an_adaptive_cluster_keeps_a_job_that_waits",
    "A job nears": "a_job_is_retired_before_its_wall_time_but_ends_its_task",
    "A job is cancelled": "a_study_loses_every_job_twice",
    "A job is requeued": "a_job_that_the_queue_takes_back_or_that_falls_silent_costs_no_work",
    "Three jobs in a row": "lost_jobs_are_not_blamed_on_memory_and_are_given_up_without_progress",
    "A job dies before": "a_job_that_dies_before_its_worker_stops_the_run",
    "The queue does not list": "a_job_that_ends_before_it_is_listed_stops_the_run",
    "The queue cannot be asked": "a_job_that_ends_before_it_is_listed_stops_the_run",
    "The queue refuses the first": "lsf_says_why_it_refuses_a_script_on_standard_input",
    "The queue refuses a replacement": "a_refused_replacement_is_tried_again_but_not_for_ever",
    "The driver's own batch job": "a_driver_in_a_batch_job_outlasts_its_wall_time",
    "The driver of a queue run": "a_driver_keeps_its_dashboard_private_and_if_killed_leaves_only_keys",
    "Ctrl-C": "the_driver_is_stopped_and_the_run_resumes",
    "The disk fills": "a_full_disk_loses_nothing",
    "A running Dask scheduler": "a_running_scheduler_tells_its_sizes_never_pauses_and_its_loss_is_an_error",
    "The Prefect server is lost": "losing_the_server_does_not_cost_the_work",
    "The run is cancelled": "cancelling_in_the_ui_stops_the_run",
    "The full model fails": "one_failing_point_does_not_stop_the_others",
    "A reduced model diverges": "a_diverging_rom_is_a_result",
}


def test_each_row_names_a_test():
    table = (REPOSITORY / "docs/clusters.md").read_text().split("## When things fail")[1].split("##")[0]
    sources = "".join(path.read_text() for path in (REPOSITORY / "tests/flows").rglob("test_*.py"))
    for row, (event, test) in zip(re.findall(r"(?m)^\| (.*)", table)[1:], TESTS.items(), strict=True):
        assert row.startswith(event) and f"def test_{test}(" in sources


@pytest.mark.filterwarnings("ignore::liftrom.LiftromWarning")
def test_a_diverging_rom_is_a_result(tmp_path):
    """The test run claims a value at which the equation blows up. It is too coarse to be refused."""
    x, t = np.linspace(-5, 5, 40, endpoint=False), np.linspace(0, 3, 61)[:, None]
    q, snapshots = np.exp(-((x - t) ** 2)) + np.exp(-((x + t) ** 2)), []
    for mu, regime, every in ((0, "train", 1), (-9, "test", 30)):
        np.save(file := tmp_path / f"{regime}.npy", q[::every])
        snapshots.append(
            {"file": str(file), "times": {"step": 0.05 * every}, "parameters": {"mu": mu}, "regime": regime}
        )
    study = {
        "model": {"potential": "mu * q^4"},
        "grid": {"domain": [[-5, 5]], "points": [40], "boundary": "periodic"},
        "snapshots": snapshots,
        "reduce": {"ranks": [6], "methods": ["psd"]},
    }
    rows = liftrom.open(run_study(study, tmp_path / "s.zarr", workers=0)).results(field="q")
    assert dict(zip(rows.regime, rows.status, strict=True)) == {"train": "ok", "test": "diverged"}
