import os
import sqlite3
from contextlib import closing

import httpx

from support.command import assert_same_errors, items, run_here, wait_for
from support.processes import assert_all_end, background


def own_server(run):
    (server,) = [child for child in run.children() if "brief" in child.cmdline()]
    return server


def test_losing_the_server_does_not_cost_the_work(small_study, small_store, tmp_path):
    with background("liftrom", "run", small_study, "--store", tmp_path, "--workers", 1) as run:
        wait_for(lambda: items(tmp_path, "runs", "partial") or items(tmp_path, "runs"))
        own_server(run).kill()
        assert run.wait() == 0, run.output()
        assert run.output().count("The Prefect server was lost") == 1, run.output()
        assert "Traceback" not in run.output() and "Error logging" not in run.output(), run.output()
    assert_same_errors(tmp_path, small_store)
    assert (tmp_path / "report.html").exists()


def test_cancelling_in_the_ui_stops_the_run(small_study, tmp_path):
    endless = ["--set", "time={step=1e-6, save_every=500000, end=90}", "--set", "name='to cancel'"]
    with background("liftrom", "run", small_study, "--store", tmp_path, "--workers", 1, *endless) as run:
        wait_for(lambda: items(tmp_path, "runs", "partial"))
        family = run.children(recursive=True)
        (port,) = {c.laddr.port for c in own_server(run).net_connections() if c.status == "LISTEN"}
        with httpx.Client(base_url=f"http://127.0.0.1:{port}/api", trust_env=False, timeout=60) as api:
            wanted = {"flow_runs": {"name": {"any_": ["to cancel"]}}}
            (found,) = api.post("/flow_runs/filter", json=wanted).json()
            # What the UI's button sends.
            answer = api.post(f"/flow_runs/{found['id']}/set_state", json={"state": {"type": "CANCELLING"}})
            assert answer.json()["status"] == "ACCEPT"
        assert run.wait(90) == 1
        assert "cancelled in Prefect" in run.output() and "Traceback" not in run.output(), run.output()
        assert_all_end(family)
    with closing(sqlite3.connect(f"{os.environ['PREFECT_HOME']}/prefect.db")) as database:
        states = database.execute("select state_type from flow_run where name = 'to cancel'").fetchall()
    assert states == [("CANCELLED",)]
    run_here(small_study, "--store", tmp_path, "--until", "sweep")
