"""In a real kernel, whose event loop is running, and behind a proxy."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import nbformat
from nbclient import NotebookClient

import liftrom
from support.command import BIN, REPOSITORY
from support.loopback import unused_proxy


def test_the_notebook_goes_from_a_study_to_a_plot_and_its_run_is_recorded(tmp_path):
    notebook = nbformat.read(REPOSITORY / "examples/study_to_plot.ipynb", as_version=4)
    with unused_proxy() as proxy:
        path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "IPYTHONDIR": str(tmp_path / "ipython")}
        NotebookClient(notebook).execute(cwd=tmp_path, env=os.environ | proxy | path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert "image/png" in outputs[-1]["data"]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    errors = list(liftrom.open(tmp_path / "pulse.zarr").results(field="q", regime="test").error)
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.01
    with closing(sqlite3.connect(Path(os.environ["PREFECT_HOME"], "prefect.db"))) as database:
        tasks = database.execute(
            "select task_run.name, task_run.state_type from task_run "
            "join flow_run on flow_run.id = flow_run_id where flow_run.name = 'pulse'"
        ).fetchall()
    assert {state for _, state in tasks} == {"COMPLETED"}
    assert any(name.startswith("evaluation: lifted") for name, _ in tasks)  # The last to be sent.
