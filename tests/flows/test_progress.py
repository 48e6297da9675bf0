import re

import liftrom as library
from support.command import run_here

STUDY = """
model = { potential = "mu * q^4 / 4", q0 = "2 * exp(-x^2)" }
grid = { domain = [-8, 8], points = 64, boundary = "periodic", grid_error = false }
time = { step = 0.05, end = 2, step_error = false }
parameters.range.mu = [0.5, 1]
reduce.tolerance = 0.01
"""


def test_a_search_tells_each_round_with_its_runs_rank_and_error(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    said = run_here("s.toml", cwd=tmp_path).stderr
    tries = re.findall(r"^Round (\d+): rank (\d+) is (\S+) off on (\d+) training runs", said, re.MULTILINE)
    assert tries[0][0] == "1" and "is estimated to be up to" in said and "on the fresh ones" in said
    _, rank, error, runs = tries[-1]
    rows = library.open(tmp_path / "s.zarr").results(regime="train", field="q")
    assert (int(rank), error, int(runs)) == (rows["rank"].max(), f"{rows.motion_error.max():.2g}", len(rows))
    assert not re.search(r"\d+/\d+ \d:\d\d", said)  # No bar that looks complete is left behind.
